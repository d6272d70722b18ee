"""Objectives that misbehave, and JAX settings that are strict."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import lmbm_jax
from benchmarks import stress, units
from lmbm_jax import Status

pytestmark = pytest.mark.slow

CENTRE = np.array([1, -2, 0.3], np.float32)


@pytest.mark.parametrize(
    "setup", [*stress.SETUPS[:6], stress.SETUPS[-2]], ids=lambda setup: setup.entry
)
def test_every_promise_holds(setup):
    statuses, faults = zip(*stress.stress(range(120), seed=0, setups=[setup]), strict=True)
    assert not sum(faults, [])
    assert {Status.CONVERGED, Status.MAX_EVALUATIONS, Status.NONFINITE_VALUE} <= set(statuses)


@pytest.mark.parametrize("setup", units.SETUPS[::3], ids=lambda setup: setup.method)
def test_no_false_status_in_random_units(setup):
    _, statuses, faults = zip(*units.trials(range(30), seed=0, setups=[setup]), strict=True)
    assert not sum(faults, [])
    assert statuses.count(Status.CONVERGED) >= (27 if setup.method == "full matrix" else 10)


def test_no_false_status_with_constraints_in_random_units():
    """In float32, whose tolerances are the widest."""
    setups = units.CONSTRAINED[1:2]
    _, statuses, faults = zip(*units.trials(range(100), seed=0, setups=setups), strict=True)
    assert not sum(faults, [])
    assert {Status.CONVERGED, Status.INFEASIBLE} <= set(statuses)


def test_a_fall_of_the_penalty_does_not_make_a_small_minimum_count_as_zero():
    ((_, _, faults),) = units.trials(range(665, 666), seed=0, setups=units.CONSTRAINED[-1:])
    assert not faults


def test_a_numpy_function_is_not_called_where_a_step_has_overflowed():
    ((_, faults),) = stress.stress(range(6495, 6496), seed=0, setups=stress.SETUPS[-1:])
    assert not faults


@pytest.mark.parametrize("run", [135, 921])
def test_a_restoration_whose_value_counts_as_zero_proves_no_infeasibility(run):
    ((_, _, faults),) = units.trials(range(run, run + 1), seed=0, setups=units.CONSTRAINED[3:4])
    assert not faults


@pytest.mark.parametrize("run", [1419, 1799, 2879])
def test_variables_that_have_yet_to_move_do_not_pass_the_test_of_the_aggregate(run):
    setup = units.Setup("limited memory", 5, np.float32, bounded=True)
    ((_, _, faults),) = units.trials(range(run, run + 1), seed=5, setups=[setup])
    assert not faults


@pytest.mark.parametrize(
    "run",
    [1092, 1644, 1867],
    ids=["an iterate on a plateau", "a start at minus 0", "a best point beside a NaN"],
)
def test_a_rare_case_keeps_every_promise(run):
    ((_, faults),) = stress.stress(range(run, run + 1), seed=0)
    assert not faults


def test_a_lower_probe_shows_the_way_off_a_plateau():
    def f(x):
        return jnp.where(jnp.abs(x).max() < 0.01, 100.0, jnp.abs(x - 2).sum() + 1)

    np.testing.assert_allclose(lmbm_jax.solve(f, np.zeros(3)).x, 2, rtol=1e-4)


def test_a_start_at_a_minimum_of_zero_in_unlike_units_succeeds():
    sizes = np.array([1e-6, 1, 1e6], np.float32)

    def f(x):
        return jnp.abs(x / sizes - 1).sum() + (x[0] / sizes[0] - 1) / 2

    solution = lmbm_jax.solve(f, sizes, max_evaluations=250)
    assert solution.success and solution.fun == 0


@pytest.mark.parametrize("metric", ["limited", "full"])
def test_a_fall_from_a_plateau_does_not_loosen_the_test_of_optimality(metric):
    def f(x):
        return jnp.where(jnp.all(x == 0), 1e37, jnp.abs(x - 1000).sum() + 1)

    solution = lmbm_jax.solve(f, np.zeros(3, np.float32), smoothing=False, metric=metric)
    np.testing.assert_allclose(solution.x, 1000, rtol=1e-4)


def test_the_harness_sees_a_broken_promise():
    setup = stress.SETUPS[0]
    case = stress.draw(setup, np.random.default_rng(0))._replace(share=np.float64(0), tol=1e-6)
    outside = case.x0 + 1e6
    lie = stress.Outcome(outside, 0.0, Status.CONVERGED, case.budget + 1)
    broken = stress.broken_promises(setup, case, lie, outside[None])
    assert set(broken) == {
        "keeps to its budget",
        "x is in the box",
        "f is called in the box",
        "fun is f(x)",
        "succeeds only at the minimum",
    }


def distance(x, centre=CENTRE):
    return jnp.abs(x - centre.astype(x.dtype)).sum() + 1


@pytest.mark.parametrize("smoothing", [True, False])
def test_strict_promotion_and_debug_nans_for_every_entry_point(smoothing):
    """x is float32 while x64 is on, so any stray float64 or int64 is an error."""
    x0, box, least = np.zeros(3, np.float32), (-1, 2), np.clip(CENTRE, -1, 2)
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        solution = lmbm_jax.solve(distance, x0, bounds=box, history=True, smoothing=smoothing)
        assert solution.success and "CONVERGED" in str(solution)
        solver, params = lmbm_jax.lmbm(distance, bounds=box, smoothing=smoothing), jnp.asarray(x0)
        state = solver.init(params)
        while state.status == int(Status.RUNNING):
            updates, state = solver.update(state.grad, state, params)
            params = optax.apply_updates(params, updates)
        result = scipy.optimize.minimize(
            lambda x: (np.abs(x - CENTRE).sum() + 1, np.sign(x - CENTRE)),
            x0,
            jac=True,
            method=lmbm_jax.scipy_method,
            bounds=[box] * 3,
        )
    for x in (solution.x, params, result.x):
        np.testing.assert_allclose(x, least, atol=1e-3)


def test_without_jit_no_operation_makes_a_nan():
    """Only here does `debug_nans` see each operation, and not just the results."""
    with jax.disable_jit(), jax.debug_nans(True):
        solution = lmbm_jax.solve(distance, np.zeros(3), max_evaluations=16, memory=2)
    assert solution.status is Status.MAX_EVALUATIONS and solution.nfev == 16
    assert solution.fun == pytest.approx(float(distance(solution.x))) and solution.fun < 2


@pytest.mark.parametrize("metric", ["full", "limited"])
def test_nor_does_any_on_f_as_written(metric):
    settings = {"smoothing": False, "metric": metric, "memory": 2, "bounds": (-1, None)}
    with jax.disable_jit(), jax.debug_nans(True):
        solution = lmbm_jax.solve(distance, np.zeros(3), max_evaluations=12, **settings)
    assert solution.nfev == 12 and solution.fun < distance(np.zeros(3))


def test_two_threads_at_once():
    def solve(shift):
        centre = CENTRE + shift
        return lmbm_jax.solve(lambda x: distance(x, centre), np.zeros(3), smoothing=False).x

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        together = list(pool.map(solve, range(12)))
    for shift, x in enumerate(together):
        np.testing.assert_array_equal(x, solve(shift))
        np.testing.assert_allclose(x, CENTRE + shift, atol=1e-4)
