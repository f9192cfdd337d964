"""Convolutional dictionary learning from clean images."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from joblib import Memory
from numpy.typing import ArrayLike
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from skcfa._estimators.base import ConvolutionalTransformer, in_use
from skcfa._estimators.changes import warn_of_stale, warn_of_unused
from skcfa._estimators.docs import fill_docstring
from skcfa._estimators.parameters import COMMON, Constraints, Seed
from skcfa._estimators.reading import layout_of, read_new_images, read_training_images
from skcfa._events.learning import learn_events, update_events
from skcfa._events.model import EventModel
from skcfa._events.table import tabulate
from skcfa._features.pyramid import Pyramid
from skcfa._model.batches import Dataset
from skcfa._model.dictionary import learn_dictionary, update_dictionary
from skcfa._model.model import Model, Output
from skcfa._runtime.geometry import check_image_shape, planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.scaling import choose_units
from skcfa._runtime.types import Array
from skcfa._runtime.warn import warn
from skcfa._runtime.workers import Workers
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
        ``alpha`` is the least size of an event, in local deviations of the background, and
        ``max_iter`` counts rounds. Filters are ordered by what they explain, and spare ones get no
        events.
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

    eta_ = in_use(
        lambda model: (
            model.coding.clean_settings(model.filters, planar_shape(model.layout.image_shape)).eta
        )
    )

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
        self._store_parameters(locals())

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
        self._keep(self._learn(X, once=False), anew=True)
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
        if self.__sklearn_is_fitted__():
            model = self._current()
            samples = self._read(model, X).samples
            if isinstance(model, EventModel):
                self._keep(update_events(model, samples, self._fit_options()), anew=False)
            else:
                self._keep(update_dictionary(model, samples, self._fit_options()), anew=False)
        else:
            self._keep(self._learn(X, once=True), anew=True)
        return self

    def _learn(self, X: ArrayLike, once: bool) -> Model:
        options, rng = self._fit_options(), check_random_state(self.random_state)
        axes = options.architecture.axes
        shape, gaps = check_image_shape(self.image_shape), bool(self.fit_background)
        dataset = read_training_images(X, shape, axes, type(self).__name__, gaps=gaps)
        layout = layout_of(X, dataset, dataset.samples.typical_shape, axes)
        if not self.fit_background:
            samples = choose_units(dataset.samples, lambda _: True)
            return learn_dictionary(samples, layout, options, rng, once)
        self._check_for_events(dataset, options.architecture.shapes(layout)[0])
        options = replace(
            options, architecture=replace(options.architecture, separate_channels=False)
        )
        return learn_events(dataset.samples, layout, options, rng, once)

    def _check_for_events(self, dataset: Dataset, shape: tuple[int, ...]) -> None:
        if len(shape) > 5:
            raise ValueError(
                "fit_background=True is for signals and pictures, and filter_size has three axes. "
                "Give it one or two, and pass a volume's slices as pictures."
            )
        for name, default in {"eta": "auto", "channels": "shared", "batch_size": None}.items():
            if repr(value := getattr(self, name)) != repr(default):
                warn_of_unused(name, value, "as with fit_background=True the codes are events")
        self._warn_if_too_short(dataset, shape)

    def _warn_if_too_short(self, dataset: Dataset, shape: tuple[int, ...]) -> None:
        if all(np.less(planar_shape(s)[1:], shape[3:]).any() for s in dataset.image_shapes):
            warn(
                f"filter_size={self.filter_size} is larger than every sample, of shape "
                f"{dataset.image_shapes[0]}, so no event fits. For one recording, pass [X].",
                InputWarning,
            )

    def _read(self, model: Model, X: ArrayLike, image_shape: object = None) -> Dataset:
        self._check_names(X)
        shape, owner = check_image_shape(image_shape), type(self).__name__
        return read_new_images(model, X, shape, owner, "Check image_shape.")

    def _run(self, output: Output, X: ArrayLike, image_shape: object = None) -> Any:
        model = self._current()
        if output == "pooled" and isinstance(model.features, Pyramid):
            # These reach the features only through the filters, or through the events.
            acting = {"alpha", "positive"} if isinstance(model, EventModel) else set()
            warn_of_stale(
                self._changed() & {"alpha", "eta", "positive", "max_iter", "tol"} - acting
            )
        return self._map(model, output, self._read(model, X, image_shape))

    def _search(self, X: ArrayLike) -> tuple[EventModel, Samples, Workers]:
        if not isinstance(model := self._current(), EventModel):
            raise ValueError("This learner was fitted with fit_background=False. Call fit again.")
        self._warn_if_too_short(dataset := self._read(model, X), model.banks.shape)
        return model, dataset.samples, self._options().workers

    @available_if(_has_background)
    def find_events(self, X: ArrayLike, *, details: bool = False) -> Array:
        """Say where each filter occurs. It needs ``fit_background=True``.

        Parameters
        ----------
        X : array-like
            Recordings or pictures of any size, in which NaN marks a gap.
        details : bool, default=False
            Add these fields. ``peak`` is where the event's filter is strongest, between samples:
            take intervals from it, as ``start`` is only the edge of a window. Pictures have
            ``peak_row`` and ``peak_column``. ``snr`` is the event's size, in local deviations of
            the background. ``explained`` is the share of its window's whitened power that the
            events account for. Frames or series with an index of times also get the peak's
            ``time``.

        Returns
        -------
        events : structured ndarray of shape (n_events,)
            Sorted by sample and place, with the fields ``sample``, ``filter``, ``start`` and
            ``amplitude``. Above the background, ``X[sample][start : start + length]`` is about
            ``amplitude * components_[filter]``. Pictures have ``row`` and ``column`` in place of
            ``start``. An event lies wholly within its sample.
        """
        model, samples, workers = self._search(X)
        signals = self.components_.ndim - (model.channels > 1) == 2
        return tabulate(model.events(samples, workers), X, signals, details)

    @available_if(_has_background)
    def anomaly_map(self, X: ArrayLike) -> Any:
        """Say where neither events nor background explain X. It needs ``fit_background=True``.

        Parameters
        ----------
        X : array-like
            Recordings or pictures of any size, in which NaN marks a gap.

        Returns
        -------
        power : ndarray of shape (n, length) or (n, h, w)
            That of the whitened residual, over a filter's size: about 1 where the model holds. It
            is NaN where gaps leave too little to judge, and a list if the sizes differ.
        """
        model, samples, workers = self._search(X)
        signals = self.components_.ndim - (model.channels > 1) == 2
        maps = [power[0] if signals else power for power in model.anomalies(samples, workers)]
        return maps if samples.ragged else np.array(maps)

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
        check_is_fitted(self)
        if isinstance(self._model, EventModel):
            return EventModel.log_likelihood(*self._search(X))
        return float(self._psnr(X).mean())

    def _psnr(self, X: ArrayLike) -> Array:
        return np.asarray(self._run("score", X))
