"""Runs that Python drives one step at a time, in float64 whatever the global flag."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from lmbm_jax._algebra.vector import Flag, Vector
from lmbm_jax._bundle import engine
from lmbm_jax._bundle.engine import Search, State
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.problem import Problem
from lmbm_jax._rounds.constrained import pilot_of
from lmbm_jax._run import relay
from lmbm_jax._status import Counts, Status, counts_of
from lmbm_jax._task import Task, Value

Numbers = Float[np.ndarray, " n"]


class Point(NamedTuple):
    x: Numbers
    value: float
    subgradient: Numbers


class Ending(NamedTuple):
    point: Point  # the best
    error: float = np.inf
    is_limited: bool = False  # by rounding
    broken: Sequence[str] = ()  # the constraints at fault
    violation: float = 0.0
    multipliers: Sequence[Numbers] = ()


class Stepper(Protocol):
    """It starts with f evaluated at x0. No method leaves the x64 flag on for the user's code."""

    @property
    def epsilon(self) -> float: ...

    def counts(self) -> Counts: ...

    def step(self) -> None: ...

    def iterate(self) -> tuple[Numbers, float]: ...

    def ending(self, status: Status) -> Ending:
        """A run that has not ended stops with this status."""
        ...


class Opaque:
    """For a function that is only ever called, so the loop of the line search runs here."""

    def __init__(
        self,
        evaluate: Callable[[Numbers], Point],
        first: Point,
        task: Task,
        memory: int,
        height: float = np.inf,
    ) -> None:
        self._evaluate, self._task, self._best = evaluate, task, first
        self.epsilon = task.epsilon
        with jax.enable_x64(True):
            self.state, self._search, self._point = _begin(first.x, task, memory, height)
        self._take(first)

    def counts(self) -> Counts:
        return counts_of(self.state)

    def step(self) -> None:
        while not self._take(self._trial(np.array(self._point[0]))):
            pass

    def _trial(self, x: Numbers) -> Point:
        """A step that has overflowed is not shown to the user's function."""
        return self._evaluate(x) if np.isfinite(x).all() else Point(x, np.nan, np.zeros_like(x))

    def _take(self, trial: Point) -> bool:
        """Hand over f at the point that the search asked for. True if that ended the step."""
        if -np.inf < trial.value <= self._best.value:
            self._best = trial
        answer = np.float64(trial.value), (trial.subgradient,)
        with jax.enable_x64(True):
            self._search, self._point, searching = _judge(
                self.state, self._task, self._search, self._point, *answer
            )
            if searching:
                return False
            self.state, self._search, self._point = _conclude(self.state, self._task, self._search)
        return True

    def iterate(self) -> tuple[Numbers, float]:
        return np.array(self.state.x[0]), float(self.state.value)

    def ending(self, status: Status) -> Ending:
        return Ending(self._best)


class Traced:
    """For a function that JAX has traced, which takes the same steps as in `solve`."""

    def __init__(self, problem: Problem, variables: list[Array]) -> None:
        self._pilot, self.epsilon = pilot_of(problem, in_place=True), problem.task.epsilon
        with jax.enable_x64(True):
            self._run = self._pilot.begin(variables)
        self.step()

    def counts(self) -> Counts:
        return self._pilot.counts(self._run)

    def step(self) -> None:
        with jax.enable_x64(True):
            self._run = self._pilot.advance(self._run, np.int32(self.counts().evaluations + 1))

    def iterate(self) -> tuple[Numbers, float]:
        with jax.enable_x64(True):
            seen = self._pilot.snapshot(self._run, True, True)
            return np.array(seen.x[0]), float(seen.fun)

    def ending(self, status: Status) -> Ending:
        with jax.enable_x64(True):
            if self.counts().is_running:
                self._run = self._pilot.stop(self._run, np.True_, status)
            found = jax.device_get(self._pilot.report(self._run))
            point = evaluate(self._pilot.problem.objective, found.x[0])
            return Ending(
                point=point,
                error=float(found.error_estimate),
                is_limited=bool(found._is_limited),
                broken=list(itertools.compress(found._names, np.atleast_1d(found._broken))),
                violation=float(found.violation),
                multipliers=list(map(np.array, found.multipliers or ())),
            )


def evaluate(objective: Objective, x: Numbers) -> Point:
    """f itself, and a subgradient."""
    with jax.enable_x64(True):
        value, subgradient = _own_slope(objective, (x,))
        return Point(np.array(x), float(value), np.array(subgradient[0]))


_own_slope = jax.jit(lambda objective, x: objective.alone().exact(x))


def _with_search(state: State, task: Task) -> tuple[State, Search, Vector]:
    search = engine.begin(state)
    return state, search, engine.next_point(state, task, search)


@jax.jit(static_argnums=2)
def _begin(x: Array, task: Task, memory: int, height: Array) -> tuple[State, Search, Vector]:
    state = relay.begin((x,), task, x.dtype, memory, None).bundle
    assert state is not None
    return _with_search(engine.fallen_from(state, height.astype(x.dtype)), task)


@jax.jit
def _judge(
    state: State, task: Task, search: Search, point: Vector, value: Value, subgradient: Vector
) -> tuple[Search, Vector, Flag]:
    search = engine.judge(state, task, search, point, value, subgradient)
    point = engine.next_point(state, task, search)
    return search, point, engine.is_searching(search)


@jax.jit(donate_argnums=0)
def _conclude(state: State, task: Task, search: Search) -> tuple[State, Search, Vector]:
    return _with_search(engine.conclude(state, task, search), task)
