"""Each function here smooths a kinked one. It takes the smoothing parameter μ first, as fixed.

Derivatives are written out where JAX's own would cancel, overflow, or cost a second division.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def _squarable(z: Array) -> Array:
    """Return z, clipped to the range in which sums of a few squares are finite."""
    limit = math.sqrt(float(jnp.finfo(z.dtype).max)) / 4
    return jnp.clip(z, -limit, limit)


def _square(mu: Array) -> Array:
    """Return μ², kept from underflow and overflow."""
    return jnp.maximum(_squarable(mu) ** 2, 4 * float(jnp.finfo(mu.dtype).tiny))


def absolute(mu: Array, z: Array) -> Array:
    """Return sqrt(|z|² + μ²)."""
    return hypot(mu, z.real, z.imag) if jnp.iscomplexobj(z) else hypot(mu, z)


@jax.custom_jvp
def hypot(mu: Array, *sides: Array) -> Array:
    """Return sqrt(Σ side² + μ²)."""
    size = length(mu, *sides)
    for side in sides:
        size = jnp.maximum(size, jnp.abs(side))  # for a side too large to square
    return size


def length(mu: Array, *sides: Array) -> Array:
    return jnp.sqrt(sum((_squarable(side) ** 2 for side in sides), _square(mu)))


@hypot.defjvp
def _hypot_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    mu, *sides = primals
    if len(sides) == 1:
        return hypot(*primals), _sign(mu, *sides) * tangents[1]
    size = length(lax.stop_gradient(mu), *sides)
    pairs = zip(sides, tangents[1:], strict=True)
    terms: list[Array] = [_squarable(side) / size * tangent for side, tangent in pairs]
    return hypot(*primals), sum(terms[1:], terms[0])


@jax.custom_jvp
def _sign(mu: Array, z: Array) -> Array:
    """Return the slope of `absolute`."""
    return _squarable(z) / length(mu, z)


@_sign.defjvp
def _sign_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    size = length(*primals)
    return _sign(*primals), (primals[0] / size) ** 2 / size * tangents[1]  # μ²/h³


def root(mu: Array, s: Array) -> Array:
    """Return sqrt(s + μ²)."""
    return jnp.sqrt(s + _square(mu))


def shifted_root(mu: Array, s: Array) -> Array:
    """Return sqrt(s + μ²) − μ, which meets the 0 that a guard puts in its place at s = 0."""
    value = root(mu, s)
    return jnp.where(s < mu**2, jnp.minimum(s, mu**2) / (value + mu), value - mu)


def root_order(p: Array) -> Array:
    """Return the power that puts s in the units of the μ of s^p."""
    return jnp.where((p > 0) & (p < 1), lax.stop_gradient(p), 1)


def power(mu: Array, s: Array, p: Array) -> Array:
    """Return (s + μ^(1/p))^p, for 0 < p < 1. Any other power has no kink, and keeps its value."""
    limits, offset = jnp.finfo(s.dtype), jnp.where((p > 0) & (p < 1), mu ** (1 / root_order(p)), 0)
    offset = jnp.clip(offset, 4 * float(limits.tiny), float(limits.max) / 4)
    return (s + offset) ** p


def difference(a: Array, b: Array) -> Array:
    """Return a − b, and 0 between equal infinities."""
    tied = (a == b) & jnp.isinf(a)
    return jnp.where(tied, 0, a) - jnp.where(tied, 0, b)


def _lesser_share(mu: Array, lead: Array) -> Array:
    """Return (1 − |d|/h)/2 for h = sqrt(d² + μ²), without the cancellation."""
    size = length(mu, lead)
    return _square(mu) / 2 / (size * (size + jnp.abs(_squarable(lead))))


@jax.custom_jvp
def _shares(mu: Array, lead: Array) -> tuple[Array, Array]:
    """Return the slopes of `maximum` in a and in b."""
    lesser = _lesser_share(mu, lead)
    ahead = lead >= 0
    return jnp.where(ahead, 1 - lesser, lesser), jnp.where(ahead, lesser, 1 - lesser)


@_shares.defjvp
def _shares_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    size = length(*primals)
    change = (primals[0] / size) ** 2 / (2 * size) * tangents[1]  # μ²/(2h³)
    return _shares(*primals), (change, -change)


@jax.custom_jvp
def maximum(mu: Array, a: Array, b: Array) -> Array:
    """Return (a + b + sqrt((a − b)² + μ²))/2, the Chen–Harker–Kanzow–Smale smoothing."""
    lead = difference(a, b)
    # In a scan, JAX differentiates these bodies too. At a tie they select a, as |d| does.
    return jnp.where(lead >= 0, a, b) + _lesser_share(mu, lead) * length(mu, lead)


@maximum.defjvp
def _maximum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    mu, a, b = primals
    first, second = _shares(mu, difference(a, b))
    return maximum(*primals), first * tangents[1] + second * tangents[2]


def minimum(mu: Array, a: Array, b: Array) -> Array:
    return -maximum(mu, -a, -b)


def split_at(mu: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the smoothed max(a, b) and min(a, b)."""
    return maximum(mu, a, b), minimum(mu, a, b)


def clamp(mu: Array, z: Array, low: Array, high: Array) -> Array:
    """Return the smoothed low + (z − low)₊ − (z − high)₊, which stays between the limits."""
    low = jnp.minimum(low, high)
    # The function is symmetric. Reflecting the upper half keeps the two terms from cancelling.
    upper = difference(high, z) < difference(z, low)
    z, near, far = (
        jnp.where(upper, -z, z),
        jnp.where(upper, -high, low),
        jnp.where(upper, -low, high),
    )
    beyond = difference(z, far)
    value = maximum(mu, z, near) - maximum(mu, beyond, jnp.zeros((), z.dtype))
    return jnp.where(upper, -value, value)


def exponentials(mu: Array, z: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the maximum m, and exp((z − m)/μ)."""
    top = lax.stop_gradient(jnp.max(z, axes, keepdims=True))
    # XLA may round z differently in the maximum and in the difference. The limits keep the sum
    # positive and finite when μ is smaller than that rounding.
    limit = -math.log(float(jnp.finfo(z.dtype).tiny))
    ratio = difference(z, top) / jnp.maximum(mu, float(jnp.finfo(z.dtype).tiny))
    return top, jnp.exp(jnp.clip(ratio, -0.9 * limit, 0.1 * limit))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def reduce_max(mu: Array, z: Array, axes: tuple[int, ...]) -> Array:
    """Return μ·logsumexp(z/μ), as in Nesterov (2005)."""
    top, terms = exponentials(mu, z, axes)
    return jnp.squeeze(top, axes) + mu * jnp.log(jnp.sum(terms, axes))


@reduce_max.defjvp
def _reduce_max_jvp(axes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    mu, z = primals
    _, terms = exponentials(lax.stop_gradient(mu), z, axes)
    slope = jnp.sum(terms * tangents[1], axes) / jnp.sum(terms, axes)
    return reduce_max(mu, z, axes), slope


def reduce_min(mu: Array, z: Array, axes: tuple[int, ...]) -> Array:
    return -reduce_max(mu, -z, axes)
