"""The shape that some events have in common: by least squares, among whitened images."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import RandomState

from skcfa._dictionary.background import Background
from skcfa._dictionary.events import Events, cut_out, norms, synthesize, window_power
from skcfa._runtime.types import Array

_CENTRING = 0.1  # How much less the ends of a window count than its middle.


def _low_rank(target: Array, noise: float) -> tuple[Array, int]:
    """Drop the singular values across channels that lie within the noise. Return the rank too."""
    left, values, right = np.linalg.svd(target.reshape(len(target), -1), full_matrices=False)
    rank = max(int(np.sum(values > noise * (len(target) ** 0.5 + right.shape[1] ** 0.5))), 1)
    return np.reshape(left[:, :rank] * values[:rank] @ right[:rank], target.shape), rank


def _slide(target: Array, size: tuple[int, ...], background: Background) -> Array:
    """Return the whitened window, for filters of a size, that holds the most of a wider target."""
    power = np.sum(background.aligned(target) ** 2, axis=0)
    for axis, side in enumerate(size):
        taper = 1 - _CENTRING * np.linspace(-1, 1, side) ** 2
        power = sliding_window_view(power, side, axis) @ taper
    i, j = np.unravel_index(power.argmax(), power.shape)
    h, w = np.add(size, background.kernel.shape) - 1
    return target[:, i : i + h, j : j + w]


def variances(events: Events, size: tuple[int, ...]) -> Array:
    """Return the residual's in each event's window, and at least the background's."""
    windows = cut_out(events.residual, events.places[:, 1:], size)
    known = np.sum(~np.isnan(windows), axis=(1, 2, 3))
    return np.asarray(np.maximum(np.nansum(windows**2, axis=(1, 2, 3)) / known, 1))


def refit(
    events: Events, atoms: Array, used: Array, background: Background
) -> tuple[list[Array], Array]:
    """Return better whitened filters for the ``used`` ones of ``atoms``, and their free values.

    Each is signed so that most of its events are positive.
    """
    size = tuple(np.subtract(atoms.shape[2:], background.kernel.shape) + 1)
    margins = [(0, 0), *((side // 4, side // 4) for side in size)]
    residual, targets = (
        np.pad(np.nan_to_num(events.residual), margins),
        np.pad(atoms, [(0, 0), *margins]),
    )
    weights, owners = events.sizes / variances(events, atoms.shape[2:]), events.places[:, 0]
    totals = np.bincount(owners, weights * events.sizes, len(atoms)) + 1e-9
    steps = np.zeros_like(targets)
    for k in used:
        windows = cut_out(residual, events.places[owners == k, 1:], targets.shape[2:])
        steps[k] = np.tensordot(weights[owners == k], windows, 1) / totals[k]
    # Events that overlap in step would each make the whole correction.
    change = synthesize(steps, events.places, events.sizes, residual.shape)
    apart = np.sum((events.sizes * norms(steps).ravel()[owners]) ** 2)
    targets += min(apart / (np.sum(change**2) + 1e-20), 1) * steps
    signs = np.where(np.bincount(owners, np.sign(events.sizes), len(atoms)) < 0, -1, 1)
    fits = [_low_rank(signs[k] * targets[k], totals[k] ** -0.5) for k in used]
    ranks = np.array([rank for _, rank in fits])
    freedom = ranks * (np.prod(size) + atoms.shape[1] - ranks)
    return [_slide(target, size, background) for target, _ in fits], freedom


def draw(
    white: Array, count: int, size: tuple[int, ...], background: Background, rng: RandomState
) -> list[Array]:
    """Return whitened filters: windows from where there is more power than the background has."""
    window = tuple(np.add(size, background.kernel.shape) - 1)
    power = np.nan_to_num(window_power(white, window)).astype(np.float64)
    chances = np.log(np.maximum(power, 1)) ** 2 + 1e-9 * (power > 0)
    if not chances.any():
        return []
    places = rng.choice(power.size, count, p=(chances / chances.sum()).ravel())
    padded = np.pad(np.nan_to_num(white), [(0, 0), *((side // 2, side // 2) for side in size)])
    wide = tuple(np.add(window, padded.shape[1:]) - white.shape[1:])
    windows = cut_out(padded, np.column_stack(np.divmod(places, power.shape[1])), wide)
    return [_low_rank(_slide(one, size, background), 1.0)[0] for one in windows]
