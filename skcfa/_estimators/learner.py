"""Convolutional dictionary learning from clean images."""

import copy
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
from joblib import Memory
from numpy.typing import ArrayLike
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if

from skcfa._dictionary.architecture import Architecture
from skcfa._dictionary.coding import Eta, automatic_schedule
from skcfa._dictionary.learning import choose_alpha
from skcfa._estimators.base import SCORE_CAP, ConvolutionalTransformer
from skcfa._estimators.docs import fill_docstring
from skcfa._estimators.parameters import (
    COMMON,
    Constraints,
    Seed,
    is_same_value,
    read_eta,
    warn_of_unused,
)
from skcfa._events.finder import EventFinder
from skcfa._events.table import tabulate
from skcfa._fitting.dictionary import (
    in_units_of,
    learn_features,
    learn_first_layer,
    start_dictionary,
)
from skcfa._fitting.events import fit_events, update_events
from skcfa._fitting.model import Model
from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import draw_seed, preview
from skcfa._inputs.read import read_batch
from skcfa._inputs.units import with_image_units
from skcfa._recovery.report import blank_reports
from skcfa._runtime.geometry import check_image_shape, decibels, planar_shape, to_rows
from skcfa._runtime.types import Array
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning


def _has_background(learner: "ConvDictionaryLearner") -> bool:
    if not learner.fit_background:
        raise AttributeError("Events are found only with fit_background=True.")
    return True


@fill_docstring
class ConvDictionaryLearner(ConvolutionalTransformer[Model]):
    """Learn convolutional filters, and the sparse codes or the events that data are made of.

    Filters of norm 1 and codes minimise the sum, over images x divided by ``scale_``, of::

        ½ ‖x - Σ filter * code‖² + alpha ‖codes‖₁

    Where smooth shading outweighs the detail, the filters are learned on x less most of it.

    With ``fit_background=True``, the data are a few events on a background of noise, drift or hum,
    which is learned too. The filters are then the shapes that recur, and ``find_events`` says
    where.

    The first six parameters are those that most people set. The rest start with the paper's
    algorithm. See :doc:`/guide/parameters`.

    Parameters
    ----------
    {filters}
    fit_background : bool, default=False
        Learn a background with the filters, for signals or pictures. The codes have one
        non-zero for each event, ``reconstruct`` gives the events alone, and NaN marks a gap.
        ``alpha`` is the least size of an event, in local standard deviations of the background,
        and ``max_iter`` counts rounds. Filters are ordered by how much they explain, and any that
        are not needed get no events.
    {layout}
    {max_iter}
    {paper}
    {further}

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

    _parameter_constraints: ClassVar[Constraints] = {**COMMON, "fit_background": ["boolean"]}

    def __init__(
        self,
        n_filters: int = 16,
        filter_size: int | tuple[int, ...] = 7,
        *,
        fit_background: bool = False,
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
        self.n_filters = n_filters
        self.filter_size = filter_size
        self.fit_background = fit_background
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
        self.tol = tol
        self.batch_size = batch_size
        self.memory = memory
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.verbose = verbose

    @property
    def eta_(self) -> Eta:
        model = self._model
        schedule = automatic_schedule(
            model.dictionary.for_solver(model.shape[0]),
            model.shape,
            alpha=self.alpha_,
            max_iter=self.max_iter,
            tol=self.tol,
        )
        eta: Eta = self._coding(model)["eta"] or schedule.eta
        return eta[1] if isinstance(eta, tuple) else eta

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = bool(self.fit_background)
        return tags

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
        self._commit(self._fit(X, stream=False))
        return self

    def partial_fit(self, X: ArrayLike, y: object = None) -> "ConvDictionaryLearner":
        """Go once through X, updating the filters. The first call fixes ``scale_`` and ``alpha_``.

        With ``fit_background=True`` it learns from X and from a bounded sample of what earlier
        calls of ``partial_fit`` were given, which the model holds. The order of the filters may
        then change.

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
            self._commit(self._fit(X, stream=True))
            return self
        self._check_fitted()
        batch = self._read(X)
        model = copy.copy(self._model)
        rng = model.resumed_rng()
        if model.events:
            update_events(self, model, batch, rng)
        else:
            batch = in_units_of(model, batch)
            learn_first_layer(self, model, batch, rng, one_pass=True)
            learn_features(self, model, batch, stream=True)
        self._commit(model)
        return self

    @available_if(_has_background)
    def find_events(self, X: ArrayLike, *, details: bool = False) -> Array:
        """Find the places at which each filter occurs. It needs ``fit_background=True``.

        Parameters
        ----------
        X : array-like
            Recordings or pictures of any size, in which NaN marks a gap.
        details : bool, default=False
            Add these fields. ``peak`` is where the event's filter is strongest, between samples:
            take intervals from it, as ``start`` is only the edge of a window. Pictures have
            ``peak_row`` and ``peak_column``. ``snr`` is the event's size, in local standard
            deviations of the background. ``explained`` is the share of its window's whitened power
            that the events account for. Frames or series with an index of times also get the
            peak's ``time``.

        Returns
        -------
        events : structured ndarray of shape (n_events,)
            Sorted by sample and place, with the fields ``sample``, ``filter``, ``start`` and
            ``amplitude``. Above the background, ``X[sample][start : start + length]`` is about
            ``amplitude * components_[filter]``. Pictures have ``row`` and ``column`` in place of
            ``start``. An event lies wholly within its sample.
        """
        batch = self._read_for_events(X)
        events = self._event_finder(self._model).events(batch, self._workers)
        return tabulate(events, X, signals=self._holds_signals, details=details)

    @available_if(_has_background)
    def anomaly_map(self, X: ArrayLike) -> Any:
        """Map what neither the events nor the background explain. It needs ``fit_background=True``.

        Parameters
        ----------
        X : array-like
            Recordings or pictures of any size, in which NaN marks a gap.

        Returns
        -------
        power : ndarray of shape (n, length) or (n, h, w)
            The whitened residual's mean square in a window of a filter's size. It is about 1 where
            the model holds, and NaN where too much is missing. It is a list if the sizes differ.
        """
        batch = self._read_for_events(X)
        maps = self._event_finder(self._model).anomalies(batch, self._workers)
        maps = [power[0] for power in maps] if self._holds_signals else maps
        return maps if batch.ragged else np.array(maps)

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
        if self.features == "codes":
            return self._flatten_codes(self.encode(X))
        # Pooled features do not come from the codes, though some come from the events.
        unusable = {"eta", "max_iter", "tol"}
        if not self.fit_background:
            unusable |= {"alpha", "positive"}
        self._check_fitted(unusable)
        features, _ = self._map(
            self._pool_part, self._read(X), self._columns_shape, label="Coding", holds_codes=False
        )
        return cast(Array, features)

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
        self._check_fitted()
        batch = self._read(X)
        codes, _ = self._map(self._encode_part, batch, self._model.code_shape, label="Coding")
        self._warn_if_all_zero(codes, batch)
        return codes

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
        self._check_fitted()
        batch = self._read(X, image_shape)
        images, _ = self._map(
            self._reconstruct_part, batch, self._image_shape_out, label="Recovering"
        )
        self._warn_if_all_zero(images, batch)
        return images

    def score(self, X: ArrayLike, y: object = None) -> float:
        """Return the mean PSNR of ``reconstruct``, in dB, with ``scale_`` as the peak.

        With ``fit_background=True`` it is the log-likelihood of a value, on average, less a cost
        for each event. On held-out data, copying the noise does not raise it.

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
        if not self.fit_background:
            return float(self._psnr(X).mean())
        batch = self._read_for_events(X)
        return self._event_finder(self._model).log_likelihood(batch, self._workers)

    # Learning.

    def _architecture(self) -> Architecture:
        architecture = super()._architecture()
        return (
            replace(architecture, separate_channels=False) if self.fit_background else architecture
        )

    def _coding(self, model: Model) -> dict[str, Any]:
        return super()._coding(model) | {"eta": read_eta(self.eta) or model.eta}

    def _fit(self, X: ArrayLike, *, stream: bool) -> Model:
        """Learn a new model. With ``stream``, this is the first call of ``partial_fit``."""
        self._validate_params()
        rng = check_random_state(self.random_state)
        batch = read_batch(
            X,
            owner=type(self).__name__,
            image_shape=check_image_shape(self.image_shape),
            axes=self._architecture().axes,
            gaps=bool(self.fit_background),
        )
        assert batch.layout
        if self.fit_background:
            self._check_for_events(batch, self._architecture().shapes(batch.layout)[0])
            return fit_events(self, batch, batch.layout, rng, stream=stream)

        model = Model(batch.layout, draw_seed(rng))
        batch = with_image_units(batch)
        model.units = batch.units
        model.alpha = choose_alpha(preview(batch, rng))
        start_dictionary(self, model, rng)
        learn_first_layer(self, model, batch, rng, one_pass=stream)
        learn_features(self, model, batch, stream=stream)
        return model

    def _check_for_events(self, batch: Batch, banks_shape: tuple[int, ...]) -> None:
        if len(banks_shape) > 5:
            raise ValueError(
                "fit_background=True is for signals and pictures, and filter_size has three axes. "
                "Give it one or two, and pass a volume's slices as pictures."
            )
        for name, default in {"eta": "auto", "channels": "shared", "batch_size": None}.items():
            value = getattr(self, name)
            if not is_same_value(value, default):
                warn_of_unused(name, value, "as with fit_background=True the codes are events")
        self._warn_if_too_short(batch, banks_shape)

    def _warn_if_too_short(self, batch: Batch, banks_shape: tuple[int, ...]) -> None:
        if all(np.less(planar_shape(shape)[1:], banks_shape[3:]).any() for shape in batch.shapes):
            warn(
                f"filter_size={self.filter_size} is larger than every sample, of shape "
                f"{batch.shapes[0]}, so no event fits. For one recording, pass [X].",
                InputWarning,
            )

    # Using the model.

    def _read(self, X: ArrayLike, image_shape: object = None) -> Batch:
        """Check images against those of ``fit``."""
        self._check_names(X)
        batch = read_batch(
            X,
            owner=type(self).__name__,
            image_shape=check_image_shape(image_shape),
            fitted=self._model.layout,
            gaps=self._model.events is not None,
            hint="Check image_shape.",
        )
        self._check_units(batch)
        return batch

    def _read_for_events(self, X: ArrayLike) -> Batch:
        self._check_fitted()
        batch = self._read(X)
        self._warn_if_too_short(batch, self._model.dictionary.banks.shape)
        return batch

    def _event_finder(self, model: Model) -> EventFinder:
        assert model.events
        return EventFinder(
            model.events,
            filters=model.dictionary.filters[0][0],
            scale=model.units.scale,
            threshold=self._alpha(model),
            positive=bool(self.positive),
            sparsity=self.sparsity,
        )

    @property
    def _holds_signals(self) -> bool:
        return len(self._model.layout.image_shape) == 1 or self._model.layout.axes == 1

    def _extra_columns(self) -> list[str]:
        n_filters = self._model.dictionary.banks.shape[1] if self._model.events else 0
        return [
            f"filter{k}_event_{kind}" for kind in ("rate", "amplitude") for k in range(n_filters)
        ]

    def _psnr(self, X: ArrayLike) -> Array:
        self._check_fitted()
        scores, _ = self._map(self._score_part, self._read(X), lambda _: (), label="Scoring")
        return cast(Array, scores)

    # Each of these computes one output for a part of a batch. There is no recovery to report on.

    def _normalized(self, part: Batch) -> Array:
        return self._model.units.normalize(part.planar()).astype(np.float32)

    def _synthesis(self, part: Batch) -> Array:
        """Return what the codes or the events of some images add up to, in our units."""
        model = self._model
        if model.events:
            return self._event_finder(model).synthesis(part.planar())
        return model.dictionary.encode(self._normalized(part), **self._coding(model)).images

    def _reconstruct_part(self, part: Batch) -> tuple[Array, Array]:
        return to_rows(self._model.units.restore(self._synthesis(part))), blank_reports(len(part))

    def _score_part(self, part: Batch) -> tuple[Array, Array]:
        errors = self._synthesis(part) - self._normalized(part)
        known_share = np.mean(~np.isnan(errors), axis=(1, 2, 3), keepdims=True)
        errors = np.nan_to_num(errors / np.sqrt(known_share + 1e-30))  # Gaps do not count.
        return decibels(errors, SCORE_CAP), blank_reports(len(part))

    def _encode_part(self, part: Batch) -> tuple[Array, Array]:
        model = self._model
        if model.events:
            return self._event_finder(model).codes(part.planar()), blank_reports(len(part))
        images = self._normalized(part)
        codes = model.dictionary.encode(images, **self._coding(model)).codes
        return self._user_codes(codes, images.shape[1:]), blank_reports(len(part))

    def _pool_part(self, part: Batch) -> tuple[Array, Array]:
        pool = self._pooled_features()
        images = part.planar()
        if not self._model.events:
            return pool(images), blank_reports(len(part))
        finder = self._event_finder(self._model)
        if np.isnan(images).any():
            pooled = np.vstack([pool(finder.without_gaps(image)[None]) for image in images])
        else:
            pooled = pool(images)
        return np.hstack([pooled, finder.columns(images)]), blank_reports(len(part))
