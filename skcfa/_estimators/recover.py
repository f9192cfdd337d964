"""Recovery with nothing to fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from sklearn.utils import Bunch
from sklearn.utils._param_validation import validate_params

from skcfa._estimators.compressive import CompressiveCFATransformer
from skcfa._estimators.parameters import COMMON, NOISE, SEQUENCE
from skcfa._estimators.scenes import read_scenes
from skcfa._priors.network import NetworkPrior, suits_network
from skcfa._recovery.plug_and_play import DenoiserRecovery
from skcfa._recovery.unfitted import Job, recover_stack
from skcfa._runtime.geometry import brief, check_image_shape, inner_shape, planar_shape
from skcfa._runtime.inputs import Samples, check_value_range
from skcfa._runtime.measurements import to_complex
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._dispatch import Sensing, infer_image_shape, is_complex
from skcfa.sensing._resolve import read_sensing

_ITERATIONS = 60  # Of learning from signals: a caller is waiting for them.
_MOST_LEADS, _LEAD_FILTER = 3, 32  # So narrow a picture is a recording.


def _fitted_in_situ(job: Job, samples: Samples, levels: Array | None, workers: Workers) -> Job:
    """Return the job with the prior that predicts some signals' measurements best."""
    sensing, shape = job.camera.sensing, job.camera.image_shape
    assert sensing is not None
    transformer = CompressiveCFATransformer(
        filter_size=(_LEAD_FILTER,) if len(shape) == 3 and shape[0] == 1 else 7,
        sensing=sensing,
        input="measurements",
        image_shape=shape,
        noise="auto" if levels is None or np.ptp(levels) else float(levels[0, 0]),
        value_range=job.value_range,
        max_iter=_ITERATIONS,
        random_state=0,
        n_jobs=workers.n_jobs,
        verbose=workers.verbose,
    )
    rows = samples.rows(slice(None))
    model = transformer.fit(to_complex(rows) if is_complex(sensing) else rows)._model
    assert isinstance(model.recovery, DenoiserRecovery)
    assert model.expected
    recovery = DenoiserRecovery(model.recovery.prior)
    return replace(job, recovery=recovery, units=model.units, expected=model.expected)


@validate_params(
    {
        "noise": NOISE,
        "return_std": ["boolean"],
        "return_info": ["boolean"],
        "value_range": [None, *SEQUENCE],
        **{name: COMMON[name] for name in ("n_jobs", "verbose")},
    },
    prefer_skip_nested_validation=True,
)
def recover(
    measurements: ArrayLike,
    sensing: Sensing,
    image_shape: tuple[int, ...] | None = None,
    *,
    noise: float | str | ArrayLike = "auto",
    value_range: tuple[float, float] | None = None,
    dtype: DTypeLike | None = None,
    return_std: bool = False,
    return_info: bool = False,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Any:
    """Recover images from linear measurements, with nothing to train or tune.

    The prior is the convolutional network that ships with skcfa. It follows each image's own
    scale, offset and noise. One-dimensional signals are instead fitted in situ, all together.
    An image that cannot predict measurements which were held out gets a warning.

    Parameters
    ----------
    measurements : array-like of shape (M,) or (n, M)
        One image's measurements, or a stack of them.
    sensing : matrix, operator or a class of :mod:`skcfa.sensing`
        A, over row-major pixels with any channels last.
    image_shape : tuple of int, optional
        ``(h, w)``, ``(h, w, channels)`` or ``(length,)``. It is needed where the sensing does not
        know it, unless a matrix's images are square and grey.
    noise : float, array-like, "auto" or "poisson", default="auto"
        The standard deviation of the measurements, in their units, or of each one, in their
        shape; "poisson" is for photon counts.
    value_range : (float, float), optional
        Bounds on the pixels, such as ``(0, np.inf)``.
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
        With ``return_info``, and with a value for each image of a stack: ``noise``, the level
        that was assumed (of levels that were given, the median); ``offset``, a constant that was
        found in the measurements, or 0; ``held_out_snr``, the measurements' power over the error in
        predicting them, in dB; and ``prior``, which is "network", "factors", "spectra" or, if
        the solver diverged, "total variation".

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
    sensing, bounds = read_sensing(sensing), check_value_range(value_range)
    shape = check_image_shape(image_shape) or infer_image_shape(sensing)
    recording = len(shape) == 2 and shape[1] <= _MOST_LEADS < shape[0]
    camera = Camera(sensing, inner_shape(shape, 1 if recording else 3 if len(shape) == 4 else 0))
    scenes = read_scenes(measurements, camera, dtype)
    photons = isinstance(noise, str) and noise == "poisson"
    if scenes.is_complex and (bounds or photons):
        raise ValueError(
            'A complex scene has no value_range, and noise="poisson" does not suit it. '
            "Leave them out or, if the scene is real, set dtype=float."
        )
    camera, samples, levels = scenes.camera, scenes.samples, None
    if not isinstance(noise, str):
        levels = scenes.levels(noise)
    workers = Workers(n_jobs, int(verbose))
    job = Job(camera, DenoiserRecovery(NetworkPrior.pretrained()), bounds, photons, return_std)
    if not suits_network(planar_shape(camera.image_shape)):
        job = _fitted_in_situ(job, samples, levels, workers)
    found, reports = recover_stack(job, samples, levels, workers)
    reports = scenes.reports(reports)

    which = 0 if samples.single else slice(None)
    results = [scenes.images(found[0]).reshape(-1, *shape)[which]]
    if return_std:
        results.append(scenes.deviations(found[1]).reshape(-1, *shape)[which])
    if return_info:
        names = {"noise": "noise", "offset": "offset", "held_out_snr": "snr", "prior": "prior"}
        results.append(Bunch(**{name: reports[field][which] for name, field in names.items()}))
    return tuple(results) if results[1:] else results[0]
