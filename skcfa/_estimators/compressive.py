"""Compressive convolutional factor analysis with one layer."""

import copy
import math
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from joblib import Memory
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import StrOptions

from skcfa._estimators.base import ConvolutionalTransformer, fitted, in_use
from skcfa._estimators.changes import warn_of_stale, warn_of_unused
from skcfa._estimators.docs import fill_docstring
from skcfa._estimators.given_dictionary import is_fitted_learner, read_dictionary
from skcfa._estimators.parameters import (
    COMMON,
    COUNT,
    NOISE,
    SEQUENCE,
    Constraints,
    Seed,
    axes_of,
)
from skcfa._estimators.reading import (
    MEASUREMENTS_HINT,
    layout_of,
    read_new_images,
    read_new_measurements,
    read_training_images,
    read_training_measurements,
)
from skcfa._model import batches
from skcfa._model.batches import Dataset
from skcfa._model.compressive import CompressiveModel
from skcfa._model.from_images import FromImages
from skcfa._model.in_situ import InSitu, peak_of
from skcfa._model.model import Output
from skcfa._model.options import RecoveryOptions
from skcfa._model.with_labels import learn_with_labels
from skcfa._recovery.plug_and_play import NEUTRAL_ETA, DenoiserRecovery
from skcfa._recovery.protocol import SETTLED, Haste
from skcfa._runtime.crops import draw_seed
from skcfa._runtime.geometry import check_image_shape
from skcfa._runtime.inputs import check_value_range
from skcfa._runtime.types import Array
from skcfa._runtime.warn import warn
from skcfa._supervised.labels import Labels
from skcfa.exceptions import InputWarning
from skcfa.sensing._camera import Camera
from skcfa.sensing._dispatch import Sensing
from skcfa.sensing._resolve import draw_sensing, read_per_image, read_sensing
from skcfa.sensing._weighted import read_levels, typical_level, weights_for

_DEFAULT_CSR, _DEFAULT_STEPS = 0.3, 1000
_DESIGNS = ("learned", "learned-binary")
_NAMES = ("gaussian", "hadamard", "mask", *_DESIGNS)


@fill_docstring
class CompressiveCFATransformer(ConvolutionalTransformer[CompressiveModel]):
    """Recover images, and features of them, from a few linear measurements of each.

    The model is ``y = A x + noise`` and ``x = Σ filter * code``, with sparse codes and x within
    ``value_range``. ``fit`` learns the filters, which give the codes and the features, and builds a
    denoiser on them: the factor model. It recovers with that or with the pretrained network,
    whichever does better on held-out data.

    The first six parameters are those that most people set. The rest start with the paper's
    algorithm, and end with one that is kept for older programs. See :doc:`/guide/parameters`.

    Parameters
    ----------
    {camera}
    {max_iter}
    {prior}
    {filters}
    {paper}
    {recovery}
    {layout}
    {further}
    {older}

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
        "noise": NOISE,
        "prior": [StrOptions({"adaptive", "learned", "l1"})],
        "solver": [StrOptions({"admm", "unrolled"})],
        "unrolled_steps": [COUNT],
        "transform_max_iter": [StrOptions({"auto"}), None, COUNT],
        "sensing": "no_validation",
        "dictionary": "no_validation",
    }

    _FIRST_SIZE: ClassVar[int] = 7  # Of the first layer's filters, by default.

    eta_ = in_use(lambda model: model.eta)
    value_range_ = in_use(lambda model: model.value_range)
    noise_ = in_use(lambda model: model.noise)
    learn_from_ = fitted(lambda model: "measurements" if model.in_situ else "images")

    def __init__(
        self,
        n_filters: int = 16,
        filter_size: int | tuple[int, ...] = 7,
        *,
        csr: float = _DEFAULT_CSR,
        sensing: Sensing | str = "gaussian",
        input: str = "images",
        learn_from: str = "auto",
        dictionary: ArrayLike | BaseEstimator | None = None,
        value_range: tuple[float, float] | str | None = "auto",
        noise: float | str | ArrayLike = "auto",
        prior: str = "adaptive",
        solver: str = "admm",
        unrolled_steps: int = _DEFAULT_STEPS,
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
        transform_max_iter: int | str | None = "auto",
        tol: float = 1e-3,
        batch_size: int | None = None,
        memory: str | Memory | None = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._store_parameters(locals())

    @property
    def sensing_(self) -> Sensing | None:
        camera = self._apply(self._model, self._changed() & {"sensing"})[0].camera
        return camera.sensing_for(camera.image_shape) if camera.name else camera.sensing

    @property
    def prior_(self) -> str:
        recovery = self._model.recovery
        # The engines of the first releases had no denoiser to name.
        return (
            recovery.prior.name
            if isinstance(recovery, DenoiserRecovery)
            else str(self._fitted_with["prior"])
        )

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
        self._keep(self._learn(X, *self._read_training(X, sensing), once=False), anew=True)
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
        """Learn from more data. The first call fixes the sensing and ``scale_``.

        Of clean images, a bounded sample is kept and trained on with the new ones, and the prior is
        chosen again whenever that sample has grown by half. In situ, each call trains on its own
        measurements alone, in smaller steps as more have been seen.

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
            self._keep(self._learn(X, *self._read_training(X, sensing), once=True), anew=True)
            return self
        model = self._current()
        measured = model.in_situ and self.input == "measurements"
        dataset = self._read(model, X, None, sensing, measured)
        if (
            model.in_situ
            and model.layout.n_features
            and set(dataset.image_shapes) != {model.layout.image_shape}
        ):
            raise ValueError(
                f"In situ, partial_fit needs images of shape {self.image_shape_}. Crop them."
            )
        wanted = self._recovery_options(None if self.dictionary is None else model.stack.filters[0])
        kind = InSitu if model.in_situ else FromImages
        recipe = kind(dataset, self._fit_options(), wanted, model.resumed_rng())
        self._keep(recipe.update(model), anew=False)
        return self

    def _axes(self, filter_size: object) -> int:
        return axes_of(filter_size) or axes_of(getattr(self.dictionary, "filter_size", 0))

    @property
    def _design(self) -> str | None:
        return self.sensing if isinstance(self.sensing, str) and self.sensing in _DESIGNS else None

    @property
    def _measured(self) -> bool:
        return bool(self.input == "measurements")

    @property
    def _in_situ(self) -> bool:
        return bool(
            (self.input if self.learn_from == "auto" else self.learn_from) == "measurements"
        )

    @property
    def _prior(self) -> str:
        return str("learned" if self.solver == "unrolled" else self.prior)

    @property
    def _fine_tuning_steps(self) -> int:
        return int(self.unrolled_steps) * (self._prior == "learned")

    @property
    def _complete(self) -> bool:
        """Whether a simulated camera would give every image back exactly."""
        drawn = isinstance(self.sensing, str) and not self._design
        exact = self.noise == "auto" if isinstance(self.noise, str) else not np.any(self.noise)
        clean = self.input == "images" and not self._in_situ
        return bool(self.csr == 1 and drawn and exact and clean and self._prior == "adaptive")

    def _recovery_options(self, dictionary: Array | None) -> RecoveryOptions:
        auto_range = isinstance(self.value_range, str)
        bounded = self.prior != "l1"
        return RecoveryOptions(
            in_situ=self._in_situ,
            prior=self._prior,
            steps=self._fine_tuning_steps,
            noise=None if isinstance(self.noise, str) else typical_level(self.noise),
            photons=isinstance(self.noise, str) and self.noise == "poisson",
            value_range=check_value_range(self.value_range) if bounded and not auto_range else None,
            infer_range=bounded and auto_range,
            dictionary=dictionary,
            design=self._design,
            complete=self._complete,
        )

    def _weighed(self, camera: Camera) -> Camera:
        """Return the camera with the weights that a level of noise for each measurement implies."""
        if isinstance(self.noise, str) or not np.ndim(self.noise) or self.prior == "l1":
            return camera.with_weights(None)
        if camera.sensing is None:
            raise ValueError(
                "A level of noise for each measurement needs one sensing, known before fit, for "
                "all the images. Give one level, or divide each and its row by its own."
            )
        (levels,) = read_levels(self.noise, camera.forms(camera.image_shape)[0])
        return camera.with_weights(weights_for(levels))

    def _apply(
        self, model: CompressiveModel, changed: set[str]
    ) -> tuple[CompressiveModel, set[str]]:
        (model, stale), wanted = super()._apply(model, changed), self._recovery_options(None)
        if model.factors and self.features != "codes" and not self.sparsity:
            stale |= changed & {"max_iter"}  # It would buy more training.
        if "eta" in changed:
            model = replace(
                model, eta=model.coding.eta or (NEUTRAL_ETA if model.factors else model.eta)
            )
        if model.complete and changed & {"sensing", "noise"}:
            model = replace(model, complete=False)
        if "sensing" in changed and not self._design:
            model = replace(model, camera=model.camera.with_sensing(self.sensing))
            stale.remove("sensing")
        if "noise" in changed and (other := model.with_noise(wanted.noise)):
            model = replace(other, photons=wanted.photons, camera=self._weighed(other.camera))
            stale.remove("noise")
        if "value_range" in changed and self.prior != "l1" and not wanted.infer_range:
            model = model.with_range(wanted.value_range)
            stale.remove("value_range")
        return model, stale

    def _warn_of_unused(self, dataset: Dataset, camera: Camera, filters: Array | None) -> None:
        shape = camera.image_shape
        rate = (
            self.csr
            if self._design or camera.name
            else camera.forms(shape, dataset.per_image_sensing)[0].size / math.prod(shape)
        )
        if camera.name is None and self.csr != _DEFAULT_CSR and abs(self.csr - rate) > 0.1 * rate:
            warn_of_unused("csr", self.csr, f"as the sensing that was given fixes it at {rate:.3g}")
        if camera.name and dataset.measured:
            warn(
                f"X holds measurements, but sensing={camera.name!r} draws a matrix at random. "
                "Unless they were taken with that very draw, pass the camera's own as sensing.",
                InputWarning,
            )
        if self.prior == "l1":
            for name in ("noise", "value_range"):
                value = getattr(self, name)
                if value == "poisson" if isinstance(value, str) else np.any(value):
                    warn_of_unused(
                        name, value, 'as prior="l1" is the paper\'s objective and no more'
                    )
        if (
            self.unrolled_steps != _DEFAULT_STEPS
            and self.solver == "admm"
            and self.prior != "learned"
        ):
            warn_of_unused("unrolled_steps", self.unrolled_steps, 'without prior="learned"')
        if self._complete and not (dataset.per_image_sensing or isinstance(self.eta, str)):
            warn_of_unused("eta", self.eta, "as at csr=1 images need no recovery")
        if filters is not None:
            count, size = self._architecture().n_filters[0], self._architecture().filter_sizes[0]
            sides = set(np.array(size).flat)
            if count not in (16, filters.shape[1]):
                warn_of_unused("n_filters", self.n_filters, "beside a dictionary")
            if sides != {self._FIRST_SIZE} and not sides <= set(filters.shape[3:]):
                warn_of_unused("filter_size", self.filter_size, "beside a dictionary")

    def _read_training(
        self, X: ArrayLike, sensing: Sensing | None
    ) -> tuple[Dataset, Sensing | None]:
        """Return the data of ``fit``, and the sensing that was given for all of it."""
        owner, axes = type(self).__name__, self._options().architecture.axes
        if self.solver == "unrolled" and self.prior != "learned" and self._in_situ:
            raise ValueError(
                'solver="unrolled" is trained on clean images, and this fit has only measurements. '
                'Use prior="learned", which can be fine-tuned on those.'
            )
        if self._design and (self._in_situ or sensing is not None):
            raise ValueError(
                f"sensing={self.sensing!r} designs patterns from clean images, before anything is "
                "measured. Here the measurements, or a sensing for each image, already fix them. "
                'Fit on clean images with learn_from="images", or pass the sensing that was used.'
            )
        shape = check_image_shape(self.image_shape)
        given = None if isinstance(self.sensing, str) else read_sensing(self.sensing)
        if self._in_situ and self.input == "measurements":
            dataset = read_training_measurements(X, shape, axes, owner, self.csr, given, sensing)
        else:
            dataset = read_training_images(X, shape, axes, owner, MEASUREMENTS_HINT, given, sensing)
        return dataset, given

    def _learn(
        self,
        X: ArrayLike,
        dataset: Dataset,
        given: Sensing | None,
        once: bool,
        labels: Labels | None = None,
    ) -> CompressiveModel:
        options, rng = self._fit_options(), check_random_state(self.random_state)
        shape = dataset.image_shapes[0] if self._in_situ else dataset.samples.typical_shape
        camera = Camera(
            None if dataset.per_image_sensing else given,
            shape,
            None,
            float(self.csr),
            draw_seed(rng),
        )
        complete = self._complete and not dataset.per_image_sensing
        if given is None and not (dataset.per_image_sensing or self._design):
            drawn = None if complete else draw_sensing(self.sensing, camera.csr, shape, camera.seed)
            camera = replace(camera, sensing=drawn, name=self.sensing)
        if not (self._design or complete):
            camera.count(shape, dataset.per_image_sensing)
        camera = self._weighed(camera)
        layout = layout_of(X, dataset, shape, options.architecture.axes)
        filters, features = read_dictionary(
            self.dictionary, None if self._in_situ else X, layout, options
        )
        self._warn_of_unused(dataset, camera, filters)
        kind = InSitu if self._in_situ else FromImages
        if self._in_situ and self.memory is not None:
            warn_of_unused("memory", self.memory, "as in situ all learning depends on the sensing")
            options = replace(options, memory=None)
        # A classifier of the learner's features then suits these, unless layers or labels add any.
        own = labels or options.windows or options.network_codes or max(options.architecture.used)
        wanted = replace(
            self._recovery_options(filters), features=None if own else features, complete=complete
        )
        recipe = kind(dataset, options, wanted, rng, labels)
        return recipe.fit(layout, camera, once)

    def _read(
        self,
        model: CompressiveModel,
        X: ArrayLike,
        image_shape: object,
        sensing: Sensing | None,
        measured: bool,
    ) -> Dataset:
        shape, owner = check_image_shape(image_shape), type(self).__name__
        if model.layout.measured or not measured:
            self._check_names(X)
        if measured:
            return read_new_measurements(model, X, shape, sensing, owner)
        dataset = read_new_images(model, X, shape, owner, MEASUREMENTS_HINT)
        per_image = read_per_image(sensing, len(dataset.samples))
        for one in set(dataset.image_shapes) if per_image or not model.complete else ():
            model.camera.count(one, per_image)
        return replace(dataset, per_image_sensing=per_image)

    def _run(
        self,
        output: Output,
        X: ArrayLike,
        image_shape: object = None,
        sensing: Sensing | None = None,
    ) -> Any:
        model = self._current()
        return self._map(model, output, self._read(model, X, image_shape, sensing, self._measured))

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
        model = replace(self._current(), complete=False)
        return batches.measure(model.camera, self._read(model, images, None, sensing, False))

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
            Pooled responses to the images, which are recovered as far as ``transform_max_iter``
            says, or the flattened codes.
        """
        model = self._current()
        return self._features(model, self._read(model, X, None, sensing, self._measured))

    def _features(self, model: CompressiveModel, dataset: Dataset) -> Array:
        if (most := self.transform_max_iter) == "auto":  # Codes go on changing to the end.
            model = (self.features == "pooled" and model.hastened(SETTLED)) or model
        elif most and (hasty := model.hastened(Haste(int(most)))):
            model = hasty
        elif most:
            warn_of_stale({"transform_max_iter"})
        if self.memory is not None and not dataset.per_image_sensing:
            model = model.sharing(repr(self.memory))
        return self._columns(self._map(model, self.features, dataset))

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
            With ``prior="l1"`` they decode to ``reconstruct(X)``. With the others they are the
            codes of the recovered image, and decode to a sparse approximation of it.
        """
        return self._run("codes", X, sensing=sensing)

    def reconstruct(
        self,
        X: ArrayLike,
        image_shape: tuple[int, ...] | None = None,
        sensing: Sensing | None = None,
        *,
        return_std: bool = False,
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
        return_std : bool, default=False
            Also return a map of the error, which takes two more recoveries.

        Returns
        -------
        images : ndarray of shape (n, h, w) or (n, h, w, channels)
            In the user's units; a list if the sizes differ.
        std : ndarray of the same shape
            With ``return_std``: the estimated standard deviation of the error at each pixel.
        """
        if not return_std:
            return self._run("images", X, image_shape, sensing)
        pairs = self._run("images and deviations", X, image_shape, sensing)
        if isinstance(pairs, list):
            return tuple(list(part) for part in zip(*pairs, strict=True))
        return pairs[:, 0].copy(), pairs[:, 1].copy()

    def score(self, X: ArrayLike, y: object = None, sensing: Sensing | None = None) -> float:
        """Return the mean PSNR of the recovery, in dB.

        The peak is ``scale_`` or, after a fit in situ, that of X: no parameter moves it.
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
        return float(self._psnr(X, sensing).mean())

    def _psnr(self, X: ArrayLike, sensing: Sensing | None = None) -> Array:
        model = self._current()
        dataset = self._read(model, X, None, sensing, self._measured)
        peak = peak_of(dataset, model) if model.in_situ else model.units.scale
        scores = self._map(model, "score", dataset)
        return np.asarray(scores + 20 * np.log10(peak / model.units.scale))


def fit_with_labels(
    transformer: CompressiveCFATransformer, X: ArrayLike, sensing: Sensing | None, labels: Labels
) -> tuple[Array, Array]:
    """Fit a transformer with a classifier's labels. Return the weights and bias of a softmax."""
    dataset, given = transformer._read_training(X, sensing)

    def learn(part: Dataset, labels: Labels | None) -> CompressiveModel:
        return transformer._learn(X, part, given, False, labels)

    def features(model: CompressiveModel, part: Dataset) -> Array:
        transformer._keep(model, anew=True)
        if model.noise and not (model.in_situ or part.uneven):
            # The softmax must learn from features as noisy as those that it will be given.
            weights = model.camera.weights
            levels = model.noise / (1.0 if weights is None else weights)
            noise = partial(model.resumed_rng().normal, 0.0, levels)
            noisy, shape = batches.measure(model.camera, part, noise), part.image_shapes[0]
            part = read_new_measurements(model, noisy, shape, part.per_image_sensing, "fit")
        return transformer._features(model, part)

    return learn_with_labels(dataset, labels, transformer._options(), learn, features)
