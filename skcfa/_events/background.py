"""The background of a recording or a picture: Gaussian noise of unknown spectrum.

The background is described by the transform that whitens it: a linear predictor along the axes, and
a matrix across the channels. One model then covers white and pink noise, drift, hum, and noise that
channels share. The whitened values are the predictor's errors, or innovations.

Images are ``(channels, h, w)``, with NaN in their gaps. A signal is one row.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from skcfa._events.local import Whitened
from skcfa._inputs.gaps import fill_gaps
from skcfa._kernels.gaps import relax
from skcfa._kernels.simd import plain
from skcfa._runtime.types import Array

# The predictor is fitted to about this many values, and to at least this many positions.
_SAMPLED_VALUES = 2**18
_FEWEST_SAMPLES = 4000
# Values are clipped at this many standard deviations, or their squares would swamp every sum.
_WILDEST = 1e6
_DEGREES_OF_FREEDOM = 8.0  # Of the Student's t distribution in the likelihood.
_LOG_PEAK = (
    math.lgamma((_DEGREES_OF_FREEDOM + 1) / 2)
    - math.lgamma(_DEGREES_OF_FREEDOM / 2)
    - math.log(math.pi * _DEGREES_OF_FREEDOM) / 2
)
_WHITE = 0.03  # The share of the events' power that the predictor treats as white noise.
_FLOOR = 1e-6  # The least variance in any direction, over the data's.


@dataclass(frozen=True, eq=False)
class Background:
    """A whitening transform: ``mixing @ (image * kernel) - bias`` is white, with variance 1."""

    #: The prediction-error filter. Its tap of 1 is at the middle of its first row, or at the start
    #: for a signal, and the other taps are the negated coefficients of the predictor.
    kernel: Array
    #: ``(channels, channels)``.
    mixing: Array
    #: One value for each channel.
    bias: Array
    #: Each channel's standard deviation in the data.
    std: Array

    @classmethod
    def white(cls, image: Array) -> "Background":
        """Return a background that predicts nothing, and only scales an image's channels."""
        std = np.nanstd(image, axis=(1, 2), dtype=np.float64)
        std = np.where(std > 0, std, std.max() or 1.0)
        return cls(np.ones((1, 1)), np.diag(1 / std), np.zeros(len(image)), std)

    def with_order(self, order: int, shape: tuple[int, ...]) -> "Background":
        """Pad the kernel with zeros to about ``order`` taps, for images of shape ``(h, w)``."""
        if shape[0] == 1:
            more = max(min(order, shape[1] // 4) + 1 - self.kernel.shape[1], 0)
            return replace(self, kernel=np.pad(self.kernel, [(0, 0), (0, more)]))
        more = max(min(round((order / 2) ** 0.5), min(shape) // 4) + 1 - len(self.kernel), 0)
        return replace(self, kernel=np.pad(self.kernel, [(0, more), (more, more)]))

    @property
    def origin(self) -> tuple[int, int]:
        """Where an image's first value lies in the whitened image."""
        return 0, len(self.kernel) - 1

    def filter(self, images: Array) -> Array:
        """Mix the channels, the third axis from the end, and convolve in full with the kernel."""
        mixed = self.mixing.astype(images.dtype) @ images.reshape(*images.shape[:-2], -1)
        *lead, h, w = images.shape
        out = np.zeros((*lead, *np.add((h, w), self.kernel.shape) - 1), images.dtype)
        for (a, b), weight in np.ndenumerate(self.kernel):
            if weight:
                out[..., a : a + h, b : b + w] += float(weight) * mixed.reshape(images.shape)
        return out

    def whiten(self, image: Array) -> Whitened:
        """Return the innovations of an image, which needs a margin of NaN as wide as the kernel.

        Missing values are filled in so as to minimise the innovations. If a missing value enters no
        prediction of a known value, its own innovation is set to zero instead, which is equivalent.
        """
        kh, kw = self.kernel.shape
        left = self.origin[1]
        missing = np.isnan(image)
        limit = (_WILDEST * self.std[:, None, None]).astype(np.float32)
        values = self.filter(fill_gaps(np.clip(image, -limit, limit)))
        values -= self.bias.astype(np.float32)[:, None, None]
        known = np.zeros(values.shape, bool)
        self.aligned(known)[:] = ~missing
        near = ndimage.maximum_filter(known, (1, kh, kw), origin=(0, -(kh // 2), -(kw // 2)))
        near = near[:, : image.shape[1], : image.shape[2]]
        live = np.zeros(values.shape[1:], np.float32)
        self.aligned(live)[:] = reached = near.any(axis=0)
        values *= live
        free = np.add(np.argwhere(~near & reached), (0, 0, left))
        columns = plain(self.mixing.T, np.float64)
        unit = np.ones((1, 1))
        for taps, places in (unit, free), (self.kernel, np.argwhere(missing & near)), (unit, free):
            relax(values, live, columns, plain(taps, np.float64), plain(places, np.intp))
        return Whitened(np.clip(values, -_WILDEST, _WILDEST), known.mean(axis=0, dtype=np.float32))

    def aligned(self, white: Array) -> Array:
        """Return the part of a whitened image that lies over the image itself."""
        down, across = np.subtract(self.kernel.shape, 1)
        left = self.origin[1]
        return white[..., : white.shape[-2] - down, left : white.shape[-1] - across + left]

    def log_likelihood(self, white: Array) -> Array:
        """Return the log density at each position, given its innovations.

        The density is Student's t, so that a burst of noise costs about the same under any model.
        """
        gain = np.linalg.slogdet(self.mixing)[1] + len(white) * _LOG_PEAK
        return np.asarray(
            gain
            - (_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(white**2 / _DEGREES_OF_FREEDOM).sum(axis=0)
        )

    def unfilter(self, targets: Array) -> Array:
        """Invert ``filter`` by least squares, giving filters of shape ``(n, channels, fh, fw)``."""
        kh, kw = self.kernel.shape
        n, channels, h, w = targets.shape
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
        return self.std[:, None] * np.linalg.inv(self.mixing * self.std)

    def refit(self, residual: Array, weights: Array, explained: Array) -> "Background":
        """Return the background that best fits what the events leave unexplained.

        Parameters
        ----------
        residual : ndarray of shape (channels, h, w)
            The image minus its events.
        weights : ndarray of shape (h, w)
            The weight of each position.
        explained : ndarray of shape (channels,)
            The events' power. The predictor treats a share of it as white noise. On data that have
            no noise, it would otherwise learn to predict any smooth shape, and so hide it.
        """
        shape = self.kernel.shape
        _, h, w = residual.shape
        weights = ndimage.minimum_filter(
            np.where(np.isnan(residual).any(axis=0), 0, weights), shape
        )
        weights = weights[shape[0] // 2 :, shape[1] // 2 :][: h - shape[0] + 1, : w - shape[1] + 1]
        usable = np.flatnonzero(weights)
        if len(usable) < 4 * (self.kernel.size + len(residual)):
            return self
        count = max(_SAMPLED_VALUES // (self.kernel.size * len(residual)), _FEWEST_SAMPLES)
        i, j = np.divmod(usable[:: -(-len(usable) // count)], weights.shape[1])
        rows = sliding_window_view(residual, shape, (1, 2))[:, i, j, ::-1, ::-1]
        rows = rows.reshape(len(rows), len(i), -1)[..., self.origin[1] :] / self.std[:, None, None]
        means = np.average(rows, 1, weights[i, j] ** 2, keepdims=True)
        rows = (rows - means) * weights[i, j, None]
        evened = (self.mixing * self.std) @ rows.reshape(len(rows), -1)
        evened = evened.reshape(-1, rows.shape[2])
        gram = evened.T @ evened
        ridge = _WHITE * len(i) * np.sum(self.mixing**2 @ explained)
        gram += (ridge + _FLOOR * np.trace(gram) / len(gram) + 1e-20) * np.eye(len(gram))
        taps = np.append(1, -np.linalg.solve(gram[1:, 1:], gram[1:, 0]))
        innovations = rows @ taps
        variances, axes = np.linalg.eigh(innovations @ innovations.T / len(i))
        mixing = axes / np.sqrt(np.abs(variances) + _FLOOR) @ axes.T
        kernel = np.pad(taps, (self.origin[1], 0)).reshape(shape)
        return Background(kernel, mixing / self.std, mixing @ (means[:, 0] @ taps), self.std)
