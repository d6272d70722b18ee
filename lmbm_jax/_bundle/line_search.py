"""Algorithm 2, in parts, so that the loop can also run on the host."""

import equinox as eqx
import jax.numpy as jnp

from lmbm_jax import _options as constants
from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.vector import Scalar, Vector, ratio
from lmbm_jax._bundle import inside
from lmbm_jax._bundle.state import State
from lmbm_jax._status import Code, Kind, Status, first_of, is_status
from lmbm_jax._task import Count, Task, Value

# The paper's search ends in exact arithmetic and with true subgradients. This ends it otherwise.
MAX_TRIALS = 40
# The first step, as a share of the size of x.
FIRST_STEP = 0.1


class Trial(eqx.Module):
    """A point y = x + s at which f was evaluated."""

    step_size: Scalar  # t
    point: Vector
    step: Vector  # s as it is after rounding y
    value: Value
    subgradient: Vector
    square: Scalar  # ξᵀξ. It is not finite if any entry of ξ is not.
    length: Scalar  # ‖s‖
    slope: Scalar  # sᵀξ
    locality: Scalar  # β, eq. (9)
    gain: Scalar  # f(x) − f(y)


class Search(eqx.Module):
    outcome: Code
    step_size: Scalar  # the next t
    lower: Scalar  # t_A
    upper: Scalar  # t_U
    interpolations: Count  # i_I
    trials: Count
    last: Trial
    best_step_size: Scalar
    best_value: Value


def begin(state: State) -> Search:
    """Step 0. A state that has stopped gets a search that has ended."""
    zero, count = jnp.zeros_like(state.direction.first_step), jnp.int32(0)
    first = jnp.where(state.restarting, 0, state.direction.first_step)
    blank = vector.zeros_like(state.x)
    last = Trial(zero, blank, blank, state.value, blank, zero, zero, zero, zero, zero)
    running = is_status(state.status, Status.RUNNING)
    outcome = first_of((running, Kind.SEARCHING), default=Kind.FAILED)
    return Search(outcome, first, zero, first, count, count, last, zero, state.value)


def point_at(state: State, task: Task, step_size: Scalar) -> Vector:
    """x + tθd, eq. (2), moved into the box."""
    factor = step_size * state.direction.shortening
    moved = vector.each(
        lambda x, d, unit: x + factor * d * unit,
        state.x,
        state.direction.vector,
        state.scales.factors,
    )
    if task.box is None:
        return moved
    lowest = vector.select(state.best.value < state.value, state.best.x, state.x)
    is_last = ~is_status(state.verdict, Status.RUNNING)
    there = vector.select(is_last, inside.landed(task.box, lowest), boxes.clip(task.box, state.x))
    return vector.select(state.restarting, there, boxes.clip(inside.inner(task.box), moved))


def budget(task: Task) -> Count:
    """With bounds, the last evaluation is kept for `inside.landed`."""
    return task.max_evaluations - int(task.box is not None)


def distance_term(state: State, task: Task, length: Scalar) -> Scalar:
    """γ‖s‖^ω, for the problem in the units in which the first step has length 1."""
    unit = FIRST_STEP * state.units.length
    height = ratio(unit, state.units.identity) * unit
    weight, power = task.options.distance_weight, task.options.distance_power
    # Plain null steps are close to x already, and a large γ would keep them from proving anything.
    weight = jnp.where(state.patience.is_plain, min(weight, 1.0), weight)
    return weight * height * ratio(length, unit) ** (2 if power == 2 else power)


def judge(
    state: State, task: Task, search: Search, point: Vector, value: Value, subgradient: Vector
) -> Search:
    """Steps 1 to 5, given f and a subgradient at `point_at(search.step_size)`."""
    options, direction, t = task.options, state.direction, search.step_size
    step = vector.each(jnp.divide, vector.subtract(point, state.x), state.scales.factors)
    subgradient = vector.each(jnp.multiply, subgradient, state.scales.factors)
    square, slope, length = vector.dots(
        (subgradient, subgradient), (step, subgradient), (step, step)
    )
    length = jnp.sqrt(length)
    # This is the one place that decides about NaN and infinity: such a point counts as too high.
    finite = jnp.isfinite(value) & jnp.isfinite(square) & jnp.isfinite(slope)
    compares = finite & ~state.restarting
    gain = jnp.where(compares, state.value - jnp.where(compares, value, 0), -jnp.inf)
    gain = gain.astype(t.dtype)
    slope = jnp.where(finite, slope, 0)
    desired = direction.shortening * direction.desired_decrease  # θw, as ε^k = θ ε^I

    locality = jnp.maximum(jnp.abs(gain + slope), distance_term(state, task, length))
    descends = (gain > 0) & (gain >= constants.bracket_tolerance(options) * t * desired)
    lower, upper = jnp.where(descends, t, search.lower), jnp.where(descends, search.upper, t)

    serious = (gain > 0) & (gain >= options.serious_tolerance * t * desired)  # Step 2
    serious &= (t >= options.min_step) | (
        locality > constants.locality_tolerance(options) * desired
    )
    retry = (gain < 0) & (state.bundle.null_steps > 0)  # Step 3
    allowed = min(options.extra_interpolations, MAX_TRIALS // 2)  # leaves trials for a null step
    retry &= ~state.patience.is_plain & (search.interpolations < allowed)
    null = ratio(slope, t) - locality >= -options.null_tolerance * desired  # Step 4
    null &= finite & ~retry

    trials = search.trials + 1
    hopeless = (length == 0) | (trials >= MAX_TRIALS) | (direction.desired_decrease == 0)
    outcome = first_of(
        (state.restarting, Kind.RESTART),
        (serious, Kind.SERIOUS),
        (null & (length > 0) & (direction.desired_decrease > 0), Kind.NULL),
        (hopeless | (state.evaluations + trials >= budget(task)), Kind.FAILED),
        default=Kind.SEARCHING,
    )
    last = Trial(t, point, step, value, subgradient, square, length, slope, locality, gain)
    improves = jnp.isfinite(value) & (value < search.best_value)
    return Search(
        outcome=outcome,
        step_size=_interpolate(last, lower, upper, desired, options.interpolation_margin),
        lower=lower,
        upper=upper,
        interpolations=search.interpolations + (retry & finite).astype(jnp.int32),
        trials=trials,
        last=last,
        best_step_size=jnp.where(improves, t, search.best_step_size),
        best_value=jnp.where(improves, value, search.best_value),
    )


def _interpolate(
    trial: Trial, lower: Scalar, upper: Scalar, desired: Scalar, margin: float
) -> Scalar:
    """Step 5: interpolation while t_A = 0, and bisection afterwards.

    The paper leaves the procedure free, and uses a parabola. At a kink, the point where the
    tangents at both ends meet was measured to be better.
    """
    expected = trial.step_size * desired
    parabola = ratio(expected, 2 * (expected - trial.gain))
    tangents = ratio(trial.slope + trial.gain, trial.slope + expected, parabola)
    share = jnp.where(jnp.isfinite(trial.gain), tangents, parabola)
    share = jnp.where(lower > 0, 0.5, jnp.clip(jnp.nan_to_num(share), margin, 1 - margin))
    return lower + share * (upper - lower)
