"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Int32

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each, ratio

Operator = Callable[[Vector], Vector]


class Solved(NamedTuple):
    solution: Vector  # d
    energy: Scalar  # bᵀd, which rises to bᵀA⁻¹b
    products: Int32[Array, ""]
    is_solved: Flag
    is_convex: Flag  # whether every direction had positive curvature
    residual: Vector  # b − Ad


class _Carry(NamedTuple):
    solved: Solved
    direction: Vector
    square: Scalar  # rᵀM⁻¹r
    passed: Int32[Array, ""]  # iterations since the residual was small enough, that one included
    mark: Scalar  # the energy at that one


def least_curvature(dtype: DTypeLike) -> float:
    """Return the share of the diagonal below which curvature cannot be told from none.

    With less, the rounding errors of the gradient alone would promise a decrease.
    """
    return float(jnp.finfo(dtype).eps) ** 1.5


def solve(
    operator: Operator,
    precondition: Operator,
    right: Vector,
    is_enough: Callable[[Scalar, Scalar], Flag],
    limit: Int32[Array, ""] | int,
    delay: int = 0,
) -> Solved:
    """Solve Ad = b until `is_enough(rᵀM⁻¹r, energy)`. Even if it stops early, bᵀd > 0.

    A residual collapses once the stiff directions are solved, however much energy the others
    hold. So `delay` further iterations must pass in which the energy does not double.

    The first pass only prepares the first direction, so the preconditioner is compiled once.
    """

    def iterate(carry: _Carry) -> _Carry:
        old, direction, square, passed, mark = carry
        image = operator(direction)
        curvature, is_first = dot(direction, image), old.products < 0
        is_convex = is_first | (curvature > 0)
        step = ratio(square, jnp.abs(curvature))  # downhill, also where the curvature is negative
        solution = each(lambda d, p: d + step * p, old.solution, direction)
        residual = each(lambda r, q: r - step * q, old.residual, image)
        guess = precondition(residual)
        new_square, energy = dot(residual, guess), old.energy + step * square
        direction = each(lambda z, p: z + ratio(new_square, square) * p, guess, direction)
        is_solved = ~is_first & is_enough(new_square, energy)
        if delay:
            stands = (passed > 0) & (energy <= 2 * mark)
            passed = jnp.where(stands, passed + 1, is_solved.astype(jnp.int32))
            is_solved, mark = passed > delay, jnp.where(stands, mark, energy)
        is_solved |= new_square == 0
        energy = jnp.where(jnp.isfinite(curvature + new_square), energy, jnp.inf)
        solved = Solved(
            solution, energy, old.products + 1, is_solved & is_convex, is_convex, residual
        )
        return _Carry(solved, direction, new_square, passed, mark)

    def goes_on(carry: _Carry) -> Flag:
        solved = carry.solved
        is_sound = solved.is_convex & jnp.isfinite(solved.energy)
        return ~solved.is_solved & is_sound & (solved.products < limit)

    zeros, zero = vector.zeros_like(right), jnp.zeros((), right[0].dtype)
    start = Solved(zeros, zero, jnp.int32(-1), jnp.bool_(False), jnp.bool_(True), right)
    return lax.while_loop(goes_on, iterate, _Carry(start, zeros, zero, jnp.int32(0), zero)).solved
