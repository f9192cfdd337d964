"""Filters compete: at each position, every response shrinks by about their root mean square."""

from skcfa._kernels.simd import LANES, kernel, lane_sum, load, maximum, pointer, store
from skcfa._runtime.types import Array


@kernel
def compete(
    responses: Array, scales: Array, deviations: Array, share: float, maps: Array, whole: Array
) -> None:
    """Scale ``(n, positions, filters)`` responses in place, and fill ``maps`` with what is left of
    their positive parts and then of their negative parts.

    ``whole``, ``(n, 5, 2 · filters)``, gathers over all positions the maps' sum and their peak, the
    same with each position's deviation as a weight, and the responses' own peak.
    """
    n, positions, width = responses.shape
    for m in range(n):
        totals = pointer(whole, m * 10 * width)
        for p in range(positions):
            at = m * positions + p
            row, scale, power = pointer(responses, at * width), pointer(scales, at)[0], 0.0
            for k in range(0, width, LANES):
                some = load(row, k) * scale
                store(row, k, some)
                power += lane_sum(some * some)
            limit, weight = (share * power) ** 0.5, pointer(deviations, at)[0]
            for k in range(0, 2 * width, LANES):
                signed = load(row, k) if k < width else load(row, k - width) * -1
                left = maximum(signed - limit, 0)
                store(maps, 2 * at * width + k, left)
                total = pointer(totals, k)
                store(total, 0, load(total, 0) + left)
                store(total, 2 * width, maximum(load(total, 2 * width), left))
                store(total, 4 * width, load(total, 4 * width) + left * weight)
                store(total, 6 * width, maximum(load(total, 6 * width), left * weight))
                store(total, 8 * width, maximum(load(total, 8 * width), signed))
