"""The eighteen problems on which the solvers in `benchmarks/peers.csv` were measured."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.preprocessing import PolynomialFeatures, scale

from benchmarks.problems import images
from benchmarks.problems.case import Case, Scalar, Vector, floats
from lmbm_jax.problems import ACADEMIC

# The values that the peers were scored against, from CVXPY with Clarabel. `k_medians` has many
# local minima, and its entry is the lowest value that any peer found.
OPTIMA = {
    "rof": 120.00974838025674,
    "tv_l1": 2070.8628954907863,
    "tv_deblur": 1.6889639407483041,
    "lad": 2607.970625199987,
    "svm": 4.3138391458538035,
    "lasso": 581.5236605528379,
    "max_eigenvalue": 252.71778350116122,
    "k_medians": 3463.937500000546,
}


def academic(name: str) -> Case:
    f, x0, minimum, convex = ACADEMIC[name](1000)
    assert minimum is not None
    return Case(f, x0, minimum, convex)


def rof() -> Case:
    noisy = floats(images.gaussian_noise(128))

    def f(x: Vector) -> Scalar:
        u = x.reshape(noisy.shape)
        return 0.5 * jnp.sum((u - noisy) ** 2) + 0.1 * images.isotropic_tv(u)

    return Case(f, noisy.ravel(), OPTIMA["rof"], convex=True)


def tv_l1() -> Case:
    noisy = floats(images.impulse_noise(128))

    def f(x: Vector) -> Scalar:
        u = x.reshape(noisy.shape)
        return jnp.abs(u - noisy).sum() + 0.6 * images.anisotropic_tv(u)

    return Case(f, noisy.ravel(), OPTIMA["tv_l1"], convex=True)


def tv_deblur() -> Case:
    blurred = floats(images.blurred_camera(128) + 0.01 * np.random.RandomState(2).randn(128, 128))

    def f(x: Vector) -> Scalar:
        u = x.reshape(blurred.shape)
        return 0.5 * jnp.sum((images.box_blur(u) - blurred) ** 2) + 0.002 * images.isotropic_tv(u)

    return Case(f, blurred.ravel(), OPTIMA["tv_deblur"], convex=True)


def lad_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.RandomState(3)
    features = rng.randn(2000, 200)
    return features, features @ rng.randn(200) + rng.standard_t(2, 2000)


def lad() -> Case:
    """Least absolute deviations under heavy-tailed noise."""
    features, targets = map(floats, lad_data())

    def f(x: Vector) -> Scalar:
        return jnp.abs(features @ x - targets).sum()

    return Case(f, jnp.zeros(200), OPTIMA["lad"], convex=True)


def svm() -> Case:
    """Breast Cancer Wisconsin as scikit-learn ships it, with all degree-two products."""
    features, labels = map(np.asarray, load_breast_cancer(return_X_y=True))
    signed = floats(
        PolynomialFeatures(2).fit_transform(scale(features)) * (2 * labels[:, None] - 1)
    )

    def f(w: Vector) -> Scalar:
        return jnp.maximum(1 - signed @ w, 0).sum() + 0.5 * w @ w

    return Case(f, jnp.zeros(signed.shape[1]), OPTIMA["svm"], convex=True)


def lasso_data() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.RandomState(4)
    features = rng.randn(300, 1000)
    truth = rng.randn(1000) * (rng.rand(1000) < 0.03)
    return features, features @ truth + 0.5 * rng.randn(300)


def lasso() -> Case:
    features, targets = map(floats, lasso_data())

    def f(x: Vector) -> Scalar:
        return 0.5 * jnp.sum((features @ x - targets) ** 2) + 20 * jnp.abs(x).sum()

    return Case(f, jnp.zeros(1000), OPTIMA["lasso"], convex=True)


def max_eigenvalue() -> Case:
    """The eigenvalue bound on the maximum cut of a random graph."""
    edges = np.triu(np.random.RandomState(5).rand(60, 60) < 0.2, 1)
    edges = (edges | edges.T).astype(float)
    laplacian = floats(np.diag(edges.sum(1)) - edges)

    def f(y: Vector) -> Scalar:
        return 60 * jnp.linalg.eigvalsh(laplacian / 4 + jnp.diag(y))[-1] - y.sum()

    return Case(f, jnp.zeros(60), OPTIMA["max_eigenvalue"], convex=True)


def k_medians() -> Case:
    """Ten centres for scikit-learn's handwritten digits under the 1-norm."""
    pixels = np.asarray(load_digits(return_X_y=True)[0])[:500] / 16
    start = pixels[:10] + 0.01 * np.random.RandomState(6).randn(10, 64)
    points = floats(pixels)

    def f(x: Vector) -> Scalar:
        return jnp.abs(points[:, None] - x.reshape(1, 10, 64)).sum(-1).min(1).sum()

    return Case(f, floats(start.ravel()), OPTIMA["k_medians"], convex=False)


YARDSTICK: dict[str, Callable[[], Case]] = {name: partial(academic, name) for name in ACADEMIC} | {
    build.__name__: build
    for build in (rof, tv_l1, tv_deblur, lad, svm, lasso, max_eigenvalue, k_medians)
}
