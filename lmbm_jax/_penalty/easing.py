"""Lighter weights for nonlinear equalities along which Newton steps crawl.

A straight step leaves a curved equality by the square of its length, and pays the weight for that.
With a weight far above the multiplier, only tiny steps gain anything: the Maratos effect.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._linalg.vector import Flag
from lmbm_jax._lmbm.state import State
from lmbm_jax._penalty.state import Penalty, Phase, Setting
from lmbm_jax._penalty.weights import ROOM
from lmbm_jax._problem import terms as penalties

# The Newton steps in one stage that count as crawling, and the most times that weights are eased.
CRAWL, EASINGS = 12, 8


def may_help(setting: Setting, is_affine: tuple[bool, ...]) -> bool:
    return any(len(s) == 2 and not flat for s, flat in zip(setting.signs, is_affine, strict=True))


def is_due(rounds: Penalty, state: State) -> Flag:
    is_crawling = state.metrics.is_newton & (state.steps >= CRAWL)
    return is_crawling & (rounds.phase == Phase.EXACT) & (rounds.tally.eased < EASINGS)


def eased(
    setting: Setting, rounds: Penalty, is_affine: tuple[bool, ...], multipliers: tuple[Array, ...]
) -> tuple[Penalty, Flag]:
    """Also whether any weight falls far enough to be worth a new round."""
    weights, is_worth = list(rounds.weights), jnp.bool_(False)
    for at, pull in enumerate(penalties.by_side(setting.signs, multipliers)):
        if len(pull) == 2 and not is_affine[at]:
            is_equal = (setting.limits[at][0] == -setting.limits[at][1])[None]
            slope = jnp.max(jnp.where(is_equal, pull / weights[at], 0), initial=0)
            factor = jnp.where(slope > 0, jnp.clip(ROOM * slope, 1e-3, 1), 1)
            weights[at] = jnp.where(is_equal, factor * weights[at], weights[at])
            is_worth |= factor < 1 / ROOM
    return replace(
        rounds,
        weights=tuple(weights),
        terms=rounds.terms._replace(weights=tuple(weights)),
        tally=rounds.tally._replace(eased=rounds.tally.eased + 1),
    ), is_worth
