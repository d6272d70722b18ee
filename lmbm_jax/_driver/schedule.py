"""The schedule of a run is a table of actions, each with the test for when it is due.

At most one action is due at a time, and where the limits on evaluations fall has no effect on a
run. An action that follows a step is due whatever the limit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from lmbm_jax._continuation.outer import is_final, polishes, searches
from lmbm_jax._driver import constrained, outer
from lmbm_jax._driver import steps as stepping
from lmbm_jax._driver.kernels import TRACED, Kernels
from lmbm_jax._driver.state import Position, Run
from lmbm_jax._driver.steps import Steps
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.structure import Structure
from lmbm_jax._status import Phase
from lmbm_jax._task import Count, Task


class Context(NamedTuple):
    """What stays the same throughout a run."""

    kernels: Kernels
    objective: Objective
    task: Task
    structure: Callable[[Run], Structure]  # It is read from the program only once a run needs it.
    # Whether a run's steps are taken in Python, with f compiled apart, and up to which evaluation.
    in_python: Callable[[Run, Any], Any] = lambda run, limit: None


class Action(NamedTuple):
    is_due: Callable[[Position, Any], Any]  # given the limit on evaluations
    apply: Callable[[Run, Any], Run]
    uses_pairs: bool = False
    takes_steps: bool = False  # It has its own loop, which does nothing unless the action is due.


def schedule(context: Context, run: Run, metrics: tuple[tuple[bool, bool], ...]) -> list[Action]:
    """Return the actions that this run can need.

    The steps of the continuation get one action for each entry of `metrics`, which says whether
    limited memory and Newton steps are compiled into it. A named metric leaves no such choice.
    """
    strategy, traits = context.task.strategy, outer.traits_of(context.objective)
    # Products with the Hessian need memory, so they go with the Newton steps if there are any.
    actions, is_last = [], any(newton for _, newton in metrics) or not strategy.has("newton")
    if strategy.smoothed:
        actions.append(Action(_is_outer_iteration_due, partial(_continuation, context)))
        if not stepping.has_choice(context.task, is_smoothed=True):
            metrics = ((not strategy.has("newton"), strategy.has("newton")),)
        actions += [_steps(context, True, *each) for each in metrics]
        if polishes(traits, context.task):
            actions.append(_in_phase(context, Phase.POLISHING, outer.polish))
        if searches(traits, context.task) and is_last:
            actions.append(
                Action(lambda now, _: now.phase == Phase.SEARCH, partial(_search, context))
            )
    is_decided = strategy.smoothed and is_final(traits, context.task) and run.penalty is None
    if strategy.exact and not is_decided:
        if strategy.exact != "limited" or any(limited for limited, _ in metrics):
            is_newton = strategy.exact == "newton"
            actions.append(_steps(context, False, not is_newton, is_newton))
        actions.append(_in_phase(context, Phase.RESTART, outer.restart))
        if context.task.box is not None:
            actions.append(_in_phase(context, Phase.SNAPPING, outer.snap))
    if run.penalty is not None:
        check = partial(constrained.check, context.kernels, context.objective, context.task)
        actions.append(Action(lambda now, _: now.checks_penalty, lambda run, _: check(run)))
    return actions


def _is_outer_iteration_due(now: Position, limit: Any) -> Any:
    is_initial = (now.phase <= Phase.PROBE) & (now.evaluations < limit)
    return is_initial | (now.phase == Phase.CONTINUATION)


def _continuation(context: Context, run: Run, _: Any) -> Run:
    present = constrained.present(context.objective, context.task, run)
    structure = context.structure(run)
    price = structure.price
    if run.penalty is not None and structure.has_factors:
        price = constrained.price(context.objective, price)
    return outer.continuation(context.kernels, *present, run, price)


def _search(context: Context, run: Run, _: Any) -> Run:
    present = constrained.present(context.objective, context.task, run)
    return outer.search(context.kernels, *present, run, context.structure(run))


def _in_phase(context: Context, phase: int, action: Callable[..., Run]) -> Action:
    def apply(run: Run, _: Any) -> Run:
        return action(
            context.kernels, *constrained.present(context.objective, context.task, run), run
        )

    return Action(lambda now, _: now.phase == phase, apply)


def _steps(context: Context, is_smoothed: bool, has_quasi_newton: bool, has_newton: bool) -> Action:
    kernels, task, traits = context.kernels, context.task, outer.traits_of(context.objective)

    def is_due(now: Position, limit: Any) -> Any:
        return stepping.is_due(is_smoothed, has_quasi_newton, has_newton, task, now, limit)

    def apply(run: Run, limit: Any) -> Run:
        preconditioner = context.structure(run).preconditioner if has_newton else None
        steps = Steps(is_smoothed, traits, has_quasi_newton, preconditioner)
        if not has_newton and (until := context.in_python(run, limit)) is not None:
            return take_steps(steps, context.objective, task, run, until, kernels)
        parts = steps, context.objective, task, run.with_warm(None), limit
        return kernels.own(take_steps, donated=3)(*parts).with_warm(run.warm)

    metric = (
        "limited" in task.strategy.smoothed if is_smoothed else task.strategy.exact == "limited"
    )
    return Action(is_due, apply, uses_pairs=has_quasi_newton and metric, takes_steps=True)


def take_steps(
    steps: Steps,
    objective: Objective,
    task: Task,
    run: Run,
    limit: Count,
    kernels: Kernels = TRACED,
) -> Run:
    return stepping.take(kernels, steps, *constrained.present(objective, task, run), run, limit)
