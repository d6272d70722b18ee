"""Thirteen problems as people write them: raw units, stiff operators, constraints as penalties.

Data: the diabetes set of Efron, Hastie, Johnstone and Tibshirani, Breast Cancer Wisconsin (Wolberg,
Street and Mangasarian) and the digits of Alpaydin and Kaynak, as scikit-learn ships them; the Mauna
Loa CO2 record of Keeling and Whorf, as statsmodels ships it.
"""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from sklearn import datasets
from statsmodels.datasets import co2

from benchmarks.problems.raw import Raw, minimum, registered


def pinball(residual: Any, level: float) -> Array:
    return jnp.maximum(level * residual, (level - 1) * residual)


def least_pinball(design: np.ndarray, y: np.ndarray, level: float) -> float:
    """The minimum of the summed loss, in orthonormal columns so that their units cannot matter."""
    basis = np.linalg.qr(design / np.linalg.norm(design, axis=0))[0]
    r = y - basis @ cp.Variable(basis.shape[1])
    return minimum(cp.sum(cp.maximum(level * r, (level - 1) * r)))


def timestamps() -> Raw:
    """A robust line through daily readings, against Unix time."""
    day = np.arange(700.0)
    t, y = 1.7e9 + 86400 * day, 20 + 0.01 * day + np.sin(day)
    design = np.c_[np.ones(700), t]
    return Raw(
        lambda p: jnp.abs(y - p[0] - p[1] * t).mean(),
        np.zeros(2),
        lambda: 2 * least_pinball(design, y, 0.5) / 700,
    )


def quantile_raw() -> Raw:
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    design = np.c_[np.ones(len(y)), x, x**2]
    design = np.delete(design, 12, 1)  # the square of a column with two values repeats it
    return Raw(
        lambda w: pinball(y - design @ w, 0.9).sum(),
        np.zeros(design.shape[1]),
        lambda: least_pinball(design, y, 0.9),
    )


def logistic_raw() -> Raw:
    x, y = datasets.load_breast_cancer(return_X_y=True)
    signed = np.c_[np.ones(len(y)), x] * (2 * y[:, None] - 1)

    def reference() -> float:
        w = cp.Variable(31)
        return minimum(cp.sum(cp.logistic(-signed @ w)) + cp.norm1(w[1:]))

    return Raw(
        lambda w: jax.nn.softplus(-signed @ w).sum() + jnp.abs(w[1:]).sum(), np.zeros(31), reference
    )


def trend(y: np.ndarray, weight: float, order: int) -> Raw:
    def reference() -> float:
        x = cp.Variable(len(y))
        return minimum(
            cp.sum_squares(x - (y - y.mean())) / 2 + weight * cp.norm1(cp.diff(x, order))
        )

    return Raw(
        lambda x: jnp.sum((x - y) ** 2) / 2 + weight * jnp.abs(jnp.diff(x, order)).sum(),
        y,
        reference,
    )


def carbon_dioxide() -> np.ndarray:
    return co2.load_pandas().data["co2"].interpolate().to_numpy()


def trend_filter() -> Raw:
    return trend(carbon_dioxide()[:1500], 50, 2)


def stiff_trend() -> Raw:
    return trend(7 + np.cumsum(0.012 * np.random.default_rng(0).normal(size=1000)), 1000, 2)


def spline_quantile() -> Raw:
    """A smooth curve with nine tenths of the readings below it."""
    y = carbon_dioxide()[-1000:]

    def reference() -> float:
        x = cp.Variable(1000)
        r = y - y.mean() - x
        return minimum(cp.sum(cp.maximum(0.9 * r, -0.1 * r)) + 300 * cp.norm1(cp.diff(x, 2)))

    return Raw(
        lambda x: pinball(y - x, 0.9).sum() + 300 * jnp.abs(jnp.diff(x, 2)).sum(), y, reference
    )


def tracking() -> Raw:
    """A mass follows a square wave for little fuel. The states are rolled out by `scan`."""
    steps, dt = 300, 0.1
    target = np.sign(np.sin(0.045 * np.arange(1, steps + 1)))
    a, b = np.array([[1, dt], [0, 1]]), np.array([dt**2 / 2, dt])

    def f(force: Array) -> Array:
        def move(state: Array, u: Array) -> tuple[Array, Array]:
            state = a @ state + b * u
            return state, state[0]

        path = jax.lax.scan(move, jnp.zeros(2), force)[1]
        return jnp.abs(path - target).sum() + 0.5 * jnp.abs(force).sum()

    def reference() -> float:
        s, u = cp.Variable((2, steps + 1)), cp.Variable((1, steps))
        cost = cp.norm1(s[0, 1:] - target) + 0.5 * cp.sum(cp.abs(u))
        return minimum(cost, s[:, 0] == 0, s[:, 1:] == a @ s[:, :-1] + b[:, None] @ u)

    return Raw(f, np.zeros(steps), reference)


def turnover() -> Raw:
    """Least variance with a budget and a cap on trading, both as very heavy penalties."""
    variance, held = np.linspace(0.005, 0.03, 10) ** 2, np.full(10, 0.1)

    def f(w: Array) -> Array:
        excess = jnp.abs(w.sum() - 1) + jnp.maximum(jnp.abs(w - held).sum() - 0.5, 0)
        return variance @ w**2 + 100 * excess

    def reference() -> float:
        w = cp.Variable(10, nonneg=True)
        return minimum(variance @ w**2, cp.sum(w) == 1, cp.norm1(w - held) <= 0.5, unit=1e-5)

    return Raw(f, held, reference, (0, 1))


def daily_returns(seed: int, days: int, assets: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    market = 0.008 * random.standard_t(4, (days, 1)) * random.uniform(0.5, 1.5, assets)
    return (
        4e-4 + market + random.uniform(0.004, 0.02, assets) * random.standard_t(5, (days, assets))
    )


def shortfall() -> Raw:
    """The least conditional value at risk of a portfolio. The value at risk comes last in x."""
    returns = daily_returns(1, 500, 12)

    def f(x: Array) -> Array:
        w, level = x[:-1], x[-1]
        return level + jax.nn.relu(-returns @ w - level).mean() / 0.05 + 1000 * jnp.abs(w.sum() - 1)

    def reference() -> float:
        w, level = cp.Variable(12, nonneg=True), cp.Variable()
        return minimum(level + cp.sum(cp.pos(-returns @ w - level)) / 25, cp.sum(w) == 1, unit=1e-2)

    return Raw(f, np.r_[np.full(12, 1 / 12), 0], reference, (np.r_[np.zeros(12), -np.inf], None))


def basis_pursuit() -> Raw:
    random = np.random.default_rng(2)
    a = random.normal(size=(60, 200))
    b = a @ (random.normal(size=200) * (random.random(200) < 0.06))

    def reference() -> float:
        x = cp.Variable(200)
        return minimum(cp.norm1(x), a @ x == b)

    return Raw(
        lambda x: jnp.abs(x).sum() + 100 * jnp.abs(a @ x - b).sum(), np.zeros(200), reference
    )


def minimax_filter() -> Raw:
    """A low-pass filter of 81 taps with the least weighted ripple."""
    frequency = np.pi * np.r_[np.linspace(0, 0.3, 300), np.linspace(0.36, 1, 640)]
    wanted = frequency < 0.33 * np.pi
    weight = np.where(wanted, 1.0, 10.0)
    response, target = weight[:, None] * np.cos(np.outer(frequency, np.arange(41))), weight * wanted
    return Raw(
        lambda taps: jnp.abs(response @ taps - target).max(),
        np.zeros(41),
        lambda: minimum(cp.norm_inf(response @ cp.Variable(41) - target), unit=1e-2),
    )


def multiclass_svm() -> Raw:
    """Crammer and Singer's loss, on pixels from 0 to 16."""
    x, y = datasets.load_digits(return_X_y=True)
    x, label = x[:600], np.eye(10)[y[:600]]

    def f(w: Array) -> Array:
        score = x @ w.reshape(64, 10)
        return jnp.sum((score + 1 - label).max(1) - (score * label).sum(1)) + 100 * w @ w

    def reference() -> float:
        w = cp.Variable((64, 10))
        loss = cp.max(x @ w + 1 - label, axis=1) - cp.sum(cp.multiply(x @ w, label), axis=1)
        return minimum(cp.sum(loss) + 100 * cp.sum_squares(w))

    return Raw(f, np.zeros(640), reference)


def broken_line() -> Raw:
    """Two lines that meet at an unknown place. It is nonconvex, and the fit is exact."""
    t = np.linspace(6000, 12000, 40)

    def line(p: Array) -> Array:
        knee, level, before, after = p
        return level + jnp.where(t < knee, before * (t - knee), after * (t - knee))

    y = 0.9 + np.where(t < 9300, 2e-5, 5e-5) * (t - 9300)
    return Raw(lambda p: jnp.sum((line(p) - y) ** 2), np.array([8500, 0.9, 0, 0]), lambda: 0.0)


FIELD = registered(
    timestamps,
    quantile_raw,
    logistic_raw,
    trend_filter,
    stiff_trend,
    spline_quantile,
    tracking,
    turnover,
    shortfall,
    basis_pursuit,
    minimax_filter,
    multiclass_svm,
    broken_line,
)
