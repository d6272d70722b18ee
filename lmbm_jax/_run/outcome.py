"""A problem's run: its start, a look at it, and its report."""

from dataclasses import replace

import jax
from jax import lax
from jaxtyping import Array

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra.vector import each
from lmbm_jax._call.problem import Problem
from lmbm_jax._call.trees import is_traced
from lmbm_jax._call.variables import Frame
from lmbm_jax._program.subgradients import with_slope
from lmbm_jax._run import history as histories
from lmbm_jax._run import relay
from lmbm_jax._run.relay import Run
from lmbm_jax._solution import Solution
from lmbm_jax._task import Best
from lmbm_jax._watching import Snapshot


@jax.jit
def begin(problem: Problem, variables: list[Array]) -> Run:
    objective, sizes = problem.objective, (problem.memory, problem.slots, problem.rows)
    return relay.begin(
        objective.layout.pack(variables), problem.task, objective.value_dtype, *sizes
    )


@jax.jit(static_argnums=(2, 3))
def snapshot(problem: Problem, run: Run, with_x: bool, with_value: bool) -> Snapshot:
    x = problem.given.layout.unpack(run.position.x) if with_x else None
    value = relay.true_value(problem.objective, run) if with_value else None
    return Snapshot(x, value, run.iterations, run.evaluations)


@jax.jit
def report(problem: Problem, run: Run, best: Best | None = None) -> Solution:
    """The solution with flat lists for x and aux. `best` is the run's own, with derivatives."""
    given, best = problem.given, run.best if best is None else best
    x, value, aux, evaluations = best.x, best.value, [], run.evaluations
    if problem.final is not None:
        (value, aux), evaluations = given.outputs(x), evaluations + 1
    if problem.start is not None:
        # Rounding to half precision can undo a small gain.
        start = lax.stop_gradient(boxes.clip(problem.task.box, given.layout.pack(problem.start)))
        at_start = given.outputs(start := each(with_slope, start, x))
        kept, evaluations = (x, (value, aux)), evaluations + 1
        x, (value, aux) = lax.cond(value > at_start[0], lambda: (start, at_start), lambda: kept)
    if problem.final is not None:  # at a kink, the chain rule through f as written is wrong
        value = with_slope(lax.stop_gradient(value), best.value.astype(value.dtype))
    return Solution(
        x=given.layout.unpack(x),
        fun=value.astype(given.value_dtype),
        nit=run.iterations,
        nfev=evaluations,
        nhev=run.products,
        aux=aux,
        history=None if run.history is None else histories.padded(run.history),
        error_estimate=relay.error_estimate(problem.objective, run),
        _code=run.status,
        _is_limited=run.is_limited,
        kinks=problem.objective.program.kinks if problem.slots else 0,
        _is_single=problem.task.epsilon > 1e-10,
        _hidden=problem.objective.program.hidden,
    )


def dress(problem: Problem, frame: Frame, solution: Solution) -> Solution:
    """Put x and aux into the user's own trees, which may hold leaves that `jit` cannot return."""
    history = solution.history
    if history is not None and not is_traced(history):
        history = histories.trimmed(history)
    aux = problem.given.aux.fill(solution.aux)
    return replace(solution, x=frame.fill(solution.x), aux=aux, history=history)
