"""The ring buffer and the compact forms against the dense recursions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lmbm_jax._method import dense, memory, metric, scaling, vector
from tests.method import textbook
from tests.method.textbook import assert_close

SIZE, CAPACITY, BFGS_SCALE, SR1_SCALE = 9, 4, 0.3, 2.0


def curved_pairs(seed, count):
    """Pairs of very different lengths, each from its own Hessian, so that SᵀU is not symmetric."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        s = random.normal(size=SIZE) * 10 ** random.uniform(-4, 2)
        yield s, random.uniform(2, 8, SIZE) * s


def as_pair(s, u, dtype=np.float64):
    s, u = s.astype(dtype), u.astype(dtype)
    return memory.Pair((s,), (u,), np.linalg.norm(s), s @ u, u @ u)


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


def test_full_matrix_is_bfgs_with_bounded_growth(dtype):
    update, start = jax.jit(dense.update_and_apply), np.linspace(1e-4, 3e-4, SIZE).astype(dtype)
    gradient, other = np.arange(SIZE, dtype=dtype), np.ones(SIZE, dtype)
    full, expected, growths = dense.empty((jnp.asarray(start),)), np.diag(start), set()
    for index, (s, u) in enumerate(curved_pairs(1, 14)):
        pair, active = as_pair(s, u, dtype), index != 9
        if index == 4:
            pair = pair._replace(curvature=dtype(0))
        elif active:
            growth = np.clip(s @ u / (u @ expected @ u), 1, dense.MAX_GROWTH)
            growths.add(growth)
            expected = textbook.bfgs_update(growth * expected, s, u)
        else:
            expected = np.diag(start)
        full, (product,) = update(full, active, (start,), pair, (gradient,), (other,))
        assert_close(product, expected @ gradient if active else other, 500 * np.finfo(dtype).eps)
    assert {1, dense.MAX_GROWTH} < growths


def test_full_matrix_is_only_for_one_small_flat_block():
    assert dense.empty((np.zeros(dense.MAX_VARIABLES),)) is not None
    for blocks in [(np.zeros(dense.MAX_VARIABLES + 1),), (np.zeros((2, 2)),), (np.zeros(2),) * 2]:
        assert dense.empty(blocks) is None


def test_diagonal_undoes_the_units_of_the_variables():
    """For x = units · z, the inverse Hessian is that in z times units²."""
    update = jax.jit(scaling.update)

    def learn(units):
        learned = scaling.empty((jnp.zeros(SIZE),))
        for s, u in curved_pairs(2, 6):
            gradient = u[::-1] / units
            pair = as_pair(s * units, u / units)
            learned = update(learned, pair, (gradient,), gradient @ gradient, True)
        assert_close(learned.step_total, np.sum(learned.steps[0]), 1e-12)
        assert_close(learned.change_total, np.sum(learned.changes[0]), 1e-12)
        return np.array([scaling.diagonal(learned, in_full)[0] for in_full in (True, False)])

    units = np.logspace(-1.5, 1.5, SIZE)
    factors = learn(units) / learn(np.ones(SIZE)) / np.array([units**2, units**1.5])
    np.testing.assert_allclose(factors / factors[:, :1], 1, rtol=1e-9)
