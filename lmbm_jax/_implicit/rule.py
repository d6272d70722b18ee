"""Derivatives of a solution, by the implicit function theorem on a smoothed copy.

With g the copy's gradient and H its Hessian in the free variables, H dx = −∂g/∂data · d(data), and
a variable that a bound holds moves with the bound. Whatever cannot be verified becomes NaN.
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
from lmbm_jax._implicit import ground as grounds
from lmbm_jax._implicit import path as paths
from lmbm_jax._implicit import response
from lmbm_jax._implicit.level import Inputs, Level
from lmbm_jax._implicit.response import nan_unless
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
    # Whether some kinks weigh far more than they bear, as those of constraints do.
    is_heavy: bool = eqx.field(static=True, default=False)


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
    """Linear in the changes, in which None is zero."""
    form = structure.preconditioner
    assert form is not None
    if outcome.continuation is None:
        outcome = _with_continuation(objective, structure, task, outcome)
    assert outcome.continuation is not None
    path = paths.follow(objective, form, task, outcome.best, outcome.sizes, outcome.continuation)
    last = path.depth - 1
    sharpest, wider = (path.level(last - back, task.epsilon) for back in (0, 1))
    is_found = path.depth >= paths.FEWEST
    is_found &= _stands_for(objective, task, outcome, sharpest, wider)

    # The free variables have no slope, so the change of the value is complete without theirs.
    if outcome.is_heavy:  # their slopes drown in rounding well before the path ends
        last -= last // 2
    fine, coarse = (path.level(last - back, task.epsilon) for back in (0, 1))
    free = grounds.free_variables(task, path, last)
    held = _held_change(objective, free, fine, box_change)
    inputs = Inputs(data_change, None, held)
    is_settled = response.is_value_settled(objective, task, fine, coarse, inputs, free)
    value_change = nan_unless(is_settled, fine.slope(objective, inputs))

    pairs = zip(objective.data, data_change, strict=True)
    averages_ties = objective.hints.averages_ties
    changing = [None if change is None or averages_ties else a for a, change in pairs]
    ground = grounds.find(objective, form, task, path, tuple(changing))
    is_found &= ~ground.is_tied
    held = _held_change(objective, ground.free, sharpest, box_change)
    inputs = Inputs(data_change, box_change, held)
    change = response.respond(objective, form, task, path, ground, inputs, averages_ties)
    change = restrict(ground.free, change)
    change = change if held is None else each(jnp.add, change, held)
    return Best(nan_unless(is_found & ground.is_firm, change), nan_unless(is_found, value_change))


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


def _held_change(
    objective: Objective, free: Free | None, level: Level, box_change: Box | None
) -> Vector | None:
    """How the bounds move the variables that they hold."""
    if free is None or box_change is None or not jax.tree.leaves(box_change):
        return None

    def move(free: Array, slope: Array, lower: Array | None, upper: Array | None) -> Array:
        zero = jnp.zeros_like(slope)
        lower, upper = (zero if side is None else side for side in (lower, upper))
        return jnp.where(free, zero, jnp.where(slope > 0, lower, upper))

    gradient = objective.smoothed(level.x, level.widths)[1]
    return each(move, free, gradient, box_change.lower, box_change.upper)


def _stands_for(
    objective: Objective, task: Task, outcome: Outcome, sharpest: Level, wider: Level
) -> Flag:
    """Whether f is level from the solution to the path's end, up to tolerance and smoothing.

    If it falls, the run had not reached the minimum. If it rises, the path leads to another one.
    """
    assert outcome.continuation is not None
    best, converged, estimate = outcome.best, outcome.converged, outcome.continuation.estimate
    middle = each(lambda a, b: (a + b) / 2, best.x, sharpest.x)
    points = vector.each(lambda *all: jnp.stack(all), sharpest.x, middle, wider.x)
    here, between, coarse = jax.lax.map(lambda x: objective.outputs(x)[0], points)

    height, usual = jnp.abs(best.value), settings.default_tol(task.epsilon)
    spread = accuracy.spread(outcome.sizes, best.value).astype(height.dtype)
    claimed = 10 * jnp.maximum(task.tol, usual).astype(height.dtype) * (height + spread)
    # A run that claims no success, as with tol=0, must prove to be as good as one that does.
    shown = usual * jnp.minimum(height, spread) + 8 * task.epsilon * (height + spread)
    allowed = 2 * jnp.abs(coarse - here) + jnp.where(converged, claimed, shown)
    # Rounding that kept the run from the usual accuracy blurs every level alike, so they agree.
    by_default = replace(task, tol=jnp.full_like(task.tol, usual))
    is_sharp = converged | ~estimate.is_limited
    is_sharp |= termination.accepts(by_default, outcome.sizes, estimate, best.value, estimate.value)
    change = jnp.maximum(jnp.abs(here - best.value), jnp.abs(between - best.value))
    return is_sharp & (change <= allowed)
