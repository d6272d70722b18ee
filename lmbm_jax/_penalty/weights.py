"""The weights of the next round."""

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._linalg.vector import Flag, each, ratio
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty.state import Penalty, Phase, Setting
from lmbm_jax._penalty.verdict import Progress, Verdict
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Look

# Weights that are lowered keep this multiple of the multipliers.
ROOM = 4
# The most by which one round changes the weights of a constraint.
LEAP = 1e4


def raised(setting: Setting, rounds: Penalty, verdict: Verdict, look: Look) -> Sided:
    """All the rows of a constraint rise together, or the violation would move to the next."""
    tolerances, dtype = states.tolerances(setting, rounds), rounds.sizes.value.dtype
    growth = jnp.where(verdict.has_run_off | (rounds.tally.light > 0), 100, 10).astype(dtype)
    tightens = verdict.tightens & (rounds.phase == Phase.EXACT)

    def weight(
        light: Flag, old: Array, fresh: Array, excess: Array, allowed: Array, wanted: Array
    ) -> Array:
        # The violation that a round leaves falls as its weights rise.
        shortfall = jnp.max(ratio(excess, wanted), initial=0)
        factor = jnp.where(tightens & (shortfall > 1), jnp.minimum(10 * shortfall, LEAP), 1)
        fresh = jnp.where((excess > allowed) & ~verdict.has_run_off, fresh, 0)
        return jnp.where(light, jnp.clip(fresh, growth * old, LEAP * old), factor * old)

    rows = sizing.weights(rounds.sizes, look), look.excess, tolerances.allowed, tolerances.wanted
    return each(weight, tuple(verdict.light), rounds.weights, *rows)


def lowered(rounds: Penalty, verdict: Verdict, seen: Progress, pulls: Sided) -> tuple[Sided, Flag]:
    """Towards the multipliers. Also whether that is worth a round."""
    # Where rounding has ended the stages, it also inflates their slopes.
    is_blurred, look = seen.is_limited & (rounds.tally.light == 0), seen.look
    slopes = jnp.where(is_blurred, jnp.minimum(verdict.slopes, 0.01), verdict.slopes)

    def weight(slope: Array, old: Array, fresh: Array, pull: Array, excess: Array) -> Array:
        factor = jnp.where(slope > 0, jnp.clip(ROOM * slope, 1 / LEAP, 1), 1)
        own = jnp.where(excess > -jnp.inf, jnp.maximum(fresh, ROOM * pull), jnp.inf)
        return jnp.clip(own, old / LEAP**2, factor * old)

    fresh = sizing.weights(rounds.sizes, look)
    new = each(weight, tuple(slopes), rounds.weights, fresh, pulls, look.excess)
    return new, jnp.stack(each(lambda new, old: jnp.any(10 * new < old), new, rounds.weights)).any()
