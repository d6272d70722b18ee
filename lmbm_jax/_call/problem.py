"""A checked call of `solve` or `init`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from lmbm_jax._call import settings
from lmbm_jax._call.bounds import Bounds, box_of
from lmbm_jax._call.constraints import Constraints, listed
from lmbm_jax._call.objective import Objective, OnPicture, as_given, widened
from lmbm_jax._call.penalized import penalized
from lmbm_jax._call.tracing import Call
from lmbm_jax._call.variables import Frame, separate
from lmbm_jax._options import Options
from lmbm_jax._task import Task


class Problem(eqx.Module):
    objective: Objective
    # f on the user's own types, if the result needs an evaluation of its own: for aux, or because
    # half precision was worked in float32. `task` leaves room for that.
    final: Objective | None
    start: list[Array] | None  # kept if half precision was worked in float32
    task: Task
    memory: int = eqx.field(static=True)
    slots: int | None = eqx.field(static=True)  # for sites of kinks; None for no stages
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
    memory: int | None,
    smoothing: bool,
    bounds: Bounds | None,
    history: bool,
    options: Options,
    constraints: Constraints = None,
) -> tuple[Problem, list[Array], Frame]:
    if not callable(f):
        raise TypeError(f"`f` must be a function f(x, *args), not a {type(f).__name__}.")
    if callable(jac):
        raise TypeError("`jac` is True or False. With True, `f` returns (value, subgradient).")
    has_aux, jac = settings.flag("has_aux", has_aux), settings.flag("jac", jac)
    smoothing, capacity = settings.flag("smoothing", smoothing), settings.memory_of(memory)
    history = settings.flag("history", history)
    rows = settings.count("max_evaluations", max_evaluations) if history else 0

    variables, frame = separate(x0)
    call = Call(f, frame, args if type(args) is tuple else (args,), has_aux, jac)
    rules, roster = listed(constraints)
    objective_on = partial(penalized, rules, roster, call) if rules else partial(as_given, call)
    given, wide = objective_on(variables), widened(objective_on, variables)
    objective = replace(given if wide is None else wide, is_on_picture=isinstance(f, OnPicture))
    box = box_of(bounds, frame, given.layout)
    dtype = objective.layout.dtype
    task = settings.task_of(tol, max_evaluations, box, options, dtype, objective.epsilon)
    reserve = 2 if wide is not None else int(has_aux)
    if reserve:
        task = replace(task, max_evaluations=task.max_evaluations - reserve)
    # With room to spare, an objective that gains a kink keeps the shapes of the last.
    slots = -(-objective.sites // 8) * 8 if smoothing and objective.suits_stages else None
    # After stages that see every kink, the Bundle engine only polishes, on their pairs.
    may_be_full = (slots is None or not objective.is_transparent) and not any(given.layout.apart)
    task = settings.with_metric(task, given.layout.size, memory, may_be_full)
    start = None if wide is None else variables
    problem = Problem(objective, given if reserve else None, start, task, capacity, slots, rows)
    return problem, variables, frame
