"""Algorithm 2 for a full matrix, in parts, so that the loop can also run on the host.

A serious step must also cross the kink ahead, by the weak Wolfe condition, so that its pair teaches
D that kink. So the search can lengthen the step.
"""

import equinox as eqx
import jax.numpy as jnp

from lmbm_jax._algebra.branching import choose
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, ratio
from lmbm_jax._bundle.full import walls
from lmbm_jax._bundle.full.state import Flat, State
from lmbm_jax._bundle.line_search import MAX_TRIALS
from lmbm_jax._status import Code, Kind, Status, first_of, is_status
from lmbm_jax._task import Best, Count, Task, Value

# The share of the slope that may be left at the end of a serious step.
WOLFE = 0.9
# By this factor a step may grow: from one search to the next, and from one trial to the next.
GROWTH = 4
# A null step is taken once a shorter step could gain at most this share of tw.
NEAR = 0.03
# The share of the allowed error that moving a variable onto its bound may cost.
SETTLING = 0.1


class Trial(eqx.Module):
    """A point y = x + td at which f was evaluated."""

    step_size: Scalar  # t
    point: Flat
    excess: Flat
    value: Value
    subgradient: Flat  # of f
    locality: Scalar  # β, eq. (9) with γ = 0
    gain: Scalar
    descends: Flag  # by condition (3)


class Search(eqx.Module):
    outcome: Code
    step_size: Scalar  # the next t
    lower: Scalar  # t_A
    upper: Scalar  # t_U
    trials: Count
    kept: Trial  # the one that the step will use
    best: Best


def begin(state: State) -> Search:
    """A state that has stopped gets a search that has ended."""
    direction, count = state.direction, jnp.int32(0)
    first = jnp.minimum(ratio(GROWTH * direction.reach, direction.desired_decrease, 1.0), 1)
    zero = jnp.zeros_like(first)
    (x,), (own,), no = state.x, state.bundle.subgradient, jnp.bool_(False)
    here = Trial(zero, x, state.excess, state.value, own, zero, zero, no)
    running = is_status(state.status, Status.RUNNING)
    outcome = first_of((running, Kind.SEARCHING), default=Kind.FAILED)
    return Search(outcome, first, zero, zero + jnp.inf, count, here, state.best)


def point_at(state: State, task: Task, step_size: Scalar) -> Vector:
    return _moved(state, task, step_size)[:1]


def _moved(state: State, task: Task, step_size: Scalar) -> tuple[Flat, Flat]:
    x, excess = walls.moved(task.box, *state.x, state.excess, step_size * state.direction.vector)
    start = walls.settled(task.box, *state.x, state.steepest, SETTLING * state.round.error)
    return jnp.where(state.restarting, start, x), jnp.where(state.restarting, 0, excess)


def judge(
    state: State, task: Task, search: Search, point: Vector, value: Value, subgradient: Vector
) -> Search:
    """Given f and a subgradient at `point_at(search.step_size)`."""
    t, d, desired = search.step_size, state.direction.vector, state.direction.desired_decrease
    (y,), (of_f,), excess = point, subgradient, _moved(state, task, t)[1]
    # A point with a NaN or an infinity counts as too high.
    finite = jnp.isfinite(value) & jnp.isfinite(jnp.sum(of_f * of_f)) & jnp.isfinite(y).all()
    compares = finite & ~state.restarting
    new = walls.subgradient(task.box, y, excess, state.steepest, jnp.where(compares, of_f, 0))
    gain = jnp.where(compares, state.value - jnp.where(compares, value, 0), -jnp.inf)
    gain = gain.astype(t.dtype) - walls.rise(task.box, state.steepest, state.excess, excess)
    step = jnp.where(compares, (y - state.x[0]) + (excess - state.excess), 0)
    slope, noise = jnp.sum(d * new), state.round.noise
    locality = jnp.maximum(jnp.abs(gain + jnp.sum(step * new)) - noise, 0)

    expected = t * desired
    descends = (gain > 0) & (gain >= task.options.serious_tolerance * expected)  # (3)
    trial = Trial(t, y, excess, value, of_f, locality, gain, descends)
    is_steep = slope < -WOLFE * desired
    # Where rounding hides the fall of f, the slope still says that the step is too short.
    is_short = descends | (compares & is_steep & (expected <= noise) & (gain >= -noise))
    lower, upper = jnp.where(is_short, t, search.lower), jnp.where(is_short, search.upper, t)

    null = compares & ~descends & (slope - locality >= -task.options.null_tolerance * desired)
    null &= (search.kept.gain <= noise) & (desired > 0)
    is_near = locality <= jnp.maximum(NEAR * expected, state.round.goal)
    # If no nearer point is found, one that is about as near as `tol` can tell will do.
    null &= is_near | (locality <= GROWTH * state.round.error)
    trials = search.trials + 1
    is_over = (trials >= MAX_TRIALS) | (state.evaluations + trials >= task.max_evaluations)
    is_over |= (upper < 1.1 * lower) | (lower > GROWTH ** (MAX_TRIALS / 2)) | ~(desired > 0)
    kept = choose(descends | null | state.restarting, trial, search.kept)
    outcome = first_of(
        (state.restarting, Kind.RESTART),
        (null & is_near, Kind.NULL),
        ((descends & ~is_steep) | (is_over & kept.descends), Kind.SERIOUS),
        (is_over & (kept.step_size > 0), Kind.NULL),
        (is_over, Kind.FAILED),
        default=Kind.SEARCHING,
    )
    improves = jnp.isfinite(value) & (value < search.best.value) & jnp.isfinite(y).all()
    return Search(
        outcome=outcome,
        step_size=_next_step_size(trial, slope, desired, lower, upper, trials),
        lower=lower,
        upper=upper,
        trials=trials,
        kept=kept,
        best=choose(improves, Best(point, value), search.best),
    )


def _next_step_size(
    trial: Trial, slope: Scalar, desired: Scalar, lower: Scalar, upper: Scalar, trials: Count
) -> Scalar:
    """While t_A = 0, a little beyond where the tangents at both ends meet.

    A fresh metric may be wrong by many orders, so each further trial cuts the step by more.
    """
    t = trial.step_size
    meeting = ratio(trial.locality, t * (slope + desired))
    most = jnp.maximum(0.5 ** trials.astype(t.dtype), 1e-3)
    share = jnp.clip(jnp.where(jnp.isfinite(trial.gain), 1.5 * meeting, 0), most / 5, most)
    longer = jnp.where(trials == 1, 2 * t, GROWTH * t)
    between = jnp.sqrt(lower) * jnp.sqrt(jnp.where(jnp.isfinite(upper), upper, 0))
    return jnp.where(jnp.isfinite(upper), jnp.where(lower > 0, between, share * t), longer)
