"""Total variation beyond the yardstick: large pictures, signals, and kinks that are partly hidden.

The photographs are scikit-image's `camera` (Lav Varshney, CC0) and `coins` (Brooklyn Museum, no
known copyright restrictions).
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from skimage import data

from benchmarks.problems import images
from benchmarks.problems.case import Case, floats
from lmbm_jax import Solution, imaging


@jax.custom_vjp
def hidden_abs(z: Array) -> Array:
    """No smoothing rule can see this kink."""
    return jnp.abs(z)


hidden_abs.defvjp(lambda z: (jnp.abs(z), z), lambda z, cotangent: (cotangent * jnp.sign(z),))


def _least(cost: cp.Expression) -> float:
    return cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)


def _coins(side: int) -> np.ndarray:
    picture = data.coins()[: 4 * side, : 4 * side].reshape(side, 4, side, 4).mean((1, 3)) / 255
    return picture + 0.1 * np.random.default_rng(0).standard_normal(picture.shape)


def _variation(u: cp.Variable) -> cp.Expression:
    return cp.sum(cp.abs(cp.diff(u, axis=0))) + cp.sum(cp.abs(cp.diff(u, axis=1)))


def partly_hidden(seed: int, rows: int) -> Case:
    """Denoising, with an exact penalty on a few measurements that a `custom_vjp` hides."""
    noisy, random = _coins(48), np.random.default_rng(seed)
    matrix = random.standard_normal((rows, noisy.size)) / 48
    wanted = matrix @ noisy.ravel() + random.standard_normal(rows)
    u = cp.Variable(noisy.shape)
    misses = matrix @ cp.vec(u, "C") - wanted
    least = _least(cp.sum_squares(u - noisy) / 2 + 0.1 * _variation(u) + 5 * cp.norm1(misses))

    def f(x: Array) -> Array:
        u = x.reshape(noisy.shape)
        visible = jnp.sum((u - noisy) ** 2) / 2 + 0.1 * images.anisotropic_tv(u)
        return visible + 5 * hidden_abs(matrix @ x - wanted).sum()

    return Case(f, floats(noisy.ravel()), least, convex=True)


def coins() -> Case:
    noisy, u = _coins(64), cp.Variable((64, 64))

    def f(x: Array) -> Array:
        u = x.reshape(noisy.shape)
        return jnp.sum((u - noisy) ** 2) / 2 + 0.05 * images.anisotropic_tv(u)

    least = _least(cp.sum_squares(u - noisy) / 2 + 0.05 * _variation(u))
    return Case(f, floats(noisy.ravel()), least, convex=True)


def steps() -> Case:
    """Denoising of a piecewise constant signal."""
    random, x = np.random.default_rng(0), cp.Variable(2000)
    noisy = np.repeat(random.standard_normal(40), 50) + 0.3 * random.standard_normal(2000)

    def f(x: Array) -> Array:
        return jnp.sum((x - noisy) ** 2) / 2 + 0.5 * jnp.abs(jnp.diff(x)).sum()

    least = _least(cp.sum_squares(x - noisy) / 2 + 0.5 * cp.norm1(cp.diff(x)))
    return Case(f, floats(noisy), least, convex=True)


def _deblurred() -> Solution:
    blurred = images.blurred_camera(256) + 0.01 * np.random.RandomState(2).randn(256, 256)
    return imaging.deblur(np.float32(blurred), np.full((5, 5), 1 / 25), 0.002)


def _inpainted() -> Solution:
    is_missing = np.random.RandomState(3).rand(256, 256) < 0.5
    return imaging.inpaint(np.float32(images.camera(256)), is_missing)


PARTLY_HIDDEN = {f"{rows} hidden": partial(partly_hidden, rows, rows) for rows in (1, 3, 10)}
OTHER_VARIATION = {"coins": coins, "steps": steps}
# Each is a default call of `imaging`, in float32.
LARGE: dict[str, Callable[[], Solution]] = {
    "denoise": lambda: imaging.denoise(np.float32(images.gaussian_noise(512)), 0.1),
    "impulses": lambda: imaging.denoise(np.float32(images.impulse_noise(256)), 0.6, fidelity="l1"),
    "deblur": _deblurred,
    "inpaint": _inpainted,
}
