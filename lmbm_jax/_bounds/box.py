"""Bounds on the variables, by two-metric projection (Bertsekas, 1982).

The method works in the free variables. A variable is held if a short step against the aggregate
would take it to a bound or past it; it then moves straight to that bound. `clip` and `restrict`
take `None` for no bounds, and then add nothing to the program.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lmbm_jax._linalg.vector import Scalar, Vector, each

Free = tuple[Bool[Array, "..."], ...]


class Box(eqx.Module):
    """Each block is a scalar, or is shaped like the block of x."""

    lower: Vector
    upper: Vector


def clip(box: Box | None, x: Vector) -> Vector:
    return x if box is None else each(jnp.clip, x, box.lower, box.upper)


def restrict(free: Free | None, vector: Vector) -> Vector:
    """Return the vector with zeros for the held variables."""
    return vector if free is None else each(lambda f, v: jnp.where(f, v, 0), free, vector)


def free_variables(box: Box, x: Vector, descent: Vector, share: Scalar | float = 1.0) -> Free:
    """Return the variables that this share of `descent` takes to no bound. The share may be 0."""

    def is_free(x: Array, step: Array, lower: Array, upper: Array) -> Array:
        reach = share * step
        blocked = ((step < 0) & (reach <= lower - x)) | ((step > 0) & (reach >= upper - x))
        return ~blocked & (lower < upper)

    return each(is_free, x, descent, box.lower, box.upper)


def unblocked(box: Box | None, x: Vector, gradient: Vector) -> Free | None:
    """Return the variables that are neither fixed nor on a bound that −gradient points across."""
    return box and free_variables(box, x, each(jnp.negative, gradient), 0.0)


def feasible_direction(
    box: Box, x: Vector, free: Free, direction: Vector, descent: Vector
) -> Vector:
    """Return `direction` in the free variables, and `descent` up to the bound in the others.

    A free variable on a bound gets 0 if its direction points out of the box.
    """

    def merge(x: Array, free: Array, d: Array, step: Array, lower: Array, upper: Array) -> Array:
        outward = ((d < 0) & (x <= lower)) | ((d > 0) & (x >= upper))
        return jnp.where(free, jnp.where(outward, 0, d), jnp.clip(step, lower - x, upper - x))

    return each(merge, x, free, direction, descent, box.lower, box.upper)
