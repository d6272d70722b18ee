"""By default, the memory of a large problem starts small and then grows."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lmbm_jax._smooth import quasi_newton
from lmbm_jax._smooth.state import init
from numpy.testing import assert_allclose

import lmbm_jax
from lmbm_jax._linalg import pairs, scaling, vector
from lmbm_jax._problem.settings import LONG, MEMORY
from tests.lmbm import textbook

YES = np.True_


@pytest.mark.parametrize("size", [5, 1025, 5000])
def test_products_in_one_pass(size):
    a, b, c = np.random.default_rng(0).normal(size=(3, size))
    found = vector.dots_in_one_pass(((a, c), (b, c)), ((b, a), (b, b)))
    assert_allclose(found, [a @ b + c @ c, b @ b + a @ b], rtol=1e-11)


@pytest.mark.parametrize("early", [1, 4, 5, 6])
def test_the_direction_is_that_of_dense_bfgs_wherever_in_the_ring_it_grows(early):
    random = np.random.default_rng(0)
    root, points = random.normal(size=(9, 9)), random.normal(size=(early + 9, 9))
    gradients = points @ (root @ root.T + 9 * np.eye(9))
    memory, kept = init((jnp.zeros(9),), 5, float, 0, starts_small=True).memory, []
    for at, pair in enumerate(
        zip(np.diff(points, axis=0), np.diff(gradients, axis=0), strict=True)
    ):
        steps = 0 if at < early else pairs.EARLY_STEPS
        memory, (d,) = learned(memory, steps, pair[0], gradients[at], gradients[at + 1])
        # A pair goes when the ring comes round to it, and new slots only follow its last.
        has_room = at >= early and memory.products.used.sum() > len(kept)
        kept = [*kept, pair][0 if has_room or len(kept) < 2 else 1 :]
        start = memory.factor * np.diag(scaling.diagonal(memory.scaling, YES)[0])
        assert_allclose(d, -textbook.bfgs(start, kept) @ gradients[at + 1], rtol=1e-7)
        assert at >= early or len(kept) <= 2
    assert len(kept) == 5


@jax.jit
def learned(memory, steps, step, old, new):
    memory = replace(memory, products=pairs.grown(memory.products, steps))
    change = new - old
    pair = pairs.Pair((step,), (change,), jnp.linalg.norm(step), step @ change, change @ change)
    memory = quasi_newton.learn(memory, None, pair, (new,), new @ new, YES, 2.0**-52)
    return memory, quasi_newton.direction(memory, None, (step,), (new,), YES)[1]


def bowl(x):
    """Stiff, in a way that no diagonal undoes."""
    return 1e3 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - jnp.sin(jnp.arange(x.size) ** 0.7)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [True, False])
def test_a_run_takes_the_steps_of_two_pairs_and_then_keeps_them_all(smoothing):
    def run(memory):
        state = lmbm_jax.init(bowl, jnp.zeros(LONG), memory=memory, smoothing=smoothing)
        while state.running and state.nit < 3 * pairs.EARLY_STEPS:
            yield (state := lmbm_jax.step(state))._run

    def kept(run):
        return int((run.smooth.memory if smoothing else run.bundle).products.used.sum())

    growing = [(int(each.iterations), float(each.position.value), kept(each)) for each in run(None)]
    for (_, value, _), fixed in zip(growing[:20], run(2), strict=False):
        assert value == pytest.approx(float(fixed.position.value), rel=1e-8)
    assert max(count for steps, _, count in growing if steps <= pairs.EARLY_STEPS) <= 3
    assert max(count for _, _, count in growing) >= MEMORY


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [True, False])
def test_the_pairs_are_never_copied(smoothing):
    solve = jax.jit(lambda x: lmbm_jax.solve(bowl, x, smoothing=smoothing).x)
    program = solve.lower(x := jnp.zeros(2**18)).compile()
    assert program.memory_analysis().temp_size_in_bytes // x.nbytes <= 50
    loops = program.as_text().split("\nENTRY")[0]
    assert f"f64[{MEMORY + 1},{2**18}]" in loops
    assert not re.search(rf"= f64\[{MEMORY + 1},{2**18}\]\S* copy\(", loops)
