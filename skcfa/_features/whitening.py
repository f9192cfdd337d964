"""Whitening of patches (ZCA), with a ridge, and at a bounded rank so that any size will do."""

from dataclasses import dataclass

import numpy as np
from numpy.random import RandomState

from skcfa._priors.statistics import principal_factors
from skcfa._runtime.types import Array

_RANK = 160  # It is exact up to 7 by 7 in three colours.


@dataclass(frozen=True, eq=False)
class Whitening:
    """The symmetric map that scales each of ``axes`` by its gain, and all else by ``rest``."""

    axes: Array  # (rank, values), orthonormal.
    gains: Array
    rest: float

    @classmethod
    def of(cls, patches: Array, share: float, rng: RandomState) -> "Whitening":
        """Fit to ``(n, values)`` patches, with a ``share`` of their variance as the ridge."""
        size = patches.shape[1]
        total = float(np.mean(patches**2)) * patches.shape[1]
        factors = principal_factors(patches, min(_RANK, size, len(patches) // 4), rng)
        variances = np.sum(factors**2, axis=1)
        ridge = share * total / size + 1e-6
        others = max(total - float(variances.sum()), 0) / max(size - len(factors), 1)
        axes = factors / np.sqrt(variances[:, None] + 1e-30)
        return cls(axes, (variances + ridge) ** -0.5, (others + ridge) ** -0.5)

    def __call__(self, columns: Array) -> Array:
        """Whiten the columns of a ``(values, count)`` matrix."""
        along = (self.gains - self.rest)[:, None] * (self.axes @ columns)
        return np.asarray(self.rest * columns + self.axes.T @ along, np.float32)
