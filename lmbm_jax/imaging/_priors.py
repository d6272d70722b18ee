"""Priors: scalar measures of how rough an image is, summed over its pixels.

Each takes an image with any number of spatial axes. Each has a finite `jax.grad` everywhere,
flat regions included.
"""

import functools
import itertools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from lmbm_jax.imaging._inputs import as_array, as_float, count, spatial_axes
from lmbm_jax.imaging._operators import difference, differences, second_difference


def total_variation(image: ArrayLike, *, channel_axis: int | None = None) -> Float[Array, ""]:
    """Isotropic total variation, Σ ‖∇u‖₂, of each channel on its own.

    This is the prior of `skimage.restoration.denoise_tv_chambolle`.
    """
    return jnp.sum(_root(_squared_slope(image, channel_axis)))


def anisotropic_total_variation(
    image: ArrayLike, *, channel_axis: int | None = None
) -> Float[Array, ""]:
    """Σ ‖∇u‖₁, which favours edges that run along the axes."""
    return jnp.sum(_add(map(jnp.abs, differences(image, channel_axis=channel_axis))))


def coupled_total_variation(
    image: ArrayLike, *, channel_axis: int | None = None
) -> Float[Array, ""]:
    """Colour total variation, Σ √(Σ_channels ‖∇u‖₂²).

    An edge costs less when the channels share it, which suppresses colour fringes. On a grey
    image this is `total_variation`.
    """
    squares = _squared_slope(image, channel_axis)
    if channel_axis is not None:
        squares = jnp.sum(squares, channel_axis)
    return jnp.sum(_root(squares))


def second_order_variation(
    image: ArrayLike, *, channel_axis: int | None = None
) -> Float[Array, ""]:
    """Σ ‖∇²u‖, the Frobenius norm of the Hessian, of each channel on its own.

    Ramps cost nothing, so smooth shading does not turn into a staircase.
    """
    image = as_float(image)
    axes = spatial_axes(image.shape, channel_axis)
    pure = [second_difference(image, axis) ** 2 for axis in axes]
    mixed = [
        2 * difference(difference(image, first), second) ** 2
        for first, second in itertools.combinations(axes, 2)
    ]
    return jnp.sum(_root(_add(pure + mixed)))


def log_total_variation(
    image: ArrayLike, *, edge: ArrayLike = 0.5, channel_axis: int | None = None
) -> Float[Array, ""]:
    """The nonconvex prior Σ edge · log(1 + ‖∇u‖₂ / edge), of each channel on its own.

    Steps well below `edge` cost what they do under total variation. Higher ones cost less, and
    so keep more of their contrast.
    """
    edge = as_array(edge, "edge")
    if edge.ndim != 0 or count(lambda value: ~np.isfinite(value) | (value <= 0), edge):
        raise ValueError(f"`edge` must be a finite, positive scalar; got {edge}.")
    slope = _root(_squared_slope(image, channel_axis))
    edge = jnp.asarray(edge, slope.dtype)
    return edge * jnp.sum(jnp.log1p(slope / edge))


def _squared_slope(image: ArrayLike, channel_axis: int | None) -> Array:
    return _add(step**2 for step in differences(image, channel_axis=channel_axis))


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _root(squares: Array) -> Array:
    """A square root whose slope at 0 is 0 rather than infinite."""
    positive = squares > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, squares, 1)), 0)
