"""Mapping a Model over checked input, a batch at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skcfa._dictionary.coding import Coding, batch_size, require_room
from skcfa._dictionary.penalty import count_nonzeros
from skcfa._kernels.convolution import Convolution
from skcfa._model.model import Model, Output
from skcfa._recovery.lasso import LassoRecovery
from skcfa._recovery.report import blank_reports, warn_of
from skcfa._runtime.geometry import planar_shape
from skcfa._runtime.inputs import Samples
from skcfa._runtime.measurements import to_complex
from skcfa._runtime.memory import require_memory
from skcfa._runtime.types import Array, ImageShape, Shape
from skcfa._runtime.warn import warn
from skcfa._runtime.workers import Workers
from skcfa.exceptions import RecoveryWarning
from skcfa.sensing._camera import Camera
from skcfa.sensing._dispatch import form_of
from skcfa.sensing._resolve import PerImage

_MEASURED_VALUES = 2**22


def warn_of_zero_codes() -> None:
    """Tell the user that the penalty has swallowed the images."""
    warn(
        "All codes are zero. Lower alpha, or raise sparsity; with positive=True, check that the "
        "filters can add up to the images.",
        RecoveryWarning,
    )


def check_sparsity(coding: Coding, filters: Array, shape: Shape) -> None:
    """Refuse a share of non-zeros that comes to none."""
    sparsity = coding.penalty.sparsity
    if sparsity and not count_nonzeros(sparsity, Convolution(filters, shape)):
        raise ValueError(f"sparsity={sparsity} allows no non-zero code at all. Raise it.")


@dataclass(frozen=True)
class Dataset:
    """X, once it has been read: images or their measurements, and any sensing that they bring."""

    samples: Samples
    image_shapes: Sequence[ImageShape]  # One if all the images share it, else one each.
    per_image_sensing: PerImage = None
    measured: bool = False

    @property
    def uneven(self) -> bool:
        """Whether the images differ in their sizes, or in their numbers of measurements."""
        if self.samples.ragged:
            return True
        counts = {form_of(s, self.image_shapes[0])[:2] for s in self.per_image_sensing or ()}
        return len(counts) > 1

    def subset(self, index: Array) -> "Dataset":
        """Return some of the rows."""
        samples, sensing = self.samples.subset(index), self.per_image_sensing
        shapes = self.image_shapes if self.measured else samples.shapes
        sensing = sensing and [sensing[i] for i in index]
        return replace(self, samples=samples, image_shapes=shapes, per_image_sensing=sensing)

    def batch(self, rows: slice) -> tuple[Array, ImageShape, PerImage, bool]:
        """Return a Model's arguments for some rows."""
        shape = self.image_shapes[rows.start % len(self.image_shapes)]
        sensing = self.per_image_sensing
        return self.samples.rows(rows), shape, sensing and sensing[rows], self.measured


def run(
    model: Model, output: Output, dataset: Dataset, workers: Workers, most: int | None
) -> Array | list[Array]:
    """Return one kind of output, in batches of at ``most``: a list if the shapes differ."""
    samples, filters, n = dataset.samples, model.filters, len(dataset.samples)
    largest = planar_shape(max(dataset.image_shapes, key=math.prod))
    check_sparsity(model.coding, filters, largest)
    shapes = [model.output_shape(output, shape) for shape in dataset.image_shapes]
    require_memory(
        float(np.mean([math.prod(s) for s in shapes])) * n * np.dtype(samples.dtype).itemsize,
        f"The {output} output for {n:,} images",
        'Pass a part of X at a time, or use features="pooled", which is far smaller.',
    )
    most = 1 if dataset.uneven else min(batch_size(filters, largest), most or n)
    if output != "pooled" or isinstance(getattr(model, "recovery", None), LassoRecovery):
        require_room(filters, largest, min(most * workers.count, n))
    out: Array | list[Array]
    if len(set(shapes)) > 1:
        out = [np.empty(shape, samples.dtype) for shape in shapes]
    else:
        out = np.empty((n, *shapes[0]), samples.dtype)
    reports = blank_reports(n)
    label = {"codes": "Coding", "pooled": "Coding", "score": "Scoring"}.get(output, "Recovering")
    batches = workers.split(n, most)
    with workers.bar(label, n, "image") as advance:
        results = workers.map(partial(model, output), batches, dataset.batch)
        for (result, found), batch in zip(results, batches, strict=True):
            reports[batch] = found
            for i, values in enumerate(result, batch.start):
                out[i] = values.reshape(out[i].shape)
            advance(len(result))
    camera = getattr(model, "camera", None)
    warn_of(reports, (dataset.per_image_sensing or [camera and camera.sensing])[0])
    if (
        output not in ("score", "pooled")
        and samples.peak
        and not np.any(model.units.offset)
        and not any(part.any() for part in out)
    ):
        warn_of_zero_codes()
    return out


def decode(model: Model, maps: Array, image_shape: ImageShape) -> Array:
    """Return the images that the user's codes stand for."""
    out = np.empty(
        (len(maps), *model.layout.user_shape(image_shape)), np.result_type(maps.dtype, np.float32)
    )
    for batch in Workers(1).split(len(maps), batch_size(model.filters, planar_shape(image_shape))):
        out[batch] = model.decode(maps[batch], image_shape).reshape(out[batch].shape)
    return out


def measure(
    camera: Camera, dataset: Dataset, noise: Callable[[tuple[int, ...]], Any] | None = None
) -> Array | list[Array]:
    """Return the user's measurements of images: a list if their sizes differ."""
    samples = dataset.samples
    first = samples.source[0] if isinstance(samples.source, list) else samples.source
    dtype = np.float32 if first.dtype.type is np.float32 else np.float64
    most = 1 if dataset.uneven else max(_MEASURED_VALUES // math.prod(samples.shapes[0]), 1)
    parts = []
    for rows in Workers(1).split(len(samples), most):
        images, shape, sensing, _ = dataset.batch(rows)
        part = camera.measure(images, shape, sensing).astype(dtype, order="C")
        if noise:
            part = part + noise(part.shape)
        parts.append(to_complex(part) if camera.forms(shape, sensing)[0].is_complex else part)
    return [part[0] for part in parts] if dataset.uneven else np.concatenate(parts)
