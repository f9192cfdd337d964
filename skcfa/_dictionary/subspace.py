"""Learning among many channels, as a hyperspectral image has: in their principal components.

Codes are shared by the channels, so the leading components settle them. The filters' other
components then follow from those codes by least squares.
"""

from dataclasses import replace

import numpy as np

from skcfa._dictionary.learning import FilterLearning, FilterTrainer, code_briefly, newton_step
from skcfa._dictionary.stack import normalize
from skcfa._kernels.convolution import Convolution
from skcfa._runtime.crops import preview
from skcfa._runtime.inputs import Samples, wrap_images
from skcfa._runtime.types import Array

#: The most channels that filters are learned in directly.
MOST_CHANNELS = 16
_NEGLIGIBLE = 1e-3  # The share of the data's energy that the other components may hold.


def _rotate(values: Array, matrix: Array) -> Array:
    """Apply a matrix to the third axis from the end."""
    rotated = matrix @ values.reshape(*values.shape[:-2], -1)
    return np.reshape(rotated, (*rotated.shape[:-1], *values.shape[-2:]))


def train_in_subspace(
    trainer: FilterTrainer, filters: Array, samples: Samples, updates: int
) -> FilterLearning:
    """Return the learning of ``(1, n_filters, channels, fh, fw)`` filters, from a random start."""
    images = trainer.target(preview(samples, trainer.rng), filters)
    energy, axes = np.linalg.eigh(np.tensordot(images, images, ((0, 2, 3), (0, 2, 3))))
    count = np.sum(np.cumsum(energy) > _NEGLIGIBLE * energy.sum())
    axes = axes[:, ::-1][:, : np.clip(count, 1, MOST_CHANNELS)]
    few, learning = _rotate(images, axes.T), FilterLearning(normalize(_rotate(filters, axes.T)))
    replace(trainer, on_detail=False).train(learning, wrap_images(few), updates)
    some = slice(max(len(images) // 4, 8))
    codes = code_briefly(learning.filters, few[some], trainer.coding, trainer.workers).codes
    convolution = Convolution(filters := _rotate(learning.filters, axes), images.shape[1:])
    step = newton_step(
        filters, convolution, codes, images[some] - convolution.synthesize(codes), False
    )
    return replace(learning, filters=normalize(filters + step), velocity=None)
