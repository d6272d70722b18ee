"""The pilot of a problem without constraints, which is one run."""

from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array

from lmbm_jax._algebra.vector import Flag
from lmbm_jax._call.problem import Problem
from lmbm_jax._derivative import rule
from lmbm_jax._pilot import outcome
from lmbm_jax._pilot.pilot import Pilot
from lmbm_jax._run import driver, relay
from lmbm_jax._run.relay import Run
from lmbm_jax._solution import Solution
from lmbm_jax._status import Counts, Status, is_status
from lmbm_jax._task import Count, Value
from lmbm_jax._watching import Snapshot

_stop = jax.jit(relay.stop, static_argnums=3)


class Unconstrained(Pilot[Run]):
    @cached_property
    def _driver(self) -> driver.Driver:
        return driver.Driver(self.problem.objective, self.in_place)

    def begin(self, variables: list[Array]) -> Run:
        return outcome.begin(self.problem, variables)

    def with_both(self, run: Run) -> Run:
        return relay.with_both(self.problem.task, run)

    def advance(self, run: Run, limit: Count | np.int32) -> Run:
        return self._driver.advance(self.problem.objective, self.problem.task, run, limit)

    def finish(self, run: Run) -> Run:
        return self._driver.finish(self.problem.objective, self.problem.task, run)

    def counts(self, run: Run) -> Counts:
        return driver.counts(run)

    def stop(self, run: Run, now: Flag | np.bool_, status: Status) -> Run:
        return _stop(self.problem.objective, run, now, status)

    def value(self, run: Run) -> Value:
        return relay.true_value(self.problem.objective, run)

    def snapshot(self, run: Run, with_x: bool, with_value: bool) -> Snapshot:
        return outcome.snapshot(self.problem, run, with_x, with_value)

    def report(self, run: Run, source: Problem | None = None) -> Solution:
        if source is None:
            return outcome.report(self.problem, run)
        ending = rule.Outcome(run.best, is_status(run.status, Status.CONVERGED), run.smooth)
        best = rule.differentiable_best(source.objective, source.task, ending)
        return outcome.report(source, run, best)
