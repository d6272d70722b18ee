"""Two loops follow the schedule: one traced program, or Python with compiled kernels.

Each ends with the run, or once that has made `limit` evaluations or more.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax import lax

from lmbm_jax._continuation.outer import polishes
from lmbm_jax._driver import compiling
from lmbm_jax._driver.kernels import TRACED, HostKernels, Kernels
from lmbm_jax._driver.outer import traits_of
from lmbm_jax._driver.schedule import Action, Context, schedule
from lmbm_jax._driver.state import Run, position
from lmbm_jax._linalg.branching import any_in_batch, when
from lmbm_jax._linalg.vector import Flag
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.structure import Structure
from lmbm_jax._status import Phase, read
from lmbm_jax._task import Count, Task

# Which metrics an action of steps has: limited memory, Newton steps, or both.
LIMITED, NEWTON, BOTH = (True, False), (False, True), (True, True)


def traced(objective: Objective, structure: Structure, task: Task, run: Run, limit: Count) -> Run:
    """Follow the schedule in one traced loop. The run comes back with rows for its pairs."""
    context = Context(TRACED, objective, task, lambda _: structure)
    return _loop(schedule(context, run, (BOTH,)), allocated(task, run), limit)


def traced_by_turns(objective: Objective, structure: Structure, task: Task, run: Run) -> Run:
    """Take the whole run, with the pairs and the Hessian never in memory at the same time."""
    context, limit = Context(TRACED, objective, task, lambda _: structure), task.max_evaluations
    limited, newton = (schedule(context, run, (each,)) for each in (LIMITED, NEWTON))

    def take_turns(run: Run) -> Run:
        return _loop(newton, _loop(limited, allocated(task, run), limit).with_pairs(None), limit)

    return lax.while_loop(_goes_on(limited + newton, limit), take_turns, run.with_pairs(None))


def _loop(actions: list[Action], run: Run, limit: Count) -> Run:
    def apply(action: Action, run: Run) -> Run:
        if action.takes_steps:
            return action.apply(run, limit)
        # XLA would copy the pairs if they passed through a branch.
        bare, is_due = run.with_pairs(None), action.is_due(position(run), limit)
        return when(is_due, lambda: action.apply(bare, limit), bare).with_pairs(run.pairs)

    def apply_all(run: Run) -> Run:
        for action in actions:
            run = apply(action, run)
        return run

    return lax.while_loop(_goes_on(actions, limit), apply_all, run)


def _goes_on(actions: list[Action], limit: Count) -> Callable[[Run], Flag]:
    def is_any_due(run: Run) -> Flag:
        first, *others = (action.is_due(position(run), limit) for action in actions)
        for other in others:
            first |= other
        return any_in_batch(first)

    return is_any_due


def allocated(task: Task, run: Run) -> Run:
    """Return the run with rows for its correction pairs, if it has that metric."""
    return replace(run, state=run.state.allocated()) if task.strategy.has("limited") else run


def on_host(context: Context, run: Run, limit: Any) -> Run:
    """Follow the schedule from Python.

    The run may come back without rows for its pairs, if none of them is in use.
    """
    actions, bound = schedule(context, run, (LIMITED, NEWTON)), read(limit)
    with _compiling_ahead(context, run, limit):
        while True:
            now = position(run)
            action = next((each for each in actions if each.is_due(now, bound)), None)
            if action is None:
                return run
            if action.uses_pairs:
                run = action.apply(with_rows(context.kernels, context.task, run), limit)
                continue
            # Newton steps use no pair, and a large problem needs their memory for its Hessian.
            is_dropped = (action.takes_steps and now.is_newton) or now.phase == Phase.SEARCH
            is_dropped = is_dropped and context.task.strategy.is_large
            pairs, run = None if is_dropped else run.pairs, run.with_pairs(None)
            run = action.apply(run, limit).with_pairs(pairs)


def with_rows(kernels: Kernels, task: Task, run: Run) -> Run:
    """Do as `allocated`, from Python."""
    if run.pairs is not None or not task.strategy.has("limited"):
        return run
    return run.with_pairs(kernels.shared(_rows)(run.state))


def _rows(state: Any) -> Any:
    return state.allocated().metrics.pairs


class _Ahead(Kernels):
    """These kernels are only submitted to the compiler, and return the shapes of their results."""

    def __init__(self, kernels: Kernels, submit: Callable[..., Any]) -> None:
        self._kernels, self._submit = kernels, submit

    def own(self, function: Callable[..., Any], donated: int | None = None) -> Callable[..., Any]:
        return partial(self._submit, self._kernels.own(function, donated))

    def scalar(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return partial(self._submit, self._kernels.scalar(function))


@contextlib.contextmanager
def _compiling_ahead(context: Context, run: Run, limit: Any) -> Any:
    """Compile on other threads the actions that nearly every run of a new program needs.

    These are the quasi-Newton steps, the outer iteration and polishing.
    """
    kernels = context.kernels
    if (
        not (isinstance(kernels, HostKernels) and kernels.is_new)
        or jax.config.values["jax_disable_jit"]
    ):
        yield
        return
    kernels.is_new = False
    with compiling.meanwhile() as submit:
        ahead = context._replace(kernels=_Ahead(kernels, submit))
        if context.task.strategy.smoothed and context.in_python(run, limit) is None:
            outer, steps, *others = schedule(ahead, run, (LIMITED,))
            is_polished = polishes(traits_of(context.objective), context.task)
            for action in (steps, outer, *others[:is_polished]):
                given = (
                    with_rows(kernels, context.task, run)
                    if action.uses_pairs
                    else run.with_pairs(None)
                )
                action.apply(given, limit)
        yield
