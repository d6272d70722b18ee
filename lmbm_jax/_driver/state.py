"""A `Run` holds the state of the iteration and of each outer loop."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import DTypeLike

from lmbm_jax._bounds import box as boxes
from lmbm_jax._bounds import penalty as box_penalty
from lmbm_jax._continuation import state as continuations
from lmbm_jax._continuation.state import Continuation, Resumption
from lmbm_jax._driver.history import History
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Vector
from lmbm_jax._lmbm import restarts as restarting
from lmbm_jax._lmbm import state as states
from lmbm_jax._lmbm.restarts import Restarts
from lmbm_jax._lmbm.state import Best, State
from lmbm_jax._metrics.pairs import Pairs
from lmbm_jax._penalty.state import Penalty
from lmbm_jax._problem import bounds
from lmbm_jax._problem.layout import at_least_single
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._status import Code, Phase, Status, first_of, is_status, read
from lmbm_jax._task import Count, Task, Value


class Run(eqx.Module):
    """The state of a run.

    With constraints, the first four fields belong to the present penalty iteration.
    """

    state: State
    continuation: Continuation | None
    restarts: Restarts | None
    bound_weights: Vector | None  # of the exact penalty by which a full matrix keeps its bounds
    penalty: Penalty | None = None
    history: History | None = None

    @property
    def own_status(self) -> Code:
        """Return the status of the present penalty iteration."""
        is_over = self.state.phase == Phase.END
        return first_of((is_over, self.state.status), default=Status.RUNNING)

    @property
    def status(self) -> Code:
        return self.own_status if self.penalty is None else self.penalty.status

    @property
    def is_running(self) -> Flag:
        return is_status(self.status, Status.RUNNING)

    @property
    def iterations(self) -> Count:
        return self._total("iterations")

    @property
    def evaluations(self) -> Count:
        return self._total("evaluations")

    @property
    def products(self) -> Count:
        return self._total("products")

    def _total(self, count: str) -> Count:
        own = getattr(self.state, count)
        return own if self.penalty is None else own + getattr(self.penalty, count)

    @property
    def is_smoothed(self) -> Flag:
        """Return whether the value of the iteration may be that of f_μ."""
        phase = self.state.phase
        return (phase >= Phase.SMOOTHED_STEPS) & (phase <= Phase.SEARCH)

    @property
    def is_limited(self) -> Flag:
        """Return whether rounding has ended the continuation."""
        return (
            jnp.bool_(False) if self.continuation is None else self.continuation.estimate.is_limited
        )

    @property
    def pairs(self) -> Pairs | None:
        return self.state.metrics.pairs

    def with_pairs(self, pairs: Pairs | None) -> "Run":
        return replace(self, state=self.state.with_pairs(pairs))

    @property
    def warm(self) -> Resumption | None:
        return self.continuation and self.continuation.warm

    def with_warm(self, warm: Resumption | None) -> "Run":
        """Return the run with this state of a warm start.

        A kernel that does not read that state is given None, and so compiles only once.
        """
        own = self.continuation
        return replace(self, continuation=own and replace(own, warm=warm))

    def iterate(self, task: Task) -> Best:
        """Return the iterate and the oracle's value there, without the penalty for bounds.

        In the phases that have no iterate of their own, return the best point.
        """
        state, weights = self.state, self.bound_weights
        x, value = state.x, state.value
        if task.box is not None and weights is not None:
            value -= box_penalty.value(task.box, weights, x).astype(value.dtype)
            x = boxes.clip(task.box, x)
        is_best = (state.phase >= Phase.SNAPPING) | (state.phase == Phase.POLISHING)
        is_best |= (state.phase == Phase.EXACT_STEPS) & state.is_restart
        is_best |= (state.phase == Phase.START) & (state.evaluations > 0)
        best = state.best
        return Best(vector.select(is_best, best.x, x), jnp.where(is_best, best.value, value))


class Counts(NamedTuple):
    """The status and the counts of a run, as Python values."""

    status: Status
    evaluations: int
    iterations: int

    @property
    def is_running(self) -> bool:
        return self.status is Status.RUNNING


class Position(NamedTuple):
    """All that decides which action is next, as arrays or as Python's numbers."""

    phase: Any  # It is `END` once a penalty method has ended.
    is_newton: Any
    evaluations: Any
    checks_penalty: Any  # whether a check of the penalty is due


def position(run: Run) -> Position:
    """Return what decides the next action. Outside a trace, this takes no work on the device."""
    parts = run.state.phase, run.state.metrics.is_newton, run.state.evaluations, run.penalty
    numbers: Any = jnp if is_traced(parts) else np
    convert = numbers.asarray
    state, penalty = run.state, run.penalty
    phase, evaluations = convert(state.phase), convert(state.evaluations)
    is_newton = convert(state.metrics.is_newton)
    if penalty is None:
        return Position(phase, is_newton, evaluations, np.False_)
    is_running = convert(penalty.status) == Status.RUNNING.value
    is_stepping = (phase == Phase.SMOOTHED_STEPS) | (phase == Phase.EXACT_STEPS)
    checks = (phase == Phase.END) | (is_stepping & (evaluations >= convert(penalty.next_check)))
    phase = numbers.where(is_running, phase, Phase.END)
    return Position(
        phase, is_newton, evaluations + convert(penalty.evaluations), is_running & checks
    )


def counts(run: Run) -> Counts:
    """Return the status and the counts of the run, with no work on the device."""
    state, penalty = run.state, run.penalty
    own = read(state.evaluations), read(state.iterations)
    if penalty is None:
        is_over = read(state.phase) == Phase.END
        return Counts(Status(read(state.status)) if is_over else Status.RUNNING, *own)
    evaluations, iterations = own[0] + read(penalty.evaluations), own[1] + read(penalty.iterations)
    return Counts(Status(read(penalty.status)), evaluations, iterations)


def begin(x: Vector, task: Task, value_dtype: DTypeLike, has_multipliers: bool = False) -> Run:
    """Return a run before any evaluation, and without rows for its correction pairs."""
    strategy = task.strategy
    is_valid = jnp.bool_(True) if task.box is None else bounds.is_valid(task.box)
    status = first_of(
        (~is_valid, Status.INVALID_BOUNDS),
        (task.max_evaluations < 1, Status.MAX_EVALUATIONS),
        default=Status.RUNNING,
    )
    x = vector.select(is_valid, boxes.clip(task.box, x), x)
    state = states.init(x, task, at_least_single(value_dtype))
    phase = first_of((is_status(status, Status.RUNNING), state.phase), default=Phase.END)
    has_weights = task.box is not None and strategy.has("full")
    return Run(
        state=replace(state, phase=phase, status=status),
        continuation=continuations.init(task, state, has_multipliers)
        if strategy.smoothed
        else None,
        restarts=restarting.init(task, state) if strategy.exact else None,
        bound_weights=vector.zeros_like(x) if has_weights else None,
    )


def with_start_value(run: Run, value: Value) -> Run:
    """Return a fresh run whose total decrease counts from this value, unless that is inf."""
    sizes = replace(run.state.sizes, start_value=value.astype(run.state.value.dtype))
    return replace(run, state=replace(run.state, sizes=sizes))
