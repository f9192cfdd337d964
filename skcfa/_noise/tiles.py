"""The likelihood of the noise in each tile of a capture that is itself a picture.

That is so for pixels, behind a blur, and along the views of a scan. Detail differs from tile to
tile and noise does not, so the flattest tiles show the noise, at each brightness.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from skcfa._noise.likelihood import Variances, decorrelate, frequencies, per_patch, power_law_table
from skcfa._runtime.types import Array
from skcfa.sensing._sensor import Sensor

# About so many measurements make a tile of a picture, and of a signal. A longer stretch of a signal
# would seldom be flat, and its detail would average out to look as even as noise.
_PICTURE_VALUES = 64
_SIGNAL_VALUES = 32
# A small capture is still cut into about this many tiles, of no fewer than so many measurements.
_FEWEST_TILES = 16
_SMALL_VALUES = 20
_FEWEST_VALUES = 8  # Fewer make no tile at all.
_MOST_TILES = 128  # More would take longer, and the error of the priors would outweigh their gain.
_MOST_BASIS_VALUES = 2**23  # This bounds the memory for the wide tiles of a sparse mask.
#: The kinds of noise: white, or blurred by a Gaussian with these vertical and horizontal widths.
BLURS = (
    (0, 0),
    *((width, width) for width in (0.35, 0.45, 0.55, 0.65, 0.77, 0.9)),
    (0, 0.35),
    (0.35, 0),
    # Streaks and coarse grain.
    (0, 0.6),
    (0.6, 0),
    (1.1, 1.1),
)
#: How many entries at the end of that table are tried only as texture, which they usually are.
N_TEXTURE_KINDS = 3
_WHITE_SHARE = 0.002  # The share of a blurred noise's power at low frequencies that stays white.
# Noise is as hard to remove as white noise with its power at this frequency, in cycles per pixel.
_TELLING_FREQUENCY = 0.15


def noise_spectra(down: Array, across: Array) -> Array:
    """Return the power of each of ``BLURS`` at some frequencies, for a level of 1."""

    def power(down: Array, across: Array) -> Array:
        vertical, horizontal = np.array(BLURS).T[..., None, None]
        exponents = (vertical * down) ** 2 + (horizontal * across) ** 2
        return np.asarray(_WHITE_SHARE + np.exp(-((2 * np.pi) ** 2) * exponents))

    telling = np.full((1, 1), _TELLING_FREQUENCY / math.sqrt(2))
    return np.asarray(power(down, across) / power(telling, telling))


class Tiles(NamedTuple):
    """Equal numbers of measurements, each from one window of a channel."""

    #: ``(n_tiles, m)``: their places in the user's measurements.
    places: Array
    #: ``(n_tiles, m, m - 1)``, or one for them all if they are laid out alike.
    directions: Array
    variances: Variances

    def choose(self, row: Array) -> Array:
        """Return the places of some tiles, given one image's measurements.

        Half are spread evenly over the range of brightness, so that a few bright ones are not lost
        among many dark ones.
        """
        if len(self.places) <= _MOST_TILES:
            return self.places
        means = row[self.places].mean(axis=1)
        order = np.argsort(means, kind="stable")
        position = np.linspace(0, 1, len(order)) + (means[order] - means.min()) / (
            np.ptp(means) or 1
        )
        picks = np.searchsorted(position, np.linspace(0, position[-1], _MOST_TILES))
        # A tile that is picked again gives way to the next darker one.
        steps = np.arange(_MOST_TILES)
        picks = np.minimum.accumulate((picks - steps)[::-1])[::-1].clip(0) + steps
        return np.asarray(self.places[order[picks]])

    def power(self, values: Array) -> Array:
        """Return the squares along the directions, for values of shape ``(n, n_tiles, m)``."""
        return np.asarray(per_patch(values, self.directions) ** 2)


def cut_tiles(places: Array) -> Tiles | None:
    """Return the tiles of one channel, or None if it has too few measurements.

    ``places`` has the channel's shape, and holds the index of each measurement, or -1.
    """
    is_read = places >= 0
    if is_read.sum() < _FEWEST_VALUES:
        return None
    places = places[tuple(slice(where.min(), where.max() + 1) for where in np.nonzero(is_read))]
    height, width = places.shape
    most = _PICTURE_VALUES if height > 1 else _SIGNAL_VALUES
    wanted = np.clip(is_read.sum() / _FEWEST_TILES, _SMALL_VALUES, most)
    area = wanted / np.mean(places >= 0)
    down = max(height // round(max(math.sqrt(area), area / width)), 1)
    h = height // down
    across = max(width // round(max(math.sqrt(area), area / h)), 1)
    w = width // across
    grid = places[: down * h, : across * w].reshape(down, h, across, w).swapaxes(1, 2)
    windows = grid.reshape(-1, h * w)

    counts = np.sum(windows >= 0, axis=1)
    m = min(int(np.median(counts[counts > 0])), 4 * _PICTURE_VALUES)
    if m < _FEWEST_VALUES:
        return None
    windows = windows[counts >= m]
    pixels = np.argsort(windows < 0, axis=1, kind="stable")[:, :m]
    index = np.take_along_axis(windows, pixels, axis=1)
    if (pixels == pixels[0]).all():
        pixels = pixels[:1]
    else:
        count = min(len(index), _MOST_TILES, _MOST_BASIS_VALUES // (m * h * w) + 1)
        some = np.linspace(0, len(index) - 1, count).astype(int)
        index = index[some]
        pixels = pixels[some]

    vertical, horizontal = (
        fft.dct(np.eye(side)[where], norm="ortho")
        for side, where in zip((h, w), np.divmod(pixels, w), strict=True)
    )
    rows = (vertical[..., None] * horizontal[..., None, :]).reshape(*pixels.shape, -1)
    directions = decorrelate(rows, np.full((m, 1), m**-0.5), (1, h, w))
    energy = (rows.swapaxes(1, 2) @ directions) ** 2
    # Only where every pixel is read can noise that neighbours share be told from detail.
    kinds = noise_spectra(*frequencies(h, w))[: None if m == h * w else 1]
    variances = Variances(
        signal=power_law_table((1, h, w)) @ energy,
        noise=kinds.reshape(len(kinds), -1) @ energy,
        counts=np.ones(m - 1),
    )
    return Tiles(index, directions, variances)


def tiles_of(sensor: Sensor) -> list[Tiles]:
    """Return the tiles of each channel of a sensor's capture, or none if that is no picture."""

    def cut() -> list[Tiles]:
        places = sensor.sensing.picture_layout() if sensor.sensing else None
        if places is None:
            return []
        places = np.where(np.isin(places, sensor.ignored_measurements), -1, places)
        channels = [cut_tiles(channel) for channel in places]
        return [tiles for tiles in channels if tiles] if all(channels) else []

    return sensor.memo.get("tiles", cut)
