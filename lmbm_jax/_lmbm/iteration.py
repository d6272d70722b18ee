"""Algorithm 1: one iteration, from the direction to the serious step or null step.

It takes any oracle and any metric, and never asks whether f is smoothed or penalized. The test of
Step 4 belongs to the outer loop, which makes it after the step, on the w of that step.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._bounds.box import Box, restrict
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import after, choose, repeat_once, when
from lmbm_jax._linalg.vector import Scalar, Vector, dot, each, ratio
from lmbm_jax._lmbm import accuracy, line_search
from lmbm_jax._lmbm.aggregation import minimize_on_simplex
from lmbm_jax._lmbm.line_search import WOLFE_TRIALS, Compile, Line, Oracle, Search, Tolerances
from lmbm_jax._lmbm.state import Bundle, Report, Stall, State
from lmbm_jax._metrics import metric as metrics
from lmbm_jax._metrics import newton
from lmbm_jax._metrics.interface import Direction, Query, Step
from lmbm_jax._metrics.metric import Choice, Metrics
from lmbm_jax._metrics.pairs import Pairs
from lmbm_jax._status import Kind
from lmbm_jax._task import Count, Task

# How far from x a zero subgradient is checked, as a share of the size of each variable.
PROBE_DISTANCE = 1e-3

_Aggregated = tuple[Vector, Scalar, Scalar]  # ξ̃, β̃ and the minimum of (10)


class Subproblem(NamedTuple):
    """What an outer loop gives the iteration beside the oracle."""

    choice: Choice
    box: Box | None  # The trial points are projected onto it.
    tolerances: Tolerances
    budget: Count  # the evaluations that this step may make
    # A Newton step with a larger w may go uphill, as in the watchdog technique. None is for never.
    watchdog: Scalar | None = None


def step(
    oracle: Oracle, task: Task, subproblem: Subproblem, state: State, compile: Compile
) -> tuple[State, Direction]:
    """Return the next state, and the direction that led to it.

    The oracle's notes are the best point.
    """
    updated, direction, line = compile(find_direction)(task, subproblem, state)
    search, best = line_search.run(oracle, line, state.best, compile)
    pairs, state = state.metrics.pairs, replace(state, metrics=updated, best=best)
    new = compile(conclude, donated=0)(pairs, task, subproblem, state, direction, search)
    return new, direction


def find_direction(
    task: Task, subproblem: Subproblem, state: State
) -> tuple[Metrics, Direction, Line]:
    """Take Steps 2 and 3, and set up the line of Step 5. The metrics return without their pairs."""
    bundle, query = state.bundle, _query(subproblem, state)
    updated, direction = metrics.direction(state.metrics, subproblem.choice, query, task)
    is_zero = (bundle.square == 0) & (direction.slope == 0)
    is_void = state.is_restart | ~jnp.isfinite(direction.slope)

    def replaced(d: Vector) -> Vector:
        d = vector.select(is_zero, _probe(state.x, query.size), d)
        return each(lambda d: jnp.where(state.is_restart | ~jnp.isfinite(d), 0, d), d)

    d = repeat_once(is_zero | is_void, replaced, direction.vector)
    direction = direction._replace(vector=d)
    desired, is_watchdog = 2 * bundle.locality - direction.slope, jnp.bool_(False)  # (7)
    if subproblem.watchdog is not None:
        is_definite = updated.damping <= newton.ROUNDING * task.epsilon
        is_watchdog = direction.is_newton & is_definite & (desired > subproblem.watchdog)
    line = Line(
        x=state.x,
        value=state.value,
        direction=d,
        slope=direction.slope,
        desired_decrease=desired,
        first_step=_first_step(task, bundle, direction),
        conditions=direction.conditions,
        tolerances=subproblem.tolerances,
        box=subproblem.box,
        follows_null_step=bundle.null_steps > 0,
        is_watchdog=is_watchdog,
        is_restart=state.is_restart,
        max_trials=subproblem.budget - _corrections(direction),
        options=task.options,
        bend=direction.arc and direction.arc.bend,
    )
    return updated.with_pairs(None), direction, line


def _corrections(direction: Direction) -> Count | int:
    """Return the evaluations that the direction itself has taken."""
    return 0 if direction.arc is None else direction.arc.evaluations


def _query(subproblem: Subproblem, state: State) -> Query:
    return Query(
        x=state.x,
        subgradient=state.bundle.subgradient,
        aggregate=state.bundle.aggregate,
        square=state.bundle.square,
        null_steps=state.bundle.null_steps,
        size=jnp.maximum(state.norm, state.sizes.length),
        spread=accuracy.spread(state.sizes, state.best.value),
        last_length=state.report.length,
        box=subproblem.box,
        is_needed=~state.is_restart & (subproblem.budget > 0),
    )


def _probe(x: Vector, size: Scalar) -> Vector:
    """Return a short direction along which the search tries both sides of x.

    It checks a zero from `jax.grad`, which need not be a subgradient.
    """
    typical = size / vector.size(x) ** 0.5
    return each(
        lambda x, noise: PROBE_DISTANCE * jnp.where(x == 0, typical, x) * noise,
        *(x, vector.pattern(x)),
    )


def _first_step(task: Task, bundle: Bundle, direction: Direction) -> Scalar:
    """Return the first trial step t_I θ, with t_I from the bundle as in Vlček and Lukšan (2001).

    t_I minimizes the larger of a quadratic model and the cutting plane of the rejected point. After
    a serious step the bundle has no such point, and t_I is 1.
    """
    conditions, fall, locality = direction.conditions, -direction.slope, bundle.rejected_locality

    def from_plane() -> Scalar:
        # The model −fall·(t − t²/2) meets the plane rise·t − β.
        rise = dot(bundle.rejected, direction.vector)
        discriminant = (rise + fall) ** 2 - 2 * fall * locality
        root = rise + fall + jnp.sqrt(jnp.maximum(discriminant, 0))
        meeting = ratio(2 * locality, root * conditions.shortening, 1.0)
        least = max(task.options.interpolation_margin, task.options.min_step)
        return jnp.where((rise > 0) & (discriminant >= 0), jnp.clip(meeting, least, 1), 1)

    t = when(bundle.null_steps > 0, from_plane, jnp.ones_like(fall))
    return jnp.minimum(t * conditions.shortening, conditions.longest)


def conclude(
    pairs: Pairs | None,
    task: Task,
    subproblem: Subproblem,
    state: State,
    direction: Direction,
    search: Search,
) -> State:
    """Take the rest of Step 5, then Step 1 or Step 6, and the update of the metric."""
    state, trial, kind, old = state.with_pairs(pairs), search.last, search.outcome, state.bundle
    is_serious, is_null, is_known = kind == Kind.SERIOUS, kind == Kind.NULL, kind != Kind.FAILED
    moves, desired = is_known & ~is_null, 2 * old.locality - direction.slope
    new = vector.select(is_known, trial.subgradient, old.subgradient)

    def aggregated(parts: _Aggregated) -> _Aggregated:
        three = old.subgradient, trial.subgradient, parts[0]
        localities = jnp.stack([jnp.zeros_like(trial.locality), trial.locality, parts[1]])
        weights, least = _multipliers(task, subproblem, state, direction, three, localities)
        aggregate = each(lambda *blocks: vector.total(jnp.multiply, tuple(weights), blocks), *three)
        return aggregate, jnp.sum(weights * localities), least  # (11), (12)

    reported = jnp.where(state.is_restart, jnp.inf, desired)
    parts = old.aggregate, old.locality, reported
    aggregate, locality, remaining = repeat_once(is_null, aggregated, parts)
    aggregate, locality = vector.select(is_null, aggregate, new), jnp.where(is_null, locality, 0)
    taken = Step(
        kind=kind,
        query=_query(subproblem, state),
        direction=direction,
        step_size=trial.step_size,
        step=each(lambda y, x: jnp.where(is_serious | is_null, y - x, 0), trial.point, state.x),
        length=jnp.where(is_serious | is_null, trial.length, 0),
        subgradient=new,
        square=trial.square,
        aggregate=aggregate,
        locality=locality,
        desired_decrease=desired,
        steps=state.steps,
        is_taken=search.trials > 0,
    )
    updated = metrics.update(state.metrics, subproblem.choice, taken, task)
    x = vector.select(after(is_serious, updated), trial.point, state.x)
    bundle = Bundle(
        subgradient=vector.select(after(moves, updated), new, old.subgradient),
        square=jnp.where(moves, trial.square, old.square),
        aggregate=aggregate,
        locality=locality,
        rejected=new,
        rejected_locality=trial.locality,
        null_steps=jnp.where(is_null, old.null_steps + 1, 0),
    )
    report = Report(kind, trial.length, trial.gain, reported, remaining)
    return replace(
        state,
        x=x,
        norm=vector.norm(x),
        value=jnp.where(moves, trial.value, jnp.where(state.is_restart, jnp.inf, state.value)),
        bundle=bundle,
        metrics=updated,
        is_restart=jnp.bool_(False),
        report=report,
        stall=_stall(state, subproblem.tolerances, direction, report, search.trials),
        steps=state.steps + (~state.is_restart).astype(jnp.int32),
        iterations=state.iterations + (is_serious | is_null).astype(jnp.int32),
        evaluations=state.evaluations + search.trials + _corrections(direction),
        products=state.products + direction.products,
    )


def _multipliers(
    task: Task,
    subproblem: Subproblem,
    state: State,
    direction: Direction,
    three: tuple[Vector, ...],
    localities: Array,
) -> tuple[Array, Scalar]:
    """Return the λ that minimizes (10) in the metric that gave the direction, and the minimum."""
    three = tuple(restrict(direction.free, v) for v in three)
    gram = metrics.gram(state.metrics, subproblem.choice, three, state.bundle.null_steps > 0, task)
    weights = minimize_on_simplex((gram + gram.T) / 2, localities)
    weights = jnp.where(jnp.isfinite(jnp.sum(weights)), weights, jnp.eye(3, dtype=weights.dtype)[2])
    quadratic = jnp.sum(weights[:, None] * gram * weights[None])
    least = jnp.abs(quadratic) + 2 * jnp.sum(weights * localities)
    return weights, jnp.where(jnp.isfinite(least), least, jnp.inf)


def _stall(
    state: State, tolerances: Tolerances, direction: Direction, report: Report, trials: Count
) -> Stall:
    """Return the stall counter after this step.

    This is the one definition of stagnation. The paper has none, as its arithmetic is exact.
    """
    old, conditions, desired = state.stall, direction.conditions, report.desired_decrease
    latest = report.serious_gain
    gain, has_failed = old.gain + latest, report.kind == Kind.FAILED
    # A long search that gains next to nothing has seen only rounding errors. Such gains may come
    # from the slopes while f stays as it is, so their sum is no progress either.
    is_noise = (trials >= WOLFE_TRIALS) & (latest < tolerances.slack)
    advances = gain > jnp.maximum(tolerances.noise, tolerances.negligible)
    advances = (advances | (desired < old.desired_decrease / 2)) & ~has_failed & ~is_noise
    one_step = 1.001 / conditions.stall_limit.astype(gain.dtype)
    share = jnp.where(has_failed & ~conditions.can_recover, 1, one_step)
    share = jnp.where(is_noise | has_failed, jnp.maximum(share, 0.5), share)
    fresh = Stall(jnp.zeros_like(gain), jnp.zeros_like(gain), desired)
    return choose(
        advances | state.is_restart, fresh, Stall(old.share + share, gain, old.desired_decrease)
    )
