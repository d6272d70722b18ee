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
from lmbm_jax._program import Program
from lmbm_jax._program.recent import Recent
from lmbm_jax._program.subgradients import with_slope
from lmbm_jax._rounds import course as courses
from lmbm_jax._rounds import sizes as sizing
from lmbm_jax._rounds import state as states
from lmbm_jax._rounds.course import Course
from lmbm_jax._run import driver, relay
from lmbm_jax._run import history as histories
from lmbm_jax._run.pilot import Pilot
from lmbm_jax._run.unconstrained import Unconstrained
from lmbm_jax._solution import Solution
from lmbm_jax._status import Status, is_status
from lmbm_jax._task import Best, Count, Value
from lmbm_jax._watching import Snapshot


class _Compiled:
    """JAX keeps a compiled program as long as its function lives, so these are made anew."""

    def __init__(self) -> None:
        self.begin, self.loop = jax.jit(partial(courses.begin)), jax.jit(partial(courses.loop))
        self.inspect = jax.jit(partial(courses.inspect))
        self.restarted = jax.jit(partial(courses.restarted))
        self.stop = jax.jit(partial(courses.stop), static_argnums=3)
        self.snapshot = jax.jit(partial(_snapshot), static_argnums=(2, 3))
        self.report = jax.jit(partial(_report))


_compiled: Recent[Program, _Compiled] = Recent(CAPACITY)


class Constrained(Pilot[Course]):
    @cached_property
    def _compiled(self) -> _Compiled:
        return _compiled.get(self.problem.objective.program, _Compiled)

    @cached_property
    def _driver(self) -> driver.Driver:
        return driver.Driver(self.problem.objective, self.problem.task, self.in_place)

    def begin(self, variables: list[Array]) -> Course:
        return self._compiled.begin(self.problem, variables)

    def with_both(self, run: Course) -> Course:
        return replace(run, run=relay.with_both(self.problem.task, run.run))

    def advance(self, run: Course, limit: Count | np.int32) -> Course:
        problem, compiled = self.problem, self._compiled
        if not driver.is_on_host(run, problem):
            structure = None if problem.slots is None else self._driver.structure
            problem = replace(problem, objective=driver.behind_barrier(problem.objective))
            return compiled.loop(problem, structure, run, limit)
        status, evaluations, _ = self.counts(run)
        while status is Status.RUNNING and evaluations < limit:
            rounds = run.rounds
            earlier, look = int(rounds.evaluations), int(rounds.look)
            budget = np.int32(int(problem.task.max_evaluations) - earlier - states.RESERVE)
            self._driver.objective = courses.objective_of(problem).with_terms(rounds.terms)
            self._driver.task = replace(problem.task, max_evaluations=budget)
            inner = self._driver.advance(run.run, np.int32(min(look, int(limit) - earlier)))
            run, (status, evaluations, _) = Course(inner, rounds), driver.counts(inner)
            if status is not Status.RUNNING or evaluations >= look:
                rounds, is_new, x = compiled.inspect(problem, run.without_pairs())
                run = Course(inner, rounds).counted_on()
                run = compiled.restarted(problem, run.without_pairs(), x) if is_new else run
            status, evaluations, _ = self.counts(run)
        return run

    def counts(self, run: Course) -> tuple[Status, int, int]:
        rounds, (_, evaluations, steps) = run.rounds, driver.counts(run.run)
        status = Status(int(rounds.status))
        return status, int(rounds.evaluations) + evaluations, int(rounds.iterations) + steps

    def stop(self, run: Course, now: Flag | np.bool_, status: Status) -> Course:
        return self._compiled.stop(self.problem, run, now, status)

    def value(self, run: Course) -> Value:
        return courses.objective_of(self.problem).look(run.position.x)[0].value

    def snapshot(self, run: Course, with_x: bool, with_value: bool) -> Snapshot:
        return self._compiled.snapshot(self.problem, run, with_x, with_value)

    def report(self, run: Course, source: Problem | None = None, ties: bool = False) -> Solution:
        run = run.without_pairs()
        if source is None:
            return self._compiled.report(self.problem, run, None)
        rounds, kept = run.rounds, run.rounds.kept
        objective = courses.objective_of(source).with_terms(rounds.terms)
        converged = is_status(run.status, Status.CONVERGED)
        found = Best(kept.x, kept.look.value)
        ending = rule.Outcome(found, converged, run.run.smooth, ties, is_heavy=True)
        best = rule.differentiable_best(objective, source.task, ending)
        # An infeasible point follows the weights, so its derivatives say nothing of the problem.
        setting = courses.setting_of(self.problem)
        holds = (rounds.terms.share > 0) & ~states.broken(setting, rounds, kept.look).any()
        best = jax.tree.map(with_slope, found, nan_unless(holds, best))
        return self._compiled.report(source, run, best)


def pilot_of(problem: Problem, in_place: bool = False) -> Pilot[Any]:
    kind = Constrained if isinstance(problem.objective, Penalized) else Unconstrained
    return kind(problem, in_place)


def _snapshot(problem: Problem, course: Course, with_x: bool, with_value: bool) -> Snapshot:
    x = problem.given.layout.unpack(course.position.x) if with_x else None
    value = Constrained(problem).value(course) if with_value else None
    return Snapshot(x, value, course.iterations, course.evaluations)


def _report(problem: Problem, course: Course, best: Best | None) -> Solution:
    objective, given = courses.objective_of(problem), problem.given
    run, rounds = course.run, course.rounds
    look, aux, evaluations = rounds.kept.look, [], course.evaluations
    x, value = best.x if best else rounds.kept.x, best.value if best else look.value
    if isinstance(problem.final, Penalized):
        (look, aux), evaluations = problem.final.look(x), evaluations + 1
        value = with_slope(jax.lax.stop_gradient(look.value), value.astype(look.value.dtype))
    look = jax.lax.stop_gradient(look)
    broken = states.at_fault(courses.setting_of(problem), rounds, look)
    broken = jnp.where(is_status(course.status, Status.INVALID_BOUNDS), ~objective.is_valid, broken)
    hinges = sum(limit.size for limit in objective.limits)
    return Solution(
        x=given.layout.unpack(x),
        fun=value.astype(given.value_dtype),
        nit=course.iterations,
        nfev=evaluations,
        nhev=rounds.products + run.products,
        aux=aux,
        history=None if run.history is None else histories.padded(run.history),
        error_estimate=rounds.kept.error,
        _violation=sizing.largest(look.excess),
        multipliers=objective.roster.fill(rounds.multipliers),
        _code=course.status,
        _is_limited=rounds.is_limited,
        _broken=broken,
        kinks=max(objective.program.kinks - hinges, 0) if problem.slots else 0,
        _is_single=problem.task.epsilon > 1e-10,
        _hidden=() if objective.jac else objective.program.hidden,
        _names=objective.roster.names,
    )
