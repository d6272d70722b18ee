"""The loop of the stages from Python, so that a run compiles only what it needs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lmbm_jax._call import structure as structures
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.structure import Structure
from lmbm_jax._run import compiling, pieces
from lmbm_jax._run.loops import Staged
from lmbm_jax._run.pieces import Parts, Pieces
from lmbm_jax._smooth import pinning, review, step
from lmbm_jax._smooth.pace import least_patience
from lmbm_jax._smooth.state import Next, Standing, State, standing
from lmbm_jax._status import Kind, read
from lmbm_jax._task import Count, Task

Limit = Count | np.int32

# An evaluation that reads this many entries costs about as much as a turn of the dialogue.
COSTLY = 2**21
# After so many evaluations, the turns have cost about as much as compiling the steps with f.
TURNS = 2000


def converses(objective: Objective) -> bool:
    """Whether steps begin as a dialogue, which compiles no step for this f.

    Each turn is a call from Python that copies the state. So f must be costly, and x short.
    """
    layout = objective.layout
    is_short = layout.size <= compiling.LIGHT and not any(layout.apart)
    return is_short and structures.work(objective) >= COSTLY


class StagesByHand:
    """It takes the steps of `loops.stages`, and reads the structure only if they prove slow."""

    def __init__(
        self,
        own: Pieces,
        objective: Objective,
        structure: Callable[[], Structure],
        task: Task,
        limit: Limit,
    ) -> None:
        self._own, self._shared = own, pieces.shared(objective.layout.size <= compiling.LIGHT)
        self._objective, self._structure, self._task = objective, structure, task
        self._limit, self._turns = np.int32(read(limit)), TURNS * converses(objective)
        self._traits, self._pins = review.traits_of(objective), pinning.applies(objective, task)
        self._is_large = structures.is_large(objective)
        self._unprepared: step.Prepared | None = None

    def run(self, start: Staged, keeps_pairs: bool) -> Staged:
        parts = Parts.of(start)
        while True:
            now = standing(parts.state)
            if step.is_due(now, self._limit):
                parts = self._steps(parts, now)
            elif not review.is_due(now, self._limit):
                return (parts._replace(pairs=self._pairs(parts)) if keeps_pairs else parts).joined()
            elif self._own.is_new:
                parts = self._first_review(parts, now)
            else:
                parts = self._review(parts)

    def _pairs(self, parts: Parts) -> Any:
        return parts.pairs or self._shared.new_pairs(parts.state)

    def _equipped(self, parts: Parts, now: Standing) -> tuple[step.Prepared | None, Parts]:
        """What the next steps need. Only a large problem has a program for each kind of step."""
        state, is_curved, means = parts.state, read(parts.state.pace.is_curved), None
        pairs = None if is_curved and self._is_large else self._pairs(parts)
        if is_curved and now.next == Next.STEP:
            means = self._own.prepared(self._objective, self._structure().form, self._task, state)
        elif is_curved or not self._is_large:
            means = self._unprepared = self._unprepared or self._shared.unprepared(state)
        return means, parts._replace(pairs=pairs)

    def _steps(self, parts: Parts, now: Standing) -> Parts:
        means, parts = self._equipped(parts, now)
        if now.evaluations >= self._turns:
            return self._own.steps(self._objective, means, self._task, parts, self._limit)
        # A history has a row for each step.
        limit = now.evaluations + 1 if parts.history else min(self._limit, self._turns)
        state, history = parts.joined()
        state = self._converse(means, state, np.int32(limit))
        return Parts.of((state, history and self._own.recorded(self._objective, history, state)))

    def _converse(self, means: step.Prepared | None, state: State, limit: np.int32) -> State:
        fixed = self._traits.has_kinks, means, self._task
        pending, answer = self._shared.silence(*fixed, state)
        while True:
            state, pending = self._shared.tell(*fixed, state, limit, pending, answer)
            if not read(pending.is_open):
                return state
            if read(pending.search.outcome) == Kind.SEARCHING:  # one with no budget ends at once
                answer = self._own.smoothed(self._objective, pending.point, state.stage.widths)

    def _first_review(self, parts: Parts, now: Standing) -> Parts:
        """Steps follow nearly every first review, and pinning ends nearly every run."""
        own, objective, task, state = self._own, self._objective, self._task, parts.state
        own.is_new = False
        with compiling.meanwhile() as ahead:
            if now.evaluations < self._turns:
                ahead(own.smoothed, objective, state.x, state.stage.widths)
            else:
                means, equipped = self._equipped(parts, now)
                ahead(own.steps, objective, means, task, equipped, self._limit)
            surveying = ahead(own.survey, objective, task, state)
            if self._pins:
                ahead(own.pin, objective, task, state)
            surveying.exception()  # waits for it
            return self._review(parts)

    def _review(self, parts: Parts) -> Parts:
        (old, pairs, history), objective, task = parts, self._objective, self._task
        seen = self._own.survey(objective, task, old)
        patience = np.int32(least_patience(objective.layout.size))
        if read(old.stage.steps) >= patience:  # no structure has less
            patience = self._structure().patience
        new, is_final = self._shared.decide(self._traits, task, old, seen, patience)
        if self._pins and read(is_final):
            new = self._own.pin(objective, task, new)
        history = history and self._own.reviewed(objective, history, old.next, new)
        return Parts(new, None if self._is_large and read(new.pace.is_curved) else pairs, history)
