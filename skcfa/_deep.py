"""Compressive convolutional factor analysis with several layers."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.utils._param_validation import StrOptions

from skcfa._base import COUNT, SEQUENCE
from skcfa._compressive import CompressiveCFATransformer
from skcfa._docs import fill_docstring
from skcfa._geometry import planar_shape, planar_size, positive_ints, to_banks, to_components
from skcfa._inputs import Samples
from skcfa._learning.deep import train_jointly, train_layers
from skcfa._learning.filters import Teacher, crop_size, detail, normalize
from skcfa._learning.layers import Stack, join
from skcfa._learning.prior import Trial, choose_emphasis
from skcfa._solvers.problems import Recovery
from skcfa._typing import Array

_LAYER_PIXELS = 1_200_000


@fill_docstring
class DeepCFATransformer(CompressiveCFATransformer):
    """Recover images and features with several layers of filters.

    A layer's codes have at most one non-zero in each block, so pooling them loses nothing, and the
    next layer learns from the pooled maps. Each upper filter is then projected to the image
    through its most activated pooling map, and one deconvolution serves at test time. The layers
    are trained with non-negative codes; ``positive`` concerns that last deconvolution.

    Parameters
    ----------
    n_filters : tuple of int, default=(16, 64)
        The number of filters in each layer, from the image upwards.
    filter_size : tuple, default=(9, 7)
        Each layer's size, an int or (height, width), or one int for all layers.
    pool_size : int or tuple, default=3
        The blocks between one layer and the next, given as ``filter_size`` is.
    unpooling : {"max", "greedy"}, default="max"
        A block keeps the position of its greatest unconstrained code, or every position is tried.
    training : {"layerwise", "joint"}, default="layerwise"
        "joint" goes on to fit all layers at once to the images, through their projection.
    layer : "all" or int, default="all"
        Whose projected filters the deconvolution uses; layers count from 1. With "all", codes and
        features list the first layer's filters first, centred in the size of the top layer's.
    {sensing}
    {coding}
    {running}

    Attributes
    ----------
    components_ : list of ndarray
        Each layer's filters. An upper layer's are ``(n_filters, fh, fw, filters_below)``.
    projected_components_ : list of ndarray
        What each layer's filters draw in the image, with norm 1.
    {fitted_sensing}
    {fitted}

    Examples
    --------
    >>> from skcfa import DeepCFATransformer
    >>> from skcfa.datasets import load_mnist_sample
    >>> deep = DeepCFATransformer((8, 16), prior="l1", max_iter=10, random_state=0)
    >>> [f.shape for f in deep.fit(load_mnist_sample().images[:50]).projected_components_]
    [(8, 9, 9), (16, 29, 29)]
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **CompressiveCFATransformer._parameter_constraints,
        "n_filters": [COUNT, *SEQUENCE],
        "pool_size": [COUNT, *SEQUENCE],
        "unpooling": [StrOptions({"max", "greedy"})],
        "training": [StrOptions({"layerwise", "joint"})],
        "layer": [StrOptions({"all"}), COUNT],
    }
    _is_deep = True

    def __init__(
        self,
        n_filters: tuple[int, ...] = (16, 64),
        filter_size: int | tuple[Any, ...] = (9, 7),
        *,
        pool_size: int | tuple[Any, ...] = 3,
        unpooling: str = "max",
        training: str = "layerwise",
        layer: int | str = "all",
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

    def _validate_params(self) -> None:
        super()._validate_params()
        layers = len(self._counts)
        self._per_layer("filter_size", layers)
        self._per_layer("pool_size", layers - 1)
        if self.layer != "all" and self.layer > layers:
            raise ValueError(f"layer={self.layer}, but n_filters gives only {layers} layer(s).")

    @property
    def _counts(self) -> tuple[int, ...]:
        return positive_ints(self.n_filters, "n_filters", range(1, 100), "a count for each layer")

    def _per_layer(self, name: str, count: int) -> list[Any]:
        value = getattr(self, name)
        sizes = list(value) if np.iterable(value) else [value] * count
        if len(sizes) != count:
            raise ValueError(
                f"{name}={value!r} has {len(sizes)} entries, but n_filters={self.n_filters!r} "
                f"needs {count}. A tuple goes over the layers; one int serves them all."
            )
        return [
            positive_ints(size, name, (1, 2), "an int or (height, width) a layer") for size in sizes
        ]

    @property
    def _first_filter_size(self) -> Any:
        return self._per_layer("filter_size", len(self._counts))[0]

    @property
    def _filters(self) -> Array:
        return join([to_banks(self.projected_components_[i], self._separate) for i in self._used])

    @property
    def _first_layer(self) -> Array:
        return to_banks(self.components_[0], self._separate).astype(np.float32)

    def _set_first_layer(self, components: Array) -> None:
        self.components_ = [components, *getattr(self, "components_", [])[1:]]

    def _teacher(self, rng: Any) -> Teacher:
        teacher = super()._teacher(rng)
        return replace(teacher, settings=replace(teacher.settings, positive=True))

    def _upper_layers(self) -> list[Array]:
        banks = len(self._first_layer)
        split = (f.reshape(*f.shape[:3], banks, -1) for f in self.components_[1:])
        return [np.ascontiguousarray(f.transpose(3, 0, 4, 1, 2), np.float32) for f in split]

    def _learn_upper_layers(self, samples: Samples, scale: float, rng: Any, once: bool) -> None:
        shape, first, counts = planar_shape(self.image_shape_), self._first_layer, self._counts
        sizes = [
            planar_size(s, shape, "filter_size")
            for s in self._per_layer("filter_size", len(counts))
        ]
        pools = [
            planar_size(s, shape, "pool_size")
            for s in self._per_layer("pool_size", len(counts) - 1)
        ]
        below = (first.shape[1], *counts[1:])
        upper = (
            self._upper_layers()
            if len(self.components_) > 1
            else [(len(first), counts[i], below[i - 1], *sizes[i]) for i in range(1, len(counts))]
        )
        reach = np.prod([sizes[-1], *pools], axis=0) // 2
        size = crop_size(planar_shape(samples.typical_shape), tuple(reach))
        pixels = math.prod(planar_shape(samples.typical_shape)[1:]) * len(samples)
        images = samples.crops(
            max(min(pixels, _LAYER_PIXELS) // math.prod(size), 1), size, scale, rng
        )
        images = detail(images) if self._shading else images
        updates = min(self.max_iter, -(-len(images) // 16)) if once else self.max_iter
        teacher = self._teacher(rng)
        stack = train_layers(
            first, list(upper), pools, images, self.unpooling == "greedy", teacher, updates
        )
        stack = replace(
            stack, used=tuple(range(len(counts))) if self.layer == "all" else (self.layer - 1,)
        )
        if self.training == "joint":
            stack = train_jointly(stack, images, teacher, updates)
        self._keep_stack(stack)

    def _stack(self) -> Stack:
        return Stack(
            [self._first_layer, *self._upper_layers()], self._pools, self._maps, self._used
        )

    def _keep_stack(self, stack: Stack) -> None:
        def stored(filters: Array) -> Array:
            return to_components(filters, self.image_shape_).astype(self._dtype)

        self._pools, self._maps, self._used = stack.pools, stack.maps, stack.used
        self.components_ = [stored(stack.filters[0])]
        for filters in stack.filters[1:]:
            components = filters.transpose(1, 3, 4, 0, 2).reshape(
                filters.shape[1], *filters.shape[3:], -1
            )
            self.components_.append(components.astype(self._dtype))
        self.projected_components_ = [stored(normalize(filters)) for filters in stack.project()]

    def _weigh_layers(self, trial: Trial, recovery: Recovery) -> Recovery:
        if self._used == (0,):
            return recovery
        first = self._first_layer.shape[1] if 0 in self._used else 0
        self._emphasis = choose_emphasis(trial, replace(recovery, filters=self._filters), first)
        return replace(recovery, filters=self._filters * self._emphasis)
