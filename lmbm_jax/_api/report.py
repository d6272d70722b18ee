"""A run is reported to the user as a snapshot or as a solution."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lmbm_jax._api.solution import Solution
from lmbm_jax._api.watching import Snapshot
from lmbm_jax._bounds import box as boxes
from lmbm_jax._continuation import termination
from lmbm_jax._continuation.subproblem import CANCELLATION
from lmbm_jax._driver import constrained, warm_start
from lmbm_jax._driver import history as histories
from lmbm_jax._driver.state import Run
from lmbm_jax._driver.steps import exact_value
from lmbm_jax._implicit import rule
from lmbm_jax._implicit.sensitivity import nan_unless
from lmbm_jax._jaxpr.subgradients import with_slope
from lmbm_jax._linalg.vector import Flag, each
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import Best
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as penalties
from lmbm_jax._penalty.state import Penalty
from lmbm_jax._problem.layout import Layout
from lmbm_jax._problem.penalized import Penalized
from lmbm_jax._problem.problem import Problem
from lmbm_jax._problem.structure import has_traced_indices
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._problem.variables import Frame
from lmbm_jax._status import Status, is_status
from lmbm_jax._task import Task, Value


def iterate_value(problem: Problem, run: Run) -> Value:
    """Return the user's f at the iterate."""
    objective, task = problem.objective, problem.task
    return objective.own_value(run.iterate(task).x, lambda: exact_value(objective, task, run))


@jax.jit(static_argnums=(2, 3))
def snapshot(problem: Problem, run: Run, with_x: bool, with_value: bool) -> Snapshot:
    x = problem.given.layout.unpack(run.iterate(problem.task).x) if with_x else None
    value = iterate_value(problem, run) if with_value else None
    return Snapshot(x, value, run.iterations, run.evaluations)


def report(problem: Problem, run: Run, is_differentiable: bool = False) -> Solution:
    """Return the solution, with flat lists for x and aux.

    With `is_differentiable`, x and its value have derivatives in the data of the problem.
    """
    objective, given, run = problem.objective, problem.given, run.with_pairs(None)
    best = _differentiable_best(problem, run) if is_differentiable else None
    known = _Known(given.layout, given.value_dtype, objective.is_smoothable)
    solution, best = _summary(known, problem.task, run, best)
    if isinstance(objective, Penalized):
        assert run.penalty is not None
        solution = _with_constraints(problem, run.penalty, solution, best)
    elif problem.final is not None:
        solution = _on_own_types(problem, solution, best)
    return replace(
        solution,
        kinks=problem.kinks,
        _is_single=problem.task.epsilon > 1e-10,
        _hidden=() if objective.jac else objective.program.hidden,
        _has_traced_indices=problem.task.strategy.has("newton") and has_traced_indices(objective),
    )


def _best(run: Run) -> Best:
    incumbent = run.penalty and run.penalty.incumbent
    return run.state.best if incumbent is None else Best(incumbent.x, incumbent.values.value)


def _differentiable_best(problem: Problem, run: Run) -> Best:
    objective, task, penalty, found = problem.objective, problem.task, run.penalty, _best(run)
    converged = is_status(run.status, Status.CONVERGED)
    ending = rule.Outcome(found, converged, run.state.sizes, run.continuation, penalty is not None)
    if not isinstance(objective, Penalized) or penalty is None:
        return rule.differentiable_best(objective, problem.regularized, task, ending)
    nearby = problem.regularized
    nearby = nearby.with_terms(penalty.terms) if isinstance(nearby, Penalized) else None
    best = rule.differentiable_best(objective.with_terms(penalty.terms), nearby, task, ending)
    # An infeasible point depends on the penalty weights, so its derivatives are meaningless.
    setting = lax.stop_gradient(constrained.setting_of(objective, task))
    holds = (penalty.terms.share > 0) & ~penalties.violated(
        setting, penalty, penalty.incumbent.values
    ).any()
    return jax.tree.map(with_slope, found, nan_unless(holds, best))


class _Known(NamedTuple):
    """All that the solution needs to know of f."""

    layout: Layout
    dtype: np.dtype
    is_smoothable: bool


# It does not depend on f, so it is compiled once for each shape.
@jax.jit(static_argnums=0)
def _summary(known: _Known, task: Task, run: Run, best: Best | None) -> tuple[Solution, Best]:
    (layout, dtype, is_smoothable), task = known, lax.stop_gradient(task)
    best, penalty = best or _best(run), run.penalty
    if penalty is None:
        error = constrained.error_estimate(run, is_smoothable)
        is_verified, start = (
            constrained.is_verified(run, is_smoothable),
            run.state.sizes.start_value,
        )
        is_limited = is_limited_by_rounding(task, run)
        if run.continuation is not None:
            error, is_verified = termination.reported(
                task, run.state, run.continuation, error, is_verified
            )
    else:
        error, is_verified = constrained.error_of_incumbent(run), penalty.incumbent.is_verified
        is_limited, start = penalty.is_limited, penalty.start_value
    solution = Solution(
        x=layout.unpack(best.x),
        fun=best.value.astype(dtype),
        nit=run.iterations,
        nfev=run.evaluations,
        nhev=run.products,
        aux=[],
        history=run.history and histories.padded(run.history),
        error_estimate=error,
        verified=is_verified,
        _code=run.status,
        _is_limited=is_limited,
        _start=start.astype(dtype),
        _tol=task.tol,
        _warm_start=warm_start.of(task, run),
    )
    return solution, best


@jax.jit
def is_limited_by_rounding(task: Task, run: Run) -> Flag:
    """Return whether rounding explains a stall, of the continuation or of steps on f as written."""
    if run.restarts is None:
        return run.is_limited
    state, is_stalled = run.state, is_status(run.status, Status.STALLED)
    value = jnp.where(is_stalled, state.best.value, 0)
    noise = CANCELLATION * accuracy.noise(task, value, state.sizes.sensitivity)
    is_tight = accuracy.allowed(task, state.sizes, value) <= noise
    return run.is_limited | (is_stalled & (run.restarts.count > 0) & is_tight)


@jax.jit
def _on_own_types(problem: Problem, solution: Solution, best: Best) -> Solution:
    given, x = problem.given, best.x
    (value, aux), evaluations = given.outputs(x), solution.nfev + 1
    if problem.start is not None:
        # Rounding to half precision can undo a small reduction.
        start = lax.stop_gradient(boxes.clip(problem.task.box, given.layout.pack(problem.start)))
        at_start = given.outputs(start := each(with_slope, start, x))
        kept, evaluations = (x, (value, aux)), evaluations + 1
        x, (value, aux) = lax.cond(value > at_start[0], lambda: (start, at_start), lambda: kept)
    value = _with_slope_of(value, best).astype(given.value_dtype)
    return replace(solution, x=given.layout.unpack(x), fun=value, nfev=evaluations, aux=aux)


def _with_slope_of(value: Value, best: Best) -> Value:
    """Return the value with the derivative of `best.value`.

    At a kink, the chain rule through f as written is wrong.
    """
    return with_slope(lax.stop_gradient(value), best.value.astype(value.dtype))


@jax.jit
def _with_constraints(
    problem: Problem, penalty: Penalty, solution: Solution, best: Best
) -> Solution:
    objective, values = problem.objective, penalty.incumbent.values
    assert isinstance(objective, Penalized)
    if isinstance(problem.final, Penalized):
        values, aux = problem.final.values(best.x)
        value = _with_slope_of(values.value, best).astype(solution.fun.dtype)
        solution = replace(solution, fun=value, aux=aux, nfev=solution.nfev + 1)
    values = lax.stop_gradient(values)
    violated = penalties.at_fault(constrained.setting_of(objective, problem.task), penalty, values)
    is_invalid = is_status(penalty.status, Status.INVALID_BOUNDS)
    return replace(
        solution,
        multipliers=objective.tree.fill(objective.blocks.parted(penalty.multipliers)),
        _violation=sizing.largest(values.residual),
        _violated=jnp.where(is_invalid, ~objective.is_valid, objective.blocks.any_of(violated)),
        _names=objective.tree.names,
    )


def with_user_trees(problem: Problem, frame: Frame, solution: Solution) -> Solution:
    """Put x and aux into the user's own trees, which may hold leaves that `jit` cannot return."""
    history = solution.history
    if history is not None and not is_traced(history):
        history = histories.trimmed(history)
    aux = problem.given.aux.fill(solution.aux)
    return replace(solution, x=frame.fill(solution.x), aux=aux, history=history)
