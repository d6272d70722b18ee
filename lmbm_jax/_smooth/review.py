"""Between steps: estimate the error, and choose the next copy and the next kind of step."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import choose
from lmbm_jax._algebra.vector import Flag, Scalar, each, ratio
from lmbm_jax._smooth import accuracy, barrier, opening, step, survey
from lmbm_jax._smooth.state import Copies, Estimate, Next, Pace, Stage, State, Widths
from lmbm_jax._smooth.survey import Survey
from lmbm_jax._status import Status, first_of
from lmbm_jax._task import Count, Task

# A stage has settled when its decrement is below this share of its gap: as a Newton step gives it,
# and as the gains of quasi-Newton steps suggest it.
SETTLED, SEEMS_SETTLED = 0.3, 1e-2
# Newton steps make a further digit cheap, so they aim at this share of the error allowed.
AIM = 0.1
# The gap is to fall by SHRINK, or by up to LEAP after a stage of so few steps.
SHRINK, LEAP, EASY_STEPS, EASY_NEWTON_STEPS = 4, 16, 14, 1
# A Newton step that gains this multiple of the gap shows that the copy was sharpened too soon.
TOO_SHARP = 10
# Newton steps in one stage, after which quasi-Newton steps get another turn.
NEWTON_STEPS = 50
# Steps in which to get back below the best value after a bold one, and cautious steps if that fails.
ADRIFT, CAUTION = 10, 5
# Stages in a row that may fail to lower the error.
FUTILE = 3
# Variables are unlike if the changes of their slopes differ by more than this factor.
UNLIKE = 1e3
# A copy is steep if Σ|gᵢ||xᵢ| is above this share of f.
STEEP = 0.1


class _Verdict(NamedTuple):
    shares: Widths
    gap: Scalar
    error: Scalar
    aim: Scalar
    is_stuck: Flag
    is_settled: Flag  # so `error` can be believed
    is_done: Flag
    is_adrift: Flag  # a smooth f is above its best value
    is_lost: Flag  # the copy is not finite, or has led to a worse minimum than the best point


def least_patience(size: int) -> int:
    """The fewest quasi-Newton steps after which a stage may count as slow."""
    return min(40 + size // 2, 150)


def review(copies: Copies, task: Task, state: State, patience: Count) -> State:
    """Assumes that an evaluation of f itself is next."""
    state, seen, shares = survey.take(copies, task, state)
    first = opening.after_start(state, task, seen, copies.sites > 0 or copies.is_transparent)
    second = opening.after_probe(state, seen, copies.sites > 0, task.box is not None)
    later = _conclude(copies, task, state, seen, *shares, patience)
    return choose(state.next == Next.REVIEW, later, choose(state.next == Next.PROBE, second, first))


def _conclude(
    copies: Copies,
    task: Task,
    state: State,
    seen: Survey,
    shares: Widths,
    weights: Widths,
    patience: Count,
) -> State:
    distances = jnp.maximum(state.sizes.distances, seen.distances)
    grown = ratio(distances, state.sizes.distances, 1.0)
    state = replace(
        state, sizes=replace(state.sizes, sensitivity=seen.sensitivity, distances=distances)
    )
    verdict = _judge(task, state, seen, shares)
    old, stage = state.pace, state.stage

    is_refuted = jnp.isfinite(state.estimate.error) & ~jnp.isfinite(
        accuracy.error_at(state.estimate, state.best.value)
    )
    # Later on, sharp kinks make the variables unlike whatever their units.
    is_first = jnp.isinf(state.estimate.error) & verdict.is_settled
    has_doubt = old.has_doubt | is_refuted | (is_first & _has_unlike_variables(state))
    # A Hessian costs about n evaluations, so by now it would at most double the work.
    has_doubt |= vector.size(state.x) <= state.evaluations
    needs_proof = (
        (has_doubt | _is_steep(task, state))
        & old.has_curvature
        & ~old.is_curved
        & copies.is_transparent
    )
    quiet = jnp.where(verdict.is_done, state.evidence.quiet + 1, 0)
    ends_well = verdict.is_done & ~needs_proof & (~old.is_curved | (quiet > 1) | verdict.is_stuck)

    is_slow = stage.steps >= patience << old.doublings
    is_futile = verdict.is_stuck | (state.estimate.futile >= FUTILE - 1)
    wants_curvature = jnp.where(verdict.is_done, needs_proof, is_futile) | is_slow
    enters = wants_curvature & old.has_curvature & ~old.is_curved & ~verdict.is_lost & ~ends_well
    is_broken = old.is_curved & jnp.isinf(state.evidence.decrement) & ~verdict.is_lost
    is_tired = (
        old.is_curved
        & (stage.steps >= jnp.where(patience > 100, NEWTON_STEPS, 1000))
        & ~verdict.is_settled
    )
    leaves = is_broken | is_tired

    is_over = (verdict.is_settled | verdict.is_stuck) & ~enters & ~leaves
    sharpens = (is_over & (verdict.gap > verdict.aim / 2)) | verdict.is_lost
    estimate = _estimate(state, seen, verdict, is_refuted, is_over, enters)
    is_limited = is_over & (
        (estimate.futile >= FUTILE)
        | (verdict.is_stuck & ~sharpens)
        | (~verdict.is_done & (verdict.error <= 1.5 * accuracy.resolution(task, state)))
    )
    gives_up = (
        verdict.is_lost & (stage.level < task.epsilon) & ~(verdict.is_adrift & (old.caution == 0))
    )

    pace = replace(
        old,
        is_curved=(old.is_curved | enters) & ~leaves,
        has_curvature=old.has_curvature & ~is_broken,
        doublings=jnp.minimum(old.doublings + is_tired.astype(jnp.int32), 10),
        has_doubt=has_doubt,
        adrift=jnp.where(verdict.is_adrift & ~verdict.is_lost, old.adrift + 1, 0),
        caution=jnp.where(verdict.is_lost, CAUTION, jnp.maximum(old.caution - 1, 0)),
    )
    if task.box is not None:
        reach = barrier.reach(task.box, state.x, state.sizes.length)
        pace = replace(pace, reach=jnp.where(enters, reach, old.reach))
    following, restarts = _following(task, state, verdict, weights, grown, sharpens, pace)

    state = replace(state, estimate=estimate)
    accepts = ends_well | (is_limited & accuracy.accepts(state, task, state.best.value))
    status = first_of(
        (step.is_unbounded(state), Status.UNBOUNDED),
        (accepts & copies.is_transparent, Status.CONVERGED),
        (state.evaluations >= task.max_evaluations, Status.MAX_EVALUATIONS),
        default=Status.RUNNING,
    )
    ends = (status != int(Status.RUNNING)) | accepts | is_limited | gives_up
    ends |= step.is_spent(state, task)
    evidence = replace(state.evidence, quiet=jnp.where(enters, 0, quiet))
    return replace(
        state,
        x=vector.select(verdict.is_lost | ends, state.best.x, state.x),
        value=jnp.where(ends, state.best.value, state.value),
        stage=replace(following, level=jnp.where(ends, 0, following.level)),
        evidence=evidence,
        pace=pace,
        estimate=replace(estimate, is_limited=is_limited & ~accepts),
        next=first_of((ends, Next.END), (restarts, Next.RESTART), default=Next.STEP),
        status=status,
    )


def _judge(task: Task, state: State, seen: Survey, shares: Widths) -> _Verdict:
    evidence, is_curved, dtype = state.evidence, state.pace.is_curved, shares.dtype
    is_finite = jnp.isfinite(seen.value) & jnp.isfinite(state.value)
    value, smoothed = (jnp.where(is_finite, each, 0) for each in (seen.value, state.value))
    # Where f is not convex in its kinks, the copy can fit what f does not.
    excess = jnp.maximum((value - smoothed).astype(dtype) - jnp.sum(shares), 0)
    shares += excess * ratio(jnp.sign(state.stage.widths), jnp.sum(jnp.sign(state.stage.widths)))
    gap = jnp.sum(shares) + _barrier_gap(task, state, state.stage.barrier)
    blur = accuracy.resolution(task, state)
    error = gap + evidence.decrement + blur

    aim = jnp.where(
        is_curved, AIM * accuracy.allowed(state, task, task.tol), accuracy.allowed(state, task)
    )
    aim = jnp.clip(2 * blur, aim, jnp.maximum(aim, accuracy.allowed(state, task)))
    is_stuck = evidence.idle >= step.STUCK
    is_small = evidence.decrement <= _wanted(task, gap, aim, is_curved)
    is_settled = is_finite & is_small & (evidence.is_sure | ~is_curved)
    above_best = (value - state.best.value).astype(dtype)
    rounding = accuracy.rounding(task, value, state.sizes.sensitivity)
    is_lost = ~is_finite | (is_settled & (above_best > 2 * error + aim + rounding))
    is_adrift = (state.stage.level == 0) & (above_best > 100 * rounding)
    is_lost |= is_adrift & (
        (state.pace.adrift >= ADRIFT) | is_stuck | jnp.isinf(evidence.decrement)
    )
    is_done = is_settled & (error <= aim) & ~is_lost
    return _Verdict(shares, gap, error, aim, is_stuck, is_settled, is_done, is_adrift, is_lost)


def _wanted(task: Task, gap: Scalar, aim: Scalar, is_curved: Flag) -> Scalar:
    """The decrement at which a stage has settled.

    A slow direction gains the same small share of the gap in every stage. So the early stages,
    which are quick, are taken further, to bring it out.
    """
    nearness = jnp.clip(ratio(aim, gap, 1.0), 1e-6, 1)
    by_gains = SEEMS_SETTLED * nearness**0.25
    by_newton = jnp.where(gap <= aim, SETTLED * AIM, SETTLED)
    return jnp.where(is_curved, by_newton, by_gains).astype(gap.dtype) * jnp.maximum(gap, aim * AIM)


def _barrier_gap(task: Task, state: State, weight: Scalar) -> Scalar:
    return weight * (0 if task.box is None else barrier.count(task.box, state.x))


def _is_steep(task: Task, state: State) -> Flag:
    """A direction that sharp kinks have frozen gains next to nothing, but keeps its slope."""
    downhill = each(jnp.negative, state.gradient)
    free = task.box and boxes.free_variables(task.box, state.x, downhill, 0.0)
    height, allowed = (
        jnp.abs(state.best.value).astype(task.tol.dtype),
        accuracy.allowed(state, task),
    )
    slope = survey.sensitivity(state.x, boxes.restrict(free, downhill))
    return (slope > STEEP * jnp.minimum(height, accuracy.spread(state))) & (height > allowed)


def _has_unlike_variables(state: State) -> Flag:
    learned = state.memory.scaling
    least = learned.change_total / vector.size(state.x) / UNLIKE**2
    return vector.total(lambda u: jnp.any((u > 0) & (u < least)), learned.changes)


def _estimate(
    state: State, seen: Survey, verdict: _Verdict, is_refuted: Flag, is_over: Flag, enters: Flag
) -> Estimate:
    old = state.estimate
    known = jnp.where(is_refuted | enters, jnp.inf, old.error)
    counts = verdict.is_settled | (verdict.is_stuck & state.evidence.is_sure)
    is_better = counts & ~verdict.is_lost & ~enters & (verdict.error < known)
    helps = is_better & (verdict.error < 0.7 * known)
    # Noise can leave the best value further below this one than the error.
    above = jnp.where(is_better, seen.value, state.best.value) - state.best.value
    return Estimate(
        value=jnp.where(is_better, seen.value, old.value),
        error=jnp.where(is_better, jnp.maximum(verdict.error, above.astype(known.dtype)), known),
        futile=jnp.where(helps | enters, 0, old.futile + (is_over & ~verdict.is_done)),
        is_limited=old.is_limited,
    )


def _following(
    task: Task,
    state: State,
    verdict: _Verdict,
    weights: Widths,
    grown: Widths,
    sharpens: Flag,
    pace: Pace,
) -> tuple[Stage, Flag]:
    stage, gap, was_curved = state.stage, verdict.gap, state.pace.is_curved
    is_easy = stage.steps <= jnp.where(was_curved, EASY_NEWTON_STEPS, EASY_STEPS)
    most = jnp.where(is_easy, LEAP, SHRINK).astype(gap.dtype)
    factor = jnp.where(sharpens, jnp.clip(ratio(2 * gap, verdict.aim, jnp.inf), 2, most), 1)

    # Only what holds the error is sharpened, until all shares are level.
    of_barrier = _barrier_gap(task, state, stage.barrier)
    target = jnp.max(verdict.shares, initial=of_barrier) / factor
    factors = jnp.clip(ratio(jnp.append(verdict.shares, of_barrier), target), 1, factor)
    widens = was_curved & (state.report.gain > TOO_SHARP * jnp.maximum(gap, verdict.aim))
    widens &= ~sharpens & (gap > 0)
    widths = jnp.where(
        widens,
        jnp.maximum(jnp.minimum(SHRINK * stage.widths, state.sizes.distances), stage.widths),
        stage.widths / factors[:-1],
    )
    weight = jnp.where(widens, SHRINK * stage.barrier, stage.barrier / factors[-1])
    # A site that is far sharper than the error calls for would hold x on kinks that it should leave.
    wider = jnp.maximum(widths, ratio(1e-2 * gap / factor, weights))
    wider = jnp.where(stage.level == opening.FIRST_LEVEL, jnp.maximum(wider, widths * grown), wider)
    catches_up = jnp.any(wider > SHRINK * widths)
    widths = jnp.where(sharpens | catches_up, wider, widths)
    widths = jnp.where(verdict.is_lost, stage.widths / LEAP, widths)
    factor = jnp.where(verdict.is_lost, LEAP, factor)

    switches = pace.is_curved != was_curved
    if task.box is not None:
        error = jnp.maximum(jnp.maximum(gap, verdict.aim * AIM), state.report.gain)
        first = ratio(error / 2, barrier.count(task.box, state.x))
        weight = jnp.where(switches, first, weight)
        weight = jnp.where(pace.is_curved, weight / jnp.where(verdict.is_lost, LEAP, 1), 0)
    is_new = sharpens | switches
    restarts = is_new | catches_up | (widens & jnp.any(widths > stage.widths))

    level, on_path = stage.level / factor, sharpens & ~verdict.is_lost & ~pace.is_curved
    span = stage.previous_level - stage.level
    steps = jnp.where(is_new, 0, stage.steps)
    look = jnp.maximum(steps + steps // 2, least_patience(vector.size(state.x)))
    aim = verdict.aim * jnp.where(switches & pace.is_curved, AIM, 1).astype(gap.dtype)
    following = replace(
        stage,
        widths=widths,
        barrier=weight,
        level=level,
        previous_level=jnp.where(
            restarts, jnp.where(on_path, stage.level, 0), stage.previous_level
        ),
        drift=jnp.where(on_path, ratio(stage.level - level, span), 0),
        steps=steps,
        previous_steps=jnp.where(is_new, jnp.where(switches, 0, stage.steps), stage.previous_steps),
        wanted=_wanted(task, gap / factor, aim, pace.is_curved),
        look=look,
    )
    return following, restarts
