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


def sr1_at_once(start, pairs):
    """Eq. (15). Unlike the recursion, it needs no SR1 matrix of the first few pairs to exist."""
    if not pairs:
        return start
    s, u, middle = _sr1_parts(start, pairs)
    return start - (start @ u - s) @ np.linalg.solve(middle, (start @ u - s).T)


def sr1_condition(start, pairs):
    """Of the matrix that (15) inverts, whatever the lengths of the pairs."""
    s, u, middle = _sr1_parts(start, pairs)
    sizes = np.sqrt(np.diag(u.T @ start @ u + np.abs(s.T @ u)))
    return 1 / (np.abs(np.linalg.eigvalsh(middle / np.outer(sizes, sizes))).min() + 1e-300)


def _sr1_parts(start, pairs):
    s, u = (np.stack(each, axis=1) for each in zip(*pairs, strict=True))
    upper = np.triu(s.T @ u)
    return s, u, u.T @ start @ u - upper - upper.T + np.diag(np.diag(upper))


def diagonal(steps, changes, is_invariant):
    """H, from the shares that each variable has of the sums of s²/sᵀu and u²/sᵀu."""
    if not steps.any():
        return np.ones_like(steps)
    return (steps + 1e-22) ** 0.25 / (changes + 1e-22) ** (0.75 if is_invariant else 0.5)


def start_matrix(start):
    """ϑH as a dense matrix."""
    sums = np.asarray(start.steps[0], float), np.asarray(start.changes[0], float)
    return float(start.scale) * np.diag(diagonal(*sums, start.is_invariant))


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
