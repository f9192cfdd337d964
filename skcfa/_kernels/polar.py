"""The orthogonal factor of a matrix, roughly, by Newton-Schulz iterations on its Gram matrix."""

import numpy as np

from skcfa._kernels.simd import LANES, TILE, Pointer, helper, kernel, pointer, set_product
from skcfa._runtime.types import Array

_ITERATIONS = 5
_A, _B, _C = 3.4445, -4.775, 2.0315  # The polynomial of Jordan et al. (2024).


@helper
def _multiply(out: Pointer, left: Pointer, right: Pointer, side: int, pitch: int) -> None:
    for i in range(0, side, TILE):
        for j in range(0, side, LANES):
            set_product(
                out, (i * pitch + j, pitch), left, (i * pitch, pitch, 1), right, (j, pitch), side
            )


@kernel
def _iterate(work: Array, side: int) -> None:
    """Turn a Gram matrix in ``work[0]`` into nearly its inverse root, in ``work[1]``."""
    area = work.shape[1] * work.shape[2]
    pitch = work.shape[2]
    gram = pointer(work, 0)
    root = pointer(work, area)
    factor = pointer(work, 2 * area)
    spare = pointer(work, 3 * area)
    trace = 1e-30
    for i in range(side):
        trace += gram[i * pitch + i]
    for i in range(side):
        root[i * pitch + i] = trace**-0.5
        for j in range(side):
            gram[i * pitch + j] /= trace
    for _ in range(_ITERATIONS):
        _multiply(factor, gram, gram, side, pitch)
        for i in range(area):
            factor[i] = _C * factor[i] + _B * gram[i]
        for i in range(side):
            factor[i * pitch + i] += _A
        _multiply(spare, factor, gram, side, pitch)
        _multiply(gram, spare, factor, side, pitch)
        _multiply(spare, root, factor, side, pitch)
        for i in range(area):
            root[i] = spare[i]


def orthogonalize(matrices: Array) -> Array:
    """Push the singular values of ``(n, rows, columns)`` matrices towards 1."""
    if matrices.shape[1] < matrices.shape[2]:
        return orthogonalize(matrices.swapaxes(1, 2)).swapaxes(1, 2)
    n, _, side = matrices.shape
    work = np.zeros((n, 4, side + -side % TILE, side + -side % LANES), matrices.dtype)
    work[:, 0, :side, :side] = matrices.swapaxes(1, 2) @ matrices
    for one in work:
        _iterate(one, side)
    return np.asarray(matrices @ work[:, 1, :side, :side])
