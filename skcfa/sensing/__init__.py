"""Sensings: the maps from an image to its measurements, for instruments that need no matrix."""

from skcfa.sensing._base import Sensing
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._coils import CoilSensing
from skcfa.sensing._convolution import ConvolutionSensing
from skcfa.sensing._fourier import FourierSensing
from skcfa.sensing._hadamard import HadamardSensing
from skcfa.sensing._mask import MaskSensing
from skcfa.sensing._radon import RadonSensing
from skcfa.sensing._snapshot import SnapshotSensing
from skcfa.sensing._walsh import WalshSensing

__all__ = [
    "BlockSensing",
    "CoilSensing",
    "ConvolutionSensing",
    "FourierSensing",
    "HadamardSensing",
    "MaskSensing",
    "RadonSensing",
    "Sensing",
    "SnapshotSensing",
    "WalshSensing",
]
