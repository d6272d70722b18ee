"""The pilot of a problem with constraints: as one traced program, or in pieces from Python."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lmbm_jax._algebra.vector import Flag
from lmbm_jax._call.penalized import Penalized
from lmbm_jax._call.problem import Problem
from lmbm_jax._call.programs import CAPACITY
from lmbm_jax._derivative import rule
from lmbm_jax._derivative.response import nan_unless
from lmbm_jax._pilot import outcome
from lmbm_jax._pilot.pilot import Pilot
from lmbm_jax._pilot.unconstrained import Unconstrained
from lmbm_jax._program import Program
from lmbm_jax._program.recent import Recent
from lmbm_jax._program.subgradients import with_slope
from lmbm_jax._rounds import course as courses
from lmbm_jax._rounds import sizes as sizing
from lmbm_jax._rounds import state as states
from lmbm_jax._rounds.course import Course
from lmbm_jax._run import compiling, driver, relay
from lmbm_jax._solution import Solution
from lmbm_jax._status import Counts, Status, is_status, read
from lmbm_jax._task import Best, Count, Value
from lmbm_jax._watching import Snapshot


class _Pieces:
    """For one program, with which they are let go."""

    def __init__(self, is_light: bool) -> None:
        jit = partial(compiling.jit, is_light=False)
        self.begin, self.loop, self.report = jit(courses.begin), jit(courses.loop), jit(_report)
        self.stop = jit(courses.stop, static_argnums=3)
        self.snapshot = jit(_snapshot, static_argnums=(2, 3))
        self.inspect = compiling.jit(courses.inspect, is_light)
        self.restarted = compiling.jit(courses.restarted, is_light)


_pieces: Recent[Program, _Pieces] = Recent(CAPACITY)
_task_of = jax.jit(states.task_of)


class Constrained(Pilot[Course]):
    @cached_property
    def _pieces(self) -> _Pieces:
        objective = self.problem.objective
        return _pieces.get(objective.program, lambda: _Pieces(driver.is_light(objective)))

    @cached_property
    def _driver(self) -> driver.Driver:
        return driver.Driver(self.problem.objective, self.in_place)

    def begin(self, variables: list[Array]) -> Course:
        return self._pieces.begin(self.problem, variables)

    def with_both(self, run: Course) -> Course:
        return replace(run, run=relay.with_both(self.problem.task, run.run))

    def advance(self, run: Course, limit: Count | np.int32) -> Course:
        problem, pieces = self.problem, self._pieces
        if not driver.is_on_host(run, problem, limit):
            structure = None if problem.slots is None else self._driver.structure
            problem = replace(problem, objective=driver.behind_barrier(problem.objective))
            return pieces.loop(problem, structure, run, limit)
        while (counts := self.counts(run)).is_running and counts.evaluations < read(limit):
            rounds, look = run.rounds, read(run.rounds.look)
            objective = courses.objective_of(problem).with_terms(rounds.terms)
            pause = np.int32(min(look, read(limit) - read(rounds.evaluations)))
            inner = self._driver.advance(objective, _task_of(problem.task, rounds), run.run, pause)
            run, counts = Course(inner, rounds), driver.counts(inner)
            if not counts.is_running or counts.evaluations >= look:
                rounds, is_new, x = pieces.inspect(problem, run.without_pairs())
                run = Course(inner, rounds).counted_on()
                run = pieces.restarted(problem, run.without_pairs(), x) if is_new else run
        return run

    def counts(self, run: Course) -> Counts:
        return run.rounds.counts(driver.counts(run.run))

    def stop(self, run: Course, now: Flag | np.bool_, status: Status) -> Course:
        return self._pieces.stop(self.problem, run, now, status)

    def value(self, run: Course) -> Value:
        return courses.objective_of(self.problem).look(run.position.x)[0].value

    def snapshot(self, run: Course, with_x: bool, with_value: bool) -> Snapshot:
        return self._pieces.snapshot(self.problem, run, with_x, with_value)

    def report(self, run: Course, source: Problem | None = None) -> Solution:
        run = run.without_pairs()
        if source is None:
            return self._pieces.report(self.problem, run, None)
        rounds, kept = run.rounds, run.rounds.kept
        objective = courses.objective_of(source).with_terms(rounds.terms)
        converged = is_status(run.status, Status.CONVERGED)
        found = Best(kept.x, kept.look.value)
        ending = rule.Outcome(found, converged, run.run.smooth, is_heavy=True)
        best = rule.differentiable_best(objective, source.task, ending)
        # An infeasible point follows the weights, so its derivatives say nothing of the problem.
        setting = courses.setting_of(self.problem)
        holds = (rounds.terms.share > 0) & ~states.broken(setting, rounds, kept.look).any()
        best = jax.tree.map(with_slope, found, nan_unless(holds, best))
        return self._pieces.report(source, run, best)


def pilot_of(problem: Problem, in_place: bool = False) -> Pilot[Any]:
    kind = Constrained if isinstance(problem.objective, Penalized) else Unconstrained
    return kind(problem, in_place)


def _snapshot(problem: Problem, course: Course, with_x: bool, with_value: bool) -> Snapshot:
    value = Constrained(problem).value(course) if with_value else None
    return outcome.seen(problem, course, with_x, value)


def _report(problem: Problem, course: Course, best: Best | None) -> Solution:
    objective, given, rounds = courses.objective_of(problem), problem.given, course.rounds
    look, aux = rounds.kept.look, []
    best = best or Best(rounds.kept.x, look.value)
    if isinstance(problem.final, Penalized):
        look, aux = problem.final.look(best.x)
        value = with_slope(jax.lax.stop_gradient(look.value), best.value.astype(look.value.dtype))
        best = Best(best.x, value)
    look = jax.lax.stop_gradient(look)
    broken = states.at_fault(courses.setting_of(problem), rounds, look)
    broken = jnp.where(is_status(course.status, Status.INVALID_BOUNDS), ~objective.is_valid, broken)
    solution = replace(
        outcome.summary(given.layout, given.value_dtype, course, best, rounds.kept.error),
        nfev=course.evaluations + int(problem.final is not None),
        aux=aux,
        multipliers=objective.roster.fill(rounds.multipliers),
        _violation=sizing.largest(look.excess),
        _broken=broken,
        _names=objective.roster.names,
    )
    hinges = sum(limit.size for limit in objective.limits)
    return outcome.described(problem, solution, max(objective.program.kinks - hinges, 0))
