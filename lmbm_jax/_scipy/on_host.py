"""Runs that Python drives one step at a time, in float64 whatever the global flag."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from lmbm_jax._algebra.vector import Flag, Vector
from lmbm_jax._bundle import engine
from lmbm_jax._bundle.engine import Search, State
from lmbm_jax._call.problem import Problem
from lmbm_jax._run import driver, outcome, relay
from lmbm_jax._run.relay import Run
from lmbm_jax._status import Status
from lmbm_jax._task import Task, Value

Numbers = Float[np.ndarray, " n"]


class Point(NamedTuple):
    x: Numbers
    value: float
    subgradient: Numbers


class Stepper(Protocol):
    """It starts with f evaluated at x0. No method leaves the x64 flag on for the user's code."""

    @property
    def state(self) -> State | Run: ...

    @property
    def epsilon(self) -> float: ...

    def step(self) -> None: ...

    def iterate(self) -> tuple[Numbers, float]: ...

    def best(self) -> Point: ...

    def error(self) -> tuple[float, bool]:
        """The estimated error, and whether rounding is the limit."""
        ...


class Opaque:
    """For a function that is only ever called, so the loop of the line search runs here."""

    def __init__(
        self, evaluate: Callable[[Numbers], Point], first: Point, task: Task, memory: int
    ) -> None:
        self._evaluate, self._task, self._best = evaluate, task, first
        self.epsilon = task.epsilon
        with jax.enable_x64(True):
            self.state, self._search, self._point = _begin(first.x, task, memory)
        self._take(first)

    def step(self) -> None:
        while not self._take(self._evaluate(np.array(self._point[0]))):
            pass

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

    def best(self) -> Point:
        return self._best

    def error(self) -> tuple[float, bool]:
        return np.inf, False


class Traced:
    """For a function that JAX has traced, which takes the same steps as in `solve`."""

    def __init__(self, problem: Problem, variables: list[Array]) -> None:
        self._objective, self.epsilon = problem.objective, problem.task.epsilon
        self._driver = driver.Driver(problem.objective, problem.task, in_place=True)
        with jax.enable_x64(True):
            self.state = outcome.begin(problem, variables)
        self.step()

    def step(self) -> None:
        with jax.enable_x64(True):
            self.state = self._driver.advance(
                self.state, np.int32(driver.counts(self.state)[1] + 1)
            )

    def iterate(self) -> tuple[Numbers, float]:
        with jax.enable_x64(True):
            x, value = _iterate(self._objective, self.state)
            return np.array(x[0]), float(value)

    def best(self) -> Point:
        with jax.enable_x64(True):
            x = relay.stop(self._objective, self.state, np.True_, Status.MAX_EVALUATIONS).best.x
            value, subgradient = _exact(self._objective, x)
            return Point(np.array(x[0]), float(value), np.array(subgradient[0]))

    def error(self) -> tuple[float, bool]:
        with jax.enable_x64(True):
            error, is_limited = _error(self._objective, self.state)
            return float(error), bool(is_limited)


_iterate = jax.jit(lambda objective, run: (run.position.x, relay.true_value(objective, run)))
_error = jax.jit(lambda objective, run: (relay.error_estimate(objective, run), run.is_limited))
_exact = jax.jit(lambda objective, x: objective.exact(x))


def _with_search(state: State, task: Task) -> tuple[State, Search, Vector]:
    search = engine.begin(state)
    return state, search, engine.next_point(state, task, search)


@jax.jit(static_argnums=2)
def _begin(x: Array, task: Task, memory: int) -> tuple[State, Search, Vector]:
    state = relay.begin((x,), task, x.dtype, memory, None).bundle
    assert state is not None
    return _with_search(state, task)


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
