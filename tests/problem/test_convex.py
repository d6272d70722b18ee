"""What a program proves: its convexity, and lower bounds, checked against CVXPY's minima."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from lmbm_jax._bounds.box import Box
from tests.problem.test_structure import objective_of

RANDOM = np.random.default_rng(0)
A, B, CENTRE = RANDOM.normal(size=(8, 12)), RANDOM.normal(size=8), RANDOM.normal(size=12)
WEIGHTS, X = RANDOM.uniform(0.5, 2, 12), RANDOM.normal(size=12)


def misfit(x):
    return jnp.sum((A @ x - B) ** 2)


def modulus_of(f):
    return objective_of(f, X).modulus((jnp.asarray(X),))[0]


CONVEX = {
    "least squares": misfit,
    "squared norm": lambda x: jnp.linalg.norm(A @ x) ** 2,
    "norm": lambda x: jnp.linalg.norm(A @ x - B),
    "squared hinge": lambda x: jnp.mean(jax.nn.relu(1 - A @ x) ** 2),
    "maximum": lambda x: jnp.abs(A @ x).max(),
    "negated minimum": lambda x: -jnp.minimum(A @ x, 1).sum(),
    "logistic": lambda x: optax.sigmoid_binary_cross_entropy(A @ x, 1.0 * (B > 0)).sum(),
    "logarithms": lambda x: -jnp.log(A @ x + 100).sum(),
    "weights that are data": lambda x: WEIGHTS[:8] @ jnp.abs(A @ x),
}
OTHERS = {
    "a weight below 0": lambda x: (WEIGHTS[:8] - 1) @ jnp.abs(A @ x),
    "difference": lambda x: misfit(x) - jnp.abs(x).sum(),
    "square of a convex function with both signs": lambda x: jnp.sum((jnp.abs(A @ x) - 1) ** 2),
    "root of a magnitude": lambda x: jnp.sqrt(jnp.abs(A @ x) + 1).sum(),
    "minimum": lambda x: jnp.minimum(jnp.abs(A @ x), 1).sum(),
    "product": lambda x: jnp.abs(x[0] * x[1] - 1),
    "indefinite form": lambda x: x[:8] @ A @ x,
    "network": lambda x: jnp.sum((jnp.tanh(A @ x) - B) ** 2),
}


@pytest.mark.parametrize("name", CONVEX | OTHERS)
def test_a_square_of_each_variable_gives_the_modulus_only_if_the_rest_is_convex(name):
    rest = (CONVEX | OTHERS)[name]
    modulus = modulus_of(lambda x: rest(x) + WEIGHTS @ (3 * x - CENTRE) ** 2)
    assert_allclose(modulus, 18 * WEIGHTS * (name in CONVEX))


def test_the_modulus_is_0_in_a_variable_without_a_square():
    assert_allclose(modulus_of(lambda x: misfit(x) + x[1:] @ x[1:]), [0] + 11 * [2])


@pytest.mark.parametrize(
    ("ridge", "modulus"),
    [
        (lambda x: 0.25 * x @ x, 0.5),
        (lambda x: x @ (x / 4), 0.5),
        (lambda x: jnp.sum(0.5 * 3 * x * x / 2), 1.5),
        (lambda x: -0.25 * x @ x, 0),
        (lambda x: (WEIGHTS - 1) * x @ x, 0),
        (lambda x: 0.25 * x @ x[::-1], 0),
        (lambda x: jnp.sum(0.25 * x * x[::-1]), 0),
    ],
)
def test_a_weight_may_stand_on_one_factor_of_a_square(ridge, modulus):
    assert_allclose(modulus_of(lambda x: misfit(x) + ridge(x)), modulus)


def squares(x):
    return cp.sum_squares(A @ x - B)


def overlapping(norm, x):
    return sum(norm(x[start : start + 6]) for start in (0, 3, 6))


# Each with the same function for CVXPY, and its bounds.
PROBLEMS = {
    "ridge and hinge": (
        lambda x: jnp.maximum(1 - A @ x, 0).sum() + WEIGHTS @ (x - CENTRE) ** 2,
        lambda x: cp.sum(cp.pos(1 - A @ x)) + WEIGHTS @ (x - CENTRE) ** 2,
        None,
    ),
    "weighted lasso about a centre": (
        lambda x: misfit(x) + WEIGHTS @ jnp.abs(x - CENTRE) + 5,
        lambda x: squares(x) + WEIGHTS @ cp.abs(x - CENTRE) + 5,
        None,
    ),
    "deviations and overlapping groups": (
        lambda x: jnp.abs(A @ x - B).sum() + overlapping(jnp.linalg.norm, x),
        lambda x: cp.norm1(A @ x - B) + overlapping(cp.norm, x),
        None,
    ),
    "deviations and groups": (
        lambda x: jnp.abs(A @ x - B).sum() + jnp.linalg.norm(x.reshape(4, 3), axis=1).sum(),
        lambda x: cp.norm1(A @ x - B) + cp.sum(cp.norm(x.reshape((4, 3), order="C"), axis=1)),
        None,
    ),
    "box": (
        lambda x: jnp.abs(A @ x - B).sum() + CENTRE @ x,
        lambda x: cp.norm1(A @ x - B) + CENTRE @ x,
        0.3,
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_bound_holds_at_any_point_and_is_tight_at_the_minimizer_of_a_subproblem(name):
    f, same, width = PROBLEMS[name]
    objective, variable = objective_of(f, X), cp.Variable(12)
    box = width and Box((jnp.asarray(-width),), (jnp.asarray(width),))
    inside = [cp.abs(variable) <= width] if width else []
    minimum = cp.Problem(cp.Minimize(same(variable)), inside).solve("CLARABEL")
    assert objective.has_bound(box)

    @jax.jit
    def at(x, mu):
        mus, value = jnp.full(objective.sites, mu), f(x)
        smoothed, gradient = objective.smoothed((x,), mus)
        gaps = objective.shares((x,), mus)[0]
        bound = objective.bound((x,), value, gradient, mus, gaps, box)
        return value - bound.gap - bound.left, smoothed, gradient[0]

    random, limit = np.random.default_rng(1), width or np.inf
    for distance in 10.0 ** random.uniform(-5, 1, 60):
        x = np.clip(variable.value + distance * random.normal(size=12), -limit, limit)
        assert -np.inf < at(x, 10 ** random.uniform(-4, 0))[0] <= minimum + 1e-7

    settings = {"jac": True, "bounds": [(-limit, limit)] * 12, "tol": 1e-16}
    x = minimize(lambda x: at(x, 1e-3)[1:], variable.value, **settings).x
    # Groups that overlap take equal parts of a slope, which is not the best that they can do.
    assert minimum - (3e-2 if "overlapping" in name else 1e-2) < at(x, 1e-3)[0] <= minimum + 1e-7


def test_a_norm_gives_no_bound_if_it_misses_a_variable_or_the_rest_has_no_least_value():
    for f in (
        lambda x: misfit(x) + jnp.abs(x[1:]).sum(),
        lambda x: misfit(x) + jnp.abs(x).sum() + 3 * x.sum(),
    ):
        objective, x, mu = objective_of(f, X), (jnp.asarray(X),), jnp.ones(1)
        parts = f(X), objective.smoothed(x, mu)[1], mu, objective.shares(x, mu)[0]
        assert objective.bound(x, *parts, None).left == np.inf


def test_the_constant_and_the_smooth_part():
    x = (jnp.asarray(X),)
    objective = objective_of(lambda x: 2 * (misfit(x) + 4) + jnp.sum(jnp.abs(x) + WEIGHTS), X)
    assert objective.constant(x) == pytest.approx(8 + WEIGHTS.sum())
    assert objective.smooth_part(x) == pytest.approx(2 * misfit(X) + 8 + WEIGHTS.sum())
    assert objective.least(x) == objective.constant(x)

    def guarded(x):
        square = jnp.sum((x - CENTRE) ** 2)
        return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0) + 3

    assert objective_of(guarded, X).least(x) == objective_of(guarded, X).constant(x) == 3
    plain = objective_of(misfit, X)
    assert plain.constant(x) is None and plain.smooth_part(x) is None


@pytest.mark.parametrize(
    ("square", "modulus"),
    [
        (lambda z: jnp.abs((1 - 1j) * z - (2 + 1j)) ** 2, [4, 4]),
        (lambda z: (3 * z.real - 1) ** 2 + (z.conj() - 1j).imag ** 2, [18, 2]),
        (lambda z: ((1 - 1j) * z).real ** 2, [0, 0]),  # It is constant along Re z = −Im z.
        (lambda z: (z / (1 - 1j)).imag ** 2, [0, 0]),
    ],
)
def test_a_part_of_a_rotated_complex_variable_gives_no_modulus(square, modulus):
    objective = objective_of(lambda z: square(z).sum(), jnp.ones(1, complex))
    assert_allclose(objective.modulus((jnp.ones(2),))[0], modulus)
