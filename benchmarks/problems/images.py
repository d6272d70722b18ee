"""Test pictures, and total variation as a user would write it without `lmbm_jax.imaging`.

The photograph is scikit-image's `camera` (Lav Varshney, CC0).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage
from skimage import data

Image = Float[Array, "rows columns"]


def camera(side: int) -> np.ndarray:
    """The photograph in [0, 1], averaged down to a side that divides 512."""
    block = 512 // side
    return data.camera().reshape(side, block, side, block).mean((1, 3)) / 255


def gaussian_noise(side: int) -> np.ndarray:
    return camera(side) + 0.1 * np.random.RandomState(0).randn(side, side)


def impulse_noise(side: int) -> np.ndarray:
    draw = np.random.RandomState(1).rand(side, side)
    return np.where(draw < 0.1, 0.0, np.where(draw > 0.9, 1.0, camera(side)))


def blurred_camera(side: int) -> np.ndarray:
    """`box_blur` of the photograph, in float64 whatever JAX's settings."""
    return ndimage.uniform_filter(camera(side), 5, mode="wrap")


def box_blur(u: Image) -> Image:
    """Mean over a periodic 5 × 5 window."""
    for axis in (0, 1):
        first, *others = (jnp.roll(u, shift, axis) for shift in range(-2, 3))
        u = sum(others, first) / 5
    return u


def differences(u: Image) -> tuple[Image, Image]:
    """Forward differences down and across, zero at the far border."""
    return jnp.diff(u, axis=0, append=u[-1:]), jnp.diff(u, axis=1, append=u[:, -1:])


def isotropic_tv(u: Image) -> Float[Array, ""]:
    down, across = differences(u)
    square = down**2 + across**2
    return jnp.sum(jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0))


def anisotropic_tv(u: Image) -> Float[Array, ""]:
    down, across = differences(u)
    return jnp.abs(down).sum() + jnp.abs(across).sum()
