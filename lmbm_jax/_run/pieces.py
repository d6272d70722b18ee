"""The programs that a run from Python is made of. Each is compiled when first needed."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from lmbm_jax._algebra.pairs import Pairs
from lmbm_jax._algebra.vector import Vector
from lmbm_jax._call.objective import Objective
from lmbm_jax._history import History
from lmbm_jax._run import compiling, loops
from lmbm_jax._smooth import dialogue, pinning, review, step, survey
from lmbm_jax._smooth.state import State, Widths, new_pairs, with_pairs
from lmbm_jax._task import Count, Task, Value


class Parts(NamedTuple):
    """The pairs stay apart, so that only the steps are given them."""

    state: State
    pairs: Pairs | None
    history: History | None

    @staticmethod
    def of(staged: loops.Staged) -> "Parts":
        state, history = staged
        return Parts(with_pairs(state, None), state.memory.pairs, history)

    def joined(self) -> loops.Staged:
        return with_pairs(self.state, self.pairs), self.history


class Pieces:
    """Those that depend on f. They belong to one program, and are let go with it."""

    def __init__(self, is_light: bool, in_place: bool) -> None:
        def jit(function: Callable[..., Any], *run: int) -> Any:
            return compiling.jit(function, is_light, donate_argnums=run if in_place else ())

        self.both = compiling.jit(loops.both, is_light=False)
        self.by_turns = compiling.jit(loops.by_turns, is_light=False)
        self.stages, self.bundle = jit(loops.stages, 3), jit(loops.bundle, 2)
        self.steps, self.smoothed = jit(_steps, 3), jit(_smoothed)
        self.prepared, self.survey, self.pin = map(jit, (step.prepared, survey.take, pinning.pin))
        self.recorded, self.reviewed = jit(loops.recorded), jit(loops.reviewed)
        self.is_new = True


class Shared:
    """Those that do not depend on f, and so are compiled once for each shape."""

    def __init__(self, is_light: bool) -> None:
        jit = functools.partial(compiling.jit, is_light=is_light)
        self.new_pairs, self.unprepared = jit(new_pairs), jit(step.unprepared)
        self.decide = jit(review.decide, static_argnums=0)
        self.silence = jit(dialogue.silence, static_argnums=0)
        self.tell = jit(dialogue.tell, static_argnums=0)


shared = functools.cache(Shared)


def _steps(
    objective: Objective, means: step.Means, task: Task, parts: Parts, limit: Count
) -> Parts:
    return Parts.of(loops.steps(objective, means, task, parts.joined(), limit))


def _smoothed(objective: Objective, x: Vector, widths: Widths) -> tuple[Value, Vector]:
    return objective.smoothed(x, widths)
