"""Carrying a run to its end: in pieces from Python, or as one traced loop."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback
from jaxtyping import Array

from lmbm_jax import _problem, _run
from lmbm_jax._input.objective import Objective
from lmbm_jax._input.trees import is_traced
from lmbm_jax._input.variables import Frame
from lmbm_jax._method.branching import any_lane, when
from lmbm_jax._method.state import Count, remember
from lmbm_jax._method.status import Status
from lmbm_jax._method.vector import Flag
from lmbm_jax._problem import Problem
from lmbm_jax._run import Run
from lmbm_jax._watching import Snapshot, Watcher

advance = jax.jit(_run.advance)
advance_in_place = jax.jit(_run.advance, donate_argnums=2)


def complete(problem: Problem, variables: list[Array], frame: Frame, watcher: Watcher) -> Run:
    run = _problem.begin(problem, variables)
    if not is_traced((run, problem)) and run.state.status.is_fully_addressable:
        return _in_pieces(problem, run, frame, watcher)
    # Without the barrier, XLA spends seconds on folding large arrays that f closes over.
    objective = replace(problem.objective, data=lax.optimization_barrier(problem.objective.data))
    problem = replace(problem, objective=objective)
    if watcher.is_idle:
        return advance(objective, problem.task, run, problem.task.max_evaluations)
    return _watched(problem, run, frame, watcher)


@jax.jit(static_argnums=3)
def interrupt(objective: Objective, run: Run, now: Flag | np.bool_, status: Status) -> Run:
    """Stop from outside. A smoothed stage has not yet compared its iterate with the best point."""
    state, now = run.state, now & run.is_running
    unjudged = now & (run.level > 0)
    value = when(unjudged, lambda: _run.true_value(objective, run), state.value)
    best = remember(state.best, lambda: state.x, value, unjudged & jnp.isfinite(value))
    return _run.stop(replace(run, state=replace(state, best=best)), now, status)


@jax.jit(static_argnums=(2, 3))
def _snapshot(problem: Problem, run: Run, with_x: bool, with_value: bool) -> Snapshot:
    state = run.state
    x = problem.given.layout.unpack(state.x) if with_x else None
    value = _run.true_value(problem.objective, run) if with_value else None
    return Snapshot(x, value, state.iterations, state.evaluations)


def _look(problem: Problem, run: Run, watcher: Watcher, for_bar: bool) -> Snapshot:
    with_value = (watcher.progress and for_bar) or watcher.wants_result
    return _snapshot(problem, run, watcher.callback is not None, with_value)


def _in_pieces(problem: Problem, run: Run, frame: Frame, watcher: Watcher) -> Run:
    """Python regains control several times a second, which lets Ctrl-C through."""
    watcher.open(int(problem.task.max_evaluations))
    try:
        while int(run.state.status) == Status.RUNNING:
            steps = int(run.state.iterations) if watcher.callback else 0
            limit = np.int32(int(run.state.evaluations) + watcher.stride())
            run = advance_in_place(problem.objective, problem.task, run, limit)
            if not watcher.is_idle:
                has_ended = int(run.state.status) != Status.RUNNING
                snapshot = _look(problem, run, watcher, has_ended or watcher.bar_is_due)
                if watcher.see(snapshot, frame, int(snapshot.nit) > steps):
                    run = interrupt(problem.objective, run, np.True_, Status.STOPPED_BY_CALLBACK)
                    if watcher.progress:
                        watcher.see(_look(problem, run, watcher, True), frame, is_step=False)
    finally:
        watcher.close()
    return run


def _watched(problem: Problem, run: Run, frame: Frame, watcher: Watcher) -> Run:
    """As `_in_pieces`, with the host called from inside the program."""
    flag, count = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), jnp.int32)

    def begin(budget: Count) -> np.int32:
        watcher.open(int(budget))
        return np.int32(1)

    def see(snapshot: Snapshot, frame: Frame, is_step: Flag) -> np.bool_:
        return np.bool_(watcher.see(snapshot, frame, bool(is_step)))

    def pace(_: Flag) -> np.int32:
        return np.int32(watcher.stride())

    def piece(carry: tuple[Run, Count]) -> tuple[Run, Count]:
        old, stride = carry
        run = advance(problem.objective, problem.task, old, old.state.evaluations + stride)
        is_step = run.state.iterations > old.state.iterations
        stops = io_callback(see, flag, _look(problem, run, watcher, True), frame, is_step)
        run = interrupt(problem.objective, run, stops, Status.STOPPED_BY_CALLBACK)
        return run, io_callback(pace, count, any_lane(run.is_running))

    start = run, io_callback(begin, count, problem.task.max_evaluations)
    run, stride = lax.while_loop(lambda carry: any_lane(carry[0].is_running), piece, start)
    io_callback(lambda _: watcher.close(), None, stride)
    return run
