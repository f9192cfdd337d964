"""Compressive convolutional factor analysis with several layers."""

from typing import Any, ClassVar

import numpy as np
from joblib import Memory
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils._param_validation import StrOptions

from skcfa._dictionary.architecture import Architecture
from skcfa._estimators.compressive import CompressiveCFATransformer
from skcfa._estimators.docs import fill_docstring
from skcfa._estimators.parameters import COUNT, SEQUENCE, Constraints, Seed
from skcfa._runtime.geometry import positive_ints
from skcfa._runtime.types import Array
from skcfa.sensing._resolve import SensingLike

_Sizes = int | tuple[int | tuple[int, ...], ...]
_STEPS_PER_ITERATION = 3  # Steps of fine-tuning the network, for each of ``max_iter``.


@fill_docstring
class DeepCFATransformer(CompressiveCFATransformer):
    """Recover images with a network fine-tuned on the data, and describe them with several layers.

    *Recovery.* Beside the priors of :class:`CompressiveCFATransformer`, it tries the pretrained
    network after ``3 * max_iter`` steps of fine-tuning. Its better images come from that.

    *Features.* It adds the paper's upper layers, each learned on the pooled, non-negative codes of
    the layer below, and for pictures the codes of the pretrained network.

    With ``prior="l1"`` it is the paper's model and no more. Each upper filter is projected to the
    image through its most activated pooling map, and one deconvolution serves at test time.

    The first six parameters are those that most people set.
    See :doc:`/guide/parameters`.

    Parameters
    ----------
    {camera}
    {max_iter}
    {prior}
    n_filters : tuple of int, default=(16, 64)
        The number of filters in each layer, from the image upwards.
    filter_size : tuple, default=(9, 7)
        Each layer's size, an int or (height, width), or one int for all layers.
    pool_size : int or tuple, default=3
        The blocks between one layer and the next, given as ``filter_size`` is.
    unpooling : {"max", "greedy"}, default="max"
        A block keeps the position of its greatest unconstrained code, or every position is tried.
    training : {"layerwise", "joint"}, default="layerwise"
        "joint" goes on to fit all layers at once to the images.
    layer : "all" or int, default="all"
        Whose filters give the codes and features; layers count from 1. With "all", the first
        layer's come first, centred in the size of the top layer's. With 1 this is the one-layer
        model, with no fine-tuning.
    {paper}
    {recovery}
    {layout}
    {further}

    Attributes
    ----------
    components_ : list of ndarray
        Each layer's filters. An upper layer's are ``(n_filters, fh, fw, filters_below)``.
    projected_components_ : list of ndarray
        What each layer's filters synthesise in the image, with norm 1.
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

    _parameter_constraints: ClassVar[Constraints] = {
        **CompressiveCFATransformer._parameter_constraints,
        "n_filters": [COUNT, *SEQUENCE],
        "pool_size": [COUNT, *SEQUENCE],
        "unpooling": [StrOptions({"max", "greedy"})],
        "training": [StrOptions({"layerwise", "joint"})],
        "layer": [StrOptions({"all"}), COUNT],
    }

    _FIRST_SIZE = 9

    def __init__(
        self,
        n_filters: tuple[int, ...] = (16, 64),
        filter_size: _Sizes = (9, 7),
        *,
        pool_size: _Sizes = 3,
        unpooling: str = "max",
        training: str = "layerwise",
        layer: int | str = "all",
        csr: float = 0.3,
        sensing: SensingLike | str = "gaussian",
        input: str = "images",
        learn_from: str = "auto",
        dictionary: ArrayLike | BaseEstimator | None = None,
        value_range: tuple[float, float] | str | None = "auto",
        noise: float | str | ArrayLike = "auto",
        prior: str = "adaptive",
        unrolled_steps: int = 1000,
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
        self.n_filters: Any = n_filters
        self.filter_size: Any = filter_size
        self.pool_size = pool_size
        self.unpooling = unpooling
        self.training = training
        self.layer = layer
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
    def components_(self) -> Any:
        layout = self._model.layout
        return self._model.dictionary.components(layout.image_shape, layout.axes)

    @components_.setter
    def components_(self, layers: Any) -> None:
        self._set_components(layers)

    @property
    def projected_components_(self) -> list[Array]:
        layout = self._model.layout
        return self._model.dictionary.projected(layout.image_shape, layout.axes)

    @property
    def _fine_tuning_steps(self) -> int:
        if self.prior == "adaptive" and self.layer != 1:
            return _STEPS_PER_ITERATION * int(self.max_iter)
        return super()._fine_tuning_steps

    @property
    def _uses_network_codes(self) -> bool:
        return bool(self.layer == "all" and self.prior != "l1")

    def _per_layer(self, name: str, count: int, most: int) -> tuple[tuple[int, ...], ...]:
        """Check a parameter that gives ``count`` sizes, each with at most ``most`` axes."""
        value = getattr(self, name)
        sizes = list(value) if np.iterable(value) else [value] * count
        if len(sizes) != count:
            raise ValueError(
                f"{name}={value!r} has {len(sizes)} entries, but n_filters={self.n_filters!r} "
                f"needs {count}. A tuple goes over the layers; one int serves them all."
            )
        example = "an int or (height, width) a layer"
        return tuple(positive_ints(size, name, range(1, most + 1), example) for size in sizes)

    def _architecture(self) -> Architecture:
        counts = positive_ints(self.n_filters, "n_filters", range(1, 100), "a count for each layer")
        layers = len(counts)
        used = range(layers) if self.layer == "all" else [int(self.layer) - 1]
        if max(used) >= layers:
            raise ValueError(f"layer={self.layer}, but n_filters gives only {layers} layer(s).")
        first_size = next(iter(self.filter_size), 0) if np.iterable(self.filter_size) else 0
        return Architecture(
            n_filters=counts,
            filter_sizes=self._per_layer("filter_size", layers, 3),
            separate_channels=self.channels == "separate",
            axes=self._axes(first_size),
            deep=True,
            pool_sizes=self._per_layer("pool_size", layers - 1, 2),
            used=tuple(used),
            greedy=self.unpooling == "greedy",
            joint=self.training == "joint",
        )
