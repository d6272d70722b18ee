"""The Newton direction and its decrement, from products with the Hessian.

This is the line search Newton-CG method with a modified Hessian (Nocedal and Wright, sections 3.4
and 7.1). A factorization cannot resolve curvature below ε times the largest. Products can, since
their rounding errors lie mostly in the stiff directions. So a factorization only preconditions
conjugate gradients, and the decrement counts once they have converged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._bounds.barrier import Barrier
from lmbm_jax._bounds.box import Box, restrict, unblocked
from lmbm_jax._linalg import conjugate, vector
from lmbm_jax._linalg.branching import when
from lmbm_jax._linalg.conjugate import Operator, least_curvature
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._metrics.correction import Corrector, corrected
from lmbm_jax._metrics.interface import Conditions, Direction
from lmbm_jax._metrics.preconditioners import Preconditioner

# The most iterations with a factorization, and with a diagonal.
REFINEMENTS, ITERATIONS = 40, 1000
# The share of the decrement that may be left unsolved.
FORCING = 1e-2
# The factor by which a diagonal may understate what is left.
DIAGONAL_SAFETY = 1e3
# It does so by far more if one sharp kink couples all variables. So many iterations look for that.
DELAY = 4
# Damping up to this multiple of ε is for rounding. More shows that the Hessian is indefinite.
ROUNDING = 1e3
# A Newton step is costly, so its search goes on until the slope has fallen to this share.
STRONG_WOLFE = 0.5
# So many steps without progress are a stagnation.
STALL_LIMIT = 3
# A step that was not shortened lowers the regularization by this factor.
DECAY = 0.03


class System(NamedTuple):
    x: Vector
    gradient: Vector  # with that of the barrier
    box: Box | None
    barrier: Barrier | None
    guess: Vector  # an estimate of the diagonal of the inverse, up to a factor
    damping: Scalar  # that the last step needed
    spread: Scalar  # the range of f
    wanted: Scalar  # A decrement below this need not be known more closely.
    forcing: float = FORCING
    iterations: int = ITERATIONS
    corrector: Corrector | None = None  # None for no second-order corrections
    regularization: Scalar | float = 0.0  # as a share of the diagonal. It needs a corrector.


class Solved(NamedTuple):
    direction: Direction  # It is 0 if the Hessian is not finite.
    damping: Scalar  # inf if the Hessian is not finite
    inverse_diagonal: Vector
    regularization: Scalar  # for the next step


def solve(hessian: Operator, preconditioner: Preconditioner, system: System) -> Solved:
    """Solve the Newton system. `hessian` is that of the function without the barrier."""
    x, barrier, gradient = system.x, system.barrier, system.gradient
    epsilon, free = float(jnp.finfo(x[0].dtype).eps), unblocked(system.box, x, gradient)
    own_gradient = gradient if barrier is None else barrier.taken_from(x, gradient)
    is_factored = preconditioner.is_factored

    def complete(diagonal: Vector) -> tuple[Vector, Vector]:
        own = each(jnp.abs, diagonal)
        of_barrier = vector.zeros_like(x) if barrier is None else barrier.curvature(x, own_gradient)

        def added(own: Array, of_barrier: Array, slope: Array) -> Array:
            # Where f is all but straight, no variable alone may promise more than the range of f.
            return jnp.maximum(of_barrier, slope * ratio(slope, system.spread) - own)

        def scaling(own: Array, added: Array, slope: Array) -> Array:
            is_ignored = (own == 0) & (slope == 0)
            return jnp.where(is_ignored, 0, ratio(1.0, jnp.sqrt(own + added), own))

        extra = each(added, own, of_barrier, gradient)
        if system.corrector is not None:
            typical = _geometric_mean(each(jnp.add, own, extra))
            extra = each(lambda extra: extra + system.regularization * typical, extra)
        return extra, restrict(free, each(scaling, own, extra, own_gradient))

    sharing = None if system.corrector is None else _uniform
    inverse = preconditioner.invert(hessian, complete, system.guess, system.damping, sharing)
    scaling, is_indefinite = inverse.scaling, inverse.damping > ROUNDING * epsilon
    # A little damping stays, or rounding in the gradient would send x far along a level direction.
    damping = jnp.where(is_indefinite, inverse.damping, least_curvature(x[0].dtype))
    shares = each(jnp.ones_like, x) if sharing is None else sharing(scaling)
    dampings = each(lambda share: jnp.where(is_indefinite, share, 1) * damping, shares)

    def scaled(v: Vector) -> Vector:
        move = each(jnp.multiply, scaling, v)
        terms = scaling, hessian(move), inverse.added, move, dampings, v
        return each(lambda s, h, a, m, d, v: s * (h + a * m) + d * v, *terms)

    def is_enough(left: Scalar, energy: Scalar) -> Flag:
        if not is_factored:  # Only a decrement that ends a subproblem has to be certain.
            safety = jnp.where(energy > 2 * system.wanted, 1, DIAGONAL_SAFETY)
            return safety * left <= system.forcing * jnp.maximum(energy, system.wanted)
        return left / epsilon**0.5 <= FORCING * jnp.maximum(energy, system.wanted)

    right = each(lambda s, g: -s * g, scaling, gradient)
    effort = (REFINEMENTS, 0) if is_factored else (system.iterations, DELAY)
    solved = conjugate.solve(scaled, inverse.apply, right, is_enough, *effort)
    d, decrement = solved.solution, solved.energy / 2
    # If only the damping limits a decrease that matters, the system itself has no solution.
    is_singular = ~is_indefinite & (damping * dot(d, d) > jnp.maximum(decrement, system.wanted))
    regularization = jnp.zeros_like(decrement)
    if system.corrector is not None:
        square = dot(d, each(jnp.multiply, shares, d))
        is_singular |= system.regularization * square > FORCING * decrement

    def along_negative_curvature() -> Vector:
        """Return d plus a negative-curvature step, found by one inverse iteration."""
        noise = each(lambda s, p: jnp.where(s > 0, p, 0), scaling, vector.pattern(x))
        v = inverse.apply(noise)
        size = jnp.sqrt(ratio(system.wanted, damping * dot(v, v)))
        size = jnp.where(dot(v, right) < 0, -size, size)
        return each(lambda d, v: d + size * v, d, v)

    is_saddle = is_indefinite & (decrement <= system.wanted) & jnp.isfinite(system.wanted)
    if is_factored:
        d = when(is_saddle, along_negative_curvature, d)
    is_finite = jnp.isfinite(inverse.damping) & jnp.isfinite(decrement)
    d = each(lambda s, d: jnp.where(is_finite, s * d, 0), scaling, d)
    # A saddle has no slope to follow. This stand-in is so small that the search lengthens the step.
    slope = dot(d, gradient) - jnp.where(is_saddle, 1e-3 * system.wanted, 0)
    longest = jnp.full_like(slope, jnp.inf) if barrier is None else barrier.longest(x, d)
    is_solved = is_finite & (solved.is_solved | ~solved.is_convex) & ~is_singular
    direction = Direction(
        vector=d,
        slope=slope,
        free=free,
        conditions=conditions(longest),
        is_newton=jnp.bool_(True),
        is_solved=is_solved,
        is_verified=is_solved & is_factored,
        products=inverse.products + solved.products,
    )
    if system.corrector is not None:

        def unscaled(v: Vector) -> Vector:
            return each(jnp.multiply, scaling, inverse.apply(each(jnp.multiply, scaling, v)))

        direction = corrected(direction, unscaled, system.corrector, x, barrier)
        is_cut = direction.conditions.longest < jnp.minimum(longest, 1)
        regularization = jnp.where(is_cut, 1, DECAY) * system.regularization * is_finite
    damping = jnp.where(is_finite, inverse.damping, jnp.inf)
    return Solved(direction, damping, each(jnp.square, scaling), regularization)


def _uniform(scaling: Vector) -> Vector:
    """Return the shares that make the damping a multiple of the identity before the scaling.

    Along a heavy curved kink, the negative curvature is that of the Lagrangian. Damping in
    proportion to the diagonal would be set by a variable that the kink hardly holds, and would
    then swamp the kink's own curvature in all the others.
    """
    squares = each(jnp.square, scaling)
    return each(lambda square: ratio(square, _geometric_mean(squares)), squares)


def _geometric_mean(v: Vector) -> Scalar:
    """Return the geometric mean of the positive entries."""
    logs = vector.total(lambda v: jnp.sum(jnp.log(jnp.where(v > 0, v, 1))), v)
    return jnp.exp(ratio(logs, vector.total(lambda v: jnp.sum(v > 0, dtype=v.dtype), v)))


def conditions(longest: Scalar) -> Conditions:
    """Return the conditions for the line search along a Newton direction.

    A null step gives up the Hessian, so it is taken only if no shorter step can gain.
    """
    one = jnp.ones_like(longest)
    return Conditions(
        shortening=one,
        longest=longest,
        steepest_fall=STRONG_WOLFE * one,
        steepest_rise=STRONG_WOLFE * one,
        nearness=0 * one,
        distance=0 * one,
        interpolations=jnp.int32(0),
        stall_limit=jnp.int32(STALL_LIMIT),
        can_recover=jnp.bool_(False),
    )
