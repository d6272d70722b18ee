"""Carrying a run on: as one traced program, or in pieces from Python.

From Python, Newton steps and the Bundle engine are compiled only when a run first needs them.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import lax

from lmbm_jax._call import structure as structures
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.programs import CAPACITY
from lmbm_jax._call.structure import Structure
from lmbm_jax._call.trees import is_traced
from lmbm_jax._program import Program
from lmbm_jax._program.recent import Recent
from lmbm_jax._run import loops
from lmbm_jax._run.relay import Run
from lmbm_jax._smooth.state import Next, State, with_new_pairs, with_pairs
from lmbm_jax._status import Status
from lmbm_jax._task import Count, Task

_with_new_pairs = jax.jit(with_new_pairs)


class _Loops:
    """JAX keeps a compiled program as long as its function lives, so these are made anew."""

    def __init__(self, in_place: bool) -> None:
        self.both, self.by_turns = jax.jit(partial(loops.both)), jax.jit(partial(loops.by_turns))
        self.stages = jax.jit(partial(loops.stages), donate_argnums=3 if in_place else ())
        self.bundle = jax.jit(partial(loops.bundle), donate_argnums=2 if in_place else ())


_loops: Recent[tuple[Program, bool], _Loops] = Recent(CAPACITY)


class Driver:
    """For one problem. With `in_place`, a run that is passed in cannot be used again."""

    def __init__(self, objective: Objective, task: Task, in_place: bool = False) -> None:
        self.objective, self.task = objective, task
        self._loops = _loops.get((objective.program, in_place), partial(_Loops, in_place))
        self._is_slow = False  # whether the patience matters, so that the structure must be read

    @cached_property
    def structure(self) -> Structure:
        return structures.structure_of(self.objective)

    def advance(self, run: Run, limit: Count | np.int32) -> Run:
        """Take steps until the run ends, or has made `limit` evaluations or more."""
        objective, task = self.objective, self.task
        if not is_on_host(run, objective, task):
            structure = None if run.smooth is None else self.structure
            return self._loops.both(behind_barrier(objective), structure, task, run, limit)
        while (smooth := run.smooth) is not None and int(smooth.next) != Next.END:
            is_paused = int(smooth.evaluations) >= limit and int(smooth.next) != Next.REVIEW
            if int(smooth.status) != Status.RUNNING or is_paused:
                return run
            run = self._in_stages(run, smooth, limit)
        status, evaluations = counts(run)[:2]
        if status is not Status.RUNNING or evaluations >= limit:
            return run
        return self._loops.bundle(objective, task, run, limit)

    def _in_stages(self, run: Run, smooth: State, limit: Count | np.int32) -> Run:
        """With a program for the kind of step that is next, and for no other unless x is small."""
        self._is_slow |= int(smooth.next) == Next.REVIEW
        aside = None
        if structures.is_small(self.objective):  # such a run ends with Newton steps anyway
            structure = self.structure
        elif smooth.pace.is_curved:
            # A run that has both engines keeps its form. Any other frees the pairs.
            structure, aside = self.structure, run.bundle and smooth.memory.pairs
            smooth = with_pairs(smooth, None)
        else:
            structure = self.structure if self._is_slow else structures.unread(self.objective)
            structure = structure._replace(form=None)
            smooth = smooth if smooth.memory.pairs is not None else _with_new_pairs(smooth)
        smooth, history = self._loops.stages(
            self.objective, structure, self.task, (smooth, run.history), limit
        )
        return Run(smooth if aside is None else with_pairs(smooth, aside), run.bundle, history)

    def finish(self, run: Run) -> Run:
        """The rest of a traced run."""
        objective, task = self.objective, self.task
        if run.smooth is not None and structures.is_large(objective):
            return self._loops.by_turns(behind_barrier(objective), self.structure, task, run)
        return self.advance(run, task.max_evaluations)


def behind_barrier(objective: Objective) -> Objective:
    """Without it, XLA spends seconds on folding large arrays that f closes over."""
    return replace(objective, data=lax.optimization_barrier(objective.data))


def counts(run: Run) -> tuple[Status, int, int]:
    """The status, evaluations and iterations of a run, with no work on the device."""
    engines = [each for each in (run.smooth, run.bundle) if each is not None]
    last = engines[-1] if int(engines[-1].evaluations) else engines[0]
    evaluations = sum(int(each.evaluations) for each in engines)
    return Status(int(last.status)), evaluations, sum(int(each.iterations) for each in engines)


def is_on_host(run: Any, *others: Any) -> bool:
    """Whether Python can read the run as it goes."""
    if is_traced((run, others)):
        return False
    return getattr(jax.tree.leaves(run)[0], "is_fully_addressable", True)
