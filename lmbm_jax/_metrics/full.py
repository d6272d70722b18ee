"""A full matrix D = LLᵀ, as in the variable metric bundle method of Vlček and Lukšan (2001).

As a factor, D stays definite and spans twice as many orders of size. Each row of L starts from the
slope in its own variable, so no step depends on the unit of any variable. That leaves no unit of
length, and so no ϱ, γ or C. x is one flat block.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._linalg.precision import matmul
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, ratio
from lmbm_jax._metrics.interface import NEAR, WOLFE, Conditions, Direction, Query, Step
from lmbm_jax._status import Kind

Flat = Float[Array, " n"]

# A slope that grows by this factor was small by chance when its row was made.
SURPRISE = 1e3
# The first trial step may aim at this multiple of the decrease that the last step aimed at.
GROWTH = 4
# So many steps without progress, and five more for each variable, are a stagnation.
STALL_LIMIT = 50


class Full(eqx.Module):
    factor: Float[Array, "n n"]  # L
    unit: Scalar  # The row of a variable starts as unit / |ξᵢ|.
    slopes: Flat  # the |ξᵢ| that each row was made for, or 0 if it is still empty
    decrease: Scalar  # tθw of the last step


def empty(x: Vector, unit: Scalar, decrease: Scalar) -> Full:
    zeros = jnp.zeros_like(x[0])
    return Full(jnp.diag(zeros), unit, zeros, decrease)


def largest_unit(decrease: Scalar, epsilon: float) -> Scalar:
    """Return the largest `unit` for which the rounding of ξ stays far below this value of w."""
    return jnp.sqrt(decrease) * epsilon**-0.75


def gram(metric: Full, vectors: Sequence[Vector]) -> Float[Array, "count count"]:
    images = matmul(jnp.stack([v[0] for v in vectors]), metric.factor)
    return matmul(images, images.T)


def direction(metric: Full, query: Query) -> Direction:
    """Return the direction of Step 2. A fresh D may be far too large, and θ makes up for that."""
    p = matmul(query.aggregate[0], metric.factor)
    quadratic, one, no = jnp.sum(p * p), jnp.ones_like(metric.unit), jnp.bool_(False)
    conditions = Conditions(
        shortening=jnp.minimum(ratio(GROWTH * metric.decrease, quadratic, 1.0), 1),
        longest=jnp.inf * one,
        steepest_fall=WOLFE * one,
        steepest_rise=jnp.inf * one,
        nearness=NEAR * one,
        distance=0 * one,
        interpolations=jnp.int32(0),  # A null step at a tiny scale would shrink D to that scale.
        stall_limit=jnp.int32(STALL_LIMIT + 5 * p.size),
        can_recover=no,
    )
    return Direction(
        (-matmul(metric.factor, p),), -quadratic, None, conditions, no, no, no, jnp.int32(0)
    )


def update(old: Full, step: Step, epsilon: float) -> Full:
    """Make the BFGS update after either kind of step."""
    metric, is_corrected = fitted(old, step.subgradient)
    t, is_null = step.step_size, step.kind == Kind.NULL
    use = (is_null | (step.kind == Kind.SERIOUS)) & ~is_corrected & (step.desired_decrease > 0)
    decrease = jnp.where(use, t * step.desired_decrease, old.decrease)
    # A step beyond t = 1 shows that D is too small, and likely not in this direction alone.
    room = ratio(
        largest_unit(decrease, epsilon), jnp.max(jnp.abs(metric.factor) * metric.slopes[:, None])
    )
    growth = jnp.minimum(jnp.sqrt(jnp.maximum(t, 1)), jnp.maximum(room, 1))
    growth = jnp.where(use & ~is_null, growth, 1)
    # u is taken from ξ̃, which gave the direction, so that a null step always meets (16).
    p, q = matmul(jnp.stack([step.query.aggregate[0], step.subgradient[0]]), metric.factor)
    # After a change of the oracle, the decrease of the last step says nothing, and θ starts at 1.
    is_resumed = (step.kind == Kind.RESTART) & jnp.any(old.slopes > 0)
    decrease = jnp.where(is_resumed, jnp.sum(q * q), decrease)
    factor = updated(metric.factor, t * step.direction.vector[0], -t * p, q - p, growth, use)
    return Full(factor, metric.unit, metric.slopes, decrease)


def fitted(metric: Full, subgradient: Vector) -> tuple[Full, Flag]:
    """Give a row to each variable that shows its first slope, and shorten those that are too long.

    The flag says that a row was shortened, so that the last step was not one of this metric.
    """
    # Below this, a row or its products would overflow.
    least = metric.unit * float(jnp.finfo(metric.slopes.dtype).tiny) ** 0.75
    slopes = jnp.where(subgradient[0] != 0, jnp.maximum(jnp.abs(subgradient[0]), least), 0)
    slopes = jnp.where(metric.unit > 0, slopes, 0)
    grows, is_empty = slopes / SURPRISE > metric.slopes, metric.slopes == 0
    wanted, rows = ratio(metric.unit, slopes), jnp.max(jnp.abs(metric.factor), axis=1)
    is_long = grows & (rows > wanted)
    shrinking = jnp.where(is_long, ratio(wanted, rows), 1)
    factor = shrinking[:, None] * metric.factor + jnp.diag(jnp.where(is_empty, wanted, 0))
    slopes = jnp.where(grows, slopes, metric.slopes)
    return Full(factor, metric.unit, slopes, metric.decrease), jnp.any(is_long)


def updated(
    factor: Array, step: Flat, on_step: Flat, on_change: Flat, growth: Scalar, use: Flag
) -> Array:
    """Return a factor of the BFGS update of growth²·D, given s, L⁻¹s and Lᵀu.

    This is the product form of Brodlie et al. (1973). The update is skipped unless (16) holds.
    """
    curvature = jnp.where(use, jnp.sum(on_step * on_change), 0)
    # The entries of L⁻¹s may be too small to square.
    along = ratio(on_step, jnp.max(jnp.abs(on_step)))
    along = ratio(along, jnp.sqrt(jnp.sum(along * along)))
    row = ratio(along, jnp.sqrt(jnp.maximum(curvature, 0))) - growth * ratio(on_change, curvature)
    return growth * factor + jnp.where(use, step, 0)[:, None] * row[None, :]
