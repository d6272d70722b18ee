"""Inpainting starts from a cheap, smooth guess at the missing pixels.

A step of the solver carries information one pixel further into a hole. Filling from coarse to
fine crosses the widest hole at once.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


@functools.partial(jax.jit, static_argnames="axes")
def fill(
    image: Float[Array, "*shape"], missing: Bool[Array, "*#shape"], axes: tuple[int, ...]
) -> Float[Array, "*shape"]:
    """Replace each missing pixel by a mean of the known pixels near it along `axes`."""
    known = jnp.broadcast_to(~missing, image.shape).astype(image.dtype)
    values = jnp.where(missing, 0, image)
    longest = max(image.shape[axis] for axis in axes)

    def widen(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Each pass doubles the reach. Pixels that an earlier pass reached keep what they have.
        total, weight = state
        wide_total, wide_weight = (_spread(array, 1 << level, axes) for array in state)
        room = (1 - weight) / jnp.maximum(wide_weight, 1)
        return total + room * wide_total, weight + room * wide_weight

    total, weight = jax.lax.fori_loop(0, longest.bit_length(), widen, (values, known))
    # Rounding must not take a mean out of the known range, or a flat image would not stay flat.
    darkest = jnp.where(missing, jnp.inf, image).min(axes, keepdims=True)
    brightest = jnp.where(missing, -jnp.inf, image).max(axes, keepdims=True)
    mean = jnp.clip(total / jnp.where(weight > 0, weight, 1), darkest, brightest)
    return jnp.where(missing, jnp.where(weight > 0, mean, 0), image)


def _spread(array: Array, distance: Array, axes: tuple[int, ...]) -> Array:
    """Add to each pixel those `distance` away along each axis, taking 0 beyond the border."""
    for axis in axes:
        index = jax.lax.broadcasted_iota(distance.dtype, array.shape, axis)
        before = jnp.where(index >= distance, jnp.roll(array, distance, axis), 0)
        after = jnp.where(index + distance < array.shape[axis], jnp.roll(array, -distance, axis), 0)
        array = array + before + after
    return array
