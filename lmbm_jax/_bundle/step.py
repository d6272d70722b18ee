"""One iteration of Algorithm 1, from the line search of Step 5 round to the test of Step 4."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra.vector import Flag
from lmbm_jax._bundle import direction, line_search, scales, stopping, units, update
from lmbm_jax._bundle.line_search import Search
from lmbm_jax._bundle.state import State, clear_memory
from lmbm_jax._status import Kind, Status, first_of, is_status
from lmbm_jax._task import Report, Task, Value, remember, start_status

# A serious step ends on a steep slope if this share of the slope at its start is left.
STEEP = 0.5
# Where f shows no curvature, (14) says nothing, and ϑ grows by this factor.
LINEAR_GROWTH = 4


def conclude(state: State, task: Task, search: Search) -> State:
    """All of a step that follows the line search."""
    trial, restarted = search.last, search.outcome == Kind.RESTART
    invalid = start_status(trial.value, trial.length, trial.square)
    invalid = first_of((restarted, invalid), default=Status.RUNNING)
    valid = is_status(invalid, Status.RUNNING)
    is_last = ~is_status(state.verdict, Status.RUNNING)
    valid &= ~is_last | _is_harmless(state, task, trial.value)
    kind = first_of((~valid, Kind.FAILED), default=search.outcome)
    serious = kind == Kind.SERIOUS
    expected = trial.step_size * state.direction.shortening * state.direction.slope
    steep = serious & (search.trials == 1) & (trial.slope < STEEP * expected)

    state = _keep_best(state, task, search)
    state, pair = update.absorb(state, task, trial, kind)
    state = replace(
        state,
        value=jnp.where(restarted & ~is_last, trial.value, state.value),
        best=replace(state.best, value=jnp.where(is_last & valid, jnp.inf, state.best.value)),
    )
    effect = first_of((state.scales.is_due, Kind.RESTART), default=kind)
    state = scales.renew(scales.learn(state, pair, state.direction.free))
    state, size = units.measure(state, task, trial, effect)
    state, stuck = stopping.wait(state, task, search, effect)
    state = _rescale(clear_memory(state, stuck), stuck, steep & (pair.curvature == 0))
    state = direction.find(state, task, pair, size)

    first = direction.first_step(state, task, trial, size)
    state = replace(
        state,
        direction=replace(state.direction, first_step=first),
        report=Report(kind, trial.length, jnp.where(serious, trial.gain, 0)),
        restarting=jnp.bool_(False),
        iterations=state.iterations + (serious | (kind == Kind.NULL)).astype(jnp.int32),
        evaluations=state.evaluations + search.trials,
    )
    status = jnp.where(valid, stopping.status(state, task, size), invalid)
    state = scales.review(state, task, first_of((is_last, Status.RUNNING), default=status))
    return state if task.box is None else _land(state, task, valid)


def _is_harmless(state: State, task: Task, value: Value) -> Flag:
    """Whether moving onto the bounds has raised f by no more than rounding."""
    lowest = jnp.minimum(state.value, state.best.value)
    return value <= jnp.minimum(
        lowest + 4 * task.epsilon * jnp.abs(lowest), state.units.start_value
    )


def _land(state: State, task: Task, valid: Flag) -> State:
    """A run that would stop takes one more step, which puts x on its bounds."""
    is_last = ~is_status(state.verdict, Status.RUNNING)
    waits = valid & ~is_last & ~is_status(state.status, Status.RUNNING)
    waits &= state.evaluations < task.max_evaluations
    return replace(
        state,
        status=first_of((is_last, state.verdict), (waits, Status.RUNNING), default=state.status),
        verdict=first_of((waits, state.status), default=Status.RUNNING),
        restarting=waits,
    )


def _keep_best(state: State, task: Task, search: Search) -> State:
    """A trial point can be the lowest yet, and still not be low enough for a serious step."""
    moves = search.outcome == Kind.SERIOUS
    passed_over = search.best_value < jnp.where(moves, search.last.value, state.value)
    passed_over &= ~state.restarting
    best = remember(
        state.best,
        lambda: line_search.point_at(state, task, search.best_step_size),
        search.best_value,
        passed_over,
    )
    return replace(state, best=best)


def _rescale(state: State, stuck: Flag, is_linear: Flag) -> State:
    """ϑ where (14) does not give it: after clearing the memory, and where f shows no curvature."""
    scale = state.metric.bfgs_scale
    scale = jnp.where(is_linear, LINEAR_GROWTH * scale, scale)
    scale = jnp.where(stuck & state.patience.is_plain, state.units.identity, scale)
    return replace(state, metric=replace(state.metric, bfgs_scale=scale))
