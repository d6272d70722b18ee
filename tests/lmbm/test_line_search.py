"""The branches of Algorithm 2, on functions of one variable for which they can be worked by hand.

The search starts at x = 0 along d = 1, so y = tθ. Unless a test says otherwise, f = 0 and ξ̃ = −1
there, so w = 1, and the metric asks for nothing beyond the paper's conditions.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lmbm_jax._lmbm import iteration, line_search, restarts
from lmbm_jax._lmbm.line_search import MAX_TRIALS, WOLFE_TRIALS, Line, Tolerances
from lmbm_jax._metrics import limited, newton
from lmbm_jax._metrics.interface import NEAR, WOLFE, Conditions, Query
from lmbm_jax._metrics.metric import Choice
from lmbm_jax._options import Options
from lmbm_jax._status import Kind
from tests.lmbm.handmade import EPSILON, changed, state_of, task_of

USUAL = Options()
# ε_L = 0.1, ε_T = 0.2, ε_A = 0.1, ε_R = 0.4
STRICT = Options(serious_tolerance=0.1, null_tolerance=0.4, min_step=0.5)
QUASI_NEWTON = {"conditions__steepest_fall": WOLFE, "conditions__nearness": NEAR}
NEWTON = {
    f"conditions__{name}": value
    for name, value in newton.conditions(np.float32(np.inf))._asdict().items()
}
tell = jax.jit(line_search.tell)


def line_of(dtype, options=USUAL, **changes):
    """γ is 0.5, and int_max is 2."""
    zero, one, far, no = dtype(0), dtype(1), dtype(np.inf), np.False_
    line = Line(
        x=(np.zeros(1, dtype),),
        value=zero,
        direction=(np.ones(1, dtype),),
        slope=-one,
        desired_decrease=one,
        first_step=one,
        conditions=Conditions(one, far, far, far, far, one / 2, np.int32(2), np.int32(50), no),
        tolerances=Tolerances(zero, zero, zero),
        box=None,
        follows_null_step=no,
        is_watchdog=no,
        is_restart=no,
        max_trials=np.int32(1000),
        options=options,
    )
    return changed(line, **changes)


def run(dtype, f, options=USUAL, **changes):
    """The outcome, the step sizes tried and the finished search, for f(y) -> (value, slope)."""

    def oracle(point, tried):
        value, slope = f(y := float(point[0][0]))
        return dtype(value), (np.full(1, slope, dtype),), [*tried, y]

    def compiled(function):
        return tell if function is line_search.tell else function

    found, tried = line_search.run(oracle, line_of(dtype, options, **changes), [], compiled)
    return int(found.outcome), pytest.approx(tried, rel=1e-5), jax.device_get(found)


@pytest.fixture
def search(dtype):
    return lambda *arguments, **changes: run(dtype, *arguments, **changes)


def vee(kink, rise=1.0):
    return lambda y: (-y, -1) if y < kink else (rise * (y - kink) - kink, rise)


def wall(y):
    """f rises at once, as it does at a kink whose subgradient was misleading."""
    return y, 1


def cliff(kink):
    return lambda y: vee(kink, 0)(y) if y < 0.45 else (np.inf, 0)


def test_serious_step_at_the_first_trial(search):
    outcome, tried, found = search(vee(2))
    assert (outcome, tried, found.last.gain) == (Kind.SERIOUS, [1], 1)


@pytest.mark.parametrize("shortening", [1, 0.25])
def test_thresholds_are_scaled_by_theta(search, shortening):
    def first(value, slope):
        conditions = {"conditions__shortening": shortening, "conditions__distance": 0}
        settings = {"first_step": 2 * shortening, "max_trials": 1, **conditions}
        return search(lambda y: (value, slope), STRICT, **settings)[0]

    # (3): f must fall by ε_L·θ·t·w.
    assert first(-0.201 * shortening, -1) == Kind.SERIOUS
    assert first(-0.199 * shortening, -1) == Kind.FAILED
    # (4): with f(y) = f(x), β = 2θ|ξ|, so θξ − β ≥ −ε_R·θ·w for −2/15 ≤ ξ ≤ 2/5.
    outcomes = [first(0, slope) for slope in (-0.134, -0.133, 0.399, 0.401)]
    assert outcomes == [Kind.FAILED, Kind.NULL, Kind.NULL, Kind.FAILED]


def test_locality_is_the_larger_of_error_and_distance(search):
    assert search(vee(0.4, 3), max_trials=1)[2].last.locality == pytest.approx(1.6)
    assert search(lambda y: (3, 1), max_trials=1)[2].last.locality == pytest.approx(2)  # not convex
    assert search(wall, first_step=0.5)[2].last.locality == 0.5 * 0.5**2
    assert search(lambda y: (3, 1), max_trials=1, tolerances__noise=0.25)[
        2
    ].last.locality == pytest.approx(1.75)


def test_null_step_at_the_first_trial(search):
    assert search(wall)[:2] == (Kind.NULL, [1])


def test_extra_interpolations_follow_a_null_step(search):
    # The parabola with the slope −1 at 0 and the value t at t is lowest at t/4.
    assert search(wall, follows_null_step=True)[:2] == (Kind.NULL, [1, 1 / 4, 1 / 16])
    assert search(vee(0.3), follows_null_step=True)[:2] == (Kind.SERIOUS, [1, 0.3])
    assert search(vee(0.3))[:2] == (Kind.NULL, [1])


def test_no_extra_interpolation_unless_f_rose_and_the_metric_asks_for_it(search):
    assert search(lambda y: (0, 1), follows_null_step=True)[:2] == (Kind.NULL, [1])
    none = {"follows_null_step": True, "conditions__interpolations": 0}
    assert search(wall, **none)[:2] == (Kind.NULL, [1])


def test_many_extra_interpolations_leave_room_for_a_null_step(search, dtype):
    x, one = (jnp.ones(1, dtype),), jnp.ones((), dtype)
    query = Query(x, x, x, one, jnp.int32(1), one, one, one, None, jnp.bool_(True))
    metric, options = limited.init(x, 1, False, False, False), Options(extra_interpolations=10**12)
    many = limited.direction(metric, query, options)[1].conditions.interpolations
    outcome, _, found = search(wall, follows_null_step=True, conditions__interpolations=many)
    assert (outcome, found.trials) == (Kind.NULL, MAX_TRIALS // 2 + 1)


def test_short_step_is_serious_only_with_a_large_locality(search):
    # At t = 0.1, f has fallen enough but β = 0. That raises t_A, by κ of the bracket at a time.
    outcome, tried, found = search(cliff(0.2), STRICT, conditions__distance=0)
    assert (outcome, tried) == (Kind.SERIOUS, [1, 0.1, 0.19, 0.271])
    assert found.last.locality == pytest.approx(0.2)


def test_short_step_with_a_small_locality_is_a_null_step(search):
    """β = 0.09 is below ε_A·w, so Step 2 never ends the search. The level part meets (4)."""
    assert search(cliff(0.09), STRICT, conditions__distance=0)[:2] == (Kind.NULL, [1, 0.1])


@pytest.mark.parametrize(
    "bad", [(np.nan, -1), (np.inf, -1), (-np.inf, -1), (-5, np.nan), (-5, np.inf)], ids=str
)
def test_nonfinite_point_counts_as_too_high(search, bad):
    assert search(lambda y: bad if y > 0.05 else (-y, -1))[:2] == (Kind.SERIOUS, [1, 0.1, 0.01])


def test_search_with_a_wrong_subgradient_ends(search):
    outcome, _, found = search(lambda y: (y, -1))
    assert outcome == Kind.FAILED and 10 < found.trials <= MAX_TRIALS
    assert search(lambda y: (y, -1), max_trials=3)[2].trials == 3


def test_no_trial_is_made_without_a_budget(search):
    assert search(wall, max_trials=0)[:2] == (Kind.FAILED, [])


def test_a_restart_evaluates_only_x(search):
    assert search(wall, is_restart=True)[:2] == (Kind.RESTART, [0])
    assert search(lambda y: (np.nan, 1), is_restart=True)[:2] == (Kind.FAILED, [0])


def test_a_step_is_lengthened_until_the_weak_wolfe_condition_holds(search):
    assert search(vee(10), **QUASI_NEWTON)[:2] == (Kind.SERIOUS, [1, 4, 16])
    for slope, tried in [(-0.89, [1]), (-0.91, [1, 4]), (50, [1])]:
        found = search(lambda y, slope=slope: (-y, slope if y < 2 else 0), **QUASI_NEWTON)
        assert found[:2] == (Kind.SERIOUS, tried)


def test_lengthening_ends_at_the_longest_step_or_the_last_trial(search):
    def slide(**changes):
        return search(vee(np.inf), **QUASI_NEWTON, **changes)[:2]

    assert slide(conditions__longest=10) == (Kind.SERIOUS, [1, 4, 10])
    assert slide(max_trials=2) == (Kind.SERIOUS, [1, 4])
    assert slide() == (Kind.SERIOUS, [4**power for power in range(WOLFE_TRIALS)])


def test_a_null_step_needs_a_kink_nearby(search):
    assert search(vee(0.99 * NEAR), **QUASI_NEWTON)[:2] == (Kind.NULL, [1])
    assert search(vee(1.01 * NEAR), **QUASI_NEWTON)[0] == Kind.SERIOUS
    # It may lie further off if the way there gains nothing of interest.
    assert search(vee(0.1), **QUASI_NEWTON, tolerances__negligible=0.21)[:2] == (Kind.NULL, [1])


def test_a_watchdog_step_may_go_uphill_but_not_out_of_the_domain(search):
    assert search(wall, is_watchdog=True)[:2] == (Kind.SERIOUS, [1])
    outside = search(lambda y: (np.nan, 1) if y > 0.5 else wall(y), is_watchdog=True)
    assert outside[:2] == (Kind.NULL, [1, 0.1])


def along_hyperbola(centre, mu, shift=0.0, edge=np.inf):
    """The search for a Newton step on a smoothed V that is NaN beyond the edge, and its slope."""

    def f(y):
        root = np.hypot(y - centre, mu)
        return root + shift if y < edge else np.nan, (y - centre) / root

    value, slope = f(0)
    noise = 4 * EPSILON * value
    line = {"value": value, "slope": slope, "desired_decrease": -slope}
    tolerances = {"tolerances__noise": noise, "tolerances__slack": noise}
    return run(np.float64, f, **line, **tolerances, **NEWTON)[2], slope


@pytest.mark.parametrize("centre", [1e-3, 0.4, 1.0, 3000.0])
@pytest.mark.parametrize("mu", [1e-2, 1e3], ids=["sharp", "round"])
def test_a_newton_step_is_lengthened_or_shortened_until_the_slope_halves(centre, mu):
    found, slope = along_hyperbola(centre, mu * centre)
    assert found.outcome == Kind.SERIOUS and found.trials <= 12
    assert abs(found.last.subgradient[0][0]) <= abs(slope) / 2


def test_slopes_give_the_gain_where_rounding_hides_it():
    found, _ = along_hyperbola(1.0, 1e3, shift=1e15)
    assert found.outcome == Kind.SERIOUS
    assert found.last.gain == pytest.approx(np.hypot(1, 1e3) - 1e3, rel=1e-5)


def test_a_step_stays_inside_the_domain():
    found, _ = along_hyperbola(0.01, 1.0, edge=0.02)
    assert found.outcome == Kind.SERIOUS and 0 < found.last.point[0][0] < 0.02


def test_an_uphill_direction_fails_at_once():
    found, _ = along_hyperbola(-1.0, 1.0)
    assert found.outcome == Kind.FAILED and found.trials == 1


@pytest.mark.parametrize(
    ("rise", "locality"), [(1, 0.5), (4, 2), (0.2, 0.3), (1, 0.01), (1, 1.9), (1, 5), (-0.1, 0.1)]
)
def test_first_step_minimizes_the_model(rise, locality):
    task = task_of()
    state = state_of(
        task,
        metrics__limited__start__scale=1,
        bundle__aggregate=[-1, 0, 0],
        bundle__square=1,
        bundle__null_steps=1,
        bundle__rejected=[rise, 0, 0],
        bundle__rejected_locality=locality,
    )
    subproblem = restarts.subproblem(task, state, Choice(False))
    found = iteration.find_direction(task, subproblem, state)[2].first_step

    def model(t):
        return np.maximum(t**2 / 2 - t, rise * t - locality)

    grid = np.linspace(USUAL.interpolation_margin, 1, 10_001)
    assert found == pytest.approx(grid[np.argmin(model(grid))], abs=1e-4)
