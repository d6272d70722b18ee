"""The branches of Algorithm 2, on functions of one variable for which they can be worked by hand.

The search starts at x = 0 with f = 0, ξ̃ = −1 and d = 1, so w = 1 and y = tθ. The units are 1.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lmbm_jax._bundle import direction, engine, line_search
from lmbm_jax._bundle import state as states

from lmbm_jax._options import Options
from lmbm_jax._status import Kind, Status
from lmbm_jax._task import Task

USUAL = Options(distance_weight=0.5)
# ε_L = 0.1, ε_T = 0.2, ε_A = 0.1, ε_R = 0.4
STRICT = Options(serious_tolerance=0.1, null_tolerance=0.4, min_step=0.5, distance_weight=0)
judge = jax.jit(line_search.judge)


def start(dtype, first_step=1, shortening=1, null_steps=0, failures=0):
    state = jax.device_get(states.init((jnp.zeros(1, dtype),), 1, dtype, None))
    one = dtype(1)
    return replace(
        state,
        value=dtype(0),
        restarting=np.False_,
        units=replace(state.units, length=dtype(1 / line_search.FIRST_STEP), identity=one),
        bundle=replace(state.bundle, null_steps=np.int32(null_steps)),
        patience=replace(state.patience, failures=np.int32(failures)),
        direction=replace(
            state.direction,
            vector=(np.ones(1, dtype),),
            slope=-one,
            desired_decrease=one,
            shortening=dtype(shortening),
            first_step=dtype(first_step),
        ),
    )


def task_for(dtype, options=USUAL, budget=1000):
    epsilon = float(np.finfo(dtype).eps)
    return Task(dtype(0), np.int32(budget), None, options, epsilon)


@pytest.fixture
def search(dtype):
    def run(f, options=USUAL, budget=1000, **settings):
        """The outcome, the step sizes tried and the last search, for f(y) -> (value, slope)."""
        state, task = start(dtype, **settings), task_for(dtype, options, budget)
        found, tried = line_search.begin(state), []
        while int(found.outcome) == Kind.SEARCHING:
            tried.append(float(found.step_size))
            point = jax.device_get(line_search.point_at(state, task, found.step_size))
            value, slope = f(float(point[0][0]))
            found = judge(state, task, found, point, dtype(value), (np.full(1, slope, dtype),))
        return int(found.outcome), pytest.approx(tried, rel=1e-5), found

    return run


def vee(kink, rise=1.0):
    return lambda y: (-y, -1) if y < kink else (rise * (y - kink) - kink, rise)


def wall(y):
    """f rises at once, as it does at a kink whose subgradient was misleading."""
    return y, 1


def test_serious_step_at_the_first_trial(search):
    outcome, tried, found = search(vee(2))
    assert (outcome, tried, found.last.gain) == (Kind.SERIOUS, [1], 1)


@pytest.mark.parametrize("shortening", [1, 0.25])
def test_thresholds_are_scaled_by_theta(search, shortening):
    def first(value, slope):
        return search(lambda y: (value, slope), STRICT, 1, shortening=shortening, first_step=2)

    # (3): f must fall by ε_L·θ·t·w.
    assert first(-0.201 * shortening, -1)[0] == Kind.SERIOUS
    outcome, _, found = first(-0.199 * shortening, -1)
    assert outcome == Kind.FAILED and found.best_value < 0 and found.best_step_size == 2
    # (4): with f(y) = f(x), β = 2θ|ξ|, so θξ − β ≥ −ε_R·θ·w for −2/15 ≤ ξ ≤ 2/5.
    outcomes = [first(0, slope)[0] for slope in (-0.134, -0.133, 0.399, 0.401)]
    assert outcomes == [Kind.FAILED, Kind.NULL, Kind.NULL, Kind.FAILED]


def test_locality_is_the_larger_of_error_and_distance(search):
    assert search(vee(0.4, 3), budget=1)[2].last.locality == pytest.approx(1.6)
    assert search(lambda y: (3, 1), budget=1)[2].last.locality == 2  # not convex
    assert search(wall, first_step=0.5)[2].last.locality == 0.5 * 0.5**2


def test_null_step_at_the_first_trial(search):
    assert search(wall)[:2] == (Kind.NULL, [1])


def test_extra_interpolations_follow_a_null_step(search):
    assert search(wall, null_steps=1)[:2] == (Kind.NULL, [1, 0.1, 0.01])
    assert search(vee(0.3), null_steps=1)[:2] == (Kind.SERIOUS, [1, 0.3])
    assert search(vee(0.3))[:2] == (Kind.NULL, [1])


def test_no_extra_interpolation_unless_f_rose_or_in_plain_null_steps(search):
    assert search(lambda y: (0, 1), null_steps=1)[:2] == (Kind.NULL, [1])
    assert search(wall, null_steps=1, failures=1)[:2] == (Kind.NULL, [1])


def test_many_extra_interpolations_leave_room_for_a_null_step(search):
    options = Options(extra_interpolations=10**12, interpolation_margin=0.4)
    outcome, _, found = search(wall, options, null_steps=1)
    assert (outcome, found.interpolations) == (Kind.NULL, line_search.MAX_TRIALS // 2)


def test_short_step_is_serious_only_with_a_large_locality(search):
    def cliff(kink):
        return lambda y: vee(kink, 0)(y) if y < 0.45 else (np.inf, 0)

    # At t = 0.1, f has fallen enough but β = 0. That raises t_A, and bisection follows.
    outcome, tried, found = search(cliff(0.2), STRICT)
    assert (outcome, tried) == (Kind.SERIOUS, [1, 0.1, 0.55, 0.325])
    assert found.last.locality == pytest.approx(0.2)
    # Now β = 0.09 is below ε_A·w, and the flat part gives a null step.
    assert search(cliff(0.09), STRICT)[:2] == (Kind.NULL, [1, 0.1])


@pytest.mark.parametrize(
    "bad", [(np.nan, -1), (np.inf, -1), (-np.inf, -1), (-5, np.nan), (-5, np.inf)], ids=str
)
def test_nonfinite_point_counts_as_too_high(search, bad):
    assert search(lambda y: bad if y > 0.05 else (-y, -1))[:2] == (Kind.SERIOUS, [1, 0.1, 0.01])


def test_search_with_a_wrong_subgradient_ends(search):
    outcome, _, found = search(lambda y: (y, -1))
    assert outcome == Kind.FAILED and 10 < found.trials <= line_search.MAX_TRIALS
    assert search(lambda y: (y, -1), budget=3)[2].trials == 3


def test_stopped_state_makes_no_trial():
    state = replace(start(np.float64), status=np.int32(Status.STALLED))
    assert not engine.is_searching(line_search.begin(state))


@pytest.mark.parametrize(
    ("rise", "locality"), [(1, 0.5), (4, 2), (0.2, 0.3), (1, 0.01), (1, 1.9), (1, 5), (-0.1, 0.1)]
)
def test_first_step_minimizes_the_model(rise, locality):
    state = start(np.float64, null_steps=1)
    trial = line_search.begin(state).last
    trial = replace(trial, subgradient=(np.full(1, float(rise)),), locality=np.float64(locality))
    found = jax.jit(direction.first_step)(state, task_for(np.float64), trial, 1.0)

    def model(t):
        return np.maximum(t**2 / 2 - t, rise * t - locality)

    grid = np.linspace(direction.LEAST_FIRST_STEP, 1, 10_001)
    assert found == pytest.approx(grid[np.argmin(model(grid))], abs=1e-4)
