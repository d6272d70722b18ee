"""Derivatives of a solution, by the implicit function theorem on a smoothed copy.

With g the copy's gradient and H its Hessian in the free variables, H dx = −∂g/∂data · d(data), and
a variable that a bound holds moves with the bound. Whatever cannot be verified becomes NaN.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.box import Box, Free
from lmbm_jax._algebra.vector import Flag, Vector, dot, each, norm
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.problem import Problem
from lmbm_jax._derivative import newton
from lmbm_jax._derivative.anchor import SHRINK, Anchor, Outcome, find, probe
from lmbm_jax._derivative.newton import Operator
from lmbm_jax._run.relay import Run
from lmbm_jax._status import Status, is_status
from lmbm_jax._task import Best, Task, Value

# The largest relative error of a linear solve, as a second solve estimates it.
SOLVE_ERROR = 1e-2


def differentiable_best(problem: Problem, run: Run) -> Best:
    """The run's best point and value, as functions of the problem's data and bounds."""
    best, units = run.best, run.bundle.units if run.smooth is None else run.smooth.sizes
    variation = jnp.maximum(
        units.start_value - best.value, units.variation.astype(best.value.dtype)
    )
    outcome = Outcome(best, is_status(run.status, Status.CONVERGED), units.length, variation)
    return _best(problem.objective, problem.task, outcome)


@jax.custom_jvp
def _best(objective: Objective, task: Task, outcome: Outcome) -> Best:
    return outcome.best


@partial(_best.defjvp, symbolic_zeros=True)
def _best_jvp(primals: tuple[Objective, Task, Outcome], tangents: Any) -> tuple[Best, Best]:
    objective, task, outcome = _only_once(primals)
    if not objective.is_transparent:
        cause = "`jac=True`" if objective.jac else ", ".join(objective.program.hidden)
        raise NotImplementedError(
            f"This solution cannot be differentiated: `f` may have kinks that cannot be smoothed, "
            f"behind {cause}. Write them with abs, maximum, norms or the like; or, to hold the "
            "solution fixed, apply `jax.lax.stop_gradient` to what `f` depends on."
        )
    changes = tangents[0].data, tangents[1].box
    changes = jax.tree.map(lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, changes)
    return outcome.best, _tangent(objective, task, outcome, *changes)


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
    task: Task,
    outcome: Outcome,
    data_change: tuple[Array | None, ...],
    box_change: Box | None,
) -> Best:
    """Linear in the changes, in which None is zero."""
    anchor = find(objective, task, outcome)
    oracle = partial(objective.smoothed, widths=anchor.widths)
    gradient = oracle(anchor.x)[1]
    free = newton.free_variables(task.box, anchor.x, gradient, jnp.zeros_like(outcome.length))
    held = _held_change(free, gradient, box_change)

    def copy(x: Vector | None, changing: list[Array]) -> tuple[Value, Vector]:
        rest = iter(changing)
        pairs = zip(objective.data, data_change, strict=True)
        data = tuple(array if change is None else next(rest) for array, change in pairs)
        return replace(objective, data=data).smoothed(anchor.x if x is None else x, anchor.widths)

    pairs = zip(objective.data, data_change, strict=True)
    changing = [array for array, change in pairs if change is not None]
    primals = None if held is None else anchor.x, changing
    # The free variables have no slope, so the change of the value is complete without theirs.
    value_change, force = jax.jvp(copy, primals, (held, jax.tree.leaves(data_change)))[1]

    hessian = newton.hessian(oracle, anchor.x, free)
    solve = partial(_checked_solve, epsilon=task.epsilon)
    right = boxes.restrict(free, each(jnp.negative, force))
    change = lax.custom_linear_solve(hessian, right, solve, symmetric=True)
    change = boxes.restrict(free, change)
    if held is not None:
        change = each(jnp.add, change, held)
    is_unique = anchor.is_found & _is_isolated(objective, anchor, free, hessian, task.epsilon)
    return Best(
        each(partial(_nan_unless, is_unique), change), _nan_unless(anchor.is_found, value_change)
    )


def _held_change(free: Free | None, gradient: Vector, box_change: Box | None) -> Vector | None:
    """How the bounds move the variables that they hold."""
    if free is None or box_change is None or not jax.tree.leaves(box_change):
        return None

    def move(free: Array, slope: Array, lower: Array | None, upper: Array | None) -> Array:
        zero = jnp.zeros_like(slope)
        lower, upper = (zero if side is None else side for side in (lower, upper))
        return jnp.where(free, zero, jnp.where(slope > 0, lower, upper))

    return each(move, free, gradient, box_change.lower, box_change.upper)


def _is_isolated(
    objective: Objective, anchor: Anchor, free: Free | None, hessian: Operator, epsilon: float
) -> Flag:
    """Whether f itself, and not only its copy, rises in every direction.

    A solve brings out the softest direction. As the widths shrink, the curvature along it grows if
    it crosses a kink and stays if f is curved, but falls with their square if f is flat.
    """
    softest, is_solved = _solve(hessian, boxes.restrict(free, probe(anchor.x)), epsilon)
    wider = partial(objective.smoothed, widths=SHRINK * anchor.widths)
    before = dot(softest, newton.hessian(wider, anchor.coarse, free)(softest))
    return is_solved & (SHRINK * dot(softest, hessian(softest)) >= jnp.abs(before))


def _checked_solve(operator: Operator, right: Vector, epsilon: float) -> Vector:
    solution, is_solved = _solve(operator, right, epsilon)
    return each(partial(_nan_unless, is_solved), solution)


def _solve(operator: Operator, right: Vector, epsilon: float) -> tuple[Vector, Flag]:
    """With a stiff Hessian a small residual can hide a large error, so solve for the error too."""
    scale = vector.total(lambda block: jnp.max(jnp.abs(block)), right)
    right = each(lambda block: block / jnp.where(scale > 0, scale, 1), right)

    def refine(carry: tuple[Vector, Vector], tol: Array) -> tuple[tuple[Vector, Vector], Any]:
        solution, residual = carry
        correction = newton.conjugate_gradients(operator, residual, tol)
        left = vector.subtract(residual, operator(correction))
        return (each(jnp.add, solution, correction), left), (norm(correction), norm(left))

    tols = jnp.array([max(min(8 * epsilon, 1e-6), 1e-10), SOLVE_ERROR], scale.dtype)
    (solution, _), (corrections, residuals) = lax.scan(
        refine, (vector.zeros_like(right), right), tols
    )
    # The correction is a fair estimate only if its own equation was solved.
    is_solved = (residuals[1] <= residuals[0] / 10) & (residuals[1] <= SOLVE_ERROR * norm(right))
    is_solved &= corrections[1] <= SOLVE_ERROR * norm(solution)
    return each(lambda block: scale * block, solution), is_solved


def _nan_unless(holds: Flag, array: Array) -> Array:
    """A product, so that the NaN reaches cotangents too. No NaN arises while `holds` is set."""
    return array * jnp.sqrt(jnp.where(holds, 1, -1).astype(array.dtype))
