"""The termination test of a penalty iteration.

The penalized minimum is never above the constrained one. So where a penalty iteration converges at
a feasible point, that point is as accurate for the constrained problem, whatever the weights. And
if they are twice the multipliers, a point's penalty is at most twice its error. A larger penalty
therefore shows that they are too small, long before the penalty iteration would end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty.state import Merit, Penalty, Setting
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Values
from lmbm_jax._status import Code, Status, is_status
from lmbm_jax._task import Count

Factors = Float[Array, " constraints"]
Flags = Bool[Array, " constraints"]


class Progress(NamedTuple):
    """The point that a penalty iteration has reached, and what is known there."""

    x: Vector
    values: Values
    status: Code
    error: Scalar  # of the penalized value, or inf
    is_verified: Flag  # `error` rests on a bound or on a solved Newton system
    is_limited: Flag
    evaluations: Count


class Test(NamedTuple):
    is_optimal: Flag
    # One more penalty iteration may bring the violation within `tol` in its own units too, or the
    # error within `tol` of what the equalities leave free.
    tightens: Flag
    has_stalled: Flag
    has_diverged: Flag
    too_small: Flags  # the weights are too small
    slopes: Factors  # the largest multiplier, as a share of its weight
    tol_share: Scalar  # for the next penalty iteration


def test(setting: Setting, penalty: Penalty, seen: Progress, sided_multipliers: Sided) -> Test:
    """Test the point reached. `sided_multipliers` has a multiplier for each side of each row."""
    values, tolerances = seen.values, states.tolerances(setting, penalty)
    is_augmented, has_diverged = (
        penalty.merit == Merit.AUGMENTED,
        is_status(seen.status, Status.UNBOUNDED),
    )
    has_converged = is_status(seen.status, Status.CONVERGED)
    slopes = jnp.stack(
        each(lambda m, w: jnp.max(m / w, initial=0), sided_multipliers, penalty.weights)
    )

    # The iteration's tolerance includes the penalty, which can dwarf f. This one is relative to f.
    tol, size = sizing.tol_of(setting.task), penalty.sizes.value
    magnitude, is_known = jnp.abs(values.value).astype(tol.dtype), jnp.isfinite(seen.error)
    is_zero = magnitude <= 2 * seen.error + (accuracy.ZERO * tol + setting.task.epsilon) * size
    is_accurate = seen.error <= tol * jnp.maximum(2 * magnitude, jnp.where(is_zero, size, 0))
    is_accurate = has_converged & (~is_known | is_accurate)
    is_accurate &= sizing.is_plausible(values.value, tol.dtype)
    threshold = jnp.where(is_known, 2 * seen.error, tol * tol * size)
    threshold = jnp.maximum(threshold, jnp.where(has_converged, tol * magnitude, 0))
    amounts = penalties(setting, penalty, values)
    too_small = (amounts.sum() > threshold) & (amounts >= amounts.max() / 100)
    # If rounding has stalled the first iteration, larger weights would only add to it.
    is_rounding = seen.is_limited & (penalty.counters.stalled + penalty.counters.increases == 0)
    too_small |= sizing.exceeding(values.residual, tolerances.allowed) & ~is_rounding

    def slackness(multiplier: Array, residual: Array) -> Array:
        """Return the error in complementary slackness, which an augmented Lagrangian leaves."""
        return jnp.sum(multiplier * jnp.where(multiplier > 0, jnp.abs(residual), 0))

    is_optimal = is_accurate & ~too_small.any()
    is_optimal &= ~is_augmented | (
        vector.total(slackness, sided_multipliers, values.residual) <= threshold
    )
    is_loose = sizing.exceeding(values.residual, tolerances.wanted).any()
    # What the equalities fix is a constant, and must not loosen `tol`.
    fall = jnp.abs(penalty.start_value - values.value).astype(tol.dtype)
    varying = jnp.maximum(
        setting.task.tol * jnp.maximum(fall, penalty.sizes.free),
        16 * setting.task.epsilon * magnitude,
    )
    is_fixed = is_known & (seen.error > 10 * varying) & (100 * penalty.sizes.free < size)
    tol_share = jnp.where(
        is_fixed & is_optimal, ratio(varying, setting.task.tol * magnitude, 1.0), 1
    )
    is_loose |= is_fixed
    has_stalled = is_status(seen.status, Status.STALLED) | (has_converged & ~is_accurate)
    return Test(
        is_optimal=is_optimal,
        # Rounding can hide what an augmented Lagrangian gains there, so the exact penalty follows.
        tightens=is_optimal & is_loose & (~penalty.incumbent.is_optimal | is_augmented),
        has_stalled=has_stalled & ~is_augmented,
        has_diverged=has_diverged,
        too_small=jnp.where(
            is_augmented & ~has_diverged, (slopes > 1 / 2) & ~is_optimal, too_small
        ),
        slopes=slopes,
        tol_share=jnp.minimum(tol_share, penalty.tol_share),
    )


def penalties(setting: Setting, penalty: Penalty, values: Values) -> Factors:
    """Return the penalty of each constraint, beyond what rounding explains."""

    def term(weight: Array, residual: Array, rounding: Array) -> Array:
        return jnp.sum(weight * jnp.maximum(residual - rounding, 0))

    rounding = states.tolerances(setting, penalty).rounding
    return jnp.stack(each(term, penalty.terms.weights, values.residual, rounding))
