"""The line search and the quasi-Newton direction, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lmbm_jax._linalg.pairs import Pair
from lmbm_jax._smooth import line_search, quasi_newton
from lmbm_jax._smooth.state import init
from numpy.testing import assert_allclose

from lmbm_jax._linalg import scaling
from lmbm_jax._status import Kind

NO, YES = np.False_, np.True_
EPSILON = 2.0**-52


@jax.jit
def search(centre, width, shift, edge):
    """From 0 along 1, on a smoothed V that is NaN beyond the edge."""

    def oracle(x):
        def f(x):
            return jnp.where(x[0] < edge, jnp.hypot(x[0] - centre, width) + shift, jnp.nan)

        value, gradient = jax.value_and_grad(f)(x[0])
        return value, (gradient,)

    x = (jnp.zeros(1),)
    value, (gradient,) = oracle(x)
    noise, one = 4 * EPSILON * value, (jnp.ones(1),)
    line = line_search.Line(x, value, one, gradient[0], None, None, YES, NO, NO, noise, noise, 99)
    return line_search.run(oracle, line), gradient[0]


@pytest.mark.parametrize("centre", [1e-3, 0.4, 1.0, 3000.0])
@pytest.mark.parametrize("width", [1e-2, 1e3], ids=["sharp", "round"])
def test_a_step_is_lengthened_or_shortened_until_the_slope_halves(centre, width):
    found, slope = search(centre, width * centre, 0.0, np.inf)
    assert found.outcome == Kind.SERIOUS and found.trials <= 12
    assert abs(found.gradient[0][0]) <= abs(slope) / 2


def test_slopes_give_the_gain_where_rounding_hides_it():
    found, _ = search(1.0, 1e3, 1e15, np.inf)
    assert found.outcome == Kind.SERIOUS
    assert_allclose(found.gain, np.hypot(1, 1e3) - 1e3, rtol=1e-5)


def test_a_step_stays_inside_the_domain():
    found, _ = search(0.01, 1.0, 0.0, 0.02)
    assert found.outcome == Kind.SERIOUS and 0 < found.point[0][0] < 0.02


def test_an_uphill_direction_fails_at_once():
    found, _ = search(-1.0, 1.0, 0.0, np.inf)
    assert found.outcome == Kind.FAILED and found.trials == 1


@jax.jit
def learn(memory, step, old, new, free=None):
    change = jnp.where(True if free is None else free[0], new - old, 0)
    pair = Pair((step,), (change,), jnp.linalg.norm(step), step @ change, change @ change)
    return quasi_newton.learn(memory, free, pair, (new,), new @ new, YES, EPSILON)


def learned(units, count, free=None):
    """The memory after steps on a quadratic, and the points with their gradients."""
    random = np.random.default_rng(0)
    root, points = random.normal(size=(6, 6)), random.normal(size=(count + 1, 6))
    points, gradients = points * units, points @ (root @ root.T + 6 * np.eye(6)) / units
    memory = init((jnp.zeros(6),), 3, float, 0).memory
    for at in range(count):
        step = points[at + 1] - points[at]
        step = step if free is None else step * free[0]
        memory = learn(memory, step, gradients[at], gradients[at + 1], free)
    return memory, points, gradients


@pytest.mark.parametrize("count", [1, 3, 8])
def test_the_direction_is_that_of_dense_bfgs_on_the_latest_pairs(count):
    memory, points, gradients = learned(np.logspace(-1, 1, 6), count)
    inverse = memory.factor * np.diag(scaling.diagonal(memory.scaling, YES)[0])
    for s, u in zip(np.diff(points, axis=0)[-3:], np.diff(gradients, axis=0)[-3:], strict=True):
        turn = np.eye(6) - np.outer(s, u) / (s @ u)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ u)
    d = quasi_newton.direction(memory, None, (points[-1],), (gradients[-1],), YES)[1]
    assert_allclose(d[0], -inverse @ gradients[-1], rtol=1e-8)


def test_the_learned_diagonal_undoes_the_units():
    units = np.logspace(-2, 2, 6)
    plain, scaled = (learned(each, 8)[0] for each in (1, units))
    starts = [each.factor * scaling.diagonal(each.scaling, YES)[0] for each in (plain, scaled)]
    assert_allclose(starts[1], starts[0] * units**2, rtol=1e-5)


def test_a_variable_that_a_bound_held_gets_a_step_like_the_others():
    memory = learned(1, 8, free=(np.arange(6) > 0,))[0]
    diagonal = scaling.diagonal(memory.scaling, YES)[0]
    assert 1 / 3 < diagonal[0] / np.median(diagonal) < 3
