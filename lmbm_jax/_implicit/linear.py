"""Linear systems with the Hessian of a subproblem are solved, and each solution is verified."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from lmbm_jax._bounds.box import Free, restrict
from lmbm_jax._implicit.subproblem import absolute_dot
from lmbm_jax._linalg import conjugate, vector
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, norm, ratio
from lmbm_jax._metrics.newton import REFINEMENTS
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._task import Count

# The most products in a solve without a factorization, and the most solves for one result.
PRODUCTS, SOLVES = 20_000, 6
# The share of the energy that the first solve may leave, by the bits of a float, and a later one.
FIRST, LATER = {32: 1e-12, 64: 1e-18}, 1e-4


class _Refinement(NamedTuple):
    solution: Vector
    solves: Count
    is_sound: Flag
    is_solved: Flag


def solver(
    hessian: Operator, preconditioner: Preconditioner, free: Free | None, like: Vector, tol: float
) -> Callable[[Operator], tuple[Vector, Flag]]:
    """Return a function from a residual y ↦ b − Hy to its root and whether that was found.

    The root is in the free variables. With an ill-conditioned Hessian a small residual can hide a
    large error, so iterative refinement goes on until the correction is small too.
    """
    zeros = vector.zeros_like(like)

    def complete(diagonal: Vector) -> tuple[Vector, Vector]:
        return zeros, restrict(free, each(lambda h: ratio(1.0, jnp.sqrt(jnp.abs(h))), diagonal))

    ones, zero = each(jnp.ones_like, like), jnp.zeros((), like[0].dtype)
    inverse = preconditioner.invert(hessian, complete, ones, zero)
    scaling, limit = (
        inverse.scaling,
        REFINEMENTS if preconditioner.is_factored else PRODUCTS,
    )

    def scaled(v: Vector) -> Vector:
        return each(jnp.multiply, scaling, hessian(each(jnp.multiply, scaling, v)))

    def refine(residual: Operator, old: _Refinement) -> _Refinement:
        left = restrict(free, residual(old.solution))
        right = each(jnp.multiply, scaling, left)
        size = largest(right)  # squares must not underflow
        share = jnp.where(old.solves == 0, FIRST[jnp.finfo(size.dtype).bits], LATER).astype(
            size.dtype
        )
        solved = conjugate.solve(
            scaled,
            inverse.apply,
            each(lambda r: ratio(r, size), right),
            lambda left, energy: left <= share * energy,
            limit,
        )
        correction = each(lambda s, d: s * (size * d), scaling, solved.solution)
        y = each(jnp.add, old.solution, correction)
        # Rounding y must not spoil the stationarity equation, from which multipliers are read.
        is_balanced = absolute_dot(y, left) <= tol * absolute_dot(y, hessian(y))
        is_solved = is_balanced & is_within(correction, y, tol)
        return _Refinement(
            y,
            old.solves + 1,
            solved.is_convex & (solved.products < PRODUCTS),
            is_solved & solved.is_solved,
        )

    def goes_on(last: _Refinement) -> Flag:
        return last.is_sound & ~last.is_solved & (last.solves < SOLVES)

    def solve(residual: Operator) -> tuple[Vector, Flag]:
        start = _Refinement(zeros, jnp.int32(0), jnp.isfinite(inverse.damping), jnp.bool_(False))
        last = lax.while_loop(goes_on, partial(refine, residual), start)
        is_ignored = restrict(free, each(lambda s: (s == 0).astype(s.dtype), scaling))
        return last.solution, last.is_solved & (largest(is_ignored) == 0)

    return solve


def largest(v: Vector) -> Scalar:
    return jnp.max(jnp.stack(each(lambda block: jnp.max(jnp.abs(block)), v)))


def is_within(part: Vector, whole: Vector, share: float) -> Flag:
    """Return whether ‖part‖ ≤ share · ‖whole‖, with no overflow or underflow."""
    size = jnp.maximum(largest(part), largest(whole))
    part, whole = (each(lambda block: ratio(block, size), v) for v in (part, whole))
    return jnp.isfinite(size) & (norm(part) <= share * norm(whole))
