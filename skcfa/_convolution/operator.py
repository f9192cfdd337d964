"""The convolutional synthesis operator T, from codes to images."""

import numpy as np
from scipy import fft

from skcfa._convolution import kernels
from skcfa._convolution.simd import LANES, SPAN, TILE, aligned_zeros
from skcfa._runtime.types import Array, Shape

#: Cells this large hold a whole code map.
WHOLE_MAP = 40


def _channels_seen(groups: Array) -> Array:
    """Return, for each group, a run of channels outside which its filters are zero."""
    used = np.asarray(groups.any(axis=(1, 3, 4)))
    first, depth = used.argmax(axis=1), used.shape[1]
    span = np.max(depth - used[:, ::-1].argmax(axis=1) - first)
    return np.asarray(np.minimum(first, depth - span)[:, None] + np.arange(span), np.intp)


class Convolution:
    """The sum of the valid convolutions of each code map with its filter.

    Parameters
    ----------
    filters : ndarray of shape (banks, n_filters, depth, fh, fw)
        Bank ``b`` draws on channels ``b · depth`` to ``(b + 1) · depth``. Channels that share
        their codes are one deep bank; separate channels are a bank each.
    shape : (channels, h, w)
        The images.
    padded : bool
        Work on a larger ``grid`` that holds the full convolution, with the image at ``window``.
        There T Tᵀ is bounded by a circular convolution, which one FFT diagonalises.
    """

    def __init__(self, filters: Array, shape: Shape, *, padded: bool = False) -> None:
        self.filters, self.shape, self.dtype = filters, shape, filters.dtype
        banks, n_filters, depth, fh, fw = filters.shape
        channels, h, w = shape
        self.code_shape = rows, columns = h + fh - 1, w + fw - 1
        self._per_bank = -(-n_filters // LANES)
        self.groups = banks * self._per_bank
        grouped = np.zeros((banks, self._per_bank * LANES, depth, fh, fw), self.dtype)
        grouped[:, :n_filters] = filters
        grouped = grouped.reshape(self.groups, LANES, depth, fh, fw)
        self._seen = _channels_seen(grouped)
        span = self._seen.shape[1]
        if padded:
            sides = (
                fft.next_fast_len(side, real=True) for side in (h + 2 * fh - 2, w + 2 * fw - 2)
            )
            self.grid = (channels, next(sides), next(sides))
            self.window = np.s_[..., fh - 1 : rows, fw - 1 : columns]
        else:
            self.grid, self.window = shape, np.s_[..., :, :]

        # The last tile of a row, and the last span of an atom, run a little past the codes.
        height = max(rows + fh - 1, self.grid[1])
        pitch = max(columns + fw + max(TILE, SPAN), self.grid[2])
        starts = (np.arange(fh, dtype=np.intp)[:, None] + np.arange(span) * height).reshape(
            -1, 1
        ) * pitch
        first = np.arange(self.groups, dtype=np.intp) // self._per_bank * depth + self._seen[:, 0]
        self._layout = kernels.Layout(
            canvas=(channels, height, pitch),
            top=0 if padded else fh - 1,
            left=0 if padded else fw - 1,
            filter_rows=fh,
            taps=(starts + np.arange(fw)).ravel(),
            spans=(starts + np.arange(0, fw, SPAN)).ravel(),
            origins=first * height * pitch,
        )
        self._atoms = aligned_zeros(
            (self.groups, LANES, fh * span * -(-fw // SPAN) * SPAN), self.dtype
        )
        atoms = self._atoms.reshape(self.groups, LANES, fh, span, -1)
        atoms[..., :fw] = grouped[np.arange(self.groups)[:, None], :, self._seen].transpose(
            0, 2, 3, 1, 4
        )
        self._weights = aligned_zeros((self.groups, fh * span * fw, LANES), self.dtype)
        self._weights[:] = atoms[..., :fw].reshape(self.groups, LANES, -1).swapaxes(1, 2)

    def zeros(self, n: int, cell_bits: int = 0) -> Array:
        """Return zero codes for ``n`` images, or one zero per cell of ``2 ** cell_bits`` a side."""
        rows, columns = (((side - 1) >> cell_bits) + 1 for side in self.code_shape)
        return aligned_zeros((n, self.groups, rows, columns, LANES), self.dtype)

    def copy(self, codes: Array) -> Array:
        """Return an aligned copy of some codes."""
        out = self.zeros(len(codes))
        out[:] = codes
        return out

    def unpack(self, codes: Array) -> Array:
        """Turn the kernels' layout into ``(n, banks, n_filters, rows, columns)``."""
        banks, n_filters = self.filters.shape[:2]
        maps = np.moveaxis(codes, -1, 2).reshape(len(codes), banks, -1, *codes.shape[2:4])
        return maps[:, :, :n_filters]

    def pack(self, maps: Array) -> Array:
        """Undo ``unpack``."""
        n, banks, n_filters, rows, columns = maps.shape
        codes = aligned_zeros((n, banks, self._per_bank, rows, columns, LANES), self.dtype)
        for group, first in enumerate(range(0, n_filters, LANES)):
            part = np.moveaxis(maps[:, :, first : first + LANES], 2, -1)
            codes[:, :, group, ..., : part.shape[-1]] = part
        return codes.reshape(n, self.groups, rows, columns, LANES)

    def synthesize(self, codes: Array) -> Array:
        """Return ``T codes``."""
        out = np.empty((len(codes), *self.grid), self.dtype)
        kernels.synthesize(codes, self._atoms, self._layout, out)
        return out

    def analyze(self, images: Array) -> Array:
        """Return ``Tᵀ images``: every filter's response at every position."""
        out = self.zeros(len(images))
        kernels.analyze(self._ready(images), self._weights, self._layout, out)
        return out

    def correlate(self, codes: Array, images: Array) -> Array:
        """Return the gradient of ``⟨images, T codes⟩`` in the filters, on the channels seen."""
        banks, n_filters, depth, fh, fw = self.filters.shape
        out = aligned_zeros(self._atoms.shape, self.dtype)
        kernels.correlate(codes, self._ready(images), self._layout, out)
        atoms = out.reshape(self.groups, LANES, fh, self._seen.shape[1], -1)[..., :fw]
        gradient = np.zeros((self.groups, LANES, depth, fh, fw), self.dtype)
        gradient[np.arange(self.groups)[:, None], :, self._seen] = atoms.transpose(0, 3, 1, 2, 4)
        return gradient.reshape(banks, -1, depth, fh, fw)[:, :n_filters]

    def shrink(
        self,
        codes: Array,
        images: Array,
        thresholds: Array,
        cell_bits: int,
        *,
        step: float = 1.0,
        relaxation: float = 1.0,
        positive: bool = False,
        synthesis: "Convolution | None" = None,
        synthesize: bool = True,
    ) -> Array:
        """Move ``codes``, in place, to ``soft(codes + step · Tᵀ images)``; return its synthesis.

        ``synthesis`` has other filters of the same shape to synthesise with. Without
        ``synthesize`` only the codes move, and the result is empty.
        """
        out = np.empty((len(codes) * synthesize, *self.grid), self.dtype)
        kernels.shrink(
            codes,
            self._ready(images),
            self._weights,
            (synthesis or self)._atoms,
            self._layout,
            np.require(thresholds, self.dtype, ["C", "W"]),
            cell_bits,
            float(step),
            float(relaxation),
            bool(positive),
            out,
        )
        return out

    def activity(self, codes: Array, cell_bits: int) -> Array:
        """Return the sum of the codes' magnitudes over each cell."""
        out = self.zeros(len(codes), cell_bits)
        kernels.add_activity(codes, cell_bits, out)
        return out

    def _ready(self, images: Array) -> Array:
        return np.require(images, self.dtype, ["C", "W"]).reshape(len(images), *self.grid)


def blur_cells(cells: Array) -> Array:
    """Spread each cell's value over its eight neighbours."""
    out = aligned_zeros(cells.shape, cells.dtype)
    kernels.blur_cells(cells, out)
    return out
