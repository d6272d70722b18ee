"""The loop of the stages from Python, in pieces that are each compiled when first needed.

The decisions of a review do not depend on f, and are compiled once for each shape.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.pairs import Pairs
from lmbm_jax._call import structure as structures
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.structure import Structure
from lmbm_jax._history import History
from lmbm_jax._run import compiling, loops
from lmbm_jax._run.loops import Staged
from lmbm_jax._smooth import pinning, review, step, survey
from lmbm_jax._smooth.pace import least_patience
from lmbm_jax._smooth.state import Next, State, new_pairs, with_pairs
from lmbm_jax._status import Status, read
from lmbm_jax._task import Count, Task

Limit = Count | np.int32


class _Parts(NamedTuple):
    """The pairs stay apart, so that only the steps are given them."""

    state: State
    pairs: Pairs | None
    history: History | None


class Pieces:
    """The compiled loops of one program, with which they are let go."""

    def __init__(self, is_light: bool, in_place: bool) -> None:
        def jit(function: Callable[..., Any], *run: int) -> Any:
            return compiling.jit(function, is_light, donate_argnums=run if in_place else ())

        self.both = compiling.jit(loops.both, is_light=False)
        self.by_turns = compiling.jit(loops.by_turns, is_light=False)
        self.stages, self.bundle = jit(loops.stages, 3), jit(loops.bundle, 2)
        self.steps, self.prepared = jit(_steps, 3), jit(step.prepared)
        self.survey, self.pin = jit(survey.take), jit(pinning.pin)
        self.reviewed, self.is_new = jit(loops.reviewed), True


class StagesInPieces:
    """It takes the steps of `loops.stages`, and reads the structure only if they prove slow."""

    def __init__(
        self,
        pieces: Pieces,
        objective: Objective,
        structure: Callable[[], Structure],
        task: Task,
        limit: Limit,
    ) -> None:
        self._pieces, self._objective, self._structure = pieces, objective, structure
        self._task, self._limit = task, np.int32(read(limit))
        self._is_large = structures.is_large(objective)
        self._pins = pinning.applies(objective, task)
        self._unprepared: step.Prepared | None = None

    def run(self, start: Staged, keeps_pairs: bool) -> Staged:
        parts = _apart(start)
        while (following := read(parts.state.next)) != Next.END:
            state = parts.state
            is_paused = following != Next.REVIEW and read(state.evaluations) >= self._limit
            if is_paused or read(state.status) != Status.RUNNING:
                break
            if following in (Next.RESTART, Next.STEP):
                parts = self._pieces.steps(*self._for_steps(parts, following))
            else:
                with self._ahead(parts):
                    parts = self._review(parts)
        state, pairs, history = parts
        return with_pairs(state, (pairs or _new_pairs(state)) if keeps_pairs else pairs), history

    def _ahead(self, parts: _Parts) -> contextlib.AbstractContextManager[None]:
        """Steps follow nearly every first review."""
        is_new, self._pieces.is_new = self._pieces.is_new, False
        if not is_new:
            return contextlib.nullcontext()
        return compiling.meanwhile(self._pieces.steps, *self._for_steps(parts, Next.RESTART))

    def _for_steps(self, parts: _Parts, following: int) -> tuple[Any, ...]:
        """The arguments. Only a large problem has a program for each kind of step."""
        state, pairs, history = parts
        is_curved, means = read(state.pace.is_curved), None
        pairs = None if is_curved and self._is_large else pairs or _new_pairs(state)
        if is_curved and following == Next.STEP:
            form = self._structure().form
            means = self._pieces.prepared(self._objective, form, self._task, state)
        elif is_curved or not self._is_large:
            means = self._unprepared = self._unprepared or _unprepared(state)
        return self._objective, means, self._task, _Parts(state, pairs, history), self._limit

    def _review(self, parts: _Parts) -> _Parts:
        (old, pairs, history), objective, task = parts, self._objective, self._task
        seen, size = self._pieces.survey(objective, task, old), vector.size(old.x)
        patience = np.int32(least_patience(size))
        if read(old.stage.steps) >= patience:  # no structure has less
            patience = self._structure().patience
        decide = _decide(size <= compiling.LIGHT)
        new, is_final = decide(review.traits_of(objective), task, old, seen, patience)
        if self._pins and read(is_final):
            new = self._pieces.pin(objective, task, new)
        history = history and self._pieces.reviewed(objective, history, old.next, new)
        return _Parts(new, None if self._is_large and read(new.pace.is_curved) else pairs, history)


_new_pairs, _unprepared = jax.jit(new_pairs), jax.jit(step.unprepared)


@functools.cache
def _decide(is_light: bool) -> Any:
    return compiling.jit(review.decide, is_light, static_argnums=0)


def _apart(staged: Staged) -> _Parts:
    state, history = staged
    return _Parts(with_pairs(state, None), state.memory.pairs, history)


def _steps(
    objective: Objective, means: step.Means, task: Task, parts: _Parts, limit: Count
) -> _Parts:
    start = with_pairs(parts.state, parts.pairs), parts.history
    return _apart(loops.steps(objective, means, task, start, limit))
