"""The convolutional synthesis operator T, from codes to images."""

import math
from functools import partial

import numpy as np
from scipy import fft

from skcfa._kernels import sweeps
from skcfa._kernels.simd import LANES, SPAN, TILE, WIDEST_TILE, aligned_zeros, plain
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.workers import share

#: Cells this large hold a whole code map.
WHOLE_MAP = 40
_BAND = 32  # The rows of codes that one core takes at a time.
_FEWEST_BANDS = 4  # With fewer bands, an image is not shared among cores.
_NO_MARKS = np.empty((0, 0), np.uint16)


def _channels_seen(groups: Array) -> Array:
    """Return, for each group, a run of channels outside which its filters are zero."""
    used = np.asarray(groups.any(axis=(1, 3, 4)))
    first = used.argmax(axis=1)
    depth = used.shape[1]
    span = np.max(depth - used[:, ::-1].argmax(axis=1) - first)
    return np.asarray(np.minimum(first, depth - span)[:, None] + np.arange(span), np.intp)


class Convolution:
    """The sum of the valid convolutions of each code map with its filter.

    Parameters
    ----------
    filters : ndarray of shape (banks, n_filters, depth, fh, fw)
        Bank ``b`` acts on channels ``b · depth`` to ``(b + 1) · depth``. Channels that share
        their codes are one deep bank; separate channels are a bank each.
    shape : (channels, h, w)
        The images.
    padded : bool
        Work on a larger ``grid`` that holds the full convolution, with the image at ``window``.
        There T Tᵀ is bounded by a circular convolution, which one FFT diagonalises.
    """

    def __init__(self, filters: Array, shape: Shape, *, padded: bool = False) -> None:
        self.filters = filters
        self.shape = shape
        self.dtype = filters.dtype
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
            self.grid = shape
            self.window = np.s_[..., :, :]

        # One row's right margin is the next row's left. The last tile of a row, and the last span
        # of an atom, run a little past the codes.
        top, left = (0, 0) if padded else (fh - 1, fw - 1)
        pitch = self.grid[2] + left
        height = max(rows + fh - 1, self.grid[1]) - (-(fw + max(WIDEST_TILE, SPAN)) // pitch)
        self._canvas = channels, height, pitch
        self._on_canvas = np.s_[..., top : top + self.grid[1], left : left + self.grid[2]]
        starts = np.arange(fh, dtype=np.intp)[:, None] + np.arange(span) * height
        self._taps = (starts.reshape(-1, 1) * pitch + np.arange(fw)).ravel()
        self._spans = (starts.reshape(-1, 1) * pitch + np.arange(0, fw, SPAN)).ravel()
        g, i = np.indices((self.groups, rows), np.intp).reshape(2, -1)
        corners = ((g // self._per_bank * depth + self._seen[g, 0]) * height + i) * pitch
        # The filter rows that miss the image meet only zeros.
        meeting = np.clip([top - i, top + self.grid[1] - i], 0, fh) * span * fw
        self._lines = np.column_stack([g, i, corners, *meeting])
        # Every other band can be synthesised at once, as none of those overlap.
        band = max(_BAND, fh + SPAN)
        bands = i // band * (rows >= _FEWEST_BANDS * band)
        self._bands = [self._lines[bands == b] for b in range(bands[-1] + 1)]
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

    def new_marks(self, n: int) -> Array:
        """Return room for a bit for each code of ``n`` images."""
        return np.empty((n, self.groups * math.prod(self.code_shape)), np.uint16)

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

    def _paste(self, images: Array | None, n: int) -> Array:
        canvases = np.zeros((n, *self._canvas), self.dtype)
        if images is not None:
            canvases[self._on_canvas] = images.reshape(n, *self.grid)
        return canvases.reshape(n, math.prod(self._canvas))

    def _cut(self, canvases: Array) -> Array:
        return canvases.reshape(len(canvases), *self._canvas)[self._on_canvas].copy()

    def _sweep(
        self,
        job: int,
        codes: Array,
        canvases: Array,
        out: Array,
        atoms: Array,
        thresholding: tuple[Array, int, tuple[float, float, float]] | None = None,
        marks: Array = _NO_MARKS,
    ) -> None:
        thresholding = thresholding or (codes, 0, (0.0, 0.0, 0.0))
        arguments = job, codes, canvases, out, self._weights, atoms, *thresholding, marks
        room = (self.code_shape[1] + TILE) * LANES

        def visit(bands: list[Array], start: int, stop: int) -> None:
            scratch = aligned_zeros((room,), self.dtype, clear=False), np.empty(room, np.intp)
            for lines in bands[start:stop]:
                sweeps.sweep(*arguments, lines, self._taps, self._spans, *scratch)

        if job == sweeps.CORRELATE or len(self._bands) == 1:
            visit([self._lines], 0, 1)
        else:
            for bands in (self._bands[::2], self._bands[1::2]):
                share(partial(visit, bands), len(bands))

    def synthesize(self, codes: Array) -> Array:
        """Return ``T codes``."""
        out = self._paste(None, len(codes))
        self._sweep(sweeps.SYNTHESIZE, codes, out, out, self._atoms)
        return self._cut(out)

    def analyze(self, images: Array) -> Array:
        """Return ``Tᵀ images``: every filter's response at every position."""
        out = self.zeros(len(images))
        canvases = self._paste(images, len(images))
        self._sweep(sweeps.ANALYZE, out, canvases, canvases, self._atoms)
        return out

    def correlate(self, codes: Array, images: Array) -> Array:
        """Return the gradient of ``⟨images, T codes⟩`` in the filters, on the channels seen."""
        banks, n_filters, depth, fh, fw = self.filters.shape
        out = aligned_zeros(self._atoms.shape, self.dtype)
        canvases = self._paste(images, len(codes))
        self._sweep(sweeps.CORRELATE, codes, canvases, canvases, out)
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
        synthesize: bool = True,
        marks: Array | None = None,
        revisit: bool = False,
    ) -> Array:
        """Move ``codes``, in place, to ``soft(codes + step · Tᵀ images)``; return its synthesis.

        Without ``synthesize`` only the codes move, and the result is empty. ``marks``, from
        ``new_marks``, receives the working set of codes. With ``revisit`` it is read instead, and
        only the marked codes move.
        """
        canvases = self._paste(images, len(codes))
        out = self._paste(None, len(codes) * synthesize)
        settings = float(step), float(relaxation), -1e30 if positive else -1.0
        thresholding = plain(thresholds, self.dtype), cell_bits, settings
        job = sweeps.SHRINK if synthesize else sweeps.THRESHOLD
        if marks is None:
            marks = _NO_MARKS
        else:
            job = sweeps.REVISIT if revisit else sweeps.MARK
        self._sweep(job, codes, canvases, out, self._atoms, thresholding, marks)
        return self._cut(out)

    def activity(self, codes: Array, cell_bits: int) -> Array:
        """Return the sum of the codes' magnitudes over each cell."""
        out = self.zeros(len(codes), cell_bits)
        sweeps.add_activity(codes, cell_bits, out)
        return out
