"""These terms give a smoothed kink its primal-dual curvature, and keep its value and slope.

The true curvature of √(z² + μ²) falls as μ²/|z|³, so a Newton step takes no account of a kink until
it is very near. These terms raise it to about μ/z², which is what the barrier of an interior-point
method gives. Each takes μ, the share of that rise which is wanted, and the smoothed value and the
operands of a site.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._jaxpr import smoothing


@jax.custom_vjp
def where_convex(term: Array) -> Array:
    """Return the term, whose derivative counts only where f increases with it.

    So a concave kink becomes no more concave.
    """
    return term


where_convex.defvjp(
    lambda term: (term, None), lambda _, weight: (lax.stop_gradient(jnp.maximum(weight, 0)),)
)


def change_of(z: Array) -> Array:
    """Return 0, with the derivative of z."""
    z = jnp.where(jnp.isfinite(z), z, 0)
    return z - lax.stop_gradient(z)


def length(mu: Array, share: Array, value: Array, *_: Array) -> Array:
    """Give h = √(|z|² + μ²) the curvature μ/h² along z, in place of μ²/h³."""
    held = jnp.fmax(lax.stop_gradient(value), mu)
    return where_convex(share * mu / (held + mu) / held * change_of(value) ** 2 / 2)


def maximum(mu: Array, share: Array, _: Array, a: Array, b: Array) -> Array:
    difference = smoothing.difference(a, b)
    held = smoothing.length(mu, lax.stop_gradient(difference))
    nearness = mu / held
    return where_convex(share * nearness * (1 - nearness) / held * change_of(difference) ** 2 / 4)


def minimum(mu: Array, share: Array, value: Array, a: Array, b: Array) -> Array:
    return -maximum(mu, share, value, a, b)


def weights(mu: Array, share: Array, z: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the softmax, and weights that fall only with the squared distance from the maximum."""
    held = lax.stop_gradient(z)
    top, exponentials = smoothing.exponentials(mu, held, axes)
    wide = (mu / (mu + jnp.abs(smoothing.difference(top, held)))) ** 2
    softmax, wide = (each / jnp.sum(each, axes, keepdims=True) for each in (exponentials, wide))
    return softmax, (1 - share) * softmax + share * wide


def reduce_max(mu: Array, share: Array, _: Array, z: Array, axes: tuple[int, ...]) -> Array:
    change, (softmax, wide) = change_of(z), weights(mu, share, z, axes)

    def variance(weights: Array) -> Array:
        mean = jnp.sum(weights * change, axes, keepdims=True)
        return jnp.sum(weights * (change - mean) ** 2, axes)

    return where_convex((variance(wide) - variance(softmax)) / (2 * mu))


def split_max(
    mu: Array, share: Array, z: Array, axes: tuple[int, ...], replaced: Callable[[Array], Array]
) -> Array:
    """Return the quadratic model of the smoothed maximum, with its primal-dual curvature.

    Only a mean couples the entries in its Hessian, and that mean is `replaced`.
    """
    change, (softmax, wide) = change_of(z), weights(mu, share, z, axes)
    mean = replaced(jnp.sum(wide * change, axes, keepdims=True))
    terms = softmax * change + wide * (change - mean) ** 2 / (2 * mu)
    return smoothing.reduce_max(mu, lax.stop_gradient(z), axes) + jnp.sum(terms, axes)


def reduce_min(mu: Array, share: Array, value: Array, z: Array, axes: tuple[int, ...]) -> Array:
    return -reduce_max(mu, share, value, -z, axes)


def split_at(
    mu: Array, share: Array, values: tuple[Array, Array], a: Array, b: Array
) -> tuple[Array, Array]:
    return maximum(mu, share, values[0], a, b), minimum(mu, share, values[1], a, b)
