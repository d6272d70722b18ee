"""When a round ends, and when the run does.

A small w says only that nothing is to be gained within the reach of D, and D may have shrunk too
soon. So the run goes on with a fresh D that is as large as rounding allows. It succeeds if w
becomes small again, and f has not fallen on the way.
"""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra.vector import Flag, Scalar
from lmbm_jax._bundle.full.state import State
from lmbm_jax._status import Code, Kind, Status, first_of
from lmbm_jax._task import Task, has_run_off

# A round ends when w is this share of the allowed error.
DEPTH = 1e-3
# f counts as 0 below this share of what the start's size does to it, as x = 0 has no rounding.
ZERO = 1e-13
# A round ends after this many steps, and five more for each variable, that achieve nothing.
PATIENCE = 50
# The run has stalled after this many rounds in a row that neither gain nor pass.
RETRIES = 3


def measured(state: State, task: Task) -> State:
    """The state with the error that `tol` allows at x: tol·|f|, with two exceptions.

    If |f| is far above the range over which f varies, that range takes its place. And no relative
    error can be reached at a minimum of 0, so there f must be lost in the rounding of x.
    """
    units, slopes = state.units, jnp.abs(state.bundle.subgradient[0])
    height = jnp.abs(state.value).astype(slopes.dtype)
    fall = (units.start_value - state.value).astype(slopes.dtype)
    sensitivity = jnp.sum(slopes * jnp.abs(state.x[0]))
    noise = 2 * task.epsilon * (height + sensitivity)
    floor = 8 * noise + ZERO * jnp.sum(slopes * jnp.abs(units.start))
    floor = jnp.where(floor > 0, floor, ZERO * units.variation)
    is_zero = (height <= floor) & ((height <= task.tol * fall) | (height == 0))
    error = jnp.maximum(
        task.tol * jnp.minimum(height, jnp.maximum(fall, sensitivity)),
        jnp.minimum(task.tol, 8 * task.epsilon) * height,
    )
    error = jnp.where(is_zero, floor, error)
    goal = jnp.maximum(DEPTH * error, noise)
    return replace(state, round=replace(state.round, error=error, goal=goal, noise=noise))


def conclude(state: State, task: Task, invalid: Code) -> State:
    """The state with its status. If the round is over, the next step begins another."""
    old, desired, kind = state.round, state.direction.desired_decrease, state.report.kind
    advances = (state.value < old.value_mark - old.goal.astype(state.value.dtype)) | (
        desired < old.desired_mark / 2
    )
    advances |= kind == Kind.RESTART
    idle = jnp.where(advances, 0, old.idle + 1)
    probes = jnp.where(state.is_level & (kind == Kind.FAILED), old.probes + 1, 0)
    is_over = (kind == Kind.FAILED) | (idle > PATIENCE + 5 * state.excess.size)
    is_over = (is_over | ~(desired > old.goal)) & ~state.is_level

    gain = (old.first_value - state.best.value).astype(desired.dtype)
    is_fruitless = is_over & (old.number > 1) & (gain <= jnp.maximum(old.error / 2, old.noise))
    # Neither rounding nor an underflow may be what has made w small.
    is_resolved = (old.noise <= 2 * old.error) & (_least_error(desired) <= old.error)
    passes = is_fruitless & is_resolved & (desired <= old.error)
    fruitless = jnp.where(is_fruitless, old.fruitless + 1, jnp.where(is_over, 0, old.fruitless))
    status = first_of(
        (invalid != int(Status.RUNNING), invalid),
        (_has_run_off(state), Status.UNBOUNDED),
        (passes | (probes >= 2), Status.CONVERGED),
        (state.evaluations >= task.max_evaluations, Status.MAX_EVALUATIONS),
        (fruitless >= RETRIES, Status.STALLED),
        default=Status.RUNNING,
    )
    new = replace(
        old,
        fruitless=fruitless,
        idle=idle,
        value_mark=jnp.where(advances, state.value, old.value_mark),
        desired_mark=jnp.where(advances, desired, old.desired_mark),
        probes=probes,
    )
    return replace(state, round=new, restarting=is_over, status=status)


def _least_error(like: Scalar) -> float:
    return float(jnp.finfo(like.dtype).tiny) / DEPTH


def _has_run_off(state: State) -> Flag:
    units, size = state.units, jnp.max(jnp.abs(state.x[0]))
    height = jnp.maximum(jnp.abs(units.start_value).astype(size.dtype), units.variation)
    fall = (units.start_value - state.value).astype(size.dtype)
    return has_run_off(size, units.length, fall, height)
