"""Recordings in which known waveforms are planted, and how what was found in them is judged."""

import numpy as np
from scipy import signal
from scipy.optimize import linear_sum_assignment

TAPS = 64


def waveforms():
    """Return a tone, a square wave, a ramp and a chirp, each tapered and of norm 1."""
    turns = np.linspace(0, 2 * np.pi, TAPS)
    shapes = [
        np.sin(3 * turns),
        np.sign(np.sin(2 * turns)),
        turns - np.pi,
        np.cos(turns + turns**2 / 1.6),
    ]
    tapered = np.array(shapes) * signal.windows.tukey(TAPS, 0.3)
    return tapered / np.linalg.norm(tapered, axis=1, keepdims=True)


def recording(seed, length, noise=0.05, drift=0.0):
    """Return a signal with an event in every 150 samples, and the starts of each waveform's."""
    rng = np.random.RandomState(seed)
    x = noise * rng.randn(length) + drift * np.sin(np.arange(length) / [[700], [233]]).sum(axis=0)
    starts = rng.randint(length - TAPS, size=(4, length // 600))
    for shape, places in zip(waveforms(), starts, strict=True):
        sizes = rng.uniform(0.7, 1.3, (len(places), 1))
        np.add.at(x, places[:, None] + np.arange(TAPS), sizes * shape)
    return x, starts


def f1_score(truths, found, within):
    """Return the F1 of places that were found, each of which may answer for one true place."""
    near = np.abs(np.subtract.outer(truths, found)) <= within
    return 2 * near[linear_sum_assignment(near, True)].sum() / (len(truths) + len(found))


def judge_planted(starts, filters, places):
    """Return the waveforms' mean correlation with their filters, and the F1 of their ``places``."""
    filters = filters.reshape(len(filters), -1)
    filters = filters / (np.linalg.norm(filters, axis=1, keepdims=True) + 1e-12)
    overlaps = np.abs([[np.correlate(w, f, "full") for f in filters] for w in waveforms()])
    pairs = linear_sum_assignment(overlaps.max(axis=2), True)
    apart = 10 * starts.max()  # Events of different waveforms must not answer for each other.
    lags = overlaps.argmax(axis=2)[pairs] - (TAPS - 1)
    found = [places[j] - lag + apart * i for i, j, lag in zip(*pairs, lags, strict=True)]
    truths = starts + apart * np.arange(len(starts))[:, None]
    return overlaps.max(axis=2)[pairs].mean(), f1_score(truths.ravel(), np.concatenate(found), 3)


def judge_beats(beats, _, places):
    """Return the F1 of beats within 0.1 s. A filter's events move by their usual lag to them."""

    def moved(starts):
        lags = np.subtract.outer(beats, starts).ravel()
        counts, _ = np.histogram(lags, np.arange(-90.5, 91))
        return starts + np.convolve(counts, np.ones(5), "same").argmax() - 90

    return (f1_score(beats, np.concatenate([moved(starts) for starts in places]), 12),)
