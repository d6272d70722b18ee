"""`lmbm()` compiles once, to a program that is the same in every process."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from lmbm_jax import lmbm

pytestmark = pytest.mark.slow

START = np.array([3.1, 1.7, -2.3, 0.9])


@jax.custom_jvp
def own_abs(z):
    return jnp.abs(z)


own_abs.defjvps(lambda tangent, _, z: jnp.sign(z) * tangent)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def own_power(power, z):
    return z**power


own_power.defvjp(lambda p, z: (z**p, z), lambda p, z, slope: (p * z ** (p - 1) * slope,))


def medley(x, centre):
    looped = jax.lax.scan(lambda total, z: (total + jax.nn.relu(z), None), 0.0, x - centre)[0]
    terms = own_abs(x - centre) + own_power(2, x) + jnp.where(x > 1, x - 1, 0)
    return jnp.nansum(terms + jax.nn.softplus(x)) + looped + jnp.linalg.norm(x)


def lowered():
    solver, x = lmbm(medley, smoothing=True), jnp.asarray(START)
    step = jax.jit(lambda x, state: solver.update(None, state, x, centre=-START))
    return step.lower(x, jax.eval_shape(solver.init, x)).as_text()


def test_the_program_is_the_same_in_every_process():
    def in_a_process(seed):
        code = "from tests.optax.test_programs import lowered; print(lowered())"
        settings = os.environ | {"PYTHONHASHSEED": seed}
        root = Path(__file__).parents[2]
        return subprocess.check_output([sys.executable, "-c", code], cwd=root, env=settings)

    first, second = map(in_a_process, "12")
    is_same = first == second  # so that pytest does not compare megabytes line by line
    assert b"stablehlo.while" in first and is_same


def test_updates_with_rules_of_ones_own_compile_once(caplog):
    solver, x = lmbm(), jnp.asarray(START)
    state, counts, values = solver.init(x), [], []
    with jax.log_compiles():
        for _ in range(4):
            updates, state = solver.update(None, state, x, value_fn=lambda x: medley(x, -START))
            x = optax.apply_updates(x, updates)
            counts.append(sum("Compiling" in each.getMessage() for each in caplog.records))
            values.append(float(state.value))
    assert 0 < counts[0] == counts[-1]
    assert np.all(np.diff(values) < 0) and values[-1] == pytest.approx(float(medley(x, -START)))
