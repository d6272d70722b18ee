"""A problem's run: its start, a look at it, and its report."""

from dataclasses import replace

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from lmbm_jax import _history as histories
from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra.vector import Scalar, each
from lmbm_jax._call.layout import Layout
from lmbm_jax._call.problem import Problem
from lmbm_jax._call.trees import is_traced
from lmbm_jax._call.variables import Frame
from lmbm_jax._program.subgradients import with_slope
from lmbm_jax._run import relay
from lmbm_jax._run.relay import Run, Runs
from lmbm_jax._solution import Solution
from lmbm_jax._task import Best, Task, Value
from lmbm_jax._watching import Snapshot


def begin(problem: Problem, variables: list[Array]) -> Run:
    objective, sizes = problem.objective, (problem.memory, problem.slots, problem.rows)
    return _begin(objective.layout, objective.value_dtype, sizes, problem.task, variables)


# Neither this nor `_summary` depends on f, so each is compiled once for each shape.
@jax.jit(static_argnums=(0, 1, 2))
def _begin(
    layout: Layout, dtype: np.dtype, sizes: tuple, task: Task, variables: list[Array]
) -> Run:
    return relay.begin(layout.pack(variables), task, dtype, *sizes)


@jax.jit(static_argnums=(2, 3))
def snapshot(problem: Problem, run: Run, with_x: bool, with_value: bool) -> Snapshot:
    value = relay.true_value(problem.objective, run) if with_value else None
    return seen(problem, run, with_x, value)


def seen(problem: Problem, run: Runs, with_x: bool, value: Value | None) -> Snapshot:
    x = problem.given.layout.unpack(run.position.x) if with_x else None
    return Snapshot(x, value, run.iterations, run.evaluations)


def report(problem: Problem, run: Run, best: Best | None = None) -> Solution:
    """The solution with flat lists for x and aux. `best` is the run's own, with derivatives."""
    given, is_transparent = problem.given, problem.objective.is_transparent
    run = relay.without_pairs(run)
    solution, best = _summary(given.layout, given.value_dtype, is_transparent, run, best)
    if problem.final is not None:
        solution = _on_own_types(problem, solution, best)
    return described(problem, solution, problem.objective.program.kinks)


def summary(layout: Layout, dtype: np.dtype, run: Runs, best: Best, error: Scalar) -> Solution:
    """Without aux, and without what `described` adds."""
    return Solution(
        x=layout.unpack(best.x),
        fun=best.value.astype(dtype),
        nit=run.iterations,
        nfev=run.evaluations,
        nhev=run.products,
        aux=[],
        history=run.history and histories.padded(run.history),
        error_estimate=error,
        _code=run.status,
        _is_limited=run.is_limited,
    )


def described(problem: Problem, solution: Solution, kinks: int) -> Solution:
    objective = problem.objective
    return replace(
        solution,
        kinks=kinks if problem.slots else 0,
        _is_single=problem.task.epsilon > 1e-10,
        _hidden=() if objective.jac else objective.program.hidden,
    )


@jax.jit(static_argnums=(0, 1, 2))
def _summary(
    layout: Layout, dtype: np.dtype, is_transparent: bool, run: Run, best: Best | None
) -> tuple[Solution, Best]:
    best, error = best or run.best, relay.error_estimate(run, is_transparent)
    return summary(layout, dtype, run, best, error), best


@jax.jit
def _on_own_types(problem: Problem, solution: Solution, best: Best) -> Solution:
    given, x = problem.given, best.x
    (value, aux), evaluations = given.outputs(x), solution.nfev + 1
    if problem.start is not None:
        # Rounding to half precision can undo a small gain.
        start = lax.stop_gradient(boxes.clip(problem.task.box, given.layout.pack(problem.start)))
        at_start = given.outputs(start := each(with_slope, start, x))
        kept, evaluations = (x, (value, aux)), evaluations + 1
        x, (value, aux) = lax.cond(value > at_start[0], lambda: (start, at_start), lambda: kept)
    # At a kink, the chain rule through f as written is wrong.
    value = with_slope(lax.stop_gradient(value), best.value.astype(value.dtype))
    value = value.astype(given.value_dtype)
    return replace(solution, x=given.layout.unpack(x), fun=value, nfev=evaluations, aux=aux)


def dress(problem: Problem, frame: Frame, solution: Solution) -> Solution:
    """Put x and aux into the user's own trees, which may hold leaves that `jit` cannot return."""
    history = solution.history
    if history is not None and not is_traced(history):
        history = histories.trimmed(history)
    aux = problem.given.aux.fill(solution.aux)
    return replace(solution, x=frame.fill(solution.x), aux=aux, history=history)
