"""Starts at which `jax.grad` gives no subgradient, solved to the end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu

import lmbm_jax

each_way = pytest.mark.parametrize(
    ("smoothing", "metric"),
    [(True, "auto"), (False, "full"), pytest.param(False, "limited", marks=pytest.mark.slow)],
)
PULL = np.array([3.0, 4.0])


def kinked(x):
    """One term for each kind, on variables of its own, so that one compilation serves all."""
    terms = {
        "active group": jnp.linalg.norm(x["active group"]),
        "idle group": 6 * jnp.linalg.norm(x["idle group"]),
        "squared norm": jnp.linalg.norm(x["squared norm"]) ** 2,
        "deviation": jnp.std(x["deviation"]) / 2,
        "hypot": jnp.hypot(*x["hypot"]),
    }
    return sum(term + jnp.sum((x[name] - PULL) ** 2) / 2 for name, term in terms.items())


# The proximal points of the terms, in closed form.
MINIMIZER = {
    "active group": 0.8 * PULL,
    "idle group": 0 * PULL,
    "squared norm": PULL / 3,
    "deviation": np.array([3.25, 3.75]),
    "hypot": 0.8 * PULL,
}


@each_way
@pytest.mark.parametrize("start", [0, 1e-20])
def test_norms_from_zeros_and_from_tiny_numbers(smoothing, metric, start):
    with jax.enable_x64(False):
        x0 = dict.fromkeys(MINIMIZER, jnp.full(2, start, jnp.float32))
        solution = lmbm_jax.solve(kinked, x0, smoothing=smoothing, metric=metric)
        assert solution.fun == pytest.approx(float(kinked(MINIMIZER)), rel=1e-4)
    assert solution.success or not smoothing
    for name, expected in MINIMIZER.items():
        np.testing.assert_allclose(solution.x[name], expected, atol=5e-2)


@each_way
def test_total_variation_as_everyone_first_writes_it(smoothing, metric):
    import cvxpy

    noisy = np.random.default_rng(0).random((4, 4))
    forward = np.eye(4, k=1) - np.diag([1, 1, 1, 0])

    def f(x):
        dx, dy = jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])
        return jnp.sum((x - noisy) ** 2) / 2 + 0.1 * jnp.sqrt(dx**2 + dy**2).sum()

    x = cvxpy.Variable((4, 4))
    slopes = cvxpy.vstack([cvxpy.vec(forward @ x, "C"), cvxpy.vec(x @ forward.T, "C")])
    goal = cvxpy.sum_squares(x - noisy) / 2 + 0.1 * cvxpy.sum(cvxpy.norm(slopes, axis=0))
    solution = lmbm_jax.solve(f, noisy, smoothing=smoothing, metric=metric)
    assert solution.fun == pytest.approx(cvxpy.Problem(cvxpy.Minimize(goal)).solve(), rel=1e-5)
    assert solution.success or not smoothing


def two_halves(x, bend):
    return relu(x) - relu(-x) + bend * x**2 + 1


@each_way
def test_a_zero_from_jax_grad_is_not_taken_for_a_minimum(smoothing, metric):
    assert jax.grad(two_halves)(0.0, 0.5) == 0
    solution = lmbm_jax.solve(two_halves, 0.0, 0.5, smoothing=smoothing, metric=metric)
    assert solution.success and solution.x == pytest.approx(-1, abs=1e-3)
    line = lmbm_jax.solve(two_halves, 0.0, 0.0, smoothing=smoothing, metric=metric)
    assert line.status is lmbm_jax.Status.UNBOUNDED
