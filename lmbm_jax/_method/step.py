"""One iteration of Algorithm 1, from the line search of Step 5 round to the test of Step 4."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._method import direction, line_search, memory, stopping, update, vector
from lmbm_jax._method.branching import choose
from lmbm_jax._method.knobs import K
from lmbm_jax._method.line_search import Search, Trial
from lmbm_jax._method.state import Oracle, Report, State, Task, remember
from lmbm_jax._method.status import Code, Kind, Status, first_of, is_status
from lmbm_jax._method.vector import Flag, Scalar, ratio

# The first step, as a share of the size of x.
FIRST_STEP = 0.1


def step(oracle: Oracle, state: State, task: Task) -> State:
    """Assumes that the state is running, with an evaluation left."""
    return conclude(state, task, line_search.run(oracle, state, task))


def conclude(state: State, task: Task, search: Search) -> State:
    """All of a step that follows the line search."""
    kind, trial = search.outcome, search.last
    invalid = first_of(
        (kind != Kind.RESTART, Status.RUNNING),
        (~jnp.isfinite(trial.value) | jnp.isnan(trial.length), Status.NONFINITE_VALUE),
        (~jnp.isfinite(trial.square), Status.NONFINITE_SUBGRADIENT),
        default=Status.RUNNING,
    )
    usable = (kind != Kind.FAILED) & is_status(invalid, Status.RUNNING)
    trial = replace(
        trial,
        point=vector.select(usable, trial.point, state.x),
        subgradient=vector.select(usable, trial.subgradient, state.bundle.subgradient),
    )
    before = state
    state = _keep_best(state, task, search)
    state, pair = update.absorb(state, task, trial, kind)
    state, size = _measure_units(state, task, trial, kind)
    state, stuck = stopping.wait(state, task, search, kind)

    serious = kind == Kind.SERIOUS
    reach = trial.step_size * before.direction.shortening
    steep = (
        serious & (search.trials == 1) & (trial.slope < K["steep"] * reach * before.direction.slope)
    )
    state = _rescale(state, stuck, steep & (pair.curvature == 0), serious)
    state = direction.find(state, task, pair, size)
    error = jnp.where(serious, jnp.abs(trial.slope - pair.curvature + trial.gain), trial.locality)
    error = jnp.where(
        serious, jnp.maximum(error, line_search.distance_term(state, task, trial.length)), error
    )
    error = jnp.where(serious | (kind == Kind.NULL), error, 0)
    first = direction.first_step(state, task, pair, error, steep, trial.step_size)

    state = replace(
        state,
        direction=replace(state.direction, first_step=first),
        report=Report(kind, trial.step_size, trial.length, jnp.where(serious, trial.gain, 0)),
        restarting=jnp.bool_(False),
        iterations=state.iterations + (serious | (kind == Kind.NULL)).astype(jnp.int32),
        evaluations=state.evaluations + search.trials,
    )
    valid = is_status(invalid, Status.RUNNING)
    return replace(state, status=jnp.where(valid, stopping.status(state, task, size), invalid))


def _keep_best(state: State, task: Task, search: Search) -> State:
    """A trial point can be the lowest yet, and still not be low enough for a serious step."""
    moves = (search.outcome == Kind.SERIOUS) | (search.outcome == Kind.RESTART)
    passed_over = search.best_value < jnp.where(moves, search.last.value, state.value)
    passed_over &= ~state.restarting
    if task.surrogate is not None:
        passed_over &= ~task.surrogate
    best = remember(
        state.best,
        lambda: line_search.point_at(state, task, search.best_step_size),
        search.best_value,
        passed_over,
    )
    return replace(state, best=best)


def _measure_units(state: State, task: Task, trial: Trial, kind: Code) -> tuple[State, Scalar]:
    """Fix the units at the first nonzero subgradient, and give the present size of x."""
    units, length = state.units, vector.norm(state.x)
    moved = (kind == Kind.SERIOUS) | (kind == Kind.RESTART)
    unset = (
        moved
        & (units.identity == 0)
        & jnp.isfinite(trial.square + trial.value.astype(length.dtype))
    )
    steepness = jnp.sqrt(jnp.where(unset, trial.square, 0))
    # The distance over which f would fall to 0 gives a size where x has none, or one so small
    # that f cannot resolve it.
    to_zero = ratio(jnp.abs(state.value).astype(length.dtype), steepness)
    first = jnp.where(length > 0, jnp.maximum(length, task.epsilon**0.5 * to_zero), to_zero)
    first = jnp.where((first > 0) & jnp.isfinite(first), first, 1)
    identity = ratio(K["sig"] * first, steepness)

    sampled = (units.variation == 0) & (kind != Kind.RESTART) & jnp.isfinite(trial.gain)
    units = replace(
        units,
        start_value=jnp.where(state.evaluations == 0, state.value, units.start_value),
        length=jnp.where(unset, first, units.length),
        identity=jnp.where(unset, identity, units.identity),
        variation=jnp.where(sampled, jnp.abs(trial.gain), units.variation),
    )
    metric = choose(
        unset, replace(state.metric, bfgs_scale=identity, sr1_scale=identity), state.metric
    )
    size = jnp.maximum(units.length, length)
    return replace(state, units=units, metric=metric), jnp.where(size > 0, size, 1)


def _rescale(state: State, stuck: Flag, linear: Flag, serious: Flag) -> State:
    """Clear the memory if stuck; and where f shows no curvature, let the steps grow."""
    metric, identity = state.metric, state.units.identity
    scale = jnp.where(linear, 4 * metric.bfgs_scale, metric.bfgs_scale)
    sr1 = K["sr1c"] * identity * ratio(scale, identity, 1.0) ** K["sr1a"]
    metric = replace(
        metric,
        bfgs_scale=scale,
        sr1_scale=jnp.where(serious, sr1, metric.sr1_scale).astype(scale.dtype),
        sr1_middle=jnp.where(stuck, 0, metric.sr1_middle),
    )
    return replace(state, metric=metric, products=memory.forget(state.products, stuck))
