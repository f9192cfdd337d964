"""What the three transformers share."""

import math
import warnings
from abc import ABC, abstractmethod
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import _check_feature_names_in, check_is_fitted, validate_data

from skcfa._convolution.operator import Convolution
from skcfa._estimator import StoredEstimator
from skcfa._features import feature_names, pooling_grid
from skcfa._geometry import (
    check_image_shape,
    code_shape,
    planar_shape,
    planar_size,
    to_banks,
    to_components,
    to_rows,
)
from skcfa._inputs import Samples, as_numbers, finite_range, read_images
from skcfa._jobs import Job, Output
from skcfa._learning.filters import (
    FilterLearning,
    Teacher,
    choose_alpha,
    crop_size,
    minibatch_size,
    normalize,
    random_filters,
)
from skcfa._memory import require_memory
from skcfa._parallel import Workers
from skcfa._solvers.admm import Settings, count_nonzeros
from skcfa._solvers.direct import choose_eta
from skcfa._solvers.problems import Coding, batch_size, require_room
from skcfa._typing import Array, Shape

POSITIVE = Interval(Real, 0, np.inf, closed="neither")
COUNT = Interval(Integral, 1, None, closed="left")
SEQUENCE = [tuple, list, np.ndarray]


def warn_of_zero_codes() -> None:
    """Tell the user that the penalty has swallowed the images."""
    warnings.warn(
        "All codes are zero. Lower alpha, or raise sparsity; with positive=True, check that the "
        "filters can add up to the images.",
        stacklevel=3,
    )


class ConvolutionalTransformer(TransformerMixin, StoredEstimator, ABC):
    """Parameters, learning from clean images, and the batched methods."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "n_filters": [COUNT],
        "filter_size": [COUNT, *SEQUENCE],
        "image_shape": [None, *SEQUENCE],
        "channels": [StrOptions({"shared", "separate"})],
        "sparsity": [None, COUNT, Interval(Real, 0, 1, closed="right")],
        "alpha": [StrOptions({"auto"}), POSITIVE],
        "eta": [StrOptions({"auto"}), POSITIVE, *SEQUENCE],
        "positive": ["boolean"],
        "features": [StrOptions({"pooled", "codes"})],
        "max_iter": [COUNT],
        "tol": [Interval(Real, 0, np.inf, closed="left")],
        "batch_size": [None, COUNT],
        "random_state": ["random_state"],
        "n_jobs": [None, COUNT, Interval(Integral, None, -1, closed="right")],
        "verbose": ["verbose"],
    }
    _width_hint = "Check image_shape."
    scale_: float

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def _validate_params(self) -> None:
        super()._validate_params()
        check_image_shape(self.image_shape)
        if isinstance(self.eta, tuple | list | np.ndarray):
            ends = list(self.eta)
            if len(ends) != 2 or not all(
                isinstance(e, Real) and 0 < float(e) < np.inf for e in ends
            ):
                raise ValueError(
                    f"eta={self.eta!r} is not valid: a schedule is two positive numbers, (first, "
                    "last), such as (0.001, 5)."
                )

    # Settings.

    @property
    def _workers(self) -> Workers:
        return Workers(self.n_jobs, int(self.verbose))

    @property
    def _auto_eta(self) -> bool:
        return isinstance(self.eta, str)

    @property
    def _filters(self) -> Array:
        """The filters that code an image, as the solvers take them."""
        return to_banks(self.components_, self._separate).astype(np.float32)

    @property
    def _first_layer(self) -> Array:
        return self._filters

    def _set_first_layer(self, components: Array) -> None:
        self.components_: Any = components

    def _settings(self, eta: Any) -> Settings:
        first, last = (None, eta) if np.ndim(eta) == 0 else (float(eta[0]), eta[1])
        return Settings(
            alpha=self.alpha_,
            eta=float(last),
            first_eta=first,
            sparsity=self.sparsity,
            alpha_is_floor=self.alpha != "auto",
            positive=bool(self.positive),
            max_iter=int(self.max_iter),
            tol=float(self.tol),
        )

    def _coding(self, filters: Array) -> Coding:
        return Coding(filters, self._settings(self._coding_eta(filters)))

    def _coding_eta(self, filters: Array) -> Any:
        return choose_eta(filters, self.alpha_) if self._auto_eta else self.eta

    # Fitting.

    def _begin_fit(self, X: Any, image_shape: tuple[int, ...], samples: Samples, rng: Any) -> None:
        """Forget any earlier fit, and note the shapes of this one."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        if samples.flat and hasattr(X, "columns"):
            validate_data(self, X, skip_check_array=True)
        if not samples.ragged:
            self.n_features_in_ = math.prod(samples.shapes[0])
        self.image_shape_ = image_shape
        self._flat, self._any_size = samples.flat, samples.ragged
        self._separate = self.channels == "separate"
        self._dtype = np.dtype(samples.dtype).name
        self._seed = int(rng.randint(2**31 - 1))

    def _glimpse(self, samples: Samples, rng: Any) -> Array:
        """Return enough of the images to tell what kind they are."""
        size = crop_size(planar_shape(samples.typical_shape), (1, 1))
        return samples.crops(4 * minibatch_size(size), size, self.scale_, rng)

    def _filter_shape(self, n_filters: int, size: Any) -> tuple[int, ...]:
        shape = planar_shape(self.image_shape_)
        banks = shape[0] if self._separate else 1
        return banks, int(n_filters), shape[0] // banks, *planar_size(size, shape, "filter_size")

    @property
    def _first_filter_size(self) -> Any:
        return self.filter_size

    def _choose_alpha(self, images: Array) -> None:
        self.alpha_ = choose_alpha(images) if self.alpha == "auto" else float(self.alpha)

    def _start_learning(self, shading: bool, rng: Any) -> FilterLearning:
        shape = self._filter_shape(np.ravel(self.n_filters)[0], self._first_filter_size)
        shading = shading and shape[1] > 1 and shape[3] * shape[4] > 1
        filters = random_filters(shape, rng, shading=shading)
        self._check_sparsity(filters, planar_shape(self.image_shape_))
        return FilterLearning(filters, shading)

    def _check_sparsity(self, filters: Array, shape: Shape) -> None:
        if self.sparsity and not count_nonzeros(self.sparsity, Convolution(filters, shape)):
            raise ValueError(f"sparsity={self.sparsity} allows no non-zero code at all. Raise it.")

    def _teacher(self, rng: Any) -> Teacher:
        settings = self._settings(1.0 if self._auto_eta else self.eta)
        return Teacher(settings, self._auto_eta, self.batch_size, self._workers, rng)

    def _learn(self, learning: FilterLearning, samples: Samples, rng: Any, once: bool) -> None:
        """Learn from ``samples``: for ``max_iter`` minibatches, or about ``once`` through them."""
        self._teacher(rng).teach(learning, samples, self.scale_, self.max_iter, once=once)
        if learning.starved:
            warn_of_zero_codes()
        self._keep(learning)

    def _keep(self, learning: FilterLearning) -> None:
        """Store the filters, and what ``partial_fit`` needs to go on with them."""
        unit = normalize(learning.filters.astype(np.float64)).astype(self._dtype)
        self._set_first_layer(to_components(unit, self.image_shape_))
        self.objective_history_ = np.array(learning.history)
        self.n_iter_ = len(learning.history)
        self._shading, self._velocity = learning.shading, learning.velocity

    def _resume(self) -> FilterLearning:
        return FilterLearning(
            self._first_layer, self._shading, self._velocity, list(self.objective_history_)
        )

    def _resumed_rng(self) -> Any:
        """Return a stream that differs from one ``partial_fit`` to the next, and is repeatable."""
        return np.random.RandomState([self._seed, self.n_iter_])

    # Using the fit.

    def _read(self, X: Any, image_shape: Any = None, *, resize: bool = False) -> Samples:
        """Check images against the fit."""
        self._check_names(X)
        shape = check_image_shape(image_shape) or self.image_shape_
        resize = (resize or self._any_size) and image_shape is None
        samples = read_images(X, shape, type(self).__name__, resize=resize, hint=self._width_hint)
        self._check_channels(samples.shapes[0])
        self._check_units(samples.peak / self.scale_)
        return samples

    def _check_names(self, X: Any) -> None:
        if hasattr(self, "feature_names_in_") or hasattr(X, "columns"):
            validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)

    def _check_channels(self, image_shape: tuple[int, ...]) -> None:
        same_axes = (len(image_shape) == 1) == (len(self.image_shape_) == 1)
        if not same_axes or planar_shape(image_shape)[0] != planar_shape(self.image_shape_)[0]:
            raise ValueError(
                f"Images of shape {image_shape} differ in their axes or channels from those of "
                f"fit, {self.image_shape_}. Only the height and the width may change."
            )

    def _check_units(self, ratio: float) -> None:
        if ratio > 20 or 0 < ratio < 1 / 50:
            warnings.warn(
                f"X is about {ratio:.3g} times the size of the data seen in fit, so the fitted "
                "penalties and range do not suit it. Give both in the same units.",
                stacklevel=4,
            )

    @abstractmethod
    def _job(self, output: Output) -> Job:
        """Return the work for one batch."""

    def _prepare(
        self, X: Any, image_shape: Any, sensing: Any, resize: bool
    ) -> tuple[Samples, list[tuple[int, ...]], list[Any] | None]:
        """Return the checked input, the shapes of its images, and each one's own sensing."""
        samples = self._read(X, image_shape, resize=resize)
        return samples, list(samples.shapes), None

    def _output_shape(self, output: Output, image_shape: tuple[int, ...]) -> tuple[int, ...]:
        filters = self._filters
        if output == "codes":
            return code_shape(filters, image_shape)
        if output == "pooled":
            return (2 * math.prod(filters.shape[:2]) * math.prod(self._grid),)
        return image_shape if output == "images" else ()

    @property
    def _grid(self) -> tuple[int, int]:
        return pooling_grid(self._filters, planar_shape(self.image_shape_))

    def _run(
        self, output: Output, X: Any, image_shape: Any = None, sensing: Any = None, rows: Any = None
    ) -> Any:
        """Return one kind of output for X, or some of its ``rows``: a list if shapes differ."""
        check_is_fitted(self)
        self._validate_params()
        samples, shapes, own = self._prepare(X, image_shape, sensing, resize=output != "pooled")
        if rows is not None and not samples.ragged:
            samples, own = samples.subset(rows), own and [own[i] for i in rows]
        n, workers, filters = len(samples), self._workers, self._filters
        largest = planar_shape(max(shapes, key=math.prod))
        self._check_sparsity(filters, largest)
        results = [self._output_shape(output, shape) for shape in shapes]
        require_memory(
            np.mean([math.prod(r) for r in results]) * n * np.dtype(samples.dtype).itemsize,
            f"The {output} output for {n:,} images",
            'Pass a part of X at a time, or use features="pooled", which is far smaller.',
        )
        most = 1 if samples.ragged else min(batch_size(filters, largest), self.batch_size or n)
        batches, job = workers.split(n, most), self._job(output)
        require_room(filters, largest, min(most * workers.count, n))

        def arguments(batch: slice) -> tuple[Any, ...]:
            return samples.rows(batch), shapes[batch.start % len(shapes)], own and own[batch]

        label = {"images": "Recovering", "score": "Scoring"}.get(output, "Coding")
        if len(set(results)) > 1:
            out: Any = [np.empty(shape, samples.dtype) for shape in results]
            with workers.bar(label, n, "image") as bar:
                for part, target in zip(workers.map(job, batches, arguments), out, strict=True):
                    target[...] = part.reshape(target.shape)
                    bar.update()
        else:
            out = np.empty((n, *results[0]), samples.dtype)
            workers.gather(job, batches, arguments, out=out, label=label)
        if output != "score" and samples.peak and not any(part.any() for part in out):
            warn_of_zero_codes()
        return out

    def _transform(self, X: Any, sensing: Any = None) -> Array:
        check_is_fitted(self)
        out = self._run(self.features, X, sensing=sensing)
        if self.features == "pooled":
            return np.asarray(out)
        if isinstance(out, list) or out.shape[1:] != self._output_shape("codes", self.image_shape_):
            raise ValueError(
                f'features="codes" needs images of shape {self.image_shape_}, so that the columns '
                "stay the same. For other sizes, call encode."
            )
        return np.asarray(out.reshape(len(out), -1))

    def decode(self, codes: ArrayLike) -> Array:
        """Return the images that codes stand for: the sum of each map convolved with its filter.

        Parameters
        ----------
        codes : array-like of shape (n, n_filters, h + fh - 1, w + fw - 1)
            As ``encode`` returns them.

        Returns
        -------
        images : ndarray of shape (n, h, w)
            In the units of the codes, with channels last if there are any.
        """
        check_is_fitted(self)
        maps, filters = as_numbers(codes, "codes"), self._filters
        fitted = code_shape(filters, self.image_shape_)
        axes = min(len(self.image_shape_), 2)
        sides = np.add(maps.shape[2 : 2 + axes], 1) - filters.shape[-axes:][: max(maps.ndim - 2, 0)]
        image_shape = (*(int(side) for side in sides), *self.image_shape_[2:])
        if (
            maps.ndim != len(fitted) + 1
            or min(sides) < 1
            or maps.shape[1:] != code_shape(filters, image_shape)
        ):
            raise ValueError(
                f"codes has shape {maps.shape}, but encode gives (n, {str(fitted)[1:]}. For flat "
                "codes, call inverse_transform."
            )
        finite_range(maps, "codes")
        dtype = np.result_type(maps.dtype, np.float32)
        convolution = Convolution(filters, planar_shape(image_shape))
        layout = (-1, filters.shape[1], *convolution.code_shape, filters.shape[0])
        out = np.empty((len(maps), *image_shape), dtype)
        for batch in Workers(1).split(len(maps), batch_size(filters, convolution.shape)):
            part = np.moveaxis(maps[batch].reshape(layout) / np.float64(self.scale_), -1, 1)
            rows = to_rows(convolution.synthesize(convolution.pack(part)))
            out[batch] = rows.reshape(-1, *image_shape) * np.float64(self.scale_)
        return out

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Undo ``transform``, with ``features="codes"``.

        Parameters
        ----------
        X : array-like of shape (n, n_codes)
            As ``transform`` returns them.

        Returns
        -------
        images : ndarray
            Flat if the images of ``fit`` were flat.
        """
        check_is_fitted(self)
        if self.features != "codes":
            raise ValueError(
                'Pooled features cannot be undone. Set features="codes", or call reconstruct.'
            )
        rows, shape = as_numbers(X), code_shape(self._filters, self.image_shape_)
        if rows.shape[1:] != (math.prod(shape),):
            raise ValueError(
                f"X has shape {rows.shape}, but transform gives (n, {math.prod(shape)})."
            )
        images = self.decode(rows.reshape(-1, *shape))
        return images.reshape(len(images), -1) if self._flat else images

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns of ``transform`` by filter, sign and position.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the names seen in ``fit``.

        Returns
        -------
        names : ndarray of str
            Such as ``"filter3_pos_r2_c5"``, or ``"code3_12_20"`` with ``features="codes"``.
        """
        check_is_fitted(self)
        _check_feature_names_in(self, input_features, generate_names=False)
        if self.features == "pooled":
            return np.array(feature_names(self._filters, self._grid), object)
        indices = np.ndindex(code_shape(self._filters, self.image_shape_))
        return np.array(["code" + "_".join(map(str, index)) for index in indices], object)
