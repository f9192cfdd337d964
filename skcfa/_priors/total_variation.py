"""Total variation: ``Σ ‖(∂x/∂row, ∂x/∂column)‖``, in the Euclidean norm or the ℓ1 norm."""

from dataclasses import dataclass

import numpy as np

from skcfa._runtime.types import Array


@dataclass(frozen=True)
class TotalVariation:
    """The differences down and across lie on a new first axis."""

    isotropic: bool = True

    @property
    def squared_norm(self) -> float:
        return 8.0

    def forward(self, images: Array) -> Array:
        slopes = np.zeros((2, *images.shape), images.dtype)
        np.subtract(images[:, :, 1:], images[:, :, :-1], out=slopes[0, :, :, :-1])
        np.subtract(images[..., 1:], images[..., :-1], out=slopes[1, ..., :-1])
        return slopes

    def adjoint(self, coefficients: Array) -> Array:
        images = -coefficients[0] - coefficients[1]
        images[:, :, 1:] += coefficients[0, :, :, :-1]
        images[..., 1:] += coefficients[1, ..., :-1]
        return np.asarray(images)

    def lengths(self, slopes: Array) -> Array:
        """Return the terms of the sum."""
        return np.asarray(
            np.sqrt(slopes[0] ** 2 + slopes[1] ** 2) if self.isotropic else abs(slopes)
        )

    def project_dual(self, coefficients: Array) -> Array:
        return np.asarray(coefficients / np.maximum(self.lengths(coefficients), 1))

    def denoise(self, noisy: Array, weight: float | Array, dual: Array, steps: int) -> Array:
        """Nearly minimise ``½‖x - noisy‖² + weight · TV(x)``, by projected gradients on the dual.

        ``dual`` has the shape that ``forward`` returns. It is the start, and is updated in place.
        """
        for _ in range(steps):
            dual += self.forward(noisy - weight * self.adjoint(dual)) / (4.2 * weight)
            dual[:] = self.project_dual(dual)
        return np.asarray(noisy - weight * self.adjoint(dual))
