"""The termination test. The error is the duality gap, plus the decrement, plus rounding."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from lmbm_jax._bounds import barrier
from lmbm_jax._continuation import state as states
from lmbm_jax._continuation.evaluation import Evaluation
from lmbm_jax._continuation.state import Continuation, Estimate, PerSite, Shares, Traits
from lmbm_jax._continuation.subproblem import CANCELLATION, LEAST_WINDOW
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import Sizes, State
from lmbm_jax._metrics.newton import ROUNDING
from lmbm_jax._task import Task, Value

# A subproblem is solved when its decrement is below this share of its gap: as a Newton step gives
# the decrement, and as the gains of quasi-Newton steps suggest it.
BY_NEWTON, BY_GAINS = 0.3, 1e-2
# Newton steps make a further digit cheap, so they aim at this share of the allowed error.
AIM = 0.1
# A subproblem is early while each kink and bound adds more than this share of f to the gap.
CENTERING = 1e-6
# The steps in which f must get back below its best value after a watchdog step.
WATCHDOG_STEPS = 10


class Test(NamedTuple):
    """What an outer iteration finds."""

    value: Value  # f itself at the iterate
    shares: PerSite  # of the gap, but for the barrier's
    gap: Scalar
    error: Scalar
    aim: Scalar  # the error at which the test passes
    is_solved: Flag  # The subproblem is solved, so that `error` can be believed.
    passes: Flag
    is_rounding: Flag  # The error is too large, and mostly that of rounding.
    is_indefinite: Flag  # A network's Hessian is indefinite, so its decrement says nothing.
    is_uphill: Flag  # A watchdog step has left f above its best value.
    is_rejected: Flag  # f_μ is not finite, or has led to a worse place than the best point.
    is_refuted: Flag  # f has fallen far below the last estimate of its minimum.
    is_oversmoothed: Flag  # μ is so far above the distances from the kinks that the gap stays.
    is_proved: Flag  # A bound from the program shows that the best point is accurate enough.
    is_rough: Flag  # μ may fall although the subproblem is not solved, since
    rough_share: Scalar  # the decrement is below this share of the gap.
    lower: Value  # the highest such bound on the minimum
    without_decrement: Scalar  # the error of the best point, if the decrement were 0


def test(traits: Traits, task: Task, state: State, own: Continuation, seen: Evaluation) -> Test:
    """Make the termination test. The state's value is that of f_μ without the barrier."""
    value, sites = seen.value, seen.shares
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
    barriers = jnp.sum(own.parameters.primal_dual * sites.off_kinks * own.parameters.mu)
    error = combined(gap, decrement, jnp.where(is_newton, barriers, 0)) + hidden

    # Where Newton steps cost little, a small minimum is told from 0 while subproblems end quickly.
    is_quick = (state.steps < LEAST_WINDOW) | (not traits.has_kinks)
    zero = jnp.where(is_quick & task.strategy.is_small, task.tol, accuracy.ZERO)
    aim = jnp.clip(2 * hidden, AIM * accuracy.allowed(task, sizes, lowest, zero), allowed)
    # Newton steps that only verify a result would spend more on that digit than the run so far.
    aim = jnp.where(is_newton & (own.needs_newton | task.strategy.has_cheap_hessian), aim, allowed)
    # Where the Hessian is indefinite, the damping understates the decrement.
    is_indefinite = is_newton & (state.metrics.damping > ROUNDING * task.epsilon) & (gap > aim)
    is_solved = decrement <= wanted(traits, gap, jnp.maximum(aim, hidden), is_newton)
    is_centered = jnp.bool_(True)
    if traits.has_curved_kinks:  # Only a factorization resolves so small a decrement.
        is_resolved = is_newton & own.decrement.is_verified
        is_centered = ~is_resolved | _is_centered(task, state, own, sites, gap)
    is_solved &= is_centered & ~(is_indefinite & traits.has_curved_kinks)
    is_solved &= is_finite & (own.decrement.is_solved | ~is_newton)
    is_indefinite &= (
        traits.is_nested and not task.strategy.is_small and len(task.strategy.smoothed) > 1
    )
    is_solved &= ~is_indefinite

    above_best = (exact - lowest).astype(gap.dtype)
    noise = accuracy.noise(task, exact, sizes.sensitivity + accuracy.cancelling(sizes, lowest))
    # Terms that cancel inside f add noise that no slope shows, so the whole allowed error counts.
    is_rejected = ~is_finite | (is_solved & (above_best > 2 * error + allowed + noise))
    is_start_best = (lowest >= sizes.start_value) & (gap > 4 * aim) & ~is_newton
    if own.warm is not None:  # Its first μ is in proportion to the error already.
        is_start_best &= ~own.warm.is_usable
    rough_share = jnp.where(is_start_best, 1, BY_NEWTON * traits.is_nested).astype(gap.dtype)
    by_newton = BY_NEWTON * AIM * (traits.has_curved_kinks and not traits.is_nested)
    rough_share = jnp.where(gap <= aim, 0, jnp.where(is_newton, by_newton, rough_share))
    is_rough = (decrement < rough_share * gap) & is_finite & is_centered
    is_rough &= own.decrement.is_solved | ~is_newton
    is_rejected |= is_start_best & ((is_rough & ~is_solved) | traits.is_nested) & (above_best > 0)
    is_uphill = jnp.bool_(False)
    if states.has_watchdog(task, traits):
        is_uphill = above_best > CANCELLATION * accuracy.noise(task, exact, sizes.sensitivity)
        is_over = (own.choice.uphill_steps >= WATCHDOG_STEPS) | state.stall.is_stagnant
        is_rejected |= is_uphill & (is_over | jnp.isinf(decrement))
    lower, excess = own.estimate.lower, jnp.sum(shares) - jnp.sum(sites.gap)
    if seen.bound is not None:
        most = excess + seen.bound.gap + seen.bound.left
        is_known = is_finite & seen.is_complete & ~jnp.isnan(most)
        lower = jnp.maximum(lower, exact - jnp.where(is_known, most, jnp.inf).astype(lower.dtype))
    is_proved = proved_error(task, sizes, lower, lowest) <= aim
    if seen.bound is not None:
        is_proved |= above_least(own.estimate, lowest) <= aim
    passes = (is_solved & (error <= aim) & ~is_rejected) | is_proved
    bias = jnp.sum(jnp.where(shares == jnp.max(shares, initial=0), sites.bias, 0))
    return Test(
        value=value,
        shares=shares,
        gap=gap,
        error=error,
        aim=aim,
        is_solved=is_solved,
        passes=passes,
        is_rounding=is_solved & ~passes & (error <= 1.5 * hidden),
        is_indefinite=is_indefinite,
        is_uphill=is_uphill,
        is_rejected=is_rejected,
        is_refuted=jnp.isfinite(own.estimate.error) & jnp.isinf(error_at(own.estimate, lowest)),
        is_oversmoothed=is_solved & (gap > CANCELLATION * noise) & (bias > 10 * gap),
        is_proved=is_proved,
        is_rough=is_rough,
        rough_share=rough_share,
        lower=lower,
        without_decrement=(gap if seen.bound is None else excess + seen.bound.gap)
        - above_best
        + hidden,
    )


def _is_centered(task: Task, state: State, own: Continuation, sites: Shares, gap: Scalar) -> Flag:
    """Return whether the decrement of a Newton step can be believed in a curved valley.

    Along such a valley, the variables leave their bounds and kinks one after another. The
    quadratic model sees only the next of them, which holds one term's share of the gap, however
    long the valley is. A decrement bounds what is left only if it is well below that share
    (Nesterov, 2004, theorem 4.1.13). Early subproblems need not meet this, since later ones do.
    """
    sizes, lowest = state.sizes, state.best.value
    bounds = ratio(barrier_gap(task, state, own), own.parameters.barrier)
    share = ratio(gap, jnp.sum(sites.kinks) + bounds, jnp.inf)
    is_early = share > CENTERING * accuracy.less_constant(sizes, lowest)
    is_early &= gap > accuracy.allowed(task, sizes, lowest)
    least = accuracy.resolution(task, sizes, lowest)
    return is_early | (own.decrement.value <= jnp.maximum(share / 10, least))


def combined(gap: Scalar, decrement: Scalar, barriers: Scalar | float = 0.0) -> Scalar:
    """Return the error of x, given the gap at x and the decrement.

    The step to the minimizer of f_μ also moves the multipliers. By the Cauchy–Schwarz inequality,
    that changes the gap by about the geometric mean of the two. With primal-dual curvature, the
    total weight of its `barriers` counts like a gap, but for those of the kinks that x lies on.
    """
    size = jnp.maximum(gap, barriers)
    return gap + decrement + jnp.sqrt(2 * size * jnp.where(size > 0, decrement, 0))


def above_least(estimate: Estimate, value: Value) -> Scalar:
    """Return the most that f could fall from this value."""
    known = jnp.where(jnp.isfinite(value), value, jnp.inf)
    return jnp.maximum(known - estimate.least, 0).astype(estimate.error.dtype)


def proved_error(task: Task, sizes: Sizes, lower: Value, value: Value) -> Scalar:
    """Return the error of a value, given a lower bound on the minimum that is itself rounded."""
    above = jnp.abs(jnp.where(jnp.isfinite(value), value, 0) - lower).astype(task.tol.dtype)
    return above + accuracy.resolution(task, sizes, value)


def _with_excess(task: Task, mu: PerSite, sites: Shares, exact: Value, smoothed: Value) -> PerSite:
    """Return each site's share of the gap, with any excess spread evenly over the sites.

    The shares add up to the gap only to first order, as a kink can move one that depends on it.
    """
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


def wanted(traits: Traits, gap: Scalar, aim: Scalar, is_newton: Flag) -> Scalar:
    """Return the decrement at which a subproblem is solved.

    A slow direction gains the same small share of the gap in every subproblem. So quasi-Newton
    steps take the early ones, which are quick, further, to bring it out. With a hidden
    kink no subproblem is quick, and the continuation does not give the status.
    """
    by_gains = BY_GAINS * jnp.clip(ratio(aim, gap, 1.0), 1e-6, 1) ** 0.25
    by_gains = by_gains if traits.is_smoothable else BY_GAINS
    by_newton = jnp.where(gap <= aim, BY_NEWTON * AIM, BY_NEWTON)
    return jnp.where(is_newton, by_newton, by_gains).astype(gap.dtype) * jnp.maximum(gap, AIM * aim)


def estimate(
    task: Task, state: State, own: Continuation, found: Test, ends: Flag, forgets: Flag
) -> Estimate:
    """Return the best estimate that still stands, but for its count of passes.

    `ends` says whether a subproblem ends here.
    """
    old = own.estimate
    known = jnp.where(found.is_refuted | forgets, jnp.inf, old.error)
    # After a Newton step, or that of `verification.search`, there may be nothing left to gain.
    has_solved_system = own.decrement.is_solved | jnp.isfinite(own.verification.refuted)
    counts = found.is_solved | (state.stall.is_stagnant & has_solved_system)
    is_better = counts & ~found.is_rejected & ~forgets & (found.error < known)
    helps = is_better & (found.error < 0.9 * known)
    is_futile = ends & ~found.passes & ~found.is_oversmoothed
    # Noise can leave the best value further below this one than the error.
    above = jnp.where(is_better, found.value, state.best.value) - state.best.value
    new = Estimate(
        value=jnp.where(is_better, found.value, old.value),
        error=jnp.where(is_better, jnp.maximum(found.error, above.astype(known.dtype)), known),
        rounding=jnp.where(
            is_better, accuracy.resolution(task, state.sizes, state.best.value), old.rounding
        ),
        futile=jnp.where(helps | forgets, 0, old.futile + is_futile.astype(jnp.int32)),
        passes=old.passes,
        is_limited=old.is_limited,
        is_verified=jnp.where(
            is_better, own.decrement.is_verified, old.is_verified & (known < jnp.inf)
        ),
        lower=found.lower,
        least=old.least,
    )
    lowest = state.best.value
    error = jnp.minimum(
        proved_error(task, state.sizes, found.lower, lowest), above_least(old, lowest)
    )
    proved = replace(new, value=lowest, error=error, is_verified=jnp.bool_(True))
    return choose(found.is_proved, proved, new)


def error_at(estimate: Estimate, value: Value) -> Scalar:
    """Return the estimated error at this value, or inf if the value refutes the estimate."""
    is_known = jnp.isfinite(estimate.error) & jnp.isfinite(value)
    gain = jnp.where(is_known, estimate.value, 0) - jnp.where(is_known, value, 0)
    error = estimate.error - gain.astype(estimate.error.dtype)
    stands = is_known & (jnp.abs(error) <= 2 * estimate.error)
    # A gain beyond what was left to gain is noise in f, and adds to the rounding.
    rounding = jnp.minimum(estimate.rounding, estimate.error)
    error = rounding + jnp.abs(error - rounding)
    # The estimate is not so exact that a small part of it could be believed.
    return jnp.where(stands, jnp.maximum(error, estimate.error / 10), jnp.inf)


def reported(
    task: Task, state: State, own: Continuation, error: Scalar, is_verified: Flag
) -> tuple[Scalar, Flag]:
    """Return the estimate and whether it is verified, or the program's bound if that says more."""
    proved = proved_error(task, state.sizes, own.estimate.lower, state.best.value)
    # The least value of f alone is too crude to stand in for an estimate, and only limits one.
    most = above_least(own.estimate, state.best.value)
    allowed = accuracy.allowed(task, state.sizes, state.best.value)
    is_close = most <= allowed
    proved = jnp.where(
        jnp.isfinite(jnp.minimum(error, proved)) | is_close, jnp.minimum(proved, most), proved
    )
    is_proved = jnp.isfinite(proved) & (proved <= error)
    # `error` takes off what the best value lies below that of the estimate, which may be noise.
    # That serves to come just within `tol`, but not to claim more.
    error = jnp.maximum(error, jnp.minimum(own.estimate.error, 0.99 * allowed))
    return jnp.fmin(error, proved), is_verified | (is_proved & ~own.estimate.is_limited)


def accepts(
    task: Task, sizes: Sizes, estimate: Estimate, lowest: Value, smooth_part: Value | None = None
) -> Flag:
    """Return whether the best value is accurate enough, when the continuation can go no further."""
    error = error_at(estimate, lowest)
    least = jnp.maximum(error, accuracy.resolution(task, sizes, lowest))
    least = jnp.minimum(least, above_least(estimate, lowest))
    is_zero = accuracy.is_lost_in_rounding(task, sizes, lowest, error)
    if smooth_part is not None:
        # The rounding of a heavy kink can hide the smooth summands, but they are not 0 for that.
        size = accuracy.less_constant(sizes, smooth_part)
        is_zero &= (size <= accuracy.zero_level(task, sizes, lowest)) | (error <= task.tol * size)
    return (least <= accuracy.allowed(task, sizes, lowest)) | is_zero


def is_limited(task: Task, state: State, own: Continuation) -> Flag:
    """Return whether rounding explains a stall.

    It does if it can hide most of the error, or if a Newton system could not be solved.
    """
    sizes, lowest, decrement = state.sizes, state.best.value, own.decrement
    noise = accuracy.noise(task, lowest, sizes.sensitivity + accuracy.cancelling(sizes, lowest))
    is_foiled = states.is_newton(task, state) & ~decrement.is_solved & jnp.isfinite(decrement.value)
    error = jnp.where(
        jnp.isfinite(own.estimate.error), own.estimate.error, own.gap + decrement.value
    )
    return is_foiled | (error <= CANCELLATION * noise)
