"""Choosing the stretches of a long recording that events are learned from."""

import math
from functools import partial
from operator import itemgetter

import numpy as np
from numpy.random import RandomState

from skcfa._events.background import Background
from skcfa._events.detector import centred, framed
from skcfa._features.pooling import tiles
from skcfa._inputs.batch import Batch
from skcfa._inputs.gaps import channel_medians
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

# How much is learned from: so many positions for each tap of a filter, within these limits.
_POSITIONS_PER_TAP = 600
_FEWEST_POSITIONS = 65_000
_MOST_VALUES = 2**22
# The most values, and the most tiles, in which stretches are sought.
_SURVEYED = 2**24
_MOST_TILES = 2000
# A stretch of a signal has this many filter lengths, and at least this many positions.
_LENGTHS = 24
_FEWEST_IN_STRETCH = 1000
_QUIET = 1e-3  # The odds of drawing a stretch of plain noise, against one with clear events.
# Up to ``_MARKERS`` distinct values that lie ``_APART`` times further out than all the others are
# markers for missing data, such as -9999.
_MARKERS = 8
_APART = 10.0
_MARGIN = 17  # The gap between stretches. No predictor is longer.


def _marker_limit(values: Array) -> float:
    """Return the magnitude from which centred values are markers for no data, or infinity."""
    limit = math.inf
    sizes = np.abs(values)
    top = np.nanmax(sizes, initial=0)
    for _ in range(_MARKERS):
        rest = np.max(sizes, where=sizes < top, initial=0)
        limit = top if top > _APART * rest > 0 else limit
        top = rest
    return float(limit)


def without_markers(pieces: list[Array]) -> tuple[list[Array], int]:
    """Replace any markers for missing data by NaN. Return the pieces, and the number replaced."""
    values = np.hstack([piece.reshape(len(piece), -1) for piece in pieces])
    middles = channel_medians(values[:, None]).ravel()
    limits = np.array([_marker_limit(row) for row in values - middles[:, None]])
    marks = [np.abs(piece - middles[:, None, None]) >= limits[:, None, None] for piece in pieces]
    cleaned = [np.where(marked, np.nan, piece) for piece, marked in zip(pieces, marks, strict=True)]
    return cleaned, sum(int(marked.sum()) for marked in marks)


def side_by_side(pieces: tuple[Array, ...], size: tuple[int, ...]) -> Array:
    """Join pieces into one image, with a gap of at least a filter's ``size`` around each."""
    height = max(size[0], *(piece.shape[1] for piece in pieces))
    gap = max(size[1], _MARGIN)
    margins = ([(0, 0), (0, height - piece.shape[1]), (0, gap)] for piece in pieces)
    padded = [np.pad(p, m, constant_values=np.nan) for p, m in zip(pieces, margins, strict=True)]
    return framed(np.concatenate(padded, axis=2)[..., :-gap], (_MARGIN // 2 * (height > 1), gap))


def _rough_background(piece: Array, size: tuple[int, ...]) -> Background:
    image = side_by_side((centred(piece),), size)
    background = Background.white(image).with_order(2, piece.shape[1:])
    return background.refit(image, np.ones(image.shape[1:]), np.zeros(len(image)))


def _survey(
    piece: Array, background: Background, size: tuple[int, ...]
) -> list[tuple[float, Array]]:
    """Cut a piece into stretches, each with a score, from 0 to 1, for holding more than noise."""
    signal = len(piece[0]) == 1
    _, h, w = piece.shape
    longest = max(_LENGTHS * size[1], _FEWEST_IN_STRETCH) if signal else max(8 * max(size), 128)
    white = background.whiten(side_by_side((centred(piece),), size))
    power = background.aligned(white.power(size) / white.noise(size) ** 2)
    power = power[(len(power) - h) // 2 :, (power.shape[1] - w) // 2 :]
    unit = math.sqrt(4.5 * len(piece) * math.prod(size))  # A power's cube root is nearly normal.
    stretches = []
    for rows, columns in tiles((h, w), 0, 1.5 * longest):
        z_score = unit * (np.cbrt(power[rows, columns].max()) - 1)
        stretches.append((float(np.clip(z_score - 4, 0, 1)), piece[:, rows, columns]))
    return stretches


def choose_stretches(
    samples: Batch,
    earlier: tuple[Array, ...],
    size: tuple[int, ...],
    workers: Workers,
    rng: RandomState,
) -> list[Array]:
    """Draw as many stretches as learning needs, preferring those in which something happens.

    Parameters
    ----------
    samples : Batch
        The recordings or pictures. If they are small, all of them are returned.
    earlier : tuple of ndarray
        The stretches that ``partial_fit`` has kept, which compete with the new ones.
    size : (int, int)
        The filters' size.
    workers, rng
        For the survey, and for the draw.
    """
    shapes = [planar_shape(shape) for shape in samples.shapes]
    sides = [shapes[i % len(shapes)][1:] for i in range(len(samples))]
    channels = shapes[0][0]
    room = max(_FEWEST_POSITIONS, _POSITIONS_PER_TAP * math.prod(size))
    room = min(room, _MOST_VALUES // channels)
    if sum(map(math.prod, sides)) + sum(piece[0].size for piece in earlier) <= room:
        return [*(samples.piece(i, slice(None), slice(None)) for i in range(len(sides))), *earlier]
    sources = [(i, tile) for i, side in enumerate(sides) for tile in tiles(side, 8 * channels)]
    areas = [math.prod(part.stop - part.start for part in tile) for _, tile in sources]
    areas = areas + [piece[0].size for piece in earlier]
    order = rng.permutation(len(areas))
    total = np.cumsum(np.take(areas, order))
    surveyed = min(int(total.searchsorted(_SURVEYED / channels)), _MOST_TILES)
    enough = max(surveyed, int(total.searchsorted(room)))

    def read(number: int) -> Array:
        if number < len(sources):
            return samples.piece(sources[number][0], *sources[number][1])
        return earlier[number - len(sources)]

    whole = next((p for p in map(read, order) if not np.isnan(p).all(axis=(1, 2)).any()), None)
    if whole is None:
        return []
    survey = partial(_survey, background=_rough_background(whole, size), size=size)
    kept: list[tuple[float, Array]] = []
    for found in workers.map(survey, order[: enough + 1].tolist(), lambda number: (read(number),)):
        # Keeping the shortest exponential waiting times is a weighted draw without replacement.
        known = (pair for pair in found if not np.isnan(pair[1]).all())
        kept += [(rng.exponential() / (sure + _QUIET), piece.copy()) for sure, piece in known]
        kept.sort(key=itemgetter(0))
        del kept[1 + np.searchsorted(np.cumsum([piece[0].size for _, piece in kept]), room) :]
    return [piece for _, piece in kept]
