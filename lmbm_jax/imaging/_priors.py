"""A prior is a scalar measure of how rough an image is, summed over its pixels.

Each takes a real or complex image with any number of spatial axes, and a `spacing` by which the
differences along each axis are divided. Each has a finite `jax.grad` everywhere, flat regions
included.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact
from scipy import fft

from lmbm_jax._api.solve import solve
from lmbm_jax.imaging._inputs import Spacing, as_array, as_image, count
from lmbm_jax.imaging._operators import (
    Step,
    difference,
    differences,
    inner_difference,
    inside,
    on_grid,
    second_difference,
    squared,
)

# The chroma of a photograph varies far less than its luma, so a change in it costs this much more.
CHROMA = 2.5
# The side of a cosine filter.
DCT_SIDE = 5


def total_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Return the isotropic total variation, Σ ‖∇u‖₂, of each channel on its own.

    This is the prior of Rudin, Osher and Fatemi (1992), and of
    `skimage.restoration.denoise_tv_chambolle`.
    """
    return jnp.sum(_root(_squared_slope(image, channel_axis, spacing)))


def anisotropic_total_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Return Σ ‖∇u‖₁, which favours edges that run along the axes."""
    slopes = differences(image, channel_axis=channel_axis, spacing=spacing)
    if jnp.iscomplexobj(slopes[0]):
        return jnp.sum(_add(_root(squared(slope)) for slope in slopes))
    return jnp.sum(_add(map(jnp.abs, slopes)))


def coupled_total_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Return the colour total variation, Σ √(Σ_channels ‖∇u‖₂²).

    An edge costs less when the channels share it, which suppresses colour fringes. On a grey
    image this is `total_variation`.
    """
    image, channel_axis = as_image(image, channel_axis)
    squares = _squared_slope(image, channel_axis, spacing)
    if channel_axis is not None:
        squares = jnp.sum(squares, channel_axis)
    return jnp.sum(_root(squares))


def luma_chroma_total_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Return the `coupled_total_variation` of luma and chroma, if there are three channels."""
    image, steps = on_grid(image, channel_axis, spacing)
    parts = _luma_and_chroma(image, steps)
    squares = [squared(difference(part, *along)) for part in parts for along in steps.items()]
    return jnp.sum(_coupled_norm(squares, steps))


def second_order_variation(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> Float[Array, ""]:
    """Return Σ ‖∇²u‖, the Frobenius norm of the Hessian, of each channel on its own.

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
    """Return the nonconvex prior Σ edge · log(1 + ‖∇u‖₂ / edge), of each channel on its own.

    Steps well below `edge` cost what they do under total variation. Higher ones cost less, and
    so keep more of their contrast.
    """
    return _log_penalty(_root(_squared_slope(image, channel_axis, spacing)), edge)


def total_generalized_variation(
    image: ArrayLike,
    field: ArrayLike | None = None,
    *,
    ratio: ArrayLike = 2.0,
    channel_axis: int | None = None,
    spacing: Spacing = None,
) -> Float[Array, ""]:
    """Return the minimum over vector fields v of Σ ‖∇u − v‖₂ + ratio · Σ ‖(∇v + ∇vᵀ) / 2‖.

    This is the second-order prior of Bredies, Kunisch and Pock (2010). It keeps edges as total
    variation does, and ramps cost nothing. The channels are coupled, and three are taken as RGB
    and compared in luma and chroma.

    The calls of this package minimize over the image and the field together, and return the field
    as `aux["field"]`. They do so for a `functools.partial` of this function too.

    Args:
        image: The image u.
        field: The field v, with one array like the image for each spatial axis. With it, the
            result is the sum for that field. Without it, each call runs `solve` to find the field.
            So in an objective of your own, make the field a variable that starts at 0.
        ratio: The weight of the second sum. The larger, the closer to total variation.
        channel_axis: The axis that holds the channels, or None for a grey image.
        spacing: The distance between pixels along each spatial axis.
    """
    image, steps = on_grid(image, channel_axis, spacing)
    ratio = _positive(ratio, "ratio", image)
    zeros = jnp.zeros((len(steps), *image.shape), image.dtype)
    if field is None:
        return solve(lambda field: _generalized(image, field, ratio, steps), zeros).fun
    if np.shape(field) != zeros.shape:
        raise ValueError(f"`field` has shape {np.shape(field)}, but needs {zeros.shape}.")
    return _generalized(image, jnp.asarray(field, image.dtype), ratio, steps)


def _generalized(
    image: Array, field: Inexact[Array, "axes ..."], ratio: Array, steps: dict[int, Step]
) -> Float[Array, ""]:
    """Return the two sums of total generalized variation for a given field.

    With the field ∇u, the second sum is `second_order_variation`, at the border too.
    """
    first, second = [], []
    components = (_apart(component, steps) for component in field)
    for part, *slopes in zip(_luma_and_chroma(image, steps), *components, strict=True):
        slope = dict(zip(steps, slopes, strict=True))
        for axis, step in steps.items():
            first.append(squared(difference(part, axis, step) - slope[axis]))
            second.append(squared(inner_difference(slope[axis], axis, step)))
        for a, b in itertools.combinations(steps, 2):
            shear = difference(slope[a], b, steps[b]) + difference(slope[b], a, steps[a])
            second.append(squared(inside(inside(shear, 0, 1, a), 0, 1, b)) / 2)
    return jnp.sum(_coupled_norm(first, steps)) + ratio * jnp.sum(_coupled_norm(second, steps))


def dct_sparsity(
    image: ArrayLike,
    *,
    edge: ArrayLike = 0.05,
    channel_axis: int | None = None,
    spacing: Spacing = None,
) -> Float[Array, ""]:
    """Return the nonconvex prior Σ edge · log(1 + |c| / edge) / 25, over local cosine coefficients.

    The c are the orthonormal cosine transforms of the 5 × 5 blocks around all pixels, without their
    means, and with the border reflected. It keeps texture that total variation flattens. The
    channels are coupled, and three are taken as RGB and compared in luma and chroma. With d spatial
    axes, a block has 5ᵈ pixels, which is also the divisor.

    Args:
        image: The image.
        edge: Coefficients well above this are hardly shrunk. The default is for a white of 1.
        channel_axis: The axis that holds the channels, or None for a grey image.
        spacing: The distance between pixels along each spatial axis. A coefficient is multiplied
            by the ratio of its frequency in those units to its frequency in pixels.
    """
    image, steps = on_grid(image, channel_axis, spacing)
    squares = [squared(_cosine_filters(part, steps)) for part in _luma_and_chroma(image, steps)]
    return _log_penalty(_coupled_norm(squares, steps, leading=1), edge) / DCT_SIDE ** len(steps)


def unwrapped(prior: Callable[..., Array]) -> Callable[..., Array]:
    """Return the function inside a `functools.partial`."""
    return unwrapped(prior.func) if isinstance(prior, functools.partial) else prior


def _cosine_filters(image: Array, steps: dict[int, Step]) -> Inexact[Array, "filters ..."]:
    """Return the local cosine coefficients of the image, without the means of the blocks.

    The filters are separable, so they are applied along one axis after the other.
    """
    basis = jnp.asarray(fft.dct(np.eye(DCT_SIDE), axis=0, norm="ortho"), image.dtype)
    widths = [(DCT_SIDE // 2 * (axis in steps),) * 2 for axis in range(image.ndim)]
    found = jnp.pad(image, widths, "symmetric")
    for axis in reversed(steps):
        length, at = image.shape[axis], found.ndim - image.ndim + axis
        shifts = [jax.lax.slice_in_dim(found, i, i + length, axis=at) for i in range(DCT_SIDE)]
        found = jnp.tensordot(basis, jnp.stack(shifts), 1, precision="highest")
    found = found.reshape(-1, *image.shape)[1:]
    if any(step is None for step in steps.values()):
        return found
    spacing = jnp.asarray(list(steps.values()))[:, None]
    frequency = np.indices((DCT_SIDE,) * len(steps)).reshape(len(steps), -1)[:, 1:]
    direction = jnp.asarray(frequency / np.linalg.norm(frequency, axis=0), spacing.dtype)
    scale = jnp.linalg.norm(direction / spacing, axis=0).astype(found.dtype)
    return found * scale.reshape(-1, *[1] * image.ndim)


def _luma_and_chroma(image: Array, steps: dict[int, Step]) -> list[Array]:
    """Return RGB in an orthonormal opponent basis, with the chroma scaled up. Leave all else."""
    parts = _apart(image, steps)
    if len(parts) != 3:
        return parts
    red, green, blue = parts
    return [
        (red + green + blue) * (1 / math.sqrt(3)),
        (red - blue) * (CHROMA / math.sqrt(2)),
        (red - 2 * green + blue) * (CHROMA / math.sqrt(6)),
    ]


def _apart(image: Array, steps: dict[int, Step]) -> list[Array]:
    """Split three channels. A CPU is twice as fast on separate arrays as on a stack of them."""
    for axis in set(range(image.ndim)) - set(steps):
        if image.shape[axis] == 3:
            return jnp.split(image, 3, axis)
    return [image]


def _coupled_norm(squares: list[Array], steps: dict[int, Step], leading: int = 0) -> Array:
    """Return the root of the sum over the list, and over the channels."""
    total = _add(squares)
    channels = [axis for axis in range(leading, total.ndim) if axis - leading not in steps]
    return _root(jnp.sum(total, channels) if channels else total)


def _log_penalty(sizes: Array, edge: ArrayLike) -> Float[Array, ""]:
    edge = _positive(edge, "edge", sizes)
    return edge * jnp.sum(jnp.log1p(sizes / edge))


def _positive(value: ArrayLike, name: str, like: Array) -> Float[Array, ""]:
    value = as_array(value, name)
    if value.ndim != 0 or count(lambda value: ~np.isfinite(value) | (value <= 0), value):
        raise ValueError(f"`{name}` must be a finite, positive scalar; got {value}.")
    return jnp.asarray(value, jnp.finfo(like.dtype).dtype)


def _squared_slope(image: ArrayLike, channel_axis: int | None, spacing: Spacing) -> Array:
    return _add(map(squared, differences(image, channel_axis=channel_axis, spacing=spacing)))


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _root(squares: Array) -> Array:
    """Return a square root whose slope at 0 is 0 rather than infinite."""
    positive = squares > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, squares, 1)), 0)
