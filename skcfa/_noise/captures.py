"""From captures to the law of their noise: cutting them into patches, and pooling those."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from skcfa._noise.converter import pile_ups, steps
from skcfa._noise.directions import directions_of
from skcfa._noise.law import NoiseLaw
from skcfa._noise.search import Odds, Patches, likeliest_law
from skcfa._noise.tiles import tiles_of
from skcfa._runtime.types import Array
from skcfa.sensing._coherence import magnifies, rate_of
from skcfa.sensing._per_image import each_image
from skcfa.sensing._sensor import Sensor, without_mean

# The prior odds of no noise when every pixel is measured, and what is added when few are.
_LEAST_ODDS = 0.02
_UNDERSAMPLED_ODDS = 10.0
_FEW_MEASUREMENTS = 160  # With fewer, too few are held out to judge a level by.
_SHARED_BY_CHANNELS = 1.3  # Chance and texture can raise the level of their mean by this much.
_CONFIRMED = 0.2  # A level is confirmed if the least plausible one is above this share of it.


class Capture(NamedTuple):
    """One image's measurements."""

    #: ``(1, M)``: the user's, over the scale of our units, and the same whitened by ``sensor``.
    row: Array
    data: Array
    sensor: Sensor

    @property
    def values(self) -> Array:
        """The user's measurements, ``(M,)``, less those of our units' offset."""
        return np.asarray(self.sensor.restore(self.data)[0])

    def spread(self, channel: int | None) -> float:
        """Return the standard deviation of a channel of a picture, or of a whole capture."""
        if channel is not None:
            return float(self.values_of(channel).std())
        return float(np.sqrt(np.mean(without_mean(self.data, self.sensor) ** 2)) * self.sensor.gain)

    def values_of(self, channel: int | None) -> Array:
        """Return ``values``, or those of a channel of a picture."""
        if channel is None:
            return self.values
        return np.asarray(self.values[tiles_of(self.sensor)[channel].places].ravel())

    def mean_of_channels(self) -> "Capture | None":
        """Return the capture with the channels' mean in the first, if all have the same pixels."""
        layout = self.sensor.sensing.picture_layout() if self.sensor.sensing else None
        if layout is None or len(layout) == 1 or np.any((layout < 0) != (layout[0] < 0)):
            return None
        places = layout[:, layout[0] >= 0]
        row = self.row.copy()
        values = self.values.copy()
        for part in row[0], values:
            part[places[0]] = part[places].mean(axis=0)
        return Capture(row, self.sensor.prepare(values[None]), self.sensor)

    def patches(self, channel: int | None, unit: float) -> Patches:
        """Return the tiles of a channel, or the whole capture as one patch, over a ``unit``."""
        sensor = self.sensor
        values = self.values / unit
        if channel is None:
            directions = directions_of(sensor)
            varied = without_mean(self.data, sensor) * np.float32(sensor.gain / unit)
            likelihood = directions.variances.likelihood(directions.power(varied))[0]
            return Patches(likelihood, values.mean(keepdims=True), np.zeros(1), np.zeros(1))
        tiles = tiles_of(sensor)[channel]
        places = tiles.choose(values)
        likelihood = tiles.variances.likelihood(tiles.power(values[None, places]))[0]
        ends = pile_ups(self.row)[0, places]
        shares = (np.mean(ends == end, axis=1) for end in (-1, 1))
        return Patches(likelihood, values[places].mean(axis=1), *shares)


def captures_of(rows: Array, data: Array, sensor: Sensor) -> list[Capture]:
    """Split a batch, given as the fields of ``Capture``, into its images."""
    pairs = zip(rows[:, None], each_image(data, sensor), strict=True)
    return [Capture(row, own_data, own_sensor) for row, (own_data, own_sensor) in pairs]


def _odds(sensor: Sensor) -> Odds:
    """Return the odds of exact measurements through a sensing.

    Detail that is undersampled looks like noise, and to remove it does as much harm as to keep real
    noise. Very few measurements often look noisy by chance, and none can be spared to show it.
    """
    undersampled = _UNDERSAMPLED_ODDS * max(0.99 - float(rate_of(sensor).mean()), 0)
    caution = max(_FEW_MEASUREMENTS / sensor.n_measurements, 1) ** 2
    return Odds(exact=caution * (_LEAST_ODDS + undersampled), texture=undersampled)


def _channel_law(
    captures: Sequence[Capture], channel: int | None, photons: bool, expected: NoiseLaw | None
) -> NoiseLaw:
    """Return the law that a channel follows in all of some captures, or that they do as wholes."""
    first = captures[0]
    unit = float(np.mean([capture.spread(channel) for capture in captures])) or 1e-12
    values = np.concatenate([capture.values_of(channel) for capture in captures])
    mean = float(values.mean())
    zero = None
    if photons:
        zero = float(first.values.mean() - first.row.mean())
        step = float(steps(first.row)[0][0])
        if expected is None and step and mean > zero:  # Each step is most likely one photon.
            expected = NoiseLaw.of_counts(step, mean=mean, zero=zero)

    parts = [capture.patches(channel, unit) for capture in captures]
    n_kinds = min(part.likelihood.shape[1] for part in parts)
    parts = [part._replace(likelihood=part.likelihood[:, :n_kinds]) for part in parts]
    law = likeliest_law(
        Patches(*map(np.concatenate, zip(*parts, strict=True))),
        mean=mean / unit,
        least=float(values.min()) / unit,
        odds=_odds(first.sensor),
        zero=None if zero is None else zero / unit,
        expected=expected and expected.at(mean).scaled(1 / unit),
    )
    return law.scaled(unit)


def _overall(levels: Iterable[Array]) -> float:
    return float(np.sqrt(np.mean(np.square(list(levels))))) + 1e-30


def _as_confirmed(
    laws: list[NoiseLaw], captures: Sequence[Capture], photons: bool, expected: NoiseLaw | None
) -> list[NoiseLaw]:
    """Return the laws of some tiles, with the level that the whole captures show.

    Tiles know nothing of the sensing, so they can take what a blur leaves of texture for noise.
    """
    whole = _channel_law(captures, None, photons, expected)
    is_confirmed = whole.low > _CONFIRMED * whole.level
    low = np.clip(is_confirmed * _overall(law.low for law in laws), whole.low, whole.level)
    overall = _overall(law.level for law in laws)
    shares = [(law.level + 1e-30) / overall for law in laws]
    return [
        law._replace(
            level=share * whole.level, low=share * low, is_exact=whole.is_exact, kind=whole.kind
        )
        for law, share in zip(laws, shares, strict=True)
    ]


def _with_shared_noise(laws: list[NoiseLaw], captures: Sequence[Capture]) -> list[NoiseLaw]:
    """Raise the channels' levels if they share their noise, as in a grey frame saved in colour.

    The denoiser works on the mean of related channels, in which shared noise does not average out.
    """
    means = [capture.mean_of_channels() for capture in captures]
    if not (all(means) and all(law.low for law in laws)):
        return laws
    found = _channel_law([mean for mean in means if mean], 0, False, None).level
    factor = len(laws) ** 0.5 * min(float(found) / _overall(law.level for law in laws), 1)
    if factor < _SHARED_BY_CHANNELS:
        return laws
    # One channel then predicts another's noise, so held-out measurements must not lower the level.
    return [law._replace(level=factor * law.level, low=factor * law.level) for law in laws]


def law_of(captures: Sequence[Capture], *, photons: bool, usual: NoiseLaw | None) -> list[NoiseLaw]:
    """Return, for each channel, the law that all of some captures follow.

    ``photons`` and ``usual`` are the ``photons`` and the ``usual_law`` of a ``NoiseModel``.
    """
    sensor = captures[0].sensor
    n_channels = len(tiles_of(sensor))
    captures = [capture for capture in captures if len(tiles_of(capture.sensor)) == n_channels]
    channels: Sequence[int | None] = range(n_channels) or [None]
    expected: list[NoiseLaw | None] = [None] * len(channels)
    if usual and usual.level.shape[1] == len(channels):
        expected = [usual.take((0, i)) for i in range(len(channels))]
    pairs = zip(channels, expected, strict=True)
    laws = [_channel_law(captures, channel, photons, law) for channel, law in pairs]
    if all(law.low == law.level > 0 for law in laws):  # Counted photons leave no doubt.
        return laws
    if magnifies(sensor):
        of_whole = expected[0] if n_channels == 1 else None
        return _as_confirmed(laws, captures, photons, of_whole) if n_channels else laws
    if not n_channels and _odds(sensor).texture:
        # Without tiles, detail that is undersampled can look exactly like noise.
        return [law._replace(low=0 * law.low) for law in laws]
    return _with_shared_noise(laws, captures)
