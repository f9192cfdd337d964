"""What the solvers know of a prior."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Literal, Protocol, TypeAlias

from skcfa._runtime.types import Array, Shape
from skcfa.sensing._sensor import Sensor

#: A function from one array to another.
Map: TypeAlias = Callable[[Array], Array]
#: What fills a margin: a reflection of the image, or zeros.
Fill: TypeAlias = Literal["symmetric", "constant"]


class Channels(Enum):
    """What an image's channels are, which tells a denoiser how they are related."""

    COLOURS = auto()
    FRAMES = auto()  # Of a video, in which things move.
    BANDS = auto()  # Many narrow bands of a spectrum.


class Denoiser(Protocol):
    """A prior that is known by its posterior mean under white Gaussian noise."""

    @property
    def name(self) -> str:
        """What ``prior_`` and ``info.prior`` call it."""

    def __call__(
        self, images: Array, sigma: Array, *, view: int = 0, channels: Channels = Channels.COLOURS
    ) -> Array:
        """Remove white noise from images of shape ``(n, channels, h, w)``.

        ``sigma`` is the noise's standard deviation, with four axes that broadcast to the images.
        The keywords are hints, which a denoiser may ignore. A solver passes a new ``view`` in each
        iteration, and our denoisers flip or shift the images by it, so that their errors average
        out.
        """


class GaussianPrior(Protocol):
    """A Gaussian model of images, ``½ (x - mean)ᵀ C⁻¹ (x - mean)``."""

    def suits(self, shape: Shape) -> bool:
        """Tell whether it describes images of this shape."""

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        """Return the posterior mean of the images, given their whitened measurements."""
