"""The user's own denoiser, as the prior of our solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from skcfa._priors.protocols import Channels
from skcfa._runtime.geometry import brief, image_mean, to_planar, to_rows
from skcfa._runtime.memo import lock_for
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa._runtime.units import Units
from skcfa._runtime.workers import checkpoint


@dataclass(frozen=True, eq=False)
class UserDenoiser:
    """Calls ``function(image, sigma)`` on one image at a time, in the user's units and layout."""

    name: ClassVar[str] = "denoiser"

    function: Callable[[Array, float], ArrayLike]
    units: Units
    #: The shape that the user knows the images by.
    image_shape: ImageShape
    #: 2 if alternate channels are the real and imaginary parts, which are denoised one by one.
    n_parts: int = 1

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        noisy = self.units.restore(images)
        levels = self.units.scale * np.sqrt(image_mean(np.square(sigma, dtype=np.float64))).ravel()
        clean = noisy.copy()
        for i, part in np.ndindex(len(images), self.n_parts):
            checkpoint()
            # A solver that has diverged is replaced later. That is no fault of the denoiser's.
            if np.isfinite(levels[i] + noisy[i]).all():
                planes = np.s_[i : i + 1, part :: self.n_parts]
                clean[planes] = self._denoise(noisy[planes], float(levels[i]))
        return self.units.normalize(clean).astype(np.float32)

    def _denoise(self, planes: Array, sigma: float) -> Array:
        """Run the function on one image of shape ``(1, channels, h, w)``, and check its result."""
        image = to_rows(planes).reshape(self._user_shape(planes.shape[1:])).copy()
        with lock_for(self.function):
            result = np.array(self.function(image, sigma))
        if result.dtype.kind not in "iuf":
            found = (
                "None" if result.shape == () and result.item() is None else f"{result.dtype} values"
            )
        elif result.shape != image.shape:
            found = f"an array of shape {result.shape}"
        elif not np.isfinite(result).all():
            found = "NaN or infinity"
        else:
            return to_planar(result[None], planes.shape[1:])
        name = getattr(self.function, "__name__", brief(self.function))
        raise ValueError(
            f"denoiser={name} returned {found} for an image of shape {image.shape} and "
            f"sigma={sigma:.3g}. It must return the denoised image: finite real numbers, in the "
            "same shape and units."
        )

    def _user_shape(self, shape: Shape) -> ImageShape:
        """Return ``image_shape`` with a planar shape's sides, which a blur may have widened."""
        _, h, w = shape
        is_signal = len(self.image_shape) == 1 or (h == 1 and self.image_shape[0] > 1)
        return (w, *self.image_shape[1:]) if is_signal else (h, w, *self.image_shape[2:])
