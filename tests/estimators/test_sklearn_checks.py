"""scikit-learn's own checks, on default-constructed estimators."""

import pytest
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import estimator_checks_generator, parametrize_with_checks

from skcfa import (
    CFAClassifier,
    CompressiveCFATransformer,
    ConvDictionaryLearner,
    DeepCFATransformer,
)

ESTIMATORS = [
    ConvDictionaryLearner(),
    CompressiveCFATransformer(),
    ConvDictionaryLearner(fit_background=True),
    DeepCFATransformer(),
    CFAClassifier(),
]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@parametrize_with_checks(ESTIMATORS[:2])
def test_estimator_passes_the_check(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(ESTIMATORS[2:])
def test_estimator_that_builds_on_the_others_passes_the_check(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_no_tag_switches_the_checks_off(estimator):
    assert len(list(estimator_checks_generator(estimator))) >= 45


@pytest.mark.parametrize(
    "name",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform_pandas",
    ],
)
@pytest.mark.parametrize("estimator", ESTIMATORS[:2], ids=repr)
@pytest.mark.slow
def test_transformer_passes_the_checks_for_frames(estimator, name):
    getattr(estimator_checks, name)(type(estimator).__name__, estimator)
