"""The background of a recording or a picture: stationary Gaussian noise of unknown spectrum.

It is known by what whitens it: a linear predictor along the axes, and a matrix across the channels.
One model then covers white and pink noise, drift, hum, and noise that channels share.

Images are ``(channels, h, w)``, with NaN in their gaps. A signal is one row.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from skcfa._runtime.types import Array

_SAMPLED_VALUES, _FEWEST_SAMPLES = 2**18, 4000
_BURST = 4.0  # A local power, over its 90th percentile.
_FREEDOM = 8.0
_LOG_PEAK = (
    math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - math.log(math.pi * _FREEDOM) / 2
)
_WHITE = 0.03  # Of the events' power.
_FLOOR = 1e-6  # The least variance in any direction, over the data's.


def local_mean(values: Array, size: tuple[int, ...]) -> Array:
    """Return the mean of a map over a box around each position, leaving out NaN. It may be NaN."""
    known = ~np.isnan(values)
    total, count = (
        ndimage.uniform_filter(part, size, mode="constant")
        for part in (np.where(known, values, 0), known.astype(values.dtype))
    )
    return np.asarray(np.maximum(total, 0) / np.where(count > 0.5 / np.prod(size), count, np.nan))


@dataclass(frozen=True, eq=False)
class Background:
    """``mixing @ (image * kernel) - bias`` is white, with a variance of 1."""

    kernel: Array  # 1 at the middle of the first row, or at a signal's start, less the predictor.
    mixing: Array  # (channels, channels).
    bias: Array  # Of each channel.
    spread: Array  # Each channel's deviation in the data.

    @classmethod
    def white(cls, image: Array) -> "Background":
        """Return one that only scales an image's channels."""
        spread = np.nanstd(image, axis=(1, 2), dtype=np.float64)
        spread = np.where(spread > 0, spread, spread.max() or 1.0)
        return cls(np.ones((1, 1)), np.diag(1 / spread), np.zeros(len(image)), spread)

    def with_order(self, order: int, shape: tuple[int, ...]) -> "Background":
        """Return it with room to predict from about so many values, in images of ``(h, w)``."""
        if shape[0] == 1:
            more = max(min(order, shape[1] // 4) + 1 - self.kernel.shape[1], 0)
            return replace(self, kernel=np.pad(self.kernel, [(0, 0), (0, more)]))
        more = max(min(round((order / 2) ** 0.5), min(shape) // 4) + 1 - len(self.kernel), 0)
        return replace(self, kernel=np.pad(self.kernel, [(0, more), (more, more)]))

    @property
    def origin(self) -> tuple[int, int]:
        """Where an image's first value lies in the whitened image."""
        return 0, len(self.kernel) - 1

    def filter(self, images: Array, outside: float = 0.0) -> Array:
        """Mix the channels, the third axis from the end, and convolve in full with the kernel."""
        margins = [(0, 0)] * (images.ndim - 2) + [
            (side - 1, side - 1) for side in self.kernel.shape
        ]
        mixed = self.mixing.astype(images.dtype) @ images.reshape(*images.shape[:-2], -1)
        padded = np.pad(mixed.reshape(images.shape), margins, constant_values=outside)
        windows = sliding_window_view(padded, self.kernel.shape, (-2, -1))
        out = np.zeros(windows.shape[:-2], images.dtype)
        for (a, b), weight in np.ndenumerate(self.kernel[::-1, ::-1]):
            if weight:
                out += float(weight) * windows[..., a, b]
        return out

    def whiten(self, image: Array) -> Array:
        """Return an image's innovations, which are NaN where the predictor lacks a value."""
        return np.asarray(self.filter(image, np.nan) - self.bias.astype(np.float32)[:, None, None])

    def aligned(self, white: Array) -> Array:
        """Return the part of a whitened image that lies over the image itself."""
        (down, across), left = np.subtract(self.kernel.shape, 1), self.origin[1]
        return white[..., : white.shape[-2] - down, left : white.shape[-1] - across + left]

    def log_likelihood(self, white: Array) -> Array:
        """Return the log density at each position, given its innovations.

        It is Student's, so that a burst costs about the same under any model.
        """
        gain = np.linalg.slogdet(self.mixing)[1] + len(white) * _LOG_PEAK
        return np.asarray(gain - (_FREEDOM + 1) / 2 * np.log1p(white**2 / _FREEDOM).sum(axis=0))

    def unfilter(self, targets: Array) -> Array:
        """Return the ``(n, channels, fh, fw)`` filters that ``filter`` takes nearest to some."""
        (kh, kw), (n, channels, h, w) = self.kernel.shape, targets.shape
        fh, fw = h - kh + 1, w - kw + 1
        lags = ndimage.correlate(
            np.pad(self.kernel, [(fh, fh), (fw, fw)]), self.kernel, mode="constant"
        )
        i, j = np.indices((fh, fw), np.int16).reshape(2, -1)
        gram = lags[fh + kh // 2 + i[:, None] - i, fw + kw // 2 + j[:, None] - j]
        right = np.einsum(
            "ncijab,ab->ijnc", sliding_window_view(targets, (kh, kw), (2, 3)), self.kernel
        )
        solved = linalg.solve(gram, right.reshape(fh * fw, -1), assume_a="pos").T
        return np.asarray(self._unmixing @ solved.reshape(n, channels, -1)).reshape(n, -1, fh, fw)

    @cached_property
    def _unmixing(self) -> Array:
        return self.spread[:, None] * np.linalg.inv(self.mixing * self.spread)

    def refit(self, residual: Array, size: tuple[int, ...], explained: Array) -> "Background":
        """Return the likeliest background for a residual, but for bursts of about a size.

        ``explained`` is the events' power in each channel. The predictor takes a share of it for
        white noise: on data that have none, it would otherwise hide any smooth shape.
        """
        shape, (_, h, w) = self.kernel.shape, residual.shape
        power = np.mean(self.whiten(residual)[:, shape[0] - 1 : h, shape[1] - 1 : w] ** 2, axis=0)
        whole = ~ndimage.maximum_filter(np.isnan(residual).any(axis=0), shape)
        whole = whole[shape[0] // 2 :, shape[1] // 2 :][: len(power), : power.shape[1]]
        if whole.sum() < 4 * (self.kernel.size + len(residual)):
            return self
        power = local_mean(power, size)
        usable = np.flatnonzero(whole & (power <= _BURST * np.quantile(power[whole], 0.9)))
        count = max(_SAMPLED_VALUES // (self.kernel.size * len(residual)), _FEWEST_SAMPLES)
        i, j = np.divmod(usable[:: -(-len(usable) // count)], power.shape[1])
        rows = sliding_window_view(residual, shape, (1, 2))[:, i, j, ::-1, ::-1]
        rows = (
            rows.reshape(len(rows), len(i), -1)[..., self.origin[1] :] / self.spread[:, None, None]
        )
        means = rows.mean(axis=1, keepdims=True)
        evened = (self.mixing * self.spread) @ (rows - means).reshape(len(rows), -1)
        evened = evened.reshape(-1, rows.shape[2])
        gram = evened.T @ evened
        ridge = _WHITE * len(i) * np.sum(self.mixing**2 @ explained)
        gram += (ridge + _FLOOR * np.trace(gram) / len(gram) + 1e-20) * np.eye(len(gram))
        taps = np.append(1, -np.linalg.solve(gram[1:, 1:], gram[1:, 0]))
        innovations = (rows - means) @ taps
        variances, axes = np.linalg.eigh(innovations @ innovations.T / len(i))
        mixing = axes / np.sqrt(np.abs(variances) + _FLOOR) @ axes.T
        kernel = np.pad(taps, (self.origin[1], 0)).reshape(shape)
        return Background(kernel, mixing / self.spread, mixing @ (means[:, 0] @ taps), self.spread)
