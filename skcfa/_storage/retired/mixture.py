"""A mixture of factor analysers: ``x ~ Σ share · N(mean, loadingsᵀ loadings + tail)``.

The components have one broad tail in common, so only their means and loadings differ.
"""

from dataclasses import dataclass

import numpy as np

from skcfa._kernels.matrix import Matrix
from skcfa._priors.protocols import Map
from skcfa._runtime.types import Array


@dataclass(frozen=True, eq=False)
class Mixture:
    """Arrays with an entry for each component."""

    shares: Array
    means: Array
    loadings: Array


class MixturePosterior:
    """The posterior mean of the components' low-rank parts, by Woodbury's identity."""

    def __init__(self, mixture: Mixture, seen: Map) -> None:
        means, loadings = mixture.means, mixture.loadings
        count, rank, _ = loadings.shape
        centres = seen(means).astype(np.float64)
        spans = seen(loadings).reshape(count, rank, -1).astype(np.float64)
        precisions = np.eye(rank) + spans @ spans.swapaxes(1, 2)
        roots = np.linalg.inv(np.linalg.cholesky(precisions))
        spans = roots @ spans
        self._project = Matrix(
            np.concatenate([centres[:, None], spans], axis=1).reshape(count * (rank + 1), -1).T
        )
        self._offsets = np.einsum("krm,km->kr", spans, centres).astype(np.float32)
        self._constants = np.log(mixture.shares) - 0.5 * (
            np.linalg.slogdet(precisions)[1] + np.sum(centres**2, axis=1)
        )
        basis = np.concatenate([means[:, None], roots @ loadings], axis=1)
        self._synthesize = Matrix(basis.reshape(count * (rank + 1), -1))

    def __call__(self, white: Array) -> Array:
        parts = self._project(white).reshape(len(white), len(self._offsets), -1).copy()
        parts[..., 1:] -= self._offsets
        evidence = self._constants + parts[..., 0] + 0.5 * np.sum(parts[..., 1:] ** 2, axis=2)
        # The components are only roughly right, so their evidence is halved.
        weights = np.exp(np.maximum((evidence - evidence.max(axis=1, keepdims=True)) / 2, -30))
        parts[..., 0] = 1
        return self._synthesize(parts * (weights / weights.sum(axis=1, keepdims=True))[..., None])
