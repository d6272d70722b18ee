"""A logarithmic barrier, which keeps Newton steps inside the box.

Projection would break the stiff couplings that Newton steps follow, and so find one bound at a
time. The barrier's weight is sharpened like one more width.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.box import Box, Free
from lmbm_jax._algebra.vector import Scalar, Vector, each, ratio

# The share of its distance from a bound that a variable may cover in one step.
FRACTION = 0.99


class Barrier(NamedTuple):
    """weight · Σ (s/reach − log s), over the distances s from the finite bounds."""

    box: Box
    weight: Scalar
    reach: Scalar

    def change(self, x: Vector, step: Vector) -> Scalar:
        def term(x: Array, step: Array, lower: Array, upper: Array) -> Array:
            below, above = _nearness(x, lower, upper)
            logs = jnp.log1p(step * below) + jnp.log1p(-step * above)
            return jnp.sum(self._pull(below, above) * step - logs)

        return self.weight * vector.total(term, x, step, self.box.lower, self.box.upper)

    def gradient(self, x: Vector) -> Vector:
        def term(x: Array, lower: Array, upper: Array) -> Array:
            below, above = _nearness(x, lower, upper)
            return self.weight * (above - below + self._pull(below, above))

        return each(term, x, self.box.lower, self.box.upper)

    def curvature(self, x: Vector, gradient: Vector) -> Vector:
        """As in a primal-dual method, a slope that presses harder stands for the multiplier."""

        def term(x: Array, slope: Array, lower: Array, upper: Array) -> Array:
            below, above = _nearness(x, lower, upper)
            multipliers = (
                jnp.clip(side * slope, self.weight * near, 16 * self.weight * near)
                for side, near in ((1, below), (-1, above))
            )
            return next(multipliers) * below + next(multipliers) * above

        return each(term, x, gradient, self.box.lower, self.box.upper)

    def longest(self, x: Vector, direction: Vector) -> Scalar:
        def speed(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            below, above = _nearness(x, lower, upper)
            return jnp.max(jnp.maximum(-d * below, d * above))

        speeds = each(speed, x, direction, self.box.lower, self.box.upper)
        return ratio(FRACTION, jnp.max(jnp.stack(speeds)), jnp.inf)

    def free_variables(self, x: Vector, gradient: Vector) -> Free:
        """All but those that are fixed, or that rounding has left on a bound they press against."""

        def is_free(x: Array, slope: Array, lower: Array, upper: Array) -> Array:
            return (lower < upper) & ~(((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0)))

        return each(is_free, x, gradient, self.box.lower, self.box.upper)

    def inside(self, x: Vector, gradient: Vector) -> Vector:
        """x, no nearer to a bound than where the barrier would balance its slope."""
        typical = ratio(vector.total(lambda g: jnp.sum(jnp.abs(g)), gradient), count(self.box, x))

        def push(x: Array, slope: Array, lower: Array, upper: Array) -> Array:
            room = ratio(self.weight, jnp.maximum(jnp.abs(slope), typical), self.reach / 1e6)
            room = jnp.minimum(jnp.minimum(room, self.reach / 1e3), (upper - lower) / 4)
            is_ignored = (slope == 0) & (lower < x) & (x < upper)
            return jnp.where(is_ignored, x, jnp.clip(x, lower + room, upper - room))

        return each(push, x, gradient, self.box.lower, self.box.upper)

    def _pull(self, below: Array, above: Array) -> Array:
        """Without it, a variable with one bound would run off wherever f is level."""
        return (jnp.sign(below) - jnp.sign(above)) * ratio(1.0, self.reach)


def count(box: Box, like: Vector) -> Scalar:
    """The finite bounds of the variables that are not fixed. Each adds the weight to the gap."""

    def term(x: Array, lower: Array, upper: Array) -> Array:
        return jnp.sum(sum(map(jnp.sign, _nearness(x, lower, upper))))

    return vector.total(term, like, box.lower, box.upper)


def reach(box: Box, x: Vector, length: Scalar) -> Scalar:
    """Far beyond the present distance of any variable from its nearer bound."""

    def farthest(x: Array, lower: Array, upper: Array) -> Array:
        distance = jnp.minimum(x - lower, upper - x)
        return jnp.max(jnp.where(jnp.isfinite(distance), distance, 0))

    return 100 * jnp.max(jnp.stack([length, *each(farthest, x, box.lower, box.upper)]))


def _nearness(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """1/s for each side, or 0. A bound counts as lying a few roundings further out."""
    limits = jnp.finfo(x.dtype)
    slack = 2 * float(limits.eps) * jnp.abs(x) + float(limits.tiny) ** 0.5
    below, above = (jnp.where(lower < upper, 1 / (s + slack), 0) for s in (x - lower, upper - x))
    return below, above
