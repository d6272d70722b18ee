"""Terms that widen the curvature of a smoothed kink, and change neither its value nor its slope.

The true curvature of √(z² + μ²) falls as μ²/|z|³, so a Newton step does not see a kink until it
is upon it. These terms raise it to about μ/z², which is what the barrier of an interior-point
method gives. Each takes the width, the smoothed value and the operands of a site.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._jaxpr import smoothing


@jax.custom_vjp
def _where_convex(term: Array) -> Array:
    """The term counts only where f rises with it, so a concave kink gets no more concave."""
    return term


_where_convex.defvjp(
    lambda term: (term, None), lambda _, weight: (lax.stop_gradient(jnp.maximum(weight, 0)),)
)


def _change(z: Array) -> Array:
    """0, with the slope of z."""
    z = jnp.where(jnp.isfinite(z), z, 0)
    return z - lax.stop_gradient(z)


def length(width: Array, value: Array, *_: Array) -> Array:
    """For h = √(|z|² + μ²): μ/h² along z, in place of μ²/h³."""
    held = jnp.fmax(lax.stop_gradient(value), width)
    return _where_convex(width / (held + width) / held * _change(value) ** 2 / 2)


def maximum(width: Array, _: Array, a: Array, b: Array) -> Array:
    difference = smoothing.difference(a, b)
    held = smoothing.length(width, lax.stop_gradient(difference))
    share = width / held
    return _where_convex(share * (1 - share) / held * _change(difference) ** 2 / 4)


def minimum(width: Array, value: Array, a: Array, b: Array) -> Array:
    return -maximum(width, value, a, b)


def reduce_max(width: Array, _: Array, z: Array, axes: tuple[int, ...]) -> Array:
    """Weights that fall with the square of the distance from the maximum replace the softmax's."""
    held, change = lax.stop_gradient(z), _change(z)
    top, exponentials = smoothing.exponentials(width, held, axes)

    def variance(weights: Array) -> Array:
        weights /= jnp.sum(weights, axes, keepdims=True)
        mean = jnp.sum(weights * change, axes, keepdims=True)
        return jnp.sum(weights * (change - mean) ** 2, axes)

    wide = (width / (width + jnp.abs(smoothing.difference(top, held)))) ** 2
    return _where_convex((variance(wide) - variance(exponentials)) / (2 * width))


def reduce_min(width: Array, value: Array, z: Array, axes: tuple[int, ...]) -> Array:
    return -reduce_max(width, value, -z, axes)


def split_at(width: Array, values: tuple[Array, Array], a: Array, b: Array) -> tuple[Array, Array]:
    return maximum(width, values[0], a, b), minimum(width, values[1], a, b)
