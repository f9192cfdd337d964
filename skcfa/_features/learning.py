"""Recipe the pooled features: which banks there are, their filters, and the columns' weights."""

import math
from dataclasses import replace
from itertools import accumulate
from operator import mul

import numpy as np
from numpy.random import RandomState

from skcfa._features.bank import Bank, Source
from skcfa._features.pyramid import Pyramid, Scales
from skcfa._kernels.patches import Sides
from skcfa._runtime.types import Array, Shape
from skcfa._runtime.workers import Workers

_MOST_COLUMNS, _LEAST_BUDGET = 10_000, 3200
_WINDOW, _MOST_WINDOWS, _QUARTERS = 4, 8, 4  # Pixels in the finest window; windows along a side.
_LARGEST_PATCH = 7
_PATCHES = 600  # For each filter.
_FLOOR, _SIGNAL_FLOOR = 3.0, 0.3  # Over the patches' root mean square deviation.
_RIDGE = 0.1  # Of whitening, over the mean variance.
_KMEANS_STEPS = 8
_TOTAL_VARIANCE = 100.0  # It suits the default penalties of linear classifiers.


def plan_pyramid(
    shape: Shape,
    shapes: list[Sides],
    blocks: list[tuple[int, int]],
    used: tuple[int, ...],
    centre: Array,
    spread: Array,
) -> Pyramid:
    """Return the banks, with no filters yet: as many scales and windows as the columns allow."""
    channels, h, w = shape
    sides, signals = (channels // len(centre), h, w), h == 1
    pools = tuple((1, *pool) for pool in blocks)
    sources: tuple[Source, ...] = ("shape", "slope", "level") if signals else ("shape",)

    def bank(layer: int, scale: int, source: Source, most: int) -> Bank:
        # Coarser scales give the reach. Upper layers read maps that have been pooled already.
        size = [
            (f + 2) // 3 if layer else min(f, _LARGEST_PATCH) for f in (1, *shapes[layer][3:])[-3:]
        ]
        across = most if signals else math.ceil(most / scale)
        grid = [min(max(round(side / (_WINDOW * scale)), 1), across) for side in sides]
        empty = np.zeros((0, shapes[layer][1]), np.float32)
        return Bank(
            layer, scale, source, tuple(size), tuple(grid), empty, dilated=signals and not layer
        )

    reach = bank(0, 1, "shape", 1).size[2] - signals
    scales = [2**i for i in range(w.bit_length()) if not i or reach * 2**i < max(h, w)]
    above = list(accumulate((pool[2] for pool in pools), mul))
    budget = (
        _MOST_COLUMNS if signals else np.clip(4 * channels * h * w, _LEAST_BUDGET, _MOST_COLUMNS)
    )
    for every, most in np.ndindex(len(scales), _QUARTERS if signals else _MOST_WINDOWS):
        most = min(_QUARTERS if signals else _MOST_WINDOWS, math.ceil(max(sides) / _WINDOW)) - most
        banks = [
            bank(0, s, source, max(most, 1)) for source in sources for s in scales[:: every + 1]
        ]
        banks += [bank(layer, scale, "shape", max(most, 1)) for layer, scale in enumerate(above, 1)]
        plan = Pyramid(centre, spread, tuple(banks), pools, used, *np.zeros((2, 0)))
        if sum(columns for _, columns in plan.blocks()) <= budget:
            break
    return plan


def learn_bank(bank: Bank, scales: Scales, seed: int) -> Bank:
    """Whiten some patches, and cluster their directions by spherical k-means, up to sign."""
    inputs, count, rng = scales.inputs(bank), bank.filters.shape[1], RandomState(seed)
    wanted = _PATCHES * count // (3 if bank.dilated else 1)
    needed = max(4 * wanted // inputs[0, ..., 0].size, 16)
    rows, sizes = [], []
    for one in np.array_split(inputs[:needed], min(len(inputs), 16)):
        patches, deviations, _ = bank.patches(one)
        chosen = rng.randint(deviations.size, size=wanted // min(len(inputs), 16))
        rows.append(patches.reshape(deviations.size, -1)[chosen])
        sizes.append(deviations.ravel()[chosen, None])
    deviations = np.concatenate(sizes)
    floor = (_SIGNAL_FLOOR if bank.dilated else _FLOOR) * math.sqrt(np.mean(deviations**2)) + 1e-3
    patches = np.concatenate(rows) / (deviations + floor)
    variances, axes = np.linalg.eigh(np.float64(patches.T @ patches) / len(patches))
    whitener = axes / np.sqrt(np.abs(variances) + _RIDGE * variances.mean() + 1e-6) @ axes.T
    white = patches @ whitener.astype(np.float32)
    filters = white[rng.randint(len(white), size=count)] + 1e-3 * rng.randn(count, len(whitener))
    for _ in range(_KMEANS_STEPS):
        responses = white @ np.float32(filters / np.linalg.norm(filters, axis=1, keepdims=True)).T
        winners = np.abs(responses).argmax(axis=1)[:, None] == np.arange(count)
        filters = 1e-3 * filters + (responses * winners).T @ white
    filters = whitener @ (filters / (np.linalg.norm(filters, axis=1, keepdims=True) + 1e-30)).T
    return replace(bank, filters=filters.astype(np.float32), floor=floor)


def calibrate(pyramid: Pyramid, inputs: Array, workers: Workers) -> Pyramid:
    """Centre the columns, and give each block of them its share of the variance."""
    parts = workers.split(len(inputs), len(inputs))
    columns = workers.gather(pyramid.columns, parts, lambda part: (inputs[part],))
    means, (windows, counts) = columns.mean(axis=0), np.transpose(pyramid.blocks())
    # A block that hardly varies among a few images may yet vary among others.
    variances = np.add.reduceat(
        columns.var(axis=0) + 1e-3 * means**2 + 1e-4, np.cumsum(counts) - counts
    )
    # Where a picture's parts lie tells much, and where a signal's do, little.
    shares = np.ones(len(windows)) if pyramid.banks[0].dilated else windows
    gains = np.repeat(np.sqrt(_TOTAL_VARIANCE * shares / shares.sum() / variances), counts)
    return replace(pyramid, means=means, gains=gains.astype(np.float32))
