"""A step within a stage, and the tests of whether the stage has settled."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._continuation.stage import WINDOW, Stage, is_loose
from lmbm_jax._input.objective import Objective
from lmbm_jax._method import box as boxes
from lmbm_jax._method import dense, stopping, vector
from lmbm_jax._method import step as method
from lmbm_jax._method.branching import when
from lmbm_jax._method.state import State, Task, Value
from lmbm_jax._method.status import Status, first_of, is_status
from lmbm_jax._method.stopping import Accuracy
from lmbm_jax._method.vector import Flag, Scalar, Vector

# A stage gains little when the last third of its steps gained less than this share of its gap, or
# less than the second if `tol` is loose.
LITTLE, LITTLE_IF_LOOSE = 1e-3, 1e-2
# The fewest steps to judge that by. Hidden kinks call for null steps, which gain nothing.
LEAST_STEPS, LEAST_STEPS_WITH_HIDDEN_KINKS = 8, 40
# A stage is slow after this many steps, and half a step more for each variable of a full matrix.
SLOW_STEPS = 100
# The sensitivity that a smoothed copy may keep, as a share of |f|. It is FLAT · tol^¼ once the gap
# is within the error allowed. Before, it is twice that, and ROUGHLY_FLAT at least.
FLAT, ROUGHLY_FLAT = 0.5, 0.06
# At a minimum of 0 the sensitivity is compared with that of f itself, as this share.
CANCELLED = 0.1


def step(objective: Objective, task: Task, state: State, stage: Stage) -> tuple[State, Stage]:
    """One step of the method. If it ends the stage, the status says how; then call `turn`."""
    smoothed = stage.level > 0
    widths = stage.level * jnp.resize(stage.scales, (objective.program.sites,))

    def oracle(x: Vector) -> tuple[Value, Vector]:
        exact = when(~smoothed, lambda: objective.exact(x), (state.value, vector.zeros_like(x)))
        return when(smoothed, lambda: objective.smoothed(x, widths), exact)

    task_here = replace(
        task,
        tol=jnp.where(smoothed, 0, task.tol),
        max_evaluations=jnp.minimum(stage.deadline, task.max_evaluations),
        surrogate=smoothed,
        smooth=smoothed if objective.is_transparent else None,
        noise=task.epsilon * stage.sensitivity,
        slow=smoothed & stage.is_slow,
    )
    state = method.step(oracle, state, task_here)
    stage = _count_step(state, stage, smoothed)

    settled = (
        smoothed & is_status(state.status, Status.RUNNING) & _gains_little(objective, task, stage)
    )
    if objective.is_transparent:
        unknown = jnp.bool_(False), stage.flattest
        settled, flattest = when(settled, lambda: _is_flat(task, state, stage), unknown)
        stage = replace(stage, flattest=flattest)
    return replace(state, status=first_of((settled, Status.CONVERGED), default=state.status)), stage


def _count_step(state: State, stage: Stage, smoothed: Flag) -> Stage:
    first_gap = jnp.abs(state.value - state.best.value).astype(stage.gap.dtype)
    is_first = smoothed & (stage.steps == 0) & (stage.gap == 0) & jnp.isfinite(first_gap)
    slow_steps = SLOW_STEPS + min(vector.size(state.x), dense.MAX_VARIABLES) // 2
    return replace(
        stage,
        gap=jnp.where(is_first, first_gap, stage.gap),
        steps=stage.steps + 1,
        gains=stage.gains.at[stage.steps % WINDOW].set(state.report.gain),
        is_slow=stage.is_slow | (smoothed & (stage.steps >= slow_steps)),
    )


def _gains_little(objective: Objective, task: Task, stage: Stage) -> Flag:
    least = LEAST_STEPS if objective.is_transparent else LEAST_STEPS_WITH_HIDDEN_KINKS
    # After a long stage, the pairs take a while to suit the next one.
    window = jnp.maximum(jnp.maximum(stage.steps // 3, stage.previous_steps // 5), least)
    age = (stage.steps - 1 - jnp.arange(WINDOW, dtype=jnp.int32)) % WINDOW
    recent = jnp.sum(jnp.where(age < window, stage.gains, 0))
    return (stage.steps > window) & (
        recent <= jnp.where(is_loose(task), LITTLE_IF_LOOSE, LITTLE) * stage.gap
    )


def _is_flat(task: Task, state: State, stage: Stage) -> tuple[Flag, Scalar]:
    """Small gains are no proof: a narrow valley gives them too, but it keeps a gradient."""
    flattest, gap = flattest_yet(state, stage), stage.gap
    goal = stopping.accuracy(state.units, task, state.best.value, stage.sensitivity)
    share = jnp.where(
        gap <= goal.error, _flat_share(task), jnp.maximum(2 * _flat_share(task), ROUGHLY_FLAT)
    )
    # While f is mostly gap, or is near a minimum of 0, it is no measure for the gradient.
    height = jnp.abs(state.best.value).astype(gap.dtype)
    no_measure = jnp.abs(state.value).astype(gap.dtype) <= 10 * gap
    no_measure |= height <= jnp.minimum(
        1e-4 * stage.sensitivity, jnp.maximum(goal.error, 1e3 * gap)
    )
    return (flattest <= share * jnp.minimum(height, goal.spread)) | no_measure, flattest


def has_settled(
    task: Task, state: State, flattest: Scalar, value: Value, goal: Accuracy, sensitivity: Scalar
) -> Flag:
    """Whether the gap of a stage that has ended can be trusted as an estimate of the error.

    `value` is the best of f, and `sensitivity` is that of f at the end of the stage.
    """
    ended = is_status(state.status, Status.CONVERGED) | is_status(state.status, Status.STALLED)
    height = jnp.abs(value).astype(flattest.dtype)
    # At a kink, the slopes on either side have nearly cancelled. Elsewhere the error goes with
    # the square of the gradient.
    at_zero = jnp.maximum(CANCELLED * sensitivity, jnp.sqrt(goal.error) * jnp.sqrt(goal.spread))
    elsewhere = _flat_share(task) * jnp.minimum(height, goal.spread)
    return ended & (flattest <= jnp.where(height <= goal.error, at_zero, elsewhere))


def flattest_yet(state: State, stage: Stage) -> Scalar:
    gradient = boxes.restrict(state.direction.free, state.bundle.subgradient)
    return jnp.fmin(stage.flattest, stopping.sensitivity(state.units, state.x, gradient))


def _flat_share(task: Task) -> Scalar:
    return FLAT * jnp.sqrt(jnp.sqrt(jnp.maximum(task.tol, 1e-8)))
