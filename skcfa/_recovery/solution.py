"""What a solver is, and what it returns."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from skcfa._noise.held_out import HeldOut
from skcfa._noise.model import NoiseModel
from skcfa._runtime.geometry import image_mean, image_std
from skcfa._runtime.types import Array, Index
from skcfa.sensing._sensor import Sensor

# How far a result may lie from the first estimate, in that one's standard deviations.
_DIVERGED = 20


class Solution(NamedTuple):
    """What a solver found, with a row for each image."""

    #: ``(n, channels, h, w)``, in our units.
    images: Array
    #: Whether it converged, and whether it blew up, so that the image is only a first estimate.
    converged: Array
    diverged: Array
    #: ``(n, 1)``: the root mean square error in whitened measurements that were not fitted.
    error: Array
    #: ``(n, 1)``: the standard deviation of the noise that it assumed in the whitened measurements.
    sigma: Array
    #: The squared errors in the measurements that were not fitted, and 0 in the others. They are
    #: scaled so that their sum is the error to expect in all the measurements.
    squared_errors: Array
    #: The sparse codes that synthesise the images. Only the paper's solver has any.
    codes: Array

    @classmethod
    def of(cls, images: Array) -> "Solution":
        """Return a solution that says nothing about its own error."""
        n = len(images)
        return cls(
            images,
            converged=np.ones(n, bool),
            diverged=np.zeros(n, bool),
            error=np.zeros((n, 1)),
            sigma=np.zeros((n, 1)),
            squared_errors=np.zeros((n, 1)),
            codes=np.empty((n, 0)),
        )

    @classmethod
    def join(cls, parts: Iterable["Solution"]) -> "Solution":
        """Return the solutions of several batches as one."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Index) -> "Solution":
        """Return the solution for some of the images."""
        return Solution(*(part[index] for part in self))

    def put(self, index: Index, other: "Solution") -> None:
        """Replace the solution for some of the images by ``other``, in place."""
        for whole, part in zip(self, other, strict=True):
            whole[index] = part

    def judged(self, held: HeldOut, sigma: Array) -> "Solution":
        """Add the ``sigma`` that was assumed, and the images' errors in ``held``."""
        return self._replace(
            error=held.error(self.images),
            sigma=sigma.copy(),
            squared_errors=held.squared_errors(self.images),
        )


#: What a solver is given: whitened measurements, their sensor and their noise model.
Problem: TypeAlias = tuple[Array, Sensor, NoiseModel]
#: A solver with its prior and settings bound: ``solve(data, sensor, noise)``. ``data`` holds the
#: whitened measurements, ``(n, M)``, and ``noise`` is in our units.
Solver: TypeAlias = Callable[[Array, Sensor, NoiseModel], Solution]


def has_diverged(images: Array, start: Array) -> Array:
    """Tell which images lie absurdly far from the estimates that they started from."""
    # From very few measurements a start can be flat by chance, so its mean counts too.
    room = _DIVERGED * image_std(start) + np.abs(image_mean(start)) + 1e-3
    return np.asarray(~(image_std(images - start) < room).ravel())


def sigma_factor(prior_weight: tuple[float, float], iteration: int) -> float:
    """Return the factor on the denoiser's σ that gives the prior a weight against the data.

    The weight moves from its first value to its last over six iterations. The factor is its fourth
    root. ADMM's own law, the square root, would leave only a narrow range of weights usable.
    """
    first, last = prior_weight
    return float((last * (first / last) ** max(1 - iteration / 6, 0)) ** 0.25)
