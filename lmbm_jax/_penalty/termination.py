"""This is the termination test of a penalty iteration.

The penalized minimum is never above the constrained one. So where a penalty iteration converges at
a feasible point, that point is as accurate for the constrained problem, whatever the weights. And
if they are twice the multipliers, a point's penalty is at most twice its error. A larger penalty
therefore shows that they are too small, long before the penalty iteration would end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each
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
    """It holds the point that a penalty iteration has reached, and what is known there."""

    x: Vector
    values: Values
    status: Code
    error: Scalar  # of the penalized value, or inf
    is_limited: Flag
    evaluations: Count


class Test(NamedTuple):
    is_verified: Flag
    tightens: (
        Flag  # one more penalty iteration may bring the violation within `tol` in its own units too
    )
    has_stalled: Flag
    has_diverged: Flag
    too_small: Flags  # the weights are too small
    slopes: Factors  # the largest multiplier, as a share of its weight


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
    too_small |= sizing.exceeding(values.residual, tolerances.allowed)

    def slackness(multiplier: Array, residual: Array) -> Array:
        """Return the error in complementary slackness, which an augmented Lagrangian leaves."""
        return jnp.sum(multiplier * jnp.where(multiplier > 0, jnp.abs(residual), 0))

    is_verified = is_accurate & ~too_small.any()
    is_verified &= ~is_augmented | (
        vector.total(slackness, sided_multipliers, values.residual) <= threshold
    )
    is_loose = sizing.exceeding(values.residual, tolerances.wanted).any()
    has_stalled = is_status(seen.status, Status.STALLED) | (has_converged & ~is_accurate)
    return Test(
        is_verified=is_verified,
        tightens=is_verified & is_loose & ~penalty.incumbent.is_verified,
        has_stalled=has_stalled & ~is_augmented,
        has_diverged=has_diverged,
        too_small=jnp.where(
            is_augmented & ~has_diverged, (slopes > 1 / 2) & ~is_verified, too_small
        ),
        slopes=slopes,
    )


def penalties(setting: Setting, penalty: Penalty, values: Values) -> Factors:
    """Return the penalty of each constraint, beyond what rounding explains."""

    def term(weight: Array, residual: Array, rounding: Array) -> Array:
        return jnp.sum(weight * jnp.maximum(residual - rounding, 0))

    rounding = states.tolerances(setting, penalty).rounding
    return jnp.stack(each(term, penalty.terms.weights, values.residual, rounding))
