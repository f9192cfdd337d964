"""Recovery with nothing to fit."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils._param_validation import StrOptions, validate_params

from skcfa._estimators.compressive import CompressiveCFATransformer
from skcfa._estimators.parameters import COMMON, NON_NEGATIVE, SEQUENCE
from skcfa._estimators.reading import read_training_measurements
from skcfa._model.untrained import recover_stack
from skcfa._priors.network import suits_network
from skcfa._runtime.geometry import check_image_shape, planar_shape
from skcfa._runtime.inputs import check_value_range
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers
from skcfa.sensing._camera import Camera
from skcfa.sensing._dispatch import Sensing, infer_image_shape
from skcfa.sensing._resolve import read_sensing

_MOST_LEADS, _LEAD_FILTER = 3, 32  # So narrow a picture is a recording.


@validate_params(
    {
        "noise": [StrOptions({"auto", "poisson"}), NON_NEGATIVE],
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
    noise: float | str = "auto",
    value_range: tuple[float, float] | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Array:
    """Recover images from linear measurements, with nothing to train or tune.

    The prior is the convolutional network that ships with skcfa. It follows each image's own
    scale, offset and noise. One-dimensional signals are instead fitted in situ, all together.

    Parameters
    ----------
    measurements : array-like of shape (M,) or (n, M)
        One image's measurements, or a stack of them.
    sensing : matrix, operator or a class of :mod:`skcfa.sensing`
        A, over row-major pixels with any channels last.
    image_shape : tuple of int, optional
        ``(h, w)``, ``(h, w, channels)`` or ``(length,)``. It is needed where the sensing does not
        know it, unless a matrix's images are square and grey.
    noise : float, "auto" or "poisson", default="auto"
        The standard deviation of the measurements, in their units; "poisson" is for photon counts.
    value_range : (float, float), optional
        Bounds on the pixels, such as ``(0, np.inf)``.
    n_jobs : int, optional
        The number of threads; by default, all the cores that this process is allowed.
    verbose : int, default=0
        Above 0, a progress bar is shown.

    Returns
    -------
    images : ndarray
        One image for one image's measurements, and n for a stack of n.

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
            f"sensing={sensing!r} does not say how the measurements were taken. Pass the matrix or "
            "the operator, such as a fitted estimator's sensing_."
        )
    sensing, bounds = read_sensing(sensing), check_value_range(value_range)
    shape = check_image_shape(image_shape) or infer_image_shape(sensing)
    recording = len(shape) == 2 and shape[1] <= _MOST_LEADS < shape[0]
    axes = 1 if recording else 3 if len(shape) == 4 else 0
    dataset = read_training_measurements(measurements, shape, axes, "recover", 1.0, sensing, None)
    samples = dataset.samples
    if suits_network(planar_shape(dataset.image_shapes[0])):
        level = None if isinstance(noise, str) else float(noise)
        workers = Workers(n_jobs, int(verbose))
        images = recover_stack(
            samples, Camera(sensing, shape), bounds, level, noise == "poisson", workers
        )
    else:
        transformer = CompressiveCFATransformer(
            filter_size=(_LEAD_FILTER,) if recording else 7,
            sensing=sensing,
            input="measurements",
            image_shape=shape,
            noise=noise,
            value_range=bounds,
            random_state=0,
            n_jobs=n_jobs,
            verbose=verbose,
        )
        images = transformer.fit(measurements).reconstruct(measurements)
    return np.asarray(images[0] if samples.single else images)
