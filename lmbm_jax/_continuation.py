"""Stages: the method on ever sharper smoothed copies of f, and then on f itself.

The first step evaluates f at the start. Each smoothed stage then runs until it has settled, and f
itself is evaluated between stages, so the best point is always judged by its true value.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lmbm_jax._method import box as boxes
from lmbm_jax._method import state as states
from lmbm_jax._method import step as method
from lmbm_jax._method import stopping, vector
from lmbm_jax._method.branching import choose, when
from lmbm_jax._method.knobs import K
from lmbm_jax._method.state import Best, Count, State, Task, Value
from lmbm_jax._method.status import Status, first_of, is_status
from lmbm_jax._method.vector import Flag, Scalar, Vector, each
from lmbm_jax._objective import Objective, Widths

# The most steps over which a stage's recent gain is summed.
WINDOW = 128
# The share of the budget that is kept for the last stage.
RESERVE = 0.05
# Evaluations of f itself in which the last stage may refute a success.
CHECK = 8
# How far the start is shaken to measure the kinks, as a share of its size.
SHAKE = 0.1


class Stage(eqx.Module):
    level: Scalar  # τ. It is 0 on f itself: for the first evaluation, and in the last stage.
    is_last: Flag
    deadline: Count  # the evaluations by which this stage must end
    scales: Float[Array, " slots"]  # each site's width is τ times its scale
    gap: Scalar  # the expected |f − f_τ| at the end of this stage
    steps: Count
    gains: Float[Array, " window"]  # of the latest steps, as a ring
    previous: Vector  # where the last stage ended
    previous_value: Value  # f there
    on_path: Flag  # whether this stage went on from there
    sensitivity: Scalar  # of f at the best point
    error: Scalar  # the estimate from the last stage that settled
    settled_level: Scalar  # τ of that stage
    claim: Value  # the last stage ends with success unless f falls below this; inf for no claim


def begin(state: State, slots: int) -> Stage:
    """`slots` is the number of sites. If there are more sites, they share scales."""
    zero, no = jnp.zeros_like(state.report.gain), jnp.bool_(False)
    unknown = jnp.full_like(state.value, jnp.inf)
    return Stage(
        level=zero,
        is_last=no,
        deadline=jnp.int32(1),
        scales=jnp.zeros(slots, zero.dtype),
        gap=zero,
        steps=jnp.int32(0),
        gains=jnp.zeros(WINDOW, zero.dtype),
        previous=state.x,
        previous_value=unknown,
        on_path=no,
        sensitivity=zero,
        error=zero + jnp.inf,
        settled_level=zero,
        claim=unknown,
    )


def widths(objective: Objective, stage: Stage, level: Scalar) -> Widths:
    return level * jnp.resize(stage.scales, objective.program.sites)


def step(objective: Objective, task: Task, state: State, stage: Stage) -> tuple[State, Stage]:
    """One step of the method. If it ends the stage, the status says how; then call `turn`."""
    smoothed = stage.level > 0

    def oracle(x: Vector) -> tuple[Value, Vector]:
        exact = when(~smoothed, lambda: objective.exact(x), (state.value, vector.zeros_like(x)))
        return when(
            smoothed, lambda: objective.smoothed(x, widths(objective, stage, stage.level)), exact
        )

    task_here = replace(
        task,
        tol=jnp.where(smoothed, 0, task.tol),
        max_evaluations=jnp.minimum(stage.deadline, task.max_evaluations),
        surrogate=smoothed,
        smooth=smoothed if objective.is_transparent else None,
        noise=K["noise"] * task.epsilon * stage.sensitivity,
    )
    state = method.step(oracle, state, task_here)

    first_gap = jnp.abs(state.value - state.best.value).astype(stage.gap.dtype)
    is_new = smoothed & (stage.steps == 0) & (stage.gap == 0) & jnp.isfinite(first_gap)
    age = (stage.steps - jnp.arange(WINDOW, dtype=jnp.int32)) % WINDOW
    gains = jnp.where(age == 0, state.report.gain, stage.gains)
    gap = jnp.where(is_new, first_gap, stage.gap)
    # Null steps gain nothing, so where they occur, a longer view is needed.
    least = K["minsteps"] if objective.is_transparent else 40
    window = jnp.maximum(stage.steps // 3, jnp.int32(least))
    recent = jnp.sum(jnp.where(age < window, gains, 0))
    settled = smoothed & (stage.steps >= window) & (recent <= _pace(task, state, gap) * gap)
    settled &= is_status(state.status, Status.RUNNING)
    state = replace(state, status=first_of((settled, Status.CONVERGED), default=state.status))
    return state, replace(stage, gap=gap, steps=stage.steps + 1, gains=gains)


def _pace(task: Task, state: State, gap: Scalar) -> Scalar:
    """The share of the gap below which the recent gain of a stage counts as nothing."""
    return jnp.where(task.tol > 0, K["frac"], K["frac0"]).astype(gap.dtype)


class _Turn(NamedTuple):
    x: Vector
    best: Best
    stage: Stage
    evaluations: Count
    forget: Flag


def turn(objective: Objective, task: Task, state: State, stage: Stage) -> tuple[State, Stage]:
    """If a stage has ended, start the next. After this, a status is that of the whole run."""
    ended = ~is_status(state.status, Status.RUNNING)
    state, stage = _judge_claim(task, state, stage, ended)

    # The first evaluation ends its stage by the deadline, unless it ends the run.
    at_start = ended & ~stage.is_last & (stage.level == 0)
    goes_on = at_start & is_status(state.status, Status.MAX_EVALUATIONS)
    goes_on &= state.evaluations < task.max_evaluations
    smooths = goes_on & _has_room(task, state.evaluations + 2) & (state.direction.residual > 0)
    stage = replace(
        stage,
        is_last=stage.is_last | (at_start & ~smooths),
        deadline=jnp.where(at_start, task.max_evaluations, stage.deadline),
    )
    state = replace(state, status=first_of((goes_on, Status.RUNNING), default=state.status))

    now = smooths | (ended & (stage.level > 0))
    same = _Turn(state.x, state.best, stage, state.evaluations, jnp.bool_(False))
    new = when(now, lambda: _next_stage(objective, task, state, stage), same)
    # The value is right for the last stage, and a smoothed one replaces it with its first step.
    value = jnp.where(now, new.best.value, state.value)
    state = replace(state, x=new.x, value=value, best=new.best, evaluations=new.evaluations)
    return states.restart(state, now, new.forget), new.stage


def _judge_claim(task: Task, state: State, stage: Stage, ended: Flag) -> tuple[State, Stage]:
    """A success from the smoothed stages stands if steps on f itself do not refute it."""
    due = ended & jnp.isfinite(stage.claim)
    due &= is_status(state.status, Status.MAX_EVALUATIONS) | is_status(state.status, Status.STALLED)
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


def _last_deadline(task: Task) -> Count:
    """Smoothed stages leave room for two measurements, and for the last stage."""
    return task.max_evaluations - task.max_evaluations // round(1 / RESERVE) - 3


def _has_room(task: Task, evaluations: Count) -> Flag:
    return evaluations + 4 <= _last_deadline(task)


class _Survey(NamedTuple):
    best: Best
    sensitivity: Scalar  # at the best point
    scales: Float[Array, " slots"]
    value: Value  # at the last point surveyed
    slope: Scalar  # the sensitivity there


def _survey(objective: Objective, task: Task, state: State, stage: Stage, other: Vector) -> _Survey:
    """Evaluate f itself at `other` and then at x, in a loop so that it is compiled once."""

    def visit(index: Count, survey: _Survey) -> _Survey:
        x = vector.select(index == 0, other, state.x)
        value, subgradient, scales = objective.measure(x)
        sensitivity = stopping.sensitivity(state.units, x, subgradient)
        usable = jnp.isfinite(value) & jnp.isfinite(sensitivity)
        # A shaken start only serves to measure: it would break a symmetry that the user chose.
        better = usable & (value <= survey.best.value) & ((index == 1) | (stage.level > 0))
        slots = survey.scales.size
        scales = jnp.where(jnp.isfinite(scales), scales, 0).astype(sensitivity.dtype)
        scales = jnp.pad(scales, (0, -scales.size % slots)).reshape(-1, slots).max(0)
        return _Survey(
            *choose(better, (Best(x, value), sensitivity), (survey.best, survey.sensitivity)),
            scales=jnp.maximum(survey.scales, scales),
            value=jnp.where(usable, value, jnp.inf),
            slope=sensitivity,
        )

    best = states.lowest(state, stage.level > 0)
    start = _Survey(best, stage.sensitivity, stage.scales, state.value, stage.sensitivity)
    return lax.fori_loop(0, 2, visit, start)


def _next_stage(objective: Objective, task: Task, state: State, stage: Stage) -> _Turn:
    first, dtype, shrink = stage.level == 0, stage.level.dtype, K["shrink"]

    def along(share: Scalar | float, direction: Vector) -> Vector:
        return boxes.clip(task.box, each(lambda x, d: x + share * d, state.x, direction))

    # Near a sharp minimum, the minimizer of the smoothed copy is linear in τ. That predicts both
    # the minimizer of f, and that of the next stage.
    drift = vector.select(
        stage.on_path, vector.subtract(state.x, stage.previous), vector.zeros_like(state.x)
    )
    shake = SHAKE * state.units.length * (3 / vector.size(state.x)) ** 0.5
    other = vector.select(
        first, along(shake, vector.pattern(state.x)), along(1 / (shrink - 1), drift)
    )
    survey = _survey(objective, task, state, stage, other)
    best, value = survey.best, survey.value
    evaluations = state.evaluations + 2

    goal = stopping.accuracy(state.units, task, best.value, survey.sensitivity)
    valid = ~first & jnp.isfinite(value) & jnp.isfinite(state.value)
    gap = jnp.where(valid, jnp.abs(value - jnp.where(valid, state.value, 0)), 0).astype(dtype)
    # Some sites raise f and others lower it, so the gap can be small by chance.
    change = jnp.abs(stage.previous_value - jnp.where(valid, value, 0)).astype(dtype)
    error = jnp.maximum(gap, change / (shrink - 1))
    settled = valid & _has_settled(task, state, survey, goal) & objective.is_transparent
    succeeds = settled & (error <= goal.error)

    excess = (value - best.value).astype(dtype)
    dropped = ~first & (
        ~valid | (excess > K["dropf"] * gap) | (best.value >= state.units.start_value)
    )
    late = is_status(state.status, Status.MAX_EVALUATIONS)
    holds = valid & late & ~dropped & (gap <= goal.error / shrink)
    level = stage.level / jnp.where(dropped, shrink**2, jnp.where(holds, 1, shrink))
    level = jnp.where(first, K["tau0"], level).astype(dtype)

    rounding = task.epsilon * (jnp.abs(best.value).astype(dtype) + K["rnd"] * survey.sensitivity)
    is_last = succeeds | ~_has_room(task, evaluations) | is_status(state.status, Status.UNBOUNDED)
    is_last |= (level < task.epsilon**1.5) | (
        valid & (error <= rounding) & (level < task.epsilon**0.5)
    )
    if not objective.is_transparent:
        is_last |= valid & (error <= goal.error)

    share = (K["share"] * (_last_deadline(task) - evaluations).astype(dtype)).astype(jnp.int32)
    deadline = jnp.minimum(evaluations + jnp.maximum(share, 12), _last_deadline(task))
    expected = jnp.where(first, 0, jnp.where(gap > 4 * rounding, gap, stage.gap))
    expected *= vector.ratio(level, stage.level)
    following = Stage(
        level=jnp.where(is_last, 0, level),
        is_last=is_last,
        deadline=jnp.where(
            is_last, jnp.where(succeeds, evaluations + CHECK, task.max_evaluations), deadline
        ),
        scales=survey.scales,
        gap=expected,
        steps=jnp.int32(0),
        gains=stage.gains,
        previous=state.x,
        previous_value=jnp.where(valid, value, jnp.inf),
        on_path=~first & ~dropped & ~holds,
        sensitivity=survey.sensitivity,
        error=jnp.where(settled, error, stage.error),
        settled_level=jnp.where(settled, stage.level, stage.settled_level),
        claim=jnp.where(succeeds, best.value - goal.error.astype(value.dtype), jnp.inf),
    )
    predicted = along(jnp.where(holds, 0, K["pred"] / shrink).astype(dtype), drift)
    x = vector.select(dropped | is_last, best.x, predicted)
    return _Turn(x, best, following, evaluations, forget=is_last | ~valid)


def _has_settled(task: Task, state: State, survey: _Survey, goal: stopping.Accuracy) -> Flag:
    """Small gains are no proof: the gradient of the smoothed copy must be small too."""
    ended = is_status(state.status, Status.CONVERGED) | is_status(state.status, Status.STALLED)
    gradient = boxes.restrict(state.direction.free, state.bundle.subgradient)
    left = stopping.sensitivity(state.units, state.x, gradient)
    # At a kink, the slopes on either side have nearly cancelled. Elsewhere the error goes with
    # the square of the gradient.
    small = jnp.maximum(K["cancel"] * survey.slope, jnp.sqrt(goal.error) * jnp.sqrt(goal.spread))
    return ended & (left <= small)
