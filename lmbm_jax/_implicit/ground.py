"""The two levels on which a derivative is taken, and whether there is one to take."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds.box import Free
from lmbm_jax._implicit import linear
from lmbm_jax._implicit.level import Inputs, shrinkage
from lmbm_jax._implicit.path import FEWEST, Path
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import when
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._problem.objective import Objective
from lmbm_jax._task import Count, Task


class Ground(NamedTuple):
    """The sharpest two levels in a row whose linear systems can be solved."""

    sharper: Count
    free: Free | None
    is_firm: Flag  # there are such levels, and the minimizer is unique
    is_tied: Flag  # more kinks hold it than it can follow, so it has a kink of its own


class _Sounding(NamedTuple):
    give: Scalar  # the work of a fixed force
    bend: Scalar  # of the least value, along a fixed change of the inputs


def free_variables(task: Task, path: Path, index: Count) -> Free | None:
    """A bound holds a variable whose distance from it shrinks with the barrier's weight."""
    if task.box is None:
        return None

    def is_free(fine: Array, coarse: Array, lower: Array, upper: Array) -> Array:
        near, far = (jnp.minimum(x - lower, upper - x) for x in (fine, coarse))
        stays = jnp.isinf(near) | (near * shrinkage(task.epsilon) ** 0.8 > far)
        return stays & (near > 16 * task.epsilon * jnp.abs(fine))

    points = (path.level(index - back, task.epsilon).x for back in (0, 1))
    return each(is_free, *points, task.box.lower, task.box.upper)


def find(
    objective: Objective,
    form: Preconditioner,
    task: Task,
    path: Path,
    changing: tuple[Array | None, ...],
) -> Ground:
    """Each level answers an irregular force, and an irregular change of the `changing` data.

    As the widths shrink, the work of the force stays if f is curved and falls if kinks hold x. If f
    is flat, it grows with their inverse square. The bend stays, unless x cannot keep to all of its
    kinks: then it grows with their inverse.
    """
    force, factor = _irregular(path.first.x), shrinkage(task.epsilon)
    change = Inputs(jax.tree.map(lambda a: _irregular((a,))[0], changing), None, None)
    zero, zeros = jnp.zeros_like(path.first.weight), vector.zeros_like(force)

    def sound(index: Count, free: Free | None) -> tuple[_Sounding, Flag]:
        level = path.level(index, task.epsilon)
        hessian = level.hessian(objective, task.box)
        solve = linear.solver(hessian, form, free, force, task.epsilon**0.25)
        y, works = solve(lambda y: vector.subtract(force, hessian(y)))

        def bend() -> Scalar:
            pull = level.linearized(objective, task.box, change)
            move = solve(lambda y: each(jnp.negative, pull(change, y)))[0]
            moves = each(lambda *both: jnp.stack(both), move, zeros)
            least, stiff = lax.map(lambda move: level.bend(objective, change, move), moves)
            return jnp.where(least > task.epsilon**0.5 * stiff, least, 0).astype(zero.dtype)

        bent = when(works, bend, zero) if jax.tree.leaves(change) else zero
        return _Sounding(dot(force, y), bent), works

    def attempt(carry: tuple) -> tuple:
        index, solved, _, sharper = carry
        sounding, works = sound(index, free_variables(task, path, index + solved))
        return index - 1, jnp.where(works, solved + 1, 0), sharper, sounding

    start = path.depth - 1, jnp.int32(0), _Sounding(zero, zero), _Sounding(zero, zero)
    index, solved, fine, coarse = lax.while_loop(
        lambda carry: (carry[1] < 2) & (carry[0] + carry[1] >= FEWEST - 1), attempt, start
    )
    return Ground(
        sharper=index + 2,
        free=free_variables(task, path, index + 2),
        is_firm=(solved == 2) & (fine.give <= factor * coarse.give),
        is_tied=(solved == 2) & (coarse.bend > 0) & (fine.bend > factor**0.5 * coarse.bend),
    )


def _irregular(like: Vector) -> Vector:
    """Fixed numbers, between 1/2 and 1 in size."""
    like = each(jnp.asarray, like)
    noise = vector.pattern(each(lambda a: a.real.astype(float), like))
    return each(lambda p, a: ((p + jnp.sign(p)) / 2).astype(a.dtype), noise, like)
