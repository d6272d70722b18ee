"""Make the minimizer unique while it is being differentiated.

Where no data holds a pixel, a kinked prior often leaves it a range of equally good values: across a
gap in a signal, every monotone path has the same total variation. Such a minimizer has no
derivative. A faint quadratic term picks the smoothest one, and raises the objective at the result
only by the square of its strength. A call that is not differentiated is left exact.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax.imaging._operators import difference, squared


def strength(
    roughness: Callable[[Array], Array], start: Array, channel_axis: int | None, inputs: Any
) -> Float[Array, ""]:
    """The factor of `stretching`, beside a prior of weight 1. It is 0 unless `inputs` vary."""
    # The weakest that the linear solve of a derivative can still tell from nothing.
    share = 1e-3 if jnp.finfo(start.dtype).bits == 32 else 1e-4
    energy = stretching(start, channel_axis)
    ratio = jnp.abs(roughness(start)) / jnp.where(energy > 0, energy, 1)
    return jax.lax.stop_gradient(share * ratio * _is_differentiated(inputs).astype(ratio.dtype))


def stretching(image: Array, channel_axis: int | None) -> Float[Array, ""]:
    """Σ ‖∇u‖₂²."""
    channels = () if channel_axis is None else (channel_axis % image.ndim,)
    axes = (axis for axis in range(image.ndim) if axis not in channels)
    return jnp.sum(jnp.asarray(sum(squared(difference(image, axis, None)) for axis in axes)))


@jax.custom_jvp
def _is_differentiated(inputs: Any) -> Float[Array, ""]:
    return jnp.float32(0)


@_is_differentiated.defjvp
def _is_differentiated_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.float32(1), jnp.float32(0)
