"""What the three transformers share: their parameters, and views of the Model."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import (
    _check_feature_names_in,
    check_is_fitted,
    check_memory,
    validate_data,
)

from skcfa._estimators.changes import warn_of_stale
from skcfa._estimators.parameters import COMMON, Constraints, axes_of, read_eta
from skcfa._estimators.stored import StoredEstimator
from skcfa._model import batches
from skcfa._model.model import Model, Output
from skcfa._model.options import Architecture, Options
from skcfa._runtime.frames import column_names
from skcfa._runtime.geometry import check_image_shape, inner_shape, to_banks, to_components
from skcfa._runtime.inputs import as_numbers, finite_range, read_filters
from skcfa._runtime.types import Array
from skcfa._runtime.workers import Workers

_Model = TypeVar("_Model", bound=Model)
# The parameters that every call reads afresh.
_LIVE = {"alpha", "eta", "sparsity", "positive", "max_iter", "tol"}
_LIVE |= {"transform_max_iter", "features", "input", "batch_size", "memory", "n_jobs", "verbose"}


def fitted(read: Callable[[Any], object]) -> Any:
    """Return an attribute that shows a part of the Model, and is absent before ``fit``."""
    return property(lambda self: read(self._model))


def in_use(read: Callable[[Any], object]) -> Any:
    """Return such an attribute that follows the parameters which can be changed after ``fit``."""
    return property(lambda self: read(self._apply(self._model, self._changed())[0]))


def _present(value: object) -> object:
    if value is None:
        raise AttributeError("The X of fit had no such property.")
    return value


class ConvolutionalTransformer(TransformerMixin, StoredEstimator, Generic[_Model]):
    """An estimator whose whole fit is one Model."""

    _parameter_constraints: ClassVar[Constraints] = COMMON
    _model: _Model

    image_shape_ = fitted(lambda model: model.layout.user_shape(model.layout.image_shape))
    n_features_in_ = fitted(lambda model: _present(model.layout.n_features))
    feature_names_in_ = fitted(lambda model: _present(model.layout.feature_names))
    scale_ = fitted(lambda model: model.units.scale)
    alpha_ = in_use(lambda model: model.coding.penalty.alpha)
    objective_history_ = fitted(lambda model: model.history)
    n_iter_ = fitted(lambda model: len(model.history))

    @property
    def components_(self) -> Any:
        layout = self._model.layout
        return to_components(self._model.stack.filters[0], layout.image_shape, layout.axes)

    @components_.setter
    def components_(self, components: ArrayLike) -> None:
        model = self._model
        filters = read_filters(components, "components_").astype(model.layout.dtype)
        banks = to_banks(filters, len(model.banks) > 1, model.layout.axes)
        self._model = model.with_first_layer(banks)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def _axes(self, filter_size: object) -> int:
        return axes_of(filter_size)

    def _architecture(self) -> Architecture:
        return Architecture(
            (int(self.n_filters),),
            (self.filter_size,),
            self.channels == "separate",
            axes=self._axes(self.filter_size),
        )

    def _options(self) -> Options:
        """Check the parameters, and return them."""
        self._validate_params()
        check_image_shape(self.image_shape)
        return Options(
            self._architecture(),
            alpha=None if self.alpha == "auto" else float(self.alpha),
            eta=read_eta(self.eta),
            sparsity=self.sparsity,
            positive=bool(self.positive),
            positive_filters=bool(self.positive_filters),
            max_iter=int(self.max_iter),
            tol=float(self.tol),
            batch_size=self.batch_size,
            workers=Workers(self.n_jobs, int(self.verbose)),
            papers=getattr(self, "prior", None) == "l1",
            windows=None if self.windows == "auto" else int(self.windows),
        )

    def _fit_options(self) -> Options:
        """Return the parameters for learning, which alone may touch the folder of ``memory``."""
        options, path = self._options(), isinstance(self.memory, os.PathLike)
        if self.memory is None:
            return options
        return replace(
            options, memory=check_memory(os.fspath(self.memory) if path else self.memory)
        )

    def _apply(self, model: _Model, changed: set[str]) -> tuple[_Model, set[str]]:
        """Return the Model with the changes that can take effect, and the names of the others."""
        coding = self._options().coding(model.coding.penalty.alpha)
        settings = {name: getattr(coding, name) for name in ("penalty", "eta", "max_iter", "tol")}
        live = _LIVE - ({"alpha"} if self.alpha == "auto" else set())
        return replace(model, coding=replace(model.coding, **settings)), changed - live

    def _current(self) -> _Model:
        """Return the Model, with the parameters that are now in force."""
        check_is_fitted(self)
        model, stale = self._apply(self._model, self._changed())
        warn_of_stale(stale)
        return model

    def _keep(self, model: _Model, *, anew: bool) -> None:
        """End a fit: the one place where an estimator changes."""
        changed = set() if anew else self._changed()
        applied = None if anew else changed - self._apply(self._model, changed)[1]
        self._model = model
        self._note_parameters(applied)

    def _check_names(self, X: ArrayLike) -> None:
        # Frames that have ``column_names`` are put in order when they are read.
        if hasattr(self, "feature_names_in_") or (hasattr(X, "columns") and not column_names(X)):
            validate_data(self, X, reset=False, skip_check_array=True, ensure_2d=False)

    def _map(self, model: Model, output: Output, dataset: batches.Dataset) -> Any:
        workers = Workers(self.n_jobs, int(self.verbose))
        return batches.run(model, output, dataset, workers, self.batch_size)

    @property
    def _code_shape(self) -> tuple[int, ...]:
        return self._model.output_shape("codes", self._model.layout.image_shape)

    def _columns(self, out: Array | list[Array]) -> Array:
        """Return the output that ``features`` names as a table."""
        shape = self._model.output_shape(self.features, self._model.layout.image_shape)
        if isinstance(out, list) or out.shape[1:] != shape:
            raise ValueError(
                f'features="codes" needs images of shape {self.image_shape_}, so that the columns '
                "stay the same. For other sizes, call encode."
            )
        return out.reshape(len(out), -1)

    def decode(self, codes: ArrayLike) -> Array:
        """Return the images that codes stand for: the sum of each map convolved with its filter.

        If ``fit`` took a pedestal off the images, or scaled a weak channel up, that is undone too.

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
        maps, model = as_numbers(codes, "codes"), self._model
        fitted_shape, expected = self.image_shape_, self._code_shape
        # The height and the width may be others than those of fit.
        free = 1 if model.layout.axes == 1 else min(len(fitted_shape), 2)
        sides = [
            n + m - e
            for n, m, e in zip(fitted_shape[:free], maps.shape[2:], expected[1:], strict=False)
        ]
        image_shape = (
            inner_shape((*sides, *fitted_shape[free:]), model.layout.axes)
            if len(sides) == free
            else ()
        )
        if min(image_shape, default=0) < 1 or maps.shape[1:] != model.output_shape(
            "codes", image_shape
        ):
            raise ValueError(
                f"codes has shape {maps.shape}, but encode gives (n, {str(expected)[1:]}. For flat "
                "codes, call inverse_transform."
            )
        finite_range(maps, "codes")
        return batches.decode(self._model, maps, image_shape)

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
        rows, shape = as_numbers(X), self._code_shape
        if rows.shape[1:] != (math.prod(shape),):
            raise ValueError(
                f"X has shape {rows.shape}, but transform gives (n, {math.prod(shape)})."
            )
        images = self.decode(rows.reshape(-1, *shape))
        return images.reshape(len(images), -1) if self._model.layout.flat else images

    def _psnr(self, X: ArrayLike) -> Array:
        """Return the PSNR of each image from ``reconstruct``."""
        raise NotImplementedError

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
            model = self._model
            return np.array(model.current_features.names() + model.extra_columns, object)
        indices = np.ndindex(self._code_shape)
        return np.array(["code" + "_".join(map(str, index)) for index in indices], object)
