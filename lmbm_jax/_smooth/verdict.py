"""The error of the iterate: the duality gap, plus the decrement, plus what rounding can hide."""

from typing import NamedTuple

import jax.numpy as jnp

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.vector import Flag, Scalar, ratio
from lmbm_jax._smooth import accuracy, barrier, evidence
from lmbm_jax._smooth.state import SMALL, Estimate, Shares, State, Widths
from lmbm_jax._task import Task, Value

# A stage has settled when its decrement is below this share of its gap: as a Newton step gives it,
# and as the gains of quasi-Newton steps suggest it.
SETTLED, SEEMS_SETTLED = 0.3, 1e-2
# Newton steps make a further digit cheap, so they aim at this share of the error allowed.
AIM = 0.1
# The steps in which f must get back below its best value after a bold one.
ADRIFT = 10


class Verdict(NamedTuple):
    value: Value  # f itself at the iterate
    shares: Widths  # of the gap, but for the barrier's
    gap: Scalar
    error: Scalar
    aim: Scalar
    is_settled: Flag  # so `error` can be believed
    is_done: Flag
    is_stuck: Flag
    is_rounding: Flag  # the error is too large, and mostly that of rounding
    is_adrift: Flag  # a bold step has left f above its best value
    is_lost: Flag  # the copy is not finite, or has led to a worse place than the best point
    is_refuted: Flag  # f has fallen far below the last estimate of its minimum


def judge(task: Task, state: State, value: Value, sites: Shares) -> Verdict:
    known, is_curved, dtype = state.evidence, state.pace.is_curved, task.tol.dtype
    is_finite = jnp.isfinite(value) & jnp.isfinite(state.value)
    true, smoothed = (jnp.where(is_finite, each, 0) for each in (value, state.value))
    shares = _with_excess(task, state.stage.widths, sites, true, smoothed)
    gap = jnp.sum(shares) + barrier_gap(task, state)
    hidden, allowed = accuracy.resolution(task, state), accuracy.allowed(state, task)
    error = gap + known.decrement + hidden

    # Where Newton steps cost little, a small minimum is told from 0 for as long as possible.
    zero = task.tol if vector.size(state.x) <= SMALL else accuracy.ZERO
    aim = jnp.clip(2 * hidden, AIM * accuracy.allowed(state, task, zero), allowed)
    aim = jnp.where(is_curved, aim, allowed)
    is_settled = known.decrement <= wanted(gap, jnp.maximum(aim, hidden), is_curved)
    is_settled &= is_finite & (known.is_sure | ~is_curved)
    is_stuck = evidence.is_stuck(state)

    above_best = (true - state.best.value).astype(dtype)
    rounding = accuracy.rounding(task, true, state.sizes.sensitivity)
    is_adrift = (state.stage.level == 0) & (above_best > 100 * rounding) & (task.box is None)
    cancellation = task.epsilon * accuracy.spread(state)
    is_lost = ~is_finite | (is_settled & (above_best > 2 * error + aim + rounding + cancellation))
    is_lost |= is_adrift & ((state.pace.adrift >= ADRIFT) | is_stuck | jnp.isinf(known.decrement))
    is_done = is_settled & (error <= aim) & ~is_lost
    estimated = accuracy.error_at(state.estimate, state.best.value)
    return Verdict(
        value=value,
        shares=shares,
        gap=gap,
        error=error,
        aim=aim,
        is_settled=is_settled,
        is_done=is_done,
        is_stuck=is_stuck,
        is_rounding=is_settled & ~is_done & (error <= 1.5 * hidden),
        is_adrift=is_adrift,
        is_lost=is_lost,
        is_refuted=jnp.isfinite(state.estimate.error) & jnp.isinf(estimated),
    )


def _with_excess(task: Task, widths: Widths, sites: Shares, true: Value, smoothed: Value) -> Widths:
    """The shares add up to the gap only to first order, as a kink can move one that it feeds."""
    rise = (true - smoothed).astype(widths.dtype) + jnp.sum(sites.blur)
    noise = 8 * task.epsilon * (jnp.abs(true) + jnp.abs(smoothed)).astype(widths.dtype)
    excess = jnp.maximum(rise - jnp.sum(sites.gap) - noise, 0)
    is_nested = ((sites.weight == 0) & (widths > 0)).astype(widths.dtype)
    return sites.gap + excess * ratio(is_nested, jnp.sum(is_nested))


def barrier_gap(task: Task, state: State) -> Scalar:
    return state.stage.barrier * (0 if task.box is None else barrier.count(task.box, state.x))


def wanted(gap: Scalar, aim: Scalar, is_curved: Flag) -> Scalar:
    """The decrement at which a stage has settled.

    A slow direction gains the same small share of the gap in every stage. So quasi-Newton steps
    take the early stages, which are quick, further, to bring it out.
    """
    by_gains = SEEMS_SETTLED * jnp.clip(ratio(aim, gap, 1.0), 1e-6, 1) ** 0.25
    by_newton = jnp.where(gap <= aim, SETTLED * AIM, SETTLED)
    return jnp.where(is_curved, by_newton, by_gains).astype(gap.dtype) * jnp.maximum(gap, AIM * aim)


def estimate(state: State, verdict: Verdict, is_over: Flag, forgets: Flag) -> Estimate:
    """The best estimate that still stands. `is_over` says whether a stage ends here."""
    old = state.estimate
    known = jnp.where(verdict.is_refuted | forgets, jnp.inf, old.error)
    counts = verdict.is_settled | (verdict.is_stuck & state.evidence.is_sure)
    is_better = counts & ~verdict.is_lost & ~forgets & (verdict.error < known)
    helps = is_better & (verdict.error < 0.9 * known)
    is_futile = is_over & ~verdict.is_done
    # Noise can leave the best value further below this one than the error.
    above = jnp.where(is_better, verdict.value, state.best.value) - state.best.value
    return Estimate(
        value=jnp.where(is_better, verdict.value, old.value),
        error=jnp.where(is_better, jnp.maximum(verdict.error, above.astype(known.dtype)), known),
        futile=jnp.where(helps | forgets, 0, old.futile + is_futile.astype(jnp.int32)),
        is_limited=old.is_limited,
    )
