"""What the three transformers share."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

import numpy as np
from joblib import Memory
from numpy.random import RandomState
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import (
    _check_feature_names_in,
    check_is_fitted,
    check_memory,
    validate_data,
)

from skcfa._dictionary.architecture import Architecture
from skcfa._dictionary.coding import batch_size, check_sparsity, require_room, warn_of_zero_codes
from skcfa._dictionary.learning import FilterTrainer
from skcfa._estimators.parameters import COMMON, Constraints, axes_of, read_eta, refuse_changes
from skcfa._estimators.stored import StoredEstimator
from skcfa._features.protocol import Features
from skcfa._fitting.model import Model
from skcfa._inputs.batch import Batch
from skcfa._inputs.frames import feature_names
from skcfa._inputs.units import warn_of_other_units
from skcfa._recovery.report import blank_reports
from skcfa._runtime.arrays import as_numbers, finite_range, read_filters
from skcfa._runtime.geometry import (
    check_image_shape,
    inner_shape,
    planar_shape,
    to_banks,
    to_components,
    to_rows,
)
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa._runtime.workers import Workers

_Model = TypeVar("_Model", bound=Model)
#: Given a part of a batch, it returns an output and a report for each image.
Compute: TypeAlias = Callable[[Batch], tuple[Array, Array]]
SCORE_CAP = 100.0  # dB


class ConvolutionalTransformer(TransformerMixin, StoredEstimator, Generic[_Model]):
    """A transformer whose learned state is ``_model``, and whose settings are its parameters."""

    _parameter_constraints: ClassVar[Constraints] = COMMON
    #: The parameters that may be changed after ``fit``.
    _ADJUSTABLE: ClassVar[frozenset[str]] = frozenset(
        {"alpha", "eta", "sparsity", "positive", "max_iter", "tol", "features"}
        | {"batch_size", "memory", "n_jobs", "verbose"}
    )
    _model: _Model

    # Fitted attributes. Before ``fit`` they raise AttributeError, as there is no ``_model``.

    @property
    def components_(self) -> Any:
        layout = self._model.layout
        return to_components(self._model.dictionary.filters[0], layout.image_shape, layout.axes)

    @components_.setter
    def components_(self, components: ArrayLike) -> None:
        self._set_components([components])

    @property
    def image_shape_(self) -> ImageShape:
        return self._model.layout.user_shape(self._model.layout.image_shape)

    @property
    def n_features_in_(self) -> int:
        if self._model.layout.n_features is None:
            raise AttributeError("The images of fit differed in size.")
        return self._model.layout.n_features

    @property
    def feature_names_in_(self) -> Array:
        if self._model.layout.feature_names is None:
            raise AttributeError("The X of fit had no feature names.")
        return self._model.layout.feature_names

    @property
    def scale_(self) -> float:
        return self._model.units.scale

    @property
    def alpha_(self) -> float:
        return self._alpha(self._model)

    @property
    def objective_history_(self) -> Array:
        return self._model.history

    @property
    def n_iter_(self) -> int:
        return len(self._model.history)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def decode(self, codes: ArrayLike) -> Array:
        """Return the images that codes stand for: the sum of each map convolved with its filter.

        If ``fit`` subtracted an offset, or scaled a weak channel up, that is undone.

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
        model = self._model
        maps = as_numbers(codes, "codes")
        expected = self._code_shape
        # The codes' shape tells the images' height and width, which may differ from those of fit.
        n_free = 1 if model.layout.axes == 1 else min(len(self.image_shape_), 2)
        growth = [
            new - old for new, old in zip(maps.shape[2:], expected[1 : 1 + n_free], strict=False)
        ]
        sides = [side + more for side, more in zip_longest(self.image_shape_, growth, fillvalue=0)]
        image_shape = inner_shape(tuple(sides), model.layout.axes)
        if min(sides) < 1 or maps.shape[1:] != model.code_shape(image_shape):
            raise ValueError(
                f"codes has shape {maps.shape}, but encode gives (n, {str(expected)[1:]}. For flat "
                "codes, call inverse_transform."
            )
        finite_range(maps, "codes")

        shape = planar_shape(image_shape)
        images = np.empty((len(maps), *sides), np.result_type(maps.dtype, np.float32))
        most = batch_size(model.dictionary.for_solver(shape[0]), shape)
        for part in Workers(1).split(len(maps), most):
            planar = model.dictionary.decode(maps[part] / np.float64(model.units.scale), shape)
            images[part] = to_rows(model.units.restore(planar)).reshape(-1, *sides)
        return images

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
        rows = as_numbers(X)
        shape = self._code_shape
        if rows.shape[1:] != (math.prod(shape),):
            raise ValueError(
                f"X has shape {rows.shape}, but transform gives (n, {math.prod(shape)})."
            )
        images = self.decode(rows.reshape(-1, *shape))
        return images.reshape(len(images), -1) if self._model.layout.flat else images

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Name the columns of ``transform`` by scale, filter, sign and window.

        Parameters
        ----------
        input_features : array-like of str, optional
            Only checked against the names seen in ``fit``.

        Returns
        -------
        names : ndarray of str
            Such as ``"scale2_filter3_pos_r2_c1"``, or ``"code3_12_20"`` with ``features="codes"``.
            Both come from ``components_[3]``.
        """
        check_is_fitted(self)
        # A column of whole series or images has one name for many values.
        whole = self._model.layout.column_names or np.size(input_features) == 1  # type: ignore[arg-type]
        if hasattr(self, "feature_names_in_") or not whole:
            _check_feature_names_in(self, input_features, generate_names=False)
        if self.features == "pooled":
            return np.array(self._pooled_features().names() + self._extra_columns(), object)
        indices = np.ndindex(self._code_shape)
        return np.array(["code" + "_".join(map(str, index)) for index in indices], object)

    # Settings. Those that depend on learned state take the model, which ``fit`` may be building.

    def _validate_params(self) -> None:
        super()._validate_params()
        check_image_shape(self.image_shape)
        read_eta(self.eta)

    @property
    def _workers(self) -> Workers:
        return Workers(self.n_jobs, int(self.verbose))

    @property
    def _uses_network_codes(self) -> bool:
        """Whether the features of pictures include the codes of the pretrained network."""
        return False

    def _architecture(self) -> Architecture:
        return Architecture(
            n_filters=(int(self.n_filters),),
            filter_sizes=(self.filter_size,),
            separate_channels=self.channels == "separate",
            axes=axes_of(self.filter_size),
        )

    def _alpha(self, model: Model) -> float:
        return model.alpha if self.alpha == "auto" else float(self.alpha)

    def _coding(self, model: _Model) -> dict[str, Any]:
        """Return the settings of ``sparse_code``."""
        return {
            "alpha": self._alpha(model),
            "positive": bool(self.positive),
            "sparsity": self.sparsity,
            "alpha_is_floor": self.alpha != "auto",
            "pursuit": True,
            "eta": read_eta(self.eta),
            "max_iter": int(self.max_iter),
            "tol": float(self.tol),
        }

    def _filter_trainer(self, model: _Model, rng: RandomState) -> FilterTrainer:
        coding = self._coding(model)
        # Only the paper's algorithm bounds the codes while it learns, and learns on raw images.
        follows_paper = not coding["pursuit"]
        has_upper_layers = max(self._architecture().used) > 0
        return FilterTrainer(
            self._workers,
            rng,
            alpha=coding["alpha"],
            positive=coding["positive"] or has_upper_layers,
            sparsity=self.sparsity if follows_paper else None,
            alpha_is_floor=follows_paper and coding["alpha_is_floor"],
            eta=coding["eta"],
            tol=coding["tol"],
            batch_size=self.batch_size,
            positive_filters=bool(self.positive_filters),
            on_detail=not (follows_paper or self.positive_filters),
        )

    def _cache(self, model: _Model) -> Memory | None:
        """Return the cache that ``memory`` names. This makes its folder, so only fits call it."""
        if self.memory is None:
            return None
        is_path = isinstance(self.memory, os.PathLike)
        return check_memory(os.fspath(self.memory) if is_path else self.memory)

    # The start and the end of a call.

    def _commit(self, model: _Model) -> None:
        """End a fit. Nothing changes the estimator before this."""
        self._model = model
        self._fitted_with = self.get_params(deep=False)

    def _check_fitted(self, unusable: Iterable[str] = ()) -> None:
        """Check the parameters, and refuse changes since ``fit`` that cannot take effect.

        ``unusable`` names adjustable parameters that have no effect on the call in hand.
        """
        check_is_fitted(self)
        self._validate_params()
        refuse_changes(self._changed() - (self._ADJUSTABLE - set(unusable)), self._fitted_with)

    def _check_names(self, X: ArrayLike) -> None:
        """Let scikit-learn check an ordinary frame's column names. ``read_batch`` checks others."""
        if hasattr(self, "feature_names_in_") or feature_names(X) is not None:
            validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)

    def _check_units(self, batch: Batch) -> None:
        """Warn of images that are far larger or smaller than those of ``fit``."""
        units = self._model.units
        size = max(abs(batch.low - np.min(units.offset)), abs(batch.high - np.max(units.offset)))
        if self._model.events:  # Events depend on no level, and a stretch without any may be quiet.
            size = max(min(size, batch.high - batch.low), units.scale)
        warn_of_other_units(float(size) / units.scale)

    def _set_components(self, layers: Sequence[ArrayLike]) -> None:
        """Replace each layer's filters, and what follows them, by some of the user's."""
        model = copy.copy(self._model)
        old = model.dictionary
        layout = model.layout
        given = [read_filters(layer, "components_").astype(layout.dtype) for layer in layers]
        shapes = [layer.shape for layer in old.components(layout.image_shape, layout.axes)]
        if [layer.shape for layer in given] != shapes:
            expected = (
                f"be a list of arrays of shapes {shapes}"
                if old.deep
                else f"keep its shape, {shapes[0]}"
            )
            raise ValueError(
                f"components_ must {expected}. For other filters, pass them to a compressive "
                "transformer as dictionary, or set n_filters and filter_size, and call fit."
            )
        first = to_banks(given[0], separate=len(old.filters[0]) > 1, axes=layout.axes)
        model.dictionary = replace(
            old.with_upper_components(given[1:]).with_first(first), velocity=None
        )
        assert model.features is not None
        model.features = model.features.with_dictionary(model.dictionary)
        if model.events:
            model.events = model.events.with_filters(old.filters[0][0], first[0])
        self._follow_filters(model, old.filters[0])
        self._model = model

    def _follow_filters(self, model: _Model, old_filters: Array) -> None:
        """Update whatever else a model has built on a first layer that the user has replaced."""

    # Computing outputs, a part of the batch at a time.

    def _map(
        self,
        compute: Compute,
        batch: Batch,
        shape_of: Callable[[ImageShape], tuple[int, ...]],
        *,
        label: str,
        holds_codes: bool = True,
    ) -> tuple[Any, Array]:
        """Run ``compute`` over a batch, in parallel. Return its outputs, and the reports.

        Parameters
        ----------
        compute : callable
            It is given parts of the batch, whose images all have one size.
        batch : Batch
            Checked input.
        shape_of : callable
            Gives the shape of the output for an image of some shape. If the outputs' shapes differ,
            they are returned as a list.
        label : str
            The text beside the progress bar.
        holds_codes : bool
            Whether ``compute`` needs the memory for its images' sparse codes.
        """
        n_images = len(batch)
        workers = self._workers
        filters = self._model.dictionary.for_solver(self._model.shape[0])
        largest = planar_shape(max(batch.shapes, key=math.prod))
        check_sparsity(self.sparsity, filters, largest)
        shapes = [shape_of(shape) for shape in batch.shapes]
        mean_size = float(np.mean([math.prod(shape) for shape in shapes]))
        require_memory(
            mean_size * n_images * np.dtype(batch.dtype).itemsize,
            f"The output for {n_images:,} images",
            'Pass a part of X at a time, or use features="pooled", which is far smaller.',
        )
        most = 1 if batch.uneven else min(batch_size(filters, largest), self.batch_size or n_images)
        if holds_codes:
            require_room(filters, largest, min(most * workers.count, n_images))

        out: Array | list[Array]
        if len(set(shapes)) > 1:
            out = [np.empty(shape, batch.dtype) for shape in shapes]
        else:
            out = np.empty((n_images, *shapes[0]), batch.dtype)
        reports = blank_reports(n_images)
        parts = workers.split(n_images, most)
        with workers.bar(label, n_images, "image") as advance:
            results = workers.map(compute, parts, lambda part: (batch.load(part),))
            for part, (outputs, part_reports) in zip(parts, results, strict=True):
                reports[part] = part_reports
                for i, output in enumerate(outputs, part.start):
                    out[i] = output.reshape(out[i].shape)
                advance(len(outputs))
        return out, reports

    def _image_shape_out(self, image_shape: ImageShape) -> ImageShape:
        return self._model.layout.user_shape(image_shape)

    def _user_codes(self, codes: Array, shape: Shape) -> Array:
        """Lay out the solver's codes, of images of a shape, as the user gets them."""
        return self._model.dictionary.to_maps(codes, shape) * np.float64(self._model.units.scale)

    def _pooled_features(self) -> Features:
        assert self._model.features is not None
        return self._model.features.with_sparsity(self.sparsity)

    def _extra_columns(self) -> list[str]:
        """Name the columns that follow the pooled features."""
        return []

    def _columns_shape(self, image_shape: ImageShape) -> tuple[int, ...]:
        return (len(self._pooled_features()) + len(self._extra_columns()),)

    def _flatten_codes(self, codes: Array | list[Array]) -> Array:
        """Return codes as the table that ``features="codes"`` asks for."""
        if isinstance(codes, list) or codes.shape[1:] != self._code_shape:
            raise ValueError(
                f'features="codes" needs images of shape {self.image_shape_}, so that the columns '
                "stay the same. For other sizes, call encode."
            )
        return codes.reshape(len(codes), -1)

    @property
    def _code_shape(self) -> tuple[int, ...]:
        return self._model.code_shape(self._model.layout.image_shape)

    def _warn_if_all_zero(self, outputs: Array | list[Array], batch: Batch) -> None:
        """Warn if data that are not zero gave codes or images that all are."""
        has_offset = np.any(self._model.units.offset)
        if batch.peak and not has_offset and not any(output.any() for output in outputs):
            warn_of_zero_codes()

    def _psnr(self, X: ArrayLike) -> Array:
        """Return the PSNR of each image from ``reconstruct``, for ``score`` and ``psnr_scorer``."""
        raise NotImplementedError
