"""These terms give a smoothed kink its primal-dual curvature, and keep its value and slope.

The true curvature of √(z² + μ²) falls as μ²/|z|³, so a Newton step takes no account of a kink until
it is very near. These terms raise it to about μ/z², which is what the barrier of an interior-point
method gives. Each takes μ, the smoothed value and the operands of a site.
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


def length(mu: Array, value: Array, *_: Array) -> Array:
    """For h = √(|z|² + μ²): μ/h² along z, in place of μ²/h³."""
    held = jnp.fmax(lax.stop_gradient(value), mu)
    return _where_convex(mu / (held + mu) / held * _change(value) ** 2 / 2)


def maximum(mu: Array, _: Array, a: Array, b: Array) -> Array:
    difference = smoothing.difference(a, b)
    held = smoothing.length(mu, lax.stop_gradient(difference))
    share = mu / held
    return _where_convex(share * (1 - share) / held * _change(difference) ** 2 / 4)


def minimum(mu: Array, value: Array, a: Array, b: Array) -> Array:
    return -maximum(mu, value, a, b)


def reduce_max(mu: Array, _: Array, z: Array, axes: tuple[int, ...]) -> Array:
    """Weights that fall with the square of the distance from the maximum replace the softmax's."""
    held, change = lax.stop_gradient(z), _change(z)
    top, exponentials = smoothing.exponentials(mu, held, axes)

    def variance(weights: Array) -> Array:
        weights /= jnp.sum(weights, axes, keepdims=True)
        mean = jnp.sum(weights * change, axes, keepdims=True)
        return jnp.sum(weights * (change - mean) ** 2, axes)

    wide = (mu / (mu + jnp.abs(smoothing.difference(top, held)))) ** 2
    return _where_convex((variance(wide) - variance(exponentials)) / (2 * mu))


def reduce_min(mu: Array, value: Array, z: Array, axes: tuple[int, ...]) -> Array:
    return -reduce_max(mu, value, -z, axes)


def split_at(mu: Array, values: tuple[Array, Array], a: Array, b: Array) -> tuple[Array, Array]:
    return maximum(mu, values[0], a, b), minimum(mu, values[1], a, b)
