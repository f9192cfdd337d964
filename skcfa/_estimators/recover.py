"""``recover`` and ``denoise``, which need no ``fit`` and take their units from each image."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from sklearn.utils import Bunch
from sklearn.utils._param_validation import validate_params

from skcfa._estimators.compressive import CompressiveCFATransformer
from skcfa._estimators.parameters import COMMON, NOISE, SEQUENCE, is_same_value
from skcfa._inputs.batch import Batch
from skcfa._inputs.complex_scenes import Scenes, read_scenes
from skcfa._noise.faults import Fault
from skcfa._noise.law import NoiseLaw
from skcfa._noise.model import NoiseModel
from skcfa._priors.network import NetworkDenoiser, suits_network, untrained_denoiser
from skcfa._priors.protocols import Denoiser
from skcfa._priors.user_denoiser import UserDenoiser
from skcfa._priors.value_range import bounds_in
from skcfa._recovery.batch import recover_batch
from skcfa._recovery.candidates import denoiser_candidates, widest_span
from skcfa._recovery.denoising import denoise_once, read_pixel_noise
from skcfa._recovery.measurements import Measurements
from skcfa._recovery.plug_and_play import Prior
from skcfa._recovery.report import blank_reports, warn_of_reports
from skcfa._recovery.units import measurement_units
from skcfa._runtime.arrays import as_numbers, check_value_range, finite_range, to_complex
from skcfa._runtime.geometry import brief, check_image_shape, inner_shape, planar_shape, to_rows
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.units import Units
from skcfa._runtime.workers import Workers
from skcfa.sensing._base import Sensing
from skcfa.sensing._mask import WholeImage
from skcfa.sensing._resolve import SensingLike, as_sensing

_ITERATIONS = 60  # The ``max_iter`` of learning from signals. It is low, as a caller is waiting.
_MOST_LEADS = 3  # An array of no more columns is a recording, with a channel in each.
_LEAD_FILTER = 32  # The length of the filters for such a recording.
_BYTES_PER_VALUE = 200  # The solvers' working memory.


def _inner_shape(image_shape: ImageShape) -> ImageShape:
    """Return ``inner_shape``, where no ``filter_size`` says what the axes mean."""
    is_recording = len(image_shape) == 2 and image_shape[1] <= _MOST_LEADS < image_shape[0]
    return inner_shape(image_shape, axes=1 if is_recording else 3 if len(image_shape) == 4 else 0)


class _Learned(NamedTuple):
    """What was learned from some signals."""

    prior: Prior
    #: The units that the prior works in.
    units: Units
    #: As in ``NoiseModel``.
    usual_law: NoiseLaw | None
    usual_fault: Fault


def _learn_from_signals(
    scenes: Scenes, levels: Array | None, value_range: tuple[float, float] | None, workers: Workers
) -> _Learned:
    """Fit in situ on some signals."""
    batch = scenes.batch
    sensing = scenes.sensing
    shape = batch.shapes[0]
    transformer = CompressiveCFATransformer(
        filter_size=(_LEAD_FILTER,) if len(shape) == 3 and shape[0] == 1 else 7,
        sensing=sensing,
        input="measurements",
        image_shape=shape,
        noise="auto" if levels is None or np.ptp(levels) else float(levels[0, 0]),
        value_range=value_range,
        max_iter=_ITERATIONS,
        random_state=0,
        n_jobs=workers.n_jobs,
        verbose=workers.verbose,
    )
    rows = batch.rows(slice(None))
    model = transformer.fit(to_complex(rows) if sensing.is_complex else rows)._model
    assert model.prior
    prior = replace(model.prior, trained_in_solver=False)
    return _Learned(prior, model.units, model.noise_law, model.fault)


def _recover_one(
    row: Array,
    levels: Array | None,
    *,
    sensing: Sensing,
    photons: bool,
    is_complex: bool,
    value_range: tuple[float, float] | None,
    learned: _Learned | None,
    wrap_denoiser: Callable[[Units], Denoiser] | None,
    return_std: bool,
) -> tuple[Array, Array]:
    """Recover one image. Return it on top of any error map, and its report, in the user's units.

    Parameters
    ----------
    row : ndarray of shape (1, M)
        Its measurements.
    levels : ndarray or None
        Their standard deviations, if the user gave any.
    sensing, photons, is_complex, value_range, return_std
        What the user stated.
    learned : _Learned or None
        What was learned from signals. Otherwise the units come from this image alone.
    wrap_denoiser : callable or None
        Given those units, it returns the user's denoiser.
    """
    noise = (
        NoiseModel(photons=photons)
        if levels is None
        else NoiseModel.from_levels(levels, sensing, row[0])
    )
    if learned:
        prior, units, law, fault = learned
        noise = replace(noise, usual_law=law, usual_fault=fault)
    else:
        # The user's denoiser takes one level for all the channels, so they must share their scale.
        wide = Measurements(row, sensing, noise=noise).widened()
        units = measurement_units(wide, value_range, by_channel=not wrap_denoiser)
        prior = Prior(wrap_denoiser(units) if wrap_denoiser else NetworkDenoiser.pretrained())
    bounds = bounds_in(units, value_range)
    found = recover_batch(
        Measurements(row, sensing, units, noise),
        denoiser_candidates(
            prior,
            sensing.planar_shape,
            bounds=bounds,
            zero=None if is_complex else units.level(0.0),
        ),
        span=widest_span(prior, bounds),
        return_std=return_std,
    )
    found.reports["noise"] *= units.scale * np.sqrt(np.mean(np.square(units.gains)))
    found.reports["offset"] *= units.scale
    outputs = [units.restore(found.images)]
    if return_std:
        outputs.append(found.std * np.float64(units.scale) * units.gains)
    return to_rows(np.concatenate(outputs)), found.reports


@validate_params(
    {
        "noise": NOISE,
        "denoiser": [None, callable],
        "return_std": ["boolean"],
        "return_info": ["boolean"],
        "value_range": [None, *SEQUENCE],
        **{name: COMMON[name] for name in ("n_jobs", "verbose")},
    },
    prefer_skip_nested_validation=True,
)
def recover(
    measurements: ArrayLike,
    sensing: SensingLike,
    image_shape: tuple[int, ...] | None = None,
    *,
    noise: float | str | ArrayLike = "auto",
    value_range: tuple[float, float] | None = None,
    denoiser: Callable[[Array, float], ArrayLike] | None = None,
    dtype: DTypeLike | None = None,
    return_std: bool = False,
    return_info: bool = False,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Any:
    """Recover images from linear measurements, with nothing to train or tune.

    The prior is the convolutional network that ships with skcfa, and it adapts to each image's
    scale, offset and noise. For one-dimensional signals, a prior is instead learned from the
    measurements of them all. You get a warning if an image fails to predict measurements that were
    held out of its recovery.

    Parameters
    ----------
    measurements : array-like of shape (M,) or (n, M)
        One image's measurements, or a stack of them.
    sensing : matrix, operator or a class of :mod:`skcfa.sensing`
        The map A from an image, flattened in row-major order with any channels last, to its
        measurements.
    image_shape : tuple of int, optional
        ``(h, w)``, ``(h, w, channels)`` or ``(length,)``. It is needed where the sensing does not
        know it, unless a matrix's images are square and grey.
    noise : float, array-like, "auto" or "poisson", default="auto"
        "auto" estimates the detector's noise: see :doc:`/guide/noise`. Or give the standard
        deviation of the measurements, in their units, or of each one, in their shape, or state with
        "poisson" that they are photon counts.
    value_range : (float, float), optional
        Bounds on the pixels, such as ``(0, 1)``. A bound at zero is tried in any case.
    denoiser : callable, optional
        A prior of your own, such as BM3D. ``denoiser(image, sigma)`` must return ``image`` without
        white noise of standard deviation ``sigma``. It gets one image at a time, in your units and
        layout, and a number. One thread calls it at a time. The real and the imaginary part of a
        complex scene are passed one by one, and behind a blur the image may have a margin.
    dtype : {float, complex}, optional
        Whether the scene is real or complex. By default it is complex only for a ``CoilSensing``.
    return_std : bool, default=False
        Also return a map of the error, which takes two more recoveries.
    return_info : bool, default=False
        Also return what was assumed.
    n_jobs : int, optional
        The number of threads; by default, all the cores that this process is allowed.
    verbose : int, default=0
        Above 0, a progress bar is shown.

    Returns
    -------
    images : ndarray
        One image for one image's measurements, and n for a stack of n.
    std : ndarray
        With ``return_std``: the estimated standard deviation of the error at each pixel.
    info : Bunch
        With ``return_info``, and with a value for each image of a stack: ``noise`` is the
        level that was assumed, or the median of the levels that were given. ``offset`` is a
        constant that was found in the measurements, or 0. ``held_out_snr`` is the measurements'
        power over the error in predicting them, in dB. ``prior`` is "network", "factors",
        "spectra", "denoiser" for your own or, if the solver diverged, "total variation".

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa import recover
    >>> from skcfa.sensing import MaskSensing
    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> seen = np.random.RandomState(0).rand(32, 32) < 0.3
    >>> image = recover(ramp[seen], MaskSensing(seen))
    >>> bool(np.abs(image - ramp).mean() < 0.5)
    True
    """
    if sensing is None or isinstance(sensing, str):
        raise ValueError(
            f"sensing={brief(sensing)} does not say how the measurements were taken. Pass the "
            "matrix or the operator, such as a fitted estimator's sensing_."
        )
    sensing = as_sensing(sensing)
    value_range = check_value_range(value_range)
    shape = check_image_shape(image_shape) or sensing.implied_shape()
    scenes = read_scenes(measurements, sensing, _inner_shape(shape), dtype)
    photons = is_same_value(noise, "poisson")
    if scenes.is_complex and (value_range or photons):
        raise ValueError(
            'A complex scene has no value_range, and noise="poisson" does not suit it. '
            "Leave them out or, if the scene is real, set dtype=float."
        )
    levels = None if isinstance(noise, str) else scenes.noise_levels(noise)
    batch = scenes.batch
    workers = Workers(n_jobs, int(verbose))
    n_images = len(batch)
    n_outputs = 2 if return_std else 1
    n_values = n_outputs * math.prod(batch.shapes[0])
    require_memory(
        n_values * (8.0 * n_images + _BYTES_PER_VALUE * min(n_images, workers.count)),
        f"Recovering {n_images:,} image(s) of shape {shape}",
        "Pass fewer at a time, or lower n_jobs.",
    )

    learned = wrap_denoiser = None
    if denoiser is not None:
        wrap_denoiser = partial(UserDenoiser, denoiser, image_shape=shape, n_parts=scenes.n_parts)
    elif not suits_network(scenes.sensing.planar_shape):
        learned = _learn_from_signals(scenes, levels, value_range, workers)
    recover_one = partial(
        _recover_one,
        sensing=scenes.sensing,
        photons=photons,
        is_complex=scenes.is_complex,
        value_range=value_range,
        learned=learned,
        wrap_denoiser=wrap_denoiser,
        return_std=return_std,
    )

    def arguments(i: int) -> tuple[Array, Array | None]:
        return batch.rows(slice(i, i + 1)), None if levels is None else levels[i % len(levels)]

    outputs = np.empty((n_outputs, n_images, *batch.shapes[0]), batch.dtype)
    reports = blank_reports(n_images)
    with workers.bar("Recovering", n_images, "image") as advance:
        for i, (rows, report) in enumerate(workers.map(recover_one, range(n_images), arguments)):
            outputs[:, i] = rows.reshape(outputs[:, i].shape)
            reports[i] = report[0]
            advance(1)
    warn_of_reports(reports, scenes.sensing)
    if value_range:  # Changing the units may have rounded a value past a bound.
        np.clip(outputs[0], *value_range, out=outputs[0])

    which = 0 if batch.single else slice(None)
    results = [scenes.join_images(outputs[0]).reshape(-1, *shape)[which]]
    if return_std:
        results.append(scenes.join_std(outputs[1]).reshape(-1, *shape)[which])
    if return_info:
        reports = scenes.join_reports(reports)
        info = Bunch(
            noise=reports["noise"][which],
            offset=reports["offset"][which],
            held_out_snr=reports["snr"][which],
            prior=reports["prior"][which],
        )
        results.append(info)
    return tuple(results) if len(results) > 1 else results[0]


@validate_params({"noise": NOISE}, prefer_skip_nested_validation=True)
def denoise(image: ArrayLike, noise: float | str | ArrayLike = "auto") -> Array:
    """Remove noise from one picture or one signal, with nothing to train or tune.

    Parameters
    ----------
    image : array-like of shape (h, w), (h, w, channels), (length,) or (length, channels)
        In any units. An array of at most three columns is read as a recording.
    noise : float, array-like, "auto" or "poisson", default="auto"
        The noise's standard deviation, in the image's units: one number, or one for each channel
        or each value. That takes a single pass of the denoiser, so this function can be the prior
        of another solver. "auto" estimates the noise, and "poisson" states that the values are
        photon counts. Those two run :func:`recover` on all the pixels, which takes far longer.

    Returns
    -------
    denoised : ndarray
        In the shape and the units of ``image``.

    Examples
    --------
    >>> import numpy as np
    >>> from skcfa import denoise
    >>> scene = np.outer(np.hanning(64), np.hanning(64))
    >>> noisy = scene + np.random.RandomState(0).normal(0, 0.1, scene.shape)
    >>> bool(np.std(denoise(noisy, 0.1) - scene) < 0.02)
    True
    """
    values = as_numbers(image, "image")
    if not 1 <= values.ndim <= 3 or not values.size:
        raise ValueError(
            f"image has shape {values.shape}, but must be one picture, (h, w) or (h, w, channels), "
            "or one signal. For a stack, call denoise on each."
        )
    if values.ndim == 3 and values.shape[0] <= 4 < min(values.shape[1:]):
        raise ValueError(
            f"image has shape {values.shape}, which looks like channels first or a stack. Channels "
            "go last: pass np.moveaxis(image, 0, -1). For a stack, call denoise on each."
        )
    finite_range(values, "image")
    if isinstance(noise, str):
        return cast(Array, recover(values.ravel(), WholeImage(values.shape), noise=noise))

    batch = Batch.of(values[None], [_inner_shape(values.shape)])
    shape = planar_shape(batch.shapes[0])
    sigma = read_pixel_noise(noise, values.shape, shape)
    with Workers().sharing():
        clean = denoise_once(batch.planar(), sigma, untrained_denoiser(shape))
    return to_rows(clean).reshape(values.shape).astype(batch.dtype)
