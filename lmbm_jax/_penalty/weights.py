"""The penalty weights are raised or lowered for the next penalty iteration."""

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._linalg.vector import Flag, Scalar, each, ratio, total
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty.state import Merit, Penalty, Setting
from lmbm_jax._penalty.termination import Progress, Test
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Values

# Weights that are lowered keep this multiple of the multipliers, and some must fall by as much.
SAFETY_FACTOR = 4
# The most by which one penalty iteration changes the weights of a constraint.
MAX_FACTOR = 1e4


def raised(setting: Setting, penalty: Penalty, found: Test, values: Values) -> Sided:
    """Return the weights, raised for the constraints that need it.

    All the rows of a constraint rise together, or the violation would move to the next row.
    """
    tolerances, dtype = states.tolerances(setting, penalty), penalty.sizes.value.dtype
    growth = jnp.where(found.has_diverged | (penalty.counters.increases > 0), 100, 10).astype(dtype)
    tightens = found.tightens & (penalty.merit == Merit.EXACT_PENALTY)

    def weight(
        too_small: Flag, old: Array, fresh: Array, residual: Array, allowed: Array, wanted: Array
    ) -> Array:
        # The violation that a penalty iteration leaves falls as its weights rise.
        shortfall = jnp.max(ratio(residual, wanted), initial=0)
        factor = jnp.where(tightens & (shortfall > 1), jnp.minimum(10 * shortfall, MAX_FACTOR), 1)
        fresh = jnp.where((residual > allowed) & ~found.has_diverged, fresh, 0)
        return jnp.where(too_small, jnp.clip(fresh, growth * old, MAX_FACTOR * old), factor * old)

    rows = (
        sizing.weights(penalty.sizes, values),
        values.residual,
        tolerances.allowed,
        tolerances.wanted,
    )
    return each(weight, tuple(found.too_small), penalty.weights, *rows)


def lowered(
    setting: Setting, penalty: Penalty, found: Test, seen: Progress, sided_multipliers: Sided
) -> tuple[Sided, Flag]:
    """Lower the weights towards the multipliers, and say if that justifies a penalty iteration."""
    # Where rounding has ended the subproblems, it also inflates their slopes.
    is_inflated, values = seen.is_limited & (penalty.counters.increases == 0), seen.values
    bearable = _bearable_share(setting, penalty, values)

    def weight(slope: Array, old: Array, fresh: Array, multiplier: Array, residual: Array) -> Array:
        factor = jnp.where(slope > 0, jnp.clip(SAFETY_FACTOR * slope, 1 / MAX_FACTOR, 1), 1)
        most = jnp.where(is_inflated, jnp.maximum(SAFETY_FACTOR * 0.01 * old, fresh), jnp.inf)
        own = jnp.clip(SAFETY_FACTOR * multiplier, bearable * fresh, most)
        own = jnp.where(residual > -jnp.inf, own, jnp.inf)
        return jnp.clip(own, old / MAX_FACTOR**2, factor * old)

    fresh = sizing.weights(penalty.sizes, values)
    new = each(
        weight, tuple(found.slopes), penalty.weights, fresh, sided_multipliers, values.residual
    )
    return new, jnp.stack(
        each(lambda new, old: jnp.any(SAFETY_FACTOR * new < old), new, penalty.weights)
    ).any()


def _bearable_share(setting: Setting, penalty: Penalty, values: Values) -> Scalar:
    """Return the share of the first weights whose rounding errors leave room for `tol`.

    Each active row adds its own to the merit function.
    """
    near = each(jnp.negative, states.tolerances(setting, penalty).allowed)
    active = total(lambda residual, near: jnp.sum(residual >= near), values.residual, near)
    noise = sizing.MARGIN * setting.task.epsilon * active.astype(penalty.sizes.value.dtype)
    return jnp.minimum(ratio(sizing.tol_of(setting.task), noise, 1.0), 1)
