"""`init` and `step` run the method one iteration at a time, in the caller's own loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree

from lmbm_jax._api.per_device import per_device
from lmbm_jax._api.report import iterate_value, report, with_user_trees
from lmbm_jax._api.solution import Solution, status_of
from lmbm_jax._api.warm_start import warm_start_of
from lmbm_jax._driver.driver import Driver
from lmbm_jax._driver.state import Run
from lmbm_jax._options import Options
from lmbm_jax._problem import settings
from lmbm_jax._problem.bounds import Bounds
from lmbm_jax._problem.constraints import Constraints
from lmbm_jax._problem.problem import Problem, prepare
from lmbm_jax._problem.variables import Frame
from lmbm_jax._strategy import MetricName


class State(eqx.Module):
    """An immutable pytree that holds the problem and all that the method knows about it."""

    _problem: Problem
    _frame: Frame
    _run: Run

    @property
    def x(self) -> PyTree:
        """Return the iterate, in the structure of `x0`."""
        x = self._run.iterate(self._problem.task).x
        return self._frame.fill(self._problem.given.layout.unpack(x))

    @property
    @per_device
    def fun(self) -> Float[Array, ""]:
        """Return f at the iterate. While f is smoothed, this takes an uncounted evaluation."""
        return iterate_value(self._problem, self._run)

    @property
    def running(self) -> Bool[Array, ""]:
        return self._run.is_running

    @property
    def status(self) -> Any:
        """Return the status as `Solution` does. It is `Status.RUNNING` until the run ends."""
        return status_of(self._run.status)

    @property
    def nit(self) -> Int32[Array, ""]:
        return self._run.iterations

    @property
    def nfev(self) -> Int32[Array, ""]:
        return self._run.evaluations

    @per_device
    def solution(self) -> Solution:
        """Return the best point so far, as `solve` would report it."""
        return with_user_trees(self._problem, self._frame, report(self._problem, self._run))


@per_device
def init(
    f: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    has_aux: bool = False,
    jac: bool = False,
    max_evaluations: ArrayLike = settings.MAX_EVALUATIONS,
    tol: ArrayLike | None = None,
    memory: int | None = None,
    smoothing: bool = True,
    metric: MetricName = "auto",
    bounds: Bounds | None = None,
    constraints: Constraints = None,
    warm_start: Solution | None = None,
    history: bool = False,
    options: Options = settings.OPTIONS,
) -> State:
    """Return the state after evaluating f at `x0`. The arguments are those of `solve`."""
    problem, variables, frame = prepare(
        f,
        x0,
        args,
        has_aux=has_aux,
        jac=jac,
        max_evaluations=max_evaluations,
        tol=tol,
        memory=memory,
        smoothing=smoothing,
        metric=metric,
        bounds=bounds,
        constraints=constraints,
        history=history,
        options=options,
    )
    last = warm_start_of(warm_start, problem, variables)
    return step(State(problem, frame, Driver(problem).begin(variables, last)))


def step(state: State) -> State:
    """Take one iteration, or the first evaluation of a new subproblem.

    Any work of the outer loops that follows is done too. A state that has stopped comes back
    unchanged.
    """
    return replace(state, _run=_advanced(state._problem, state._run))


@per_device
def _advanced(problem: Problem, run: Run) -> Run:
    return Driver(problem).advance(run, run.evaluations + 1)
