"""``fit`` of a compressive transformer on clean images. It chooses the prior by simulation."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import RandomState

from skcfa._dictionary.learning import choose_alpha
from skcfa._fitting.cache import cached
from skcfa._fitting.compressive import (
    adopt,
    choose_lasso_eta,
    fine_tunes,
    start_factors,
    train_factors,
    update_dictionary,
)
from skcfa._fitting.dictionary import in_units_of, learn_features, start_dictionary
from skcfa._fitting.model import CompressiveModel
from skcfa._fitting.validation import Trial, ValidationSet, simulate
from skcfa._inputs.batch import Batch
from skcfa._inputs.crops import preview
from skcfa._inputs.units import with_image_units
from skcfa._priors.fine_tuning import fine_tune
from skcfa._priors.network import NetworkDenoiser, untrained_denoiser
from skcfa._priors.protocols import Denoiser
from skcfa._priors.stationary import Stationary
from skcfa._priors.statistics import FEWEST_IMAGES, gaussians_of, retain, split_off
from skcfa._recovery.plug_and_play import Prior
from skcfa._runtime.geometry import to_planar, to_rows
from skcfa._runtime.types import Array, ImageShape
from skcfa._supervised.decoder import Decoded
from skcfa._supervised.decoder_training import Patterns, train_decoder
from skcfa._supervised.labels import Labels
from skcfa._supervised.patterns import block_patterns, is_sensed_whole, principal_patterns
from skcfa.sensing._base import Sensing
from skcfa.sensing._block import BlockSensing
from skcfa.sensing._wrappers import MatrixSensing

if TYPE_CHECKING:
    from skcfa._estimators.compressive import CompressiveCFATransformer

_VALIDATION_SIDE = 64  # Where the sensing allows it, priors are compared on crops of this size.
# A decoder pays with at most so many measurements, and at least so many images.
_MOST_MEASUREMENTS = 100
_FEWEST_DECODED = 800
_MOST_UNSEEN = 96  # The images that are kept from the decoder, to compare the priors on.
_DECODED_VALUES = 2**26


def fit_on_images(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    batch: Batch,
    rng: RandomState,
    *,
    stream: bool,
    labels: Labels | None,
) -> None:
    """Fill in a new model. With ``stream``, this is the first call of ``partial_fit``."""
    batch = with_image_units(batch, allows_gains=partial(_allows_gains, estimator, model, batch))
    model.units = batch.units
    _check_range(estimator._stated_range(model), batch)
    model.alpha = choose_alpha(preview(batch, rng))

    start_dictionary(estimator, model, rng)
    update_dictionary(estimator, model, batch, rng, one_pass=stream)

    if model.prior is None:  # The paper's objective has nothing more to learn.
        choose_lasso_eta(estimator, model)
        _learn_camera(estimator, model, batch, labels, rng)
    elif model.complete:  # The untrained prior serves, should measurements come later after all.
        start_factors(model, rng)
    else:
        model.inferred_range = (batch.low, batch.high) if batch.low < batch.high else None
        start_factors(model, rng)
        unseen = _learn_camera(estimator, model, batch, labels, rng)
        training, validation = _simulate(estimator, model, batch, rng, held=unseen)
        train_factors(estimator, model, training, rng)
        _choose_prior(estimator, model, training, validation, rng)
        model.retained = retain(None, batch, model.shape, rng) if stream else None
        model.n_chosen_on = len(batch)

    learn_features(estimator, model, batch, stream=stream)


def update_on_images(
    estimator: CompressiveCFATransformer, model: CompressiveModel, batch: Batch, rng: RandomState
) -> None:
    """Learn from more images, in a later call of ``partial_fit``."""
    batch = in_units_of(model, batch)
    update_dictionary(estimator, model, batch, rng, one_pass=True)
    learn_features(estimator, model, batch, stream=True)
    if model.inferred_range:
        low, high = model.inferred_range
        model.inferred_range = min(low, batch.low), max(high, batch.high)
    if not model.factors or model.complete:
        return

    new = retain(None, batch, model.shape, rng)
    images = new if model.retained is None else np.concatenate([model.retained, new])
    # Each batch gets twice its share of the steps, because restarting the rate undoes some of them.
    share = min(2 * len(new) / max(len(images), model.n_chosen_on + len(new)), 1)
    train_factors(estimator, model, Batch.from_planar(images), rng, share=share)

    model.retained = retain(model.retained, batch, model.shape, rng)
    if len(model.retained) >= 1.5 * model.n_chosen_on and not batch.sensing:
        model.n_chosen_on = len(model.retained)
        training, validation = _simulate(estimator, model, Batch.from_planar(model.retained), rng)
        _choose_prior(estimator, model, training, validation, rng)


def _allows_gains(
    estimator: CompressiveCFATransformer, model: CompressiveModel, batch: Batch
) -> bool:
    """Tell whether channels can be scaled apart, as they can if no measurement mixes them."""
    if estimator._designs_sensing:
        return False
    if batch.sensing:
        sensing: Sensing = batch.sensing.take(slice(1))
    else:
        sensing = estimator._fitted_sensing(model, model.layout.image_shape)
    return sensing.channel_of_each_measurement() is not None


def _check_range(value_range: tuple[float, float] | None, batch: Batch) -> None:
    """Refuse a stated range that is evidently in other units than the images."""
    low, high = value_range or (-np.inf, np.inf)
    if max(low - batch.low, batch.high - high) > 0.5 * (high - low):
        raise ValueError(
            f"The images run from {batch.low:g} to {batch.high:g}, far outside "
            f"value_range={value_range}. Give it in the images' units."
        )


def _validation_shape(estimator: CompressiveCFATransformer, model: CompressiveModel) -> ImageShape:
    """Return a shape small enough to compare priors on, if the sensing allows other sizes."""
    image_shape = model.layout.image_shape
    is_block = isinstance(model.sensing, BlockSensing)
    if not (is_block or estimator._draws_sensing) or np.ndim(estimator.noise):
        return image_shape
    blocks = model.sensing.block_shape if isinstance(model.sensing, BlockSensing) else (1, 1)
    wanted = _VALIDATION_SIDE**2 if model.shape[1] == 1 else _VALIDATION_SIDE
    pairs = zip(image_shape, blocks[1:] if len(image_shape) == 1 else blocks, strict=False)
    sides = [min(side, block * max(round(wanted / block), 2)) for side, block in pairs]
    return (*sides, *image_shape[2:])


def _simulate(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    batch: Batch,
    rng: RandomState,
    held: Array | None = None,
) -> tuple[Batch, ValidationSet]:
    """Return ``simulate``, with the sensing, the noise and the bounds of this fit."""
    if batch.sensing:
        sensing: Sensing = batch.sensing.for_shapes([model.layout.image_shape])
    else:
        sensing = estimator._fitted_sensing(model, _validation_shape(estimator, model))
    return simulate(
        batch,
        sensing,
        workers=estimator._workers,
        rng=rng,
        noise=estimator._simulated_noise(model, sensing),
        noise_seed=model.seed,
        bounds=estimator._bounds(model),
        held=held,
    )


def _choose_prior(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    training: Batch,
    validation: ValidationSet,
    rng: RandomState,
) -> None:
    """Pair each denoiser with the best Gaussian model, and keep the pair that recovers best."""
    assert model.factors
    memory = estimator._cache(model)
    bounds = validation.bounds
    trained: list[Denoiser] = [model.factors]
    if fine_tunes(estimator, model):
        n_steps = estimator._fine_tuning_steps

        def tune() -> NetworkDenoiser:
            return fine_tune(training, bounds, n_steps, validation.workers, rng)

        trained.append(cached(memory, rng, (training.cache_key(), bounds, n_steps), tune))

    def choose() -> Trial:
        gaussian = validation.best_gaussian(gaussians_of(training, validation.sensor.shape, rng))
        if model.decoder:  # Its estimates are judged after clipping, as it was trained for that.
            gaussian = validation.best_gaussian(
                [gaussian, Decoded(gaussian, model.decoder)], bounds
            )
        # The solvers start from the stationary model anyway.
        useful = None if isinstance(gaussian, Stationary) else gaussian
        denoisers = [untrained_denoiser(model.shape), *trained]
        return validation.choose(validation.evaluate(Prior(one, useful)) for one in denoisers)

    # The simulated measurements stand for the sensing in the key.
    key = trained, model.decoder, bounds, validation.noise, training.cache_key(), validation.data
    adopt(estimator, model, cached(memory, rng, key, choose))


def _learn_camera(
    estimator: CompressiveCFATransformer,
    model: CompressiveModel,
    batch: Batch,
    labels: Labels | None,
    rng: RandomState,
) -> Array | None:
    """Design the patterns if they are to be learned, and train a decoder if that pays.

    Return the indices of the images that the decoder has not seen, or None if there is no decoder.
    """
    designs = estimator._designs_sensing
    binary = designs and estimator.sensing == "learned-binary"
    image_shape = model.layout.image_shape
    if not is_sensed_whole(batch):
        if designs:
            blocks = block_patterns(batch, image_shape, estimator.csr, binary, rng)
            model.sensing = blocks.for_shape(image_shape)
        return None

    if designs:
        rows = principal_patterns(batch, estimator.csr, rng)
        trains_decoder = _decoder_pays(model, len(rows), len(batch)) or bool(
            labels and len(batch) >= FEWEST_IMAGES
        )
    elif (
        labels
        and model.sensing
        and _decoder_pays(model, model.sensing.n_values, len(batch))
        and _validation_shape(estimator, model) == image_shape
    ):
        matrix = model.sensing.measure(np.eye(math.prod(model.shape))).T
        rows = to_planar(matrix, model.shape).reshape(len(matrix), -1)
        trains_decoder = True
    else:  # A decoder takes minutes, so it is trained only for patterns or for labels.
        return None

    patterns = Patterns(rows.astype(np.float32), binary, fixed=not designs)
    shown = patterns.shown
    unseen = None
    if trains_decoder:
        seen, unseen = split_off(len(batch), min(len(batch) // 8, _MOST_UNSEEN))
        seen = np.sort(rng.permutation(seen)[: _DECODED_VALUES // math.prod(model.shape)])
        model.decoder, shown = train_decoder(
            batch.images(seen),
            patterns,
            noise=estimator._stated_noise_level / model.units.scale,
            bounds=estimator._bounds(model),
            labels=labels and labels.subset(seen),
            workers=estimator._workers,
            rng=rng,
        )
    if designs:
        matrix = to_rows(shown.reshape(-1, *model.shape)).astype(np.float64)
        model.sensing = MatrixSensing(matrix).for_shape(image_shape)
    return unseen


def _decoder_pays(model: CompressiveModel, n_measurements: int, n_images: int) -> bool:
    """Tell whether a decoder would help, as it does with few measurements and many images."""
    has_prior = model.prior is not None
    return has_prior and n_measurements <= _MOST_MEASUREMENTS and n_images >= _FEWEST_DECODED
