"""Compressive convolutional factor analysis with one layer."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, cast

import joblib
import numpy as np
from joblib import Memory
from numpy.random import RandomState
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import StrOptions, validate_parameter_constraints
from sklearn.utils.validation import check_is_fitted

from skcfa._dictionary.architecture import Architecture
from skcfa._dictionary.coding import Eta
from skcfa._dictionary.filters import filter_dot, normalize
from skcfa._estimators.base import SCORE_CAP, Compute, ConvolutionalTransformer
from skcfa._estimators.docs import fill_docstring
from skcfa._estimators.given_dictionary import is_fitted_learner
from skcfa._estimators.new_model import (
    DEFAULT_CSR,
    DEFAULT_STEPS,
    MEASUREMENTS_HINT,
    new_model,
    read_training,
)
from skcfa._estimators.parameters import (
    COMMON,
    COUNT,
    NOISE,
    SEQUENCE,
    Constraints,
    Seed,
    axes_of,
    is_same_value,
    read_eta,
    warn_of_unused,
)
from skcfa._fitting.from_images import fit_on_images, update_on_images
from skcfa._fitting.in_situ import fit_in_situ, update_in_situ
from skcfa._fitting.model import CompressiveModel
from skcfa._fitting.with_labels import fit_with_labels
from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import draw_seed
from skcfa._inputs.measurements import read_noise_levels
from skcfa._inputs.read import read_batch
from skcfa._inputs.units import warn_of_other_units
from skcfa._noise.faults import Fault
from skcfa._noise.held_out import HeldOut
from skcfa._noise.model import NoiseModel, typical_level
from skcfa._priors.value_range import ValueRange, bounds_in
from skcfa._recovery.batch import Candidate, Recovered, recover_batch
from skcfa._recovery.candidates import denoiser_candidates, widest_span
from skcfa._recovery.denoising import denoise_once, read_pixel_noise
from skcfa._recovery.lasso import lasso
from skcfa._recovery.measurements import Measurements
from skcfa._recovery.plug_and_play import Prior
from skcfa._recovery.report import Flags, blank_reports, warn_of_reports
from skcfa._recovery.solution import Solution
from skcfa._recovery.units import implied_range
from skcfa._runtime.arrays import check_value_range, to_complex
from skcfa._runtime.geometry import check_image_shape, decibels, inner_shape, planar_shape, to_rows
from skcfa._runtime.memo import Recent
from skcfa._runtime.types import Array, ImageShape
from skcfa._runtime.workers import Workers
from skcfa._supervised.labels import Labels
from skcfa.sensing._base import Sensing
from skcfa.sensing._mask import WholeImage
from skcfa.sensing._resolve import DRAWN_SENSINGS, SensingLike, as_sensing, draw_sensing

_DESIGNS = ("learned", "learned-binary")
_NAMES = (*DRAWN_SENSINGS, *_DESIGNS)
_MEASURED_VALUES = 2**22  # The most values of images that are measured at a time.

# With ``transform_max_iter="auto"``, pooled features come from a recovery with these limits.
_FEATURES_MAX_ITER = 6
_FEATURES_TOL = 0.05
# A short recovery has larger errors than those of ``fit``, so only a gross one counts as unusual.
# This is the error over the image's standard deviation.
_GROSS_ERROR = 0.8
#: The latest recoveries for ``transform``, which the candidates of a search share.
_RECENT = Recent(most_bytes=2**26)


@fill_docstring
class CompressiveCFATransformer(ConvolutionalTransformer[CompressiveModel]):
    """Recover images, and features of them, from a few linear measurements of each.

    The model is ``y = A x + noise`` and ``x = Σ filter * code``, with sparse codes and x within
    ``value_range``. ``fit`` learns the filters, which give the codes and the features, and builds a
    denoiser on them: the factor model. It recovers with that or with the pretrained network,
    whichever does better on held-out data.

    The first six parameters are those that most people set.
    See :doc:`/guide/parameters`.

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
        "unrolled_steps": [COUNT],
        "transform_max_iter": [StrOptions({"auto"}), None, COUNT],
        "sensing": "no_validation",
        "dictionary": "no_validation",
    }

    _ADJUSTABLE = ConvolutionalTransformer._ADJUSTABLE | {
        "sensing",
        "input",
        "noise",
        "value_range",
        "transform_max_iter",
    }
    _FIRST_SIZE: ClassVar[int] = 7  # The default size of the first layer's filters.

    def __init__(
        self,
        n_filters: int = 16,
        filter_size: int | tuple[int, ...] = 7,
        *,
        csr: float = DEFAULT_CSR,
        sensing: SensingLike | str = "gaussian",
        input: str = "images",
        learn_from: str = "auto",
        dictionary: ArrayLike | BaseEstimator | None = None,
        value_range: tuple[float, float] | str | None = "auto",
        noise: float | str | ArrayLike = "auto",
        prior: str = "adaptive",
        unrolled_steps: int = DEFAULT_STEPS,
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
        self.n_filters = n_filters
        self.filter_size = filter_size
        self.csr = csr
        self.sensing = sensing
        self.input = input
        self.learn_from = learn_from
        self.dictionary = dictionary
        self.value_range = value_range
        self.noise = noise
        self.prior = prior
        self.unrolled_steps = unrolled_steps
        self.image_shape = image_shape
        self.channels = channels
        self.sparsity = sparsity
        self.alpha = alpha
        self.eta = eta
        self.positive = positive
        self.positive_filters = positive_filters
        self.features = features
        self.windows = windows
        self.max_iter = max_iter
        self.transform_max_iter = transform_max_iter
        self.tol = tol
        self.batch_size = batch_size
        self.memory = memory
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def sensing_(self) -> SensingLike | None:
        model = self._model
        if model.sensing is None and not model.complete and "sensing" not in self._changed():
            return None
        return cast(SensingLike, self._sensing_for(model.layout.image_shape).as_given())

    @property
    def prior_(self) -> str:
        return self._model.prior.denoiser.name if self._model.prior else "l1"

    @property
    def eta_(self) -> Eta:
        return cast(Eta, read_eta(self.eta) or self._model.eta)

    @property
    def value_range_(self) -> tuple[float, float] | None:
        return self._value_range(self._model)

    @property
    def noise_(self) -> float:
        return (
            self._model.estimated_noise if isinstance(self.noise, str) else self._stated_noise_level
        )

    @property
    def learn_from_(self) -> str:
        return "measurements" if self._model.in_situ else "images"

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
        if not isinstance(self.noise, str):
            read_noise_levels(self.noise)

    def fit(
        self, X: ArrayLike, y: object = None, sensing: SensingLike | None = None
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
        self._commit(self._fit(X, sensing, stream=False))
        return self

    def fit_transform(
        self, X: ArrayLike, y: object = None, sensing: SensingLike | None = None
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
        self, X: ArrayLike, y: object = None, sensing: SensingLike | None = None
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
            self._commit(self._fit(X, sensing, stream=True))
            return self
        self._check_fitted()
        model = copy.copy(self._model)
        image_shape = model.layout.image_shape
        batch = self._read(X, sensing=sensing, measured=model.in_situ and self._is_measured)
        if model.in_situ and model.layout.n_features and set(batch.shapes) != {image_shape}:
            raise ValueError(
                f"In situ, partial_fit needs images of shape {self.image_shape_}. Crop them."
            )
        if "sensing" in self._changed() or (model.complete and not self._is_complete):
            # What was found about the old detector does not hold for this one.
            model = replace(
                model,
                sensing=self._sensing_for(image_shape),
                complete=False,
                noise_law=None,
                fault=Fault(),
            )
        update = update_in_situ if model.in_situ else update_on_images
        update(self, model, batch, model.resumed_rng())
        self._commit(model)
        return self

    def measure(self, images: ArrayLike, sensing: SensingLike | None = None) -> Any:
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
        self._check_fitted()
        return self._measure(self._read(images, sensing=sensing, measured=False))

    def transform(self, X: ArrayLike, sensing: SensingLike | None = None) -> Array:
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
        self._check_fitted(self._unused_in_recovery())
        return self._features(self._read(X, sensing=sensing, measured=self._is_measured))

    def encode(self, X: ArrayLike, sensing: SensingLike | None = None) -> Any:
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
        self._check_fitted()
        batch = self._read(X, sensing=sensing, measured=self._is_measured)
        return self._encode(batch, self._recover)

    def reconstruct(
        self,
        X: ArrayLike,
        image_shape: tuple[int, ...] | None = None,
        sensing: SensingLike | None = None,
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
        self._check_fitted(self._unused_in_recovery())
        batch = self._read(X, image_shape, sensing=sensing, measured=self._is_measured)
        if not return_std:
            return self._reconstruct(batch)
        pairs = self._map_recovery(
            self._reconstruct_with_std_part,
            batch,
            lambda shape: (2, *self._image_shape_out(shape)),
            label="Recovering",
        )
        if isinstance(pairs, list):
            return tuple(list(part) for part in zip(*pairs, strict=True))
        return pairs[:, 0].copy(), pairs[:, 1].copy()

    def denoise(self, X: ArrayLike, noise: float | str | ArrayLike = "auto") -> Any:
        """Remove noise from whole images, with the prior that ``fit`` chose.

        The sensing plays no part, and neither do ``input`` and the estimator's own ``noise``.

        Parameters
        ----------
        X : array-like
            Noisy images of any size, in the units of the images of ``fit``.
        noise : float, array-like, "auto" or "poisson", default="auto"
            The noise's standard deviation, in those units, as in :func:`~skcfa.denoise`. With a
            number it takes one pass of the denoiser, which is quick enough for use inside another
            solver. ``prior="l1"`` has no use for it, and denoises by ``alpha`` alone.

        Returns
        -------
        images : ndarray of shape (n, h, w) or (n, h, w, channels)
            In the units of X; a list if the sizes differ.
        """
        self._check_fitted(self._unused_in_recovery())
        validate_parameter_constraints({"noise": NOISE}, {"noise": noise}, "denoise")
        if self._model.prior is None and not is_same_value(noise, "auto"):
            warn_of_unused("noise", noise, 'as prior="l1" denoises by alpha alone')
        batch = self._read_images(X)
        compute = partial(self._denoise_part, noise)
        images, reports = self._map(compute, batch, self._image_shape_out, label="Denoising")
        warn_of_reports(reports, WholeImage(batch.shapes[0]))
        return images

    def score(self, X: ArrayLike, y: object = None, sensing: SensingLike | None = None) -> float:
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
        return float(self._psnr(X, sensing).mean(dtype=np.float64))

    # Settings.

    @property
    def _is_measured(self) -> bool:
        return bool(self.input == "measurements")

    @property
    def _learns_in_situ(self) -> bool:
        return bool(
            (self.input if self.learn_from == "auto" else self.learn_from) == "measurements"
        )

    @property
    def _draws_sensing(self) -> bool:
        return isinstance(self.sensing, str) and self.sensing in DRAWN_SENSINGS

    @property
    def _designs_sensing(self) -> bool:
        return isinstance(self.sensing, str) and self.sensing in _DESIGNS

    @property
    def _fine_tuning_steps(self) -> int:
        """The most steps of fine-tuning the network. At 0, no fine-tuned network is tried."""
        return int(self.unrolled_steps) if self.prior == "learned" else 0

    @property
    def _stated_noise_level(self) -> float:
        """The typical level in ``noise``, or 0 if it states none."""
        return 0.0 if isinstance(self.noise, str) else typical_level(read_noise_levels(self.noise))

    @property
    def _states_noise(self) -> bool:
        return bool(self._stated_noise_level) or is_same_value(self.noise, "poisson")

    def _stated_noise(self, sensing: Sensing) -> NoiseModel:
        """Return the noise model that ``noise`` states for a sensing's measurements."""
        if isinstance(self.noise, str):
            return NoiseModel(photons=self.noise == "poisson")
        (levels,) = read_noise_levels(self.noise, sensing)
        return NoiseModel.from_levels(levels, sensing)

    def _noise_model(self, model: CompressiveModel, sensing: Sensing) -> NoiseModel:
        """Return the noise model for a recovery. The paper's objective has none.

        What ``fit`` found about a detector holds only for the sensing that it was found through.
        """
        if model.prior is None:
            return NoiseModel()
        noise = self._stated_noise(sensing)
        if sensing is not model.sensing:
            return noise
        return replace(noise, usual_law=model.noise_law, usual_fault=model.fault)

    def _simulated_noise(self, model: CompressiveModel, sensing: Sensing) -> NoiseModel:
        """Return the noise model in our units, for measurements that no detector took."""
        noise = self._stated_noise(sensing) if model.prior else NoiseModel()
        return replace(noise.in_units(model.units), photons=False)

    def _stated_range(self, model: CompressiveModel) -> tuple[float, float] | None:
        if model.prior is None or isinstance(self.value_range, str):
            return None
        return check_value_range(self.value_range)

    def _value_range(self, model: CompressiveModel) -> tuple[float, float] | None:
        return (
            model.inferred_range if isinstance(self.value_range, str) else self._stated_range(model)
        )

    def _bounds(self, model: CompressiveModel) -> ValueRange:
        """Return the stated or the inferred range of the pixels, in our units."""
        bounds = bounds_in(model.units, self._value_range(model))
        is_inferred = model.non_negative and self._stated_range(model) is None
        return bounds.at_least(model.units.level(0.0)) if is_inferred else bounds

    def _architecture(self) -> Architecture:
        return replace(super()._architecture(), axes=self._axes(self.filter_size))

    def _axes(self, filter_size: object) -> int:
        """Return ``axes_of`` the filters' size, or else of that of a learner in ``dictionary``."""
        return axes_of(filter_size) or axes_of(getattr(self.dictionary, "filter_size", 0))

    def _coding(self, model: CompressiveModel) -> dict[str, Any]:
        if model.prior is None:
            return super()._coding(model) | {"pursuit": False}
        # Beside a denoiser, eta is only the prior's weight, and sparsity alone bounds the codes.
        return super()._coding(model) | {"eta": None, "alpha_is_floor": False}

    def _cache(self, model: CompressiveModel) -> Memory | None:
        return None if model.in_situ else super()._cache(model)

    def _lasso(
        self, model: CompressiveModel, max_iter: int | None = None
    ) -> Callable[..., Solution]:
        """Return the paper's solver, with at most ``max_iter`` iterations."""
        settings = self._coding(model)
        del settings["pursuit"]
        settings["eta"] = settings["eta"] or model.eta
        settings["max_iter"] = min(settings["max_iter"], max_iter or math.inf)
        return partial(lasso, dictionary=model.dictionary, **settings)

    def _prior_weight(self) -> tuple[float, float]:
        """Return the prior's first and last weight: ``alpha / eta``, over its automatic value."""
        model = self._model
        etas = np.resize(cast(Eta, model.eta), 2) / np.resize(self.eta_, 2)
        first, last = (self.alpha_ / model.alpha * etas).tolist()
        return first, last

    def _unused_in_recovery(self) -> set[str]:
        """Name the adjustable parameters that have no effect unless images are coded."""
        is_trained = self.__sklearn_is_fitted__() and self._model.factors
        codes_images = self.features == "codes" or self.sparsity
        return {"max_iter"} if is_trained and not codes_images else set()

    def _check_fitted(self, unusable: Iterable[str] = ()) -> None:
        check_is_fitted(self)
        unusable = set(unusable)
        if self._model.prior is None:
            unusable |= {"noise", "value_range"}
        if self._designs_sensing:
            unusable.add("sensing")
        super()._check_fitted(unusable)

    # The sensing.

    def _make_sensing(self, image_shape: ImageShape, seed: int) -> Sensing:
        """Draw or check the sensing that the parameter names, for images of a shape."""
        if isinstance(self.sensing, str):
            return draw_sensing(self.sensing, float(self.csr), image_shape, seed)
        return as_sensing(self.sensing).for_shape(image_shape)

    def _fitted_sensing(self, model: CompressiveModel, image_shape: ImageShape) -> Sensing:
        """Return the sensing of ``fit`` for images of a shape. A random one is drawn again."""
        sensing = model.sensing
        if sensing and planar_shape(image_shape) == model.shape:
            return sensing
        if sensing and not self._draws_sensing:
            return model.memo.get(image_shape, lambda: sensing.for_shape(image_shape))
        if sensing or model.complete:
            return model.memo.get(image_shape, lambda: self._make_sensing(image_shape, model.seed))
        raise ValueError(
            "Each image had its own matrix in fit, so there is no shared one. Pass "
            "sensing=matrices here too."
        )

    def _sensing_for(self, image_shape: ImageShape) -> Sensing:
        """Return the sensing in force: that of ``fit``, unless the parameter has been changed."""
        model = self._model
        given = self.sensing
        if is_same_value(given, self._fitted_with["sensing"]):
            return self._fitted_sensing(model, image_shape)
        # The parameter is kept in the cache too, so that no other object can come to have its id.
        key = id(given), image_shape
        return model.memo.get(key, lambda: (given, self._make_sensing(image_shape, model.seed)))[1]

    @property
    def _is_complete(self) -> bool:
        """Whether images would be measured whole and without noise, and so need no recovery."""
        return self._model.complete and not self._changed() & {"sensing", "noise"}

    # Learning.

    def _fit(self, X: ArrayLike, sensing: SensingLike | None, *, stream: bool) -> CompressiveModel:
        """Learn a new model. With ``stream``, this is the first call of ``partial_fit``."""
        self._validate_params()
        rng = check_random_state(self.random_state)
        seed = draw_seed(rng)
        batch, given = read_training(self, X, sensing, seed)
        model = new_model(self, X, batch, given, seed)
        self._learn(model, batch, rng, stream=stream)
        return model

    def _fit_with_labels(
        self, X: ArrayLike, sensing: SensingLike | None, labels: Labels
    ) -> tuple[Array, Array]:
        """Fit for a ``CFAClassifier``, and return the weights and the bias of its softmax."""
        rng = check_random_state(self.random_state)
        seed = draw_seed(rng)
        batch, given = read_training(self, X, sensing, seed)
        start = partial(
            new_model, self, X, given=given, seed=seed, supervised=bool(labels.supervision)
        )
        return fit_with_labels(self, batch, labels, start, rng)

    def _learn(
        self,
        model: CompressiveModel,
        batch: Batch,
        rng: RandomState,
        *,
        stream: bool = False,
        labels: Labels | None = None,
    ) -> None:
        """Fill in a new model, from a batch of clean images or of measurements."""
        if model.in_situ:
            fit_in_situ(self, model, batch, rng, stream=stream)
        else:
            fit_on_images(self, model, batch, rng, stream=stream, labels=labels)

    def _follow_filters(self, model: CompressiveModel, old_filters: Array) -> None:
        """Move the factor model's copy of the filters too. It keeps its norms, and its training."""
        if not model.factors or model.factors.weights["filters0"].shape != old_filters.shape:
            return
        weights = model.factors.weights
        own = weights["filters0"]
        change = normalize(model.dictionary.filters[0]) - normalize(old_filters)
        moved = own + change * np.sqrt(filter_dot(own, own))
        model.set_factors(
            model.factors.with_weights(weights | {"filters0": moved.astype(np.float32)})
        )

    # Reading X after a fit.

    def _read_images(
        self, X: ArrayLike, image_shape: object = None, sensing: SensingLike | None = None
    ) -> Batch:
        self._check_names(X)
        batch = read_batch(
            X,
            owner=type(self).__name__,
            image_shape=check_image_shape(image_shape),
            sensing_per_image=sensing,
            fitted=self._model.layout,
            hint=MEASUREMENTS_HINT,
        )
        if self._model.prior is None:  # A recovery with a denoiser checks each image itself.
            self._check_units(batch)
        return batch

    def _read(
        self,
        X: ArrayLike,
        image_shape: object = None,
        *,
        sensing: SensingLike | None,
        measured: bool,
    ) -> Batch:
        """Check images or measurements against the fit and against their sensing."""
        model = self._model
        if not measured:
            batch = self._read_images(X, image_shape, sensing)
            if sensing is None and not self._is_complete:
                for shape in set(batch.shapes):
                    self._sensing_for(shape)
            return batch

        if model.layout.measured:
            self._check_names(X)
        stated = check_image_shape(image_shape)
        shape = inner_shape(stated, model.layout.axes) if stated else model.layout.image_shape
        batch = read_batch(
            X,
            owner=type(self).__name__,
            measured=True,
            image_shape=shape,
            sensing=self._sensing_for(shape) if sensing is None else None,
            sensing_per_image=sensing,
            fitted=model.layout,
        )
        if model.prior is None and sensing is None:
            data, _ = self._measurements(batch.load(slice(0, 8))).whiten()
            warn_of_other_units(2 * float(np.sqrt(np.mean(data.astype(np.float64) ** 2))))
        return batch

    def _sensing_of(self, part: Batch) -> Sensing:
        """Return the sensing of some images of one size."""
        return part.sensing or self._sensing_for(part.shapes[0])

    def _measure(self, batch: Batch) -> Array | list[Array]:
        """Return the measurements of images as the user gets them."""
        first = batch.source[0] if isinstance(batch.source, list) else batch.source
        dtype = np.float32 if first.dtype.type is np.float32 else np.float64
        most = 1 if batch.uneven else max(_MEASURED_VALUES // math.prod(batch.shapes[0]), 1)
        results = []
        for index in Workers(1).split(len(batch), most):
            part = batch.load(index)
            sensing = self._sensing_of(part)
            rows = sensing.measure(part.source).astype(dtype, order="C")
            results.append(to_complex(rows) if sensing.is_complex else rows)
        return [rows[0] for rows in results] if batch.uneven else np.concatenate(results)

    def _measurements(self, part: Batch) -> Measurements:
        """Return the measurements in a part of a batch, simulating them if it holds images."""
        model = self._model
        sensing = self._sensing_of(part)
        if part.measured:
            return Measurements(
                part.source, sensing, model.units, self._noise_model(model, sensing)
            )
        rows = sensing.measure(to_rows(model.units.normalize(part.planar())))
        return Measurements(rows, sensing, noise=self._simulated_noise(model, sensing))

    # Recovering a part of a batch.

    def _recover(self, part: Batch, *, return_std: bool = False, **limits: Any) -> Recovered:
        """Recover a part of a batch. ``limits`` are ``max_iter`` and ``tol``, to cut that short."""
        if self._is_complete and not (part.measured or part.sensing):
            images = self._model.units.normalize(part.planar()).astype(np.float32)
            return Recovered.exact(images)
        return self._solve(self._measurements(part), return_std=return_std, **limits)

    def _solve(
        self,
        measurements: Measurements,
        *,
        return_std: bool = False,
        max_iter: int | None = None,
        tol: float = 0.0,
        prior: Prior | None = None,
    ) -> Recovered:
        """Run ``recover_batch`` with the settings in force, and the fitted prior or another."""
        model = self._model
        prior = prior or model.prior
        if prior is None:
            candidate = Candidate(self._lasso(model, max_iter))
            return recover_batch(measurements, [candidate], check=False, return_std=return_std)
        if max_iter:
            prior = replace(prior, error_limit=_GROSS_ERROR, clipped_limit=np.inf)
        bounds = bounds_in(model.units, self._stated_range(model))
        candidates = denoiser_candidates(
            prior,
            measurements.sensing.planar_shape,
            bounds=bounds,
            inferred_bounds=self._bounds(model),
            zero=model.units.level(0.0),
            prior_weight=self._prior_weight(),
            max_iter=max_iter,
            tol=tol,
        )
        found = recover_batch(
            measurements, candidates, span=widest_span(prior, bounds), return_std=return_std
        )
        if max_iter or not (self.sparsity and model.factors):  # Formats 1 and 2 have no factors.
            return found

        # What was not measured is replaced by the synthesis of the bounded codes.
        images = found.images
        coded = model.dictionary.encode(images, **self._coding(model))
        low, high = (extreme(images, (1, 2, 3), keepdims=True) for extreme in (np.min, np.max))
        _, sensor = measurements.whiten()
        images = sensor.project(np.clip(coded.images, low, high), sensor.forward(images))
        return found._replace(images=bounds.project(images), codes=coded.codes)

    def _recover_for_features(self, key: str | None, part: Batch) -> Recovered:
        """Recover as far as ``transform_max_iter`` says. Calls with one key share the result."""
        limits = self._feature_limits()
        if key is None:
            return self._recover(part, **limits)
        key = joblib.hash((key, part.source, part.shapes, part.measured))
        return Recovered(*_RECENT.get(key, lambda: self._recover(part, **limits)))

    def _feature_limits(self) -> dict[str, Any]:
        if self.transform_max_iter != "auto":
            return {"max_iter": self.transform_max_iter}
        if self.features == "pooled" and self._model.prior:  # Codes go on changing to the end.
            return {"max_iter": _FEATURES_MAX_ITER, "tol": _FEATURES_TOL}
        return {}

    def _recovery_key(self, batch: Batch) -> str | None:
        """Return a hash of all that the recovery for ``transform`` depends on, if it may be shared.

        It is shared only with ``memory``, as in a search. A short one ignores ``sparsity``.
        """
        model = self._model
        if self.memory is None or model.prior is None or batch.sensing or self._is_complete:
            return None
        sensing = self._sensing_for(model.layout.image_shape)
        # The user's operator may not be hashable, so its measurements of some noise stand for it.
        probe = sensing.measure(np.random.RandomState(0).randn(1, math.prod(model.shape)))
        limits = self._feature_limits()
        codes_images = self.sparsity and not limits.get("max_iter")
        coding = (model.dictionary.banks, self._coding(model)) if codes_images else None
        settings = self._prior_weight(), self.noise, self.value_range, limits, coding
        learned = model.prior, model.units, model.inferred_range
        return str(joblib.hash((repr(self.memory), probe, learned, settings)))

    # Each output, for a whole batch and then for a part of one.

    def _map_recovery(
        self,
        compute: Compute,
        batch: Batch,
        shape_of: Callable[[ImageShape], tuple[int, ...]],
        **options: Any,
    ) -> Any:
        """Return the outputs of ``_map``, and warn of what the recoveries found."""
        outputs, reports = self._map(compute, batch, shape_of, **options)
        if not self._is_complete or batch.measured or batch.sensing:
            warn_of_reports(reports, self._sensing_of(batch))
        return outputs

    def _reconstruct(self, batch: Batch) -> Any:
        images = self._map_recovery(
            self._reconstruct_part, batch, self._image_shape_out, label="Recovering"
        )
        self._warn_if_all_zero(images, batch)
        return images

    def _encode(self, batch: Batch, recover: Callable[[Batch], Recovered]) -> Any:
        compute = partial(self._encode_part, recover)
        codes = self._map_recovery(compute, batch, self._model.code_shape, label="Coding")
        self._warn_if_all_zero(codes, batch)
        return codes

    def _features(self, batch: Batch) -> Array:
        recover = partial(self._recover_for_features, self._recovery_key(batch))
        if self.features == "codes":
            return self._flatten_codes(self._encode(batch, recover))
        features = self._map_recovery(
            partial(self._pool_part, recover),
            batch,
            self._columns_shape,
            label="Coding",
            holds_codes=self._model.prior is None,
        )
        return cast(Array, features)

    def _extra_columns(self) -> list[str]:
        return [f"class{k}" for k in range(self._model.n_class_scores)]

    def _psnr(self, X: ArrayLike, sensing: SensingLike | None = None) -> Array:
        self._check_fitted(self._unused_in_recovery())
        batch = self._read(X, sensing=sensing, measured=self._is_measured)
        scores = self._map_recovery(self._score_part, batch, lambda _: (), label="Scoring")
        if not self._model.in_situ:
            return cast(Array, scores)
        # In situ the scale depends on the parameters, so the peak is taken from X instead.
        low, high = batch.low, batch.high
        if batch.measured:
            first = self._measurements(batch.load(slice(0, 16)))
            low, high = implied_range(first, tail=0.001, precise=True)
        peak = (high - low if np.any(self._model.units.offset) else max(-low, high)) or 1.0
        return np.asarray(scores + 20 * np.log10(peak / self._model.units.scale))

    def _reconstruct_part(self, part: Batch) -> tuple[Array, Array]:
        found = self._recover(part)
        return to_rows(self._model.units.restore(found.images)), found.reports

    def _reconstruct_with_std_part(self, part: Batch) -> tuple[Array, Array]:
        units = self._model.units
        found = self._recover(part, return_std=True)
        std = found.std * np.float64(units.scale) * units.gains
        return np.stack([to_rows(units.restore(found.images)), to_rows(std)], axis=1), found.reports

    def _encode_part(
        self, recover: Callable[[Batch], Recovered], part: Batch
    ) -> tuple[Array, Array]:
        model = self._model
        found = recover(part)
        codes = found.codes
        if not codes.size:
            codes = model.dictionary.encode(found.images, **self._coding(model)).codes
        return self._user_codes(codes, found.images.shape[1:]), found.reports

    def _pool_part(self, recover: Callable[[Batch], Recovered], part: Batch) -> tuple[Array, Array]:
        model = self._model
        found = recover(part)
        features = self._pooled_features()(model.units.restore(found.images))
        if not (model.decoder and model.n_class_scores):
            return features, found.reports
        # The decoder reads the measurements as they were, unless they held outliers or an offset.
        data, sensor = self._measurements(part).whiten()
        is_sound = (found.reports["flags"] & Flags.OUTLIERS == 0) & (found.reports["offset"] == 0)
        images = np.where(
            is_sound[:, None, None, None], sensor.project(found.images, data), found.images
        )
        return np.hstack([features, model.decoder.class_scores(images)]), found.reports

    def _score_part(self, part: Batch) -> tuple[Array, Array]:
        if not part.measured:
            found = self._recover(part)
            truth = self._model.units.normalize(part.planar())
            return decibels(found.images - truth, SCORE_CAP), found.reports
        measurements = self._measurements(part)
        held = HeldOut(*measurements.whiten())
        found = self._solve(replace(measurements, hold_out=True))
        return decibels(held.residual(found.images), SCORE_CAP), found.reports

    def _denoise_part(self, noise: float | str | ArrayLike, part: Batch) -> tuple[Array, Array]:
        model = self._model
        image_shape = part.shapes[0]
        if model.prior and not isinstance(noise, str):
            sigma = read_pixel_noise(
                noise, self._image_shape_out(image_shape), planar_shape(image_shape)
            )
            images = denoise_once(
                part.planar(),
                sigma,
                model.prior.denoiser,
                model.units,
                bounds=bounds_in(model.units, self._stated_range(model)),
                inferred_bounds=self._bounds(model),
            )
            return to_rows(images), blank_reports(len(part))
        sensing = model.memo.get(
            ("whole", image_shape), lambda: WholeImage(image_shape).for_shape(image_shape)
        )
        noise_model = NoiseModel(photons=is_same_value(noise, "poisson"))
        measurements = Measurements(part.source, sensing, model.units, noise_model)
        # Every pixel is measured, so a Gaussian model would have nothing to fill in.
        found = self._solve(measurements, prior=model.prior and replace(model.prior, gaussian=None))
        return to_rows(model.units.restore(found.images)), found.reports
