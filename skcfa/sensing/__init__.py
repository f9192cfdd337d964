"""Ways of measuring images that need no dense matrix."""

from skcfa.sensing._block import BlockSensing
from skcfa.sensing._hadamard import HadamardSensing
from skcfa.sensing._mask import MaskSensing

__all__ = ["BlockSensing", "HadamardSensing", "MaskSensing"]
