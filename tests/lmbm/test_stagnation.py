"""The one definition of stagnation, on sequences of steps that are made by hand."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lmbm_jax._lmbm import iteration
from lmbm_jax._lmbm.line_search import WOLFE_TRIALS, Tolerances
from lmbm_jax._lmbm.state import Report
from lmbm_jax._metrics import newton
from lmbm_jax._metrics.interface import Direction
from lmbm_jax._status import Kind
from tests.lmbm.handmade import changed, state_of, task_of

stall = jax.jit(iteration._stall)


def step(kind=Kind.SERIOUS, gain=0.0, w=1.0, trials=1, can_recover=True):
    return Report(np.int32(kind), *np.array([1, gain, w, w], float)), trials, can_recover


def first_stagnant(steps, limit=10, noise=0.0, slack=0.0, negligible=1.0):
    """The number of the first step that ends in a stagnation, or None. Before them w is 1."""
    state = state_of(task_of(), stall__desired_decrease=1)
    tolerances = Tolerances(*np.array([noise, slack, negligible], float))
    usual = newton.conditions(jnp.ones(()))
    for number, (report, trials, can_recover) in enumerate(steps, 1):
        conditions = changed(usual, stall_limit=limit, can_recover=can_recover)
        direction = Direction(*[None] * 3, conditions, *[None] * 4)
        state = replace(state, is_restart=jnp.bool_(report.kind == Kind.RESTART))
        state = replace(state, stall=stall(state, tolerances, direction, report, trials))
        if state.stall.is_stagnant:
            return number
    return None


@pytest.mark.parametrize("limit", [3, 10, 50])
@pytest.mark.parametrize("kind", [Kind.SERIOUS, Kind.NULL], ids=["serious", "null"])
def test_the_metric_sets_the_number_of_steps_without_progress(kind, limit):
    assert first_stagnant([step(kind)] * 60, limit) == limit


def test_small_gains_add_up_to_progress():
    assert first_stagnant([step(gain=0.11)] * 30) is None
    assert first_stagnant([step(gain=0.09)] * 30) == 10


def test_a_gain_within_the_noise_or_of_a_null_step_is_no_progress():
    assert first_stagnant([step(gain=0.5)] * 30, noise=6) == 10
    assert first_stagnant([step(Kind.NULL, gain=5)] * 30) == 10


def test_halving_w_is_progress():
    def falling(factor):
        return first_stagnant([step(Kind.NULL, w=factor**power) for power in range(1, 31)])

    assert 0.93**10 < 0.5 < 0.94**10
    assert falling(0.93) is None and falling(0.94) == 10


@pytest.mark.parametrize("fresh", [step(gain=2), step(Kind.RESTART)], ids=["gain", "restart"])
def test_the_count_starts_again(fresh):
    assert first_stagnant([step()] * 9 + [fresh] + [step()] * 20) == 20


def test_a_failed_search_is_tried_again_only_if_the_metric_changes():
    assert first_stagnant([step(Kind.FAILED, can_recover=False)] * 3) == 1
    assert first_stagnant([step(Kind.FAILED)] * 3) == 2
    assert first_stagnant([step(Kind.FAILED, w=0.1), step(Kind.FAILED, w=0.01)]) == 2


def test_two_long_searches_through_rounding_errors_are_a_stagnation():
    def searching(gain, trials):
        return first_stagnant([step(gain=gain, trials=trials)] * 30, slack=5)

    assert searching(2, WOLFE_TRIALS) == 2
    assert searching(2, WOLFE_TRIALS - 1) is None and searching(6, WOLFE_TRIALS) is None
    # Each of these gains could be a rounding error, although two together exceed the slack.
    assert searching(4, WOLFE_TRIALS) == 2
