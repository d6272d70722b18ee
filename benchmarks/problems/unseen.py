"""Raw problems that were written down before the solver was tuned, and first run after it.

Data, as scikit-learn and statsmodels ship them: the wine set of Forina and others, Breast Cancer
Wisconsin (Wolberg, Street and Mangasarian), the diabetes set of Efron, Hastie, Johnstone and
Tibshirani, Longley's employment figures, Engel's food budgets, and the RAND Health Insurance
Experiment as Cameron and Trivedi prepared it.
"""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from sklearn import datasets
from statsmodels.datasets import engel, longley, randhie

from benchmarks.problems.field import daily_returns, least_pinball, pinball, trend
from benchmarks.problems.raw import Raw, minimum, registered


def _with_ones(columns: Any) -> np.ndarray:
    return np.c_[np.ones(len(columns)), np.asarray(columns, float)]


def _orthonormal(design: np.ndarray) -> np.ndarray:
    return np.linalg.qr(design / np.linalg.norm(design, axis=0))[0]


def longley_lad() -> Raw:
    data = longley.load_pandas()
    design, y = _with_ones(data.exog), data.endog.to_numpy()
    return Raw(
        lambda w: jnp.abs(design @ w - y).sum(),
        np.zeros(7),
        lambda: 2 * least_pinball(design, y - y.mean(), 0.5),
    )


def engel_cubic() -> Raw:
    data = engel.load_pandas().data
    design, y = np.vander(data["income"].to_numpy(), 4), data["foodexp"].to_numpy()
    return Raw(
        lambda w: pinball(y - design @ w, 0.25).mean(),
        np.zeros(4),
        lambda: least_pinball(design, y, 0.25) / len(y),
    )


def cancer_hinge() -> Raw:
    x, y = datasets.load_breast_cancer(return_X_y=True)
    signed = _with_ones(x) * (2 * y[:, None] - 1)

    def reference() -> float:
        w = cp.Variable(31)
        return minimum(cp.sum(cp.pos(1 - signed @ w)) + cp.sum_squares(w[1:]) / 2)

    return Raw(
        lambda w: jax.nn.relu(1 - signed @ w).sum() + w[1:] @ w[1:] / 2, np.zeros(31), reference
    )


def wine_groups() -> Raw:
    """Softmax regression that drops whole features."""
    x, y = datasets.load_wine(return_X_y=True)
    design, label = _with_ones(x), np.eye(3)[y]

    def f(w: Array) -> Array:
        w = w.reshape(14, 3)
        loss = -jnp.sum(label * jax.nn.log_softmax(design @ w))
        return loss + 2 * jnp.linalg.norm(w[1:], axis=1).sum()

    def reference() -> float:
        w = cp.Variable((14, 3))
        loss = cp.sum(cp.log_sum_exp(design @ w, axis=1)) - cp.sum(cp.multiply(label, design @ w))
        return minimum(loss + 2 * cp.sum(cp.norm(w[1:], axis=1)))

    return Raw(f, np.zeros(42), reference)


def diabetes_minimax() -> Raw:
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    design = _with_ones(x)
    return Raw(
        lambda w: jnp.max(jnp.abs(design @ w - y)),
        np.zeros(11),
        lambda: minimum(cp.norm_inf(_orthonormal(design) @ cp.Variable(11) - y)),
    )


def visits_poisson() -> Raw:
    data = randhie.load_pandas()
    design, y = _with_ones(data.exog)[:3000], data.endog.to_numpy(float)[:3000]

    def reference() -> float:
        w = cp.Variable(10)
        loss = cp.sum(cp.exp(design @ w)) - y @ design @ w
        return minimum(loss + 100 * cp.norm1(w[1:]), unit=1e3)

    return Raw(
        lambda w: jnp.sum(jnp.exp(design @ w) - y * (design @ w)) + 100 * jnp.abs(w[1:]).sum(),
        np.zeros(10),
        reference,
    )


def long_trend() -> Raw:
    random = np.random.default_rng(3)
    return trend(1200 + np.cumsum(random.normal(size=20_000)), 2000, 2)


def two_series() -> Raw:
    """A level and a cycle of twelve, one after the other in x, with outliers in their sum."""
    random, n = np.random.default_rng(4), 3000
    y = 300 + np.cumsum(random.normal(size=n)) / 3 + 5 * np.sin(np.arange(n) * np.pi / 6)
    y += random.standard_t(2, n)

    def f(x: Array) -> Array:
        level, cycle = x[:n], x[n:]
        rough = 40 * jnp.abs(jnp.diff(level, 2)).sum() + 5 * jnp.sum(
            (cycle[12:] - cycle[:-12]) ** 2
        )
        return jnp.abs(y - level - cycle).sum() + rough + 1e-3 * cycle @ cycle

    def reference() -> float:
        level, cycle = cp.Variable(n), cp.Variable(n)
        rough = 40 * cp.norm1(cp.diff(level, 2)) + 5 * cp.sum_squares(cycle[12:] - cycle[:-12])
        return minimum(cp.norm1(y - 300 - level - cycle) + rough + 1e-3 * cp.sum_squares(cycle))

    return Raw(f, np.r_[y, np.zeros(n)], reference)


def terrain() -> Raw:
    """Heights in metres on a 70 × 70 grid, from a tenth of the cells."""
    random, grid = np.random.default_rng(5), np.linspace(0, 3, 70)
    heights = (
        1500 + 200 * np.abs(np.sin(grid[:, None] + grid**2 / 3)) + random.normal(size=(70, 70))
    )
    seen = (random.random((70, 70)) < 0.1).astype(float)

    def f(x: Array) -> Array:
        u = x.reshape(70, 70)
        bends = jnp.abs(jnp.diff(u, 2, axis=0)).sum() + jnp.abs(jnp.diff(u, 2, axis=1)).sum()
        return jnp.sum(seen * (u - heights) ** 2) + 3 * bends

    def reference() -> float:
        u = cp.Variable((70, 70))
        bends = sum(cp.sum(cp.abs(cp.diff(u, 2, axis))) for axis in (0, 1))
        return minimum(cp.sum_squares(cp.multiply(seen, u - heights + 1500)) + 3 * bends)

    return Raw(f, np.zeros(4900), reference)


def heating() -> Raw:
    """Watts for a house with heavy walls, against a tariff, with a penalty for cold rooms."""
    steps = 192
    hour = np.arange(steps) / 4
    outside, price = 3 + 5 * np.sin(hour * np.pi / 12), 6e-5 + 4e-5 * (hour % 24 > 16)
    a, b, c = np.array([[0.85, 0.12], [0.01, 0.985]]), np.array([4e-4, 0]), np.array([0.03, 0.005])
    first = np.array([18.0, 16.0])

    def f(watts: Array) -> Array:
        def move(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            state = a @ state + b * inputs[0] + c * inputs[1]
            return state, jax.nn.relu(20 - state[0])

        cold = jax.lax.scan(move, jnp.asarray(first), (watts, jnp.asarray(outside)))[1]
        return price @ watts + 10 * cold.sum() + 1e-5 * jnp.abs(jnp.diff(watts)).sum()

    def reference() -> float:
        s, kilowatts = cp.Variable((2, steps + 1)), cp.Variable((1, steps), bounds=[0, 6])
        watts = 1000 * kilowatts
        cost = price @ watts[0] + 10 * cp.sum(cp.pos(20 - s[0, 1:])) + 1e-5 * cp.tv(watts[0])
        dynamics = s[:, 1:] == a @ s[:, :-1] + b[:, None] @ watts + np.outer(c, outside)
        return minimum(cost, s[:, 0] == first, dynamics)

    return Raw(f, np.zeros(steps), reference, (0, 6000))


def index_fund() -> Raw:
    """Follow an index with 150 stocks, with a budget and a cap on the largest holding."""
    returns = daily_returns(6, 400, 200)
    index, stocks = returns.mean(1), returns[:, :150]

    def f(w: Array) -> Array:
        penalty = jnp.abs(w.sum() - 1) + jax.nn.relu(w.max() - 0.012)
        return jnp.abs(stocks @ w - index).mean() + 10 * penalty

    def reference() -> float:
        w = cp.Variable(150, bounds=[0, 0.012])
        return minimum(cp.norm1(stocks @ w - index) / 400, cp.sum(w) == 1, unit=1e-4)

    return Raw(f, np.zeros(150), reference, (0, None))


def robust_pca() -> Raw:
    random = np.random.default_rng(7)
    matrix = 30 * random.normal(size=(20, 2)) @ random.normal(size=(2, 15))
    matrix += random.normal(size=(20, 15)) + 200 * (random.random((20, 15)) < 0.05)

    def reference() -> float:
        low = cp.Variable((20, 15))
        return minimum(cp.normNuc(low) + 0.25 * cp.sum(cp.abs(matrix - low)), unit=1e3)

    def f(x: Array) -> Array:
        low = x.reshape(20, 15)
        return jnp.linalg.norm(low, "nuc") + 0.25 * jnp.abs(matrix - low).sum()

    return Raw(f, matrix.ravel(), reference)


def convex_clustering() -> Raw:
    points = datasets.load_wine().data[::3][:, [0, 4, 9, 12]]
    first, second = np.triu_indices(len(points), 1)

    def f(x: Array) -> Array:
        centres = x.reshape(points.shape)
        links = jnp.linalg.norm(centres[first] - centres[second], axis=1)
        return jnp.sum((centres - points) ** 2) / 2 + 3 * links.sum()

    def reference() -> float:
        centres = cp.Variable(points.shape)
        links = cp.norm(centres[first] - centres[second], axis=1)
        return minimum(cp.sum_squares(centres - points) / 2 + 3 * cp.sum(links), unit=1e6)

    return Raw(f, points.ravel(), reference)


UNSEEN = registered(
    longley_lad, engel_cubic, cancer_hinge, wine_groups, diabetes_minimax, visits_poisson,
    long_trend, two_series, terrain, heating, index_fund, robust_pca, convex_clustering,
)  # fmt: skip
