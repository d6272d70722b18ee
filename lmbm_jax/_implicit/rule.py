"""A solution is differentiated by the implicit function theorem on the smoothed objective.

With g the gradient of f_μ and H its Hessian in the free variables, H dx = −∂g/∂data · d(data), and
a variable at an active bound moves with the bound. Where the solution has a kink in the data, that
of f_μ rounds it off, so the result lies between the one-sided derivatives.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from lmbm_jax._bounds.box import Box, Free, restrict
from lmbm_jax._continuation import termination
from lmbm_jax._continuation.state import Continuation
from lmbm_jax._driver import loops
from lmbm_jax._driver import state as runs
from lmbm_jax._implicit import path as paths
from lmbm_jax._implicit import sensitivity
from lmbm_jax._implicit.path import Path
from lmbm_jax._implicit.sensitivity import nan_unless
from lmbm_jax._implicit.subproblem import Inputs, Subproblem
from lmbm_jax._jaxpr.upgrades import without_flags
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Vector, each
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import Best, Sizes
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._problem import settings
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.structure import Structure, structure_of
from lmbm_jax._strategy import choose_strategy
from lmbm_jax._task import Count, Task


class Outcome(eqx.Module):
    """What a derivative needs to know of a run."""

    best: Best
    converged: Flag
    sizes: Sizes
    continuation: Continuation | None
    # Whether some kinks have weights far above their multipliers, as those of constraints do.
    has_large_weights: bool = eqx.field(static=True, default=False)


def differentiable_best(
    objective: Objective, regularized: Objective | None, task: Task, outcome: Outcome
) -> Best:
    """Return the run's best point and value, as functions of the data and the bounds.

    The derivatives are those of the `regularized` objective, if there is one.
    """
    return _best(regularized or objective, task, objective, outcome)


@jax.custom_jvp
def _best(objective: Objective, task: Task, solved: Objective, outcome: Outcome) -> Best:
    return outcome.best


@partial(_best.defjvp, symbolic_zeros=True)
def _best_jvp(primals: Any, tangents: Any) -> tuple[Best, Best]:
    objective, task, solved, outcome = _only_once(primals)
    if not objective.is_smoothable:
        cause = "`jac=True`" if objective.jac else ", ".join(objective.program.hidden)
        raise NotImplementedError(
            f"This solution cannot be differentiated: `f` may have kinks that cannot be smoothed, "
            f"behind {cause}. Write them with abs, maximum, norms or the like; or, to hold the "
            "solution fixed, apply `jax.lax.stop_gradient` to what `f` depends on."
        )
    changes = tangents[0].data, tangents[1].box
    changes = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, changes)
    structure = structure_of(primals[0], for_derivatives=True)
    return outcome.best, _tangent(objective, solved, structure, task, outcome, *changes)


@jax.custom_jvp
def _only_once(tree: Any) -> Any:
    """Return the tree, and refuse to be differentiated.

    A derivative of the rule itself would pass through its iterations, and be wrong.
    """
    return tree


@_only_once.defjvp
def _only_once_jvp(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "A solution has first derivatives only. For a second one, take finite differences of "
        "the first."
    )


@jax.jit
@without_flags()
def _tangent(
    objective: Objective,
    solved: Objective,
    structure: Structure,
    task: Task,
    outcome: Outcome,
    data_change: tuple[Array | None, ...],
    box_change: Box | None,
) -> Best:
    """Return the tangent of the best point. It is linear in the changes, in which None is zero."""
    preconditioner = structure.preconditioner
    assert preconditioner is not None
    if outcome.continuation is None:
        outcome = _with_continuation(solved, structure, task, outcome)
    path, is_found = _path(objective, solved, preconditioner, task, outcome)
    # Rounding shows in the multipliers before the path ends, and far sooner under large weights.
    end = path.depth - 1
    index = end - end // 2 if outcome.has_large_weights else end - 1
    # Those weights also magnify the rounding of the adjoint solution, in reverse mode.
    last = end - end // 3 if outcome.has_large_weights else end
    path = path._replace(depth=last + 1)
    free = path.free_variables(task, last)
    active = _active_change(objective, free, path.subproblem(last, task.epsilon), box_change)
    inputs = Inputs(data_change, box_change, active)
    change = restrict(free, sensitivity.of_minimizer(objective, preconditioner, task, path, inputs))
    change = change if active is None else each(jnp.add, change, active)

    # The free variables have no slope, so the change of the value is complete without theirs.
    value_change = path.subproblem(index, task.epsilon).slope(objective, inputs)
    return nan_unless(is_found, Best(change, value_change))


def _path(
    objective: Objective,
    solved: Objective,
    preconditioner: Preconditioner,
    task: Task,
    outcome: Outcome,
) -> tuple[Path, Flag]:
    """Return a path of minimizers, and whether it leads to the solution.

    From a large μ, the path may lead to another local minimum. After a successful run it then
    starts again from the run's own μ. If Newton's method converges too slowly even there, as where
    the curvature vanishes at the minimizer, its last iterate serves.
    """
    assert outcome.continuation is not None
    best, sizes, ended = outcome.best, outcome.sizes, outcome.continuation

    def attempt(carry: tuple[Count, Path, Flag]) -> tuple[Count, Path, Flag]:
        is_near = carry[0] > 0
        first = paths.first_subproblem(objective, task, best, sizes, ended, is_near)
        path = paths.follow(objective, preconditioner, task, best, sizes, first)
        ends = (path.subproblem(path.depth - back, task.epsilon) for back in (1, 2))
        is_found = path.depth >= jnp.where(outcome.converged, 1, paths.FEWEST)
        is_found &= _matches_solution(solved, task, outcome, *ends)
        return carry[0] + 1, path._replace(depth=jnp.maximum(path.depth, 1)), is_found | is_near

    def goes_on(carry: tuple[Count, Path, Flag]) -> Flag:
        return (carry[0] == 0) | (outcome.converged & ~carry[2])

    mu, length = ended.parameters.mu, sizes.length
    blank = paths.begin(objective, task, Subproblem(best.x, mu, length, length))
    return lax.while_loop(goes_on, attempt, (jnp.int32(0), blank, jnp.bool_(False)))[1:]


def _with_continuation(
    objective: Objective, structure: Structure, task: Task, outcome: Outcome
) -> Outcome:
    """Find smoothing parameters for a run that had none, by a default run from its best point."""
    strategy = choose_strategy(
        task.strategy.size,
        "auto",
        None,
        sites=objective.sites,
        needs_exact=False,
        may_be_full=False,
    )
    tol = jnp.full_like(task.tol, settings.default_tol(task.epsilon))
    budget = jnp.int32(settings.MAX_EVALUATIONS)
    task = replace(task, tol=tol, max_evaluations=budget, strategy=strategy)
    run = runs.begin(outcome.best.x, task, objective.value_dtype)
    run = loops.traced(objective, structure, task, run, budget)
    return replace(outcome, sizes=run.state.sizes, continuation=run.continuation)


def _active_change(
    objective: Objective, free: Free | None, subproblem: Subproblem, box_change: Box | None
) -> Vector | None:
    """Return the change of the variables at active bounds."""
    if free is None or box_change is None or not jax.tree.leaves(box_change):
        return None

    def move(free: Array, slope: Array, lower: Array | None, upper: Array | None) -> Array:
        zero = jnp.zeros_like(slope)
        lower, upper = (zero if side is None else side for side in (lower, upper))
        return jnp.where(free, zero, jnp.where(slope > 0, lower, upper))

    gradient = objective.smoothed(subproblem.x, subproblem.mu)[1]
    return each(move, free, gradient, box_change.lower, box_change.upper)


def _matches_solution(
    objective: Objective, task: Task, outcome: Outcome, finest: Subproblem, coarser: Subproblem
) -> Flag:
    """Return whether f is constant from the solution to the path's end, up to `tol` and bias.

    If it falls, the run had not reached the minimum. If it rises, the path leads to another one.
    """
    assert outcome.continuation is not None
    best, converged, estimate = outcome.best, outcome.converged, outcome.continuation.estimate
    middle = each(lambda a, b: (a + b) / 2, best.x, finest.x)
    points = vector.each(lambda *all: jnp.stack(all), finest.x, middle, coarser.x)
    here, between, coarse = lax.map(lambda x: objective.outputs(x)[0], points)

    magnitude, usual = jnp.abs(best.value), settings.default_tol(task.epsilon)
    spread = accuracy.spread(outcome.sizes, best.value).astype(magnitude.dtype)
    claimed = 10 * jnp.maximum(task.tol, usual).astype(magnitude.dtype) * (magnitude + spread)
    # A run that claims no success, as with tol=0, must prove to be as good as one that does.
    shown = usual * jnp.minimum(magnitude, spread) + 8 * task.epsilon * (magnitude + spread)
    allowed = 2 * jnp.abs(coarse - here) + jnp.where(converged, claimed, shown)
    # Rounding that kept the run from the usual accuracy makes all subproblems agree.
    by_default = replace(task, tol=jnp.full_like(task.tol, usual))
    is_accurate = converged | ~estimate.is_limited
    is_accurate |= termination.accepts(by_default, outcome.sizes, estimate, estimate.value)
    change = jnp.maximum(jnp.abs(here - best.value), jnp.abs(between - best.value))
    return is_accurate & (change <= allowed)
