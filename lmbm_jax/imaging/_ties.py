"""Make the minimizer unique for the rule that differentiates it.

Where no data fixes a pixel, a nonsmooth prior often leaves it a range of optimal values: across a
gap in a signal, every monotone path has the same total variation. Such a minimizer has no
derivative. A small quadratic term picks the smoothest one, as in Tikhonov regularization, and
raises the objective there only by the square of its strength. The run itself never sees that term.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax.imaging._operators import difference, squared


def strength(
    roughness: Callable[[Array], Array], start: Array, channel_axis: int | None
) -> Float[Array, ""]:
    """Return the factor of `dirichlet_energy`, beside a prior of weight 1."""
    # The weakest that the linear solve of a derivative can still tell from nothing.
    share = 1e-3 if jnp.finfo(start.dtype).bits == 32 else 1e-4
    energy = dirichlet_energy(start, channel_axis)
    ratio = jnp.abs(roughness(start)) / jnp.where(energy > 0, energy, 1)
    return jax.lax.stop_gradient(share * ratio)


def dirichlet_energy(image: Array, channel_axis: int | None) -> Float[Array, ""]:
    """Return the Dirichlet energy Σ ‖∇u‖₂²."""
    channels = () if channel_axis is None else (channel_axis % image.ndim,)
    axes = (axis for axis in range(image.ndim) if axis not in channels)
    return jnp.sum(jnp.asarray(sum(squared(difference(image, axis, None)) for axis in axes)))
