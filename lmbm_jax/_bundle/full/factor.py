"""The metric D = LLᵀ. As a factor it stays definite, and spans twice as many orders of size."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._algebra.vector import Flag, Scalar, matmul, ratio
from lmbm_jax._bundle.full.state import Flat, Metric

# A slope that grows by this factor was small by chance when its row was made.
SURPRISE = 1e3


def emptied(metric: Metric, height: Scalar, now: Flag) -> Metric:
    return Metric(
        jnp.where(now, 0, metric.factor),
        jnp.where(now, height, metric.height),
        jnp.where(now, 0, metric.slopes),
    )


def fitted(metric: Metric, slopes: Flat) -> tuple[Metric, Flag]:
    """Give a row to each variable that shows its first slope, and correct the rows of surprises.

    The flag says that a row was corrected, so that the last step was not one of this metric.
    """
    # Below this, a row or its products would overflow.
    least = metric.height * float(jnp.finfo(slopes.dtype).tiny) ** 0.75
    slopes = jnp.where(slopes > 0, jnp.maximum(slopes, least), 0)
    grows, is_empty = slopes / SURPRISE > metric.slopes, metric.slopes == 0
    shrinking = jnp.where(grows, ratio(metric.slopes, slopes), 1)
    new = jnp.where(is_empty, ratio(metric.height, slopes), 0)
    factor = shrinking[:, None] * metric.factor + jnp.diag(new)
    metric = Metric(factor, metric.height, jnp.where(grows, slopes, metric.slopes))
    return metric, jnp.any(grows & ~is_empty)


def coordinates(metric: Metric, rows: Float[Array, "*rows n"]) -> Float[Array, "*rows n"]:
    """Lᵀv for each row v."""
    return matmul(rows, metric.factor)


def room(metric: Metric, height: Scalar) -> Scalar:
    """The factor, at least 1, by which L may grow until a row is that of a start at this height."""
    largest = jnp.max(jnp.abs(metric.factor) * metric.slopes[:, None])
    return jnp.maximum(ratio(height, largest), 1)


def updated(
    metric: Metric, step: Flat, on_step: Flat, on_change: Flat, growth: Scalar, use: Flag
) -> Metric:
    """The BFGS update of growth²·D, given s, L⁻¹s and Lᵀu. It is skipped unless sᵀu > 0, eq. (16)."""
    curvature = jnp.where(use, jnp.sum(on_step * on_change), 0)
    # The entries of L⁻¹s may be too small to square.
    along = ratio(on_step, jnp.max(jnp.abs(on_step)))
    along = ratio(along, jnp.sqrt(jnp.sum(along * along)))
    row = ratio(along, jnp.sqrt(jnp.maximum(curvature, 0))) - growth * ratio(on_change, curvature)
    factor = growth * metric.factor + jnp.where(use, step, 0)[:, None] * row[None, :]
    return Metric(factor, metric.height, metric.slopes)
