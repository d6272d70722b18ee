"""`init` and `step`, and the program that `solve` compiles to."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import lmbm_jax
from tests.objectives import START, assert_same_run, bowl, shape

DATA = shape(squares=0.1, slope=[2, 2, 0, 0, 0, 0])


def stepped(state, steps):
    for _ in range(steps):
        state = lmbm_jax.step(state)
    return state


def assert_same_state(left, right):
    jax.tree.map(np.testing.assert_array_equal, left, right)


@pytest.mark.parametrize("smoothing", [True, False])
def test_stepping_by_hand_equals_solve(smoothing):
    state = lmbm_jax.init(bowl, START, (DATA,), smoothing=smoothing)
    assert (state.nit, state.status) == (0, lmbm_jax.Status.RUNNING)
    assert state.fun == pytest.approx(float(bowl(START, DATA)))
    while state.running:
        state = lmbm_jax.step(state)
    assert_same_run(state.solution(), lmbm_jax.solve(bowl, START, (DATA,), smoothing=smoothing))
    assert_same_state(lmbm_jax.step(state), state)


def test_a_state_is_a_carry_and_50_and_50_steps_equal_100():
    @jax.jit
    def advance(state, steps):
        def step(carry):
            return lmbm_jax.step(carry[0]), carry[1] + 1

        return lax.while_loop(lambda carry: carry[1] < steps, step, (state, 0))[0]

    start = lmbm_jax.init(chain, jnp.sin(jnp.arange(60.0)), tol=0, smoothing=False)
    whole = advance(start, 100)
    assert whole.running and whole.nit > 90
    assert_same_state(advance(jax.device_get(advance(start, 50)), 50), whole)
    np.testing.assert_allclose(advance(start, 5).x, stepped(start, 5).x, rtol=1e-9)


def chain(x):
    return jnp.abs(jnp.diff(x)).sum() + jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    ("size", "constraints"),
    [(20, None), (2**15, None), (5000, lmbm_jax.Constraint(jnp.linalg.norm, upper=9))],
    ids=["dense", "banded", "diagonal and constrained"],
)
def test_it_lowers_for_accelerators_with_full_precision_and_no_host_callback(size, constraints):
    solve = jax.jit(lambda x: lmbm_jax.solve(chain, x, bounds=(0, 2), constraints=constraints).x)
    like = jax.ShapeDtypeStruct((size,), np.float32)
    with jax.enable_x64(False):
        text = jax.export.export(solve, platforms=["cuda", "tpu"])(like).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [True, False])
def test_memory_is_two_vectors_a_pair_and_20_more(smoothing):
    def peak(function):
        used = jax.jit(function).lower(like).compile().memory_analysis()
        return (used.temp_size_in_bytes + used.output_size_in_bytes) / (8 * like.size)

    like, memory = jax.ShapeDtypeStruct((2**18,), np.float64), 15
    whole = peak(lambda x: lmbm_jax.solve(chain, x, memory=memory, smoothing=smoothing).x)
    assert 2 * memory < whole - peak(jax.value_and_grad(chain)) <= 2 * memory + 20


def test_importing_changes_no_setting():
    script = """
import jax
before = dict(jax.config.values)
import lmbm_jax
assert all(jax.config.values[name] == value for name, value in before.items())
jax.config.update("jax_num_cpu_devices", 2)  # fails if a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
