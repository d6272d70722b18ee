"""Algorithm 2: the one line search, in the form of ask and tell.

The paper leaves the first trial step and the interpolation free. This search may also lengthen a
step, and for its first trials it asks for what the metric needs: the Wolfe curvature condition for
a serious step, and a nearby kink for a null step. Its step size is the paper's tθ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax import _options as constants
from lmbm_jax._bounds import box as boxes
from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose, while_loop
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._metrics.interface import Conditions
from lmbm_jax._options import Options
from lmbm_jax._status import Code, Kind, first_of
from lmbm_jax._task import Count, Value

# An oracle gives a value and a subgradient at a point. It may keep notes of its own, which it gets
# back at the next call.
Oracle = Callable[[Vector, Any], tuple[Value, Vector, Any]]
# It turns a function that does not depend on the oracle into one that is compiled.
Compile = Callable[..., Callable[..., Any]]

# After so many trials, a serious step need no longer meet the curvature condition.
WOLFE_TRIALS = 12
# The paper's search ends in exact arithmetic and with true subgradients. This ends it otherwise.
MAX_TRIALS = 40
# The factor by which a step that is too short grows.
GROWTH = 4


class Tolerances(NamedTuple):
    """How small a change of the oracle's value can be."""

    noise: Scalar  # One below this may be a rounding error.
    # Below this, the slopes at both ends give the change better than the values do (Hager and
    # Zhang, 2005). That needs a smooth oracle, and for any other it is 0.
    slack: Scalar
    negligible: Scalar  # One below this is of no interest.


class Line(eqx.Module):
    x: Vector
    value: Value
    direction: Vector  # d
    slope: Scalar  # ξ̃ᵀd
    desired_decrease: Scalar  # w. If it is 0, both d and −d are tried.
    first_step: Scalar  # t_I θ
    conditions: Conditions
    tolerances: Tolerances
    box: Box | None
    follows_null_step: Flag
    is_watchdog: Flag  # The first trial is accepted even if it goes uphill.
    is_restart: Flag  # Only x is evaluated.
    max_trials: Count
    options: Options = eqx.field(static=True)
    bend: Vector | None = None  # With it, the search follows the arc x + td + t² · bend.


class End(NamedTuple):
    """One end of the bracket."""

    step_size: Scalar
    gain: Scalar
    slope: Scalar


class Trial(NamedTuple):
    """A point y = x + s. Its gain is −inf if its value or subgradient is not finite."""

    step_size: Scalar
    point: Vector
    value: Value
    subgradient: Vector
    square: Scalar  # ξᵀξ
    length: Scalar  # ‖s‖
    gain: Scalar  # f(x) − f(y)
    locality: Scalar  # β, eq. (9)


class Search(NamedTuple):
    outcome: Code
    step_size: Scalar  # the next to try
    trials: Count
    lower: End  # t_A
    upper: End  # t_U
    last: Trial


def run(oracle: Oracle, line: Line, notes: Any, compile: Compile) -> tuple[Search, Any]:
    """Return the finished search, and the oracle's notes."""

    def try_point(carry: tuple[Search, Any]) -> tuple[Search, Any]:
        search, notes = carry
        point = compile(ask)(line, search.step_size)
        value, subgradient, notes = oracle(point, notes)
        return compile(tell)(line, search, point, value, subgradient), notes

    start = compile(begin)(line), notes
    return while_loop(lambda carry: carry[0].outcome == Kind.SEARCHING, try_point, start)


def begin(line: Line) -> Search:
    """Return the search before its first trial (Step 0)."""
    zero, zeros = jnp.zeros_like(line.slope), vector.zeros_like(line.x)
    return Search(
        outcome=first_of((line.max_trials > 0, Kind.SEARCHING), default=Kind.FAILED),
        step_size=jnp.where(line.is_restart, 0, line.first_step),
        trials=jnp.int32(0),
        lower=End(zero, zero, line.slope),
        upper=End(zero + jnp.inf, zero, zero),
        last=Trial(zero, zeros, line.value, zeros, zero, zero, zero, zero),
    )


def ask(line: Line, step_size: Scalar) -> Vector:
    """Return the next trial point: x + tθd of eq. (2), moved into the box."""
    moved = each(lambda x, d: x + step_size * d, line.x, line.direction)
    if line.bend is not None:
        moved = each(lambda y, bend: y + step_size**2 * bend, moved, line.bend)
    return (
        moved
        if line.box is None
        else vector.select(line.is_restart, moved, boxes.clip(line.box, moved))
    )


def tell(line: Line, search: Search, point: Vector, value: Value, subgradient: Vector) -> Search:
    """Take Steps 1 to 5, given the oracle's answer at the point that was asked for."""
    options, asked, (noise, _, negligible) = line.options, line.conditions, line.tolerances
    # This selection also has XLA store the subgradient, rather than compute it again for its sums.
    subgradient = vector.select(jnp.isfinite(value), subgradient, search.last.subgradient)
    trial, slope, error = _measure(line, search.step_size, point, value, subgradient)
    t, gain, trials = trial.step_size, trial.gain, search.trials + 1
    desired, fall, theta = line.desired_decrease, -line.slope, asked.shortening
    moves, is_finite, is_probe = trial.length > 0, jnp.isfinite(gain), desired == 0
    is_last = trials >= jnp.minimum(line.max_trials, MAX_TRIALS)

    def gains(share: float) -> Flag:
        is_lowest = gain >= search.lower.gain - noise
        return moves & is_lowest & (gain > 0) & (gain >= share * t * desired)

    is_short = (gains(constants.bracket_tolerance(options)) & (slope < 0)) | ~moves  # Step 1
    # Where rounding hides the decrease, the slope still says that the step is too short.
    is_short |= (
        (slope < -options.null_tolerance * desired) & (t * desired <= noise) & (gain >= -noise)
    )

    descends = gains(options.serious_tolerance) & (  # Step 2, (3)
        (jnp.abs(t) >= theta * options.min_step)
        | (trial.locality > constants.locality_tolerance(options) * theta * desired)
    )
    is_level = (slope >= -asked.steepest_fall * fall) & (slope / asked.steepest_rise <= fall)
    is_serious = descends & (
        is_level | is_probe | (is_short & (t >= asked.longest)) | (trials >= WOLFE_TRIALS) | is_last
    )
    is_serious |= line.is_watchdog & (trials == 1) & moves & is_finite

    extra = jnp.minimum(asked.interpolations, MAX_TRIALS // 2)  # leaves trials for a null step
    retries = line.follows_null_step & (gain < 0) & (trials <= extra)  # Step 3
    is_null = theta * slope - trial.locality >= -options.null_tolerance * theta * desired  # (4)
    is_null &= moves & is_finite & (desired > 0) & ~descends & ~retries
    is_near = error < jnp.maximum(asked.nearness * t * (slope + desired), negligible)
    is_null &= is_near & (search.lower.gain <= noise)

    is_hopeless = ~moves & (jnp.isfinite(search.upper.step_size) | (trials > 2))
    is_hopeless |= jnp.where(is_probe, ~moves | (trials > 1), ~(desired > 0))
    outcome = first_of(
        (line.is_restart, jnp.where(is_finite, Kind.RESTART, Kind.FAILED)),
        (is_serious, Kind.SERIOUS),
        (is_null, Kind.NULL),
        (is_last | is_hopeless, Kind.FAILED),
        default=Kind.SEARCHING,
    )
    here = End(t, gain, slope)
    lower, upper = (
        choose(is_short & moves, here, search.lower),
        choose(is_short, search.upper, here),
    )
    following = jnp.where(is_probe, -t, _next_step_size(line, t, lower, upper, trials))
    return Search(outcome, following, trials, lower, upper, trial)


def _measure(
    line: Line, t: Scalar, point: Vector, value: Value, subgradient: Vector
) -> tuple[Trial, Scalar, Scalar]:
    """Return the trial, the slope along the line there, and the linearization error at x.

    This is the one place that decides about NaN and infinity: such a point counts as too high.
    """
    step, direction, (noise, slack, _) = (
        vector.subtract(point, line.x),
        line.direction,
        line.tolerances,
    )
    if line.bend is not None:
        direction = each(lambda d, bend: d + 2 * t * bend, direction, line.bend)
    if line.box is not None:

        def unless_stopped(d: Array, y: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(((d < 0) & (y <= lower)) | ((d > 0) & (y >= upper)), 0, d)

        direction = each(unless_stopped, direction, point, line.box.lower, line.box.upper)
    slope, along, square, length = vector.dots(
        (direction, subgradient), (step, subgradient), (subgradient, subgradient), (step, step)
    )
    is_finite = jnp.isfinite(value) & jnp.isfinite(square) & jnp.isfinite(slope + along)
    compares = is_finite & ~line.is_restart
    slope, along = (jnp.where(is_finite, each, 0) for each in (slope, along))
    gain = (jnp.where(compares, line.value, 0) - jnp.where(compares, value, 0)).astype(t.dtype)

    by_slopes = -t * (line.slope + slope) / 2
    is_hidden = jnp.maximum(jnp.abs(gain), by_slopes) < jnp.minimum(noise, slack)
    is_hidden |= (slope < 0) & (gain <= 0) & (jnp.maximum(-gain, by_slopes) < slack)
    gain = jnp.where(is_hidden, by_slopes, gain)

    # At a far point, the linearization error is a small difference of large numbers.
    error = jnp.abs(gain + along) + jnp.finfo(t.dtype).eps * (jnp.abs(gain) + jnp.abs(along))
    power = line.options.distance_power
    distance = line.conditions.distance * jnp.where(t > 0, t, 1) ** (2 if power == 2 else power)
    locality = jnp.maximum(error - noise, distance)  # (9)
    gain = jnp.where(is_finite, gain, -jnp.inf)
    trial = Trial(t, point, value, subgradient, square, jnp.sqrt(length), gain, locality)
    return trial, slope, error


def _next_step_size(line: Line, t: Scalar, lower: End, upper: End, trials: Count) -> Scalar:
    """Return the step size of Step 5, or a longer one while there is no t_U."""
    is_bracketed, margin = jnp.isfinite(upper.step_size), line.options.interpolation_margin
    width = jnp.where(is_bracketed, upper.step_size, t) - lower.step_size
    # A fresh metric may be wrong by many orders, so while t_A = 0 the margin shrinks.
    least = jnp.where((lower.step_size > 0) | (trials == 1), margin, margin**3).astype(t.dtype)
    share = jnp.clip(_interpolate(lower, upper, width), least, 1 - margin)
    inside = lower.step_size + width * jnp.where(jnp.isfinite(upper.gain), share, margin)
    following = jnp.where(is_bracketed, inside, jnp.minimum(GROWTH * t, line.conditions.longest))
    return jnp.where((trials >= WOLFE_TRIALS) & (lower.gain > 0), lower.step_size, following)


def _interpolate(lower: End, upper: End, width: Scalar) -> Scalar:
    """Return the share of the bracket at which the interpolated slope is 0.

    The slope is taken to rise linearly over the widest interval that fits both ends. That is exact
    for a parabola and for |t − c|.
    """
    rise = upper.slope - lower.slope
    excess = lower.gain - jnp.where(jnp.isfinite(upper.gain), upper.gain, 0) - lower.slope * width
    centre = 1 - ratio(excess, rise * width)  # where the tangents meet
    root = centre + (2 * ratio(-lower.slope, rise) - 1) * jnp.minimum(centre, 1 - centre)
    parabola = jnp.clip(ratio(-lower.slope * width, 2 * excess), 0.1, 0.5)
    share = jnp.where((centre > 0) & (centre < 1) & (upper.slope > 0), root, parabola)
    # A function that grows faster than any parabola puts the meeting point near the far end.
    return jnp.where(upper.gain < lower.gain, jnp.minimum(share, parabola), share)
