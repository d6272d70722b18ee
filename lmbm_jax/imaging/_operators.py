"""Linear operators on images: finite differences and blur."""

import functools
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from lmbm_jax.imaging._inputs import Spacing, as_float, as_image, as_psf, as_spacing, spatial_axes

Mode = Literal["reflect", "mirror", "nearest", "constant", "wrap", "valid"]
Step = Float[Array, ""] | None  # the spacing along one axis; None is 1, and costs nothing

# scipy.ndimage's name for each border, and jnp.pad's.
_PAD_MODES = {
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "constant": "constant",
    "wrap": "wrap",
}
# On a CPU the FFT overtakes direct convolution between 5 × 5 and 7 × 7.
_MOST_DIRECT_TAPS = 25


def differences(
    image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing = None
) -> tuple[Inexact[Array, "..."], ...]:
    """Return the forward differences (u[i + 1] − u[i]) / spacing, one array for each spatial axis.

    Each has the image's shape, and is 0 at the far border.
    """
    image, steps = on_grid(image, channel_axis, spacing)
    return tuple(difference(image, axis, step) for axis, step in steps.items())


def on_grid(
    image: ArrayLike, channel_axis: int | None, spacing: Spacing
) -> tuple[Inexact[Array, "..."], dict[int, Step]]:
    """Return the image in floats, and the step along each of its spatial axes."""
    image, channel_axis = as_image(image, channel_axis)
    axes = spatial_axes(image.shape, channel_axis, spacing)
    image = as_float(image)
    steps = as_spacing(spacing, len(axes), image.dtype)
    return image, dict.fromkeys(axes) if steps is None else dict(zip(axes, steps, strict=True))


def difference(image: Inexact[Array, "*shape"], axis: int, step: Step) -> Inexact[Array, "*shape"]:
    """Return (u[i + 1] − u[i]) / step along an axis, with 0 at its far end."""
    return _per(inside(_rise(image, axis, ahead=True), 0, 1, axis), step)


def second_difference(
    image: Inexact[Array, "*shape"], axis: int, step: Step
) -> Inexact[Array, "*shape"]:
    """Return (u[i + 1] − 2u[i] + u[i − 1]) / step² along an axis, with 0 at both its ends."""
    return _per(inner_difference(_rise(image, axis, ahead=True), axis, step), step)


def inner_difference(
    slopes: Inexact[Array, "*shape"], axis: int, step: Step
) -> Inexact[Array, "*shape"]:
    """Return (v[i] − v[i − 1]) / step along an axis, with 0 at both its ends."""
    return _per(inside(_rise(slopes, axis, ahead=False), 1, 1, axis), step)


def squared(values: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return |values|², written with no kink."""
    return values.real**2 + values.imag**2 if jnp.iscomplexobj(values) else values**2


def by_parts(function: Callable[[Array], Array], image: Array) -> Array:
    """Apply a function of real images to the real and the imaginary part."""
    if jnp.iscomplexobj(image):
        return jax.lax.complex(function(image.real), function(image.imag))
    return function(image)


def _per(change: Array, step: Step) -> Array:
    return change if step is None else change * (1 / step).astype(change.dtype)


def _rise(image: Array, axis: int, *, ahead: bool) -> Array:
    """Return u[i + 1] − u[i] along an axis, or u[i] − u[i − 1], with 0 beyond the border."""

    def pad(array: Array, before: int, after: int) -> Array:
        widths = [(0, 0, 0)] * array.ndim
        widths[axis] = (before, after, 0)
        return jax.lax.pad(array, jnp.zeros((), array.dtype), widths)

    if jax.typeof(image).sharding.mesh.size > 1:
        # No array changes its shape, so shards exchange one line of pixels.
        return pad(image, -1, 1) - image if ahead else image - pad(image, 1, -1)
    # The transpose of this form stores a padded array and slices it twice. That of the other pads
    # inside its kernel, which a CPU then does not vectorize.
    rises = pad(image, 0, 1) - pad(image, 1, 0)
    return pad(rises, -1, 0) if ahead else pad(rises, 0, -1)


def inside(image: Array, before: int, after: int, axis: int) -> Array:
    """Set to 0 the first `before` and the last `after` lines along an axis."""
    index = jax.lax.broadcasted_iota(jnp.int32, image.shape, axis)
    return jnp.where((index >= before) & (index < image.shape[axis] - after), image, 0)


def blur(
    image: ArrayLike, psf: ArrayLike, *, mode: Mode = "reflect", channel_axis: int | None = None
) -> Inexact[Array, "..."]:
    """Convolve each channel with a point-spread function, as `scipy.ndimage.convolve` does.

    Args:
        image: A real or complex image with any number of spatial axes.
        psf: One axis for each spatial axis, centred on index `size // 2`. It is used as given:
            unless it sums to 1, it changes the brightness.
        mode: What lies beyond the border of a row `a b c d`: "reflect" (`b a | a b c d`),
            "mirror" (`c b | a b c d`), "nearest" (`a a | a b c d`), "constant" (zeros) or "wrap"
            (`c d | a b c d`). "valid" assumes nothing, and returns only the pixels that need
            nothing from outside: `size - 1` fewer along each axis.
        channel_axis: The axis that holds the channels, or None for a grey image.
    """
    image, channel_axis = as_image(image, channel_axis)
    axes = spatial_axes(image.shape, channel_axis)
    return convolve(as_float(image), as_psf(psf, len(axes)), mode, axes)


def convolve(image: Array, psf: ArrayLike, mode: Mode, axes: tuple[int, ...]) -> Array:
    """Do as `blur` along these axes, of which there may be one fewer than the image has."""
    psf = jnp.asarray(psf, jnp.finfo(image.dtype).dtype)
    if mode == "valid":
        check_psf_fits(psf.shape, tuple(image.shape[axis] for axis in axes))
    elif mode not in _PAD_MODES:
        raise ValueError(f"`mode` must be one of {[*_PAD_MODES, 'valid']}; got {mode!r}.")
    each_channel = functools.partial(_convolve, psf=psf, mode=mode)
    for channel_axis in set(range(image.ndim)) - set(axes):
        each_channel = jax.vmap(each_channel, channel_axis, channel_axis)
    return by_parts(each_channel, image)


def margins(psf_shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """Return how far a blur reaches before and after a pixel, along each axis."""
    return [((size - 1) // 2, size // 2) for size in psf_shape]


def check_psf_fits(psf_shape: tuple[int, ...], spatial_shape: tuple[int, ...]) -> None:
    if any(size > length for size, length in zip(psf_shape, spatial_shape, strict=True)):
        raise ValueError(
            f"`psf` has shape {psf_shape}, which does not fit in the image's {spatial_shape}. "
            "The image is the first argument, and the point-spread function the second."
        )


def _convolve(image: Array, psf: Array, mode: Mode) -> Array:
    if mode != "valid":
        image = jnp.pad(image, margins(psf.shape), _PAD_MODES[mode])
    if psf.size <= _MOST_DIRECT_TAPS:
        return jax.lax.conv_general_dilated(
            image[None, None],
            jnp.flip(psf)[None, None],
            window_strides=(1,) * psf.ndim,
            padding="VALID",
            precision=jax.lax.Precision.HIGHEST,
        )[0, 0]
    # A circular convolution wraps only into its first `size - 1` entries, which are cut off.
    lengths = [_fast_length(length) for length in image.shape]
    circular = jnp.fft.irfftn(jnp.fft.rfftn(image, lengths) * jnp.fft.rfftn(psf, lengths), lengths)
    return jax.lax.slice(circular, [size - 1 for size in psf.shape], image.shape)


def _fast_length(length: int) -> int:
    """Return the first length from this one on with no prime factor above 5."""
    while math.gcd(length, 30 ** length.bit_length()) != length:
        length += 1
    return length
