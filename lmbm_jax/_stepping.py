"""The state machine, for people who own their loop."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PyTree

from lmbm_jax._call import settings
from lmbm_jax._call.bounds import Bounds
from lmbm_jax._call.constraints import Constraints
from lmbm_jax._call.problem import Problem, prepare
from lmbm_jax._call.variables import Frame
from lmbm_jax._options import Options
from lmbm_jax._pilot import outcome
from lmbm_jax._rounds.constrained import pilot_of
from lmbm_jax._run.relay import Runs
from lmbm_jax._solution import Solution, status_of


class State(eqx.Module):
    """An immutable pytree that holds the problem and all that the method knows about it."""

    _problem: Problem
    _frame: Frame
    _run: Runs

    @property
    def x(self) -> PyTree:
        """The iterate, in the structure of `x0`."""
        return self._frame.fill(self._problem.given.layout.unpack(self._run.position.x))

    @property
    def fun(self) -> Float[Array, ""]:
        """f at the iterate. While f is smoothed, this takes an evaluation that is not counted."""
        return pilot_of(self._problem).value(self._run)

    @property
    def running(self) -> Bool[Array, ""]:
        return self._run.is_running

    @property
    def status(self) -> Any:
        """As in `Solution`, and `Status.RUNNING` until the end."""
        return status_of(self._run.status)

    @property
    def nit(self) -> Int32[Array, ""]:
        return self._run.iterations

    @property
    def nfev(self) -> Int32[Array, ""]:
        return self._run.evaluations

    def solution(self) -> Solution:
        """The best point so far, as `solve` would report it."""
        flat = pilot_of(self._problem).report(self._run)
        return outcome.dress(self._problem, self._frame, flat)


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
    bounds: Bounds | None = None,
    constraints: Constraints = None,
    history: bool = False,
    options: Options = settings.OPTIONS,
) -> State:
    """The state after evaluating f at `x0`. The arguments are those of `solve`."""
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
        bounds=bounds,
        constraints=constraints,
        history=history,
        options=options,
    )
    pilot = pilot_of(problem)
    return step(State(problem, frame, pilot.with_both(pilot.begin(variables))))


def step(state: State) -> State:
    """One line search and the next direction, or the first evaluation of a new stage.

    A state that has stopped comes back unchanged.
    """
    run = pilot_of(state._problem).advance(state._run, state.nfev + 1)
    return replace(state, _run=run)
