"""How the minimizer answers a change: solved on two levels, which must tell the same story."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds.box import Free, restrict
from lmbm_jax._implicit import linear
from lmbm_jax._implicit.ground import Ground
from lmbm_jax._implicit.level import Inputs, Level, shrinkage
from lmbm_jax._implicit.path import Path
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Flag, Vector, each
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._problem.objective import Objective
from lmbm_jax._task import Count, Task

# The share by which the answers of the two levels may differ.
AGREEMENT = 0.05
# The same where ties are averaged. A picture has inputs at every distance from their kinks, so each
# level lets go of a few more. An answer that grows with the inverse width differs by 3/4 or more.
TIED_AGREEMENT = 1 / 3

Unknown = tuple[Inputs, Vector]


def respond(
    objective: Objective,
    form: Preconditioner,
    task: Task,
    path: Path,
    ground: Ground,
    change: Inputs,
    averages_ties: bool,
) -> Vector:
    """The change of the free variables. It is linear in `change`, or NaN.

    With H and B for the derivatives of the gradient in x and in the inputs, this solves the block
    system [I 0; B H] (change, y) = (change, 0), which lets both modes compare the levels.
    """
    free, zeros = ground.free, vector.zeros_like(path.first.x)
    pull = path.level(ground.sharper, task.epsilon).linearized(objective, task.box, change)

    def compared(residual_at: Callable[[Level], Operator]) -> tuple[Vector, Flag]:
        def solve_at(index: Count) -> tuple[Vector, Flag]:
            level = path.level(index, task.epsilon)
            hessian = level.hessian(objective, task.box)
            return linear.solver(hessian, form, free, level.x, AGREEMENT)(residual_at(level))

        answers, works = lax.map(solve_at, ground.sharper - jnp.arange(2, dtype=jnp.int32))
        fine, coarse = each(lambda rows: rows[0], answers), each(lambda rows: rows[1], answers)
        agrees = _agree(fine, coarse, shrinkage(task.epsilon), averages_ties)
        return fine, ground.is_firm & works.all() & agrees

    def system(unknown: Unknown) -> Unknown:
        return unknown[0], restrict(free, pull(*unknown))

    def forward(_: Any, given: Unknown) -> Unknown:
        def residual_at(level: Level) -> Operator:
            pull = level.linearized(objective, task.box, change)
            return lambda y: vector.subtract(given[1], pull(given[0], y))

        y, holds = compared(residual_at)
        return given[0], nan_unless(holds, y)

    def backward(_: Any, given: Unknown) -> Unknown:
        def residual_at(level: Level) -> Operator:
            hessian = level.hessian(objective, task.box)
            return lambda y: vector.subtract(given[1], hessian(y))

        y, holds = compared(residual_at)
        pulled = jax.linear_transpose(pull, *given)(y)[0]
        return nan_unless(holds, (jax.tree.map(jnp.subtract, given[0], pulled), y))

    for leaf in jax.tree.leaves(change)[:1]:  # JAX transposes only what is linear in all its parts
        zero = jnp.sum(jnp.where(False, jnp.real(leaf), 0)).astype(zeros[0].dtype)
        zeros = each(lambda block, zero=zero: jnp.full_like(block, zero), zeros)
    return lax.custom_linear_solve(system, (change, zeros), forward, backward)[1]


def is_value_settled(
    objective: Objective, task: Task, fine: Level, coarse: Level, change: Inputs, free: Free | None
) -> Flag:
    """Whether both levels give the least value the same slopes.

    A slope of 0 has no size to be compared with. So the coarse point also meets the fine widths.
    """
    levels = jax.tree.map(lambda *all: jnp.stack(all), fine, coarse, fine._replace(x=coarse.x))

    def agrees(slopes: Array) -> Flag:
        def is_within(part: Array, whole: Array, share: float) -> Flag:
            return linear.is_within((jnp.abs(part),), (jnp.abs(whole),), share)

        fine, coarse, mixed = slopes
        is_small = is_within(coarse - fine, jnp.abs(fine) + jnp.abs(mixed - fine) / 50, AGREEMENT)
        is_rounding = is_within(mixed - coarse, coarse - fine, AGREEMENT)
        return is_small | is_rounding | is_within(fine, coarse, 2 / shrinkage(task.epsilon))

    slopes = lax.map(lambda level: level.slopes(objective, change, free), levels)
    return jnp.array([agrees(each) for each in slopes if each.size], bool).all()


def _agree(fine: Vector, coarse: Vector, factor: int, averages_ties: bool) -> Flag:
    """The answer stays, or it vanishes with the widths because kinks hold all that it moves."""
    share = TIED_AGREEMENT if averages_ties else AGREEMENT
    stays = linear.is_within(vector.subtract(fine, coarse), fine, share)
    wide = each(lambda y: factor * y, fine)
    vanishes = linear.is_within(vector.subtract(wide, coarse), coarse, 4 * AGREEMENT)
    return stays | vanishes | linear.is_within(wide, coarse, 0.5)


def nan_unless(holds: Flag, tree: Any) -> Any:
    """A product, so that the NaN reaches cotangents too. No NaN arises while `holds` is set."""
    factor = jnp.sqrt(jnp.where(holds, 1, -1).astype(jnp.float32))
    return jax.tree.map(lambda array: array * factor.astype(array.dtype), tree)
