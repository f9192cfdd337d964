"""``SVC(C=10)`` with its kernel from matrix products, which takes a minute where SVC takes ten."""

from itertools import combinations

import numpy as np
from sklearn.svm import SVC


class FastSVC:
    """The same one-against-one machines as ``SVC``, with the same ``gamma="scale"``."""

    def _kernel(self, left, right):
        kernel = left @ right.T
        kernel -= np.sum(left**2, axis=1, keepdims=True) / 2
        kernel -= np.sum(right**2, axis=1) / 2
        kernel *= np.float32(2 * self.gamma)
        return np.exp(kernel, out=kernel)

    def fit(self, X, y):
        X = np.asarray(X, np.float32)
        self.gamma, self.pairs = (
            1 / (X.shape[1] * X.var(dtype=float)),
            list(combinations(range(10), 2)),
        )
        members = [np.flatnonzero(y == k) for k in range(10)]
        within = [self._kernel(X[rows], X[rows]) for rows in members]
        weights, self.bias = np.zeros((len(X), len(self.pairs))), np.zeros(len(self.pairs))
        for p, (a, b) in enumerate(self.pairs):
            rows, across = np.r_[members[a], members[b]], self._kernel(X[members[a]], X[members[b]])
            kernel = np.block([[within[a], across], [across.T, within[b]]])
            machine = SVC(C=10, kernel="precomputed").fit(kernel, y[rows])
            weights[rows[machine.support_], p] = machine.dual_coef_[0]
            self.bias[p] = machine.intercept_[0]
        self.vectors, self.weights = X[weights.any(axis=1)], weights[weights.any(axis=1)]
        return self

    def predict(self, X):
        decisions = self._kernel(np.asarray(X, np.float32), self.vectors) @ self.weights + self.bias
        winners = np.where(decisions > 0, *np.transpose(self.pairs)[::-1])
        return np.array([np.bincount(votes, minlength=10).argmax() for votes in winners])


class FastLinearSVC(FastSVC):
    """Those of ``SVC(C=10, kernel="linear")``."""

    def _kernel(self, left, right):
        return left @ right.T


def check_against_svc(X, y):
    """Fail unless, trained on half of some data, both predict the other half alike."""
    half = len(X) // 2
    fast, real = (m.fit(X[:half], y[:half]).predict(X[half:]) for m in (FastSVC(), SVC(C=10)))
    assert np.mean(fast == real) >= 0.998
