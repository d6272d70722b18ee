"""A checked call of `solve` or `init`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, PyTree

from lmbm_jax._jaxpr.plan import RANKED
from lmbm_jax._options import Options
from lmbm_jax._problem import settings
from lmbm_jax._problem.bounds import Bounds, box_of
from lmbm_jax._problem.constraints import Constraints, listed
from lmbm_jax._problem.objective import Hinted, Hints, Objective, as_given, widened
from lmbm_jax._problem.penalized import Penalized, penalized
from lmbm_jax._problem.spectra import by_extremes
from lmbm_jax._problem.structure import breadth
from lmbm_jax._problem.tracing import Call
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._problem.variables import Frame, separate
from lmbm_jax._task import Task


class Problem(eqx.Module):
    objective: Objective
    # f on the user's own types, if the result needs an evaluation of its own: for aux, or because
    # half precision was raised to float32. `task` reserves evaluations for that.
    final: Objective | None
    start: list[Array] | None  # kept if half precision was raised to float32
    task: Task
    rows: int = eqx.field(static=True)  # of the history
    regularized: Objective | None = None  # for derivatives alone, as in `Hinted.regularized`

    @property
    def given(self) -> Objective:
        return self.objective if self.final is None else self.final

    @property
    def kinks(self) -> int:
        """Return the number of the user's own kinks that are smoothed."""
        limits = self.objective.limits if isinstance(self.objective, Penalized) else ()
        own = self.objective.program.kinks - sum(limit.size for limit in limits)
        return max(own, 0) if self.task.strategy.smoothed else 0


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
    metric: str,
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
    smoothing, history = settings.flag("smoothing", smoothing), settings.flag("history", history)
    rows = settings.count("max_evaluations", max_evaluations) if history else 0

    variables, frame = separate(x0)
    call = Call(f, frame, args if type(args) is tuple else (args,), has_aux, jac)
    rules, roster = listed(constraints)
    objective_of = partial(penalized, rules, roster) if rules else as_given
    given = objective_of(call, variables)
    if rules and RANKED in given.program.hidden:
        rules = [by_extremes(rule, call, variables) for rule in rules]
        objective_of = partial(penalized, rules, roster)
        given = objective_of(call, variables)
    wide = widened(partial(objective_of, call), variables)
    hints = f.hints if isinstance(f, Hinted) else Hints()
    objective, box = (
        replace(given if wide is None else wide, hints=hints),
        box_of(bounds, frame, given.layout),
    )
    # A smooth f has nothing to smooth, and its Newton steps need the barrier of the continuation.
    smoothing |= metric == "newton" and not objective.sites
    strategy = settings.strategy_of(
        given.layout.size,
        metric,
        memory,
        options,
        is_sharded=any(given.layout.apart),
        # Rounding up keeps the array shapes the same when an objective gains a site.
        sites=-(-objective.sites // 8) * 8 if smoothing and objective.suits_continuation else None,
        is_smoothable=objective.is_smoothable,
        needs_exact=bool(rules),
        breadth=breadth(objective.program, objective.layout),
        has_hessian=objective.program.has_finite_hessian,
        is_unconstrained=box is None and not rules,
    )
    precision = objective.layout.dtype, objective.epsilon
    task = settings.task_of(tol, max_evaluations, box, options, *precision, strategy)
    reserve = 2 if wide is not None else int(has_aux)
    if reserve:
        task = replace(task, max_evaluations=task.max_evaluations - reserve)
    start = None if wide is None else variables
    problem = Problem(objective, given if reserve else None, start, task, rows)
    if isinstance(f, Hinted) and is_traced(problem) and (nearby := f.regularized(x0)) is not None:
        nearby_on = partial(objective_of, call._replace(f=nearby))
        regularized = nearby_on(variables) if wide is None else widened(nearby_on, variables)
        problem = replace(problem, regularized=regularized and replace(regularized, hints=hints))
    return problem, variables, frame
