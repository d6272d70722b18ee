"""Turn images, masks, weights and point-spread functions, as people load them, into clean arrays.

Shapes and dtypes are always checked. Values are checked unless they are being traced.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

# The distance between pixels: one number, or one for each spatial axis. None stands for 1.
Spacing = ArrayLike | Sequence[ArrayLike] | None


def as_array(value: Any, name: str, *, real: bool = True) -> Array | np.ndarray:
    """Return an array of numbers. Host data stays there, so that it can be checked under `jit`."""
    if isinstance(value, jax.Array):
        array = value
    else:
        array = np.asarray(value)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)  # FITS is big-endian
    kinds = jnp.bool, jnp.integer, jnp.floating if real else jnp.inexact
    if not any(jnp.issubdtype(array.dtype, kind) for kind in kinds):
        raise TypeError(
            f"`{name}` must be an array of {'real ' if real else ''}numbers; got "
            f"{type(value).__name__} with dtype {array.dtype}."
        )
    return array


def as_image(
    image: Any, channel_axis: int | None, name: str = "image"
) -> tuple[Array | np.ndarray, int | None]:
    """Return the pixels and their channel axis, which is inferred for a Pillow colour image."""
    if not hasattr(image, "getbands"):
        return as_array(image, name, real=False), channel_axis
    if image.mode in ("P", "PA"):  # its array holds indices into the palette
        pixels = np.asarray(image.convert("RGBA"))[..., :3]
        if channel_axis is None and (pixels == pixels[..., :1]).all():
            pixels = pixels[..., 0]
    else:
        pixels = as_array(image, name)
    return pixels, -1 if channel_axis is None and pixels.ndim == 3 else channel_axis


def as_float(image: ArrayLike, name: str = "image") -> Inexact[Array, "..."]:
    """Scale integers as `skimage.img_as_float` does. All but double precision becomes single."""
    array, _ = as_image(image, None, name)
    if array.dtype in (np.float64, np.complex64, np.complex128):
        return jnp.asarray(array)  # single precision unless x64 is on
    if np.iscomplexobj(array):
        return jnp.asarray(array.astype(np.complex64))
    if not jnp.issubdtype(array.dtype, jnp.integer):
        return jnp.asarray(array.astype(np.float32))
    if array.dtype.itemsize > 2:
        # Dividing by the largest int64 would turn photon counts into a black image.
        raise TypeError(
            f"`{name}` has dtype {array.dtype}, which does not say what value is white. Convert "
            f"it to floats (`{name} / 255`, or `{name}.astype(float)` for counts), uint8 or uint16."
        )
    scaled = array.astype(np.float32) / np.iinfo(array.dtype).max
    return jnp.maximum(scaled, -1.0) if array.dtype.kind == "i" else jnp.asarray(scaled)


def spatial_axes(
    shape: tuple[int, ...], channel_axis: int | None, spacing: Spacing = None
) -> tuple[int, ...]:
    """Return every axis but that of the channels.

    A shape that suggests a wrong `channel_axis` is refused. A spacing for every axis says that all
    of them are spatial.
    """
    ndim = len(shape)
    if ndim == 0 or 0 in shape:
        raise ValueError(f"`image` needs at least one axis and one pixel; got shape {shape}.")
    if channel_axis is None:
        is_volume = spacing is not None and _stacked(spacing).shape == (ndim,)
        if ndim >= 3 and (shape[-1] in (2, 3, 4) or shape[0] in (3, 4)) and not is_volume:
            guess = -1 if shape[-1] in (2, 3, 4) else 0
            raise ValueError(
                f"`image` has shape {shape}, which looks like colour: pass `channel_axis={guess}`. "
                "If it is a thin grey volume, pass `image[..., None]` with `channel_axis=-1`."
            )
        return tuple(range(ndim))
    try:
        channel_axis = operator.index(channel_axis)
    except TypeError:
        raise TypeError(
            "`channel_axis` must be None or an integer (a static one under `jit`); "
            f"got {channel_axis!r}."
        ) from None
    if not -ndim <= channel_axis < ndim:
        raise ValueError(f"`channel_axis={channel_axis}` is out of range for shape {shape}.")
    if ndim == 1 or (ndim == 2 and shape[channel_axis] > 4):
        raise ValueError(
            f"`image` has shape {shape}, which looks grey: pass `channel_axis=None`. If it is one "
            "row of many channels, give it a third axis of length 1."
        )
    return tuple(axis for axis in range(ndim) if axis != channel_axis % ndim)


def as_spacing(spacing: Spacing, spatial_ndim: int, dtype: Any) -> Float[Array, " axes"] | None:
    """Return one positive distance for each spatial axis, in the precision of `dtype`."""
    if spacing is None:
        return None
    array = _stacked(spacing)
    if array.shape not in ((), (spatial_ndim,)):
        raise ValueError(
            f"`spacing` has shape {array.shape}, but needs {spatial_ndim} numbers: one for each "
            "axis of the image, not counting channels."
        )
    if count(lambda values: ~np.isfinite(values) | (values <= 0), array):
        raise ValueError(f"`spacing` must be finite and positive; got {spacing}.")
    return jnp.broadcast_to(jnp.asarray(array, jnp.finfo(dtype).dtype), (spatial_ndim,))


def _stacked(spacing: Any) -> Array | np.ndarray:
    is_mixed = isinstance(spacing, list | tuple) and not all(map(is_concrete, spacing))
    return as_array(jnp.asarray(spacing) if is_mixed else spacing, "spacing")


def as_mask(
    mask: ArrayLike, shape: tuple[int, ...], axes: tuple[int, ...]
) -> Bool[Array, "..."] | np.ndarray:
    """Return True where `mask` is not 0, with as many axes as an image of this shape."""
    array = as_array(mask, "mask")
    spatial = tuple(shape[axis] for axis in axes)
    if array.shape not in (spatial, shape):
        expected = f"{shape}" if spatial == shape else f"{spatial} or {shape}"
        raise ValueError(f"`mask` has shape {array.shape}, but this image needs {expected}.")
    if count(np.isnan, array):
        raise ValueError("`mask` holds NaN. It should be True, or not 0, where a pixel is missing.")
    missing = np.asarray(array, bool) if is_concrete(array) else array.astype(bool)
    if array.shape == shape:
        return missing
    return missing[tuple(slice(None) if axis in axes else None for axis in range(len(shape)))]


def as_psf(psf: ArrayLike, spatial_ndim: int) -> Array | np.ndarray:
    """Return a finite point-spread function with one axis for each spatial axis of the image."""
    array = as_array(as_image(psf, None, "psf")[0] if hasattr(psf, "getbands") else psf, "psf")
    if array.ndim != spatial_ndim or array.size == 0:
        raise ValueError(
            f"`psf` has shape {array.shape}, but needs {spatial_ndim} axes of length 1 or more: "
            "one for each axis of the image, not counting channels."
        )
    if count(lambda values: ~np.isfinite(values), array):
        raise ValueError("`psf` holds NaN or infinite values.")
    return array


def as_weight(weight: ArrayLike | str, dtype: Any) -> Float[Array, ""]:
    """Return the weight as a scalar in the precision of `dtype`.

    A traced weight that is negative becomes inf, which stops `solve`.
    """
    if isinstance(weight, str):
        raise ValueError(f'`weight` must be a number or "auto"; got {weight!r}.')
    array = as_array(weight, "weight")
    if array.ndim != 0:
        raise ValueError(
            f"`weight` must be a scalar; got shape {array.shape}. Use `jax.vmap` to try several."
        )
    if count(lambda value: ~np.isfinite(value) | (value < 0), array):
        raise ValueError(f"`weight` must be finite and not negative; got {array}.")
    array = jnp.asarray(array, jnp.finfo(dtype).dtype)
    return jnp.where(array < 0, jnp.inf, array)


def check_finite(image: Array | np.ndarray, missing: Array | np.ndarray | None, name: str) -> None:
    """Refuse NaN and infinity, except in missing pixels."""
    if missing is None:
        if bad := count(lambda values: ~np.isfinite(values), image):
            raise ValueError(
                f"`{name}` holds NaN or infinite values ({bad} of them). To treat them as missing, "
                f"pass `mask=~np.isfinite({name})` to `inpaint`, `deblur` or `reconstruct`."
            )
    elif bad := count(lambda values, missing: ~np.isfinite(values) & ~missing, image, missing):
        raise ValueError(
            f"`{name}` holds NaN or infinite values outside the mask ({bad} of them). "
            "`mask` must be True where a pixel is missing."
        )


def is_concrete(array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer)


def count(test: Callable[..., Any], *arrays: Array | np.ndarray) -> int:
    """Return how many entries pass a NumPy test, or 0 if the values are traced."""
    if not all(map(is_concrete, arrays)):
        return 0
    return int(np.count_nonzero(test(*map(np.asarray, arrays))))
