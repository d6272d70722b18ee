"""A diagonal matrix learned from the pairs, as the start matrix of L-BFGS."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.box import Free
from lmbm_jax._algebra.branching import choose
from lmbm_jax._algebra.pairs import Pair
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, each, ratio

# The share of the sums that outlasts a step.
FADING = 0.97
# The weight of the gradient beside its change. It limits the step where f has no curvature.
SLOPE_WEIGHT = 0.01
# The least entry of a sum, as a share of the total.
FLOOR = 1e-22


class Scaling(eqx.Module):
    """Fading sums of s²/sᵀu and u²/sᵀu, entry by entry, and about what each adds up to."""

    steps: Vector
    changes: Vector
    step_total: Scalar
    change_total: Scalar


def empty(like: Vector) -> Scaling:
    zero = jnp.zeros((), like[0].dtype)
    return Scaling(vector.zeros_like(like), vector.zeros_like(like), zero, zero)


def of_diagonal(diagonal: Vector, otherwise: Scaling) -> Scaling:
    """The sums whose `diagonal` in full is this one, up to a factor. Zeros are left out."""
    size = vector.size(diagonal)
    steps, changes = (
        each(lambda h: h / size, diagonal),
        each(lambda h: ratio(1 / size, h), diagonal),
    )
    totals = vector.total(jnp.sum, steps), vector.total(jnp.sum, changes)
    return choose(jnp.isfinite(totals[0] + totals[1]), Scaling(steps, changes, *totals), otherwise)


def update(
    scaling: Scaling,
    pair: Pair,
    gradient: Vector,
    square: Scalar,
    use: Flag,
    free: Free | None = None,
) -> Scaling:
    """Take in a pair, and the gradient at its end with the square of its norm."""
    weight = ratio(1.0, jnp.where(use, pair.curvature, 0))
    fading = jnp.where(weight > 0, FADING, 1).astype(weight.dtype)

    def add_step(total: Array, s: Array) -> Array:
        return fading * total + weight * s * s

    def add_change(total: Array, u: Array, g: Array) -> Array:
        return fading * total + weight * u * u + SLOPE_WEIGHT * weight * g * g

    def unless_held(new: Vector, old: Vector, total: Scalar, old_total: Scalar) -> Vector:
        """A pair says nothing of a held variable. It keeps its share, or gets an average one."""
        if free is None:
            return new
        growth, average = ratio(total, old_total), total / vector.size(new)
        kept = each(lambda old: jnp.where(old > 0, growth * old, average), old)
        return each(jnp.where, free, new, kept)

    change_square = pair.change_square + SLOPE_WEIGHT * square
    step_total = add_step(scaling.step_total, pair.length)
    change_total = fading * scaling.change_total + jnp.where(weight > 0, weight * change_square, 0)
    steps = each(add_step, scaling.steps, pair.step)
    changes = each(add_change, scaling.changes, pair.change, gradient)
    return Scaling(
        unless_held(steps, scaling.steps, step_total, scaling.step_total),
        unless_held(changes, scaling.changes, change_total, scaling.change_total),
        step_total,
        change_total,
    )


def diagonal(scaling: Scaling, in_full: Flag) -> Vector:
    """S^¼ / U^½ for the two sums S and U, or S^¼ / U^¾ `in_full`.

    The latter undoes any change in the units of a variable. The former goes part of the way, and
    is the better guess where the variables are alike. √(S/U) would let a short step keep itself
    short.
    """
    per_step, per_change = ratio(1.0, scaling.step_total), ratio(1.0, scaling.change_total)

    def entry(steps: Array, changes: Array) -> Array:
        s = jnp.where(per_step > 0, steps * per_step + FLOOR, 1)
        u = jnp.where(per_change > 0, changes * per_change + FLOOR, 1)
        return jnp.sqrt(jnp.sqrt(jnp.where(in_full, s / u, s)) / u)

    return each(entry, scaling.steps, scaling.changes)
