"""The penalty of one round, in terms of the values of f and the constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._linalg.vector import Scalar, each, ratio, total
from lmbm_jax._problem.constraints import Sided, Signs
from lmbm_jax._task import Value


class Look(NamedTuple):
    """At one point."""

    value: Value  # of f alone
    excess: Sided  # by which each side is violated; negative where it holds


class Softness(NamedTuple):
    """It turns a hinge into the parabola of the method of multipliers, up to the hinge's slope.

    Only the Bundle engine sees it. That has no smoothed slopes to read the multipliers from.
    """

    widths: Sided  # of the parabola, in the units of the excess; 0 for the hinge itself
    slopes: Sided  # at an excess of 0, as a share of the weight


class Terms(NamedTuple):
    share: Scalar  # of f: 1, or 0 while only a feasible point is sought
    weights: Sided
    softness: Softness


def penalized(terms: Terms, look: Look) -> Value:
    def term(weight: Array, excess: Array, slope: Array, width: Array, at_zero: Array) -> Array:
        excess = jnp.where(excess == -jnp.inf, 0, excess)
        return jnp.sum(weight * (slope * excess - width * (slope - at_zero) ** 2 / 2))

    held = lax.stop_gradient(slopes(terms.softness, look.excess))  # the sum is greatest in them
    penalty = total(term, terms.weights, look.excess, held, *terms.softness)
    dtype = look.value.dtype
    return terms.share.astype(dtype) * look.value + penalty.astype(dtype)


def slopes(softness: Softness, excess: Sided) -> Sided:
    """Of each side's term, as a share of its weight."""

    def slope(excess: Array, width: Array, at_zero: Array) -> Array:
        return jnp.clip(at_zero + ratio(excess, width, jnp.sign(excess)), 0, 1)

    return each(slope, excess, *softness)


def pulls(signs: Signs, terms: Terms, look: Look) -> tuple[Array, ...]:
    """The slope of `penalized` in each row."""
    return signed(signs, each(jnp.multiply, terms.weights, slopes(terms.softness, look.excess)))


def signed(signs: Signs, sided: Sided) -> tuple[Array, ...]:
    """For each row, its upper side less its lower one."""
    pairs = zip(signs, sided, strict=True)
    return tuple(a[0] - a[1] if len(sides) == 2 else sides[0] * a[0] for sides, a in pairs)


def by_side(signs: Signs, rows: tuple[Array, ...]) -> Sided:
    """The inverse of `signed`, if no row has both sides above 0."""
    pairs = zip(signs, rows, strict=True)
    return tuple(jnp.stack([jnp.maximum(sign * a, 0) for sign in sides]) for sides, a in pairs)
