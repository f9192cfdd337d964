"""What is trained for one camera: its patterns, and a decoder of its measurements."""

import math
from dataclasses import replace

import numpy as np

from skcfa._model.compressive import CompressiveModel
from skcfa._model.recipe import Recipe
from skcfa._priors.statistics import FEWEST_IMAGES, split_off
from skcfa._runtime.geometry import planar_shape, to_planar, to_rows
from skcfa._runtime.inputs import Samples
from skcfa._runtime.types import Array
from skcfa._supervised.decoder_training import Patterns, train_decoder
from skcfa._supervised.patterns import block_patterns, is_sensed_whole, principal_patterns

_MOST_MEASUREMENTS, _FEWEST_DECODED = 100, 800
_UNSEEN, _DECODED_VALUES = 96, 2**26


def _wants_decoder(recipe: Recipe, count: int, n: int) -> bool:
    """Tell whether to train one, for ``count`` measurements and ``n`` images.

    It takes minutes, so it serves only what asks for training: patterns or labels.
    It pays where measurements are few and images many.
    """
    wanted = recipe.wanted
    if wanted.design and recipe.labels:
        return n >= FEWEST_IMAGES
    asked = bool(wanted.design or recipe.labels)
    usable = wanted.prior != "l1" and not recipe.dataset.per_image_sensing
    return asked and usable and count <= _MOST_MEASUREMENTS and n >= _FEWEST_DECODED


def train_camera(
    recipe: Recipe, model: CompressiveModel, samples: Samples
) -> tuple[CompressiveModel, Array | None]:
    """Design any patterns and train any decoder. Return too the images that it has not seen."""
    camera, design, rng, n = model.camera, recipe.wanted.design, recipe.rng, len(samples)
    image_shape, binary = camera.image_shape, design == "learned-binary"
    shape, unseen = planar_shape(image_shape), None
    if not is_sensed_whole(samples):
        if design:
            blocks = block_patterns(samples, image_shape, camera.csr, binary, rng)
            camera = replace(camera, sensing=blocks)
        return replace(model, camera=camera), None
    size = math.prod(shape)
    if design:
        rows = principal_patterns(samples, camera.csr, rng)
        count = len(rows)
    else:
        count = camera.count(image_shape, recipe.dataset.per_image_sensing)
    decoded = _wants_decoder(recipe, count, n)
    if not design:
        if not decoded or camera.validation_shape() != image_shape:
            return model, None
        rows = to_planar(camera.measure(np.eye(size), image_shape).T, shape).reshape(count, -1)
    patterns = Patterns(rows.astype(np.float32), binary, fixed=not design)
    shown = patterns.shown
    if decoded:
        rest, unseen = split_off(n, min(n // 8, _UNSEEN))
        rest = np.sort(rng.permutation(rest)[: _DECODED_VALUES // size])
        labels = recipe.labels and recipe.labels.subset(rest)
        problem = samples.images(rest), patterns, model.noise / model.units.scale, model.bounds
        decoder, shown = train_decoder(*problem, labels, recipe.options.workers, rng)
        model = replace(model, decoder=decoder)
    if design:
        sensing = to_rows(shown.reshape(-1, *shape)).astype(np.float64)
        model = replace(model, camera=replace(camera, sensing=sensing))
    return model, unseen
