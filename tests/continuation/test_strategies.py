"""Each strategy of the continuation alone, on a state that is made by hand.

f has fallen from 2 to 1 in 20 steps, so the allowed error is 1e-6. It has three sites of kinks.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmbm_jax._continuation import (
    initialization,
    metric_choice,
    outer,
    parameters,
    subproblem,
    termination,
    verification,
)
from lmbm_jax._continuation import state as continuations
from lmbm_jax._continuation.evaluation import Evaluation
from lmbm_jax._continuation.state import WINDOW, Shares, Traits
from lmbm_jax._metrics.interface import Direction
from lmbm_jax._status import Kind, Phase, Status
from tests.lmbm import handmade
from tests.lmbm.handmade import changed, state_of

KINKED, SMOOTH = Traits(True, True, False), Traits(False, True, False)
SEPARABLE, HIDDEN = Traits(True, True, True), Traits(True, False, False)
NEWTON = {"metrics__is_newton": True}
NEEDS_NEWTON = NEWTON | {"own__needs_newton": True}
STAGNANT = {"stall__share": 1}
VERIFIED = {"own__decrement__is_verified": True}
PRICE = 100


def task_of(smoothed=("limited", "newton"), **settings):
    return handmade.task_of(smoothed=smoothed, exact=None, **settings)


AUTO, BOUNDED = task_of(), task_of(bounds=(0, 4))


def made(task, **changes):
    """The state, the continuation, a result of the termination test, and an evaluation.

    A change goes to the state, unless its name starts with `own__`, `found__` or `seen__`.
    """

    def part(name):
        names = [each for each in changes if each.startswith(f"{name}__")]
        return {each.removeprefix(f"{name}__"): changes.pop(each) for each in names}

    of_own, of_found, of_seen = part("own"), part("found"), part("seen")
    state = state_of(task, **{"phase": Phase.CONTINUATION} | changes)
    usual = {"parameters__mu": 1, "parameters__level": 0.25, "distances": 4}
    own = changed(continuations.init(task, state), **usual | of_own)
    one, no, shares = jnp.ones(()), jnp.bool_(False), jnp.array([0.6, 0.3, 0.1])
    found = termination.Test(
        one, shares, one, one, 1e-6 * one, *[no] * 10, 0 * one, -np.inf * one, one
    )
    sites = Shares(shares, jnp.zeros(3), jnp.zeros(3), jnp.ones(3), jnp.zeros(3))
    parts = (
        one,
        state.x,
        own.distances,
        state.best,
        *[0 * one] * 3,
        sites,
        ~no,
        state.evaluations + 3,
    )
    return state, own, changed(found, **of_found), changed(Evaluation(*parts), **of_seen)


# The start


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, Status.RUNNING),
        ({"seen__subgradient": 0}, Status.RUNNING),
        ({"seen__subgradient": 1e-200}, Status.STALLED),
        ({"seen__subgradient": np.inf}, Status.NONFINITE_SUBGRADIENT),
        ({"seen__value": np.nan}, Status.NONFINITE_VALUE),
    ],
    ids=str,
)
def test_status_at_the_start(changes, status):
    state, own, _, seen = made(AUTO, **changes)
    assert initialization.after_start(KINKED, AUTO, state, own, seen)[0].status == status


def after_probe(traits=KINKED, task=AUTO, **changes):
    state, own, _, seen = made(task, **changes)
    return initialization.after_probe(traits, task, state, own, seen, PRICE)


def test_the_first_mu_is_half_the_distance_at_the_start_unless_that_is_on_the_kinks():
    state, own = after_probe(own__distances=[6, 1e-3, 1e-5], seen__distances=[7, 1, 1])
    assert_allclose(own.parameters.mu, [3, 5e-4, 0.5])
    assert own.parameters.level == 0.5 and state.phase == Phase.SMOOTHED_STEPS


@pytest.mark.parametrize(
    ("traits", "settings", "least_slope", "is_newton"),
    [
        (SMOOTH, {"size": 12}, 1, True),
        (SMOOTH, {"size": 13}, 1, False),
        (KINKED, {"size": 12}, 1, False),
        (KINKED, {"size": 64}, 1e-4, True),
        (KINKED, {"size": 64}, 1e-2, False),
        (KINKED, {"size": 64}, 0, False),
        (KINKED, {"size": 65}, 1e-4, False),
        (KINKED, {"smoothed": ("newton",)}, 1, True),
        (SMOOTH, {"size": 12, "smoothed": ("limited",)}, 1e-4, False),
        (SMOOTH, {"size": 12, "bounds": (0, 4)}, 1e-4, False),
    ],
)
def test_the_first_metric(traits, settings, least_slope, is_newton):
    slope = {"bundle__subgradient": [1, 1, least_slope], "bundle__square": 2 + least_slope**2}
    assert after_probe(traits, task_of(**settings), **slope)[0].metrics.is_newton == is_newton


# The next subproblem


def following(
    task=AUTO, reduces=True, is_newton=None, weights=0.0, growth=1.0, fall=0.0, **changes
):
    state, own, found, seen = made(task, seen__shares__weight=weights, **changes)
    is_newton = state.metrics.is_newton if is_newton is None else jnp.bool_(is_newton)
    sites = seen.shares, jnp.ones(3) * np.asarray(growth), jnp.asarray(fall)
    return parameters.following(
        KINKED, task, state, own, found, *sites, jnp.bool_(reduces), is_newton
    )


def test_the_largest_share_falls_fourfold_and_the_others_only_to_meet_it():
    own, restarts = following()
    assert_allclose(own.parameters.mu * np.array([0.6, 0.3, 0.1]), [0.15, 0.15, 0.1])
    assert restarts and own.parameters.level == 0.25 / 4


def test_an_unfinished_subproblem_goes_on_with_a_later_deadline():
    own, restarts = following(reduces=False, steps=80)
    assert not restarts and (own.parameters.mu == 1).all() and own.parameters.level == 0.25
    assert own.decrement.deadline == 120


@pytest.mark.parametrize(
    ("changes", "factor"),
    [
        ({"steps": 14}, 16),
        ({"steps": 15}, 4),
        ({"steps": 1, **NEWTON}, 16),
        ({"steps": 2, **NEWTON}, 4),
        # The last cuts aim at half the allowed error, but are worth a subproblem.
        ({"steps": 1, "found__aim": 0.4}, 5),
        ({"steps": 1, "found__aim": 1.5}, 2),
    ],
    ids=str,
)
def test_the_cut_is_larger_after_an_easy_subproblem(changes, factor):
    assert following(**changes)[0].parameters.mu[0] == pytest.approx(1 / factor)


def test_mu_is_no_smaller_than_is_harmless():
    """Smoothing a site of weight 1e-3 may cost a hundredth of the next gap, which is 1/4."""
    assert_allclose(following(weights=[1, 1, 1e-3])[0].parameters.mu, [0.25, 0.5, 2.5])


def test_mu_and_the_barrier_rise_after_a_newton_step_that_gains_far_more_than_the_gap():
    inside = {"own__parameters__barrier": 1e-3, "own__parameters__reach": 100, **NEWTON}
    own, restarts = following(BOUNDED, reduces=False, weights=1, fall=6e3, **inside)
    assert restarts and own.parameters.barrier == pytest.approx(10)
    assert_allclose(own.parameters.mu, 60)


def test_the_primal_dual_curvature_of_a_heavy_kink_is_that_of_a_barrier_as_large_as_the_gap():
    own, _ = following(reduces=False, weights=[0.5, 10, 1e6])
    assert_allclose(own.parameters.primal_dual, [1, 0.1, 1e-6])


def test_only_the_first_mu_follows_a_distance_that_has_grown():
    first = following(growth=[1, 1, 50], own__parameters__level=initialization.FIRST_LEVEL)
    assert first[0].parameters.mu[2] == 50 and following(growth=[1, 1, 50])[0].parameters.mu[2] == 1


def test_the_first_mu_stops_growing_once_it_has_driven_f_above_its_start():
    first = {"growth": [1, 1, 50], "own__parameters__level": initialization.FIRST_LEVEL}
    assert following(**first, found__value=3, sizes__start_value=4)[0].parameters.mu[2] == 50
    assert following(**first, found__value=5, sizes__start_value=4)[0].parameters.mu[2] == 1


def test_a_rejection_cuts_every_mu_and_predicts_nothing():
    own, restarts = following(found__is_rejected=True, own__predictor__level=1)
    assert restarts and (own.parameters.mu == 1 / 16).all() and own.parameters.level == 0.25 / 16
    assert own.predictor.factor == own.predictor.level == 0


def test_the_barrier_comes_and_goes_with_newton_steps_and_is_reduced_like_a_site():
    """There are six bounds, and each adds the barrier's weight to the gap."""
    entering = following(BOUNDED, reduces=False, is_newton=True)[0].parameters
    assert 6 * entering.barrier == pytest.approx(1 / 2)
    inside = {"own__parameters__barrier": 0.4, "own__parameters__reach": 100, **NEWTON}
    reduced = following(BOUNDED, **inside)[0].parameters
    assert reduced.barrier == pytest.approx(0.1)
    assert_allclose(reduced.mu, 1)
    assert following(BOUNDED, is_newton=False, **inside)[0].parameters.barrier == 0


# The predictor


def test_the_predictor_is_exact_if_the_minimizer_is_linear_in_mu():
    def minimizer(level):
        return (jnp.array([1.0, 2, 3]) + level * jnp.array([5.0, -1, 0]),)

    own, _ = following(own__predictor__level=1)
    x, previous = subproblem.predicted(AUTO, minimizer(0.25), minimizer(1), own.predictor.factor)
    assert_allclose(x, minimizer(own.parameters.level))
    assert_allclose(previous, minimizer(own.predictor.level))


def test_a_prediction_needs_two_quasi_newton_subproblems():
    first = following()[0].predictor
    assert (first.factor, first.level) == (0, 0.25)
    for changes in (NEWTON, {"is_newton": True}):
        predictor = following(own__predictor__level=1, **changes)[0].predictor
        assert (predictor.factor, predictor.level) == (0, 0)


def test_a_prediction_stays_in_the_box():
    x, _ = subproblem.predicted(BOUNDED, (jnp.array([1.0, 2, 3]),), (jnp.array([3.0, 1, 0]),), 1.0)
    assert x[0].tolist() == [0, 3, 4]


# The decrement


def after_steps(gains, is_newton=False, **changes):
    """The decrement after steps with these gains, and whether an outer iteration is due."""
    ring = np.full(WINDOW, 1e9)  # from earlier subproblems
    for at, gain in enumerate(gains[:-1]):
        ring[at % WINDOW] = gain
    usual = {
        "phase": Phase.SMOOTHED_STEPS,
        "steps": len(gains),
        "report__gain": gains[-1],
        "own__decrement__gains": ring,
        "own__decrement__wanted": 0,
        "own__decrement__deadline": 1000,
    }
    state, own, _, _ = made(AUTO, **usual | changes)
    flag = jnp.bool_(is_newton)
    direction = Direction(state.x, None, None, None, flag, flag, flag, None)
    state, own = subproblem.after_step(KINKED, AUTO, state, own, direction, state.x)
    return float(own.decrement.value), bool(state.phase == Phase.CONTINUATION)


@pytest.mark.parametrize(("steps", "window"), [(12, 6), (30, 10), (300, 100), (600, 128)])
def test_geometric_gains_give_all_that_was_left_before_the_window(steps, window):
    value, _ = after_steps(0.97 ** np.arange(steps))
    assert value == pytest.approx(0.97 ** (steps - window) / 0.03, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "gains",
    [np.ones(30), 1.1 ** np.arange(30), 0.1 ** np.arange(6)],
    ids=["level", "rising", "few"],
)
def test_gains_that_do_not_fall_or_are_too_few_give_no_decrement(gains):
    assert after_steps(gains, own__decrement__wanted=np.inf) == (np.inf, False)


def test_the_decrement_after_a_newton_step_a_failed_search_and_a_restart():
    assert after_steps([0.1], is_newton=True) == (0.5, True)  # w/2
    assert after_steps([0.7], is_newton=True) == (0.7, True)
    assert after_steps([0.1], is_newton=True, metrics__damping=np.inf) == (np.inf, True)
    assert after_steps([0.1], report__kind=Kind.FAILED) == (1, False)
    assert after_steps(0.5 ** np.arange(30), report__desired_decrease=np.inf) == (np.inf, False)


@pytest.mark.parametrize(
    ("changes", "is_due"),
    [
        ({"own__decrement__wanted": 1.9 * 0.5**20}, False),
        ({"own__decrement__wanted": 2.1 * 0.5**20}, True),
        ({"own__decrement__deadline": 31}, False),
        ({"own__decrement__deadline": 30}, True),
        ({"evaluations": 998}, False),
        ({"evaluations": 999}, True),
        (STAGNANT, True),
        ({"value": np.inf}, True),
        ({"value": -1e40}, True),
    ],
    ids=str,
)
def test_when_an_outer_iteration_is_due(changes, is_due):
    assert after_steps(0.5 ** np.arange(30), **changes)[1] == is_due


# The termination test


def measured(gap, decrement):
    return {
        "seen__shares__gap": gap * np.array([0.6, 0.3, 0.1]),
        "own__decrement__value": decrement,
        "own__decrement__is_solved": True,
    }


def found_by_test(gap, decrement, traits=KINKED, task=AUTO, **changes):
    state, own, _, seen = made(task, **measured(gap, decrement) | changes)
    return termination.test(traits, task, state, own, seen)


@pytest.mark.parametrize(
    ("gap", "decrement", "changes", "is_solved", "passes"),
    [
        (5e-7, 4e-9, {}, True, True),
        (5e-7, 6e-9, {}, False, False),
        (1.1e-6, 0, {}, True, False),
        # An early subproblem is taken further: to 1e-2 · (1e-6 / gap)^¼ of its gap.
        (1e-2, 0.9e-5, {}, True, False),
        (1e-2, 1.1e-5, {}, False, False),
        (1e-2, 2.9e-3, NEWTON, True, False),
        (1e-2, 3.1e-3, NEWTON, False, False),
        # Newton steps aim at a further digit, unless they are there only to verify the result.
        (5e-7, 0, NEEDS_NEWTON, True, False),
        (5e-7, 0, NEWTON, True, True),
        (5e-8, 1e-9, NEEDS_NEWTON, True, True),
        (5e-8, 2e-9, NEEDS_NEWTON, False, False),
        (5e-8, 0, {**NEWTON, "own__decrement__is_solved": False}, False, False),
    ],
)
def test_the_test_passes_on_a_solved_subproblem_with_a_small_error(
    gap, decrement, changes, is_solved, passes
):
    found = found_by_test(gap, decrement, **changes)
    assert (found.is_solved, found.passes) == (is_solved, passes)
    error = gap + decrement + (2 * gap * decrement) ** 0.5
    assert found.error == pytest.approx(error, rel=1e-8, abs=0)
    assert not found.is_rounding and not found.is_rejected


def test_an_accuracy_that_rounding_forbids_does_not_pass():
    found = found_by_test(0, 0, task=task_of(tol=1e-18))
    assert found.is_rounding and not found.passes


def test_the_gap_includes_the_barrier_and_what_the_shares_miss_at_nested_kinks():
    barrier = {"own__parameters__barrier": 0.5, "own__parameters__reach": 100}
    assert found_by_test(1, 0, task=BOUNDED, **barrier).gap == pytest.approx(1 + 6 * 0.5)
    nested = found_by_test(0.1, 0, value=0.7)
    assert_allclose(nested.shares, np.array([0.06, 0.03, 0.01]) + 0.2 / 3)


def test_a_subproblem_is_rejected_if_it_is_not_finite_or_ends_far_above_the_best_point():
    for changes in ({"value": np.inf}, {"seen__value": np.nan}, {"best__value": 0.99}):
        found = found_by_test(1e-7, 0, **changes)
        assert found.is_rejected and not found.passes
    assert not found_by_test(1e-2, 0, best__value=0.99).is_rejected
    assert not found_by_test(1e-7, 1, best__value=0.99).is_rejected  # It is not solved yet.


def test_a_watchdog_step_has_ten_steps_to_get_below_the_best_value():
    for steps, is_rejected in [(9, False), (10, True)]:
        found = found_by_test(0, 1, SMOOTH, best__value=0.99, own__choice__uphill_steps=steps)
        assert found.is_uphill and found.is_rejected == is_rejected


def test_a_value_far_below_the_estimate_refutes_it():
    for value, is_refuted in [(1.029, False), (1.031, True)]:
        found = found_by_test(1, 1, own__estimate__value=value, own__estimate__error=0.01)
        assert found.is_refuted == is_refuted


@pytest.mark.parametrize(("gain", "error"), [(0, 10), (5, 5), (6, 4), (10, 8), (15, 13)])
def test_no_gain_takes_the_rounding_out_of_an_estimate(gain, error):
    known = {"own__estimate__value": 100, "own__estimate__error": 10, "own__estimate__rounding": 4}
    estimate = made(AUTO, **known)[1].estimate
    assert termination.error_at(estimate, jnp.asarray(100.0 - gain)) == pytest.approx(error)


def decided(gap, decrement, traits=KINKED, task=AUTO, **changes):
    state, own, _, seen = made(task, **{"best__x": 2} | measured(gap, decrement) | changes)
    return jax.device_get(outer.decide(traits, task, state, own, seen, jnp.int32(PRICE)))


@pytest.mark.parametrize(
    ("traits", "changes", "phase", "status"),
    [
        (KINKED, {}, Phase.SEARCH, Status.RUNNING),
        (KINKED, VERIFIED, Phase.END, Status.CONVERGED),
        (SEPARABLE, VERIFIED, Phase.POLISHING, Status.CONVERGED),
        (HIDDEN, {}, Phase.EXACT_STEPS, Status.RUNNING),
        (KINKED, NEWTON, Phase.SMOOTHED_STEPS, Status.RUNNING),
        (KINKED, {**NEWTON, **VERIFIED, "own__estimate__passes": 1}, Phase.END, Status.CONVERGED),
        (KINKED, {**NEWTON, "own__estimate__passes": 1}, Phase.SEARCH, Status.RUNNING),
        (KINKED, {"own__estimate__lower": 1 - 9e-7}, Phase.END, Status.CONVERGED),
        (KINKED, {"own__estimate__lower": 1 - 2e-6}, Phase.SEARCH, Status.RUNNING),
        (KINKED, {"own__choice__has_doubt": True}, Phase.SMOOTHED_STEPS, Status.RUNNING),
        (
            KINKED,
            {"seen__is_complete": False, "evaluations": 997},
            Phase.END,
            Status.MAX_EVALUATIONS,
        ),
        (KINKED, {"norm": 1e40}, Phase.END, Status.UNBOUNDED),
    ],
)
def test_what_follows_a_test_that_passes(traits, changes, phase, status):
    state, own = decided(5e-8, 0, traits, **changes)
    assert (state.phase, state.status) == (phase, status)
    assert (own.parameters.mu == 1).all()


@pytest.mark.parametrize(
    ("products", "status"), [(9_000, Status.RUNNING), (11_000, Status.MAX_EVALUATIONS)]
)
def test_searches_that_keep_finding_a_step_end_after_ten_products_for_each_evaluation(
    products, status
):
    state, own, *_ = made(AUTO, own__choice__has_hessian=False, own__estimate__error=1e-7)
    found = state.x, changed(own.decrement, value=1), jnp.int32(products)
    assert verification.after_search(AUTO, state, own, found, False, Phase.END)[0].status == status


def test_a_solved_subproblem_is_followed_by_the_next_and_a_rejected_one_from_the_best_point():
    for changes, x, mu in [({}, 1, 1 / 4), ({"value": np.inf}, 2, 1 / 16)]:
        state, own = decided(1e-2, 0, **changes)
        assert state.phase == Phase.SMOOTHED_STEPS and state.is_restart and state.steps == 0
        assert (state.x[0] == x).all() and own.parameters.mu[0] == pytest.approx(mu)


def test_the_run_stalls_at_the_third_subproblem_that_does_not_lower_the_error():
    for futile, status in [(1, Status.RUNNING), (2, Status.STALLED)]:
        known = {"own__estimate__error": 1e-2, "own__estimate__futile": futile}
        assert decided(1e-2, 0, **known, **NEWTON)[0].status == status


def test_a_gap_that_stays_because_mu_is_far_too_large_is_no_stall():
    known = {"own__estimate__error": 1e-2, "own__estimate__futile": 2, "value": 2, **NEWTON}
    assert decided(1e-2, 0, seen__shares__bias=[1, 0, 0], **known)[0].status == Status.RUNNING


# The choice of metric


def choice(traits=KINKED, task=AUTO, **changes):
    state, own, found, _ = made(task, **changes)
    return metric_choice.following(traits, task, state, own, found, jnp.int32(PRICE))


SOLVED = {"found__is_solved": True}
PASSES = {"found__passes": True, **SOLVED}
DOUBT = {"own__choice__has_doubt": True}
UNLIKE = {"metrics__limited__start__changes": [0.5, 0.5, 1e-8]}
# Each way into Newton steps, and a change that closes it.
WAYS_IN = {
    "stagnation": (STAGNANT, {"stall__share": 0.9}),
    "futile subproblems": ({"own__estimate__futile": 2}, {"own__estimate__futile": 1}),
    "price": ({"steps": PRICE}, {"steps": PRICE - 1}),
    "price after a return": ({"steps": 2 * PRICE, "own__choice__returns": 1}, {"steps": 199}),
    "price before the end": ({"steps": PRICE}, PASSES),
    "doubt": (PASSES | DOUBT, {"own__choice__has_doubt": False}),
    "rounding": ({"found__is_rounding": True} | DOUBT, {"own__choice__has_doubt": False}),
    "refuted estimate": (PASSES | {"found__is_refuted": True}, {"found__is_refuted": False}),
    "unlike variables": (PASSES | UNLIKE, {"own__estimate__error": 1}),
    "small problem": (PASSES | {"task": task_of(size=64)}, {"task": task_of(size=65)}),
    "failed search": ({"own__verification__asks_newton": True}, {"found__is_proved": True}),
    "cheap early check": (SOLVED | {"found__error": 9e-7, "evaluations": 100}, {"evaluations": 99}),
    "early check": (SOLVED | DOUBT | {"found__error": 0.9e-6}, {"found__error": 1.1e-6}),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_ways_into_newton_steps(way):
    opens, closes = WAYS_IN[way]
    assert choice(**opens)[1] and not choice(**opens | closes)[1]
    assert not choice(**opens, own__choice__has_hessian=False)[1]
    assert not choice(**opens, found__is_rejected=True)[1]
    assert not choice(**opens | {"task": task_of(("limited",))})[1]


def test_newton_steps_do_not_check_a_function_with_hidden_kinks():
    assert not choice(HIDDEN, **PASSES, **DOUBT)[1]


# Each way out of Newton steps, a change that closes it, and whether they may come back.
WAYS_OUT = {
    "no Hessian": ({"metrics__damping": np.inf, "steps": 1}, {"found__is_rejected": True}, False),
    "hidden kink": ({"traits": HIDDEN, **STAGNANT}, {"traits": KINKED}, False),
    "hidden kink, no gain": (
        {"traits": HIDDEN, "report__gain": 9e-5},
        {"report__gain": 2e-4},
        False,
    ),
    "hidden kink, many steps": (
        {"traits": HIDDEN, "steps": 50, "report__gain": 1},
        {"steps": 49},
        False,
    ),
    "products": ({"task": task_of(size=5000), "products": 10_010}, {"task": AUTO}, False),
    "many steps": ({"steps": 50}, {"steps": 49}, True),
    "many steps, not small": ({"steps": 50}, {"task": task_of(size=64)}, True),
    "many steps, not solved": ({"steps": 50}, SOLVED, True),
    "many steps, not uphill": ({"steps": 50}, {"found__is_uphill": True}, True),
    "heavy damping": ({"metrics__damping": 2}, {"metrics__damping": 0.5}, True),
}


@pytest.mark.parametrize("way", WAYS_OUT)
def test_ways_out_of_newton_steps(way):
    opens, closes, may_come_back = WAYS_OUT[way]
    record, is_newton = choice(**NEWTON, **opens)
    assert not is_newton and record.has_hessian == may_come_back
    assert record.returns == 1 or not may_come_back
    assert choice(**NEWTON, **opens | closes)[1]
    assert choice(**NEWTON, **opens | {"task": task_of(("newton",))})[1]


def test_a_subproblem_that_many_newton_steps_left_unsolved_must_be_confirmed_by_them():
    assert choice(**NEWTON, steps=50)[0].has_doubt
    assert not choice(**NEWTON, steps=49)[0].has_doubt


def test_a_failed_watchdog_step_is_followed_by_five_that_go_downhill():
    assert choice(SMOOTH, **NEWTON, found__is_uphill=True)[0].uphill_steps == 1
    record, _ = choice(SMOOTH, **NEWTON, found__is_uphill=True, found__is_rejected=True)
    assert (record.uphill_steps, record.monotone_steps) == (0, 5)
    assert choice(SMOOTH, **NEWTON, own__choice__monotone_steps=5)[0].monotone_steps == 4
