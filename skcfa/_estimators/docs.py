"""Parameter descriptions that several docstrings share."""

from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_PARTS = {
    "filters": """n_filters : int, default=16
    The number of filters. Sixteen are processed side by side, so multiples of 16 waste nothing.
filter_size : int or (int, int), default=7
    The filters' height and width.""",
    "coding": """image_shape : tuple of int, optional
    ``(h, w)``, ``(h, w, channels)`` or ``(length,)``: what flat, row-major rows of X mean.
    Without it they are square images where they can be, and else 1-D signals.
channels : {"shared", "separate"}, default="shared"
    One code map for all channels, or one for each: the paper's slice-by-slice model.
sparsity : float or int, optional
    The most non-zeros that an image's code may have, as a share of its entries or as a count.
    The threshold adapts to it in every iteration, and stays above ``alpha`` if that is given.
alpha : float or "auto", default="auto"
    The ℓ1 penalty, for data divided by ``scale_``. "auto" follows the images' contrast.
eta : float, (float, float) or "auto", default="auto"
    The ADMM penalty, or the first and last values of the paper's rising schedule.
positive : bool, default=False
    Keep the codes non-negative.
features : {"pooled", "codes"}, default="pooled"
    What ``transform`` returns: at most a few thousand columns that a classifier can use
    unscaled, or the flattened codes.""",
    "sensing": """csr : float, default=0.3
    Measurements per pixel, in (0, 1]. Used only when ``sensing`` is a name.
sensing : str, matrix, operator or BlockSensing, default="gaussian"
    "gaussian", "hadamard" or "mask"; an ``(M, N)`` array or sparse matrix over row-major
    pixels; a SciPy or PyLops ``LinearOperator``; or a :class:`~skcfa.sensing.BlockSensing`.
input : {"images", "measurements"}, default="images"
    What X holds. Images are measured first, and only their measurements are used. It can be
    switched after ``fit``.
learn_from : {"auto", "images", "measurements"}, default="auto"
    With "measurements", nothing is taken from clean images. With "images", the X of ``fit``
    holds images whatever ``input`` is. "auto" follows ``input``.
dictionary : array-like or ConvDictionaryLearner, optional
    Filters to use as they are. A fitted learner stays fitted through ``clone``; an unfitted
    one is fitted on the training images.
value_range : (float, float), None or "auto", default="auto"
    Bounds on the pixels. "auto" takes them from clean training images, where there are some.
noise : float or "auto", default="auto"
    The standard deviation of the measurements, in their units. ``measure`` adds none.
prior : {"adaptive", "l1"}, default="adaptive"
    "l1" is the paper's objective and nothing more: no range, mean or noise level.
solver : {"admm", "unrolled"}, default="admm"
    "unrolled" runs a few iterations that ``fit`` trains for the sensing on clean images.
unrolled_steps : int, default=1000
    The most gradient steps in that training, which stops sooner if held-out images stop
    improving.""",
    "running": """max_iter : int, default=100
    The most updates of the filters in ``fit``, and the most ADMM iterations for an image.
tol : float, default=1e-3
    Learning stops when no filter moves by more than this. An image is done when ten iterations
    change its objective by less than this share or, with the adaptive prior, its pixels by
    less than this share of ``scale_``. That prior may also stop sooner, where ``fit`` finds
    that it costs next to nothing. With 0, all ``max_iter`` iterations run.
batch_size : int, optional
    The images in an update of the filters, and the most that are solved together. By default
    it follows their size.
random_state : int, RandomState or None, default=None
    Seeds everything that is drawn in ``fit``.
n_jobs : int, optional
    The number of threads; by default, all the cores that this process is allowed.
verbose : int, default=0
    Above 0, long calls show a progress bar.""",
    "fitted": """image_shape_ : tuple of int
    The shape of an image; after a list of differing sizes, that of the crops.
scale_ : float
    The peak magnitude of the training images. ``alpha`` and ``score`` are relative to it.
alpha_ : float
    The ℓ1 penalty in use.
eta_ : float or (float, float)
    The ADMM penalty in use.
n_iter_ : int
    The number of updates of the filters.
objective_history_ : ndarray of shape (n_iter,)
    The objective per image, in units of ``scale_``, on each update's minibatch.
n_features_in_ : int
    The number of values in a row of the X of ``fit``.""",
    "fitted_sensing": """sensing_ : ndarray, sparse matrix, operator, BlockSensing or None
    The sensing in use; None if each image had its own.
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
