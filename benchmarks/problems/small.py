"""Small problems in raw units, to be solved as black boxes.

The method for black boxes was developed on `PRACTICE`. `HELD_BACK` was written at the same time,
and first run when the method was nearly done; `iris_softmax` then showed a fault.

Data: the diabetes, wine, iris and Linnerud sets as scikit-learn ships them; Brownlee's stack loss,
Longley's and Grunfeld's series, and Engel's budgets, as statsmodels ships them.
"""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares
from sklearn import datasets
from statsmodels.datasets import engel, grunfeld, longley, stackloss

from benchmarks.problems.field import least_pinball, pinball
from benchmarks.problems.raw import Raw, minimum, registered


def _with_ones(*columns: Any) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def _fitted(design: np.ndarray) -> Any:
    """Any combination of the columns, in an orthonormal basis so that units cannot matter."""
    basis = np.linalg.qr(design / np.linalg.norm(design, axis=0))[0]
    return basis @ cp.Variable(basis.shape[1])


def _quantile(design: np.ndarray, y: Any, level: float) -> Raw:
    y = np.asarray(y, float)
    return Raw(
        lambda w: pinball(y - design @ w, level).sum(),
        np.zeros(design.shape[1]),
        lambda: y.std() * least_pinball(design, y / y.std(), level),
    )


def _minimax(design: np.ndarray, y: np.ndarray, unit: float) -> Raw:
    return Raw(
        lambda w: jnp.abs(y - design @ w).max(),
        np.zeros(design.shape[1]),
        lambda: minimum(cp.norm_inf(y - _fitted(design)), unit=unit),
    )


def stack_loss() -> Raw:
    data = stackloss.load_pandas()
    return _quantile(_with_ones(data.exog), data.endog, 0.5)


def employment() -> Raw:
    """Longley's regression, whose columns are nearly dependent."""
    data = longley.load_pandas()
    return _quantile(_with_ones(data.exog), data.endog, 0.5)


def food_budgets() -> Raw:
    data = engel.load_pandas().data
    return _quantile(np.vander(data["income"].to_numpy(), 4), data["foodexp"], 0.75)


def calibration() -> Raw:
    """A uniform fit of degree 5 to a thermistor's curve, in kelvins."""
    kelvins = np.linspace(250, 400, 200)
    return _minimax(np.vander(kelvins, 6), np.exp(900 / kelvins), 1e-2)


def wine_hinge() -> Raw:
    x, y = datasets.load_wine(return_X_y=True)
    signed = _with_ones(x) * np.where(np.asarray(y) == 1, 1, -1)[:, None]

    def reference() -> float:
        w = cp.Variable(14)
        return minimum(cp.sum(cp.pos(1 - signed @ w)) + cp.sum_squares(w[1:]) / 2)

    return Raw(
        lambda w: jax.nn.relu(1 - signed @ w).sum() + w[1:] @ w[1:] / 2, np.zeros(14), reference
    )


def diabetes_lasso() -> Raw:
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    design = _with_ones(x)

    def reference() -> float:
        w = cp.Variable(11)
        return minimum(cp.sum_squares(y - design @ w) + 2e4 * cp.norm1(w[1:]), unit=1e6)

    return Raw(
        lambda w: jnp.sum((y - design @ w) ** 2) + 2e4 * jnp.abs(w[1:]).sum(),
        np.zeros(11),
        reference,
    )


def depots() -> Raw:
    """Four linked depots among their customers, in metres of a national grid."""
    rng, origin = np.random.default_rng(0), np.array([4.5e5, 5.4e6])
    customers, loads = 2e4 * rng.normal(size=(4, 9, 2)), rng.uniform(1, 9, (4, 9))

    def f(x: Array) -> Array:
        at = x.reshape(4, 2) - origin
        links = jnp.sqrt(jnp.sum(jnp.diff(at, axis=0) ** 2, axis=1) + 1e-30)
        return jnp.sum(loads * jnp.linalg.norm(at[:, None] - customers, axis=2)) + 15 * links.sum()

    def reference() -> float:
        at = cp.Variable((4, 2))
        trips = sum(
            loads[i] @ cp.norm(customers[i] / 1e4 - at[i : i + 1], axis=1) for i in range(4)
        )
        return 1e4 * minimum(trips + 15 * cp.sum(cp.norm(cp.diff(at, axis=0), axis=1)))

    return Raw(f, np.zeros(8), reference)


def decay() -> Raw:
    """A smooth, nonconvex fit of counts against seconds."""
    seconds = np.linspace(0, 4e4, 60)
    counts = 9e4 * np.exp(-seconds / 7e3) + 400 + 150 * np.random.default_rng(1).normal(size=60)

    def reference() -> float:
        def misfit(p: np.ndarray) -> np.ndarray:
            return 1e4 * p[0] * np.exp(-1e-4 * p[1] * seconds) + 100 * p[2] - counts

        return 2 * least_squares(misfit, [9, 1.4, 4], xtol=1e-15, ftol=1e-15, gtol=1e-15).cost

    return Raw(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * seconds) + p[2] - counts) ** 2),
        np.array([5e4, 1e-4, 0]),
        reference,
    )


def dispatch() -> Raw:
    """Watts from twelve plants with limits, and a penalty for missing the demand."""
    rng = np.random.default_rng(2)
    most, price = 10 ** rng.uniform(6, 9, 12), rng.uniform(2e-5, 9e-5, 12)
    demand = 0.6 * most.sum()

    def reference() -> float:
        share = cp.Variable(12, nonneg=True)
        cost = (price * most) @ (share + 0.2 * share**2)
        return minimum(cost, share <= 1, most / demand @ share == 1, unit=1e4)

    return Raw(
        lambda p: price @ (p + 0.2 * p**2 / most) + 1e-2 * jnp.abs(p.sum() - demand),
        np.zeros(12),
        reference,
        (0, most),
    )


def spectrum() -> Raw:
    """Nonnegative amounts of thirty overlapping peaks, under outliers."""
    rng, at = np.random.default_rng(3), np.linspace(0, 1, 200)
    peaks = np.exp(-(((at[:, None] - np.linspace(0, 1, 30)) / 0.05) ** 2))
    seen = peaks @ (rng.exponential(size=30) * (rng.random(30) < 0.4))
    seen += 0.03 * rng.standard_t(2, 200)
    design = peaks * 10 ** rng.uniform(-3, 3, 30)
    return Raw(
        lambda w: jnp.abs(design @ w - seen).sum(),
        np.zeros(30),
        lambda: minimum(cp.norm1(peaks @ cp.Variable(30, nonneg=True) - seen)),
        (0, None),
    )


def ridge_valley() -> Raw:
    """Rosenbrock's valley with a kink along its floor, in micrometres and kilometres."""

    def f(p: Array) -> Array:
        a, b = 1e6 * p[0], 1e-3 * p[1]
        return 3 + 8 * jnp.abs(a**2 - b) + (1 - a) ** 2

    return Raw(f, np.array([-1.2e-6, 1e3]), lambda: 3.0)


def steps() -> Raw:
    """Total variation on fifty pressures in pascals."""
    y = (
        101325
        + np.repeat([0, 300, 120, 500, 80], 10)
        + 40 * np.random.default_rng(4).normal(size=50)
    )

    def reference() -> float:
        x = cp.Variable(50)
        return minimum(cp.sum_squares(x - (y - y.mean())) / 2 + 90 * cp.norm1(cp.diff(x)), unit=1e5)

    return Raw(lambda x: jnp.sum((x - y) ** 2) / 2 + 90 * jnp.abs(jnp.diff(x)).sum(), y, reference)


def investment() -> Raw:
    """A level for each of eleven firms, and a trend in calendar years."""
    data = grunfeld.load_pandas().data
    firms = np.eye(11)[np.unique(data["firm"], return_inverse=True)[1]]
    design = np.c_[firms, data["value"], data["capital"], data["year"], data["year"] ** 2]
    return _quantile(design, data["invest"], 0.25)


def exercise() -> Raw:
    x, y = map(np.asarray, datasets.load_linnerud(return_X_y=True))
    return _minimax(_with_ones(x, x**2), y[:, 0], 10)


def iris_softmax() -> Raw:
    """With an L1 penalty, on lengths in micrometres."""
    x, y = map(np.asarray, datasets.load_iris(return_X_y=True))
    label = np.eye(3)[y]

    def f(w: Array) -> Array:
        score = 1e4 * x @ w[3:].reshape(4, 3) + w[None, :3]
        loss = jax.nn.logsumexp(score, axis=1).sum() - jnp.sum(label * score)
        return loss + 1e4 * jnp.abs(w[3:]).sum()

    def reference() -> float:
        w = cp.Variable((5, 3))
        score = _with_ones(x) @ w
        loss = cp.sum(cp.log_sum_exp(score, axis=1)) - cp.sum(cp.multiply(label, score))
        return minimum(loss + cp.sum(cp.abs(w[1:])))

    return Raw(f, np.zeros(15), reference)


def enclosing_ball() -> Raw:
    points = np.asarray(datasets.load_wine(return_X_y=True)[0])
    standard = points / points.std(axis=0)
    return Raw(
        lambda c: jnp.linalg.norm((points - c) / points.std(axis=0), axis=1).max(),
        np.zeros(13),
        lambda: minimum(cp.max(cp.norm(standard - cp.Variable((1, 13)), axis=1))),
    )


def stock() -> Raw:
    """Orders for 24 months, with limits, and costs for holding and for running short."""
    demand = 4e4 * (1 + 0.6 * np.sin(np.arange(24) / 2)) + 3e3 * np.random.default_rng(5).random(24)

    def f(orders: Array) -> Array:
        level = jnp.cumsum(orders - demand)
        return jnp.sum(jnp.maximum(0.02 * level, -0.3 * level)) + 1e-6 * orders @ orders

    def reference() -> float:
        orders = cp.Variable(24, nonneg=True)
        level = cp.cumsum(orders - demand / 1e4)
        cost = cp.sum(cp.maximum(0.02 * level, -0.3 * level)) + 1e-2 * cp.sum_squares(orders)
        return 1e4 * minimum(cost, orders <= 5.5)

    return Raw(f, np.zeros(24), reference, (0, 5.5e4))


def resonance() -> Raw:
    """A robust, nonconvex fit of a line shape in hertz. Only the outliers are missed."""
    hertz, misses = np.linspace(4.99e9, 5.01e9, 80), np.where(np.arange(80) % 9 == 0, 2e-4, 0)

    def shape(p: Any) -> Any:
        return p[0] / (1 + ((hertz - p[1]) / p[2]) ** 2) + p[3]

    volts = shape([3e-3, 5.001e9, 1.5e6, 2e-4]) + misses
    return Raw(lambda p: jnp.abs(shape(p) - volts).sum(), np.array([2e-3, 5e9, 3e6, 0]), misses.sum)


PRACTICE = registered(
    stack_loss,
    employment,
    food_budgets,
    calibration,
    wine_hinge,
    diabetes_lasso,
    depots,
    decay,
    dispatch,
    spectrum,
    ridge_valley,
    steps,
)
HELD_BACK = registered(investment, exercise, iris_softmax, enclosing_ball, stock, resonance)
