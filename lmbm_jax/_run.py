"""The loop that every traced entry point runs: steps within a stage, and stages within a run."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from lmbm_jax import _continuation, _history
from lmbm_jax._continuation import Stage
from lmbm_jax._history import History
from lmbm_jax._input import bounds
from lmbm_jax._input.layout import at_least_single
from lmbm_jax._input.objective import Objective
from lmbm_jax._method import state as states
from lmbm_jax._method import step as method
from lmbm_jax._method import vector
from lmbm_jax._method.branching import any_lane, in_lanes, when
from lmbm_jax._method.state import Best, Count, State, Task, Value
from lmbm_jax._method.status import Status, first_of, is_status
from lmbm_jax._method.vector import Flag, Scalar, Vector


class Run(eqx.Module):
    """All that changes from step to step."""

    state: State
    stage: Stage | None  # None for the paper's method alone
    history: History | None

    @property
    def is_running(self) -> Flag:
        return is_status(self.state.status, Status.RUNNING)

    @property
    def level(self) -> Scalar:
        return jnp.zeros_like(self.state.report.gain) if self.stage is None else self.stage.level

    @property
    def best(self) -> Best:
        return states.lowest(self.state, None if self.stage is None else self.level > 0)


def begin(
    x: Vector, task: Task, value_dtype: jnp.dtype, memory: int, slots: int = 0, rows: int = 0
) -> Run:
    """A run before any evaluation, with `slots` for sites of kinks and `rows` for its history."""
    state = states.init(x, memory, at_least_single(value_dtype), task.box, learn_scaling=slots > 0)
    valid = jnp.bool_(True) if task.box is None else bounds.is_valid(task.box)
    status = first_of(
        (~valid, Status.INVALID_BOUNDS),
        (task.max_evaluations < 1, Status.MAX_EVALUATIONS),
        default=Status.RUNNING,
    )
    state = replace(state, x=vector.select(valid, state.x, x), status=status)
    state = replace(state, best=replace(state.best, x=state.x))
    stage = _continuation.begin(state, slots) if slots else None
    if stage is not None:
        stage = replace(stage, is_last=~is_status(status, Status.RUNNING))
    return Run(state, stage, _history.empty(state, rows) if rows else None)


def advance(objective: Objective, task: Task, run: Run, limit: Count) -> Run:
    """Take steps until the run ends, or has made `limit` evaluations or more.

    Where the limits fall has no effect on the run. Under `vmap`, lanes wait for each other at the
    end of each stage, so that all evaluate the same kind of copy.
    """

    def any_active(run: Run) -> Flag:
        return any_lane(run.is_running & (run.state.evaluations < limit))

    def take_step(run: Run) -> Run:
        # A lane that has stopped only writes to its spare slot, which a restart discards, and adds
        # no pair to its full matrix. So those are exempt from the selection, which would copy them.
        new = _step(objective, task, run)
        kept = in_lanes(run.is_running, _with_memory(new, None), _with_memory(run, None))
        return _with_memory(kept, new.state)

    def run_stage(run: Run) -> Run:
        run = lax.while_loop(any_active, take_step, run)
        assert run.stage is not None
        return Run(*_continuation.turn(objective, task, run.state, run.stage), run.history)

    return lax.while_loop(any_active, run_stage if _has_stages(objective, run) else take_step, run)


def true_value(objective: Objective, run: Run) -> Value:
    """f itself at the iterate. In a smoothed stage, that is an uncounted evaluation."""
    if not _has_stages(objective, run):
        return run.state.value
    return when(run.level > 0, lambda: objective.outputs(run.state.x)[0], run.state.value)


def stop(run: Run, now: Flag, status: Status) -> Run:
    code = first_of((now & run.is_running, status), default=run.state.status)
    return replace(run, state=replace(run.state, status=code))


def _with_memory(run: Run, source: State | None) -> Run:
    """The run with the pairs and the full matrix of `source`, or with neither."""
    matrix = source and source.dense and source.dense.matrix
    dense = run.state.dense and replace(run.state.dense, matrix=matrix)
    return replace(run, state=replace(run.state, pairs=source and source.pairs, dense=dense))


def _has_stages(objective: Objective, run: Run) -> bool:
    return run.stage is not None and objective.program.sites > 0


def _step(objective: Objective, task: Task, run: Run) -> Run:
    if run.stage is not None and _has_stages(objective, run):
        run = Run(*_continuation.step(objective, task, run.state, run.stage), run.history)
    else:
        run = replace(run, state=method.step(objective.exact, run.state, task))
    if run.history is None:
        return run
    value = true_value(objective, run)
    return replace(run, history=_history.record(run.history, run.state, value, run.level))
