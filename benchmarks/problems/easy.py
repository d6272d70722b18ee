"""Problems that `optax.lbfgs` solves in a few dozen evaluations, so that any overhead shows.

The minimum of each is the lowest value of a long run of SciPy's L-BFGS-B in float64.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize

from benchmarks.problems.case import Case, Scalar, Vector, floats


def _case(f: Callable[[Vector], Scalar], x0: Vector, convex: bool = True) -> Case:
    both = jax.jit(jax.value_and_grad(f))
    options = {"ftol": 0, "gtol": 0, "maxfun": 2000}
    found = optimize.minimize(both, np.asarray(x0), jac=True, method="L-BFGS-B", options=options)
    return Case(f, x0, float(found.fun), convex=convex)


def _linear(seed: int, rows: int, columns: int) -> tuple[jax.Array, Vector]:
    """Return standard normal features, and a noisy linear response with a variance near 1."""
    rng = np.random.RandomState(seed)
    features = rng.randn(rows, columns)
    targets = features @ rng.randn(columns) / columns**0.5 + 0.3 * rng.randn(rows)
    return floats(features), floats(targets)


def ridge() -> Case:
    features, targets = _linear(0, 2000, 500)
    return _case(lambda x: jnp.sum((features @ x - targets) ** 2) + x @ x, jnp.zeros(500))


def least_squares() -> Case:
    features, targets = _linear(1, 200, 30)
    return _case(lambda x: jnp.mean((features @ x - targets) ** 2), jnp.zeros(30))


def logistic() -> Case:
    features, targets = _linear(2, 3000, 1000)
    signs = jnp.sign(targets)
    return _case(lambda x: jnp.logaddexp(0, -signs * (features @ x)).sum() + x @ x, jnp.zeros(1000))


def huber() -> Case:
    features, targets = _linear(3, 2000, 300)
    return _case(lambda x: optax.huber_loss(features @ x, targets, delta=0.3).sum(), jnp.zeros(300))


def squared_hinge() -> Case:
    features, targets = _linear(4, 2000, 200)

    def f(x: Vector) -> Scalar:
        margins = jnp.sign(targets) * (features @ x[1:] + x[0])
        return jnp.sum(jnp.maximum(1 - margins, 0) ** 2) + x[1:] @ x[1:]

    return _case(f, jnp.zeros(201))


def deviations() -> Case:
    """So many kinks average out to an all but smooth function."""
    features, targets = _linear(5, 20000, 50)
    return _case(lambda x: jnp.mean(jnp.abs(features @ x - targets)), jnp.zeros(50))


def weak_lasso() -> Case:
    features, targets = _linear(6, 3000, 1500)

    def f(x: Vector) -> Scalar:
        return jnp.mean((features @ x - targets) ** 2) + 1e-4 * jnp.abs(x).sum()

    return _case(f, jnp.zeros(1500))


def smooth_signal() -> Case:
    noisy = floats(np.random.RandomState(7).randn(50_000))
    return _case(lambda x: jnp.sum((x - noisy) ** 2) + 3 * jnp.sum(jnp.diff(x) ** 2), noisy)


def softmax() -> Case:
    features, _ = _linear(8, 1500, 100)
    labels = jnp.argmax(features[:, :10] + floats(np.random.RandomState(8).randn(1500, 10)), 1)

    def f(x: Vector) -> Scalar:
        logits = features @ x.reshape(100, 10)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    return _case(f, jnp.zeros(1000))


def low_rank() -> Case:
    rng = np.random.RandomState(9)
    matrix = floats(rng.randn(150, 5) @ rng.randn(5, 150) + 0.1 * rng.randn(150, 150))

    def f(x: Vector) -> Scalar:
        left, right = x.reshape(2, 150, 5)
        return jnp.sum((left @ right.T - matrix) ** 2)

    return _case(f, floats(rng.randn(1500)), convex=False)


def geometric_median() -> Case:
    points, _ = _linear(10, 500, 3)
    return _case(lambda x: jnp.linalg.norm(points - x, axis=1).sum(), jnp.ones(3))


def largest_of_few() -> Case:
    """The kinks lie far from the minimizer."""
    centres, _ = _linear(11, 3, 1000)
    offsets = floats(np.array([0.0, 100.0, 5000.0]))
    return _case(lambda x: jnp.max(jnp.sum((x - centres) ** 2, 1) + offsets), jnp.zeros(1000))


EASY: dict[str, Callable[[], Case]] = {
    build.__name__: build
    for build in (
        ridge,
        least_squares,
        logistic,
        huber,
        squared_hinge,
        deviations,
        weak_lasso,
        smooth_signal,
        softmax,
        low_rank,
        geometric_median,
        largest_of_few,
    )
}
