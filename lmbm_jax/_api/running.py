"""A run is carried to its end here, while the host may watch it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback

from lmbm_jax._api.report import snapshot
from lmbm_jax._api.watching import Snapshot, Watcher
from lmbm_jax._driver import loops
from lmbm_jax._driver.driver import Driver, is_on_host
from lmbm_jax._driver.state import Run, counts
from lmbm_jax._linalg.branching import any_in_batch
from lmbm_jax._linalg.vector import Flag
from lmbm_jax._problem.variables import Frame
from lmbm_jax._status import Status
from lmbm_jax._task import Count


def complete(driver: Driver, run: Run, frame: Frame, watcher: Watcher) -> Run:
    if is_on_host(run, driver.problem):
        return _from_python(driver, run, frame, watcher)
    if watcher.is_idle:
        return driver.finish(run)
    return _with_callbacks(driver, loops.allocated(driver.problem.task, run), frame, watcher)


def _from_python(driver: Driver, run: Run, frame: Frame, watcher: Watcher) -> Run:
    """Finish the run from Python, which regains control several times a second for Ctrl-C."""
    watcher.open(int(driver.problem.task.max_evaluations))
    try:
        status, evaluations, steps = counts(run)
        while status is Status.RUNNING:
            run, before = driver.advance(run, np.int32(evaluations + watcher.stride())), steps
            status, evaluations, steps = counts(run)
            if watcher.is_idle:
                continue
            for_bar = status is not Status.RUNNING or watcher.bar_is_due
            if watcher.see(_seen(driver, run, watcher, for_bar), frame, steps > before):
                run = driver.stop(run, np.True_, Status.STOPPED_BY_CALLBACK)
                if watcher.progress:
                    watcher.see(_seen(driver, run, watcher, True), frame, is_step=False)
                break
    finally:
        watcher.close()
    return run


def _with_callbacks(driver: Driver, run: Run, frame: Frame, watcher: Watcher) -> Run:
    """Run as `_from_python`, with the host called from inside the program."""
    flag, count = jax.ShapeDtypeStruct((), bool), jax.ShapeDtypeStruct((), jnp.int32)

    def begin(budget: Count) -> np.int32:
        watcher.open(int(budget))
        return np.int32(1)

    def see(snapshot: Snapshot, frame: Frame, is_step: Flag) -> np.bool_:
        return np.bool_(watcher.see(snapshot, frame, bool(is_step)))

    def next_stride(_: Flag) -> np.int32:
        return np.int32(watcher.stride())

    def advance(carry: tuple[Run, Count]) -> tuple[Run, Count]:
        old, stride = carry
        run = driver.advance(old, old.evaluations + stride)
        is_step = run.iterations > old.iterations
        stops = io_callback(see, flag, _seen(driver, run, watcher, True), frame, is_step)
        run = driver.stop(run, stops, Status.STOPPED_BY_CALLBACK)
        return run, io_callback(next_stride, count, any_in_batch(run.is_running))

    start = run, io_callback(begin, count, driver.problem.task.max_evaluations)
    run, stride = lax.while_loop(lambda carry: any_in_batch(carry[0].is_running), advance, start)
    io_callback(lambda _: watcher.close(), None, stride)
    return run


def _seen(driver: Driver, run: Run, watcher: Watcher, for_bar: bool) -> Snapshot:
    with_value = (watcher.progress and for_bar) or watcher.wants_result
    return snapshot(driver.problem, run.with_pairs(None), watcher.callback is not None, with_value)
