"""Compressive sensing and convolutional dictionary learning as scikit-learn estimators."""

from skcfa._estimators.classifier import CFAClassifier
from skcfa._estimators.compressive import CompressiveCFATransformer
from skcfa._estimators.deep import DeepCFATransformer
from skcfa._estimators.encode import conv_sparse_encode
from skcfa._estimators.learner import ConvDictionaryLearner
from skcfa._estimators.recover import denoise, recover
from skcfa._runtime.version import VERSION as _VERSION

__version__ = _VERSION

__all__ = [
    "CFAClassifier",
    "CompressiveCFATransformer",
    "ConvDictionaryLearner",
    "DeepCFATransformer",
    "conv_sparse_encode",
    "denoise",
    "recover",
]
