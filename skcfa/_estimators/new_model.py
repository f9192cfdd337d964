"""The start of a compressive ``fit``: reading X, and making the model that the parameters fix."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from skcfa._dictionary.dictionary import Dictionary
from skcfa._estimators.given_dictionary import read_dictionary
from skcfa._estimators.parameters import warn_of_unused
from skcfa._fitting.model import NEUTRAL_ETA, CompressiveModel
from skcfa._inputs.batch import Batch
from skcfa._inputs.read import read_batch
from skcfa._priors.network import suits_network, untrained_denoiser
from skcfa._recovery.plug_and_play import Prior
from skcfa._runtime.geometry import check_image_shape, inner_shape
from skcfa._runtime.warn import warn
from skcfa.exceptions import InputWarning, UnusedParameterWarning
from skcfa.sensing._base import Sensing, unknown_shape_error
from skcfa.sensing._resolve import SensingLike, as_sensing

if TYPE_CHECKING:
    from skcfa._estimators.compressive import CompressiveCFATransformer

DEFAULT_CSR = 0.3
DEFAULT_STEPS = 1000
MEASUREMENTS_HINT = 'If X holds measurements rather than images, set input="measurements".'


def read_training(
    estimator: CompressiveCFATransformer, X: ArrayLike, per_image: SensingLike | None, seed: int
) -> tuple[Batch, Sensing | None]:
    """Check the X of ``fit``. Return it as a batch, and the ``sensing`` unless that is a name.

    ``per_image`` is the ``sensing`` argument of ``fit``, and ``seed`` draws any random sensing.
    """
    if estimator._designs_sensing and (estimator._learns_in_situ or per_image is not None):
        raise ValueError(
            f"sensing={estimator.sensing!r} designs patterns from clean images, before anything is "
            "measured. Here the measurements, or a sensing for each image, already fix them. "
            'Fit on clean images with learn_from="images", or pass the sensing that was used.'
        )
    axes = estimator._architecture().axes
    image_shape = check_image_shape(estimator.image_shape)
    measured = estimator._learns_in_situ and estimator._is_measured
    given = None if isinstance(estimator.sensing, str) else as_sensing(estimator.sensing)
    sensing = given
    if measured and given is None and per_image is None:
        if image_shape is None:
            raise unknown_shape_error()
        sensing = estimator._make_sensing(inner_shape(image_shape, axes), seed)
    batch = read_batch(
        X,
        owner=type(estimator).__name__,
        measured=measured,
        image_shape=image_shape,
        axes=axes,
        sensing=sensing,
        sensing_per_image=per_image,
        hint=MEASUREMENTS_HINT,
    )
    return batch, given


def new_model(
    estimator: CompressiveCFATransformer,
    X: ArrayLike,
    batch: Batch,
    given: Sensing | None,
    seed: int,
    *,
    supervised: bool = False,
) -> CompressiveModel:
    """Return a model that holds only what the parameters fix: the sensing, and any filters.

    Parameters
    ----------
    estimator, X, seed
        As in ``read_training``. An unfitted learner in ``dictionary`` is fitted to X.
    batch, given
        What ``read_training`` returned.
    supervised : bool
        Whether the features will be trained with labels, and so cannot be a learner's.
    """
    assert batch.layout
    in_situ = estimator._learns_in_situ
    image_shape = batch.shapes[0] if in_situ else batch.typical_shape
    model = CompressiveModel(replace(batch.layout, image_shape=image_shape), seed, in_situ=in_situ)
    if estimator.prior != "l1":
        model.prior = Prior(untrained_denoiser(model.shape))
        model.eta = NEUTRAL_ETA

    is_simulated = estimator._draws_sensing and not (
        in_situ or estimator._is_measured or batch.sensing
    )
    is_whole = estimator.csr == 1 and not estimator._states_noise
    model.complete = bool(is_simulated and is_whole and estimator.prior == "adaptive")
    if not (batch.sensing or model.complete or estimator._designs_sensing):
        model.sensing = (
            given.for_shape(image_shape) if given else estimator._make_sensing(image_shape, seed)
        )
    if model.prior and np.ndim(estimator.noise) and not model.complete:
        if model.sensing is None:
            raise ValueError(
                "A noise level for each measurement needs one sensing, known before fit, for "
                "all the images. Give one level, or divide each measurement and its row of the "
                "matrix by its own level."
            )
        estimator._stated_noise(model.sensing)  # This refuses levels of the wrong shape.

    architecture = estimator._architecture()
    filters, features = read_dictionary(
        estimator.dictionary,
        None if in_situ else X,
        model.layout,
        separate=architecture.separate_channels,
        positive_filters=bool(estimator.positive_filters),
    )
    if filters is not None:
        model.dictionary = Dictionary([filters])
    # A fitted learner's features are reused, so that a classifier trained on them still applies.
    adds_columns = estimator._uses_network_codes or max(architecture.used) > 0
    if not (supervised or adds_columns or estimator.windows != "auto"):
        model.features = features
    _warn_of_unused_parameters(estimator, model, batch)
    return model


def _warn_of_unused_parameters(
    estimator: CompressiveCFATransformer, model: CompressiveModel, batch: Batch
) -> None:
    """Warn of the parameters that a fit will have no use for."""
    sensing = batch.sensing.members[0] if batch.sensing else model.sensing
    if sensing and (batch.sensing or not isinstance(estimator.sensing, str)):
        rate = sensing.shape[0] / math.prod(model.shape)
        if estimator.csr != DEFAULT_CSR and abs(estimator.csr - rate) > 0.1 * rate:
            warn_of_unused(
                "csr", estimator.csr, f"as the sensing that was given fixes it at {rate:.3g}"
            )
    elif batch.measured:
        warn(
            f"X holds measurements, but sensing={estimator.sensing!r} draws a matrix at random. "
            "Unless they were taken with that very draw, pass the camera's own as sensing.",
            InputWarning,
        )
    if estimator.prior == "l1":
        reason = 'as prior="l1" is the paper\'s objective and no more'
        if estimator._states_noise:
            warn_of_unused("noise", estimator.noise, reason)
        if not (estimator.value_range is None or isinstance(estimator.value_range, str)):
            warn_of_unused("value_range", estimator.value_range, reason)
    if estimator.prior == "learned" and not suits_network(model.shape):
        warn(
            f"The network needs pictures, not data of shape {model.layout.image_shape}, so the "
            'prior is chosen as with prior="adaptive". Set that.',
            UnusedParameterWarning,
        )
    if estimator.unrolled_steps != DEFAULT_STEPS and estimator.prior != "learned":
        warn_of_unused("unrolled_steps", estimator.unrolled_steps, 'without prior="learned"')
    if model.complete and not isinstance(estimator.eta, str):
        warn_of_unused("eta", estimator.eta, "as at csr=1 images need no recovery")
    if model.in_situ and estimator.memory is not None:
        warn_of_unused("memory", estimator.memory, "as in situ all learning depends on the sensing")
    if estimator.dictionary is not None:
        architecture = estimator._architecture()
        _, n_given, _, *given_sides = model.dictionary.filters[0].shape
        sides = set(np.array(architecture.filter_sizes[0]).flat)
        if architecture.n_filters[0] not in (16, n_given):
            warn_of_unused("n_filters", estimator.n_filters, "beside a dictionary")
        if sides != {estimator._FIRST_SIZE} and not sides <= set(given_sides):
            warn_of_unused("filter_size", estimator.filter_size, "beside a dictionary")
