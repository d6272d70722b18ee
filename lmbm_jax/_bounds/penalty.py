"""Bounds as an exact penalty, whose kinks a full matrix learns like any others.

The iteration minimizes f(Py) + Σ cᵢ|yᵢ − (Py)ᵢ| over all y, where P projects onto the box. That has
the minimizers of f for any c > 0, and f is only evaluated in the box. With cᵢ ≥ |ξᵢ|, each of its
subgradients is one of f plus a normal of the box, so a short aggregate means what it does without
bounds.
"""

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._bounds.box import Box, clip
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Scalar, Vector, each


def value(box: Box, weights: Vector, y: Vector) -> Scalar:
    return vector.dot(weights, each(jnp.abs, vector.subtract(y, clip(box, y))))


def subgradient(box: Box, weights: Vector, y: Vector, of_f: Vector) -> Vector:
    """Return a subgradient of the penalized function, given one of f.

    On a bound that −ξ points across, 0 lies between the slopes of both sides, and is chosen.
    """

    def entry(y: Array, weight: Array, slope: Array, lower: Array, upper: Array) -> Array:
        is_held = ((y == lower) & (slope > 0)) | ((y == upper) & (slope < 0)) | (lower == upper)
        outside = jnp.maximum(weight, jnp.abs(slope))
        inside = jnp.where(is_held & jnp.isfinite(slope), 0, slope)
        return jnp.where(y < lower, -outside, jnp.where(y > upper, outside, inside))

    return each(entry, y, weights, of_f, box.lower, box.upper)


def snapped(box: Box, weights: Vector, x: Vector, allowance: Scalar) -> Vector:
    """Return x with each variable on its bound, if that changes f by less than the allowance."""

    def entry(x: Array, weight: Array, *bounds: Array) -> Array:
        for bound in bounds:
            cost = jnp.where(weight > 0, weight, 1) * jnp.abs(x - bound)
            x = jnp.where((weight > 0) & (cost < allowance), bound, x)
        return x

    return each(entry, x, weights, box.lower, box.upper)
