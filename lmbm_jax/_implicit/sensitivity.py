"""The sensitivity of the minimizer is computed on two subproblems, whose results must agree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds.box import Free, restrict
from lmbm_jax._implicit import linear
from lmbm_jax._implicit.path import Path
from lmbm_jax._implicit.regularity import Regularity
from lmbm_jax._implicit.subproblem import Inputs, Subproblem, shrinkage
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Flag, Vector, each
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._problem.objective import Objective
from lmbm_jax._task import Count, Task

# The share by which the sensitivities of the two subproblems may differ.
AGREEMENT = 0.05
# The same where degeneracy is averaged over. An image has inputs at every distance from their
# kinks, so each reduction of μ makes a few more inactive. A sensitivity that grows as 1/μ differs
# by 3/4 or more.
DEGENERATE_AGREEMENT = 1 / 3

Unknown = tuple[Inputs, Vector]


def of_minimizer(
    objective: Objective,
    preconditioner: Preconditioner,
    task: Task,
    path: Path,
    regularity: Regularity,
    change: Inputs,
    averages_ties: bool,
) -> Vector:
    """Return the change of the free variables. It is linear in `change`, or NaN.

    With H and B for the derivatives of the gradient in x and in the inputs, this solves the block
    system [I 0; B H] (change, y) = (change, 0), so that forward and reverse mode can both compare
    the two subproblems.
    """
    free, zeros = regularity.free, vector.zeros_like(path.first.x)
    gradient_change = path.subproblem(regularity.finer, task.epsilon).linearized(
        objective, task.box, change
    )

    def compared(residual_at: Callable[[Subproblem], Operator]) -> tuple[Vector, Flag]:
        def solve_at(index: Count) -> tuple[Vector, Flag]:
            subproblem = path.subproblem(index, task.epsilon)
            hessian = subproblem.hessian(objective, task.box)
            return linear.solver(hessian, preconditioner, free, subproblem.x, AGREEMENT)(
                residual_at(subproblem)
            )

        answers, works = lax.map(solve_at, regularity.finer - jnp.arange(2, dtype=jnp.int32))
        fine, coarse = each(lambda rows: rows[0], answers), each(lambda rows: rows[1], answers)
        agrees = _agree(fine, coarse, shrinkage(task.epsilon), averages_ties)
        return fine, regularity.is_regular & works.all() & agrees

    def system(unknown: Unknown) -> Unknown:
        return unknown[0], restrict(free, gradient_change(*unknown))

    def forward(_: Any, given: Unknown) -> Unknown:
        def residual_at(subproblem: Subproblem) -> Operator:
            gradient_change = subproblem.linearized(objective, task.box, change)
            return lambda y: vector.subtract(given[1], gradient_change(given[0], y))

        y, holds = compared(residual_at)
        return given[0], nan_unless(holds, y)

    def backward(_: Any, given: Unknown) -> Unknown:
        def residual_at(subproblem: Subproblem) -> Operator:
            hessian = subproblem.hessian(objective, task.box)
            return lambda y: vector.subtract(given[1], hessian(y))

        y, holds = compared(residual_at)
        transposed = jax.linear_transpose(gradient_change, *given)(y)[0]
        return nan_unless(holds, (jax.tree.map(jnp.subtract, given[0], transposed), y))

    for leaf in jax.tree.leaves(change)[:1]:  # JAX transposes only what is linear in all its parts
        zero = jnp.sum(jnp.where(False, jnp.real(leaf), 0)).astype(zeros[0].dtype)
        zeros = each(lambda block, zero=zero: jnp.full_like(block, zero), zeros)
    return lax.custom_linear_solve(system, (change, zeros), forward, backward)[1]


def is_value_settled(
    objective: Objective,
    task: Task,
    fine: Subproblem,
    coarse: Subproblem,
    change: Inputs,
    free: Free | None,
) -> Flag:
    """Return whether both subproblems give the optimal value the same derivatives.

    A derivative of 0 has no size to be compared with. So the smaller μ is also evaluated at the
    minimizer for the larger one.
    """
    subproblems = jax.tree.map(lambda *all: jnp.stack(all), fine, coarse, fine._replace(x=coarse.x))

    def agrees(slopes: Array) -> Flag:
        def is_within(part: Array, whole: Array, share: float) -> Flag:
            return linear.is_within((jnp.abs(part),), (jnp.abs(whole),), share)

        fine, coarse, mixed = slopes
        is_small = is_within(coarse - fine, jnp.abs(fine) + jnp.abs(mixed - fine) / 50, AGREEMENT)
        is_rounding = is_within(mixed - coarse, coarse - fine, AGREEMENT)
        return is_small | is_rounding | is_within(fine, coarse, 2 / shrinkage(task.epsilon))

    slopes = lax.map(lambda subproblem: subproblem.slopes(objective, change, free), subproblems)
    return jnp.array([agrees(each) for each in slopes if each.size], bool).all()


def _agree(fine: Vector, coarse: Vector, factor: int, averages_ties: bool) -> Flag:
    """Return whether the sensitivity stays constant, or vanishes with μ as active kinks fix x."""
    share = DEGENERATE_AGREEMENT if averages_ties else AGREEMENT
    stays = linear.is_within(vector.subtract(fine, coarse), fine, share)
    scaled = each(lambda y: factor * y, fine)
    vanishes = linear.is_within(vector.subtract(scaled, coarse), coarse, 4 * AGREEMENT)
    return stays | vanishes | linear.is_within(scaled, coarse, 0.5)


def nan_unless(holds: Flag, tree: Any) -> Any:
    """Multiply by NaN unless `holds`, so that the NaN reaches cotangents too.

    No NaN arises, even in between, while `holds` is set.
    """
    factor = jnp.sqrt(jnp.where(holds, 1, -1).astype(jnp.float32))
    return jax.tree.map(lambda array: array * factor.astype(array.dtype), tree)
