"""What the solvers know of a prior. A new term implements whichever of these fits it."""

from collections.abc import Callable
from typing import Literal, Protocol, TypeAlias

from skcfa._runtime.types import Array, Shape
from skcfa.sensing._sensor import Sensor

Map: TypeAlias = Callable[[Array], Array]
#: ``D(images, levels)``: the images without white noise of those deviations.
Denoiser: TypeAlias = Callable[[Array, Array], Array]
#: What an image's channels are: a few colours, frames in which things move, or many bands.
Channels: TypeAlias = Literal["colours", "frames", "bands"]
#: What lies in a margin: the image, or zeros.
Fill: TypeAlias = Literal["symmetric", "constant"]


class AnalysisPrior(Protocol):
    """A norm of ``D x``, for a linear D."""

    #: A bound on ‖D‖².
    @property
    def squared_norm(self) -> float: ...

    def forward(self, images: Array) -> Array:
        """Return ``D images``."""

    def adjoint(self, coefficients: Array) -> Array:
        """Return ``Dᵀ coefficients``."""

    def project_dual(self, coefficients: Array) -> Array:
        """Project on the unit ball of the dual norm."""


class GaussianPrior(Protocol):
    """A Gaussian model of images: ``½ (x - mean)ᵀ C⁻¹ (x - mean)``."""

    def suits(self, shape: Shape) -> bool:
        """Tell whether it describes images of this shape."""

    def estimate(self, measurements: Array, sensor: Sensor) -> Array:
        """Return the mean image given the measurements: the first estimate."""


class DenoiserPrior(Protocol):
    """A prior known by its posterior mean under white noise."""

    @property
    def name(self) -> str:
        """What the user is told that it is."""

    def denoiser(self, guide: Array, view: int, channels: Channels = "colours") -> Denoiser:
        """Return D for images like ``guide``.

        Each ``view`` looks at the images in another way, so that its errors are new.
        """
