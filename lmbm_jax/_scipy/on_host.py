"""Python drives these runs one step at a time, in float64 whatever the global flag."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array

from lmbm_jax._api.messages import Account
from lmbm_jax._api.report import is_limited_by_rounding, report, snapshot
from lmbm_jax._api.solution import account_of
from lmbm_jax._driver import constrained, driver, loops
from lmbm_jax._driver import state as runs
from lmbm_jax._driver.driver import Driver
from lmbm_jax._driver.kernels import OpaqueKernels
from lmbm_jax._driver.schedule import Context
from lmbm_jax._driver.state import Counts, Run
from lmbm_jax._jaxpr.upgrades import without_flags
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as penalties
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.problem import Problem
from lmbm_jax._scipy.constraints import Numbers, Rule
from lmbm_jax._scipy.opaque import Opaque, Point
from lmbm_jax._scipy.placement import on_cpu
from lmbm_jax._status import Status
from lmbm_jax._task import Task


class Ending(NamedTuple):
    point: Point  # the best
    account: Account
    violation: float = 0.0
    multipliers: Sequence[Numbers] = ()


class Stepper(Protocol):
    """A run that is taken one step at a time.

    It starts with f evaluated at x0. No method leaves the x64 flag on for the user's code.
    """

    run: Run

    @property
    def epsilon(self) -> float: ...

    def step(self) -> None: ...

    def iterate(self) -> tuple[Numbers, float]: ...

    def ending(self, status: Status) -> Ending:
        """Return the result. A run that has not ended stops with this status."""
        ...


def counts(stepper: Stepper) -> Counts:
    return runs.counts(stepper.run)


class Called:
    """A stepper for functions that cannot be traced, which Python evaluates by ask and tell."""

    def __init__(
        self, evaluate: Callable[[Numbers], Point], first: Point, rules: list[Rule], task: Task
    ) -> None:
        self._objective, self._task = Opaque.of(evaluate, first, rules, task), task
        self._kernels = OpaqueKernels(False, task.strategy.may_be_dense, in_place=True)
        self.epsilon = task.epsilon
        with on_cpu():
            self.run = _begin(first.x, task, bool(rules))
            if rules:
                self.run = constrained.begin(self._objective, task, self.run)
        self.step()

    def step(self) -> None:
        objective: Any = self._objective
        context = Context(
            self._kernels, objective, self._task, _no_structure, lambda _, limit: limit
        )
        with on_cpu():
            self.run = loops.on_host(context, self.run, np.int32(counts(self).evaluations + 1))
            wanted = self._position(), self.run.state.best.x, self._result()
        self._objective.forget_all_but([np.asarray(x[0]) for x in wanted])

    def _position(self) -> Any:
        return _iterate(self.run.with_pairs(None), self._task)

    def _result(self) -> Any:
        return self.run.state.best.x if self.run.penalty is None else self.run.penalty.incumbent.x

    def iterate(self) -> tuple[Numbers, float]:
        with on_cpu():
            x = np.array(self._position()[0])
        return x, self._objective.known(x).value

    def ending(self, status: Status) -> Ending:
        objective: Any = self._objective
        with on_cpu():
            if counts(self).is_running:
                parts: Any = self._task, self.run.with_pairs(None), np.True_, np.int32(status)
                self.run = driver.stop(objective, *parts, self._kernels)
            point = self._objective.known(np.array(self._result()[0]))
            state, status = self.run.state, counts(self).status
            account = Account(
                status=status,
                start=float(state.sizes.start_value),
                value=point.value,
                evaluations=counts(self).evaluations,
                tol=float(self._task.tol),
            )
            if (penalty := self.run.penalty) is None:
                is_limited = bool(is_limited_by_rounding(self._task, self.run.with_pairs(None)))
                return Ending(point, account._replace(is_limited=is_limited))
            setting = constrained.setting_of(objective, self._task)
            sides = _at_fault(setting, penalty, penalty.incumbent.values)
            violated = [np.asarray(each).any() for each in sides]
            names = list(itertools.compress((rule.name for rule in objective.rules), violated))
            start = float(penalty.start_value)
            return Ending(
                point=point,
                account=account._replace(start=start, violated=names, is_constrained=True),
                violation=float(sizing.largest(penalty.incumbent.values.residual)),
                multipliers=list(map(np.array, penalty.multipliers)),
            )


class Traced:
    """A stepper for a function that JAX has traced. It takes the same steps as `solve`."""

    def __init__(self, problem: Problem, variables: list[Array]) -> None:
        self._driver, self.epsilon = Driver(problem, in_place=True), problem.task.epsilon
        with jax.enable_x64(True):
            self.run = self._driver.begin(variables)
        self.step()

    def step(self) -> None:
        with jax.enable_x64(True):
            self.run = self._driver.advance(self.run, np.int32(counts(self).evaluations + 1))

    def iterate(self) -> tuple[Numbers, float]:
        with jax.enable_x64(True):
            seen = snapshot(self._driver.problem, self.run.with_pairs(None), True, True)
            return np.array(seen.x[0]), float(seen.fun)

    def ending(self, status: Status) -> Ending:
        problem = self._driver.problem
        with jax.enable_x64(True):
            if counts(self).is_running:
                self.run = self._driver.stop(self.run, np.True_, status)
            found = jax.device_get(report(problem, self.run))
            return Ending(
                point=evaluate(problem.objective, found.x[0]),
                account=account_of(found),
                violation=float(found.violation),
                multipliers=list(map(np.array, found.multipliers or ())),
            )


def evaluate(objective: Objective, x: Numbers) -> Point:
    """Return f and a subgradient at x, without any penalty."""
    with jax.enable_x64(True):
        value, subgradient = _own_slope(objective, (x,))
        return Point(np.array(x), float(value), np.array(subgradient[0]))


def _no_structure(_: Run) -> Any:
    raise AssertionError("A function that is only called has no Hessian.")


_own_slope = jax.jit(without_flags()(lambda objective, x: objective.alone().exact(x)))
_begin = jax.jit(
    lambda x, task, is_penalized: runs.begin((x,), task, x.dtype, is_penalized), static_argnums=2
)
_iterate = jax.jit(lambda run, task: run.iterate(task).x)
_at_fault = jax.jit(penalties.at_fault)
