"""The decisions of the outer loop for f as written, on states that are made by hand."""

import jax
import numpy as np
import pytest

from lmbm_jax._lmbm import restarts
from lmbm_jax._status import Kind, Phase, Status
from tests.lmbm.handmade import EPSILON, changed, state_of, task_of

LIMITED, FULL, BOUNDED = task_of(), task_of(exact="full"), task_of(bounds=(1, 5))
compiled = jax.jit(restarts.decide)


def decide(task=LIMITED, count=1, fruitless=0, gain=0.5, passes=False, **changes):
    """The steps have paused at ‖ξ‖ = 5, and have gained `gain` since the last restart."""
    slope = {"bundle__subgradient": [3, -4, 0], "bundle__square": 25}
    state = state_of(task, **{"phase": Phase.RESTART, "best__x": 2} | slope | changes)
    record = {"count": count, "fruitless": fruitless, "first_value": 1 + gain, "passes": passes}
    own = changed(restarts.init(task, state), **record)
    return jax.device_get(compiled(task, state, own, None)[:2])


def outcome(*arguments, **changes):
    state, _ = decide(*arguments, **changes)
    assert (state.phase == Phase.EXACT_STEPS) == (state.status == Status.RUNNING)
    return Status(int(state.status))


def test_the_first_evaluation_gives_the_sizes_and_the_steps_begin():
    state, own = decide(count=0, sizes__start_value=np.inf, sizes__length=0)
    assert (state.sizes.start_value, state.sizes.length) == (1, 3**0.5)
    assert state.phase == Phase.EXACT_STEPS and not state.is_restart and own.count == 1
    # A start at 0 takes its length from the way to f = 0.
    assert decide(count=0, norm=0, sizes__length=0)[0].sizes.length == pytest.approx(1 / 5)


def test_the_first_full_matrix_lets_each_variable_change_f_by_its_whole_size():
    factor = decide(FULL, count=0)[0].metrics.full.factor
    np.testing.assert_allclose(factor @ factor.T, np.diag([7 / 9, 7 / 16, 0]))  # Σ|ξᵢxᵢ| / ξᵢ²


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"best__value": np.nan, "value": np.inf}, Status.NONFINITE_VALUE),
        ({"value": np.inf}, Status.NONFINITE_SUBGRADIENT),
    ],
)
def test_a_start_that_is_not_finite(changes, status):
    assert outcome(count=0, sizes__length=0, **changes) is status


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({}, Status.RUNNING),
        ({"passes": True}, Status.CONVERGED),
        ({"passes": True, "evaluations": 1000}, Status.CONVERGED),
        ({"passes": True, "value": np.inf}, Status.RUNNING),
        ({"passes": True, "best__value": -1e40}, Status.UNBOUNDED),
        ({"norm": 1e40}, Status.UNBOUNDED),
        ({"evaluations": 999}, Status.RUNNING),
        ({"evaluations": 1000}, Status.MAX_EVALUATIONS),
        ({"fruitless": 1, "gain": 0}, Status.RUNNING),
        ({"fruitless": 2, "gain": 0.9e-9}, Status.STALLED),
        ({"fruitless": 2, "gain": 1.1e-9}, Status.RUNNING),
        ({"count": 0, "stall__share": 1}, Status.STALLED),
    ],
    ids=str,
)
def test_status(changes, status):
    assert outcome(**changes) is status


def test_only_restarts_in_a_row_count_as_fruitless():
    assert decide(fruitless=1, gain=0)[1].fruitless == 2
    assert decide(fruitless=2)[1].fruitless == 0


def test_a_failed_search_along_zero_is_a_success_only_without_a_free_slope():
    failed = {"report__kind": Kind.FAILED, "report__desired_decrease": 0}
    assert outcome(**failed, bundle__subgradient=0) is Status.CONVERGED
    assert outcome(**failed) is Status.RUNNING
    assert outcome(BOUNDED, **failed, bundle__subgradient=[3, 4, 0]) is Status.CONVERGED
    assert outcome(BOUNDED, **failed) is Status.RUNNING


def test_a_restart_goes_back_to_the_best_point_and_keeps_only_the_diagonal():
    learned = {"products__used": True, "start__scale": 1, "start__steps": [0.5, 0.3, 0.2]}
    learned |= {"radius": 1.0}  # so that the next restart has none
    state, own = decide(**{f"metrics__limited__{name}": each for name, each in learned.items()})
    metric = state.metrics.limited
    assert state.is_restart and (state.x[0] == 2).all() and (own.count, own.first_value) == (2, 1)
    assert not metric.products.used.any() and metric.start.scale == 0
    assert metric.start.steps[0].tolist() == [0.5, 0.3, 0.2]


def test_every_other_restart_keeps_to_a_radius_in_which_f_changes_by_the_allowed_error():
    radius = decide(sizes__variation=100)[0].metrics.limited.radius
    assert radius == pytest.approx(1e-6 / 5 + 16 * EPSILON * 3**0.5, rel=1e-12, abs=0)
    assert decide(metrics__limited__radius=radius)[0].metrics.limited.radius == 0


@pytest.mark.parametrize(
    ("count", "gain", "w", "status"),
    [
        (2, 0.4e-6, 0.9e-6, Status.CONVERGED),
        (1, 0.4e-6, 0.9e-6, Status.RUNNING),
        (2, 0.6e-6, 0.9e-6, Status.RUNNING),
        (2, 0.4e-6, 1.1e-6, Status.RUNNING),
    ],
)
def test_a_full_matrix_succeeds_if_a_restart_confirms_its_result(count, gain, w, status):
    assert outcome(FULL, count=count, gain=gain, report__desired_decrease=w) is status


def test_a_zero_subgradient_confirms_nothing():
    zero = {"bundle__subgradient": 0, "bundle__square": 0, "report__desired_decrease": 0}
    assert outcome(FULL, count=2, gain=0.4e-6, **zero) is Status.RUNNING


def test_with_bounds_the_last_evaluation_puts_x_on_them():
    state, _ = decide(BOUNDED, evaluations=999)
    assert (state.phase, state.status) == (Phase.SNAPPING, Status.MAX_EVALUATIONS)
    assert decide(BOUNDED, passes=True)[0].phase == Phase.SNAPPING
    assert decide(BOUNDED, passes=True, evaluations=1000)[0].phase == Phase.END
    assert decide(passes=True)[0].phase == Phase.END
