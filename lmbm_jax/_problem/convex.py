"""Bounds on the error of a convex objective that follow from its program, by weak duality.

The gradient g of f_μ is an ε-subgradient of f, and ε is the duality gap of the smoothing. So
f(y) ≥ f(x) − gap + gᵀ(y − x) for every y. The last term is bounded below if something keeps
y near x: a strongly convex summand, a box, or a norm on every variable.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._bounds.box import Box
from lmbm_jax._continuation.state import Bound
from lmbm_jax._jaxpr import Program
from lmbm_jax._jaxpr.summands import Summands, Weights
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Scalar, Vector, dot, each, ratio
from lmbm_jax._problem.layout import Layout
from lmbm_jax._task import Value

PerSite = Float[Array, " sites"]


class Convex:
    """The summands of an objective with their weights, for the method's vectors."""

    def __init__(self, program: Program, layout: Layout, data: Sequence[Array], x: Vector) -> None:
        assert program.summands is not None
        self._summands: Summands = program.summands
        self._inputs = lambda leaves: program.arrange(leaves, data)
        self._layout, self._x, inputs = layout, x, self._inputs(layout.unpack(x))
        self._weights: Weights = self._summands.weights(inputs, program.variables)

    def modulus(self) -> Vector:
        """Return σ ≥ 0 such that f − ½Σσᵢxᵢ² is convex. It is 0 if f is not convex."""
        if not self._summands.squares:
            return vector.zeros_like(self._x)
        curvature = self._diagonal(partial(self._total, self._summands.squares))[1]
        return each(lambda h: jnp.where(self._weights.is_convex & (h > 0), h, 0), curvature)

    def bound(
        self, value: Value, gradient: Vector, mu: PerSite, gaps: PerSite, box: Box | None
    ) -> Bound:
        """Return the best bound, given f and the gradient of f_μ at x, and each site's gap."""
        above = (value - self._weights.least.astype(value.dtype)).astype(gaps.dtype)
        best = Bound(gaps.sum(), jnp.full_like(above, jnp.inf), jnp.bool_(False))
        if self._summands.squares or box is not None:
            left = _separable(self._x, gradient, self.modulus(), box)
            is_quadratic = jnp.bool_(bool(self._summands.squares))
            best = best._replace(
                left=jnp.where(jnp.isnan(left), jnp.inf, left), is_quadratic=is_quadratic
            )
        if self._summands.norms:
            other = self._by_norms(gradient, mu, gaps, above)
            best = choose(other.gap + other.left < best.gap + best.left, other, best)
        return best._replace(left=jnp.where(self._weights.is_convex, best.left, jnp.inf))

    def _by_norms(self, gradient: Vector, mu: PerSite, gaps: PerSite, above: Scalar) -> Bound:
        """Scale the dual point into the unit balls of the norms, as lasso solvers do.

        See Kim, Koh, Lustig, Boyd and Gorinevsky (2007). Write f = h + Σ‖zⱼ‖, with zⱼ affine in x.
        The multipliers uⱼ that balance the gradient of h are feasible after scaling by θ. And h is
        at least θ times its linearization plus 1 − θ times its least value.
        """
        norms, x, dtype = list(self._summands.norms), self._x, gaps.dtype

        def squares(leaves: list[Array]) -> list[Array]:
            return self._summands.squared_norms(self._inputs(leaves), self._weights)

        def half_sum(leaves: list[Array]) -> Array:
            return jnp.stack([jnp.sum(each).astype(dtype) for each in squares(leaves)]).sum() / 2

        slope, curvature = self._diagonal(half_sum)
        of_norms = self._gradient(partial(self._total, norms, mus=mu), x)
        rest = vector.subtract(gradient, of_norms)
        v = each(ratio, rest, curvature)  # uⱼ is the change of zⱼ along −v
        leaves, along = self._layout.unpack(x), self._layout.unpack(v)
        bends = jax.jvp(lambda y: jax.jvp(squares, (y,), (along,))[1], (leaves,), (along,))[1]
        longest = jnp.max(jnp.stack([jnp.max(bend, initial=0).astype(dtype) for bend in bends]))
        theta = 1 / jnp.sqrt(jnp.maximum(longest / 2, 1))
        is_covered = ~vector.total(lambda p, h: jnp.any((p != 0) & ~(h > 0)), rest, curvature)

        sites = jnp.array([kink.site for kink in self._summands.norms.values()], jnp.int32)
        ceiling = self._total(norms, leaves).astype(dtype) + gaps.at[sites].set(0).sum()
        spared = self._summands.spared(self._inputs(leaves), self._weights, 1 - theta)
        error = theta * (ceiling + dot(v, slope))
        error += jnp.where(theta < 1, (1 - theta) * above - spared, 0)
        gap = ceiling - dot(each(ratio, of_norms, curvature), slope)  # the error if g were 0
        left = jnp.where(is_covered & ~jnp.isnan(error), error - gap, jnp.inf)
        return Bound(gap, left, jnp.bool_(False))

    def _total(self, nodes: Sequence, leaves: list[Array], mus: PerSite | None = None) -> Array:
        return self._summands.total(nodes, self._inputs(leaves), self._weights, mus)

    def _gradient(self, function: Callable[[list[Array]], Array], x: Vector) -> Vector:
        return self._layout.pack_gradient(jax.grad(function)(self._layout.unpack(x)))

    def _diagonal(self, function: Callable[[list[Array]], Array]) -> tuple[Vector, Vector]:
        """Return the gradient and the Hessian at x of a function whose Hessian is diagonal."""
        ones = each(jnp.ones_like, self._x)
        return jax.jvp(partial(self._gradient, function), (self._x,), (ones,))


def _separable(x: Vector, gradient: Vector, modulus: Vector, box: Box | None) -> Scalar:
    """Return the largest decrease of gᵀs + ½Σσᵢsᵢ² for x + s in the box."""

    def fall(slope: Array, curvature: Array, room: Array | float = jnp.inf) -> Array:
        step = jnp.minimum(ratio(jnp.abs(slope), curvature, jnp.inf), room)
        is_held, is_free = (slope == 0) | (step <= 0), (slope != 0) & (step == jnp.inf)
        step = jnp.where(is_held | is_free, 0, step)
        return jnp.sum(jnp.where(is_free, jnp.inf, step * (jnp.abs(slope) - curvature * step / 2)))

    if box is None:
        return vector.total(fall, gradient, modulus)
    room = each(
        lambda g, x, low, high: jnp.where(g > 0, x - low, high - x),
        gradient,
        x,
        box.lower,
        box.upper,
    )
    return vector.total(fall, gradient, modulus, room)
