"""Bounds on the variables, by two-metric projection (Bertsekas, 1982).

The method works in the free variables. A variable is held if a step along the scaled aggregate
would take it to a bound or past it; it then moves straight to that bound. Every function takes
`None` for no bounds, and then adds nothing to the program.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lmbm_jax._method.vector import Vector, each

Free = tuple[Bool[Array, "..."], ...]


class Box(eqx.Module):
    """Each block is a scalar, or is shaped like the block of x."""

    lower: Vector
    upper: Vector


def clip(box: Box | None, x: Vector) -> Vector:
    return x if box is None else each(jnp.clip, x, box.lower, box.upper)


def restrict(free: Free | None, vector: Vector) -> Vector:
    """The vector with zeros for the held variables."""
    return vector if free is None else each(lambda f, v: jnp.where(f, v, 0), free, vector)


def free_variables(box: Box, x: Vector, descent: Vector) -> Free:
    def is_free(x: Array, step: Array, lower: Array, upper: Array) -> Array:
        blocked = ((step < 0) & (step <= lower - x)) | ((step > 0) & (step >= upper - x))
        return ~blocked & (lower < upper)

    return each(is_free, x, descent, box.lower, box.upper)


def feasible_direction(
    box: Box, x: Vector, free: Free, direction: Vector, descent: Vector
) -> Vector:
    """`direction` in the free variables, except out of the box, and to the bound in the others."""

    def merge(x: Array, free: Array, d: Array, step: Array, lower: Array, upper: Array) -> Array:
        outward = ((d < 0) & (x <= lower)) | ((d > 0) & (x >= upper))
        return jnp.where(free, jnp.where(outward, 0, d), jnp.clip(step, lower - x, upper - x))

    return each(merge, x, free, direction, descent, box.lower, box.upper)
