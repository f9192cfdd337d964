"""The features' loops over responses, which are ``(n, positions, filters)``."""

from skcfa._kernels.simd import (
    LANES,
    kernel,
    lane_sum,
    load,
    maximum,
    minimum,
    pointer,
    store,
    where_positive,
)
from skcfa._runtime.types import Array


@kernel
def compete(
    responses: Array,
    scales: Array,
    stds: Array,
    share: float,
    cuts: Array,
    maps: Array,
    whole: Array,
) -> None:
    """At each position, shrink every response by about the root mean square of them all.

    The responses are first multiplied, in place, by each position's ``scales``. ``share`` times
    their sum of squares is the square of what they shrink by. ``maps``, ``(n, positions,
    2 · filters)``, gets what is left of their positive parts and then of their negative parts, if
    that exceeds the image's entry of ``cuts``.

    ``whole``, ``(n, 5, 2 · filters)``, gathers over all positions the maps' sum and their peak, the
    same weighted by each position's standard deviation, ``stds``, and the responses' own peak.
    """
    n, positions, width = responses.shape
    for m in range(n):
        totals = pointer(whole, m * 10 * width)
        cut = cuts[m]
        for p in range(positions):
            at = m * positions + p
            row = pointer(responses, at * width)
            scale = pointer(scales, at)[0]
            power = 0.0
            for k in range(0, width, LANES):
                some = load(row, k) * scale
                store(row, k, some)
                power += lane_sum(some * some)
            limit = (share * power) ** 0.5
            weight = pointer(stds, at)[0]
            for k in range(0, 2 * width, LANES):
                signed = load(row, k) if k < width else load(row, k - width) * -1
                left = where_positive(signed - limit, signed - limit - cut)
                store(maps, 2 * at * width + k, left)
                total = pointer(totals, k)
                store(total, 0, load(total, 0) + left)
                store(total, 2 * width, maximum(load(total, 2 * width), left))
                store(total, 4 * width, load(total, 4 * width) + left * weight)
                store(total, 6 * width, maximum(load(total, 6 * width), left * weight))
                store(total, 8 * width, maximum(load(total, 8 * width), signed))


@kernel
def count_above(responses: Array, first: int, last: int, thresholds: Array, counts: Array) -> None:
    """Count the positions from ``first`` to ``last`` at which a response exceeds a threshold.

    ``thresholds`` is ``(levels, filters)``, and the result is added to ``(n, levels, filters)``.
    So that rounding cannot tip a count, it rises from 0 to 1 as the excess does.
    """
    n, positions, width = responses.shape
    for m in range(n):
        for at in range(0, thresholds.size, LANES):
            column = pointer(responses, m * positions * width + at % width)
            limit = load(thresholds, at)
            total = limit * 0
            for p in range(first, last):
                total = total + minimum(maximum(load(column, p * width) - limit, 0), 1)
            target = pointer(counts, m * thresholds.size + at)
            store(target, 0, load(target, 0) + total)
