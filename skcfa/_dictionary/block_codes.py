"""Codes with at most one non-zero in each block, so that max pooling loses nothing of them."""

from collections.abc import Callable

import numpy as np

from skcfa._dictionary.admm import Coded
from skcfa._dictionary.dictionary import unpool
from skcfa._kernels.convolution import Convolution
from skcfa._kernels.simd import kernel
from skcfa._runtime.types import Array

_FORBIDDEN = 1e6  # A weight on the threshold that no code can pass.
_SWEEPS = 2


def pool(codes: Array, size: tuple[int, int]) -> tuple[Array, Array]:
    """Return each block's entry of greatest magnitude, and its row-major position in the block.

    Where ``size`` does not divide the last two axes, they are padded with zeros.
    """
    *lead, rows, columns = codes.shape
    padded = np.pad(codes, [(0, 0)] * len(lead) + [(0, -rows % size[0]), (0, -columns % size[1])])
    blocks = padded.reshape(*lead, -(-rows // size[0]), size[0], -1, size[1]).swapaxes(-3, -2)
    blocks = blocks.reshape(*blocks.shape[:-2], -1)
    positions = np.abs(blocks).argmax(axis=-1)
    return np.take_along_axis(blocks, positions[..., None], -1)[..., 0], positions


@kernel
def _overlap(residual: Array, patch: Array, i: int, j: int, gain: float) -> tuple[float, float]:
    """Add ``gain`` times the code at (i, j); return its response, and its energy in the image."""
    depth, fh, fw = patch.shape
    top, left = i - fh + 1, j - fw + 1
    response = energy = 0.0
    for c in range(depth):
        for a in range(max(-top, 0), min(fh, residual.shape[1] - top)):
            for b in range(max(-left, 0), min(fw, residual.shape[2] - left)):
                residual[c, top + a, left + b] += gain * patch[c, a, b]
                response += residual[c, top + a, left + b] * patch[c, a, b]
                energy += patch[c, a, b] ** 2
    return response, energy


@kernel
def _search(codes: Array, residual: Array, filters: Array, ph: int, pw: int, alpha: float) -> None:
    """For each block in turn, try every position and keep the one with the least objective."""
    n_filters, rows, columns = codes.shape
    for top in range(0, rows, ph):
        for left in range(0, columns, pw):
            for k in range(n_filters):
                block = codes[k, top : top + ph, left : left + pw]
                for a, b in np.ndindex(block.shape):
                    if block[a, b]:
                        _overlap(residual, filters[k], top + a, left + b, float(block[a, b]))
                        block[a, b] = 0
                best = 0.0
                value = 0.0
                at = (0, 0)
                for a, b in np.ndindex(block.shape):
                    response, energy = _overlap(residual, filters[k], top + a, left + b, 0.0)
                    if response > alpha and (response - alpha) ** 2 > best * energy:
                        value = (response - alpha) / energy
                        best = value * (response - alpha)
                        at = (a, b)
                if value:
                    block[at] = value
                    _overlap(residual, filters[k], top + at[0], left + at[1], -value)


def block_codes(
    images: Array,
    filters: Array,
    code: Callable[..., Coded],
    *,
    size: tuple[int, int],
    greedy_alpha: float | None = None,
) -> Array:
    """Return non-negative codes, ``(n, banks, n_filters, rows, columns)``, at most one per block.

    Unconstrained codes choose the position in each block, and the values are then solved for again.

    Parameters
    ----------
    images : ndarray of shape (n, channels, h, w)
    filters : ndarray of shape (banks, n_filters, depth, fh, fw)
    code : callable
        ``sparse_code``, with these filters and its settings bound.
    size : (int, int)
        The height and width of a block.
    greedy_alpha : float, optional
        If given, go on to try every position of every block, under this ℓ1 penalty.
    """
    convolution = Convolution(filters, images.shape[1:])
    values, positions = pool(convolution.unpack(code(images, positive=True).codes), size)
    rows, columns = convolution.code_shape
    allowed = unpool(values > 0, positions, size)[..., :rows, :columns]
    weights = convolution.pack(np.where(allowed, 0, _FORBIDDEN)) + 1
    coded = code(images, positive=True, weights=weights)
    codes = convolution.unpack(coded.codes) * allowed
    if greedy_alpha is not None:
        banks, _, depth = filters.shape[:3]
        codes = np.ascontiguousarray(codes)
        filters = np.ascontiguousarray(filters)
        residual = (images - coded.images).reshape(len(images), banks, depth, *images.shape[2:])
        for i, bank, _ in np.ndindex(len(images), banks, _SWEEPS):
            _search(codes[i, bank], residual[i, bank], filters[bank], *size, greedy_alpha)
    return np.asarray(codes)
