"""Limited memory on variables whose units differ, and on kinks that lie on a bound."""

import jax.numpy as jnp
import numpy as np
import pytest

import lmbm_jax

SIZE = 600
RANDOM = np.random.default_rng(0)
CENTRE, UNITS = RANDOM.normal(size=SIZE), 10 ** RANDOM.uniform(-4.5, 4.5, SIZE)
SLOPES = RANDOM.normal(size=SIZE)


def chain(x, units):
    """Its minimum is 1."""
    z = x / units - CENTRE
    return 1 + jnp.sum(z**2) + jnp.sum(jnp.diff(z) ** 2) + jnp.abs(z.sum())


@pytest.mark.parametrize("start", [0, 1])
def test_units_that_differ_by_1e9_need_no_rescaling_by_hand(start):
    solution = lmbm_jax.solve(chain, start * UNITS, (UNITS,), smoothing=False, max_evaluations=5000)
    assert solution.fun == pytest.approx(1, rel=1e-5)


def shrinkage(x, bound):
    """With sign(0) = 0, so that on the bound the subgradient may point the wrong way."""
    z = x - bound
    value = jnp.sum((z - SLOPES) ** 2) / 2 + z.sum() ** 2 / 200 + jnp.abs(z).sum()
    return value, z - SLOPES + z.sum() / 100 + jnp.sign(z)


@pytest.mark.parametrize("bound", [0.0, 0.3])
def test_a_kink_on_a_bound_costs_nothing_and_x_ends_on_it(bound):
    total = 0.0
    for _ in range(500):  # the minimizer is max(slope − 1 − total / 100, 0)
        expected = np.maximum(SLOPES - 1 - total / 100, 0)
        total = (total + expected.sum()) / 2
    x0 = np.full(SIZE, bound)
    solution = lmbm_jax.solve(shrinkage, x0, (bound,), jac=True, bounds=(bound, None))
    assert solution.success and solution.nfev < 200
    np.testing.assert_allclose(solution.x - bound, expected, atol=1e-4)
    np.testing.assert_array_equal(solution.x == bound, expected == 0)


def test_x_is_put_on_its_bounds_when_the_budget_runs_out():
    settings = {"jac": True, "bounds": (0.0, None), "max_evaluations": 6}
    solution = lmbm_jax.solve(shrinkage, np.zeros(SIZE), (0.0,), **settings)
    assert solution.status is lmbm_jax.Status.MAX_EVALUATIONS and solution.nfev == 6
    assert (solution.x == 0).sum() > SIZE / 2 and not (
        (solution.x > 0) & (solution.x < 1e-99)
    ).any()
