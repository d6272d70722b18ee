"""The next subproblem: its smoothing parameters, its barrier, and where it starts."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._bounds import barrier
from lmbm_jax._continuation import state as states
from lmbm_jax._continuation import termination
from lmbm_jax._continuation.initialization import FIRST_LEVEL, REDUCTION
from lmbm_jax._continuation.state import Continuation, Parameters, PerSite, Shares, Traits
from lmbm_jax._continuation.termination import Test
from lmbm_jax._linalg.vector import Flag, Scalar, ratio
from lmbm_jax._lmbm.state import State
from lmbm_jax._strategy import least_newton_price
from lmbm_jax._task import Task

# A subproblem is easy if it takes up to so many quasi-Newton steps, or one Newton step.
EASY_STEPS = 14
# Smoothing may raise each site by this share of the gap, however little the site adds to it.
HARMLESS = 1e-2


def following(
    traits: Traits,
    task: Task,
    state: State,
    own: Continuation,
    found: Test,
    sites: Shares,
    growth: PerSite,
    fall: Scalar,
    reduces: Flag,
    is_newton: Flag,
) -> tuple[Continuation, Flag]:
    """Return the continuation on the next subproblem, and whether the oracle has changed.

    `growth` has the factor by which each site's distance from its kinks has grown, and
    `fall` is how far the best value has fallen since the last outer iteration.
    """
    old, gap, was_newton = own.parameters, found.gap, states.is_newton(task, state)
    is_easy = state.steps <= jnp.where(was_newton, 1, EASY_STEPS)
    most = jnp.where(is_easy, REDUCTION**2, REDUCTION).astype(gap.dtype)
    factor = jnp.where(reduces, jnp.clip(ratio(2 * gap, found.aim, jnp.inf), 2, most), 1)
    mu, weight = _levelled(task, state, own, found, factor)

    # A μ that is far smaller than the error calls for would hold x on kinks that it should leave,
    # as on constraints that the start satisfies. The error was at least what a Newton step gained.
    harmless = HARMLESS * jnp.maximum(gap, jnp.where(was_newton, fall, 0)) / factor
    larger = jnp.maximum(mu, ratio(harmless, sites.weight))
    # The first μ follows the distances, unless it is μ itself that has driven x away and uphill.
    follows = (old.level == FIRST_LEVEL) & (found.value <= state.sizes.start_value)
    larger = jnp.maximum(larger, jnp.where(follows, growth, 0) * mu)
    mu = jnp.where(reduces | jnp.any(larger > REDUCTION * mu), larger, mu)
    factor = jnp.where(found.is_rejected, REDUCTION**2, factor)
    mu = jnp.where(found.is_rejected, old.mu / factor, mu)
    weight = jnp.where(found.is_rejected, old.barrier / factor, weight)

    switches = is_newton != was_newton
    aim = found.aim * jnp.where(switches & is_newton, termination.AIM, 1).astype(gap.dtype)
    # A kink's primal-dual curvature is that of a barrier whose weight is its own times μ. A heavy
    # kink adds far less than that to the gap, and would hold back the steps from any distance.
    most = jnp.maximum(gap / factor, termination.AIM * aim)
    primal_dual = jnp.minimum(ratio(most * sites.kinks, sites.weight * mu, 1.0), 1)
    new = Parameters(mu, old.barrier, old.reach, old.level / factor, primal_dual)
    if (of_bounds := states.barrier_of(task, old)) is not None:
        # Before any step, all that f varies by may be left to gain.
        gain = jnp.where(state.steps > 0, state.report.gain, state.sizes.variation)
        count = barrier.count(of_bounds.box, state.x)
        first = ratio(jnp.maximum(jnp.maximum(gap, aim), gain) / 2, count)
        weight = jnp.where(harmless > REDUCTION * weight * count, ratio(harmless, count), weight)
        reach = barrier.reach(of_bounds.box, state.x, state.sizes.length)
        new = replace(
            new,
            barrier=jnp.where(is_newton, jnp.where(switches, first, weight), 0),
            reach=jnp.where(switches, reach, old.reach),
        )
    is_new = reduces | switches
    restarts = is_new | jnp.any(mu != old.mu) | (new.barrier != old.barrier)

    # Newton steps need no predictor.
    predicts, predictor = reduces & ~found.is_rejected & ~is_newton, own.predictor
    predictor = replace(
        predictor,
        level=jnp.where(restarts, jnp.where(predicts, old.level, 0), predictor.level),
        factor=jnp.where(predicts, ratio(old.level - new.level, predictor.level - old.level), 0),
    )
    steps = jnp.where(is_new, 0, state.steps)
    decrement = replace(
        own.decrement,
        wanted=jnp.maximum(
            termination.wanted(traits, gap / factor, aim, is_newton),
            jnp.where(is_newton | was_newton, 0, found.rough_share * gap / factor),
        ),
        wanted_square=jnp.zeros_like(gap),
        deadline=jnp.maximum(steps + steps // 2, least_newton_price(task.strategy.size)),
    )
    return replace(own, parameters=new, predictor=predictor, decrement=decrement), restarts


def _levelled(
    task: Task, state: State, own: Continuation, found: Test, factor: Scalar
) -> tuple[PerSite, Scalar]:
    """Return the reduced μ and barrier weight.

    The largest share of the gap falls by the factor, and the others only as far as to equal it.
    """
    shares = jnp.append(found.shares, termination.barrier_gap(task, state, own))
    factors = jnp.clip(ratio(shares, jnp.max(shares) / factor), 1, factor)
    return own.parameters.mu / factors[:-1], own.parameters.barrier / factors[-1]
