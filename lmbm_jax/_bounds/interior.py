"""Projected steps on f as written stop just short of the bounds, and x is put on them at the end.

f often has a kink on a bound, as |x| has at x ≥ 0. A subgradient taken there may say that f falls
into the box where it rises, and the variable would leave its bound again and again.
"""

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg.vector import Flag, Vector, each, total

# The share of its size, or of the width of the box, by which a start is moved off a bound.
PUSH = 1e-2


def inner(box: Box) -> Box:
    """Return the box less a float or two at each end, where it has room for that."""

    def margin(bound: Array) -> Array:
        info = jnp.finfo(bound.dtype)
        least = 4 * float(info.tiny) ** 0.5  # so that f can square it
        return jnp.maximum(float(info.eps) * jnp.where(jnp.isinf(bound), 0, jnp.abs(bound)), least)

    def end(bound: Array, other: Array, side: int) -> Array:
        has_room = side * (other - bound) > 2 * (margin(bound) + margin(other))
        return jnp.where(has_room, bound + side * margin(bound), bound)

    return Box(
        each(lambda lower, upper: end(lower, upper, 1), box.lower, box.upper),
        each(lambda lower, upper: end(upper, lower, -1), box.lower, box.upper),
    )


def can_push(box: Box, x: Vector) -> Flag:
    """Return whether some variable is on a bound, and is not fixed there."""

    def is_on_bound(x: Array, lower: Array, upper: Array) -> Array:
        return jnp.any(((x <= lower) | (x >= upper)) & (lower < upper))

    return total(is_on_bound, x, box.lower, box.upper)


def pushed(box: Box, x: Vector) -> Vector:
    """Move the variables that are on a bound well inside (Wächter and Biegler, 2006)."""

    def push(x: Array, lower: Array, upper: Array) -> Array:
        room = PUSH * jnp.minimum(upper - lower, jnp.maximum(jnp.abs(x), 1))
        return jnp.where(x <= lower, x + room, jnp.where(x >= upper, x - room, x))

    return each(push, x, box.lower, box.upper)


def snapped(box: Box, x: Vector) -> Vector:
    """Return x with the variables that are on an end of the inner box moved to the bound."""

    def snap(x: Array, lower: Array, upper: Array, low: Array, high: Array) -> Array:
        return jnp.where(x <= low, lower, jnp.where(x >= high, upper, x))

    ends = inner(box)
    return each(snap, x, box.lower, box.upper, ends.lower, ends.upper)
