"""Second-order corrections of a Newton step (Nocedal and Wright, section 15.6).

A straight step misses a curved kink by the square of its length, so a heavy kink would keep the
steps short. That is the Maratos effect. Corrections with the same factorization lead back to the
kink, and the line search follows the arc through the corrected point (Mayne and Polak, 1982).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from lmbm_jax._bounds import box as boxes
from lmbm_jax._bounds.barrier import FRACTION, Barrier
from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each
from lmbm_jax._metrics.interface import Arc, Direction
from lmbm_jax._task import Count, Value

# The most evaluations for one step.
EVALUATIONS = 24
# A point is corrected until it gains this share of what the slope promises.
SHARE = 0.1

# For a step, f_μ at its end and the change of the gradient that the Hessian does not foresee.
Remainder = Callable[[Vector], tuple[Value, Vector]]


class Corrector(NamedTuple):
    remainder: Remainder
    value: Value  # the oracle's, at x
    noise: Scalar  # the rounding noise in that value
    slack: Scalar  # the most that this noise may be where terms cancel
    budget: Count  # of the whole step


class _Iterate(NamedTuple):
    step_size: Scalar
    correction: Vector
    remainder: Vector  # that gave the correction
    change: Scalar  # the squared Hessian norm of the last change of the correction
    evaluations: Count
    is_done: Flag


def corrected(
    direction: Direction,
    inverse: Operator,
    corrector: Corrector,
    x: Vector,
    barrier: Barrier | None,
) -> Direction:
    """Correct the step until its end is low enough. If the corrections cannot, it is halved.

    If that fails too, the line search gets the straight step as it was.
    """
    d, zeros, old = direction.vector, vector.zeros_like(x), direction.conditions
    far, limit = (
        jnp.full_like(old.longest, jnp.inf),
        jnp.minimum(EVALUATIONS, corrector.budget // 2),
    )
    # A step is not cut for failing to show a decrease that rounding may hide.
    allowance = jnp.where(-direction.slope <= corrector.slack, corrector.slack, corrector.noise)
    room = None
    if barrier is not None:  # the fraction-to-the-boundary rule
        sides = barrier.box.lower, barrier.box.upper
        room = Box(*(each(lambda x, end: FRACTION * (end - x), x, side) for side in sides))

    def improve(now: _Iterate) -> _Iterate:
        straight, count = each(lambda d: now.step_size * d, d), now.evaluations + 1
        step, wanted = (
            each(jnp.add, straight, now.correction),
            -SHARE * now.step_size * direction.slope,
        )
        value, remainder = corrector.remainder(step)
        if barrier is not None:
            value += barrier.value(each(jnp.add, x, step)).astype(value.dtype)
        new = vector.subtract(
            boxes.clip(room, vector.subtract(straight, inverse(remainder))), straight
        )
        change = jnp.abs(
            dot(vector.subtract(new, now.correction), vector.subtract(remainder, now.remainder))
        )
        is_done = (corrector.value - value).astype(wanted.dtype) + allowance >= wanted
        onward = _Iterate(now.step_size, new, remainder, change, count, is_done)
        halved = _Iterate(now.step_size / 2, zeros, zeros, far, count, is_done)
        following = choose((wanted < change) & (change < now.change / 2), onward, halved)
        return choose(is_done, now._replace(evaluations=count, is_done=is_done), following)

    first = jnp.minimum(old.longest, 1)
    start = _Iterate(first, zeros, zeros, far, jnp.int32(0), ~(direction.slope < 0))

    def goes_on(now: _Iterate) -> Flag:
        can_show = (now.step_size == first) | (-now.step_size * direction.slope > corrector.slack)
        return ~now.is_done & can_show & (now.evaluations < limit)

    end = lax.while_loop(goes_on, improve, start)
    bend = each(lambda e: jnp.where(end.is_done, e, 0) / end.step_size**2, end.correction)
    # Elsewhere the arc misses the kink by a term of third order, so its slope says little.
    at_end = old._replace(longest=end.step_size, steepest_fall=far, steepest_rise=far)
    conditions = choose(end.is_done & (end.evaluations > 1), at_end, old)
    return direction._replace(conditions=conditions, arc=Arc(bend, end.evaluations))
