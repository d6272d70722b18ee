"""Slow and obvious versions of the paper's linear algebra, in NumPy."""

import numpy as np
from scipy.optimize import minimize, nnls


def bfgs_update(matrix, s, u):
    left = np.eye(len(s)) - np.outer(s, u) / (s @ u)
    return left @ matrix @ left.T + np.outer(s, s) / (s @ u)


def bfgs(start, pairs):
    for s, u in pairs:
        start = bfgs_update(start, s, u)
    return start


def sr1(start, pairs):
    for s, u in pairs:
        rest = s - start @ u
        start = start + np.outer(rest, rest) / (rest @ u)
    return start


def phi(gram, localities, weights):
    """Eq. (10)."""
    return weights @ gram @ weights + 2 * weights @ localities


def least_phi(gram, localities):
    """The minimum of (10) by SLSQP, from each corner."""
    unit = max(np.abs(gram).max(), np.abs(localities).max()) or 1.0

    def descend(start):
        weights = minimize(
            lambda weights: phi(gram, localities, weights) / unit,
            start,
            jac=lambda weights: 2 * (gram @ weights + localities) / unit,
            method="SLSQP",
            bounds=[(0, 1)] * 3,
            constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
            options={"ftol": 1e-15},
        ).x.clip(0)
        return phi(gram, localities, weights / weights.sum())

    return min(map(descend, np.eye(3)))


def assert_close(actual, expected, tolerance):
    """Relative to the norm, as single entries may cancel."""
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def distance_to_cone(rows, point):
    """To the nearest combination of the rows with weights ≥ 0, relative to the point's norm."""
    return np.linalg.norm(rows.T @ nnls(rows.T, point)[0] - point) / np.linalg.norm(point)
