"""The entry points inside `jax.shard_map`, against soft thresholding and a median."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

from lmbm_jax import init, lmbm, solve, step

pytestmark = pytest.mark.slow

CENTRES = np.random.default_rng(0).normal(size=(8, 3))
ROWS, WHOLE = PartitionSpec("devices"), PartitionSpec()


def spread(function, in_specs, out_specs):
    mesh = jax.make_mesh((min(jax.device_count(), 4),), ("devices",), (jax.sharding.AxisType.Auto,))
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs)


def shrunk(centre, weight):
    return np.sign(centre) * np.maximum(np.abs(centre) - weight, 0)


def test_each_device_solves_a_batch_and_a_shared_weight_sums_their_derivatives():
    def one(centre, weight):
        def f(x, weight):
            return jnp.sum((x - centre) ** 2) / 2 + weight * jnp.abs(x).sum()

        return solve(f, jnp.zeros(3), (weight,), metric="limited")

    def total(centres, weight):
        solutions = spread(jax.vmap(one, (0, None)), (ROWS, WHOLE), ROWS)(centres, weight)
        return solutions.x.sum(), solutions

    slopes, solutions = jax.jit(jax.grad(total, (0, 1), has_aux=True))(CENTRES, 0.5)
    expected = shrunk(CENTRES, 0.5)
    assert solutions.success.all()
    assert_allclose(solutions.x, expected, atol=2e-3)
    assert_allclose(slopes[0], expected != 0, atol=0.01)
    assert_allclose(slopes[1], -np.sign(expected).sum(), atol=0.01)


def test_the_devices_share_one_problem_through_a_collective():
    def fit(rows):
        def f(x):
            return jax.lax.psum(jnp.abs(x - rows).sum(), "devices") + jnp.abs(x).sum()

        return solve(f, jnp.zeros(3)).x

    found = jax.jit(spread(fit, ROWS, WHOLE))(CENTRES)
    assert_allclose(found, np.median([*CENTRES, np.zeros(3)], 0), atol=2e-3)


def test_each_device_steps_a_state_of_its_own():
    def fit(centres):
        state = init(lambda x: jnp.sum((x - centres) ** 2) / 2 + jnp.abs(x).sum() / 2, 0 * centres)
        state = jax.lax.while_loop(lambda state: state.running, step, state)
        return state.solution().x, state.x, state.fun[None]

    found, iterate, values = jax.jit(spread(fit, ROWS, ROWS))(CENTRES)
    expected = shrunk(CENTRES, 0.5)
    assert_allclose(found, expected, atol=2e-3)
    assert_allclose(iterate, expected, atol=2e-3)
    assert_allclose(values.sum(), np.sum((expected - CENTRES) ** 2 + abs(expected)) / 2, rtol=1e-5)


def test_each_device_takes_updates_of_its_own():
    def fit(centres):
        solver = lmbm(lambda x: jnp.sum((x - centres) ** 2))

        def update(_, carry):
            updates, state = solver.update(None, carry[1], carry[0])
            return carry[0] + updates, state

        return jax.lax.fori_loop(0, 10, update, (0 * centres, solver.init(0 * centres)))[0]

    assert_allclose(jax.jit(spread(fit, ROWS, ROWS))(CENTRES), CENTRES, atol=1e-3)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_a_result_varies_only_over_the_axes_that_its_problem_does(differentiate):
    mesh = jax.make_mesh((2, 2), ("devices", "unused"), (jax.sharding.AxisType.Auto,) * 2)

    def fit(weight):
        def f(x):
            centre = 1 + jax.lax.axis_index("devices")
            return jnp.sum((x - centre) ** 2 / 2 + weight * centre * jnp.abs(x))

        return solve(f, jnp.zeros(1)).x

    mapped = jax.shard_map(fit, mesh=mesh, in_specs=WHOLE, out_specs=ROWS)
    assert_allclose(jax.jit(differentiate(mapped))(jnp.array(0.5)), [-1, -2], atol=0.01)
