"""Carrying a run on: as one traced program, or in pieces from Python.

From Python, Newton steps and the Bundle engine are compiled only when a run first needs them.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback

from lmbm_jax._algebra.branching import any_lane
from lmbm_jax._algebra.vector import Flag
from lmbm_jax._call import structure as structures
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.structure import Structure
from lmbm_jax._call.trees import is_traced
from lmbm_jax._call.variables import Frame
from lmbm_jax._run import loops, relay
from lmbm_jax._run.relay import Run
from lmbm_jax._smooth.state import Next, State, with_new_pairs, with_pairs
from lmbm_jax._status import Status
from lmbm_jax._task import Count, Task
from lmbm_jax._watching import Snapshot, Watcher

_both, _by_turns = jax.jit(loops.both), jax.jit(loops.by_turns)
_with_new_pairs = jax.jit(with_new_pairs)
_stages = {False: jax.jit(loops.stages), True: jax.jit(loops.stages, donate_argnums=3)}
_bundle = {False: jax.jit(loops.bundle), True: jax.jit(loops.bundle, donate_argnums=2)}
stop = jax.jit(relay.stop, static_argnums=3)


class Driver:
    """For one problem. With `in_place`, a run that is passed in cannot be used again."""

    def __init__(self, objective: Objective, task: Task, in_place: bool = False) -> None:
        self.objective, self.task, self._in_place = objective, task, in_place
        self._is_slow = False  # whether the patience matters, so that the structure must be read

    @functools.cached_property
    def structure(self) -> Structure:
        return structures.structure_of(self.objective)

    def advance(self, run: Run, limit: Count | np.int32) -> Run:
        """Take steps until the run ends, or has made `limit` evaluations or more."""
        objective, task = self.objective, self.task
        if not _is_on_host((run, objective, task)):
            structure = None if run.smooth is None else self.structure
            return _both(self._behind_barrier(), structure, task, run, limit)
        while (smooth := run.smooth) is not None and int(smooth.next) != Next.END:
            is_paused = int(smooth.evaluations) >= limit and int(smooth.next) != Next.REVIEW
            if int(smooth.status) != Status.RUNNING or is_paused:
                return run
            run = self._in_stages(run, smooth, limit)
        status, evaluations = counts(run)[:2]
        if status is not Status.RUNNING or evaluations >= limit:
            return run
        return _bundle[self._in_place](objective, task, run, limit)

    def _in_stages(self, run: Run, smooth: State, limit: Count | np.int32) -> Run:
        """With a program for the kind of step that is next, and for no other unless x is small."""
        self._is_slow |= int(smooth.next) == Next.REVIEW
        aside = None
        if structures.is_small(self.objective):  # such a run ends with Newton steps anyway
            structure = self.structure
        elif smooth.pace.is_curved:
            # A run that has both engines keeps its form. Any other frees the pairs.
            structure, aside = self.structure, run.bundle and smooth.memory.pairs
            smooth = with_pairs(smooth, None)
        else:
            structure = self.structure if self._is_slow else structures.unread(self.objective)
            structure = structure._replace(form=None)
            smooth = smooth if smooth.memory.pairs is not None else _with_new_pairs(smooth)
        smooth, history = _stages[self._in_place](
            self.objective, structure, self.task, (smooth, run.history), limit
        )
        return Run(smooth if aside is None else with_pairs(smooth, aside), run.bundle, history)

    def _behind_barrier(self) -> Objective:
        """Without it, XLA spends seconds on folding large arrays that f closes over."""
        return replace(self.objective, data=lax.optimization_barrier(self.objective.data))

    def complete(
        self, run: Run, look: Callable[..., Snapshot], frame: Frame, watcher: Watcher
    ) -> Run:
        """`look(run, with_x, with_value)` is what the watcher is shown."""
        if _is_on_host((run, self.objective, self.task)):
            return self._in_pieces(run, look, frame, watcher)
        if watcher.is_idle and run.smooth is not None and structures.is_large(self.objective):
            return _by_turns(self._behind_barrier(), self.structure, self.task, run)
        if watcher.is_idle:
            return self.advance(run, self.task.max_evaluations)
        return self._watched(relay.with_both(self.task, run), look, frame, watcher)

    def _in_pieces(
        self, run: Run, look: Callable[..., Snapshot], frame: Frame, watcher: Watcher
    ) -> Run:
        """Python regains control several times a second, which lets Ctrl-C through."""
        watcher.open(int(self.task.max_evaluations))
        try:
            status, evaluations, steps = counts(run)
            while status is Status.RUNNING:
                run, before = self.advance(run, np.int32(evaluations + watcher.stride())), steps
                status, evaluations, steps = counts(run)
                if watcher.is_idle:
                    continue
                for_bar = status is not Status.RUNNING or watcher.bar_is_due
                if watcher.see(_seen(look, run, watcher, for_bar), frame, steps > before):
                    run = stop(self.objective, run, np.True_, Status.STOPPED_BY_CALLBACK)
                    if watcher.progress:
                        watcher.see(_seen(look, run, watcher, True), frame, is_step=False)
                    break
        finally:
            watcher.close()
        return run

    def _watched(
        self, run: Run, look: Callable[..., Snapshot], frame: Frame, watcher: Watcher
    ) -> Run:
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
            run = self.advance(old, old.evaluations + stride)
            is_step = run.iterations > old.iterations
            stops = io_callback(see, flag, _seen(look, run, watcher, True), frame, is_step)
            run = stop(self.objective, run, stops, Status.STOPPED_BY_CALLBACK)
            return run, io_callback(pace, count, any_lane(run.is_running))

        start = run, io_callback(begin, count, self.task.max_evaluations)
        run, stride = lax.while_loop(lambda carry: any_lane(carry[0].is_running), piece, start)
        io_callback(lambda _: watcher.close(), None, stride)
        return run


def counts(run: Run) -> tuple[Status, int, int]:
    """The status, evaluations and iterations of a run, with no work on the device."""
    engines = [each for each in (run.smooth, run.bundle) if each is not None]
    last = engines[-1] if int(engines[-1].evaluations) else engines[0]
    evaluations = sum(int(each.evaluations) for each in engines)
    return Status(int(last.status)), evaluations, sum(int(each.iterations) for each in engines)


def _is_on_host(tree: tuple[Run, Objective, Task]) -> bool:
    status = (tree[0].smooth or tree[0].bundle).status
    return not is_traced(tree) and getattr(status, "is_fully_addressable", True)


def _seen(look: Callable[..., Snapshot], run: Run, watcher: Watcher, for_bar: bool) -> Snapshot:
    with_value = (watcher.progress and for_bar) or watcher.wants_result
    return look(run, watcher.callback is not None, with_value)
