"""Convolutional dictionary learning from clean images."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from skcfa._base import ConvolutionalTransformer
from skcfa._docs import fill_docstring
from skcfa._estimator import all_or_nothing
from skcfa._geometry import check_image_shape
from skcfa._inputs import read_images
from skcfa._jobs import Job, Output
from skcfa._typing import Array


@fill_docstring
class ConvDictionaryLearner(ConvolutionalTransformer):
    """Learn convolutional filters from clean images, and code images with them.

    Filters of norm 1 and codes minimise the sum, over images x divided by ``scale_``, of::

        ½ ‖x - Σ filter * code‖² + alpha ‖codes‖₁

    Parameters
    ----------
    {filters}
    {coding}
    {running}

    Attributes
    ----------
    components_ : ndarray of shape (n_filters, fh, fw)
        The filters, oriented for ``scipy.signal.convolve2d(code, filter, "valid")``. Channels, if
        any, are last; filters of 1-D signals are ``(n_filters, length)``.
    {fitted}

    Examples
    --------
    >>> from skcfa import ConvDictionaryLearner
    >>> from skcfa.datasets import load_mnist_sample
    >>> images = load_mnist_sample().images[:100]
    >>> learner = ConvDictionaryLearner(max_iter=20, random_state=0).fit(images)
    >>> learner.components_.shape, learner.encode(images[:2]).shape
    ((16, 7, 7), (2, 16, 34, 34))
    """

    def __init__(
        self,
        n_filters: int = 16,
        filter_size: int | tuple[int, ...] = 7,
        *,
        image_shape: tuple[int, ...] | None = None,
        channels: str = "shared",
        sparsity: float | None = None,
        alpha: float | str = "auto",
        eta: float | tuple[float, float] | str = "auto",
        positive: bool = False,
        features: str = "pooled",
        max_iter: int = 100,
        tol: float = 1e-3,
        batch_size: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._store_parameters(locals())

    @all_or_nothing
    def fit(self, X: ArrayLike, y: Any = None) -> "ConvDictionaryLearner":
        """Learn the filters.

        Parameters
        ----------
        X : array-like of shape (n, h, w), (n, h, w, channels) or (n, n_pixels)
            Images, or a list of images of differing sizes. Large ones are learned from in crops.
        y : None
            Ignored.

        Returns
        -------
        self : ConvDictionaryLearner
            The fitted learner.
        """
        self._fit(X, once=False)
        return self

    @all_or_nothing
    def partial_fit(self, X: ArrayLike, y: Any = None) -> "ConvDictionaryLearner":
        """Go once through X, updating the filters. The first call fixes ``scale_`` and ``alpha_``.

        Parameters
        ----------
        X : array-like
            Images, as for ``fit``.
        y : None
            Ignored.

        Returns
        -------
        self : ConvDictionaryLearner
            The updated learner.
        """
        if not self.__sklearn_is_fitted__():
            self._fit(X, once=True)
            return self
        learning = self._resume()
        self._learn(learning, self._read(X, resize=True), self._resumed_rng(), once=True)
        self.eta_ = self._coding_eta(self._filters)
        return self

    def _fit(self, X: Any, once: bool) -> None:
        image_shape, rng = (
            check_image_shape(self.image_shape),
            check_random_state(self.random_state),
        )
        samples = read_images(X, image_shape, type(self).__name__, resize=image_shape is None)
        self._begin_fit(X, samples.typical_shape, samples, rng)
        self.scale_ = samples.peak or 1.0
        self._choose_alpha(self._glimpse(samples, rng))
        learning = self._start_learning(False, rng)
        self._learn(learning, samples, rng, once)
        self.eta_ = self._coding_eta(self._filters)

    def _job(self, output: Output) -> Job:
        return Job(output, self.scale_, self._coding(self._filters), self._grid)

    def transform(self, X: ArrayLike) -> Array:
        """Return the features of images.

        Parameters
        ----------
        X : array-like
            Images of the shape seen in ``fit``.

        Returns
        -------
        features : ndarray of shape (n, n_columns)
            Pooled responses to the coded images, or the flattened codes.
        """
        return self._transform(X)

    def encode(self, X: ArrayLike) -> Any:
        """Return the sparse codes of images.

        Parameters
        ----------
        X : array-like
            Images of any size.

        Returns
        -------
        codes : ndarray of shape (n, n_filters, h + fh - 1, w + fw - 1)
            In the units of X; a list if the sizes differ. Separate channels add a last axis.
        """
        return self._run("codes", X)

    def reconstruct(self, X: ArrayLike, image_shape: tuple[int, ...] | None = None) -> Any:
        """Code images and decode them again.

        Parameters
        ----------
        X : array-like
            Images of any size.
        image_shape : tuple of int, optional
            What flat rows mean, if not images like those of ``fit``.

        Returns
        -------
        images : ndarray of shape (n, h, w) or (n, h, w, channels)
            In the units of X; a list if the sizes differ.
        """
        return self._run("images", X, image_shape)

    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Return the mean PSNR of ``reconstruct``, in dB, with ``scale_`` as the peak.

        Parameters
        ----------
        X : array-like
            Images.
        y : None
            Ignored.

        Returns
        -------
        score : float
            Higher is better.
        """
        return float(self._run("score", X).mean())
