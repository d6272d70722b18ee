"""What a round on f and the penalty has shown.

The penalized minimum is never above the constrained one. So where a round converges at a feasible
point, that point is as accurate for the constrained problem, whatever the weights. And if they are
twice the multipliers, a point's penalty is at most twice its error. A larger penalty therefore
shows that they are too light, and shows it long before the round would end.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each
from lmbm_jax._lmbm import accuracy
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty.state import Penalty, Phase, Setting
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Look
from lmbm_jax._status import Code, Status, is_status
from lmbm_jax._task import Count

Factors = Float[Array, " constraints"]
Flags = Bool[Array, " constraints"]


class Progress(NamedTuple):
    """What the engines of a round have come to."""

    x: Vector
    look: Look
    status: Code
    error: Scalar  # of the penalized value, or inf
    is_limited: Flag
    evaluations: Count


class Verdict(NamedTuple):
    is_vouched: Flag
    tightens: Flag  # one more round may bring the violation within `tol` in its own units too
    has_stalled: Flag
    has_run_off: Flag
    light: Flags  # the weights are too light
    slopes: Factors  # the largest multiplier, as a share of its weight


def judge(setting: Setting, rounds: Penalty, seen: Progress, pulls: Sided) -> Verdict:
    """`pulls` are the multipliers, by side."""
    look, tolerances = seen.look, states.tolerances(setting, rounds)
    is_soft, has_run_off = rounds.phase == Phase.SOFT, is_status(seen.status, Status.UNBOUNDED)
    has_converged = is_status(seen.status, Status.CONVERGED)
    slopes = jnp.stack(each(lambda m, w: jnp.max(m / w, initial=0), pulls, rounds.weights))

    # The engines judge their error beside the penalty, which can dwarf f. Here f alone does.
    tol, size = sizing.tol_of(setting.task), rounds.sizes.value
    height, is_known = jnp.abs(look.value).astype(tol.dtype), jnp.isfinite(seen.error)
    is_zero = height <= 2 * seen.error + (accuracy.ZERO * tol + setting.task.epsilon) * size
    is_accurate = seen.error <= tol * jnp.maximum(2 * height, jnp.where(is_zero, size, 0))
    is_accurate = has_converged & (~is_known | is_accurate)
    is_accurate &= sizing.is_plausible(look.value, tol.dtype)
    bar = jnp.where(is_known, 2 * seen.error, tol * tol * size)
    bar = jnp.maximum(bar, jnp.where(has_converged, tol * height, 0))
    charged = penalties(setting, rounds, look)
    light = (charged.sum() > bar) & (charged >= charged.max() / 100)
    light |= sizing.exceeding(look.excess, tolerances.allowed)

    def slackness(pull: Array, excess: Array) -> Array:
        """A soft round leaves this as a gap of its own."""
        return jnp.sum(pull * jnp.where(pull > 0, jnp.abs(excess), 0))

    is_vouched = is_accurate & ~light.any()
    is_vouched &= ~is_soft | (vector.total(slackness, pulls, look.excess) <= bar)
    is_loose = sizing.exceeding(look.excess, tolerances.wanted).any()
    has_stalled = is_status(seen.status, Status.STALLED) | (has_converged & ~is_accurate)
    return Verdict(
        is_vouched=is_vouched,
        tightens=is_vouched & is_loose & ~rounds.kept.is_vouched,
        has_stalled=has_stalled & ~is_soft,
        has_run_off=has_run_off,
        light=jnp.where(is_soft & ~has_run_off, (slopes > 1 / 2) & ~is_vouched, light),
        slopes=slopes,
    )


def penalties(setting: Setting, rounds: Penalty, look: Look) -> Factors:
    """Of each constraint, beyond what rounding explains."""

    def penalty(weight: Array, excess: Array, rounding: Array) -> Array:
        return jnp.sum(weight * jnp.maximum(excess - rounding, 0))

    rounding = states.tolerances(setting, rounds).rounding
    return jnp.stack(each(penalty, rounds.terms.weights, look.excess, rounding))
