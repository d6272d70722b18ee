"""The weights of nonlinear equalities are reduced where they keep Newton steps short.

A straight step violates a curved equality by the square of its length. With a weight far above the
multiplier, only tiny steps then reduce the penalty function. This is the Maratos effect (Nocedal
and Wright, 2006, section 15.5).
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._linalg.vector import Flag
from lmbm_jax._lmbm.state import State
from lmbm_jax._penalty.state import Merit, Penalty, Setting
from lmbm_jax._penalty.weights import SAFETY_FACTOR
from lmbm_jax._problem import terms as penalties

# So many Newton steps on one subproblem count as slow, and weights are reduced at most so often.
SLOW_STEPS, MAX_REDUCTIONS = 12, 8


def may_help(setting: Setting, is_affine: tuple[bool, ...]) -> bool:
    return any(
        len(s) == 2 and not affine for s, affine in zip(setting.signs, is_affine, strict=True)
    )


def is_due(penalty: Penalty, state: State) -> Flag:
    is_slow = state.metrics.is_newton & (state.steps >= SLOW_STEPS)
    return (
        is_slow
        & (penalty.merit == Merit.EXACT_PENALTY)
        & (penalty.counters.reductions < MAX_REDUCTIONS)
    )


def reduced(
    setting: Setting, penalty: Penalty, is_affine: tuple[bool, ...], multipliers: tuple[Array, ...]
) -> tuple[Penalty, Flag]:
    """Return the state with reduced weights, and whether they justify a new penalty iteration."""
    weights, is_worth = list(penalty.weights), jnp.bool_(False)
    for at, multiplier in enumerate(penalties.by_side(setting.signs, multipliers)):
        if len(multiplier) == 2 and not is_affine[at]:
            is_equal = (setting.limits[at][0] == -setting.limits[at][1])[None]
            slope = jnp.max(jnp.where(is_equal, multiplier / weights[at], 0), initial=0)
            factor = jnp.where(slope > 0, jnp.clip(SAFETY_FACTOR * slope, 1e-3, 1), 1)
            weights[at] = jnp.where(is_equal, factor * weights[at], weights[at])
            is_worth |= factor < 1 / SAFETY_FACTOR
    return replace(
        penalty,
        weights=tuple(weights),
        terms=penalty.terms._replace(weights=tuple(weights)),
        counters=penalty.counters._replace(reductions=penalty.counters.reductions + 1),
    ), is_worth
