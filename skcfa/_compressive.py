"""Compressive convolutional factor analysis with one layer."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import check_random_state

from skcfa._dictionary import fitted_learner, is_learner, read_dictionary
from skcfa._docs import fill_docstring
from skcfa._estimator import all_or_nothing
from skcfa._geometry import check_image_shape, to_components
from skcfa._inputs import (
    Samples,
    check_value_range,
    count_samples,
    read_images,
    read_measurements,
    wrap_images,
)
from skcfa._learning.clean import Simulation
from skcfa._learning.filters import FilterLearning
from skcfa._learning.in_situ import guess_peak, learn_in_situ, take_measurements
from skcfa._learning.layers import Stack
from skcfa._learning.noise import allow_for_noise, assume_noise, estimate_noise
from skcfa._learning.prior import (
    Search,
    Trial,
    stop_sooner,
    trial_size,
)
from skcfa._learning.statistics import find_background, is_shaded, remember
from skcfa._parallel import Workers
from skcfa._sensing_estimator import SensingTransformer
from skcfa._solvers.closed_form import choose_sensing_eta
from skcfa._solvers.gaussian import Gaussian, Sharpened, Stationary
from skcfa._solvers.problems import Recovery
from skcfa._solvers.split import Prior
from skcfa._typing import Array
from skcfa.sensing._resolve import count_measurements, infer_image_shape, read_per_image


@fill_docstring
class CompressiveCFATransformer(SensingTransformer):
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

    def __init__(
        self,
        n_filters: int = 16,
        filter_size: int | tuple[int, ...] = 7,
        *,
        csr: float = 0.3,
        sensing: Any = "gaussian",
        input: str = "images",
        learn_from: str = "auto",
        dictionary: Any = None,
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
        random_state: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self._store_parameters(locals())

    def __sklearn_clone__(self) -> Any:
        twin = super().__sklearn_clone__()
        if fitted_learner(self.dictionary):
            twin.dictionary = copy.deepcopy(self.dictionary)
        return twin

    @all_or_nothing
    def fit(self, X: ArrayLike, y: Any = None, sensing: Any = None) -> "CompressiveCFATransformer":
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
        self._fit(X, sensing, once=False)
        return self

    def fit_transform(self, X: ArrayLike, y: Any = None, sensing: Any = None) -> Array:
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

    @all_or_nothing
    def partial_fit(
        self, X: ArrayLike, y: Any = None, sensing: Any = None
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
            self._fit(X, sensing, once=True)
            return self
        in_situ, rng = self.learn_from_ == "measurements", self._resumed_rng()
        measured = in_situ and self.input == "measurements"
        samples, _, own = self._read_input(X, None, sensing, not in_situ, measured)
        if in_situ:
            data, sensor, unit = take_measurements(samples, self._camera, own, measured, rng)
            trial = Trial(data * (unit / self.scale_), sensor, None, self._workers)
            self._learn_in_situ(trial, self._resume(), rng)
            return self
        if self.dictionary is None:
            self._learn(self._resume(), samples, rng, once=True)
        self._learn_upper_layers(samples, self.scale_, rng, once=True)
        if self.value_range_ and isinstance(self.value_range, str):
            low, high = self.value_range_
            self.value_range_ = (min(low, samples.low), max(high, samples.high))
            self._prior = self._prior and {**self._prior, **self._bounds}
        if not own:
            self._kept = remember(self._kept, samples, self.image_shape_, self.scale_, rng)
            if len(self._kept) >= 1.5 * self._n_chosen_on:
                self._fit_prior(wrap_images(self._kept), 1.0, None, rng)
        return self

    def _fit(self, X: Any, sensing: Any, once: bool) -> None:
        rng, owner = check_random_state(self.random_state), type(self).__name__
        source = self.input if self.learn_from == "auto" else self.learn_from
        in_situ = source == "measurements"
        measured = in_situ and self.input == "measurements"
        if self.solver == "unrolled" and (in_situ or sensing is not None):
            held = "only measurements" if in_situ else "a matrix per image"
            raise ValueError(
                'solver="unrolled" is trained on clean images for one shared sensing, and this fit '
                f'has {held}. Use solver="admm".'
            )
        shape, given = check_image_shape(self.image_shape), self._given_sensing()
        if measured:
            own = None if sensing is None else read_per_image(sensing, count_samples(X))
            known = own[0] if own else given
            shape = shape or infer_image_shape(self.sensing if known is None else known)
            drawn = max(round(self.csr * math.prod(shape)), 1)
            width = drawn if known is None else count_measurements(known, shape)
            samples = read_measurements(X, width, owner)
        else:
            hint = self._width_hint
            samples = read_images(X, shape, owner, resize=shape is None, hint=hint, sensing=given)
            own = None if sensing is None else read_per_image(sensing, len(samples))
            shape = samples.shapes[0] if in_situ else samples.typical_shape
        self._begin_fit(X, shape, samples, rng)
        self._set_camera(own, given)
        self.learn_from_, self._fitted_on_measurements = source, measured
        self._flat &= not measured
        self._statistics = self._network = self._kept = None
        self._emphasis = 1.0
        self.noise_ = 0.0 if self.noise == "auto" else float(self.noise)
        bounds = self.value_range
        if isinstance(bounds, str):
            bounds = None if in_situ or samples.low == samples.high else (samples.low, samples.high)
        self.value_range_ = None if self.prior == "l1" else check_value_range(bounds)
        if in_situ:
            self._fit_in_situ(samples, own, rng)
        else:
            self._fit_clean(X, samples, own, rng, once)

    def _use_dictionary(self, dictionary: Any) -> None:
        components, self._separate = read_dictionary(dictionary, self.image_shape_, self._separate)
        self._set_first_layer(components.astype(self._dtype))
        self.objective_history_, self.n_iter_ = np.zeros(0), 0
        self._shading, self._velocity = False, None

    # From clean images.

    def _fit_clean(self, X: Any, samples: Samples, own: Any, rng: Any, once: bool) -> None:
        if self.value_range_:
            low, high = self.value_range_
            if max(low - samples.low, samples.high - high) > 0.5 * (high - low):
                raise ValueError(
                    f"The images run from {samples.low:g} to {samples.high:g}, far outside "
                    f"value_range={self.value_range}. Give it in the images' units."
                )
        self.scale_ = samples.peak or 1.0
        glimpse = self._glimpse(samples, rng)
        self._choose_alpha(glimpse)
        if is_learner(self.dictionary) and not fitted_learner(self.dictionary):
            self._use_dictionary(clone(self.dictionary).fit(X))
        elif self.dictionary is not None:
            self._use_dictionary(self.dictionary)
        else:
            learning = self._start_learning(self.prior != "l1" and is_shaded(glimpse), rng)
            self._learn(learning, samples, rng, once)
        self._learn_upper_layers(samples, self.scale_, rng, once)
        self._fit_prior(samples, self.scale_, own, rng)
        if once and not own:
            self._kept = remember(None, samples, self.image_shape_, self.scale_, rng)

    def _fit_prior(self, samples: Samples, scale: float, own: Any, rng: Any) -> None:
        """Choose the prior, and train the unrolled solver, on clean images of peak ``scale``."""
        self._n_chosen_on = len(samples)
        if self.prior == "l1":
            self._keep_recovery(self._template(self._filters, Stationary(), None))
            return
        noise = self.noise_ * scale / self.scale_
        simulation = Simulation(samples, scale, self._camera, own, noise, self._workers, rng)
        trial, gaussian = simulation.trial, simulation.choose_gaussian()
        background = find_background(simulation.truth)
        template = self._template(self._first_layer, gaussian, Prior(**self._bounds))
        search = Search(trial, template, self._auto_eta, self._workers)
        backgrounds = [] if background is None else [background]
        rounds = trial.rounds if self.solver == "admm" else 0
        recovery = search.run(backgrounds, noise > 0, rounds)
        if rounds:
            recovery = allow_for_noise(trial, recovery) if self.noise == "auto" else recovery
            recovery = stop_sooner(trial, recovery)
        recovery = self._weigh_layers(trial, recovery)
        self._keep_recovery(recovery)
        if self.solver == "unrolled":
            self._network = simulation.train_network(recovery, self.unrolled_steps)
        self._statistics = simulation.final_statistics(gaussian)

    # From measurements.

    def _fit_in_situ(self, samples: Samples, own: Any, rng: Any) -> None:
        measured = self._fitted_on_measurements
        data, sensor, unit = take_measurements(samples, self._camera, own, measured, rng)
        peak = unit * guess_peak(data, sensor)
        limit = max(map(abs, self.value_range_ or [np.inf]))
        if peak > 4 * limit and data.any():
            raise ValueError(
                f"The measurements imply pixels of about {peak:.3g}, far outside value_range="
                f"{self.value_range}. Give it in the units that the sensing implies."
            )
        self.scale_ = limit if limit < 3 * peak else peak
        data = data * (unit / self.scale_)
        few = slice(trial_size(math.prod(sensor.shape[1:])))
        brief = Trial(data[few], sensor.take(few), None, self._workers)
        estimate = brief.estimate(Stationary())
        self._choose_alpha(2 * estimate)  # It is smoother than the images are.
        if self.dictionary is None:
            kinds = (False, True) if self.prior != "l1" and is_shaded(estimate) else (False,)
            starts = [self._start_learning(shading, rng) for shading in kinds]
        else:
            self._use_dictionary(self.dictionary)
            starts = [self._resume()]
        learning = self._choose_prior_in_situ(brief, starts)
        self._learn_in_situ(Trial(data, sensor, None, self._workers), learning, rng)
        if self._prior is None:
            self._keep_recovery(self._template(self._filters, Stationary(), None))
        else:
            recovery = replace(self._recovery, filters=self._first_layer)
            if self.noise == "auto":
                self.noise_ = estimate_noise(brief, recovery) * self.scale_
            elif self.noise:
                recovery = assume_noise(brief, recovery, self.noise_ / self.scale_)
            self._keep_recovery(self._weigh_layers(brief, recovery))

    def _choose_prior_in_situ(self, trial: Trial, starts: list[FilterLearning]) -> FilterLearning:
        """Choose the prior, and return the one of ``starts`` that suits it."""
        if self.prior == "l1":
            self._keep_recovery(self._template(starts[0].filters, Stationary(), None))
            return starts[0]
        bounds = self._bounds
        levels = [level for level in {0.0, *bounds.values()} if np.isfinite(level)]
        backgrounds = sorted(level for level in levels if bounds["low"] <= level <= bounds["high"])
        searches = [
            Search(
                trial,
                self._template(s.filters, Sharpened(), Prior(**bounds)),
                self._auto_eta,
                self._workers,
            )
            for s in starts
        ]
        best = int(np.argmax([search.start(backgrounds) for search in searches]))
        self._keep_recovery(searches[best].run(backgrounds, self.noise != 0, trial.rounds))
        return starts[best]

    def _learn_in_situ(self, trial: Trial, learning: FilterLearning, rng: Any) -> None:
        prior = None if self._prior is None else Prior(**self._prior)
        recovery = Recovery(learning.filters, self._settings(self.eta_), Sharpened(), prior)
        teacher = replace(self._teacher(rng), workers=Workers(self.n_jobs))

        def learn(learning: FilterLearning, images: Array, updates: int) -> None:
            teacher.teach(learning, wrap_images(images), 1.0, updates)

        if self.dictionary is None:
            self._keep(
                learn_in_situ(trial, recovery, learning, learn, self.max_iter, self._workers)
            )
        if self._is_deep:
            images = trial.run(replace(recovery, filters=self._first_layer)).images
            self._learn_upper_layers(wrap_images(images), 1.0, rng, once=False)

    # Either way.

    @property
    def _bounds(self) -> dict[str, float]:
        low, high = self.value_range_ or (-np.inf, np.inf)
        return {"low": low / self.scale_, "high": high / self.scale_}

    def _template(self, filters: Array, gaussian: Gaussian, prior: Prior | None) -> Recovery:
        eta = choose_sensing_eta(filters, self.alpha_) if self._auto_eta else self.eta
        return Recovery(filters, self._settings(eta), gaussian, prior)

    def _keep_recovery(self, recovery: Recovery) -> None:
        self.eta_ = recovery.settings.eta if self._auto_eta else self.eta
        self._prior = None if recovery.prior is None else dict(vars(recovery.prior))

    # What a deep model extends, and what a classifier tunes.

    _is_deep = False

    def _learn_upper_layers(self, samples: Samples, scale: float, rng: Any, once: bool) -> None:
        """One layer has none."""

    def _weigh_layers(self, trial: Trial, recovery: Recovery) -> Recovery:
        return recovery

    def _stack(self) -> Stack:
        return Stack([self._filters])

    def _keep_stack(self, stack: Stack) -> None:
        self.components_ = to_components(stack.filters[0].astype(self._dtype), self.image_shape_)
