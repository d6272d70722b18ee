"""The merit function of a penalty iteration follows from the values of f and the constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._linalg.vector import Scalar, each, ratio, total
from lmbm_jax._problem.constraints import Sided, Signs
from lmbm_jax._task import Value


class Values(NamedTuple):
    """The values of f and of the constraints at one point."""

    value: Value  # of f alone
    residual: Sided  # by which each side is violated; negative where it holds


class Augmentation(NamedTuple):
    """The terms that make the ℓ1 penalty an augmented Lagrangian, with slopes at most the weights.

    See Nocedal and Wright (2006), section 17.3. Only steps on f as written use it, since they have
    no smoothed slopes from which to read the multipliers.
    """

    widths: Sided  # of the quadratic piece, in the units of the residual; 0 for the ℓ1 penalty
    slopes: Sided  # at a residual of 0, as a share of the weight


class Terms(NamedTuple):
    share: Scalar  # of f: 1, or 0 during feasibility restoration
    weights: Sided
    augmentation: Augmentation


def penalized(terms: Terms, values: Values) -> Value:
    def term(weight: Array, residual: Array, slope: Array, width: Array, at_zero: Array) -> Array:
        residual = jnp.where(residual == -jnp.inf, 0, residual)
        return jnp.sum(weight * (slope * residual - width * (slope - at_zero) ** 2 / 2))

    held = lax.stop_gradient(
        slopes(terms.augmentation, values.residual)
    )  # They maximize the sum, so its gradient needs no derivative of them.
    penalty = total(term, terms.weights, values.residual, held, *terms.augmentation)
    dtype = values.value.dtype
    return terms.share.astype(dtype) * values.value + penalty.astype(dtype)


def slopes(augmentation: Augmentation, residual: Sided) -> Sided:
    """Return the slope of each side's term, as a share of its weight."""

    def slope(residual: Array, width: Array, at_zero: Array) -> Array:
        return jnp.clip(at_zero + ratio(residual, width, jnp.sign(residual)), 0, 1)

    return each(slope, residual, *augmentation)


def multipliers(signs: Signs, terms: Terms, values: Values) -> tuple[Array, ...]:
    """Return the multiplier estimates, which are the slopes of `penalized` in each row."""
    return signed(
        signs, each(jnp.multiply, terms.weights, slopes(terms.augmentation, values.residual))
    )


def signed(signs: Signs, sided: Sided) -> tuple[Array, ...]:
    """Return, for each row, its upper side less its lower one."""
    pairs = zip(signs, sided, strict=True)
    return tuple(a[0] - a[1] if len(sides) == 2 else sides[0] * a[0] for sides, a in pairs)


def by_side(signs: Signs, rows: tuple[Array, ...]) -> Sided:
    """Invert `signed`, provided that no row has both sides above 0."""
    pairs = zip(signs, rows, strict=True)
    return tuple(jnp.stack([jnp.maximum(sign * a, 0) for sign in sides]) for sides, a in pairs)
