"""A line search for a smooth function, which lengthens a step as readily as it shortens one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.box import Box
from lmbm_jax._algebra.branching import choose, when
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._smooth.barrier import Barrier
from lmbm_jax._status import Code, Kind, first_of
from lmbm_jax._task import Count, Oracle, Value

# The share of the fall that the first slope promises, which a step must gain.
SUFFICIENT = 1e-4
# After so many trials any such step will do, and after so many the search fails.
PICKY_TRIALS, MAX_TRIALS = 12, 30
GROWTH = 4


class Line(NamedTuple):
    x: Vector
    value: Value
    direction: Vector
    slope: Scalar  # at x, with the barrier's. It is negative.
    box: Box | None
    barrier: Barrier | None
    is_exact: Flag  # whether the slope must halve. Otherwise it need only rise by a tenth.
    is_bold: Flag  # whether the full step is taken even if it goes uphill
    is_restart: Flag  # whether only x is to be evaluated
    noise: Scalar  # changes of the value below this are rounding errors
    slack: Scalar  # and so is a rise below this, if the slope still falls
    trials: Count  # the most that may be made


class Probe(NamedTuple):
    step_size: Scalar
    gain: Scalar
    slope: Scalar


class Search(NamedTuple):
    outcome: Code
    step_size: Scalar  # the next to try
    trials: Count
    lower: Probe  # the longest step known to be too short
    upper: Probe  # the shortest known to be too long
    gain: Scalar  # at the last point tried, which the rest describe too
    point: Vector
    value: Value
    gradient: Vector
    length: Scalar  # of the step
    size: Scalar  # of the point
    square: Scalar  # of the gradient
    longest: Scalar  # step size that the barrier allows


def run(oracle: Oracle, line: Line) -> Search:
    def try_point(search: Search) -> Search:
        search = at_next_point(line, search)
        return told(line, search, *oracle(search.point))

    return lax.while_loop(is_searching, try_point, begin(line))


def is_searching(search: Search) -> Flag:
    return search.outcome == Kind.SEARCHING


def at_next_point(line: Line, search: Search) -> Search:
    moved = each(lambda x, d: x + search.step_size * d, line.x, line.direction)
    return search._replace(point=boxes.clip(line.box, moved))


@jax.jit
def told(line: Line, search: Search, value: Value, gradient: Vector) -> Search:
    """The search after it has seen the function at its point."""
    return _judge(line, *_probe(line, search._replace(value=value, gradient=gradient)))


@jax.jit
def begin(line: Line) -> Search:
    zero = jnp.zeros_like(line.slope)
    longest, barrier = zero + jnp.inf, line.barrier
    if barrier is not None:
        longest = when(barrier.weight > 0, lambda: barrier.longest(line.x, line.direction), longest)
    return Search(
        outcome=first_of((line.trials > 0, Kind.SEARCHING), default=Kind.FAILED),
        step_size=jnp.where(line.is_restart, 0, jnp.minimum(1, longest)),
        trials=jnp.int32(0),
        lower=Probe(zero, zero, line.slope),
        upper=Probe(zero + jnp.inf, zero, zero),
        gain=zero,
        point=vector.zeros_like(line.x),
        value=line.value,
        gradient=vector.zeros_like(line.x),
        length=zero,
        size=zero,
        square=zero,
        longest=longest,
    )


def _probe(line: Line, search: Search) -> tuple[Search, Probe]:
    """A point where anything is not finite has a gain of −inf."""
    t, point, value, gradient = search.step_size, search.point, search.value, search.gradient
    step, direction = vector.subtract(point, line.x), line.direction
    if line.box is not None:

        def unless_stopped(d: Array, y: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(((d < 0) & (y <= lower)) | ((d > 0) & (y >= upper)), 0, d)

        direction = each(unless_stopped, direction, point, line.box.lower, line.box.upper)
    slope, square, *squares = vector.dots(
        (direction, gradient), (gradient, gradient), (step, step), (point, point)
    )
    is_finite = jnp.isfinite(value) & jnp.isfinite(square)
    gain = jnp.where(line.is_restart, 0, line.value) - jnp.where(is_finite, value, 0)
    gain = gain.astype(t.dtype)
    if (barrier := line.barrier) is not None:
        rise, push = when(
            barrier.weight > 0,
            lambda: (barrier.change(line.x, step), dot(direction, barrier.gradient(point))),
            (jnp.zeros_like(t), jnp.zeros_like(t)),
        )
        gain, slope = gain - rise, slope + push
    is_finite &= jnp.isfinite(gain) & jnp.isfinite(slope)
    slope = jnp.where(is_finite, slope, 0)
    # Where rounding hides the change of the value, the slopes at both ends still give it.
    by_slopes = -t * (line.slope + slope) / 2
    is_hidden = jnp.maximum(jnp.abs(gain), by_slopes) <= line.noise
    is_hidden |= (slope < 0) & (gain <= 0) & (jnp.maximum(-gain, by_slopes) <= line.slack)
    gain = jnp.where(is_finite, jnp.where(is_hidden, by_slopes, gain), -jnp.inf)
    length, size = map(jnp.sqrt, squares)
    search = search._replace(gain=gain, length=length, size=size, square=square)
    return search, Probe(t, gain, slope)


def _judge(line: Line, search: Search, probe: Probe) -> Search:
    trials, t, fall, moves = search.trials + 1, probe.step_size, -line.slope, search.length > 0
    descends = moves & (probe.gain > 0) & (probe.gain >= SUFFICIENT * t * fall)
    is_lower = descends & (probe.gain >= search.lower.gain - line.noise)
    is_short = (is_lower & (probe.slope < 0)) | ~moves
    is_level = jnp.where(
        line.is_exact, jnp.abs(probe.slope) <= fall / 2, probe.slope >= -0.9 * fall
    )
    is_last = trials >= jnp.minimum(line.trials, MAX_TRIALS)
    will_do = is_level | (is_short & (t >= search.longest)) | (trials >= PICKY_TRIALS) | is_last
    is_hopeless = ~(fall > 0) | (~moves & (jnp.isfinite(search.upper.step_size) | (trials > 2)))
    outcome = first_of(
        (line.is_restart & jnp.isfinite(probe.gain), Kind.RESTART),
        (~line.is_restart & is_lower & will_do, Kind.SERIOUS),
        (line.is_bold & (trials == 1) & moves & jnp.isfinite(probe.gain), Kind.SERIOUS),
        (line.is_restart | is_last | is_hopeless, Kind.FAILED),
        default=Kind.SEARCHING,
    )
    lower = choose(is_short & moves, probe, search.lower)
    upper = choose(is_short, search.upper, probe)
    is_bracketed = jnp.isfinite(upper.step_size)
    following = jnp.where(
        is_bracketed,
        _between(lower, upper._replace(step_size=jnp.where(is_bracketed, upper.step_size, t))),
        jnp.minimum(GROWTH * t, search.longest),
    )
    following = jnp.where((trials >= PICKY_TRIALS) & (lower.gain > 0), lower.step_size, following)
    return search._replace(
        outcome=outcome, step_size=following, trials=trials, lower=lower, upper=upper
    )


def _between(lower: Probe, upper: Probe) -> Scalar:
    """Where the slope is 0, if it rises evenly over the widest stretch that fits both ends.

    That is exact for a parabola, and comes close to the tip of a V, which a smoothed kink is.
    """
    width, rise = upper.step_size - lower.step_size, upper.slope - lower.slope
    is_finite = jnp.isfinite(upper.gain)
    excess = lower.gain - jnp.where(is_finite, upper.gain, 0) - lower.slope * width
    centre = 1 - ratio(excess, rise * width)  # where the tangents meet
    root = centre + (2 * ratio(-lower.slope, rise) - 1) * jnp.minimum(centre, 1 - centre)
    parabola = jnp.clip(ratio(-lower.slope * width, 2 * excess), 0.1, 0.5)
    share = jnp.where((centre > 0) & (centre < 1) & (upper.slope > 0), root, parabola)
    # A function that grows faster than any parabola puts the meeting point near the far end.
    share = jnp.where(upper.gain < lower.gain, jnp.minimum(share, parabola), share)
    least = jnp.where(lower.step_size > 0, 0.05, 1e-4).astype(share.dtype)
    return lower.step_size + width * jnp.where(is_finite, jnp.clip(share, least, 0.9), 0.1)
