"""The quality of recovered images."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import _check_sample_weight

from skcfa._estimators.base import ConvolutionalTransformer
from skcfa._estimators.classifier import CFAClassifier
from skcfa._runtime.arrays import as_numbers, finite_range

__all__ = ["psnr", "psnr_scorer"]

#: Where wrappers keep what they have fitted, before where they keep what they were given.
_INNER = (
    *("best_estimator_", "estimators_", "calibrated_classifiers_"),
    *("regressor_", "estimator_", "estimator"),
)


def _data_range(image: Any) -> float:
    low, high = finite_range(image, "images")
    if image.dtype.kind == "u" and image.dtype.itemsize <= 2:
        return float(np.iinfo(image.dtype).max)
    if low < -1.001 or high > 1.001:
        raise ValueError(f"The images run from {low:g} to {high:g}, not within ±1. Set data_range.")
    return 1.0


def psnr(
    images: ArrayLike,
    recovered: ArrayLike,
    *,
    data_range: float | None = None,
    cap: float = 50.0,
    average: bool = True,
) -> Any:
    """Return the peak signal-to-noise ratio, in dB: taken per image, capped, then averaged.

    Parameters
    ----------
    images : array-like
        The true images, with the batch axis first, or a list of them. Rows may be flat.
    recovered : array-like
        Their estimates.
    data_range : float, optional
        The peak. By default it is 255 for ``uint8``, 65,535 for ``uint16``, and otherwise 1, in
        which case the images must lie within ±1.
    cap : float, default=50
        Keeps a few exact recoveries from hiding the other images.
    average : bool, default=True
        Return the mean, or else each image's ratio.

    Returns
    -------
    psnr : float or ndarray of shape (n,)
        Higher is better.

    Examples
    --------
    >>> from skcfa.metrics import psnr
    >>> round(psnr([[0.0, 1.0]], [[0.1, 0.9]]), 6)
    20.0
    """
    truths, estimates = (
        [
            as_numbers(item, name)
            for item in (batch if isinstance(batch, list) else as_numbers(batch, name))
        ]
        for batch, name in ((images, "images"), (recovered, "recovered"))
    )
    if len(truths) != len(estimates) or not truths:
        raise ValueError(f"There are {len(truths)} images and {len(estimates)} recovered ones.")
    if data_range is not None and not data_range > 0:
        raise ValueError(f"data_range={data_range} must be positive.")
    ratios = []
    for truth, estimate in zip(truths, estimates, strict=True):
        flat = min(truth.ndim, estimate.ndim) == 1 and truth.size == estimate.size
        if not flat and truth.squeeze().shape != estimate.squeeze().shape:
            raise ValueError(
                f"An image has shape {truth.shape}, but its estimate {estimate.shape}."
            )
        errors = (truth.ravel().astype(np.float64) - estimate.ravel()) / (
            data_range or _data_range(truth)
        )
        finite_range(errors, "images or recovered")
        with np.errstate(divide="ignore"):
            ratios.append(min(-10 * np.log10(np.mean(errors**2)), cap))
    return float(np.mean(ratios)) if average else np.array(ratios)


def psnr_scorer(
    estimator: Any, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
) -> float:
    """Score the images that an estimator recovers, in dB. It is a ``scoring`` for searches.

    It is the mean PSNR of ``reconstruct``. From measurements, where there is no truth, it is that
    of predicting a held-out tenth of them.

    Parameters
    ----------
    estimator : fitted estimator
        A transformer of skcfa, a ``CFAClassifier``, or one of scikit-learn's pipelines, unions,
        searches and other wrappers that holds one. Any steps before it are applied first. Several
        side by side are averaged.
    X : array-like
        What the estimator takes.
    y : array-like, optional
        Ignored.
    sample_weight : array-like of shape (n,), optional
        The weight of each image.

    Returns
    -------
    psnr : float
        Higher is better.

    Examples
    --------
    >>> from skcfa.metrics import psnr_scorer
    >>> scoring = {"accuracy": "accuracy", "psnr": psnr_scorer}  # For GridSearchCV.
    """
    scores = [cfa._psnr(rows) for cfa, rows in _transformers(estimator, X)]
    if not scores:
        raise TypeError(
            f"psnr_scorer found nothing that recovers images in this {type(estimator).__name__}. "
            "Pass a transformer of skcfa, a CFAClassifier, or a fitted Pipeline that holds one."
        )
    weights = _check_sample_weight(sample_weight, scores[0])
    return float(np.average(np.mean(scores, axis=0), weights=weights))


# A search with several scorers asks this of each, though only scikit-learn's own have it.
psnr_scorer._accept_sample_weight = lambda: True  # type: ignore[attr-defined]


def _transformers(estimator: Any, X: Any) -> list[tuple[ConvolutionalTransformer[Any], Any]]:
    """Return the first transformer along each path through an estimator, and what it is given."""
    if isinstance(estimator, CFAClassifier):
        estimator = estimator._fitted_transformer()
    if isinstance(estimator, ConvolutionalTransformer):
        return [(estimator, X)]
    if not isinstance(estimator, Pipeline):
        return [found for part in _parts(estimator, X) for found in _transformers(*part)]
    for _, step in estimator.steps:
        if found := _transformers(step, X):
            return found
        X = step.transform(X) if hasattr(step, "transform") else X
    return []


def _parts(wrapper: Any, X: Any) -> list[tuple[Any, Any]]:
    """Return the fitted estimators in one of scikit-learn's wrappers, and what each is given."""
    own = getattr(wrapper, "__dict__", {})  # A frozen estimator would answer for its contents.
    if "transformers_" in own:
        return [(step, _safe_indexing(X, key, axis=1)) for _, step, key in own["transformers_"]]
    if "estimators_features_" in own:
        pairs = zip(own["estimators_"], own["estimators_features_"], strict=True)
        return [(one, _safe_indexing(X, key, axis=1)) for one, key in pairs]
    if "transformer_list" in own:
        return [(step, X) for _, step in own["transformer_list"]]
    inner: Any = next((own[name] for name in _INNER if name in own), [])
    return [(one, X) for one in (inner if isinstance(inner, list) else [inner])]
