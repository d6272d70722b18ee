"""A constrained run on a traced program: its start, and the looks between the engines' steps."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax import _history as histories
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import any_lane, choose, repeat_once, when
from lmbm_jax._algebra.vector import Flag, Vector
from lmbm_jax._bundle import engine
from lmbm_jax._call.penalized import Penalized
from lmbm_jax._call.problem import Problem
from lmbm_jax._call.structure import Structure
from lmbm_jax._call.terms import Look
from lmbm_jax._rounds import easing, review
from lmbm_jax._rounds import sizes as sizing
from lmbm_jax._rounds import state as states
from lmbm_jax._rounds.sizes import Sizes
from lmbm_jax._rounds.state import Phase, Rounds, Setting
from lmbm_jax._rounds.verdict import Progress
from lmbm_jax._run import loops, relay
from lmbm_jax._run.relay import Position, Run
from lmbm_jax._smooth import accuracy
from lmbm_jax._smooth.state import Next, Outlook
from lmbm_jax._status import Code, Status, first_of, is_status
from lmbm_jax._task import Count, Task


class Course(eqx.Module):
    """The present round's run, and what the rounds know."""

    run: Run
    rounds: Rounds

    @property
    def position(self) -> Position:
        return self.run.position

    @property
    def status(self) -> Code:
        return self.rounds.status

    @property
    def is_running(self) -> Flag:
        return self.rounds.is_running

    @property
    def iterations(self) -> Count:
        return self.rounds.iterations + self.run.iterations

    @property
    def evaluations(self) -> Count:
        return self.rounds.evaluations + self.run.evaluations

    @property
    def products(self) -> Count:
        return self.rounds.products + self.run.products

    @property
    def is_limited(self) -> Flag:
        return self.rounds.is_limited

    @property
    def history(self) -> histories.History | None:
        return self.run.history

    def without_pairs(self) -> "Course":
        """For what does not take steps, so that it neither copies them nor compiles twice."""
        return replace(self, run=relay.without_pairs(self.run))

    def counted_on(self) -> "Course":
        """With a history whose next rows count the evaluations of the rounds too."""
        if (history := self.run.history) is None:
            return self
        history = histories.after(history, self.rounds.evaluations)
        return replace(self, run=replace(self.run, history=history))


def objective_of(problem: Problem) -> Penalized:
    assert isinstance(problem.objective, Penalized)
    return problem.objective


def setting_of(problem: Problem) -> Setting:
    objective = objective_of(problem)
    return Setting(problem.task, objective.limits, objective.signs, problem.slots is None)


def present(problem: Problem, rounds: Rounds) -> tuple[Penalized, Task]:
    """What the engines are given in this round."""
    task = states.task_of(problem.task, rounds)
    return objective_of(problem).with_terms(rounds.terms), task


def begin(problem: Problem, variables: list[Array]) -> Course:
    objective, budget = objective_of(problem), problem.task.max_evaluations
    run = fresh_run(problem, objective.layout.pack(variables), problem.rows)
    x, is_valid = run.position.x, ~is_status(run.status, Status.INVALID_BOUNDS)
    here = objective.look(x)[0]
    is_valid &= objective.is_valid.all()
    probes = jnp.where(
        is_valid & jnp.isfinite(here.value), jnp.clip(budget - 1, 0, sizing.PROBES), 0
    )
    sizes = _sizes(problem, x, sizing.guessed(x), here, probes)
    rounds = states.init(setting_of(problem), x, here, sizes, probes + jnp.minimum(budget, 1))
    status = first_of((is_valid, rounds.status), default=Status.INVALID_BOUNDS)
    return Course(run, replace(rounds, status=status)).counted_on()


def fresh_run(problem: Problem, x: Vector, rows: int = 0) -> Run:
    dtype = problem.objective.value_dtype
    run = relay.begin(x, problem.task, dtype, problem.memory, problem.slots, rows)
    if (smooth := run.smooth) is None:
        return run
    return replace(run, smooth=replace(smooth, outlook=Outlook(smooth.x, vector.zeros_like(x))))


def is_due(course: Course) -> Flag:
    """Whether a look at the round is next."""
    run, rounds = course.run, course.rounds
    return rounds.is_running & (~run.is_running | (run.evaluations >= rounds.look))


def inspect(problem: Problem, course: Course) -> tuple[Rounds, Flag, Vector]:
    """Assumes `is_due`. The rounds after a look, whether a new one starts, and where."""
    run, rounds, setting = course.run, course.rounds, setting_of(problem)
    objective, smooth = objective_of(problem).with_terms(rounds.terms), run.smooth
    seen, looks = _progress(problem, course)
    x, look, rounds = seen.x, seen.look, replace(rounds, evaluations=rounds.evaluations + looks)
    left = problem.task.max_evaluations - rounds.evaluations - run.evaluations

    def find_multipliers() -> tuple[Array, ...]:
        if smooth is None:
            return review.soft_multipliers(setting, rounds, look)
        assert smooth.outlook is not None
        found = objective.multipliers(*smooth.outlook, smooth.stage.widths)
        return vector.each(jnp.add, found, vector.zeros_like(rounds.multipliers))  # for sharding

    def conclude() -> tuple[Rounds, Vector]:
        probes = jnp.where(left >= sizing.PROBES, sizing.PROBES, 0).astype(jnp.int32)
        sizes = choose(probes > 0, _sizes(problem, x, rounds.start, look, probes), rounds.sizes)
        counted = replace(rounds, evaluations=rounds.evaluations + probes)
        return review.following(setting, counted, seen, sizes, multipliers)

    is_over, eases = review.is_over(setting, rounds, seen), jnp.bool_(False)
    may_ease = smooth is not None and easing.may_help(setting, objective.is_affine)
    if smooth is not None and may_ease:
        eases = easing.is_due(rounds, smooth) & ~is_over
    multipliers = when(is_over | eases, find_multipliers, rounds.multipliers)
    onward = states.looked_at(setting, rounds, x, look, run.evaluations)
    if may_ease:
        lighter, is_worth = easing.eased(setting, onward, objective.is_affine, multipliers)
        onward = choose(eases := eases & is_worth, lighter, onward)
    rounds, start = when(is_over, conclude, (onward, x))
    return rounds, eases | (is_over & rounds.is_running), start


def restarted(problem: Problem, course: Course, x: Vector) -> Course:
    """With a new run from x, in the form of the last."""
    old = course.run
    rounds = states.closed(course.rounds, old.evaluations, old.iterations, old.products)
    run = replace(fresh_run(problem, x), history=old.history)
    if (smooth := run.smooth) is not None:
        following = first_of((rounds.phase == Phase.CLOSEST, Next.END), default=smooth.next)
        run = replace(run, smooth=replace(smooth, next=following))
    elif run.bundle is not None:
        run = replace(run, bundle=engine.fallen_from(run.bundle, states.height(rounds)))
    run = run if old.bundle is None else relay.with_both(problem.task, run)
    return Course(run, rounds).counted_on()


def looked_at(problem: Problem, course: Course) -> Course:
    """After the look that is due, if one is."""
    unchanged = course.rounds, jnp.bool_(False), course.position.x
    rounds, is_new, x = when(
        is_due(course), lambda: inspect(problem, course.without_pairs()), unchanged
    )
    course = Course(course.run, rounds).counted_on()
    return repeat_once(is_new, lambda old: restarted(problem, old, x), course)


def loop(problem: Problem, structure: Structure | None, course: Course, limit: Count) -> Course:
    """Steps and looks, until the rounds end or have made `limit` evaluations or more."""

    def goes_on(course: Course) -> Flag:
        return course.is_running & (course.evaluations < limit)

    def go_on(course: Course) -> Course:
        rounds = course.rounds
        pause = jnp.where(goes_on(course), jnp.minimum(rounds.look, limit - rounds.evaluations), 0)
        objective, task = present(problem, rounds)
        run = loops.both(objective, structure, task, course.run, pause)
        return looked_at(problem, Course(run, rounds))

    course = replace(course, run=relay.with_both(problem.task, course.run))
    return lax.while_loop(lambda course: any_lane(goes_on(course)), go_on, course)


def stop(problem: Problem, course: Course, now: Flag, status: Status) -> Course:
    objective = objective_of(problem).with_terms(course.rounds.terms)
    run = relay.stop(objective, course.run, now & course.is_running, status)
    return looked_at(problem, replace(course, run=run))


def _progress(problem: Problem, course: Course) -> tuple[Progress, Count]:
    """Also the evaluations that this took."""
    run, rounds, setting = course.run, course.rounds, setting_of(problem)
    objective, task = present(problem, rounds)
    best, error, one = run.best, relay.error_estimate(run, objective.is_transparent), jnp.int32(1)
    look = objective.look(best.x)[0]
    seen = Progress(best.x, look, run.status, error, run.is_limited, run.evaluations)
    if (smooth := run.smooth) is None or not objective.is_transparent:
        return seen, one
    # Where the stages have failed, other weights promise more than a long polish.
    is_exact = rounds.phase == Phase.EXACT
    is_long = run.evaluations > 2 * smooth.evaluations + relay.POLISH
    is_long &= run.is_running & is_exact & (task.tol > 0)
    seen = seen._replace(status=first_of((is_long, Status.STALLED), default=seen.status))

    # The lowest point may lie just outside, while the copies hold their iterates inside.
    assert smooth.outlook is not None
    wanted, x = states.tolerances(setting, rounds).wanted, smooth.outlook.x

    def inside() -> Progress:
        there = objective.look(x)[0]
        larger = error + jnp.maximum(there.value - best.value, 0).astype(error.dtype)
        fits = larger <= accuracy.allowed(smooth, task)
        fits &= ~sizing.exceeding(there.excess, wanted).any()
        return choose(fits, seen._replace(x=x, look=there, error=larger), seen)

    tries = is_exact & is_status(smooth.status, Status.CONVERGED)
    tries &= sizing.exceeding(look.excess, wanted).any() & (run.evaluations < task.max_evaluations)
    return when(tries, inside, seen), one + tries.astype(jnp.int32)


def _sizes(problem: Problem, x: Vector, start: Vector, here: Look, probes: Count) -> Sizes:
    def add(index: Count, probed: sizing.Probed) -> sizing.Probed:
        there = objective_of(problem).look(sizing.probe(x, start, problem.task, index))[0]
        return sizing.with_probe(probed, index, here, there)

    return sizing.sizes_of(
        lax.fori_loop(jnp.int32(0), probes, add, sizing.unprobed(here, problem.task))
    )
