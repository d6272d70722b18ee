"""Between steps: evaluate f itself, and decide whether to go on, with which copy and steps."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import choose, when
from lmbm_jax._algebra.vector import Flag, ratio
from lmbm_jax._smooth import accuracy, evidence, opening, pinning, quasi_newton, sharpening, survey
from lmbm_jax._smooth import pace as paces
from lmbm_jax._smooth import verdict as verdicts
from lmbm_jax._smooth.state import Copies, Next, Standing, State, within_budget
from lmbm_jax._smooth.survey import Survey
from lmbm_jax._status import Status, first_of, is_status
from lmbm_jax._task import Count, Task


class Traits(NamedTuple):
    """All that a review needs to know of f, once it has evaluated it."""

    has_kinks: bool
    is_transparent: bool


def traits_of(copies: Copies) -> Traits:
    return Traits(copies.sites > 0, copies.is_transparent)


def is_due(state: State | Standing, limit: Count | np.int32) -> Flag:
    """A review belongs to the step before it, whatever the limit."""
    is_opening = (state.next <= Next.PROBE) & (state.evaluations < limit)
    return state.is_running & (is_opening | (state.next == Next.REVIEW))


def review(copies: Copies, task: Task, state: State, patience: Count) -> State:
    """Assumes `is_due`."""
    seen = survey.take(copies, task, state)
    new, is_final = decide(traits_of(copies), task, state, seen, patience)
    if not pinning.applies(copies, task):
        return new
    return when(is_final, lambda: pinning.pin(copies, task, new), new)


@jax.jit(static_argnums=0)
def decide(
    traits: Traits, task: Task, state: State, seen: Survey, patience: Count
) -> tuple[State, Flag]:
    """The flag says that the stages have ended at a point that is worth pinning."""
    state = replace(state, best=seen.best, evaluations=seen.evaluations)
    first = opening.after_start(state, task, seen, traits.has_kinks or traits.is_transparent)
    second = opening.after_probe(state, seen, traits.has_kinks, task.box is not None)
    later = _conclude(traits, task, state, seen, patience)
    new = choose(state.next == Next.REVIEW, later, choose(state.next == Next.PROBE, second, first))
    ends = (new.next == Next.END) & (state.next == Next.REVIEW)
    new = replace(
        new,
        x=vector.select(ends, new.best.x, new.x),
        value=jnp.where(ends, new.best.value, new.value),
        stage=replace(new.stage, level=jnp.where(ends, 0, new.stage.level)),
    )
    is_final = ends & (is_status(new.status, Status.CONVERGED) | new.estimate.is_limited)
    return within_budget(new, task), is_final


def _conclude(traits: Traits, task: Task, state: State, seen: Survey, patience: Count) -> State:
    shares, size = seen.shares, vector.norm(state.x)
    distances = jnp.maximum(state.sizes.distances, seen.distances)
    growth = ratio(distances, state.sizes.distances, 1.0)
    # One look can miss a kink that x lies right on. After a Newton step, the last still counts.
    earlier = jnp.where(state.pace.is_curved & traits.has_kinks, state.sizes.sensitivity / 2, 0)
    sizes = replace(
        state.sizes, sensitivity=jnp.maximum(seen.sensitivity, earlier), distances=distances
    )
    state = replace(state, sizes=sizes)
    verdict = verdicts.judge(task, state, seen.value, shares)
    pace = paces.following(task, state, verdict, patience, traits.is_transparent)
    was_curved, switches = state.pace.is_curved, pace.is_curved != state.pace.is_curved

    # Newton's verdict must hold twice, since a step can free a variable that a kink had hidden.
    quiet = jnp.where(verdict.is_done & ~switches, state.evidence.quiet + 1, 0)
    is_proved = quiet > jnp.where(was_curved & ~verdict.is_stuck, 1, 0)
    is_over = (verdict.is_settled | verdict.is_stuck) & ~switches
    sharpens = (is_over & (verdict.gap > verdict.aim / 2) & ~verdict.is_done) | verdict.is_lost
    estimate = verdicts.estimate(state, verdict, is_over, switches & pace.is_curved)
    stage, restarts = sharpening.following(
        task, state, verdict, shares.weight, growth, sharpens, pace.is_curved
    )
    has_stalled = (estimate.futile >= paces.FUTILE) | (verdict.is_stuck & ~sharpens)
    has_stalled = is_over & (has_stalled | verdict.is_rounding)
    # A copy that is not finite at any width is of no use. A bold step that failed is just undone.
    was_bold = verdict.is_adrift & (state.pace.caution == 0)
    gives_up = verdict.is_lost & (state.stage.level < task.epsilon) & ~was_bold

    state = replace(state, estimate=estimate)
    accepts = is_proved | (has_stalled & accuracy.accepts(state, task, state.best.value))
    status = first_of(
        (evidence.is_unbounded(state, size), Status.UNBOUNDED),
        (accepts & traits.is_transparent, Status.CONVERGED),
        default=Status.RUNNING,
    )
    ends = ~is_status(status, Status.RUNNING) | accepts | has_stalled | gives_up
    ends |= evidence.is_spent(state, task) | paces.has_spent_products(task, state)
    is_limited = has_stalled & ~accepts & accuracy.is_limited(state, task) & traits.is_transparent
    leaves = was_curved & switches
    return replace(
        state,
        x=vector.select(verdict.is_lost, state.best.x, state.x),
        memory=quasi_newton.resumed(state.memory, leaves, state.gradient, stage.wanted),
        stage=replace(choose(ends, state.stage, stage), gap=verdict.gap),
        evidence=replace(state.evidence, quiet=quiet),
        pace=pace,
        estimate=replace(estimate, is_limited=is_limited),
        next=first_of((ends, Next.END), (restarts, Next.RESTART), default=Next.STEP),
        status=status,
    )
