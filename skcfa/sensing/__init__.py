"""Ways of measuring images that need no dense matrix."""

from skcfa.sensing._block import BlockSensing
from skcfa.sensing._hadamard import HadamardSensing
from skcfa.sensing._mask import MaskSensing

__all__ = ["BlockSensing", "HadamardSensing", "MaskSensing"]

for _name in __all__:  # Pickles then name this public module, and the private ones may move.
    globals()[_name].__module__ = __name__
