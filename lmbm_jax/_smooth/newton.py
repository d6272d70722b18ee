"""A Newton direction and its decrement, from products with the Hessian.

Conjugate gradients solve for it, with one of the three forms as the preconditioner. A factorization
is blind to curvature below ε times the largest. Products are not, since their rounding errors lie
mostly in the stiff directions. So the decrement is evidence once the iteration has converged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._algebra import conjugate, vector
from lmbm_jax._algebra.box import restrict
from lmbm_jax._algebra.branching import when
from lmbm_jax._algebra.conjugate import Operator
from lmbm_jax._algebra.forms import Diagonal, Form
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._smooth.barrier import Barrier
from lmbm_jax._task import Count

# The most iterations with a factorization, and with a diagonal.
REFINEMENTS, ITERATIONS = 40, 1000
# The share of the decrement that may be left unsolved.
FORCING = 1e-2
# The factor by which a diagonal may understate what is left.
DIAGONAL_BLINDNESS = 1e3
# It does so by far more if one sharp kink couples all variables. So many iterations look for that.
DELAY = 4
# Damping up to this multiple of ε is for rounding. More shows that the Hessian is indefinite.
ROUNDING = 1e3


class System(NamedTuple):
    x: Vector
    gradient: Vector  # of the copy alone
    barrier: Barrier | None
    guess: Vector  # at the diagonal of the inverse, up to a factor
    damping: Scalar  # that the last step needed
    spread: Scalar  # the range of f
    wanted: Scalar  # a decrement below this need not be known more closely
    forcing: float = FORCING
    iterations: int = ITERATIONS


class Direction(NamedTuple):
    vector: Vector
    decrement: Scalar  # inf if the Hessian is not finite
    lure: Scalar  # a stand-in for the slope at a saddle, where there is none to follow
    is_sure: Flag
    damping: Scalar
    products: Count


def direction(hessian: Operator, form: Form, system: System) -> tuple[Direction, Vector]:
    """Also gives the inverse of the Hessian's diagonal."""
    x, barrier, gradient = system.x, system.barrier, system.gradient
    epsilon, free = float(jnp.finfo(x[0].dtype).eps), None
    if barrier is not None:
        gradient = each(jnp.add, gradient, barrier.gradient(x))
        free = barrier.free_variables(x, gradient)

    def complete(diagonal: Vector) -> tuple[Vector, Vector]:
        own = each(jnp.abs, diagonal)
        walls = vector.zeros_like(x) if barrier is None else barrier.curvature(x, system.gradient)

        def added(own: Array, wall: Array, slope: Array) -> Array:
            # Where f is all but straight, no variable alone may promise more than the range of f.
            return jnp.maximum(wall, slope * ratio(slope, system.spread) - own)

        def scaling(own: Array, added: Array, slope: Array) -> Array:
            is_ignored = (own == 0) & (slope == 0)
            return jnp.where(is_ignored, 0, ratio(1.0, jnp.sqrt(own + added), own))

        extra = each(added, own, walls, gradient)
        return extra, restrict(free, each(scaling, own, extra, system.gradient))

    inverse = form.invert(hessian, complete, system.guess, system.damping)
    scaling, is_indefinite = inverse.scaling, inverse.damping > ROUNDING * epsilon
    # A little damping stays, or rounding in the gradient would send x far along a level direction.
    damping = jnp.where(is_indefinite, inverse.damping, epsilon**1.5)

    def scaled(v: Vector) -> Vector:
        move = each(jnp.multiply, scaling, v)
        terms = scaling, hessian(move), inverse.added, move, v
        return each(lambda s, h, a, m, v: s * (h + a * m) + damping * v, *terms)

    def is_enough(left: Scalar, energy: Scalar) -> Flag:
        if isinstance(form, Diagonal):  # only a decrement that ends a stage has to be certain
            blindness = jnp.where(energy > 2 * system.wanted, 1, DIAGONAL_BLINDNESS)
            return blindness * left <= system.forcing * jnp.maximum(energy, system.wanted)
        return left / epsilon**0.5 <= FORCING * jnp.maximum(energy, system.wanted)

    right = each(lambda s, g: -s * g, scaling, gradient)
    effort = (system.iterations, DELAY) if isinstance(form, Diagonal) else (REFINEMENTS, 0)
    solved = conjugate.solve(scaled, inverse.apply, right, is_enough, *effort)
    d, decrement = solved.solution, solved.energy / 2

    def off_the_saddle() -> Vector:
        """Inverse iteration brings out the most negative curvature."""
        noise = each(lambda s, p: jnp.where(s > 0, p, 0), scaling, vector.pattern(x))
        v = inverse.apply(noise)
        size = jnp.sqrt(ratio(system.wanted, damping * dot(v, v)))
        size = jnp.where(dot(v, right) < 0, -size, size)
        return each(lambda d, v: d + size * v, d, v)

    is_saddle = is_indefinite & (decrement <= system.wanted) & jnp.isfinite(system.wanted)
    if not isinstance(form, Diagonal):
        d = when(is_saddle, off_the_saddle, d)
    is_finite = jnp.isfinite(inverse.damping) & jnp.isfinite(decrement)
    found = Direction(
        vector=each(lambda s, d: jnp.where(is_finite, s * d, 0), scaling, d),
        decrement=jnp.where(is_finite, decrement, jnp.inf),
        lure=jnp.where(is_saddle, 1e-3 * system.wanted, 0),  # so little that the step lengthens
        is_sure=is_finite & (solved.is_solved | ~solved.is_convex),
        damping=jnp.where(is_finite, inverse.damping, 0),
        products=inverse.products + solved.products,
    )
    return found, each(jnp.square, scaling)
