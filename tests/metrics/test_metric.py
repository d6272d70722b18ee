"""The ring buffer and the compact forms against the dense recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lmbm_jax._bundle import metric

from lmbm_jax._linalg import pairs as memory
from lmbm_jax._linalg import vector
from tests.lmbm import textbook
from tests.lmbm.textbook import assert_close

SIZE, CAPACITY, BFGS_SCALE, SR1_SCALE = 9, 4, 0.3, 2.0


def curved_pairs(seed, count):
    """Pairs of very different lengths, each from its own Hessian, so that SᵀU is not symmetric."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        s = random.normal(size=SIZE) * 10 ** random.uniform(-4, 2)
        yield s, random.uniform(2, 8, SIZE) * s


def project(pairs, v):
    return jnp.stack([vector.project(rows, (v,)) for rows in (pairs.steps, pairs.changes)])


@jax.jit
def offer(pairs, products, s, u, use, keep, clear):
    """Enter a pair. Then give both matrices, and ϑvᵀv − vᵀDv for SR1 and each unit vector."""
    pairs = memory.write(pairs, products.spare, (s,), (u,))
    products = memory.enter(memory.forget(products, clear), project(pairs, u), use, keep)
    scales = jnp.asarray(BFGS_SCALE, s.dtype), jnp.asarray(SR1_SCALE, s.dtype)
    middle = metric.sr1_middle(products, scales[1])

    def column(v):
        def times(is_sr1):
            form = metric.Metric(jnp.bool_(is_sr1), *scales, middle)
            a, b = metric.coefficients(form, products, project(pairs, v))
            return form.scale * (v - a @ pairs.changes[0]) + b @ pairs.steps[0]

        reduction = metric.sr1_reduction(products, middle, scales[1], project(pairs, v))
        return times(False), times(True), reduction

    return pairs, products, jax.vmap(column)(jnp.eye(SIZE, dtype=s.dtype))


# k: kept. o: serves one direction only. s: skipped. n: skipped, and NaN. c: kept after clearing.
@pytest.mark.parametrize(
    "script",
    ["kkk", "k" * 14, "skkskssksskkks", "okokkokookkosk", "kkkkkkckkkkkokck", "knkkkknknok"],
)
def test_compact_forms_equal_the_recursions(script, dtype):
    pairs, products = memory.empty((jnp.zeros(SIZE, dtype),), CAPACITY)
    kept, tolerance = [], 2000 * np.finfo(dtype).eps
    for action, (s, u) in zip(script, curved_pairs(0, len(script)), strict=True):
        flags = action in "koc", action in "kc", action == "c"
        offered = s.astype(dtype), (u * np.nan if action == "n" else u).astype(dtype)
        pairs, products, (bfgs, sr1, reduction) = offer(pairs, products, *offered, *flags)
        kept = [] if action == "c" else kept
        kept = [*kept, (s, u)][-CAPACITY:] if action in "kc" else kept
        serving = [*kept, (s, u)] if action == "o" else kept
        assert np.sum(products.used) == len(serving)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(products))
        if action == "n":  # the row itself is NaN until the next pair overwrites it
            continue
        assert_close(bfgs, textbook.bfgs(BFGS_SCALE * np.eye(SIZE), serving), tolerance)
        expected = textbook.sr1(SR1_SCALE * np.eye(SIZE), serving)
        assert_close(sr1, expected, tolerance)
        assert_close(reduction, SR1_SCALE - np.diag(expected), tolerance)


def test_sr1_middle_is_the_inverse_also_if_indefinite():
    random = np.random.default_rng(0)
    mixed = random.normal(size=(5, 5))
    mixed, used = mixed + mixed.T, np.array([True, True, False, True, True])
    products = memory.Products(mixed, np.eye(5), np.zeros((5, 5)), used, np.int32(2))
    matrix = (0.5 * np.eye(5) - mixed)[np.ix_(used, used)]
    assert np.linalg.eigvalsh(matrix)[0] < 0 < np.linalg.eigvalsh(matrix)[-1]
    middle = np.asarray(jax.jit(metric.sr1_middle)(products, 0.5))
    assert_close(middle[np.ix_(used, used)], np.linalg.inv(matrix), 1e-12)
