"""The regularity check finds two subproblems to differentiate, and tests for a derivative."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds.box import Free
from lmbm_jax._implicit import linear
from lmbm_jax._implicit.path import FEWEST, Path
from lmbm_jax._implicit.subproblem import Inputs, shrinkage
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import when
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._problem.objective import Objective
from lmbm_jax._task import Count, Task


class Regularity(NamedTuple):
    """It names the last two consecutive subproblems whose linear systems can be solved."""

    finer: Count  # the index of the one with the smaller μ
    free: Free | None
    is_regular: Flag  # there are such subproblems, and the minimizer is unique
    is_degenerate: Flag  # the active kinks cannot all stay active, so it has a kink in the data


class _Measures(NamedTuple):
    inverse_curvature: Scalar  # bᵀH⁻¹b, for a fixed b
    value_curvature: Scalar  # of the optimal value, along a fixed change of the inputs


def free_variables(task: Task, path: Path, index: Count) -> Free | None:
    """Return the free variables. A bound is active if its slack shrinks with the barrier weight."""
    if task.box is None:
        return None

    def is_free(fine: Array, coarse: Array, lower: Array, upper: Array) -> Array:
        near, far = (jnp.minimum(x - lower, upper - x) for x in (fine, coarse))
        stays = jnp.isinf(near) | (near * shrinkage(task.epsilon) ** 0.8 > far)
        return stays & (near > 16 * task.epsilon * jnp.abs(fine))

    points = (path.subproblem(index - back, task.epsilon).x for back in (0, 1))
    return each(is_free, *points, task.box.lower, task.box.upper)


def find(
    objective: Objective,
    preconditioner: Preconditioner,
    task: Task,
    path: Path,
    changing: tuple[Array | None, ...],
) -> Regularity:
    """Test the subproblems with a fixed vector b and a fixed change of the `changing` data.

    As μ shrinks, bᵀH⁻¹b stays constant if f is curved, and falls if active kinks fix x. If f is
    flat, it grows as 1/μ². The curvature of the optimal value stays constant, unless the solution
    is degenerate, so that its kinks cannot all stay active: then it grows as 1/μ.
    """
    rhs, factor = _irregular(path.first.x), shrinkage(task.epsilon)
    change = Inputs(jax.tree.map(lambda a: _irregular((a,))[0], changing), None, None)
    zero, zeros = jnp.zeros_like(path.first.weight), vector.zeros_like(rhs)

    def measure(index: Count, free: Free | None) -> tuple[_Measures, Flag]:
        subproblem = path.subproblem(index, task.epsilon)
        hessian = subproblem.hessian(objective, task.box)
        solve = linear.solver(hessian, preconditioner, free, rhs, task.epsilon**0.25)
        y, works = solve(lambda y: vector.subtract(rhs, hessian(y)))

        def curvature() -> Scalar:
            gradient_change = subproblem.linearized(objective, task.box, change)
            move = solve(lambda y: each(jnp.negative, gradient_change(change, y)))[0]
            moves = each(lambda *both: jnp.stack(both), move, zeros)
            at_optimum, at_fixed_x = lax.map(
                lambda move: subproblem.value_curvature(objective, change, move), moves
            )
            return jnp.where(at_optimum > task.epsilon**0.5 * at_fixed_x, at_optimum, 0).astype(
                zero.dtype
            )

        of_value = when(works, curvature, zero) if jax.tree.leaves(change) else zero
        return _Measures(dot(rhs, y), of_value), works

    def attempt(carry: tuple) -> tuple:
        index, solved, _, finer = carry
        measures, works = measure(index, free_variables(task, path, index + solved))
        return index - 1, jnp.where(works, solved + 1, 0), finer, measures

    start = path.depth - 1, jnp.int32(0), _Measures(zero, zero), _Measures(zero, zero)
    index, solved, fine, coarse = lax.while_loop(
        lambda carry: (carry[1] < 2) & (carry[0] + carry[1] >= FEWEST - 1), attempt, start
    )
    return Regularity(
        finer=index + 2,
        free=free_variables(task, path, index + 2),
        is_regular=(solved == 2) & (fine.inverse_curvature <= factor * coarse.inverse_curvature),
        is_degenerate=(solved == 2)
        & (coarse.value_curvature > 0)
        & (fine.value_curvature > factor**0.5 * coarse.value_curvature),
    )


def _irregular(like: Vector) -> Vector:
    """Return fixed pseudorandom numbers, between 1/2 and 1 in size."""
    like = each(jnp.asarray, like)
    noise = vector.pattern(each(lambda a: a.real.astype(float), like))
    return each(lambda p, a: ((p + jnp.sign(p)) / 2).astype(a.dtype), noise, like)
