"""Problems with bounds on the variables. Every start is inside its box."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from benchmarks.problems import images, yardstick
from benchmarks.problems.case import Case, Scalar, Vector, floats, optimum

ROF_BOX = (0.2, 0.8)
LAD_BOX = (-0.6, 0.6)  # about half the variables end on a bound
PEAK, BACKGROUND, POISSON_WEIGHT = 100.0, 0.1, 0.02


def within(case: Case, bounds: tuple[float, float], minimum: float) -> Case:
    return case._replace(x0=jnp.clip(case.x0, *bounds), minimum=minimum, bounds=bounds)


def rof_box() -> Case:
    return within(yardstick.rof(), ROF_BOX, optimum("rof_box"))


def nonnegative_lasso() -> Case:
    return within(yardstick.lasso(), (0.0, np.inf), optimum("nonnegative_lasso"))


def lad_box() -> Case:
    return within(yardstick.lad(), LAD_BOX, optimum("lad_box"))


def photon_counts() -> np.ndarray:
    """A blurred 64 × 64 picture whose darkest parts emit nothing, so that the bound is active."""
    brightness = PEAK * np.maximum(images.camera(64) - 0.15, 0)
    blurred = np.maximum(ndimage.uniform_filter(brightness, 5, mode="wrap"), 0)
    return np.random.RandomState(20).poisson(blurred + BACKGROUND).astype(float)


def poisson_deblur() -> Case:
    """The Kullback–Leibler form of the likelihood, with no large constant to flatter the score."""
    counts = floats(photon_counts())

    def f(x: Vector) -> Scalar:
        u = x.reshape(counts.shape)
        rate = images.box_blur(u) + BACKGROUND
        divergence = rate - counts - counts * jnp.log(rate / jnp.maximum(counts, 1))
        return divergence.sum() + POISSON_WEIGHT * images.isotropic_tv(u)

    return Case(f, counts.ravel(), optimum("poisson_deblur"), convex=True, bounds=(0.0, np.inf))


BOUNDED: dict[str, Callable[[], Case]] = {
    build.__name__: build for build in (rof_box, nonnegative_lasso, lad_box, poisson_deblur)
}
