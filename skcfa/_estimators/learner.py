"""Convolutional dictionary learning from clean images."""

from typing import Any

from joblib import Memory
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from skcfa._estimators.base import ConvolutionalTransformer, fitted
from skcfa._estimators.docs import fill_docstring
from skcfa._estimators.parameters import Seed
from skcfa._estimators.reading import layout_of, read_new_images, read_training_images
from skcfa._model.batches import Dataset
from skcfa._model.dictionary_recipe import learn_dictionary, update_dictionary
from skcfa._model.model import Model, Output
from skcfa._runtime.geometry import check_image_shape, planar_shape
from skcfa._runtime.scaling import choose_units
from skcfa._runtime.types import Array


@fill_docstring
class ConvDictionaryLearner(ConvolutionalTransformer[Model]):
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

    eta_ = fitted(
        lambda model: (
            model.coding.clean_settings(model.filters, planar_shape(model.layout.image_shape)).eta
        )
    )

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
        positive_filters: bool = False,
        features: str = "pooled",
        windows: int | str = "auto",
        max_iter: int = 100,
        tol: float = 1e-3,
        batch_size: int | None = None,
        memory: str | Memory | None = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._store_parameters(locals())

    def fit(self, X: ArrayLike, y: object = None) -> "ConvDictionaryLearner":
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
        self._keep(self._learn(X, once=False), anew=True)
        return self

    def partial_fit(self, X: ArrayLike, y: object = None) -> "ConvDictionaryLearner":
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
        if self.__sklearn_is_fitted__():
            model = self._current()
            samples = self._read(model, X).samples
            self._keep(update_dictionary(model, samples, self._fit_options()), anew=False)
        else:
            self._keep(self._learn(X, once=True), anew=True)
        return self

    def _learn(self, X: ArrayLike, once: bool) -> Model:
        options, rng = self._fit_options(), check_random_state(self.random_state)
        axes = options.architecture.axes
        dataset = read_training_images(
            X, check_image_shape(self.image_shape), axes, type(self).__name__
        )
        layout = layout_of(X, dataset, dataset.samples.typical_shape, axes)
        samples = choose_units(dataset.samples, lambda _: True)
        return learn_dictionary(samples, layout, options, rng, once)

    def _read(self, model: Model, X: ArrayLike, image_shape: object = None) -> Dataset:
        self._check_names(X)
        shape, owner = check_image_shape(image_shape), type(self).__name__
        return read_new_images(model, X, shape, owner, "Check image_shape.")

    def _run(self, output: Output, X: ArrayLike, image_shape: object = None) -> Any:
        model = self._current()
        return self._map(model, output, self._read(model, X, image_shape))

    def transform(self, X: ArrayLike) -> Array:
        """Return the features of images.

        Parameters
        ----------
        X : array-like
            Images. For pooled features they may be of any size.

        Returns
        -------
        features : ndarray of shape (n, n_columns)
            Pooled features, or the flattened codes.
        """
        return self._columns(self._run(self.features, X))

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

    def score(self, X: ArrayLike, y: object = None) -> float:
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
