"""Problems of kinds that the yardstick lacks, written as a user would write them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks.problems.case import Case, Scalar, Vector, floats, optimum

QUANTILE = 0.8
GROUP_SIZE, GROUP_WEIGHT = 10, 40.0
SPARSITY_WEIGHT, FUSION_WEIGHT = 2.0, 20.0
NUCLEAR_WEIGHT = 1.0
TIME_STEP, HORIZON, MISS_WEIGHT = 0.1, 100, 10.0


def minimax_equations() -> Case:
    """The largest residual of Broyden's tridiagonal system, which has a root."""

    def f(x: Vector) -> Scalar:
        padded = jnp.pad(x, 1)
        return jnp.max(jnp.abs((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1))

    return Case(f, -jnp.ones(200), 0.0, convex=False)


def quantile_data() -> tuple[np.ndarray, np.ndarray]:
    """An intercept and 59 features: neighbours correlate by 0.9, scales run from 1e-3 to 1e3."""
    rng = np.random.RandomState(10)
    correlation = 0.9 ** np.abs(np.subtract.outer(np.arange(59), np.arange(59)))
    standard = rng.randn(1000, 59) @ np.linalg.cholesky(correlation).T
    targets = 2 + standard @ rng.randn(59) + rng.standard_t(3, 1000)
    scales = rng.permutation(np.logspace(-3, 3, 59))
    return np.column_stack([np.ones(1000), standard * scales]), targets


def quantile_regression() -> Case:
    features, targets = map(floats, quantile_data())

    def f(x: Vector) -> Scalar:
        residual = targets - features @ x
        return jnp.sum(jnp.where(residual > 0, QUANTILE * residual, (QUANTILE - 1) * residual))

    return Case(f, jnp.zeros(60), optimum("quantile_regression"), convex=True)


def group_lasso_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.RandomState(11)
    features = rng.randn(200, 600)
    truth = rng.randn(60, GROUP_SIZE) * (rng.rand(60, 1) < 0.1)
    return features, features @ truth.ravel() + 0.5 * rng.randn(200)


def group_lasso() -> Case:
    """Starts at zero, where `jax.grad` of every group's norm is NaN."""
    features, targets = map(floats, group_lasso_data())

    def f(x: Vector) -> Scalar:
        norms = jnp.linalg.norm(x.reshape(-1, GROUP_SIZE), axis=1)
        return 0.5 * jnp.sum((features @ x - targets) ** 2) + GROUP_WEIGHT * norms.sum()

    return Case(f, jnp.zeros(600), optimum("group_lasso"), convex=True)


def fused_lasso_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.RandomState(12)
    features = rng.randn(150, 500)
    truth = np.repeat(rng.randn(20) * (rng.rand(20) < 0.4), 25)
    return features, features @ truth + 0.5 * rng.randn(150)


def fused_lasso() -> Case:
    features, targets = map(floats, fused_lasso_data())

    def f(x: Vector) -> Scalar:
        penalty = SPARSITY_WEIGHT * jnp.abs(x).sum() + FUSION_WEIGHT * jnp.abs(jnp.diff(x)).sum()
        return 0.5 * jnp.sum((features @ x - targets) ** 2) + penalty

    return Case(f, jnp.zeros(500), optimum("fused_lasso"), convex=True)


def chebyshev_data() -> tuple[np.ndarray, np.ndarray]:
    """Fifty Chebyshev polynomials and a function with a cusp, on 1,000 points."""
    grid = np.cos(np.linspace(0, np.pi, 1000))
    values = np.sqrt(np.abs(grid - 0.2)) + np.sin(5 * grid)
    return np.polynomial.chebyshev.chebvander(grid, 49), values


def monomial_data() -> tuple[np.ndarray, np.ndarray]:
    """The 55 monomials in two variables up to degree 9, and a cone, on a 32 × 32 grid.

    The condition number is about 1e3. In one variable, 55 monomials would be singular in float64.
    """
    s, t = (axis.ravel() for axis in np.meshgrid(*2 * [np.linspace(-1, 1, 32)]))
    basis = np.column_stack([s**i * t**j for i in range(10) for j in range(10 - i)])
    return basis, np.hypot(s - 0.3, t + 0.1) + np.exp(s * t)


def uniform_fit(data: tuple[np.ndarray, np.ndarray], minimum: float) -> Case:
    basis, values = map(floats, data)

    def f(x: Vector) -> Scalar:
        return jnp.max(jnp.abs(basis @ x - values))

    return Case(f, jnp.zeros(basis.shape[1]), minimum, convex=True)


def chebyshev_fit() -> Case:
    return uniform_fit(chebyshev_data(), optimum("chebyshev_fit"))


def monomial_fit() -> Case:
    return uniform_fit(monomial_data(), optimum("monomial_fit"))


def completion_data() -> tuple[np.ndarray, np.ndarray]:
    """Half the entries of a noisy 30 × 20 matrix of rank 3, and where they are."""
    rng = np.random.RandomState(13)
    matrix = rng.randn(30, 3) @ rng.randn(3, 20) + 0.1 * rng.randn(30, 20)
    seen = rng.rand(30, 20) < 0.5
    return matrix * seen, seen


def matrix_completion() -> Case:
    entries, seen = map(floats, completion_data())

    def f(x: Vector) -> Scalar:
        matrix = x.reshape(entries.shape)
        misfit = 0.5 * jnp.sum((seen * matrix - entries) ** 2)
        return misfit + NUCLEAR_WEIGHT * jnp.linalg.norm(matrix, "nuc")

    return Case(f, jnp.zeros(600), optimum("matrix_completion"), convex=True)


def phase_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Probes, squared measurements of which a tenth are outliers, and the signal."""
    rng = np.random.RandomState(14)
    probes, signal = rng.randn(800, 100), rng.randn(100) / 10
    outliers = np.abs(5 * rng.randn(800))
    return probes, np.where(rng.rand(800) < 0.1, outliers, (probes @ signal) ** 2), signal


def phase_retrieval() -> Case:
    """With so few outliers, the signal and its negative are the minimizers."""
    probes, measured, _ = phase_data()
    # The usual spectral start: the signal is nearly orthogonal to the probes that saw little.
    quiet = probes[measured < np.median(measured)]
    start = np.linalg.eigh(quiet.T @ quiet).eigenvectors[:, 0]
    start *= np.sign(start[0])
    probes, measured = floats(probes), floats(measured)

    def f(x: Vector) -> Scalar:
        return jnp.abs((probes @ x) ** 2 - measured).sum()

    return Case(f, floats(start), optimum("phase_retrieval"), convex=False)


def control_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Transition matrix, thrust matrix and first state of a planar Clohessy–Wiltshire docking."""
    rate = 0.5  # of the target's orbit
    drift = np.array(
        [[0, 0, 1, 0], [0, 0, 0, 1], [3 * rate**2, 0, 0, 2 * rate], [0, 0, -2 * rate, 0]]
    )
    return np.eye(4) + TIME_STEP * drift, TIME_STEP * np.eye(4, 2, -2), np.array([1, -4, 0.3, 0.2])


def fuel_optimal_control() -> Case:
    """Reach the origin on the least fuel. The penalty is exact: the minimizer does not miss."""
    transition, thrust, first = map(floats, control_data())

    def advance(state: Array, control: Array) -> tuple[Array, None]:
        return transition @ state + thrust @ control, None

    def f(x: Vector) -> Scalar:
        last, _ = jax.lax.scan(advance, first, x.reshape(HORIZON, 2))
        return TIME_STEP * jnp.abs(x).sum() + MISS_WEIGHT * jnp.abs(last).sum()

    return Case(f, jnp.zeros(2 * HORIZON), optimum("fuel_optimal_control"), convex=True)


HELD_OUT: dict[str, Callable[[], Case]] = {
    build.__name__: build
    for build in (
        minimax_equations,
        quantile_regression,
        group_lasso,
        fused_lasso,
        chebyshev_fit,
        monomial_fit,
        matrix_completion,
        phase_retrieval,
        fuel_optimal_control,
    )
}
