"""The driver begins, advances and stops a run for every entry point."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from lmbm_jax._driver import compiling, constrained, loops, outer, warm_start
from lmbm_jax._driver import history as histories
from lmbm_jax._driver import state as runs
from lmbm_jax._driver.kernels import TRACED, HostKernels, Kernels
from lmbm_jax._driver.schedule import Context
from lmbm_jax._driver.state import Run
from lmbm_jax._driver.steps import has_choice
from lmbm_jax._driver.warm_start import WarmStart
from lmbm_jax._jaxpr import Program
from lmbm_jax._jaxpr.recent import Recent
from lmbm_jax._linalg.branching import when
from lmbm_jax._linalg.vector import Flag
from lmbm_jax._problem import structure as structures
from lmbm_jax._problem.layout import Layout, at_least_single
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.penalized import Penalized
from lmbm_jax._problem.problem import Problem
from lmbm_jax._problem.programs import CAPACITY
from lmbm_jax._problem.structure import Structure
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._status import Code, Phase, Status, read
from lmbm_jax._strategy import DENSE, least_newton_price
from lmbm_jax._task import Count, Task

# An evaluation that reads this many entries costs about as much as a step that Python takes.
COSTLY = 2**21
# After so many evaluations, such steps have cost about as much as compiling them with f.
PYTHON_EVALUATIONS = 2000

Limit = Count | np.int32


class _Compiled:
    """All that is compiled for one program, and is freed with it."""

    def __init__(self, objective: Objective, in_place: bool) -> None:
        is_light = structures.breadth(objective.program, objective.layout) <= DENSE
        self.kernels = HostKernels(is_light, objective.layout.size <= DENSE, in_place)
        self.traced = compiling.jit(loops.traced)
        self.by_turns = compiling.jit(loops.traced_by_turns)
        self.begin, self.stop = compiling.jit(_constrained), compiling.jit(stop)


_compiled: Recent[tuple[Program, bool], _Compiled] = Recent(CAPACITY)


class Driver:
    """The driver of one problem. With `in_place`, a run that is passed in cannot be used again."""

    def __init__(self, problem: Problem, in_place: bool = False) -> None:
        self.problem, self._in_place = problem, in_place
        key = problem.objective.program, in_place
        self._compiled = _compiled.get(key, lambda: _Compiled(problem.objective, in_place))

    def begin(self, variables: list[Array], last: WarmStart | None = None) -> Run:
        """Return a run before any step, and without rows for its correction pairs."""
        objective, task = self.problem.objective, self.problem.task
        is_penalized = isinstance(objective, Penalized)
        has_multipliers = is_penalized or (
            objective.has_curved_kinks and task.strategy.has("newton")
        )
        forms = objective.layout, objective.value_dtype, self.problem.rows, has_multipliers
        run = _begin(*forms, task, variables)
        if is_penalized:
            run = self._compiled.begin(objective, task, run, last and last.is_usable)
        if last is None:
            return run
        return _resumed(
            task, constrained.setting_of(objective, task) if is_penalized else None, run, last
        )

    def advance(self, run: Run, limit: Limit) -> Run:
        """Take steps until the run ends, or has made `limit` evaluations or more.

        Unless the driver works in place, the run comes back with rows for its pairs.
        """
        objective, task, kernels = self.problem.objective, self.problem.task, self._compiled.kernels
        if not is_on_host(run, self.problem, limit):
            return self._compiled.traced(
                behind_barrier(objective), self._structure, task, run, limit
            )
        if task.strategy.is_small and run.penalty is None and not self._is_costly:
            run = loops.with_rows(kernels, task, run)
            return kernels.own(loops.traced, donated=3)(
                objective, self._structure, task, run, limit
            )
        context = Context(kernels, objective, task, self._structure_for, self._in_python)
        run = loops.on_host(context, run, limit)
        return run if self._in_place else loops.with_rows(kernels, task, run)

    def finish(self, run: Run) -> Run:
        """Finish a traced run that has no callback and no progress bar."""
        objective, task = self.problem.objective, self.problem.task
        if task.strategy.is_large and has_choice(task, is_smoothed=True) and run.penalty is None:
            return self._compiled.by_turns(behind_barrier(objective), self._structure, task, run)
        return self.advance(run, task.max_evaluations)

    def stop(self, run: Run, now: Flag | np.bool_, status: Status) -> Run:
        parts = self.problem.objective, self.problem.task, run.with_pairs(None)
        return self._compiled.stop(*parts, now, np.int32(status)).with_pairs(run.pairs)

    @cached_property
    def _structure(self) -> Structure:
        return structure_for(self.problem.objective, self.problem.task)

    def _structure_for(self, run: Run) -> Structure:
        """Return the structure of the Hessian, or a placeholder until the run may need it.

        Finding the sparsity pattern takes time, so it waits until the steps prove slow.
        """
        least = least_newton_price(self.problem.task.strategy.size)
        state, is_named = run.state, not has_choice(self.problem.task, is_smoothed=True)
        is_needed = read(state.metrics.is_newton) or read(state.phase) == Phase.SEARCH
        is_needed |= run.penalty is not None and any(len(s) == 2 for s in run.penalty.weights)
        if is_named or is_needed or read(state.steps) >= least:
            return self._structure
        return Structure(None, np.int32(least))

    @cached_property
    def _is_costly(self) -> bool:
        """Return whether f is so costly and x so short that a step from Python adds little."""
        objective = self.problem.objective
        is_short = self.problem.task.strategy.may_be_dense and not any(objective.layout.apart)
        return is_short and structures.work(objective) >= COSTLY

    def _in_python(self, run: Run, limit: Limit) -> Limit | None:
        if self._is_costly and runs.counts(run).evaluations < PYTHON_EVALUATIONS:
            return np.int32(min(read(limit), PYTHON_EVALUATIONS))
        return None


def structure_for(objective: Objective, task: Task) -> Structure:
    if task.strategy.has("newton"):
        return structures.structure_of(objective)
    return Structure(None, np.int32(0))


# It does not depend on f, so it is compiled once for each shape.
@jax.jit(static_argnums=(0, 1, 2, 3))
def _begin(
    layout: Layout,
    dtype: np.dtype,
    rows: int,
    has_multipliers: bool,
    task: Task,
    variables: list[Array],
) -> Run:
    run = runs.begin(layout.pack(variables), task, dtype, has_multipliers)
    history = histories.empty(rows, at_least_single(dtype), layout.dtype) if rows else None
    return replace(run, history=history)


_resumed = jax.jit(warm_start.resumed)


def _constrained(objective: Objective, task: Task, run: Run, is_warm: Flag | None) -> Run:
    run = constrained.begin(objective, task, run)
    return run if is_warm is None else constrained.made_feasible(objective, task, run, is_warm)


def stop(
    objective: Objective, task: Task, run: Run, now: Flag, status: Code, kernels: Kernels = TRACED
) -> Run:
    """Stop a run from outside, at the best point that it has seen."""
    run = outer.stop(*constrained.present(objective, task, run), run, now & run.is_running, status)
    if run.penalty is None:
        return run
    is_due = now & runs.position(run).checks_penalty
    return when(is_due, lambda: constrained.check(kernels, objective, task, run), run)


def behind_barrier(objective: Objective) -> Objective:
    """Return the objective with each array of its data behind an optimization barrier.

    Otherwise XLA spends seconds on folding large arrays that f closes over. Inside `shard_map`, one
    barrier for all would make every array vary as any does.
    """
    return replace(objective, data=tuple(map(lax.optimization_barrier, objective.data)))


def is_on_host(run: Run, *others: Any) -> bool:
    """Return whether Python can read the run as it goes."""
    if is_traced((run, others)):
        return False
    return getattr(jax.tree.leaves(run)[0], "is_fully_addressable", True)
