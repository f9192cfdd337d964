"""Parameter descriptions that several docstrings share."""

from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_PARTS = {
    "camera": """csr : float, default=0.3
    Measurements per pixel, in (0, 1]. It applies when ``sensing`` is a name. With 1, and images
    as input, nothing needs recovering, and the features are those of the images themselves.
sensing : str, matrix or operator, default="gaussian"
    "gaussian", "hadamard" or "mask", drawn at random; "learned" or "learned-binary", designed
    from clean images; an ``(M, N)`` array or sparse matrix over row-major pixels, real or
    complex; a SciPy or PyLops ``LinearOperator``; or a class of ``skcfa.sensing``.
input : {"images", "measurements"}, default="images"
    What X holds. Images are measured first, and only their measurements are used. It can be
    switched after ``fit``.
value_range : (float, float), None or "auto", default="auto"
    Bounds on the pixels. "auto" uses the range of any clean training images, but drops it for an
    image whose measurements contradict it. A bound at zero is tried in any case.
noise : float, array-like, "auto" or "poisson", default="auto"
    "auto" estimates the detector's noise: see :doc:`/guide/noise`. Or give the standard deviation
    of the measurements, in their units, or of each of an image's M, or state with "poisson" that
    they are photon counts. ``measure`` adds none.""",
    "max_iter": """max_iter : int, default=100
    How long to learn. One iteration is an update of the ℓ1 filters, or a few training steps of the
    factor model. It is also the most iterations of ℓ1 coding for an image.""",
    "filters": """n_filters : int, default=16
    The number of filters, at most 4,096. They are processed 16 at a time, so multiples of 16
    are the most efficient.
filter_size : int or tuple of int, default=7
    An int is a square, or a length for 1-D signals. A tuple has an entry for each convolved axis,
    and one more axis in the images is channels: ``(32,)`` suits a recording of shape
    ``(512, 12)``, and ``(5, 5, 3)`` a video of ``(256, 256, 8)``.
    A filter has at most 65,536 taps.""",
    "layout": """image_shape : tuple of int, optional
    The shape of the images, if X holds them as flat rows: one to three axes, then any channels.
    By default, rows are square images if their length allows it, and otherwise 1-D signals.
windows : int or "auto", default="auto"
    The most pooling windows along a side. With 1 the features do not depend on where things are,
    which suits textures. "auto" uses fewer windows if position matters little in the training
    images.""",
    "prior": """prior : {"adaptive", "learned", "l1"}, default="adaptive"
    "adaptive" trains the factor model, a denoiser built on the filters, and keeps it or the
    pretrained network, whichever recovers held-out data better. "learned" also tries the network
    fine-tuned on the data. "l1" is the paper's objective and nothing more: no range, noise level
    or checks.""",
    "paper": """sparsity : float or int, optional
    The most non-zeros that an image's code may have, as a share of its entries or as a count.
    Only the largest codes are kept. If a learner's ``alpha`` already leaves fewer, none are added.
    With ``prior="l1"`` the threshold adapts to the bound, as in the paper. It also limits, more
    gently, the share of the filters' responses that are pooled into features.
alpha : float or "auto", default="auto"
    The ℓ1 penalty, for data divided by ``scale_``. "auto" follows the images' contrast. In a
    recovery it weighs the prior against the data: more gives a plainer image.
eta : float, (float, float) or "auto", default="auto"
    The ADMM penalty, or the first and last values of the paper's rising schedule. If the prior
    is a denoiser, its weight is ``alpha / eta``, relative to that ratio at their automatic values.
channels : {"shared", "separate"}, default="shared"
    One code map for all channels, or one for each: the paper's slice-by-slice model.
tol : float, default=1e-3
    Learning of filters stops when an update gains less than this share of the objective, on
    average over ten, and an image is coded when ten iterations change its objective by less than
    this share. With 0, all ``max_iter`` run.""",
    "recovery": """learn_from : {"auto", "images", "measurements"}, default="auto"
    With "measurements", nothing is taken from clean images. With "images", the X of ``fit``
    holds images whatever ``input`` is. "auto" follows ``input``.
dictionary : array-like or ConvDictionaryLearner, optional
    Filters to use as they are, for the codes, the features and the factor model. A fitted learner
    stays fitted when this estimator is cloned, and an unfitted one is fitted on the training
    images. In a search's grid, wrap a fitted one in ``FrozenEstimator``.
transform_max_iter : int, "auto" or None, default="auto"
    The most iterations of the recovery from which ``transform`` takes its features. "auto" stops
    once pooled features have settled, but never cuts short ``features="codes"`` or ``prior="l1"``.
    None recovers as ``reconstruct`` does. It can be set after ``fit``.
unrolled_steps : int, default=1000
    The most gradient steps that fine-tune the network. The result is kept only if held-out data
    improve.""",
    "further": """features : {"pooled", "codes"}, default="pooled"
    What ``transform`` returns: the filters' responses, pooled at several scales into columns
    that a classifier can use unscaled, or the flattened codes.
positive : bool, default=False
    Keep the codes non-negative.
positive_filters : bool, default=False
    Keep the filters non-negative.
batch_size : int, optional
    The number of images in an update of the filters, and the most that are solved together. By
    default it follows their size.
memory : str, path or joblib.Memory, optional
    Where to keep what ``fit`` learns from clean images. With a fixed ``random_state``, a search
    over ``csr``, ``eta`` and ``sparsity`` then trains the factor model once for each fold,
    chooses the prior once for each ``csr``, and does not recover again for another ``sparsity``.
    A fitted model does not need the folder.
random_state : int, RandomState or None, default=None
    Seeds everything that is drawn in ``fit``.
n_jobs : int, optional
    The number of threads; by default, all the cores that this process is allowed.
verbose : int, default=0
    Above 0, long calls show a progress bar.""",
    "fitted": """image_shape_ : tuple of int
    The shape of an image; after a list of differing sizes, that of the crops.
scale_ : float
    The training images' peak, without any offset or outliers. ``alpha`` and ``score`` are
    relative to it.
alpha_ : float
    The ℓ1 penalty in use.
eta_ : float or (float, float)
    The ADMM penalty in use.
n_iter_ : int
    The number of iterations of learning, as ``max_iter`` counts them.
objective_history_ : ndarray of shape (n_iter,)
    At each iteration, the ℓ1 objective per image in units of ``scale_``, or the factor model's
    loss.
n_features_in_ : int
    The number of values in a row of the X of ``fit``.""",
    "fitted_sensing": """sensing_ : ndarray, sparse matrix, operator, BlockSensing or None
    The sensing in use; None if each image had its own. Learned patterns are an ``(M, N)``
    array, or for large images a ``BlockSensing``.
prior_ : str
    The prior that ``fit`` chose: "factors", "network", "fine-tuned network", "spectra" or "l1".
value_range_ : (float, float) or None
    The bounds in use.
noise_ : float
    The noise level that was given, or that was estimated from the measurements in ``fit``. It
    is 0 after clean images, where "auto" adapts to each image's noise as it is recovered.
learn_from_ : str
    "images" or "measurements".""",
}


def fill_docstring(cls: _Class) -> _Class:
    """Replace each line of the form ``{name}`` in a class's docstring."""
    lines = []
    for line in (cls.__doc__ or "").splitlines():
        text = line.strip()
        part = _PARTS[text[1:-1]] if text.startswith("{") else text
        lines += [line[: len(line) - len(line.lstrip())] + row for row in part.splitlines() or [""]]
    cls.__doc__ = "\n".join(lines)
    return cls
