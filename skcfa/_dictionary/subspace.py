"""Learning among many channels, as a hyperspectral image has: in their principal components.

Codes are shared by the channels, so the leading components settle them. The filters' other
components then follow from those codes by least squares.
"""

from dataclasses import replace

import numpy as np

from skcfa._dictionary.filters import normalize
from skcfa._dictionary.learning import FilterTrainer, LearningState, newton_step
from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import preview
from skcfa._kernels.convolution import Convolution
from skcfa._runtime.types import Array

#: The most channels that filters are learned in directly.
MOST_CHANNELS = 16
_NEGLIGIBLE = 1e-3  # The share of the data's energy that the other components may hold.


def _rotate(values: Array, matrix: Array) -> Array:
    """Apply a matrix to the third axis from the end."""
    rotated = matrix @ values.reshape(*values.shape[:-2], -1)
    return np.reshape(rotated, (*rotated.shape[:-1], *values.shape[-2:]))


def train_in_subspace(
    trainer: FilterTrainer, filters: Array, batch: Batch, n_updates: int
) -> LearningState:
    """Learn filters of shape ``(1, n_filters, channels, fh, fw)``, starting from ``filters``."""
    images = trainer.target(preview(batch, trainer.rng), filters)
    energy, axes = np.linalg.eigh(np.tensordot(images, images, ((0, 2, 3), (0, 2, 3))))
    count = np.sum(np.cumsum(energy) > _NEGLIGIBLE * energy.sum())
    axes = axes[:, ::-1][:, : np.clip(count, 1, MOST_CHANNELS)]
    reduced = _rotate(images, axes.T)
    state = LearningState(normalize(_rotate(filters, axes.T)))
    replace(trainer, on_detail=False).train(state, Batch.from_planar(reduced), n_updates)

    some = slice(max(len(images) // 4, 8))
    codes = trainer.code_minibatch(reduced[some], state.filters).codes
    filters = _rotate(state.filters, axes)
    convolution = Convolution(filters, images.shape[1:])
    residual = images[some] - convolution.synthesize(codes)
    step = newton_step(filters, convolution, codes, residual, positive=False)
    return replace(state, filters=normalize(filters + step), velocity=None)
