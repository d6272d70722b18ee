"""A solution is differentiated by the implicit function theorem on the smoothed objective.

With g the gradient of f_μ and H its Hessian in the free variables, H dx = −∂g/∂data · d(data), and
a variable at an active bound moves with the bound. Whatever cannot be verified becomes NaN.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from lmbm_jax._bounds.box import Box, Free, restrict
from lmbm_jax._continuation import termination
from lmbm_jax._continuation.state import Continuation
from lmbm_jax._driver import loops
from lmbm_jax._driver import state as runs
from lmbm_jax._implicit import path as paths
from lmbm_jax._implicit import regularity, sensitivity
from lmbm_jax._implicit.sensitivity import nan_unless
from lmbm_jax._implicit.subproblem import Inputs, Subproblem
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Vector, each
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import Best, Sizes
from lmbm_jax._problem import settings
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.structure import Structure, structure_of
from lmbm_jax._strategy import choose_strategy
from lmbm_jax._task import Task


class Outcome(eqx.Module):
    """What a derivative needs to know of a run."""

    best: Best
    converged: Flag
    sizes: Sizes
    continuation: Continuation | None
    # Whether some kinks have weights far above their multipliers, as those of constraints do.
    has_large_weights: bool = eqx.field(static=True, default=False)


def differentiable_best(objective: Objective, task: Task, outcome: Outcome) -> Best:
    """The run's best point and value, as functions of the objective's data and the bounds."""
    return _best(objective, task, outcome)


@jax.custom_jvp
def _best(objective: Objective, task: Task, outcome: Outcome) -> Best:
    return outcome.best


@partial(_best.defjvp, symbolic_zeros=True)
def _best_jvp(primals: tuple[Objective, Task, Outcome], tangents: Any) -> tuple[Best, Best]:
    objective, task, outcome = _only_once(primals)
    if not objective.is_smoothable:
        cause = "`jac=True`" if objective.jac else ", ".join(objective.program.hidden)
        raise NotImplementedError(
            f"This solution cannot be differentiated: `f` may have kinks that cannot be smoothed, "
            f"behind {cause}. Write them with abs, maximum, norms or the like; or, to hold the "
            "solution fixed, apply `jax.lax.stop_gradient` to what `f` depends on."
        )
    changes = tangents[0].data, tangents[1].box
    changes = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, changes)
    return outcome.best, _tangent(objective, structure_of(primals[0]), task, outcome, *changes)


@jax.custom_jvp
def _only_once(tree: Any) -> Any:
    """The rule's own derivative would pass through its iterations, and be wrong."""
    return tree


@_only_once.defjvp
def _only_once_jvp(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "A solution has first derivatives only. For a second one, take finite differences of "
        "the first."
    )


@jax.jit
def _tangent(
    objective: Objective,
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
        outcome = _with_continuation(objective, structure, task, outcome)
    assert outcome.continuation is not None
    path = paths.follow(
        objective, preconditioner, task, outcome.best, outcome.sizes, outcome.continuation
    )
    last = path.depth - 1
    finest, coarser = (path.subproblem(last - back, task.epsilon) for back in (0, 1))
    is_found = path.depth >= paths.FEWEST
    is_found &= _matches_solution(objective, task, outcome, finest, coarser)

    # The free variables have no slope, so the change of the value is complete without theirs.
    if outcome.has_large_weights:  # rounding hides their slopes well before the path ends
        last -= last // 2
    fine, coarse = (path.subproblem(last - back, task.epsilon) for back in (0, 1))
    free = regularity.free_variables(task, path, last)
    active = _active_change(objective, free, fine, box_change)
    inputs = Inputs(data_change, None, active)
    is_settled = sensitivity.is_value_settled(objective, task, fine, coarse, inputs, free)
    value_change = nan_unless(is_settled, fine.slope(objective, inputs))

    pairs = zip(objective.data, data_change, strict=True)
    averages_ties = objective.hints.averages_ties
    changing = [None if change is None or averages_ties else a for a, change in pairs]
    checked = regularity.find(objective, preconditioner, task, path, tuple(changing))
    is_found &= ~checked.is_degenerate
    active = _active_change(objective, checked.free, finest, box_change)
    inputs = Inputs(data_change, box_change, active)
    change = sensitivity.of_minimizer(
        objective, preconditioner, task, path, checked, inputs, averages_ties
    )
    change = restrict(checked.free, change)
    change = change if active is None else each(jnp.add, change, active)
    return Best(
        nan_unless(is_found & checked.is_regular, change), nan_unless(is_found, value_change)
    )


def _with_continuation(
    objective: Objective, structure: Structure, task: Task, outcome: Outcome
) -> Outcome:
    """A run without smoothing has no smoothing parameters, so a default run finds some."""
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
    here, between, coarse = jax.lax.map(lambda x: objective.outputs(x)[0], points)

    magnitude, usual = jnp.abs(best.value), settings.default_tol(task.epsilon)
    spread = accuracy.spread(outcome.sizes, best.value).astype(magnitude.dtype)
    claimed = 10 * jnp.maximum(task.tol, usual).astype(magnitude.dtype) * (magnitude + spread)
    # A run that claims no success, as with tol=0, must prove to be as good as one that does.
    shown = usual * jnp.minimum(magnitude, spread) + 8 * task.epsilon * (magnitude + spread)
    allowed = 2 * jnp.abs(coarse - here) + jnp.where(converged, claimed, shown)
    # Rounding that kept the run from the usual accuracy makes all subproblems agree.
    by_default = replace(task, tol=jnp.full_like(task.tol, usual))
    is_accurate = converged | ~estimate.is_limited
    is_accurate |= termination.accepts(
        by_default, outcome.sizes, estimate, best.value, estimate.value
    )
    change = jnp.maximum(jnp.abs(here - best.value), jnp.abs(between - best.value))
    return is_accurate & (change <= allowed)
