"""Warnings have a class, point at the caller's line, and name their samples."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import skcfa
from skcfa import CompressiveCFATransformer, ConvDictionaryLearner, recover
from skcfa._recovery.report import Flags, blank_reports, warn_of_reports
from skcfa.exceptions import InputWarning, RecoveryWarning, UnusedParameterWarning
from skcfa.sensing._mask import MaskSensing


def test_no_warning_is_raised_but_through_the_helper():
    sources = Path(skcfa.__file__).parent.rglob("*.py")
    found = [p.name for p in sources if re.search(r"warnings\.warn\(", p.read_text("utf-8"))]
    assert found == ["warn.py"]


def test_each_kind_points_at_the_callers_line_through_scikit_learn(fitted, small):
    bright, rng = small[:4] * np.reshape([1, 9, 1, 9], (4, 1, 1)), np.random.RandomState(0)
    learner = ConvDictionaryLearner(2, 3, max_iter=1)
    unused = CompressiveCFATransformer(2, 3, csr=0.2, sensing=rng.randn(60, 196), max_iter=1)
    calls = [
        (RecoveryWarning, r"\(samples 1, 3\)", lambda: fitted.transform(bright)),
        (RecoveryWarning, r"\(sample 0\)", lambda: recover(rng.randn(300), rng.randn(300, 1024))),
        (InputWarning, "1-D signals", lambda: make_pipeline(learner).fit(rng.randn(9, 20))),
        (UnusedParameterWarning, "csr", lambda: make_pipeline(unused).fit(small[:9])),
    ]
    for kind, words, call in calls:
        with pytest.warns(kind, match=words) as caught:
            call()
        assert [w.filename for w in caught] == [__file__]


@pytest.mark.parametrize("n", [100, 100_000])
def test_chance_alone_does_not_warn_in_a_large_batch_and_a_common_fault_does(n):
    reports, sensing = blank_reports(n), MaskSensing([True])
    reports["flags"] = Flags.UNRELATED
    reports["z_score"] = np.random.RandomState(0).randn(n)
    warn_of_reports(reports, sensing)
    reports["z_score"][: n // 2] += 4
    with pytest.warns(RecoveryWarning, match="do not predict"):
        warn_of_reports(reports, sensing)


def test_attributes_follow_the_parameters_in_use(fitted):
    cfa = copy.copy(fitted).set_params(noise=0.1, value_range=(0, 0.5), alpha=0.3, eta=9.0)
    assert (cfa.noise_, cfa.value_range_, cfa.alpha_, cfa.eta_) == (0.1, (0, 0.5), 0.3, 9)
    assert (cfa.set_params(eta="auto").eta_, fitted.noise_) == (fitted.eta_, 0)
