"""What the features learn from the images: each bank's whitening, and the columns' weights."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.random import RandomState

from skcfa._features.bank import Bank, Response
from skcfa._features.exceedance import Exceedance
from skcfa._features.pyramid import Pyramid, Scales
from skcfa._features.whitening import Whitening
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

# A whitening is fitted to this many patches for each value of a patch, up to this many values.
_PATCHES_PER_VALUE = 100
_MOST_VALUES = 2**20
# A bank's floor (as a share of a typical patch's standard deviation), ridge and dead zone.
_PICTURES = 1.5, 0.03, 1e-3
_SIGNALS = 0.3, 0.1, 1e-2
# ``position_importance`` needs at least this many images, and reads about this many pixels.
_FEWEST_COMPARED = 8
_COMPARED_PIXELS = 64_000
_BARELY = 0.01  # A column whose range is below this share of the median range is set to zero.
_FAINT = 0.1  # A column with less than this share of its block's mean variance is not evened out.
_TOTAL_VARIANCE = 100.0  # It suits the default penalties of linear classifiers.
#: How the variance is shared among the groups of columns that there are.
_GROUPS = {"first layer": 1, "exceedance": 1, "brightness": 0.04, "upper layers": 0.3, "network": 1}


def _whiten(bank: Bank, inputs: Array, rng: RandomState) -> Bank:
    """Fit a bank's floor and whitening to random patches of some inputs."""
    layout, padded = bank.lay_out(inputs)
    wanted = max(min(_PATCHES_PER_VALUE * max(layout.size, 20), _MOST_VALUES // layout.size), 400)
    corners = rng.choice(layout.corners(), wanted)
    corners = corners + padded[0].size * rng.randint(len(padded), size=wanted)
    (patches,), (stds,) = bank.prepare(layout.cut(padded.reshape(1, -1), corners))
    share, ridge, dead_zone = _SIGNALS if bank.dilated else _PICTURES
    floor = share * math.sqrt(np.mean(stds**2)) + 1e-3
    whitening = Whitening.of(patches / (stds[:, None] + floor), ridge, rng)
    return replace(bank, floor=floor, whitening=whitening, dead_zone=dead_zone)


def position_importance(bank: Bank, layers: list[Array], inputs: Array, rng: RandomState) -> float:
    """Measure how much it matters where in an image a response lies.

    This is the variance of a planned ``bank``'s responses between windows, over their variance
    between images. It is about 0.5 for centred objects, and 0 for textures. The other arguments are
    as in ``learn_pyramid``.
    """
    if not bank.windows or len(inputs) < _FEWEST_COMPARED:
        return np.inf
    inputs = inputs[: max(_COMPARED_PIXELS // inputs[0, ..., 0].size, 2 * _FEWEST_COMPARED)]
    bank = _whiten(bank, inputs, rng).with_filters(layers)
    step = 2**15 // inputs[0].size + 1
    batches = (inputs[i : i + step] for i in range(0, len(inputs), step))
    columns = np.concatenate([Response(bank, part).columns[:, : bank.windows] for part in batches])
    between = columns.mean(axis=0).var(axis=0).mean()
    # Subtract the variance that the windows' means would have by chance.
    between -= (columns - columns.mean(axis=1, keepdims=True)).var(axis=0).mean() / len(inputs)
    return float(between / (columns.var(axis=0).mean() + 1e-12))


def learn_pyramid(plan: Pyramid, layers: list[Array], inputs: Array, rng: RandomState) -> Pyramid:
    """Fit a planned pyramid to standardised ``inputs``, with a ``Dictionary``'s ``layers``."""
    scales = Scales(inputs, plan.pools)
    banks = []
    for bank in plan.banks:
        banks.append(_whiten(bank, scales.inputs(bank), rng).with_filters(layers))
        if bank.layer < len(plan.pools) and (bank.layer or len(banks) == 1):
            scales.respond(banks[-1])
    others = (o.learn(layers, inputs, rng) if isinstance(o, Exceedance) else o for o in plan.others)
    return replace(plan, banks=tuple(banks), others=tuple(others))


def calibrate(pyramid: Pyramid, inputs: Array, workers: Workers) -> Pyramid:
    """Centre the columns, and give each block of them its share of the variance."""
    parts = workers.split(len(inputs), len(inputs))
    columns = workers.gather(pyramid.columns, parts, lambda part: (inputs[part],))
    blocks = pyramid.blocks()
    means = columns.mean(axis=0)
    totals = Counter[str]()
    for block in blocks:
        totals[block.group] += block.weight
    counts = np.array([block.columns for block in blocks])
    shares = np.array([_GROUPS[b.group] * b.weight / totals[b.group] for b in blocks])
    # A block that hardly varies among a few images may yet vary among others.
    variances = columns.var(axis=0) + 1e-3 * means**2 + 1e-4
    starts = np.cumsum(counts) - counts
    # Within a picture's block the columns are evened out too, but a faint one stays faint.
    usual = np.repeat(np.add.reduceat(variances, starts) / counts, counts)
    evening = 1.0 if pyramid.banks[0].dilated else usual / (variances + _FAINT * usual)
    totals_by_block = np.add.reduceat(evening * variances, starts)
    wanted = _TOTAL_VARIANCE * shares / shares.sum() / totals_by_block
    gains = np.sqrt(evening * np.repeat(wanted, counts))
    # A column that has barely left its dead zone is silenced, as a scaler would magnify it.
    spans = np.ptp(columns, axis=0)
    gains *= (spans == 0) | (spans > _BARELY * np.median(spans))
    return replace(pyramid, means=means, gains=gains.astype(np.float32))
