"""The part of the data that events are learned from: where something happens."""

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

_FEWEST_POSITIONS, _POSITIONS_PER_TAP, _MOST_VALUES = 65_000, 600, 2**22  # That are learned from.
_SURVEYED, _MOST_TILES = 2**24, 2000  # Values, and tiles of them, in which stretches are sought.
_LENGTHS, _FEWEST_IN_STRETCH = 24, 1000  # A stretch of a signal: in filters, and in positions.
_QUIET = 1e-3  # The chance of a stretch in which nothing happens, beside one in which much does.
_MARKERS, _APART = 8, 10.0  # So few values, so many times further out than all others, are no data.
_MARGIN = 17  # Between stretches. No predictor is longer.


def _marker_limit(values: Array) -> float:
    """Return the magnitude from which centred values are markers for no data, or infinity."""
    limit, sizes = math.inf, np.abs(values)
    top = np.nanmax(sizes, initial=0)
    for _ in range(_MARKERS):
        rest = np.max(sizes, where=sizes < top, initial=0)
        limit, top = top if top > _APART * rest > 0 else limit, rest
    return float(limit)


def without_markers(pieces: list[Array]) -> tuple[list[Array], int]:
    """Return some pieces with NaN in place of markers, and the number of those."""
    values = np.hstack([piece.reshape(len(piece), -1) for piece in pieces])
    middles = channel_medians(values[:, None]).ravel()
    limits = np.array([_marker_limit(row) for row in values - middles[:, None]])
    marks = [np.abs(piece - middles[:, None, None]) >= limits[:, None, None] for piece in pieces]
    cleaned = [np.where(marked, np.nan, piece) for piece, marked in zip(pieces, marks, strict=True)]
    return cleaned, sum(int(marked.sum()) for marked in marks)


def side_by_side(pieces: tuple[Array, ...], size: tuple[int, ...]) -> Array:
    """Return one image, with a gap of at least a filter's size around each piece."""
    height, gap = max(size[0], *(piece.shape[1] for piece in pieces)), max(size[1], _MARGIN)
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
    """Cut a piece into stretches, each with how surely, from 0 to 1, it holds more than noise."""
    signal, (_, h, w) = len(piece[0]) == 1, piece.shape
    longest = max(_LENGTHS * size[1], _FEWEST_IN_STRETCH) if signal else max(8 * max(size), 128)
    white = background.whiten(side_by_side((centred(piece),), size))
    power = background.aligned(white.power(size) / white.noise(size) ** 2)
    power = power[(len(power) - h) // 2 :, (power.shape[1] - w) // 2 :]
    unit = math.sqrt(4.5 * len(piece) * math.prod(size))  # The cube root of a power is normal.
    return [
        (
            float(np.clip(unit * (np.cbrt(power[part].max()) - 1) - 4, 0, 1)),
            piece[:, part[0], part[1]],
        )
        for part in tiles((h, w), 0, 1.5 * longest)
    ]


def choose_stretches(
    samples: Batch,
    earlier: tuple[Array, ...],
    size: tuple[int, ...],
    workers: Workers,
    rng: RandomState,
) -> list[Array]:
    """Return as many stretches as learning needs, of the samples and of ``earlier`` ones."""
    shapes = [planar_shape(shape) for shape in samples.shapes]
    sides, channels = [shapes[i % len(shapes)][1:] for i in range(len(samples))], shapes[0][0]
    room = max(_FEWEST_POSITIONS, _POSITIONS_PER_TAP * math.prod(size))
    room = min(room, _MOST_VALUES // channels)
    if sum(map(math.prod, sides)) + sum(piece[0].size for piece in earlier) <= room:
        return [*(samples.piece(i, slice(None), slice(None)) for i in range(len(sides))), *earlier]
    sources = [(i, tile) for i, side in enumerate(sides) for tile in tiles(side, 8 * channels)]
    areas = [math.prod(part.stop - part.start for part in tile) for _, tile in sources]
    order = rng.permutation(len(areas := areas + [piece[0].size for piece in earlier]))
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
        # The least of exponential waiting times are a draw without replacement.
        known = (pair for pair in found if not np.isnan(pair[1]).all())
        kept += [(rng.exponential() / (sure + _QUIET), piece.copy()) for sure, piece in known]
        kept.sort(key=itemgetter(0))
        del kept[1 + np.searchsorted(np.cumsum([piece[0].size for _, piece in kept]), room) :]
    return [piece for _, piece in kept]
