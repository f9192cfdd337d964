"""Compressive sensing and convolutional dictionary learning as scikit-learn estimators."""

from skcfa._classifier import CFAClassifier
from skcfa._compressive import CompressiveCFATransformer
from skcfa._deep import DeepCFATransformer
from skcfa._encode import conv_sparse_encode
from skcfa._learner import ConvDictionaryLearner

__version__ = "0.1.0"

__all__ = [
    "CFAClassifier",
    "CompressiveCFATransformer",
    "ConvDictionaryLearner",
    "DeepCFATransformer",
    "conv_sparse_encode",
]

for _name in __all__:  # Pickles then name this public module, and the private ones may move.
    globals()[_name].__module__ = __name__
