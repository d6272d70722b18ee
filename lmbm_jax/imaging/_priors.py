"""Priors: scalar measures of how rough an image is, summed over its pixels.

Each takes a real or complex image with any number of spatial axes, and a `spacing` by which the
differences along each axis are divided. Each has a finite `jax.grad` everywhere, flat regions
included.
"""

import functools
import itertools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from lmbm_jax.imaging._inputs import Spacing, as_array, as_image, count
from lmbm_jax.imaging._operators import difference, differences, on_grid, second_difference, squared


def total_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Isotropic total variation, Σ ‖∇u‖₂, of each channel on its own.

    This is the prior of `skimage.restoration.denoise_tv_chambolle`.
    """
    return jnp.sum(_root(_squared_slope(image, channel_axis, spacing)))


def anisotropic_total_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Σ ‖∇u‖₁, which favours edges that run along the axes."""
    slopes = differences(image, channel_axis=channel_axis, spacing=spacing)
    if jnp.iscomplexobj(slopes[0]):
        return jnp.sum(_add(_root(squared(slope)) for slope in slopes))
    return jnp.sum(_add(map(jnp.abs, slopes)))


def coupled_total_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Colour total variation, Σ √(Σ_channels ‖∇u‖₂²).

    An edge costs less when the channels share it, which suppresses colour fringes. On a grey
    image this is `total_variation`.
    """
    image, channel_axis = as_image(image, channel_axis)
    squares = _squared_slope(image, channel_axis, spacing)
    if channel_axis is not None:
        squares = jnp.sum(squares, channel_axis)
    return jnp.sum(_root(squares))


def second_order_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Σ ‖∇²u‖, the Frobenius norm of the Hessian, of each channel on its own.

    Ramps cost nothing, so smooth shading does not turn into a staircase.
    """
    image, steps = on_grid(image, channel_axis, spacing)
    pure = [squared(second_difference(image, axis, step)) for axis, step in steps.items()]
    mixed = [
        2 * squared(difference(difference(image, *first), *second))
        for first, second in itertools.combinations(steps.items(), 2)
    ]
    return jnp.sum(_root(_add(pure + mixed)))


def log_total_variation(
    image: ArrayLike,
    *,
    edge: ArrayLike = 0.5,
    channel_axis: int | None = None,
    spacing: Spacing = None,
) -> Float[Array, ""]:
    """The nonconvex prior Σ edge · log(1 + ‖∇u‖₂ / edge), of each channel on its own.

    Steps well below `edge` cost what they do under total variation. Higher ones cost less, and
    so keep more of their contrast.
    """
    edge = as_array(edge, "edge")
    if edge.ndim != 0 or count(lambda value: ~np.isfinite(value) | (value <= 0), edge):
        raise ValueError(f"`edge` must be a finite, positive scalar; got {edge}.")
    slope = _root(_squared_slope(image, channel_axis, spacing))
    edge = jnp.asarray(edge, slope.dtype)
    return edge * jnp.sum(jnp.log1p(slope / edge))


def _squared_slope(image: ArrayLike, channel_axis: int | None, spacing: Spacing) -> Array:
    return _add(map(squared, differences(image, channel_axis=channel_axis, spacing=spacing)))


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _root(squares: Array) -> Array:
    """A square root whose slope at 0 is 0 rather than infinite."""
    positive = squares > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, squares, 1)), 0)
