"""A logarithmic barrier, which keeps Newton steps inside the box (Nocedal and Wright, ch. 19).

Projection would break the stiff couplings that Newton steps follow, and so find one bound at a
time. The barrier's weight is reduced like one more smoothing parameter.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Scalar, Vector, each, ratio

# The share of its distance from a bound that a variable may cover in one step.
FRACTION = 0.99
# A multiplier stays within this factor of weight / s (Wächter and Biegler, 2006, eq. (16)).
SAFEGUARD = 100

Sides = tuple[Vector, Vector]  # for the lower and for the upper bounds


class Barrier(NamedTuple):
    """weight · Σ (s/reach − log(s/reach)), over the distances s from the finite bounds."""

    box: Box
    weight: Scalar
    reach: Scalar
    multipliers: Sides | None = None  # that the last Newton step predicted, or 0 if there was none

    def value(self, x: Vector) -> Scalar:
        def side(nearness: Array) -> Array:
            relative = ratio(1.0, nearness * self.reach)  # s/reach, or 0 for no bound
            return relative - jnp.log(jnp.where(relative > 0, relative, 1))

        def term(x: Array, lower: Array, upper: Array) -> Array:
            return jnp.sum(sum(map(side, _nearness(x, lower, upper))))

        return self.weight * vector.total(term, x, self.box.lower, self.box.upper)

    def gradient(self, x: Vector) -> Vector:
        def term(x: Array, lower: Array, upper: Array) -> Array:
            below, above = _nearness(x, lower, upper)
            return self.weight * (above - below + self._pull(below, above))

        return each(term, x, self.box.lower, self.box.upper)

    def added_to(self, x: Vector, value: Scalar, gradient: Vector) -> tuple[Scalar, Vector]:
        """Add the barrier to the value and the gradient of a function."""
        return value + self.value(x).astype(value.dtype), each(jnp.add, gradient, self.gradient(x))

    def taken_from(self, x: Vector, gradient: Vector) -> Vector:
        """Return the gradient of a function, from that of its sum with the barrier.

        A zero stays exact.
        """

        def own(total: Array, barrier: Array) -> Array:
            noise = 8 * float(jnp.finfo(total.dtype).eps) * jnp.abs(barrier)
            return jnp.where(jnp.abs(total - barrier) > noise, total - barrier, 0)

        return each(own, gradient, self.gradient(x))

    def curvature(self, x: Vector, gradient: Vector) -> Vector:
        """Return the primal-dual curvature: each multiplier over its distance from the bound.

        Where none is predicted, a slope of f that presses harder than the barrier stands for it.
        """

        def term(x: Array, slope: Array, lower: Array, upper: Array, *predicted: Array) -> Array:
            total = jnp.zeros_like(x)
            for side, near in enumerate(_nearness(x, lower, upper)):
                central = self.weight * near
                multiplier = jnp.clip(-slope if side else slope, central, 16 * central)
                if predicted:
                    multiplier = _safeguarded(predicted[side], central, multiplier)
                total += multiplier * near
            return total

        return each(term, x, gradient, self.box.lower, self.box.upper, *(self.multipliers or ()))

    def predicted(self, x: Vector, step: Vector) -> Sides:
        """Return the multipliers at the end of a whole Newton step from x.

        They solve the linearized complementarity condition, and no step takes one all the way
        to 0 (Nocedal and Wright, eqs. (19.6) and (19.9)).
        """

        def term(side: int, x: Array, d: Array, lower: Array, upper: Array, old: Array) -> Array:
            near = _nearness(x, lower, upper)[side]
            old = _safeguarded(old, self.weight * near, self.weight * near)
            new = near * (self.weight + old * (d if side else -d))
            return jnp.maximum(new, (1 - FRACTION) * old)

        assert self.multipliers is not None
        parts, (below, above) = (x, step, self.box.lower, self.box.upper), self.multipliers
        return each(partial(term, 0), *parts, below), each(partial(term, 1), *parts, above)

    def longest(self, x: Vector, direction: Vector) -> Scalar:
        """Return the longest step size that the fraction-to-the-boundary rule allows."""

        def speed(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            below, above = _nearness(x, lower, upper)
            return jnp.max(jnp.maximum(-d * below, d * above))

        speeds = each(speed, x, direction, self.box.lower, self.box.upper)
        return ratio(FRACTION, jnp.max(jnp.stack(speeds)), jnp.inf)

    def inside(self, x: Vector, gradient: Vector) -> Vector:
        """Return x, moved off the bounds to about where the barrier would balance its slope."""
        typical = ratio(vector.total(lambda g: jnp.sum(jnp.abs(g)), gradient), count(self.box, x))

        def push(x: Array, slope: Array, lower: Array, upper: Array) -> Array:
            room = ratio(self.weight, jnp.maximum(jnp.abs(slope), typical), self.reach / 1e6)
            room = jnp.minimum(jnp.minimum(room, self.reach / 1e3), (upper - lower) / 4)
            is_ignored = (slope == 0) & (lower < x) & (x < upper)
            return jnp.where(is_ignored, x, jnp.clip(x, lower + room, upper - room))

        return each(push, x, gradient, self.box.lower, self.box.upper)

    def _pull(self, below: Array, above: Array) -> Array:
        """Return the gradient of the linear term s/reach.

        Without that term, a variable with one bound would diverge wherever f is constant.
        """
        return (jnp.sign(below) - jnp.sign(above)) * ratio(1.0, self.reach)


def count(box: Box, like: Vector) -> Scalar:
    """Return the number of finite bounds on the variables that are not fixed.

    Each adds the barrier's weight to the duality gap.
    """

    def term(x: Array, lower: Array, upper: Array) -> Array:
        return jnp.sum(sum(map(jnp.sign, _nearness(x, lower, upper))))

    return vector.total(term, like, box.lower, box.upper)


def reach(box: Box, x: Vector, length: Scalar) -> Scalar:
    """Return a length far beyond the present distance of any variable from its nearer bound."""

    def farthest(x: Array, lower: Array, upper: Array) -> Array:
        distance = jnp.minimum(x - lower, upper - x)
        return jnp.max(jnp.where(jnp.isfinite(distance), distance, 0))

    return 100 * jnp.max(jnp.stack([length, *each(farthest, x, box.lower, box.upper)]))


def _safeguarded(multiplier: Array, central: Array, otherwise: Array) -> Array:
    kept = jnp.clip(multiplier, central / SAFEGUARD, central * SAFEGUARD)
    return jnp.where(multiplier > 0, kept, otherwise)


def _nearness(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return 1/s for each side, or 0. A bound counts as lying a few roundings further out."""
    limits = jnp.finfo(x.dtype)
    slack = 2 * float(limits.eps) * jnp.abs(x) + float(limits.tiny) ** 0.5
    below, above = (jnp.where(lower < upper, 1 / (s + slack), 0) for s in (x - lower, upper - x))
    return below, above
