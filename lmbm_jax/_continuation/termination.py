"""The termination test. The error is the duality gap, plus the decrement, plus rounding."""

from typing import NamedTuple

import jax.numpy as jnp

from lmbm_jax._bounds import barrier
from lmbm_jax._continuation import state as states
from lmbm_jax._continuation.state import Continuation, Estimate, PerSite, Shares, Traits
from lmbm_jax._continuation.subproblem import CANCELLATION, LEAST_WINDOW
from lmbm_jax._linalg.vector import Flag, Scalar, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import Sizes, State
from lmbm_jax._task import Task, Value

# A subproblem is solved when its decrement is below this share of its gap: as a Newton step gives
# the decrement, and as the gains of quasi-Newton steps suggest it.
BY_NEWTON, BY_GAINS = 0.3, 1e-2
# Newton steps make a further digit cheap, so they aim at this share of the allowed error.
AIM = 0.1
# The steps in which f must get back below its best value after a watchdog step.
WATCHDOG_STEPS = 10


class Test(NamedTuple):
    """What an outer iteration finds."""

    value: Value  # f itself at the iterate
    shares: PerSite  # of the gap, but for the barrier's
    gap: Scalar
    error: Scalar
    aim: Scalar  # the error at which the test passes
    is_solved: Flag  # The subproblem is, so that `error` can be believed.
    passes: Flag
    is_rounding: Flag  # The error is too large, and mostly that of rounding.
    is_uphill: Flag  # A watchdog step has left f above its best value.
    is_rejected: Flag  # f_μ is not finite, or has led to a worse place than the best point.
    is_refuted: Flag  # f has fallen far below the last estimate of its minimum.


def test(
    traits: Traits, task: Task, state: State, own: Continuation, value: Value, sites: Shares
) -> Test:
    """`value` is f at the iterate, and the state's value is f_μ without the barrier."""
    sizes, lowest, decrement = state.sizes, state.best.value, own.decrement.value
    is_newton, is_finite = (
        states.is_newton(task, state),
        jnp.isfinite(value) & jnp.isfinite(state.value),
    )
    exact, smoothed = (jnp.where(is_finite, each, 0) for each in (value, state.value))
    shares = _with_excess(task, own.parameters.mu, sites, exact, smoothed)
    gap = jnp.sum(shares) + barrier_gap(task, state, own)
    hidden, allowed = (
        accuracy.resolution(task, sizes, lowest),
        accuracy.allowed(task, sizes, lowest),
    )
    error = gap + decrement + hidden

    # Where Newton steps cost little, a small minimum is told from 0 while subproblems end quickly.
    is_quick = (state.steps < LEAST_WINDOW) | (not traits.has_kinks)
    zero = jnp.where(is_quick & task.strategy.is_small, task.tol, accuracy.ZERO)
    aim = jnp.clip(2 * hidden, AIM * accuracy.allowed(task, sizes, lowest, zero), allowed)
    aim = jnp.where(is_newton, aim, allowed)
    is_solved = decrement <= wanted(gap, jnp.maximum(aim, hidden), is_newton)
    is_solved &= is_finite & (own.decrement.is_solved | ~is_newton)

    above_best = (exact - lowest).astype(gap.dtype)
    noise = accuracy.noise(task, exact, sizes.sensitivity + accuracy.spread(sizes, lowest))
    is_rejected = ~is_finite | (is_solved & (above_best > 2 * error + aim + noise))
    is_uphill = jnp.bool_(False)
    if states.has_watchdog(task, traits):
        is_uphill = above_best > CANCELLATION * accuracy.noise(task, exact, sizes.sensitivity)
        is_over = (own.choice.uphill_steps >= WATCHDOG_STEPS) | state.stall.is_stagnant
        is_rejected |= is_uphill & (is_over | jnp.isinf(decrement))
    passes = is_solved & (error <= aim) & ~is_rejected
    return Test(
        value=value,
        shares=shares,
        gap=gap,
        error=error,
        aim=aim,
        is_solved=is_solved,
        passes=passes,
        is_rounding=is_solved & ~passes & (error <= 1.5 * hidden),
        is_uphill=is_uphill,
        is_rejected=is_rejected,
        is_refuted=jnp.isfinite(own.estimate.error) & jnp.isinf(error_at(own.estimate, lowest)),
    )


def _with_excess(task: Task, mu: PerSite, sites: Shares, exact: Value, smoothed: Value) -> PerSite:
    """The shares add up to the gap only to first order, as a kink can move one that it feeds."""
    rise = (exact - smoothed).astype(mu.dtype) + jnp.sum(sites.bias)
    noise = 2 * accuracy.noise(task, jnp.abs(exact) + jnp.abs(smoothed), jnp.zeros_like(rise))
    excess = jnp.maximum(rise - jnp.sum(sites.gap) - noise, 0)
    is_smoothed = (mu > 0).astype(mu.dtype)
    return sites.gap + excess * ratio(is_smoothed, jnp.sum(is_smoothed))


def barrier_gap(task: Task, state: State, own: Continuation) -> Scalar:
    weight, of_bounds = own.parameters.barrier, states.barrier_of(task, own.parameters)
    return (
        jnp.zeros_like(weight)
        if of_bounds is None
        else weight * barrier.count(of_bounds.box, state.x)
    )


def wanted(gap: Scalar, aim: Scalar, is_newton: Flag) -> Scalar:
    """The decrement at which a subproblem is solved.

    A slow direction gains the same small share of the gap in every subproblem. So quasi-Newton
    steps take the early ones, which are quick, further, to bring it out.
    """
    by_gains = BY_GAINS * jnp.clip(ratio(aim, gap, 1.0), 1e-6, 1) ** 0.25
    by_newton = jnp.where(gap <= aim, BY_NEWTON * AIM, BY_NEWTON)
    return jnp.where(is_newton, by_newton, by_gains).astype(gap.dtype) * jnp.maximum(gap, AIM * aim)


def estimate(state: State, own: Continuation, found: Test, ends: Flag, forgets: Flag) -> Estimate:
    """The best estimate that still stands, but for its count of passes.

    `ends` says whether a subproblem ends here.
    """
    old = own.estimate
    known = jnp.where(found.is_refuted | forgets, jnp.inf, old.error)
    counts = found.is_solved | (state.stall.is_stagnant & own.decrement.is_solved)
    is_better = counts & ~found.is_rejected & ~forgets & (found.error < known)
    helps = is_better & (found.error < 0.9 * known)
    # Noise can leave the best value further below this one than the error.
    above = jnp.where(is_better, found.value, state.best.value) - state.best.value
    return Estimate(
        value=jnp.where(is_better, found.value, old.value),
        error=jnp.where(is_better, jnp.maximum(found.error, above.astype(known.dtype)), known),
        futile=jnp.where(helps | forgets, 0, old.futile + (ends & ~found.passes).astype(jnp.int32)),
        passes=old.passes,
        is_limited=old.is_limited,
    )


def error_at(estimate: Estimate, value: Value) -> Scalar:
    """The estimated error of a point with this value, or inf if the value refutes the estimate."""
    is_known = jnp.isfinite(estimate.error) & jnp.isfinite(value)
    gain = jnp.where(is_known, estimate.value, 0) - jnp.where(is_known, value, 0)
    error = estimate.error - gain.astype(estimate.error.dtype)
    # The estimate is not so exact that a small part of it could be believed.
    error = jnp.maximum(jnp.abs(error), estimate.error / 10)
    return jnp.where(is_known & (error <= 2 * estimate.error), error, jnp.inf)


def accepts(task: Task, sizes: Sizes, estimate: Estimate, lowest: Value, value: Value) -> Flag:
    """Whether a value is accurate enough, when the continuation can go no further."""
    error = error_at(estimate, value)
    least = jnp.maximum(error, accuracy.resolution(task, sizes, lowest))
    is_zero = accuracy.is_lost_in_rounding(task, sizes, value, error)
    return (least <= accuracy.allowed(task, sizes, lowest)) | is_zero


def is_limited(task: Task, state: State, own: Continuation) -> Flag:
    """Whether rounding explains a stall: it can hide most of the error, or foiled a Newton step."""
    sizes, lowest, decrement = state.sizes, state.best.value, own.decrement
    noise = accuracy.noise(task, lowest, sizes.sensitivity + accuracy.spread(sizes, lowest))
    is_foiled = states.is_newton(task, state) & ~decrement.is_solved & jnp.isfinite(decrement.value)
    return is_foiled | (jnp.minimum(own.estimate.error, decrement.value) <= CANCELLATION * noise)
