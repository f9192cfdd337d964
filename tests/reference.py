"""The mathematics again, slowly and plainly, with SciPy and dense matrices."""

import numpy as np
from scipy.signal import convolve2d


def synthesize(codes, filters):
    """One grey image from (n_filters, rows, columns) codes."""
    return sum(convolve2d(code, f, "valid") for code, f in zip(codes, filters, strict=True))


def synthesis_matrix(filters, shape):
    """T, from flat codes to the flat grey image."""
    code_shape = (len(filters), shape[0] + filters.shape[1] - 1, shape[1] + filters.shape[2] - 1)
    impulses = np.eye(np.prod(code_shape)).reshape(-1, *code_shape)
    return np.array([synthesize(impulse, filters).ravel() for impulse in impulses]).T


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def textbook_admm(B, y, alpha, eta, iterations):
    """Scaled-dual ADMM for the lasso."""
    z = u = np.zeros(B.shape[1])
    inverse = np.linalg.inv(B.T @ B + eta * np.eye(B.shape[1]))
    for _ in range(iterations):
        s = inverse @ (B.T @ y + eta * (z - u))
        z = soft(s + u, alpha / eta)
        u = u + s - z
    return z


def optimality_gap(B, y, z, alpha):
    """How far, relative to alpha, z is from the lasso's optimality conditions."""
    correlation = B.T @ (y - B @ z) / alpha
    return np.where(z != 0, np.abs(correlation - np.sign(z)), np.abs(correlation) - 1).max()


def unit_filters(rng, *shape):
    filters = rng.standard_normal(shape)
    return filters / np.sqrt(np.sum(filters**2, axis=tuple(range(1, len(shape))), keepdims=True))


def planted_images(filters, n, side, density, rng):
    shape = (n, len(filters), side + filters.shape[1] - 1, side + filters.shape[2] - 1)
    codes = (rng.rand(*shape) < density) * rng.choice([-1, 1], shape) * rng.uniform(1, 2, shape)
    return np.array([synthesize(code, filters) for code in codes])


def matches(planted, learned):
    """For each planted filter, its best correlation with a learned one, at any shift or sign."""
    return np.array(
        [max(np.abs(convolve2d(p, f[::-1, ::-1])).max() for f in learned) for p in planted]
    )
