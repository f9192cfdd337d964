"""Sensing that keeps some pixels."""

import numpy as np
from numpy.typing import ArrayLike

from skcfa._runtime.pickling import public_constructor
from skcfa._runtime.types import Array, ImageShape
from skcfa.sensing._base import Sensing, layout_of_mask, read_mask
from skcfa.sensing._operator import OperatorSensor
from skcfa.sensing._sensor import Sensor


class MaskSensing(Sensing):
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

    fixes_shape = False

    def __init__(self, mask: ArrayLike) -> None:
        self.mask = read_mask(mask, (1, 2, 3, 4))
        self._kept = np.flatnonzero(self.mask)
        super().__init__(self.mask.shape, len(self._kept))

    def __reduce__(self) -> tuple[object, ...]:
        return public_constructor(type(self)), (self.mask,)

    def forward(self, images: Array) -> Array:
        return images.reshape(len(images), -1).take(self._kept, axis=1)

    def backward(self, measurements: Array) -> Array:
        images = np.zeros((len(measurements), self.mask.size), measurements.dtype)
        images[:, self._kept] = measurements
        return images.reshape(-1, *self.image_shape)

    def picture_layout(self) -> Array:
        return layout_of_mask(self.mask, self.planar_shape)

    def factor(self) -> Sensor:
        return OperatorSensor(self, self.planar_shape)

    def implied_shape(self) -> ImageShape:
        return self.image_shape


class WholeImage(MaskSensing):
    """The identity, which makes denoising a recovery like any other."""

    def __init__(self, image_shape: ImageShape) -> None:
        super().__init__(np.ones(image_shape, bool))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.image_shape,)

    def likely_mistakes(self) -> str:
        return "that the image has its axes in order, with any channels last"
