"""The academic problems against their formulas, and the benchmark sets built on them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems import BOUNDED, HELD_OUT, YARDSTICK, digits, references, shaken
from lmbm_jax import problems

CASES = YARDSTICK | HELD_OUT | BOUNDED


def cb3(a, b):
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * math.exp(b - a)]


def crescent(a, b):
    return [a**2 + (b - 1) ** 2 + b - 1, -(a**2) - (b - 1) ** 2 + b + 1]


def chain(term, x):
    return np.array([term(a, b) for a, b in zip(x[:-1], x[1:], strict=True)])


FORMULAS = {
    "maxq": lambda x: max(x**2),
    "mxhilb": lambda x: max(
        abs(sum(x[j] / (i + j + 1) for j in range(len(x)))) for i in range(len(x))
    ),
    "chained_lq": lambda x: chain(lambda a, b: max(0, a**2 + b**2 - 1) - a - b, x).sum(),
    "chained_cb3_1": lambda x: chain(cb3, x).max(1).sum(),
    "chained_cb3_2": lambda x: chain(cb3, x).sum(0).max(),
    "active_faces": lambda x: max(math.log(abs(y) + 1) for y in [-x.sum(), *x]),
    "brown2": lambda x: chain(lambda a, b: abs(a) ** (b * b + 1) + abs(b) ** (a * a + 1), x).sum(),
    "chained_mifflin2": lambda x: chain(
        lambda a, b: max(c * (a**2 + b**2 - 1) for c in (0.25, 3.75)) - a, x
    ).sum(),
    "chained_crescent_1": lambda x: chain(crescent, x).sum(0).max(),
    "chained_crescent_2": lambda x: chain(crescent, x).max(1).sum(),
}
MINIMIZERS = {"chained_lq": math.sqrt(0.5), "chained_cb3_1": 1.0, "chained_cb3_2": 1.0}


@pytest.mark.parametrize("name", problems.ACADEMIC)
def test_objective_follows_its_formula(name, dtype):
    x = np.random.default_rng(0).normal(size=7).astype(dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        problem = problems.ACADEMIC[name](7)
        value = jax.jit(problem.f)(x)
    assert problem.x0.shape == (7,)
    assert problem.x0.dtype == value.dtype == dtype
    np.testing.assert_allclose(value, FORMULAS[name](x.astype(float)), rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in FORMULAS if name != "chained_mifflin2"])
def test_minimum_is_attained(name):
    problem = problems.ACADEMIC[name](7)
    assert problem.minimum == pytest.approx(FORMULAS[name](np.full(7, MINIMIZERS.get(name, 0.0))))
    assert FORMULAS[name](np.asarray(problem.x0)) > problem.minimum


def test_mifflin_minimum_is_given_only_where_known():
    pair = problems.chained_mifflin2(2)
    assert pair.f(jnp.array([1.0, 0.0])) == pair.minimum
    assert problems.chained_mifflin2(7).minimum is None


def test_float32_can_be_asked_for_with_x64_on():
    problem = problems.mxhilb(np.int64(5), dtype=jnp.float32)
    assert problem.f(problem.x0).dtype == jnp.float32


@pytest.mark.parametrize("make", problems.ACADEMIC.values())
def test_bad_arguments_are_named(make):
    for n, error in [(0, ValueError), (-3, ValueError), (2.5, TypeError), (True, TypeError)]:
        with pytest.raises(error, match="`n`"):
            make(n)
    with pytest.raises(TypeError, match="`dtype`"):
        make(4, dtype=int)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        make(4, dtype=np.float64)


def test_a_chain_needs_two_variables():
    with pytest.raises(ValueError, match="at least 2"):
        problems.chained_lq(1)


@pytest.mark.parametrize("name", CASES)
def test_benchmark_case_is_built_in_the_default_dtype(name, dtype):
    case = CASES[name]()
    value = jax.eval_shape(case.f, case.x0)
    assert (value.shape, value.dtype, case.x0.dtype) == ((), dtype, dtype)


@pytest.mark.parametrize("model", [references.fuel_optimal_control, references.chebyshev_fit])
def test_stored_optimum_is_current(model):
    case = HELD_OUT[model.__name__]()
    assert references.least_value(case, model) == pytest.approx(case.minimum, abs=1e-9)


@pytest.mark.parametrize(
    ("value", "expected"), [(-8.99, 3), (-9, 8), (-10, 8), (50, 0), (np.nan, 0), (-np.inf, 0)]
)
def test_digits(value, expected):
    assert digits(value, -9.0) == pytest.approx(expected)


def test_shaken_start_is_seeded_and_feasible():
    case = BOUNDED["nonnegative_lasso"]()
    first, again, other = (shaken(case, seed).x0 for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    assert first.min() == 0 < first.max()
