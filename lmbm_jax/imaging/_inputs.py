"""Turn images, masks, weights and point-spread functions, as people load them, into clean arrays.

Shapes and dtypes are always checked. Values are checked unless they are being traced.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float


def as_array(value: Any, name: str) -> Array | np.ndarray:
    """An array of real numbers. Host data stays there, so that it can be checked under `jit`."""
    if isinstance(value, jax.Array):
        array = value
    else:
        array = np.asarray(value)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)  # FITS is big-endian
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.bool, jnp.integer, jnp.floating)):
        raise TypeError(
            f"`{name}` must be an array of real numbers; got {type(value).__name__} "
            f"with dtype {array.dtype}."
        )
    return array


def as_float(image: ArrayLike, name: str = "image") -> Float[Array, "..."]:
    """Scale integers as `skimage.img_as_float` does. Everything but float64 becomes float32."""
    array = as_array(image, name)
    if array.dtype == np.float64:
        return jnp.asarray(array)  # float32 unless x64 is on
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


def spatial_axes(shape: tuple[int, ...], channel_axis: int | None) -> tuple[int, ...]:
    """Every axis but the channels'. Refuses to take colour for depth, or columns for colour."""
    ndim = len(shape)
    if ndim == 0 or 0 in shape:
        raise ValueError(f"`image` needs at least one axis and one pixel; got shape {shape}.")
    if channel_axis is None:
        if ndim >= 3 and (shape[-1] in (2, 3, 4) or shape[0] in (3, 4)):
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


def as_mask(
    mask: ArrayLike, shape: tuple[int, ...], channel_axis: int | None
) -> Bool[Array, "..."] | np.ndarray:
    """True where `mask` is not 0, with as many axes as an image of this shape."""
    array = as_array(mask, "mask")
    spatial = tuple(shape[axis] for axis in spatial_axes(shape, channel_axis))
    if array.shape not in (spatial, shape):
        expected = f"{shape}" if channel_axis is None else f"{spatial} or {shape}"
        raise ValueError(f"`mask` has shape {array.shape}, but this image needs {expected}.")
    if count(np.isnan, array):
        raise ValueError("`mask` holds NaN. It should be True, or not 0, where a pixel is missing.")
    missing = np.asarray(array, bool) if is_concrete(array) else array.astype(bool)
    if channel_axis is not None and array.shape != shape:
        missing = missing[(slice(None),) * (channel_axis % len(shape)) + (None,)]
    return missing


def as_psf(psf: ArrayLike, spatial_ndim: int) -> Array | np.ndarray:
    """A finite point-spread function with one axis for each spatial axis of the image."""
    array = as_array(psf, "psf")
    if array.ndim != spatial_ndim or array.size == 0:
        raise ValueError(
            f"`psf` has shape {array.shape}, but needs {spatial_ndim} axes of length 1 or more: "
            "one for each axis of the image, not counting channels."
        )
    if count(lambda values: ~np.isfinite(values), array):
        raise ValueError("`psf` holds NaN or infinite values.")
    return array


def as_weight(weight: ArrayLike, dtype: Any) -> Float[Array, ""]:
    """A scalar of the image's dtype. A negative traced weight becomes inf, which stops `solve`."""
    array = as_array(weight, "weight")
    if array.ndim != 0:
        raise ValueError(
            f"`weight` must be a scalar; got shape {array.shape}. Use `jax.vmap` to try several."
        )
    if count(lambda value: ~np.isfinite(value) | (value < 0), array):
        raise ValueError(f"`weight` must be finite and not negative; got {array}.")
    array = jnp.asarray(array, dtype)
    return jnp.where(array < 0, jnp.inf, array)


def check_finite(image: Array | np.ndarray, missing: Array | np.ndarray | None) -> None:
    """Refuse NaN and infinity, except in missing pixels."""
    if missing is None:
        if bad := count(lambda values: ~np.isfinite(values), image):
            raise ValueError(
                f"`image` holds NaN or infinite values ({bad} of them). To fill them in, use "
                "`inpaint(image, ~np.isfinite(image))`."
            )
    elif bad := count(lambda values, missing: ~np.isfinite(values) & ~missing, image, missing):
        raise ValueError(
            f"`image` holds NaN or infinite values outside the mask ({bad} of them). "
            "`mask` must be True where a pixel is missing."
        )


def is_concrete(array: Array | np.ndarray) -> bool:
    return not isinstance(array, jax.core.Tracer)


def count(test: Callable[..., Any], *arrays: Array | np.ndarray) -> int:
    """How many entries pass a NumPy test; 0 if the values are traced and so cannot be seen."""
    if not all(map(is_concrete, arrays)):
        return 0
    return int(np.count_nonzero(test(*map(np.asarray, arrays))))
