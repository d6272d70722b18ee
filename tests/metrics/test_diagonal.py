"""The learned start matrix ϑH, against closed formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmbm_jax._metrics import diagonal
from tests.lmbm import textbook
from tests.metrics.learning import empty, learn, on_quadratic

SIZE = 6


def learned(units, count, free=None, is_invariant=True):
    """The metric after steps on a quadratic, its direction, the pairs and the gradients."""
    points, gradients = on_quadratic(SIZE, count)
    steps, gradients = np.diff(points * units, axis=0), gradients / units
    metric = empty(SIZE, 3, has_bounds=free is not None, is_invariant=is_invariant)
    for at, s in enumerate(steps if free is None else steps * free[0]):
        metric, d = learn(metric, s, gradients[at], gradients[at + 1], at, free)
    return metric, d, list(zip(steps, np.diff(gradients, axis=0), strict=True)), gradients


def entries(start):
    return np.asarray(start.apply((jnp.ones(SIZE),))[0])


@pytest.mark.parametrize("is_invariant", [False, True])
@pytest.mark.parametrize("count", [1, 3, 8])
def test_the_direction_is_that_of_dense_bfgs_from_the_fading_sums(count, is_invariant):
    metric, d, pairs, gradients = learned(np.logspace(-1, 1, SIZE), count, None, is_invariant)
    steps = changes = 0
    for at, ((s, u), gradient) in enumerate(zip(pairs, gradients[1:], strict=True)):
        fading = 1 - 1 / (diagonal.SPAN + at)
        steps = fading * steps + s**2 / (s @ u)
        changes = fading * changes + (u**2 + diagonal.SLOPE_WEIGHT * gradient**2) / (s @ u)
    h = steps**0.25 / changes ** (0.75 if is_invariant else 0.5)
    start = h * (s @ u) / (u @ (h * u))  # (14)
    assert_allclose(entries(metric.start), start, rtol=1e-10)
    assert_allclose(d, -textbook.bfgs(np.diag(start), pairs[-3:]) @ gradients[-1], rtol=1e-8)


def test_the_learned_diagonal_undoes_the_units():
    units = np.logspace(-2, 2, SIZE)
    plain, scaled = (entries(learned(each, 8)[0].start) for each in (1, units))
    assert_allclose(scaled, plain * units**2, rtol=1e-5)


def test_a_variable_that_a_bound_held_gets_a_step_like_the_others():
    found = entries(learned(1, 8, free=(np.arange(SIZE) > 0,))[0].start)
    assert 1 / 3 < found[0] / np.median(found) < 3


def test_a_pair_without_positive_curvature_changes_nothing():
    metric, _, pairs, gradients = learned(1, 3)
    s, u = pairs[0]
    after, _ = learn(metric, s, gradients[-1], gradients[-1] - u, 3)
    jax.tree.map(np.testing.assert_array_equal, after.start, metric.start)


@pytest.mark.parametrize(("unit", "are_unlike"), [(1e2, False), (1e4, True)])
def test_variables_are_unlike_if_their_slopes_differ_a_thousandfold(unit, are_unlike):
    start = learned(np.array([unit, 1, 1, 1, 1, 1]), 8)[0].start
    assert start.has_unlike_variables() == are_unlike


def test_the_start_matrix_takes_a_multiple_of_given_entries_if_they_are_finite():
    old, given, v = learned(1, 3)[0].start, jnp.logspace(-3, 3, SIZE), jnp.arange(1.0, SIZE + 1)
    new = diagonal.of_entries(old, (given,), (v,), jnp.asarray(5.0))
    assert_allclose(entries(new), 5 * given / (v @ (given * v)), rtol=1e-12)
    new = diagonal.of_entries(old, (given.at[0].set(np.inf),), (v,), jnp.asarray(5.0))
    np.testing.assert_array_equal(entries(new), entries(old))


def test_the_sizes_of_a_restart_count_before_the_first_pair():
    sizes = 10.0 ** np.arange(SIZE)
    start = diagonal.of_sizes(diagonal.empty((jnp.ones(SIZE),)), (jnp.asarray(sizes),))
    (found,) = start.entries()
    assert_allclose(found / found[0], sizes**2, rtol=1e-6)
