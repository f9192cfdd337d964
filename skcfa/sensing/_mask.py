"""Sensing that keeps some pixels."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array
from skcfa.sensing._dispatch import infer_image_shape, make_sensor
from skcfa.sensing._instrument import read_mask
from skcfa.sensing._operator import OperatorSensor


class MaskSensing(LinearOperator):
    """Measure the pixels where a mask is true, in row-major order.

    Parameters
    ----------
    mask : array-like of bool
        Has the shape of one image, channels included.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa.sensing import MaskSensing
    >>> MaskSensing([[True, False], [False, True]]) @ np.array([1.0, 2.0, 3.0, 4.0])
    array([1., 4.])
    """

    def __init__(self, mask: ArrayLike) -> None:
        self.mask = read_mask(mask, (1, 2, 3, 4))
        self._kept = np.flatnonzero(self.mask)
        super().__init__(np.float64, (len(self._kept), self.mask.size))

    def __reduce__(self) -> tuple[object, ...]:
        return public_constructor(type(self)), (self.mask,)

    def _matmat(self, pixels: Array) -> Array:
        return pixels.T.take(self._kept, axis=1).T

    def _rmatmat(self, measurements: Array) -> Array:
        pixels = np.zeros((measurements.shape[1], self.mask.size), measurements.dtype)
        pixels[:, self._kept] = measurements.T
        return pixels.T

    def _rmatvec(self, measurements: Array) -> Array:
        return self._rmatmat(measurements.reshape(-1, 1))


make_sensor.register(MaskSensing, OperatorSensor)
infer_image_shape.register(MaskSensing, lambda sensing: sensing.mask.shape)
