"""Step 4 of Algorithm 1, and the other reasons to stop.

The paper compares w and q with a fixed ε. Here both are compared with an error that is relative
to f, so that the test does not depend on units, and that a constant added to f cannot loosen.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import when
from lmbm_jax._algebra.vector import Flag, Scalar, Vector
from lmbm_jax._bundle.line_search import Search, budget
from lmbm_jax._bundle.state import Patience, State, Units
from lmbm_jax._status import Code, Kind, Status, first_of
from lmbm_jax._task import Task, Value, has_run_off

# Evaluations without a decrease beyond rounding, after which the memory is cleared.
PATIENCE = 100
# A decrease below this share of `tol` is no reason to go on.
NEGLIGIBLE = 1e-4
# The run has stalled when clearing the memory this many times in a row has not helped.
RETRIES = 2
# f counts as zero below this share of `tol` times its sensitivity.
ZERO = 1e-3
# ‖ξ̃‖ times the size of x bounds the error of a convex f, but overstates it by far.
CERTIFICATE_SLACK = 10
# A gradient is judged as if the curvature on the scale of x were at most this multiple of |f|.
CURVATURE = 25
# x is at rest after a serious step shorter than this share of its size.
AT_REST = 0.01
# The most that a start larger than 1 may raise the sensitivity to.
FAR_SENSITIVITY = 400


class Accuracy(NamedTuple):
    error: Scalar  # the error in f that `tol` allows
    spread: Scalar  # the range of f on the scale of x
    at_zero: Flag  # f has fallen to 0, as far as `tol` can tell


def sensitivity(units: Units, x: Vector, subgradient: Vector) -> Scalar:
    """Σ|ξᵢ||xᵢ|, with |xᵢ| no less than at the start, since a minimizer at 0 has no size.

    A far start would make any f look like 0, and cannot be told from large units of both f and x.
    So where both are large, the start counts for less, which only makes the tests stricter.
    """

    def total(cap: float) -> Scalar:
        def term(g: Array, x: Array, start: Array) -> Array:
            return jnp.sum(jnp.abs(g) * jnp.maximum(jnp.abs(x), jnp.minimum(jnp.abs(start), cap)))

        return vector.total(term, subgradient, x, units.start)

    return jnp.maximum(total(1.0), jnp.minimum(total(jnp.inf), FAR_SENSITIVITY))


def accuracy(units: Units, task: Task, value: Value, sensitivity: Scalar) -> Accuracy:
    """What `tol` asks for at this point: an error of tol·|f|, with two exceptions.

    If |f| is far above the range over which f varies, that range takes its place. And no relative
    error can be reached at a minimum of 0, so there the floor is what a small relative change of x
    does to f.
    """
    height = jnp.abs(value).astype(sensitivity.dtype)
    fall = (units.start_value - value).astype(sensitivity.dtype)
    spread = jnp.maximum(jnp.maximum(fall, units.variation), sensitivity)
    reach = jnp.where(sensitivity > 0, sensitivity, jnp.where(fall > 0, 0, units.variation))
    floor = _zero_share(task) * reach
    is_zero = height <= floor
    error = jnp.where(is_zero, floor, task.tol * jnp.minimum(height, spread))
    return Accuracy(error, spread, is_zero & (height < task.tol * fall))


def _zero_share(task: Task) -> Scalar:
    return jnp.minimum(task.tol, jnp.maximum(ZERO * task.tol, 2 * task.epsilon))


def error_bound(state: State, task: Task, size: Scalar) -> Scalar:
    """An upper bound on the error of `accuracy` that reads no vector."""
    reach = 2 * size * jnp.sqrt(state.bundle.subgradient_square) + state.units.variation
    return task.tol * jnp.abs(state.value).astype(size.dtype) + _zero_share(task) * reach


def is_optimal(state: State, task: Task, size: Scalar) -> Flag:
    is_near = state.direction.desired_decrease <= error_bound(state, task, size)
    return when(is_near, lambda: _passes_test(state, task, size), jnp.bool_(False))


def _passes_test(state: State, task: Task, size: Scalar) -> Flag:
    bundle, direction = state.bundle, state.direction
    goal = accuracy(
        state.units, task, state.value, sensitivity(state.units, state.x, state.subgradient)
    )
    slack = direction.residual * size  # the part of q that is not in w
    # Near a smooth minimum the error goes with the square of the gradient, so rounding ends the
    # descent while the gradient is still large. Only then is curvature assumed: a long, flat
    # valley has little. An aggregate must always bound the error by itself.
    height = jnp.abs(state.value).astype(size.dtype)
    is_spent = (direction.desired_decrease <= 4 * task.epsilon * height) | (
        state.patience.failures > 0
    )
    # In units that were only estimated, the size of x is a poor guide to how far it may be off.
    is_rescaled = state.scales.trusted_from > 0
    bend = jnp.where(is_rescaled, height, CURVATURE * height)
    bound = jnp.where(is_rescaled, goal.error, CERTIFICATE_SLACK * goal.error)
    curved = jnp.sqrt(goal.error) * jnp.sqrt(jnp.minimum(goal.spread, bend))
    allowed = jnp.maximum(jnp.where((bundle.null_steps == 0) & is_spent, curved, 0), bound)
    passes = (direction.desired_decrease <= goal.error) & ((slack <= allowed) | goal.at_zero)
    # The test looks only as far as the size of x, which means nothing while x is still on its way.
    passes &= (state.report.kind != Kind.SERIOUS) | (state.report.length <= AT_REST * size)
    # A product that underflows is no zero, and a zero subgradient is checked first.
    largest = vector.total(lambda v: jnp.sum(jnp.abs(v)), bundle.subgradient)
    underflow = largest < jnp.finfo(largest.dtype).tiny ** 0.5 * vector.size(state.x) ** 0.5
    return jnp.where(largest == 0, state.patience.probes >= 2, passes & (~underflow | goal.at_zero))


def wait(state: State, task: Task, search: Search, kind: Code) -> tuple[State, Flag]:
    """Count the work since f last fell. The flag says that the memory is to be cleared."""
    old = state.patience
    height = jnp.abs(state.value).astype(task.tol.dtype)
    fall = (state.units.start_value - state.value).astype(height.dtype)
    negligible = NEGLIGIBLE * task.tol * jnp.minimum(height, fall)
    least = jnp.maximum(4 * task.epsilon * height, negligible).astype(state.value.dtype)
    fell = state.value < old.mark - least
    fell |= kind == Kind.RESTART
    probed = (kind == Kind.FAILED) & (state.direction.desired_decrease == 0)
    desired = state.direction.desired_decrease
    halved = old.is_plain & (kind == Kind.NULL) & (desired < old.desired_mark / 2)
    idle = jnp.where(fell | halved, 0, old.idle + search.trials)
    stuck = (kind == Kind.FAILED) | (idle >= PATIENCE)
    patience = Patience(
        mark=jnp.where(fell, state.value, old.mark),
        idle=jnp.where(stuck, 0, idle),
        failures=jnp.where(fell, 0, old.failures + stuck.astype(jnp.int32)),
        probes=jnp.where(probed, old.probes + 1, 0),
        desired_mark=jnp.where(stuck, jnp.inf, jnp.where(halved, desired, old.desired_mark)),
    )
    return replace(state, patience=patience), stuck


def status(state: State, task: Task, size: Scalar) -> Code:
    units = state.units
    height = jnp.maximum(jnp.abs(units.start_value).astype(size.dtype), units.variation)
    fall = (units.start_value - state.value).astype(size.dtype)
    return first_of(
        (has_run_off(size, units.length, fall, height), Status.UNBOUNDED),
        (is_optimal(state, task, size), Status.CONVERGED),
        (state.evaluations >= budget(task), Status.MAX_EVALUATIONS),
        (state.patience.failures > RETRIES, Status.STALLED),
        default=Status.RUNNING,
    )
