"""Convex problems with constraints, each in the units that its data came in, and for CVXPY."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from skimage import data

from benchmarks.problems.field import daily_returns
from lmbm_jax import Constraint


class Constrained(NamedTuple):
    f: Callable[[Array], Array]
    x0: np.ndarray
    constraints: list[Constraint]
    convex: Callable[[], tuple[Any, list[Any]]]  # CVXPY's objective and constraints
    bounds: tuple[Any, Any] | None = None
    unit: float = 1.0  # the rough size of the minimum, as Clarabel's tolerances are partly absolute

    def reference(self, tolerance: float = 1e-10) -> float:
        objective, constraints = self.convex()
        problem: Any = cp.Problem(cp.Minimize(objective / self.unit), constraints)
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        return self.unit * problem.solve("CLARABEL", **tolerances)


def portfolio(assets: int = 100) -> Constrained:
    """The least variance with a budget, a floor on the daily return, and a cap on turnover."""
    returns = daily_returns(0, 750, assets)
    mean, covariance, held = returns.mean(0), np.cov(returns.T), np.full(assets, 1 / assets)
    floor = mean.mean() + 0.4 * mean.std()

    def convex() -> tuple[Any, list[Any]]:
        w = cp.Variable(assets, nonneg=True)
        rules = [cp.sum(w) == 1, 1e3 * mean @ w >= 1e3 * floor, cp.norm1(w - held) <= 0.5]
        return cp.quad_form(w, cp.psd_wrap(covariance)), rules

    rules = [
        Constraint(jnp.sum, 1, 1),
        Constraint(lambda w: mean @ w, lower=floor),
        Constraint(lambda w: jnp.abs(w - held).sum(), upper=0.5),
    ]
    return Constrained(lambda w: w @ covariance @ w, held, rules, convex, (0, None), 1e-4)


def shortfall(assets: int = 40) -> Constrained:
    """The greatest mean return on a million, with a cap on the mean of the worst 5% of losses."""
    returns = daily_returns(1, 500, assets)
    cap = 1e6 * np.sort(-returns.mean(1))[-25:].mean()

    def convex() -> tuple[Any, list[Any]]:
        w, level = cp.Variable(assets, nonneg=True), cp.Variable()
        tail = level + cp.sum(cp.pos(-returns @ w - level)) / 25
        return -1e6 * returns.mean(0) @ w, [cp.sum(w) == 1, tail <= cap / 1e6]

    def tail(x: Array) -> Array:
        return x[-1] + jnp.maximum(-returns @ x[:-1] - x[-1], 0).sum() / 25

    rules = [Constraint(lambda x: x[:-1].sum(), 1e6, 1e6), Constraint(tail, upper=cap)]
    bounds = np.r_[np.zeros(assets), -np.inf], None
    start = np.zeros(assets + 1)
    return Constrained(lambda x: -returns.mean(0) @ x[:-1], start, rules, convex, bounds, 1e3)


def basis_pursuit(rows: int = 120, size: int = 400, nonzero: int = 15) -> Constrained:
    rng = np.random.default_rng(2)
    matrix = rng.normal(size=(rows, size)) * 10 ** rng.uniform(-1, 2, (rows, 1))
    target = matrix[:, :nonzero] @ rng.normal(0, 5, nonzero)

    def convex() -> tuple[Any, list[Any]]:
        x = cp.Variable(size)
        return cp.norm1(x), [matrix @ x == target]

    rule = Constraint(lambda x: matrix @ x, target, target)
    return Constrained(lambda x: jnp.abs(x).sum(), np.zeros(size), [rule], convex)


def dense_pursuit() -> Constrained:
    """With too few rows to recover the signal, so that the answer has as many entries as rows."""
    return basis_pursuit(150, 500, 120)


def monotone(size: int = 3000, robust: bool = False) -> Constrained:
    rng, t = np.random.default_rng(3), np.linspace(0, 1, size)
    y = 200 + 80 * np.tanh(12 * (t - 0.4)) + 10 * np.sin(20 * t) + rng.normal(0, 8, size)
    steepest = 600 / size

    def convex() -> tuple[Any, list[Any]]:
        x = cp.Variable(size)
        misfit = cp.norm1(x - y) if robust else cp.sum_squares(x - y)
        return misfit, [cp.diff(x) >= 0, cp.diff(x) <= steepest]

    def f(x: Array) -> Array:
        return jnp.sum(jnp.abs(x - y) if robust else (x - y) ** 2)

    return Constrained(f, y, [Constraint(jnp.diff, 0, steepest)], convex, unit=size)


def robust_monotone() -> Constrained:
    return monotone(robust=True)


def total_variation(x: Array) -> Array:
    return jnp.sqrt(jnp.diff(x, axis=0)[:, :-1] ** 2 + jnp.diff(x, axis=1)[:-1] ** 2).sum()


def noise_ball(side: int = 64) -> Constrained:
    """Grey levels from 0 to 255, with noise of 20."""
    clean = data.camera()[:: 512 // side, :: 512 // side]
    noisy, radius = clean + np.random.default_rng(4).normal(0, 20, clean.shape), 20.0 * side

    def convex() -> tuple[Any, list[Any]]:
        x = cp.Variable(clean.shape)
        steps = cp.diff(x, axis=0)[:, :-1], cp.diff(x, axis=1)[:-1]
        lengths = cp.norm(cp.vstack([cp.vec(step, "C") for step in steps]), axis=0)
        return cp.sum(lengths), [cp.norm(x - noisy, "fro") <= radius]

    rule = Constraint(lambda x: jnp.linalg.norm(x - noisy), upper=radius)
    return Constrained(total_variation, noisy, [rule], convex, unit=side)


def eigenvalue_floor(size: int = 15) -> Constrained:
    """The nearest correlation matrix whose eigenvalues are all 0.05 or more."""
    above = np.triu_indices(size, 1)
    guess = np.random.default_rng(5).uniform(-0.8, 0.8, len(above[0]))

    def least(x: Array) -> Array:
        half = jnp.zeros((size, size), x.dtype).at[above].set(x)
        return jnp.linalg.eigvalsh(half + half.T + np.eye(size))[0]

    def convex() -> tuple[Any, list[Any]]:
        matrix = cp.Variable((size, size), symmetric=True)
        rules = [cp.diag(matrix) == 1, matrix >> 0.05 * np.eye(size)]
        return cp.sum_squares(matrix[above] - guess), rules

    rule = Constraint(least, lower=0.05)
    return Constrained(lambda x: jnp.sum((x - guess) ** 2), guess, [rule], convex)


def least_fuel(steps: int = 200) -> Constrained:
    """A cart's positions, speeds and forces are all variables, and its motion is a constraint."""

    def motion(x: Any) -> list[Any]:
        position, speed, force = x[0], x[1], x[2]
        return [
            position[1:] - position[:-1] - 0.5 * speed[:-1],
            speed[1:] - 0.999 * speed[:-1] - 0.5 * force[:-1] / 1200,
        ]

    goal = np.array([[0, 1500.0], [0, 0]])

    def convex() -> tuple[Any, list[Any]]:
        x = [cp.Variable(steps) for _ in range(3)]
        ends = [x[row][[0, -1]] == goal[row] for row in range(2)]
        return cp.norm1(x[2]), [*(each == 0 for each in motion(x)), *ends, cp.abs(x[2]) <= 2000]

    rules = [
        Constraint(lambda x: jnp.stack(motion(x)), 0, 0),
        Constraint(lambda x: x[:2, :: steps - 1], goal, goal),
        Constraint(lambda x: x[2], -2000, 2000),
    ]
    start = np.zeros((3, steps))
    return Constrained(lambda x: jnp.abs(x[2]).sum(), start, rules, convex, unit=1e4)


def transport(size: int = 20) -> Constrained:
    """A linear program, one of whose rows is redundant."""
    rng = np.random.default_rng(6)
    cost, supply = rng.uniform(5, 300, (size, size)), rng.uniform(100, 5000, size)
    demand = rng.permutation(supply)

    def convex() -> tuple[Any, list[Any]]:
        x = cp.Variable((size, size), nonneg=True)
        return cp.sum(cp.multiply(cost, x)), [x.sum(1) == supply, x.sum(0) == demand]

    rules = [
        Constraint(lambda x: x.sum(1), supply, supply),
        Constraint(lambda x: x.sum(0), demand, demand),
    ]
    return Constrained(lambda x: jnp.sum(cost * x), 0 * cost, rules, convex, (0, None), 1e6)


CONVEX: dict[str, Callable[[], Constrained]] = {
    build.__name__: build
    for build in (
        portfolio,
        shortfall,
        basis_pursuit,
        dense_pursuit,
        monotone,
        robust_monotone,
        noise_ball,
        eigenvalue_floor,
        least_fuel,
        transport,
    )
}
