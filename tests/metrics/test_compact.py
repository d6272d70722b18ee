"""The ring buffer and the compact representations of BFGS and SR1 against the dense recursions."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lmbm_jax import Options
from lmbm_jax._linalg import vector
from lmbm_jax._metrics import bfgs, limited, sr1
from lmbm_jax._metrics import pairs as memory
from tests.lmbm import textbook
from tests.lmbm.handmade import changed
from tests.lmbm.textbook import assert_close

SIZE, CAPACITY, BFGS_SCALE, SR1_SCALE = 9, 4, 0.3, 2.0
ENTRIES = np.linspace(1, 2, SIZE)  # H


def curved_pairs(seed, count):
    """Pairs of very different lengths, each from its own Hessian, so that SᵀU is not symmetric."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        s = random.normal(size=SIZE) * 10 ** random.uniform(-4, 2)
        yield s, random.uniform(2, 8, SIZE) * s


def empty(dtype):
    x = (jnp.zeros(SIZE, dtype),)
    metric = limited.init(x, CAPACITY, False, False, False)
    metric = replace(metric, pairs=memory.allocate(metric.products, x, x))
    start = {"start__steps": ENTRIES**4, "start__changes": 1, "start__step_total": 1}
    return changed(metric, **start, start__scale=SR1_SCALE)


def written(metric, s, u):
    """The metric with this pair in its spare slot, and Sᵀu."""
    pairs = memory.write(metric.pairs, metric.products.spare, (s,), (u,), jnp.bool_(True))
    return replace(metric, pairs=pairs), vector.project(pairs.steps, (u,))


def dense(metric, is_sr1):
    columns = jnp.eye(SIZE, dtype=metric.start.scale.dtype)
    return jax.vmap(lambda v: limited.apply(metric, (v,), jnp.bool_(is_sr1))[0])(columns)


@jax.jit
def offer(metric, s, u, use, keep, clear):
    """Enter a pair. Then give both matrices, and vᵀD₀v − vᵀDv for SR1 and each unit vector."""
    metric, column = written(metric, s, u)
    products = bfgs.update(memory.forget(metric.products, clear), column, use, keep)
    (rows,) = metric.pairs.changes
    changes = SR1_SCALE * rows * ENTRIES.astype(s.dtype) @ rows.T
    matrices = sr1.Matrices(metric.start.scale, changes, sr1.middle(products, changes))
    metric = replace(metric, products=products, sr1=matrices)

    def reduction(v):
        right = sr1.right_side(metric.pairs, metric.start, (v,))
        return right @ sr1.coefficients(products, matrices, right)

    smaller = replace(metric, start=replace(metric.start, scale=jnp.asarray(BFGS_SCALE, s.dtype)))
    reductions = jax.vmap(reduction)(jnp.eye(SIZE, dtype=s.dtype))
    return metric, dense(smaller, False), dense(metric, True), reductions


# k: kept. o: serves one direction only. s: skipped. n: skipped, and NaN. c: kept after clearing.
@pytest.mark.parametrize(
    "script",
    ["kkk", "k" * 14, "skkskssksskkks", "okokkokookkosk", "kkkkkkckkkkkokck", "knkkkknknok"],
)
def test_compact_representations_equal_the_recursions(script, dtype):
    metric, kept, tolerance = empty(dtype), [], 2000 * np.finfo(dtype).eps
    for action, (s, u) in zip(script, curved_pairs(0, len(script)), strict=True):
        flags = action in "koc", action in "kc", action == "c"
        offered = s.astype(dtype), (u * np.nan if action == "n" else u).astype(dtype)
        metric, by_bfgs, by_sr1, reduction = offer(metric, *offered, *flags)
        kept = [] if action == "c" else kept
        kept = [*kept, (s, u)][-CAPACITY:] if action in "kc" else kept
        serving = [*kept, (s, u)] if action == "o" else kept
        assert np.sum(metric.products.used) == len(serving)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(metric.products))
        if action == "n":  # the row itself is NaN until the next pair overwrites it
            continue
        assert_close(by_bfgs, textbook.bfgs(BFGS_SCALE * np.diag(ENTRIES), serving), tolerance)
        expected = textbook.sr1(SR1_SCALE * np.diag(ENTRIES), serving)
        assert_close(by_sr1, expected, tolerance)
        assert_close(reduction, SR1_SCALE * ENTRIES - np.diag(expected), tolerance)


@pytest.mark.parametrize("is_corrected", [False, True])
@pytest.mark.parametrize("is_sr1", [False, True])
def test_the_gram_matrix_of_the_aggregation_is_that_of_the_recursions(is_sr1, is_corrected):
    metric, pairs = empty(np.float64), list(curved_pairs(1, CAPACITY + 2))
    for s, u in pairs:
        metric = offer(metric, s, u, True, True, False)[0]
    metric = changed(metric, start__scale=BFGS_SCALE, is_corrected=is_corrected)
    recursion, scale = (textbook.sr1, SR1_SCALE) if is_sr1 else (textbook.bfgs, BFGS_SCALE)
    matrix = recursion(scale * np.diag(ENTRIES), pairs[-CAPACITY:])
    matrix += is_corrected * 0.25 * BFGS_SCALE * np.diag(ENTRIES)
    three = np.random.default_rng(2).normal(size=(3, SIZE))
    vectors, options = [(jnp.asarray(v),) for v in three], Options(correction=0.25)
    found = limited.gram(metric, vectors, jnp.bool_(is_sr1), options)
    assert_close(found, three @ matrix @ three.T, 1e-11)


@jax.jit
def null_step(metric, s, u, is_first, aggregate):
    metric, column = written(metric, s, u)
    old, yes = (metric.products, metric.sr1), jnp.bool_(True)
    new = sr1.update(metric.pairs, metric.start, old, column, yes, is_first, (aggregate,))
    metric = replace(metric, products=new[0], sr1=new[1])
    return metric, dense(metric, True)


def test_sr1_takes_a_pair_only_if_eq_17_holds_and_follows_a_new_start_matrix():
    """Every tenth null step is the first after a serious step, which has changed ϑ."""
    metric, kept, refused = empty(np.float64), [], 0
    aggregates = np.random.default_rng(1).normal(size=(40, SIZE))
    for at, (pair, aggregate) in enumerate(zip(curved_pairs(0, 40), aggregates, strict=True)):
        is_first, scale = at % 10 == 0, SR1_SCALE + at // 10
        metric, found = null_step(changed(metric, start__scale=scale), *pair, is_first, aggregate)
        start, new = scale * np.diag(ENTRIES), [*kept, pair][-CAPACITY:]
        rise = aggregate @ (textbook.sr1(start, new) - textbook.sr1(start, kept)) @ aggregate
        kept = new if is_first or rise <= 0 else kept
        refused += kept is not new
        assert_close(found, textbook.sr1(start, kept), 2000 * np.finfo(float).eps)
    assert 5 < refused < 30


@pytest.mark.parametrize("entry", [0, 2.0**-52], ids=["zero", "rounding"])
@pytest.mark.parametrize("slot", [0, 1])
def test_sr1_middle_is_the_inverse_also_with_a_zero_on_the_diagonal(slot, entry):
    """ϑ of (14) makes uᵀD₀u − sᵀu zero for the pair of the last serious step."""
    matrix = np.array([[2.0, 1.3, 0.7], [1.3, 3, -0.9], [0.7, -0.9, 5]])
    matrix[slot, slot] = entry
    products = memory.Products(np.eye(3), np.eye(3), np.ones(3, bool), np.int32(0))
    assert_close(jax.jit(sr1.middle)(products, matrix + np.eye(3)), np.linalg.inv(matrix), 1e-12)


def test_sr1_middle_is_the_inverse_also_if_indefinite():
    random = np.random.default_rng(0)
    mixed = random.normal(size=(5, 5))
    mixed, used = mixed + mixed.T, np.array([True, True, False, True, True])
    products = memory.Products(mixed, np.zeros((5, 5)), used, np.int32(2))
    matrix = (0.5 * np.eye(5) - mixed)[np.ix_(used, used)]
    assert np.linalg.eigvalsh(matrix)[0] < 0 < np.linalg.eigvalsh(matrix)[-1]
    middle = np.asarray(jax.jit(sr1.middle)(products, 0.5 * np.eye(5)))
    assert_close(middle[np.ix_(used, used)], np.linalg.inv(matrix), 1e-12)
