"""From one stage to the next: judging the last, and choosing the level and start of the next."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from lmbm_jax._continuation import settling, survey
from lmbm_jax._continuation.stage import Stage, is_loose
from lmbm_jax._continuation.survey import Survey
from lmbm_jax._input.objective import Objective
from lmbm_jax._method import box as boxes
from lmbm_jax._method import state as states
from lmbm_jax._method import stopping, vector
from lmbm_jax._method.branching import when
from lmbm_jax._method.state import Best, Count, State, Task
from lmbm_jax._method.status import Status, first_of, is_status
from lmbm_jax._method.vector import Flag, Scalar, Vector, each, ratio

# τ is divided by SHRINK, or by up to LEAP after a stage of EASY_STEPS or fewer.
SHRINK, LEAP, EASY_STEPS = 4, 16, 12
# One part in RESERVE of the budget is kept for the last stage. A smoothed stage may spend one part
# in SHARE of what is left.
RESERVE, SHARE = 20, 3
# Evaluations of f itself in which the last stage may refute a success.
CHECK = 8
# How far the start is shaken to measure the kinks, as a share of its size.
SHAKE = 0.1
# A stage is dropped if f ends above the best value by this many gaps.
EXCESS = 4
# A small gradient counts for later stages too, if the gap was within this multiple of the goal.
NEAR = 10


class _Turn(NamedTuple):
    x: Vector
    best: Best
    stage: Stage
    forget: Flag


class _Verdict(NamedTuple):
    """On the stage that has ended."""

    is_valid: Flag  # it was a smoothed stage, and ended at finite values
    gap: Scalar
    error: Scalar
    allowed: Scalar  # the error that `tol` allows
    rounding: Scalar  # of f
    flattest: Scalar
    settled: Flag
    dropped: Flag


def turn(objective: Objective, task: Task, state: State, stage: Stage) -> tuple[State, Stage]:
    """If a stage has ended, start the next. After this, a status is that of the whole run."""
    ended = ~is_status(state.status, Status.RUNNING)
    state, stage = _judge_claim(task, state, stage)

    # The first evaluation ends its stage by the deadline, unless it ends the run.
    at_start = ended & ~stage.is_last & (stage.level == 0)
    goes_on = at_start & is_status(state.status, Status.MAX_EVALUATIONS)
    goes_on &= state.evaluations < task.max_evaluations
    smooths = goes_on & _has_room(task, state) & (state.direction.residual > 0)
    stage = replace(
        stage,
        is_last=stage.is_last | (at_start & ~smooths),
        deadline=jnp.where(at_start, task.max_evaluations, stage.deadline),
    )
    state = replace(state, status=first_of((goes_on, Status.RUNNING), default=state.status))

    now = smooths | (ended & (stage.level > 0))
    same = _Turn(state.x, state.best, stage, jnp.bool_(False))
    new = when(now, lambda: _next_stage(objective, task, state, stage), same)
    state = replace(
        state,
        x=new.x,
        # Right for the last stage. A smoothed one replaces it with its first step.
        value=jnp.where(now, new.best.value, state.value),
        best=new.best,
        evaluations=jnp.where(now, state.evaluations + survey.EVALUATIONS, state.evaluations),
    )
    return states.restart(state, now, new.forget), new.stage


def _judge_claim(task: Task, state: State, stage: Stage) -> tuple[State, Stage]:
    """A success from the smoothed stages stands if steps on f itself do not refute it."""
    due = is_status(state.status, Status.MAX_EVALUATIONS) | is_status(state.status, Status.STALLED)
    due &= jnp.isfinite(stage.claim)
    stands = states.lowest(state).value >= stage.claim
    refuted = due & ~stands
    state = replace(state, status=first_of((due & stands, Status.CONVERGED), default=state.status))
    state = states.restart(state, refuted & (state.evaluations < task.max_evaluations))
    return state, replace(
        stage,
        claim=jnp.where(due, jnp.inf, stage.claim),
        deadline=jnp.where(due, task.max_evaluations, stage.deadline),
        error=jnp.where(refuted, jnp.inf, stage.error),
    )


def _room(task: Task, state: State) -> Count:
    """The evaluations left for smoothed stages, between a survey before and one after."""
    reserve = task.max_evaluations // RESERVE + 1
    return task.max_evaluations - reserve - state.evaluations - 2 * survey.EVALUATIONS


def _has_room(task: Task, state: State) -> Flag:
    return _room(task, state) >= 4


def _next_stage(objective: Objective, task: Task, state: State, stage: Stage) -> _Turn:
    def along(share: Scalar, direction: Vector) -> Vector:
        return boxes.clip(task.box, each(lambda x, d: x + share * d, state.x, direction))

    # Near a sharp minimum, the minimizer of the smoothed copy is linear in τ. That predicts both
    # the minimizer of f, and that of the next stage.
    is_first, span = stage.level == 0, stage.previous_level - stage.level
    drift = each(lambda x, old: jnp.where(stage.on_path, x - old, 0), state.x, stage.previous)
    shake = SHAKE * state.units.length * (3 / vector.size(state.x)) ** 0.5
    shaken, limit = along(shake, vector.pattern(state.x)), along(ratio(stage.level, span), drift)
    seen = survey.take(objective, state, stage, vector.select(is_first, shaken, limit))
    verdict = _judge(objective, task, state, stage, seen)
    level = _next_level(task, state, stage, verdict)

    is_accurate = verdict.is_valid & (verdict.error <= verdict.allowed)
    succeeds = verdict.settled & is_accurate
    is_last = succeeds if objective.is_transparent else is_accurate
    is_last |= ~_has_room(task, state) | is_status(state.status, Status.UNBOUNDED)
    is_rounding = verdict.is_valid & (verdict.error <= verdict.rounding)
    is_last |= level < jnp.where(is_rounding, task.epsilon**0.5, task.epsilon**1.5).astype(
        level.dtype
    )

    room, evaluations = _room(task, state), state.evaluations + survey.EVALUATIONS
    deadline = evaluations + jnp.minimum(jnp.maximum(room // SHARE, EASY_STEPS), room)
    last_deadline = jnp.where(succeeds, evaluations + CHECK, task.max_evaluations)
    gap = jnp.where(verdict.gap > 4 * verdict.rounding, verdict.gap, stage.gap)
    is_near = verdict.is_valid & ~verdict.dropped & (gap <= NEAR * verdict.allowed)
    best = seen.best
    following = replace(
        stage,
        level=jnp.where(is_last, 0, level),
        is_last=is_last,
        deadline=jnp.where(is_last, last_deadline, deadline),
        scales=seen.scales,
        gap=gap * ratio(level, stage.level),
        steps=jnp.int32(0),
        previous_steps=stage.steps,
        # Rounding keeps the gradient of a sharp copy large, so the evidence of the last one counts.
        flattest=jnp.where(is_near, verdict.flattest, jnp.inf),
        previous=state.x,
        previous_value=jnp.where(verdict.is_valid, seen.value, jnp.inf),
        previous_level=stage.level,
        on_path=~verdict.dropped & (level < stage.level),
        sensitivity=seen.best_sensitivity,
        error=jnp.where(verdict.settled, verdict.error, stage.error),
        claim=jnp.where(succeeds, best.value - verdict.allowed.astype(best.value.dtype), jnp.inf),
    )
    predicted = along(ratio(stage.level - level, span), drift)
    x = vector.select(verdict.dropped | is_last, best.x, predicted)
    return _Turn(x, best, following, forget=is_last | ~verdict.is_valid)


def _judge(objective: Objective, task: Task, state: State, stage: Stage, seen: Survey) -> _Verdict:
    dtype, best = stage.level.dtype, seen.best.value
    is_valid = (stage.level > 0) & jnp.isfinite(seen.value) & jnp.isfinite(state.value)
    value, smoothed = (jnp.where(is_valid, v, 0) for v in (seen.value, state.value))
    gap = jnp.abs(value - smoothed).astype(dtype)
    # Some sites raise f and others lower it, so the gap can be small by chance. The change of f
    # since the last stage, carried on to τ = 0, is a second estimate.
    change = jnp.abs(stage.previous_value - value).astype(dtype)
    error = jnp.maximum(gap, change * ratio(stage.level, stage.previous_level - stage.level, 1.0))

    # Right on a kink, the subgradient may be 0. The iterate, which lies beside it, shows the slope.
    sensitivity = jnp.where(
        is_valid & (value - best <= 2 * error.astype(value.dtype)), seen.sensitivity, 0
    )
    sensitivity = jnp.maximum(sensitivity, seen.best_sensitivity)
    goal = stopping.accuracy(state.units, task, best, sensitivity)
    flattest = settling.flattest_yet(state, stage)
    settled = settling.has_settled(task, state, flattest, best, goal, seen.sensitivity)
    # A start that no stage has improved on is a warm one, and heavy smoothing must not lose it.
    is_worse = ((value - best).astype(dtype) > EXCESS * gap) | (best >= state.units.start_value)
    return _Verdict(
        is_valid=is_valid,
        gap=gap,
        error=error,
        allowed=goal.error,
        rounding=task.epsilon * (jnp.abs(best).astype(dtype) + sensitivity / 10),
        flattest=flattest,
        settled=is_valid & settled & objective.is_transparent,
        dropped=(stage.level > 0) & (~is_valid | is_worse),
    )


def _next_level(task: Task, state: State, stage: Stage, verdict: _Verdict) -> Scalar:
    needed = ratio(2 * verdict.error, verdict.allowed, jnp.inf)
    factor = jnp.where(stage.steps <= EASY_STEPS, jnp.clip(needed, SHRINK, LEAP), SHRINK)
    # A copy that is sharp enough, but ran out of time, is taken up again.
    is_late = is_status(state.status, Status.MAX_EVALUATIONS)
    factor = jnp.where(is_late & (verdict.gap <= verdict.allowed / SHRINK), 1, factor)
    factor = jnp.where(verdict.dropped, LEAP, factor)
    return jnp.where(
        stage.level == 0, jnp.where(is_loose(task), 1 / SHRINK, 1), stage.level / factor
    )
