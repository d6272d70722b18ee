"""What every entry point does with a problem, whether or not it has constraints."""

import abc
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback
from jaxtyping import Array

from lmbm_jax._algebra.branching import any_lane
from lmbm_jax._algebra.vector import Flag
from lmbm_jax._call.problem import Problem
from lmbm_jax._call.variables import Frame
from lmbm_jax._run.driver import is_on_host
from lmbm_jax._run.relay import Runs
from lmbm_jax._solution import Solution
from lmbm_jax._status import Counts, Status
from lmbm_jax._task import Count, Value
from lmbm_jax._watching import Snapshot, Watcher

R = TypeVar("R", bound=Runs)


class Pilot(abc.ABC, Generic[R]):
    """For one problem. With `in_place`, a run that is passed in cannot be used again."""

    def __init__(self, problem: Problem, in_place: bool = False) -> None:
        self.problem, self.in_place = problem, in_place

    @abc.abstractmethod
    def begin(self, variables: list[Array]) -> R: ...

    @abc.abstractmethod
    def with_both(self, run: R) -> R:
        """The run in the form that it keeps to its end."""

    @abc.abstractmethod
    def advance(self, run: R, limit: Count | np.int32) -> R:
        """Take steps until the run ends, or has made `limit` evaluations or more."""

    @abc.abstractmethod
    def counts(self, run: R) -> Counts:
        """With no work on the device."""

    @abc.abstractmethod
    def stop(self, run: R, now: Flag | np.bool_, status: Status) -> R: ...

    @abc.abstractmethod
    def value(self, run: R) -> Value:
        """f itself at the iterate."""

    @abc.abstractmethod
    def snapshot(self, run: R, with_x: bool, with_value: bool) -> Snapshot: ...

    @abc.abstractmethod
    def report(self, run: R, source: Problem | None = None) -> Solution:
        """With flat lists for x and aux, and derivatives in what `source` holds, if given."""

    def finish(self, run: R) -> R:
        """The rest of a traced run that nobody watches."""
        return self.advance(run, self.problem.task.max_evaluations)

    def complete(self, run: R, frame: Frame, watcher: Watcher) -> R:
        if is_on_host(run, self.problem):
            return self._in_pieces(run, frame, watcher)
        if watcher.is_idle:
            return self.finish(run)
        return self._watched(self.with_both(run), frame, watcher)

    def _in_pieces(self, run: R, frame: Frame, watcher: Watcher) -> R:
        """Python regains control several times a second, which lets Ctrl-C through."""
        watcher.open(int(self.problem.task.max_evaluations))
        try:
            status, evaluations, steps = self.counts(run)
            while status is Status.RUNNING:
                run, before = self.advance(run, np.int32(evaluations + watcher.stride())), steps
                status, evaluations, steps = self.counts(run)
                if watcher.is_idle:
                    continue
                for_bar = status is not Status.RUNNING or watcher.bar_is_due
                if watcher.see(self._seen(run, watcher, for_bar), frame, steps > before):
                    run = self.stop(run, np.True_, Status.STOPPED_BY_CALLBACK)
                    if watcher.progress:
                        watcher.see(self._seen(run, watcher, True), frame, is_step=False)
                    break
        finally:
            watcher.close()
        return run

    def _watched(self, run: R, frame: Frame, watcher: Watcher) -> R:
        """As `_in_pieces`, with the host called from inside the program."""
        flag, count = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), jnp.int32)

        def begin(budget: Count) -> np.int32:
            watcher.open(int(budget))
            return np.int32(1)

        def see(snapshot: Snapshot, frame: Frame, is_step: Flag) -> np.bool_:
            return np.bool_(watcher.see(snapshot, frame, bool(is_step)))

        def pace(_: Flag) -> np.int32:
            return np.int32(watcher.stride())

        def piece(carry: tuple[R, Count]) -> tuple[R, Count]:
            old, stride = carry
            run = self.advance(old, old.evaluations + stride)
            is_step = run.iterations > old.iterations
            stops = io_callback(see, flag, self._seen(run, watcher, True), frame, is_step)
            run = self.stop(run, stops, Status.STOPPED_BY_CALLBACK)
            return run, io_callback(pace, count, any_lane(run.is_running))

        start = run, io_callback(begin, count, self.problem.task.max_evaluations)
        run, stride = lax.while_loop(lambda carry: any_lane(carry[0].is_running), piece, start)
        io_callback(lambda _: watcher.close(), None, stride)
        return run

    def _seen(self, run: R, watcher: Watcher, for_bar: bool) -> Snapshot:
        with_value = (watcher.progress and for_bar) or watcher.wants_result
        return self.snapshot(run, watcher.callback is not None, with_value)
