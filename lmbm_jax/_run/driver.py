"""Carrying a run on: as one traced program, or in pieces from Python."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
from jax import lax

from lmbm_jax._call import structure as structures
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.programs import CAPACITY
from lmbm_jax._call.structure import Structure
from lmbm_jax._call.trees import is_traced
from lmbm_jax._program import Program
from lmbm_jax._program.recent import Recent
from lmbm_jax._run import compiling
from lmbm_jax._run.by_hand import Limit, StagesByHand, converses
from lmbm_jax._run.pieces import Pieces
from lmbm_jax._run.relay import Run
from lmbm_jax._smooth.state import Next
from lmbm_jax._status import Counts, counts_of, read
from lmbm_jax._task import Task

_pieces: Recent[tuple[Program, bool], Pieces] = Recent(CAPACITY)


class Driver:
    """For one problem. With `in_place`, a run that is passed in cannot be used again.

    The calls take the objective again, as its data may have changed. Its indices must not.
    """

    def __init__(self, objective: Objective, in_place: bool = False) -> None:
        self._first, key = objective, (objective.program, in_place)
        self._pieces = _pieces.get(key, lambda: Pieces(is_light(objective), in_place))

    @cached_property
    def structure(self) -> Structure:
        return structures.structure_of(self._first)

    def advance(self, objective: Objective, task: Task, run: Run, limit: Limit) -> Run:
        """Take steps until the run ends, or has made `limit` evaluations or more."""
        if not is_on_host(run, objective, task, limit):
            structure = None if run.smooth is None else self.structure
            return self._pieces.both(behind_barrier(objective), structure, task, run, limit)
        if run.smooth is not None and read(run.smooth.next) != Next.END:
            run = self._in_stages(objective, task, run, limit)
        if run.smooth is not None and read(run.smooth.next) != Next.END:
            return run
        if not (now := counts(run)).is_running or now.evaluations >= read(limit):
            return run
        return self._pieces.bundle(objective, task, run, limit)

    def finish(self, objective: Objective, task: Task, run: Run) -> Run:
        """The rest of a traced run."""
        if run.smooth is not None and structures.is_large(objective):
            return self._pieces.by_turns(behind_barrier(objective), self.structure, task, run)
        return self.advance(objective, task, run, task.max_evaluations)

    def _in_stages(self, objective: Objective, task: Task, run: Run, limit: Limit) -> Run:
        assert run.smooth is not None
        staged = run.smooth, run.history
        # The steps of a small problem cost less than a call from Python.
        if structures.is_small(objective) and not converses(objective):
            smooth, history = self._pieces.stages(objective, self.structure, task, staged, limit)
        else:
            stages = StagesByHand(self._pieces, objective, lambda: self.structure, task, limit)
            # A run that has both engines keeps its form. Any other may free the pairs.
            smooth, history = stages.run(staged, keeps_pairs=run.bundle is not None)
        return Run(smooth, run.bundle, history)


def behind_barrier(objective: Objective) -> Objective:
    """Without it, XLA spends seconds on folding large arrays that f closes over."""
    return replace(objective, data=lax.optimization_barrier(objective.data))


def is_light(objective: Objective) -> bool:
    return structures.breadth(objective.program, objective.layout) <= compiling.LIGHT


def counts(run: Run) -> Counts:
    """With no work on the device."""
    engines = [counts_of(each) for each in (run.smooth, run.bundle) if each is not None]
    statuses, evaluations, iterations = zip(*engines, strict=True)
    return Counts(statuses[-1 if evaluations[-1] else 0], sum(evaluations), sum(iterations))


def is_on_host(run: Any, *others: Any) -> bool:
    """Whether Python can read the run as it goes."""
    if is_traced((run, others)):
        return False
    return getattr(jax.tree.leaves(run)[0], "is_fully_addressable", True)
