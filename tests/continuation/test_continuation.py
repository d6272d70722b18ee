"""Smoothed stages may cost time, but never the result."""

import jax.numpy as jnp
import numpy as np

import lmbm_jax
from tests.objectives import CENTRE, START, assert_same_run, hidden_abs


def test_a_stage_that_is_not_finite_costs_only_time():
    def f(x):
        # The logarithm is 0 in f itself, and NaN in any copy that is much smoothed.
        size = jnp.abs(x - CENTRE)
        excess = jnp.sum(size**2 - (x - CENTRE) ** 2)
        return size.sum() - jnp.log(1 - 1e3 * excess) + 1

    solution = lmbm_jax.solve(f, START)
    assert solution.kinks == START.size and solution.success
    np.testing.assert_allclose(solution.x, CENTRE, atol=1e-5)


def test_hidden_kinks_are_left_to_the_papers_method():
    def f(x):
        return hidden_abs(x - CENTRE).sum() + 1

    solution = lmbm_jax.solve(f, START)
    assert solution.success and solution.kinks == 0 and solution.error_estimate == np.inf
    np.testing.assert_allclose(solution.x, CENTRE, atol=1e-5)
    assert_same_run(solution, lmbm_jax.solve(f, START, smoothing=False))
