"""Compressive convolutional factor analysis with one layer."""

import copy
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import StrOptions

from skcfa._estimators.base import ConvolutionalTransformer, fitted
from skcfa._estimators.dictionary import is_fitted_learner, read_dictionary
from skcfa._estimators.docs import fill_docstring
from skcfa._estimators.parameters import COMMON, COUNT, NON_NEGATIVE, SEQUENCE, Constraints, Seed
from skcfa._estimators.reading import (
    MEASUREMENTS_HINT,
    layout_of,
    read_new_images,
    read_new_measurements,
    read_training_images,
    read_training_measurements,
)
from skcfa._learning.compressive import CompressiveLearning
from skcfa._learning.dictionary import draw_seed
from skcfa._learning.options import RecoveryOptions
from skcfa._learning.supervised import Labels, supervise
from skcfa._model import batches
from skcfa._model.batches import Dataset
from skcfa._model.compressive import CompressiveModel
from skcfa._model.model import Output
from skcfa._runtime.geometry import check_image_shape
from skcfa._runtime.inputs import check_value_range
from skcfa._runtime.types import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._dispatch import Sensing
from skcfa.sensing._resolve import draw_sensing, read_per_image, read_sensing

_NAMES = ("gaussian", "hadamard", "mask")


@fill_docstring
class CompressiveCFATransformer(ConvolutionalTransformer[CompressiveModel]):
    """Recover images, and features of them, from a few linear measurements of each.

    The model is ``y = A x + noise`` and ``x = mean + Σ filter * code + e``, with sparse codes, a
    Gaussian part e, and x within ``value_range``. ``fit`` learns the filters, and weighs the
    parts by trial on held-out images or measurements.

    Parameters
    ----------
    {filters}
    {sensing}
    {coding}
    {running}

    Attributes
    ----------
    components_ : ndarray of shape (n_filters, fh, fw)
        The filters, oriented for ``scipy.signal.convolve2d(code, filter, "valid")``. Channels, if
        any, are last; filters of 1-D signals are ``(n_filters, length)``.
    {fitted_sensing}
    {fitted}

    Examples
    --------
    >>> from skcfa import CompressiveCFATransformer
    >>> from skcfa.datasets import load_mnist_sample
    >>> images = load_mnist_sample().images
    >>> cfa = CompressiveCFATransformer(csr=0.3, max_iter=40, random_state=0).fit(images[:100])
    >>> measurements = cfa.measure(images[-5:])
    >>> measurements.shape
    (5, 235)
    >>> cfa.set_params(input="measurements").reconstruct(measurements).shape
    (5, 28, 28)
    """

    _parameter_constraints: ClassVar[Constraints] = {
        **COMMON,
        "csr": [Real],
        "input": [StrOptions({"images", "measurements"})],
        "learn_from": [StrOptions({"auto", "images", "measurements"})],
        "value_range": [StrOptions({"auto"}), None, *SEQUENCE],
        "noise": [StrOptions({"auto"}), NON_NEGATIVE],
        "prior": [StrOptions({"adaptive", "l1"})],
        "solver": [StrOptions({"admm", "unrolled"})],
        "unrolled_steps": [COUNT],
        "sensing": "no_validation",
        "dictionary": "no_validation",
    }

    eta_ = fitted(lambda model: model.eta)
    sensing_ = fitted(lambda model: model.camera.sensing)
    value_range_ = fitted(lambda model: model.value_range)
    noise_ = fitted(lambda model: model.noise)
    learn_from_ = fitted(lambda model: "measurements" if model.in_situ else "images")

    def __init__(
        self,
        n_filters: int = 16,
        filter_size: int | tuple[int, ...] = 7,
        *,
        csr: float = 0.3,
        sensing: Sensing | str = "gaussian",
        input: str = "images",
        learn_from: str = "auto",
        dictionary: ArrayLike | BaseEstimator | None = None,
        value_range: tuple[float, float] | str | None = "auto",
        noise: float | str = "auto",
        prior: str = "adaptive",
        solver: str = "admm",
        unrolled_steps: int = 1000,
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
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._store_parameters(locals())

    def __sklearn_clone__(self) -> "CompressiveCFATransformer":
        twin: CompressiveCFATransformer = super().__sklearn_clone__()
        if is_fitted_learner(self.dictionary):
            twin.dictionary = copy.deepcopy(self.dictionary)
        return twin

    def _validate_params(self) -> None:
        super()._validate_params()
        if not 0 < self.csr <= 1:
            hint = f" For {self.csr}%, set csr={self.csr / 100:g}." if 1 < self.csr <= 100 else ""
            raise ValueError(f"csr={self.csr} is not a share of the pixels, in (0, 1].{hint}")
        if self.sensing is None or (isinstance(self.sensing, str) and self.sensing not in _NAMES):
            raise ValueError(
                f"sensing={self.sensing!r} is not valid: give one of {_NAMES}, a matrix, a "
                "LinearOperator or a BlockSensing."
            )
        if not isinstance(self.value_range, str):
            check_value_range(self.value_range)
        if self.solver == "unrolled" and self.prior == "l1":
            raise ValueError(
                'solver="unrolled" learns its own prior, so it needs prior="adaptive".'
            )

    def fit(
        self, X: ArrayLike, y: object = None, sensing: Sensing | None = None
    ) -> "CompressiveCFATransformer":
        """Fix the sensing, learn the filters and choose the prior.

        Parameters
        ----------
        X : array-like of shape (n, h, w), (n, h, w, channels), (n, n_pixels) or (n, M)
            Images, a list of images of differing sizes, or measurements: see ``input`` and
            ``learn_from``.
        y : None
            Ignored.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X, in place of a shared one.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        self._model = self._learn(X, sensing, once=False)[0]
        return self

    def fit_transform(
        self, X: ArrayLike, y: object = None, sensing: Sensing | None = None
    ) -> Array:
        """Return ``fit(X).transform(X)``.

        Parameters
        ----------
        X : array-like
            As for ``fit``.
        y : None
            Ignored.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        features : ndarray of shape (n, n_columns)
            As from ``transform``.
        """
        return self.fit(X, sensing=sensing).transform(X, sensing=sensing)

    def partial_fit(
        self, X: ArrayLike, y: object = None, sensing: Sensing | None = None
    ) -> "CompressiveCFATransformer":
        """Go once through X, updating the filters. The first call fixes the sensing and ``scale_``.

        A bounded sample of the clean images is kept, and the prior is chosen again whenever that
        sample has grown by half.

        Parameters
        ----------
        X : array-like
            As for ``fit``.
        y : None
            Ignored.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        self : object
            The updated transformer.
        """
        if not self.__sklearn_is_fitted__():
            self._model = self._learn(X, sensing, once=True)[0]
            return self
        model = self._current()
        measured = model.in_situ and self.input == "measurements"
        dataset = self._read(model, X, None, sensing, not model.in_situ, measured)
        wanted = self._recovery_options(None if self.dictionary is None else model.stack.filters[0])
        learning = CompressiveLearning(dataset, self._options(), wanted, model.resumed_rng())
        self._model = learning.update(model)
        return self

    @property
    def _in_situ(self) -> bool:
        return bool(
            (self.input if self.learn_from == "auto" else self.learn_from) == "measurements"
        )

    def _recovery_options(self, dictionary: Array | None) -> RecoveryOptions:
        auto_range = isinstance(self.value_range, str)
        bounded = self.prior != "l1"
        return RecoveryOptions(
            in_situ=self._in_situ,
            prior=self.prior,
            unrolled=self.solver == "unrolled",
            steps=int(self.unrolled_steps),
            noise=None if self.noise == "auto" else float(self.noise),
            value_range=check_value_range(self.value_range) if bounded and not auto_range else None,
            infer_range=bounded and auto_range,
            dictionary=dictionary,
        )

    def _learn(
        self, X: ArrayLike, sensing: Sensing | None, once: bool
    ) -> tuple[CompressiveModel, Dataset]:
        options, rng, owner = (
            self._options(),
            check_random_state(self.random_state),
            type(self).__name__,
        )
        if self.solver == "unrolled" and (self._in_situ or sensing is not None):
            held = "only measurements" if self._in_situ else "a matrix per image"
            raise ValueError(
                'solver="unrolled" is trained on clean images for one shared sensing, and this fit '
                f'has {held}. Use solver="admm".'
            )
        shape = check_image_shape(self.image_shape)
        given = None if isinstance(self.sensing, str) else read_sensing(self.sensing)
        if self._in_situ and self.input == "measurements":
            dataset = read_training_measurements(X, shape, owner, self.csr, given, sensing)
        else:
            dataset = read_training_images(X, shape, owner, MEASUREMENTS_HINT, given, sensing)
        shape = dataset.image_shapes[0] if self._in_situ else dataset.samples.typical_shape
        camera = Camera(
            None if dataset.per_image_sensing else given,
            shape,
            None,
            float(self.csr),
            draw_seed(rng),
        )
        if given is None and not dataset.per_image_sensing:
            drawn = draw_sensing(self.sensing, camera.csr, shape, camera.seed)
            camera = replace(camera, sensing=drawn, name=self.sensing)
        camera.count(shape, dataset.per_image_sensing)
        separate = options.architecture.separate_channels
        filters = read_dictionary(self.dictionary, None if self._in_situ else X, shape, separate)
        learning = CompressiveLearning(dataset, options, self._recovery_options(filters), rng)
        return learning.fit(layout_of(X, dataset, shape), camera, once), dataset

    def _read(
        self,
        model: CompressiveModel,
        X: ArrayLike,
        image_shape: object,
        sensing: Sensing | None,
        resize: bool,
        measured: bool,
    ) -> Dataset:
        shape, owner = check_image_shape(image_shape), type(self).__name__
        if model.layout.measured or not measured:
            self._check_names(X)
        if measured:
            return read_new_measurements(model, X, shape, sensing, owner)
        dataset = read_new_images(model, X, shape, resize, owner, MEASUREMENTS_HINT)
        per_image = read_per_image(sensing, len(dataset.samples))
        for one in set(dataset.image_shapes):
            model.camera.count(one, per_image)
        return replace(dataset, per_image_sensing=per_image)

    def _run(
        self,
        output: Output,
        X: ArrayLike,
        image_shape: object = None,
        sensing: Sensing | None = None,
    ) -> Any:
        model, measured = self._current(), self.input == "measurements"
        dataset = self._read(model, X, image_shape, sensing, output != "pooled", measured)
        return self._map(model, output, dataset)

    def measure(self, images: ArrayLike, sensing: Sensing | None = None) -> Any:
        """Simulate the camera, without noise.

        Parameters
        ----------
        images : array-like
            Images, of any size that the sensing allows.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each image.

        Returns
        -------
        measurements : ndarray of shape (n, M)
            A list if the sizes differ. They are float32 only if the images are.
        """
        model = self._current()
        return batches.measure(model.camera, self._read(model, images, None, sensing, True, False))

    def transform(self, X: ArrayLike, sensing: Sensing | None = None) -> Array:
        """Recover images, and return their features.

        Parameters
        ----------
        X : array-like
            Images or measurements, as ``input`` says.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        features : ndarray of shape (n, n_columns)
            Pooled responses to the recovered images, or the flattened codes.
        """
        return self._columns(self._run(self.features, X, sensing=sensing))

    def encode(self, X: ArrayLike, sensing: Sensing | None = None) -> Any:
        """Recover images, and return their sparse codes.

        Parameters
        ----------
        X : array-like
            Images or measurements, as ``input`` says.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        codes : ndarray of shape (n, n_filters, h + fh - 1, w + fw - 1)
            With ``prior="l1"`` they decode to ``reconstruct(X)``. With the adaptive prior they
            are the codes of that image, and decode to a sparse approximation of it.
        """
        return self._run("codes", X, sensing=sensing)

    def reconstruct(
        self,
        X: ArrayLike,
        image_shape: tuple[int, ...] | None = None,
        sensing: Sensing | None = None,
    ) -> Any:
        """Recover images.

        Parameters
        ----------
        X : array-like
            Images or measurements, as ``input`` says.
        image_shape : tuple of int, optional
            The images' shape, if it is not that of ``fit`` and X is flat. A ``BlockSensing`` and
            the named sensings allow any size.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        images : ndarray of shape (n, h, w) or (n, h, w, channels)
            In the user's units; a list if the sizes differ.
        """
        return self._run("images", X, image_shape, sensing)

    def score(self, X: ArrayLike, y: object = None, sensing: Sensing | None = None) -> float:
        """Return the mean PSNR of the recovery, in dB, with ``scale_`` as the peak.

        With ``input="measurements"`` there is no truth to compare with. The images are then
        recovered from nine tenths of the measurements, and scored on predicting the rest.

        Parameters
        ----------
        X : array-like
            Images or measurements, as ``input`` says.
        y : None
            Ignored.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        score : float
            Higher is better.
        """
        return float(self._run("score", X, sensing=sensing).mean())


def fit_with_labels(
    transformer: CompressiveCFATransformer, X: ArrayLike, sensing: Sensing | None, labels: Labels
) -> Array:
    """Fit a transformer with a classifier's labels, and return the features of X."""
    model, dataset = transformer._learn(X, sensing, once=False)
    transformer._model = model = supervise(model, dataset, transformer._options(), labels)
    return transformer._columns(transformer._map(model, transformer.features, dataset))
