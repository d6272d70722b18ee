"""A checked call of `solve` or `init`: how its run starts, and how it is reported."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from lmbm_jax import _history, _run
from lmbm_jax._input import settings
from lmbm_jax._input.bounds import Bounds, box_of
from lmbm_jax._input.objective import Objective, as_given, widened
from lmbm_jax._input.tracing import Call
from lmbm_jax._input.trees import is_traced
from lmbm_jax._input.variables import Frame, separate
from lmbm_jax._method.options import Options
from lmbm_jax._method.state import Best, Task
from lmbm_jax._method.vector import each
from lmbm_jax._program.subgradients import with_slope
from lmbm_jax._run import Run
from lmbm_jax._solution import Solution


class Problem(eqx.Module):
    objective: Objective
    # f on the user's own types, if the result needs an evaluation of its own: for aux, or because
    # half precision was worked in float32. `task` leaves room for that.
    final: Objective | None
    task: Task
    memory: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)  # sites of kinks to smooth
    rows: int = eqx.field(static=True)  # of the history

    @property
    def given(self) -> Objective:
        return self.objective if self.final is None else self.final


def prepare(
    f: Callable[..., Any],
    x0: PyTree,
    args: Any,
    *,
    has_aux: bool,
    jac: bool,
    max_evaluations: ArrayLike,
    tol: ArrayLike | None,
    memory: int,
    smoothing: bool,
    bounds: Bounds | None,
    history: bool,
    options: Options,
) -> tuple[Problem, list[Array], Frame]:
    if not callable(f):
        raise TypeError(f"`f` must be a function f(x, *args), not a {type(f).__name__}.")
    if callable(jac):
        raise TypeError("`jac` is True or False. With True, `f` returns (value, subgradient).")
    has_aux, jac = settings.flag("has_aux", has_aux), settings.flag("jac", jac)
    smoothing, memory = settings.flag("smoothing", smoothing), settings.count("memory", memory)
    history = settings.flag("history", history)
    rows = settings.count("max_evaluations", max_evaluations) if history else 0

    variables, frame = separate(x0)
    call = Call(f, frame, args if type(args) is tuple else (args,), has_aux, jac)
    given = as_given(call, variables)
    wide = widened(call, variables)
    objective = given if wide is None else wide
    box = box_of(bounds, frame, given.layout)
    dtype = objective.layout.dtype
    task = settings.task_of(tol, max_evaluations, box, options, dtype, objective.epsilon)
    reserve = 2 if wide is not None else int(has_aux)
    if reserve:
        task = replace(task, max_evaluations=task.max_evaluations - reserve)
    slots = objective.program.sites if smoothing else 0
    problem = Problem(objective, given if reserve else None, task, memory, slots, rows)
    return problem, variables, frame


@jax.jit
def begin(problem: Problem, variables: list[Array]) -> Run:
    objective = problem.objective
    x = objective.layout.pack(variables)
    sizes = problem.memory, problem.slots, problem.rows
    return _run.begin(x, problem.task, objective.value_dtype, *sizes)


@jax.jit
def report(problem: Problem, run: Run, best: Best | None = None) -> Solution:
    """The solution with flat lists for x and aux. `best` is the run's own, with derivatives."""
    state, given = run.state, problem.given
    best = run.best if best is None else best
    x, value, aux, evaluations = best.x, best.value, [], state.evaluations
    if problem.final is not None:
        (value, aux), evaluations = given.outputs(x), evaluations + 1
    if given.layout != problem.objective.layout:
        # Rounding to half precision can undo a small gain.
        start, lost = state.units.start, value > state.units.start_value.astype(value.dtype)
        kept, start = (x, (value, aux)), each(with_slope, start, x)
        x, (value, aux) = lax.cond(lost, lambda: (start, given.outputs(start)), lambda: kept)
        evaluations += lost.astype(jnp.int32)
    if problem.final is not None:  # at a kink, the chain rule through f as written is wrong
        value = with_slope(lax.stop_gradient(value), best.value.astype(value.dtype))
    unknown = jnp.full_like(run.level, jnp.inf)
    return Solution(
        x=given.layout.unpack(x),
        fun=value.astype(given.value_dtype),
        nit=state.iterations,
        nfev=evaluations,
        aux=aux,
        history=None if run.history is None else _history.padded(run.history),
        error_estimate=unknown if run.stage is None else run.stage.error,
        _code=state.status,
        kinks=problem.objective.program.kinks if problem.slots else 0,
        _is_single=problem.task.epsilon > 1e-10,
    )


def dress(problem: Problem, frame: Frame, solution: Solution) -> Solution:
    """Put x and aux into the user's own trees, which may hold leaves that `jit` cannot return."""
    history = solution.history
    if history is not None and not is_traced(history):
        history = _history.trimmed(history)
    aux = problem.given.aux.fill(solution.aux)
    return replace(solution, x=frame.fill(solution.x), aux=aux, history=history)
