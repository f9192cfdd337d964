"""No parameter is ignored: each changes the result, or gets a warning that names it."""

import warnings
from functools import cache

import numpy as np
import pytest
from sklearn.base import clone

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, DeepCFATransformer
from skcfa.datasets import load_mnist_sample

#: These change only the time taken or what is shown, or else what X is taken to hold.
EXEMPT = {"n_jobs", "verbose", "memory", "input", "image_shape"}
CHANGES = {
    "alpha": 0.4,
    "batch_size": 2,
    "channels": "separate",
    "csr": 0.6,
    "dictionary": np.random.RandomState(0).randn(4, 3, 3, 2),
    "eta": 0.4,
    "features": "codes",
    "filter_size": 4,
    "fit_background": True,
    "layer": 2,
    "learn_from": "measurements",
    "max_iter": 5,
    "n_filters": 3,
    "noise": 0.2,
    "pool_size": 3,
    "positive": True,
    "positive_filters": True,
    "prior": "l1",
    "random_state": 1,
    "sensing": "mask",
    "sparsity": 0.02,
    "tol": 0.5,
    "training": "joint",
    "transform_max_iter": 2,
    "unpooling": "greedy",
    "unrolled_steps": 3,
    "value_range": (0, 0.8),
    "windows": 1,
}
ESTIMATORS = {
    "learner": ConvDictionaryLearner(4, 3, max_iter=25, random_state=0),
    "compressive": CompressiveCFATransformer(4, 3, max_iter=25, random_state=0),
    "deep": DeepCFATransformer((4, 4), 3, pool_size=2, max_iter=25, random_state=0),
}
X = np.moveaxis(load_mnist_sample().images[:24, 2:26:2, 2:26:2].reshape(12, 2, 12, 12), 1, 3)


def result(kind, **change):
    model = clone(ESTIMATORS[kind]).set_params(**change).fit(X)
    return np.append(model.transform(X[:2]), model.encode(X[:1]))


usual = cache(result)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(kind, name, marks=[pytest.mark.slow] * (kind == "deep"))
        for kind, estimator in ESTIMATORS.items()
        for name in sorted(estimator.get_params().keys() - EXEMPT)
    ],
)
def test_a_parameter_changes_the_result_or_warns(kind, name):
    value = (4, 3) if (kind, name) == ("deep", "n_filters") else CHANGES[name]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = result(kind, **{name: value})
    changed = found.shape != usual(kind).shape or np.abs(found - usual(kind)).max() > 1e-4
    assert changed or any(f"{name}=" in str(warning.message) for warning in said)
