"""Under `vmap`, each element gives what it would give alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmbm_jax import Status, solve
from lmbm_jax._linalg.branching import most_of_batch

ELEMENTS, SIZE = 6, 12


def shrinkage(x, centre, weight):
    return jnp.sum(jnp.arange(1.0, SIZE + 1) * (x - centre) ** 2) / 2 + weight * jnp.abs(x).sum()


def minimum(centre, weight, lower=-np.inf, upper=np.inf):
    x = np.sign(centre) * np.maximum(np.abs(centre) - weight / np.arange(1, SIZE + 1), 0)
    return shrinkage(np.clip(x, lower, upper), centre, weight)


@jax.jit
def alone(x0, centre, weight, lower, upper, budget):
    return solve(shrinkage, x0, (centre, weight), bounds=(lower, upper), max_evaluations=budget)


batched = jax.jit(jax.vmap(alone))


@pytest.fixture
def given():
    random = np.random.default_rng(0)
    return {
        "x0": random.normal(size=(ELEMENTS, SIZE)) * np.logspace(-1, 2, ELEMENTS)[:, None],
        "centre": random.normal(size=(ELEMENTS, SIZE)),
        "weight": np.linspace(0.5, 4, ELEMENTS),
        "lower": -random.uniform(0.1, 2, size=(ELEMENTS, SIZE)),
        "upper": np.array([0.3, 0.6, 1, 2, np.inf, np.inf]),
        "budget": np.full(ELEMENTS, 5000),
    }


def element(given, index):
    return {name: values[index] for name, values in given.items()}


def assert_element_is_optimal(batch, given, index):
    one = element(given, index)
    assert batch.status[index] == Status.CONVERGED
    best = minimum(one["centre"], one["weight"], one["lower"], one["upper"])
    assert_allclose(batch.fun[index], best, rtol=1e-6)


@pytest.mark.parametrize(
    "working, waiting, goes_on", [(1, 0, True), (7, 2, True), (6, 2, False), (0, 0, False)]
)
def test_steps_pause_once_a_quarter_of_the_busy_lanes_wait(working, waiting, goes_on):
    works, waits = np.arange(12) < working, np.arange(12)[::-1] < waiting
    assert_array_equal(jax.vmap(most_of_batch)(works, waits), goes_on)
    nested = jax.vmap(jax.vmap(most_of_batch))(works.reshape(3, 4), waits.reshape(3, 4))
    assert_array_equal(nested, goes_on)


def test_starts_args_and_bounds(given):
    batch = batched(**given)
    assert len(set(batch.nfev.tolist())) > 1
    for index in range(ELEMENTS):
        one = element(given, index)
        single = alone(**one)
        assert_element_is_optimal(batch, given, index)
        assert_allclose(batch.fun[index], single.fun, rtol=1e-6)
        assert_allclose(batch.x[index], single.x, atol=1e-3)
        assert_allclose(batch.fun[index], shrinkage(batch.x[index], one["centre"], one["weight"]))
        assert (one["lower"] <= batch.x[index]).all() and (batch.x[index] <= one["upper"]).all()


def test_an_element_that_ends_early_stays_put(given, capfd):
    given["budget"][:3] = 1, 4, 15
    batch = batched(**given)
    for index in range(3):
        single = alone(**element(given, index))
        assert batch.status[index] == single.status == Status.MAX_EVALUATIONS
        assert batch.nfev[index] == single.nfev <= given["budget"][index]
        assert batch.nit[index] == single.nit
        assert_allclose(batch.x[index], single.x, atol=1e-9)
    for index in range(3, ELEMENTS):
        assert_element_is_optimal(batch, given, index)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("lower", 5.0, Status.INVALID_BOUNDS),
        ("upper", np.nan, Status.INVALID_BOUNDS),
        ("centre", np.nan, Status.NONFINITE_VALUE),
        ("x0", np.nan, Status.NONFINITE_VALUE),
    ],
)
def test_a_bad_element_leaves_the_others_as_they_were(given, name, value, status):
    before = batched(**given)
    given[name][1] = value
    after = batched(**given)
    assert after.status[1] == status and not after.success[1]
    assert after.message[1] != after.message[0]
    others = np.arange(ELEMENTS) != 1
    for field in ("x", "fun", "nfev", "status"):
        assert_array_equal(getattr(after, field)[others], getattr(before, field)[others])


@pytest.mark.slow
def test_nested_vmap_with_a_shared_start_aux_and_history(given):
    def with_aux(x, centre, weight):
        return shrinkage(x, centre, weight), jnp.abs(x).sum()

    @partial(jax.vmap, in_axes=(0, None))
    @partial(jax.vmap, in_axes=(None, 0))
    def grid(centre, weight):
        settings = {"has_aux": True, "history": True, "max_evaluations": 1000}
        return solve(with_aux, jnp.zeros(SIZE), (centre, weight), **settings)

    centres, weights = given["centre"][:2], given["weight"][:3]
    batch = grid(centres, weights)
    assert batch.x.shape == (2, 3, SIZE) and batch.success.all()
    assert_allclose(batch.fun, [[minimum(c, w) for w in weights] for c in centres], rtol=1e-6)
    assert_allclose(batch.aux, np.abs(batch.x).sum(-1))
    assert batch.history.length.shape == (2, 3)


@pytest.mark.slow
def test_multistart_without_smoothing_finds_each_basin_or_a_lower_one():
    def wells(x):
        return jnp.sum(jnp.abs(x**2 - 1) + 0.2 * x) + 2

    starts = jnp.array([[-1.2, -0.9], [-1.1, 1.3], [0.8, -1.2], [1.2, 0.9]])
    batch = jax.vmap(lambda x0: solve(wells, x0, smoothing=False))(starts)
    assert_allclose(np.abs(batch.x), 1, atol=1e-4)
    assert (batch.fun <= jax.vmap(wells)(jnp.sign(starts)) + 1e-4).all()
    assert len(np.unique(np.sign(batch.x), axis=0)) > 1
