"""The part of the data that events are learned from: where something happens."""

import math

import numpy as np
from numpy.random import RandomState

from skcfa._events.background import Background
from skcfa._events.detector import centred, framed
from skcfa._features.pooling import Tile, tiles
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.scaling import channel_medians
from skcfa._runtime.types import Array

_FEWEST_POSITIONS, _POSITIONS_PER_TAP, _MOST_VALUES = 100_000, 600, 2**22  # That are learned from.
_SURVEYED_VALUES, _SURVEYED_TILES = 2**24, 2000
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


def _activity(piece: Array, parts: list[Tile], size: tuple[int, ...]) -> list[float]:
    """Return, from 0 to 1, how surely each part of a piece has more power than its noise gives."""
    image = side_by_side((centred(piece),), size)
    background = Background.white(image).with_order(2, piece.shape[1:])
    background = background.refit(image, np.ones(image.shape[1:]), np.zeros(len(image)))
    white = background.whiten(image)
    power = background.aligned(white.power(size) / white.noise(size) ** 2)
    power = power[(len(power) - piece.shape[1]) // 2 :, (power.shape[1] - piece.shape[2]) // 2 :]
    scores = (np.cbrt(power) - 1) * math.sqrt(4.5 * len(image) * math.prod(size))
    return [float(np.clip(scores[part].max() - 4, 0, 1)) for part in parts]


def choose_stretches(
    samples: Samples, earlier: tuple[Array, ...], size: tuple[int, ...], rng: RandomState
) -> list[Array]:
    """Return as many stretches as learning needs, of the samples and of ``earlier`` ones."""
    shapes = [planar_shape(shape) for shape in samples.shapes]
    channels, signals = shapes[0][0], size[0] == 1 == shapes[0][1]
    room = max(_FEWEST_POSITIONS, _POSITIONS_PER_TAP * math.prod(size))
    room = min(room, _MOST_VALUES // channels)
    longest = max(_LENGTHS * size[1], _FEWEST_IN_STRETCH) if signals else max(8 * max(size), 128)
    sides = [shapes[i % len(shapes)][1:] for i in range(len(samples))]
    if sum(map(math.prod, sides)) + sum(piece[0].size for piece in earlier) <= room:
        return [*(samples.piece(i, slice(None), slice(None)) for i in range(len(sides))), *earlier]
    sources = [(i, tile) for i, side in enumerate(sides) for tile in tiles(side, 16 * channels)]
    found: list[tuple[float, Array]] = []
    budget = _SURVEYED_VALUES
    for number in rng.permutation(len(sources) + len(earlier))[:_SURVEYED_TILES]:
        if number < len(sources):
            piece = samples.piece(sources[number][0], *sources[number][1])
        else:
            piece = earlier[number - len(sources)]
        if np.isnan(piece).all():
            continue
        parts = list(tiles(piece.shape[1:], 0, 1.5 * longest))
        # The least of exponential waiting times are a draw without replacement.
        waits = rng.exponential(size=len(parts)) / np.add(_activity(piece, parts, size), _QUIET)
        found += [(w, piece[(slice(None), *p)].copy()) for w, p in zip(waits, parts, strict=True)]
        found.sort(key=lambda pair: pair[0])
        del found[1 + np.searchsorted(np.cumsum([one[0].size for _, one in found]), room) :]
        if (budget := budget - piece.size) <= 0:
            break
    return [piece for _, piece in found]
