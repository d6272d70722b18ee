"""One iteration of Algorithm 1 with a full matrix, from the line search round to the test."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import choose
from lmbm_jax._algebra.vector import Flag, Scalar, matmul
from lmbm_jax._bundle.aggregation import minimize_on_simplex
from lmbm_jax._bundle.direction import PROBE_DISTANCE
from lmbm_jax._bundle.full import factor, stopping, walls
from lmbm_jax._bundle.full.line_search import GROWTH, Search, Trial
from lmbm_jax._bundle.full.state import Bundle, Direction, Flat, State, Units
from lmbm_jax._bundle.line_search import FIRST_STEP
from lmbm_jax._status import Code, Kind, Status, first_of, is_status
from lmbm_jax._task import Best, Report, Task, start_status


def conclude(state: State, task: Task, search: Search) -> State:
    """All of a step that follows the line search."""
    trial, kind = search.kept, search.outcome
    is_first = jnp.isinf(state.value)  # at x0, or at a point that the caller chose
    squares = jnp.max(jnp.abs(trial.point)), jnp.sum(trial.subgradient**2)
    invalid = start_status(trial.value, *squares)
    is_valid = is_status(invalid, Status.RUNNING)
    # A round begins at the best point, settled on its bounds, or at x if that is no good.
    noise = state.round.noise.astype(state.value.dtype)
    is_harmless = trial.value <= jnp.minimum(state.value + noise, state.units.start_value)
    is_harmless |= is_first
    moves = (kind == Kind.SERIOUS) | ((kind == Kind.RESTART) & is_valid & is_harmless)
    length = vector.norm((jnp.where(is_valid, trial.point - state.x[0], 0),))

    # A point on the bounds is worth a rise of f by rounding.
    is_settled = state.restarting & moves & (trial.value <= search.best.value + noise)

    old = state
    state = replace(
        state,
        x=vector.select(moves, (trial.point,), state.x),
        value=jnp.where(moves | is_first, trial.value, state.value),
        excess=jnp.where(moves | state.restarting, trial.excess, state.excess),
        best=choose(is_settled, Best((trial.point,), trial.value), search.best),
        report=Report(kind, length, jnp.where(kind == Kind.SERIOUS, trial.gain, 0)),
        iterations=state.iterations
        + ((kind == Kind.SERIOUS) | (kind == Kind.NULL)).astype(jnp.int32),
        evaluations=state.evaluations + search.trials,
    )
    subgradient = vector.select(moves, (trial.subgradient,), state.bundle.subgradient)
    state = replace(state, bundle=replace(state.bundle, subgradient=subgradient))
    state = stopping.measured(_with_units(state, trial), task)
    begins = (old.restarting | (old.round.number == 0)) & ~state.is_level
    state = _learn(_begin_round(state, task, begins), task, trial, kind, begins)
    return stopping.conclude(state, task, first_of((is_first, invalid), default=Status.RUNNING))


def _with_units(state: State, trial: Trial) -> State:
    """The run starts where f first has a slope, as a fall from a plateau does not measure f."""
    old, is_before = state.units, state.round.number == 0
    is_given = jnp.isfinite(old.start_value) & (state.evaluations == 1)
    is_step = ~is_before & (old.variation == 0) & jnp.isfinite(trial.gain)
    units = Units(
        start=old.start,
        start_value=jnp.where(is_before & ~is_given, state.value, old.start_value),
        length=jnp.where(old.length > 0, old.length, vector.norm(state.x)),
        variation=jnp.where(is_step, jnp.abs(trial.gain), old.variation),
    )
    return replace(state, units=units)


def _begin_round(state: State, task: Task, now: Flag) -> State:
    """Empty the metric. In the first round, each variable alone may change f by its whole size."""
    old, is_first = state.round, state.round.number == 0
    sensitivity = jnp.sum(jnp.abs(state.bundle.subgradient[0] * state.x[0]))
    spread = jnp.maximum(jnp.abs(state.value).astype(sensitivity.dtype), sensitivity)
    spread = jnp.where(spread > 0, spread, 1)
    reach = jnp.where(is_first, FIRST_STEP * spread / GROWTH, jnp.maximum(old.error, old.noise))
    height = jnp.where(is_first, jnp.sqrt(spread), _greatest(task, old.goal))
    number = jnp.where(state.keeps_metric, 1, old.number + 1)
    begun = replace(old, number=number, first_value=state.best.value)
    empties = now & ~state.keeps_metric
    return replace(
        state,
        metric=factor.emptied(state.metric, height, empties),
        keeps_metric=state.keeps_metric & ~now,
        steepest=jnp.where(empties, 0, state.steepest),
        direction=replace(state.direction, reach=jnp.where(empties, reach, state.direction.reach)),
        round=choose(now, begun, old),
    )


def _greatest(task: Task, decrease: Scalar) -> Scalar:
    """The height of a start matrix in which the rounding of ξ is still far below this w."""
    return jnp.sqrt(decrease) * task.epsilon**-0.75


def _learn(state: State, task: Task, trial: Trial, kind: Code, begins: Flag) -> State:
    """The next aggregate, metric and direction: Steps 6, 1 and 2."""
    old, box, (x,), (own,) = state.direction, task.box, state.x, state.bundle.subgradient
    null = kind == Kind.NULL
    new = jnp.where(null, trial.subgradient, own)
    slopes = walls.slopes(box, new)
    steepest = jnp.maximum(state.steepest, slopes)
    metric, is_corrected = factor.fitted(state.metric, slopes)

    own = walls.subgradient(box, x, state.excess, steepest, own)
    new = jnp.where(null, walls.subgradient(box, trial.point, trial.excess, steepest, new), own)
    three = jnp.stack([own, new, state.bundle.aggregate])
    seen = factor.coordinates(metric, three)
    localities = jnp.where(
        null, jnp.stack([0 * old.reach, trial.locality, state.bundle.locality]), 0
    )
    weights = minimize_on_simplex(matmul(seen, seen.T), localities)  # (10)
    weights = jnp.where(
        null & jnp.isfinite(jnp.sum(weights)), weights, jnp.eye(3, dtype=x.dtype)[0]
    )
    aggregate, locality = matmul(weights, three), jnp.sum(weights * localities)  # (11), (12)

    # A step beyond t = 1 shows that D is too small, and likely not in this direction alone.
    t, use = trial.step_size, (null | (kind == Kind.SERIOUS)) & ~is_corrected & ~begins
    reach = jnp.where(use, jnp.maximum(t * old.desired_decrease, old.reach / GROWTH**2), old.reach)
    growth = jnp.minimum(jnp.sqrt(jnp.maximum(t, 1)), factor.room(metric, _greatest(task, reach)))
    growth = jnp.where(use & ~null, growth, 1)
    # u is taken from ξ̃, which gave the direction, so that a null step always meets (16).
    on_step, on_change = -t * old.coordinates, seen[1] - seen[2]
    metric = factor.updated(metric, t * old.vector, on_step, on_change, growth, use)

    p = factor.coordinates(metric, aggregate)
    d = jnp.where(state.is_level, _probe(state), -matmul(metric.factor, p))  # (5)
    desired = jnp.where(state.is_level, 0, jnp.sum(p * p) + 2 * locality)  # (7)
    return replace(
        state,
        steepest=steepest,
        bundle=Bundle(state.bundle.subgradient, aggregate, locality),
        metric=metric,
        direction=Direction(d, p, desired, reach),
    )


def _probe(state: State) -> Flat:
    """A zero from `jax.grad` need not be a subgradient, so look to both sides of x."""
    sizes = jnp.maximum(jnp.abs(state.x[0]), jnp.abs(state.units.start))
    sizes = jnp.where(sizes > 0, sizes, jnp.where(jnp.max(sizes) > 0, jnp.max(sizes), 1))
    way = PROBE_DISTANCE * sizes * vector.pattern(state.x)[0]
    return jnp.where(state.report.kind == Kind.FAILED, -way, way) - state.excess
