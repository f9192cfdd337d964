"""Sparse convolutional codes: ``x = T z``, with the penalty ``alpha · Σ |z|``."""

import math
from dataclasses import dataclass

import numpy as np

from skcfa._kernels.convolution import WHOLE_MAP, Convolution
from skcfa._runtime.types import Array


def count_nonzeros(sparsity: float, convolution: Convolution) -> int:
    """Return the most non-zeros that ``sparsity``, a count or a share, allows."""
    if isinstance(sparsity, int | np.integer):
        return int(sparsity)
    return int(sparsity * math.prod(convolution.filters.shape[:2] + convolution.code_shape) + 1e-9)


@dataclass(frozen=True)
class SparseCodes:
    """The penalty, with the paper's limit on the number of non-zeros if ``sparsity`` is given."""

    alpha: float
    sparsity: float | None = None
    alpha_is_floor: bool = False  # Whether the threshold that sparsity sets may not go below λ/η.
    positive: bool = False

    @property
    def cell_bits(self) -> int:
        """Codes share a weight in square cells of ``2 ** cell_bits`` a side."""
        return WHOLE_MAP

    def reweight(self, convolution: Convolution, codes: Array, weights: Array) -> Array:
        """Return the cells' weights that suit some codes."""
        return weights

    def tightening(
        self, convolution: Convolution, codes: Array, dual: Array, thresholds: Array, step: float
    ) -> Array:
        """Return each image's factor on the thresholds that shrink ``codes + step · Tᵀ dual``."""
        if self.sparsity is None:
            return np.ones((len(codes), 1, 1, 1, 1), codes.dtype)
        bits = 0 if thresholds.shape[2:] == codes.shape[2:] else self.cell_bits
        # The same kernel with no threshold gives, to the last bit, the values that will be cut.
        values = convolution.copy(codes)
        convolution.shrink(
            values, dual, 0 * thresholds, bits, step=step, synthesize=False, positive=self.positive
        )
        if not self.positive:  # Else none is negative.
            np.abs(values, out=values)
        if bits != WHOLE_MAP:
            rows, columns = (np.arange(side) >> bits for side in convolution.code_shape)
            thresholds = thresholds.take(columns, axis=3).take(rows, axis=2)
        values /= thresholds
        ratios = values.reshape(len(codes), -1)
        dropped = ratios.shape[1] - count_nonzeros(self.sparsity, convolution) - 1
        factor = np.zeros(len(codes), ratios.dtype)
        if dropped >= 0:
            ratios.partition(dropped, axis=1)
            factor = ratios[:, dropped] * (1 + 4 * np.finfo(ratios.dtype).eps)
        factor = np.maximum(factor, float(self.alpha_is_floor))
        return np.asarray(factor.reshape(-1, 1, 1, 1, 1))
