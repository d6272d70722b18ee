"""By default, the memory of a large problem starts small and then grows."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lmbm_jax
from lmbm_jax._linalg import vector
from lmbm_jax._metrics import pairs
from lmbm_jax._strategy import LARGE, MEMORY
from tests.lmbm import textbook
from tests.metrics.learning import empty, learn, on_quadratic


@pytest.mark.parametrize("size", [5, 1024, 1025, 2048, 5000])
def test_products_in_one_pass(size):
    a, b, c = np.random.default_rng(0).normal(size=(3, size))
    found = vector.dots(((a, c), (b, c)), ((b, a), (b, b)))
    assert_allclose(found, [a @ b + c @ c, b @ b + a @ b], rtol=1e-11)
    assert_allclose(vector.dots(((a,), (b,))), [a @ b], rtol=1e-11)


def test_a_long_sum_gathers_no_rounding_errors():
    terms = np.full(3_000_001, 0.1, np.float32)
    exact = terms.sum(dtype=np.float64)
    assert_allclose(vector.sums((terms,), (2 * terms,)), [exact, 2 * exact], rtol=2e-5)


@pytest.mark.parametrize("early", [1, 4, 5, 6])
def test_the_direction_is_that_of_dense_bfgs_wherever_in_the_ring_it_grows(early):
    points, gradients = on_quadratic(9, early + 8)
    memory, kept = empty(9, 5, grows=True), []
    for at, pair in enumerate(
        zip(np.diff(points, axis=0), np.diff(gradients, axis=0), strict=True)
    ):
        steps = 0 if at < early else pairs.EARLY_STEPS
        memory, d = learn(memory, pair[0], gradients[at], gradients[at + 1], steps)
        # A pair goes when the ring comes round to it, and new slots only follow its last.
        has_room = at >= early and memory.products.used.sum() > len(kept)
        kept = [*kept, pair][0 if has_room or len(kept) < 2 else 1 :]
        start = textbook.start_matrix(memory.start)
        assert_allclose(d, -textbook.bfgs(start, kept) @ gradients[at + 1], rtol=1e-7)
        assert at >= early or len(kept) <= 2
    assert len(kept) == 5


def bowl(x):
    """Stiff, in a way that no diagonal undoes."""
    return 1e3 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum((x - jnp.sin(jnp.arange(x.size) ** 0.7)) ** 2)


def with_two_pairs(run):
    """The run with a fixed memory, which holds the first slots of its growing one."""

    def first_slots(leaf):
        return leaf[tuple(slice(3 if size == MEMORY + 1 else size) for size in leaf.shape)]

    metric = jax.tree.map(first_slots, run.state.metrics.limited)
    metric = replace(metric, products=replace(metric.products, is_small=None))
    return replace(
        run, state=replace(run.state, metrics=replace(run.state.metrics, limited=metric))
    )


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [True, False])
def test_a_run_takes_the_steps_of_two_pairs_and_then_keeps_them_all(smoothing):
    """Rounding errors grow tenfold and more with each step, so steps are compared one by one."""
    state, fixed = (
        lmbm_jax.init(bowl, jnp.zeros(LARGE), memory=memory, smoothing=smoothing)
        for memory in (None, 2)
    )
    growing = []
    while state.running and state.nit < 3 * pairs.EARLY_STEPS:
        old, state = state, lmbm_jax.step(state)
        new = state._run.state
        if len(growing) < 20:
            expected = lmbm_jax.step(replace(fixed, _run=with_two_pairs(old._run)))._run.state
            assert float(new.value) == pytest.approx(float(expected.value), rel=1e-8)
        growing.append((int(new.iterations), int(new.metrics.limited.products.used.sum())))
    assert max(count for steps, count in growing if steps <= pairs.EARLY_STEPS) <= 3
    assert max(count for _, count in growing) >= MEMORY


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [True, False])
def test_the_pairs_are_never_copied(smoothing):
    solve = jax.jit(lambda x: lmbm_jax.solve(bowl, x, smoothing=smoothing).x)
    program = solve.lower(x := jnp.zeros(2**18)).compile()
    assert program.memory_analysis().temp_size_in_bytes // x.nbytes <= 50
    loops = program.as_text().split("\nENTRY")[0]
    assert f"f64[{MEMORY + 1},{2**18}]" in loops
    assert not re.search(rf"= f64\[{MEMORY + 1},{2**18}\]\S* copy\(", loops)
