"""The next stage: its widths, its barrier, and where it starts."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.vector import Flag, Scalar, ratio
from lmbm_jax._smooth import barrier, opening
from lmbm_jax._smooth import verdict as verdicts
from lmbm_jax._smooth.pace import least_patience
from lmbm_jax._smooth.state import Stage, State, Widths
from lmbm_jax._smooth.verdict import Verdict
from lmbm_jax._task import Task

# The gap is to fall by SHRINK, or by up to LEAP after a stage of so few steps.
SHRINK, LEAP, EASY_STEPS, EASY_NEWTON_STEPS = 4, 16, 14, 1
# A Newton step that gains this multiple of the gap shows that the copy was sharpened too soon.
TOO_SHARP = 10
# Smoothing may raise each site by this share of the gap, however little the site adds to it.
HARMLESS = 1e-2


def following(
    task: Task,
    state: State,
    verdict: Verdict,
    weights: Widths,
    growth: Widths,
    sharpens: Flag,
    is_curved: Flag,
) -> tuple[Stage, Flag]:
    """The stage, and whether its copy is another. `growth` is that of each site's distance."""
    stage, gap, was_curved = state.stage, verdict.gap, state.pace.is_curved
    is_easy = stage.steps <= jnp.where(was_curved, EASY_NEWTON_STEPS, EASY_STEPS)
    most = jnp.where(is_easy, LEAP, SHRINK).astype(gap.dtype)
    factor = jnp.where(sharpens, jnp.clip(ratio(2 * gap, verdict.aim, jnp.inf), 2, most), 1)
    widths, weight = _levelled(task, state, verdict, factor)

    known = jnp.where(jnp.isfinite(state.estimate.error), state.estimate.error, 0)
    expected = jnp.maximum(TOO_SHARP * jnp.maximum(gap, verdict.aim), known)
    widens = was_curved & ~sharpens & (gap > 0) & (state.report.gain > expected)
    widths = jnp.where(widens, jnp.clip(state.sizes.distances, widths, SHRINK * widths), widths)
    weight = jnp.where(widens, SHRINK * weight, weight)

    # A site far sharper than the gap calls for would hold x on kinks that it should leave.
    wider = jnp.maximum(widths, ratio(HARMLESS * gap / factor, weights))
    wider = jnp.maximum(wider, jnp.where(stage.level == opening.FIRST_LEVEL, growth, 0) * widths)
    widths = jnp.where(sharpens | jnp.any(wider > SHRINK * widths), wider, widths)
    widths = jnp.where(verdict.is_lost, stage.widths / LEAP, widths)
    weight = jnp.where(verdict.is_lost, stage.barrier / LEAP, weight)
    factor = jnp.where(verdict.is_lost, LEAP, factor)

    switches = is_curved != was_curved
    aim = verdict.aim * jnp.where(switches & is_curved, verdicts.AIM, 1).astype(gap.dtype)
    if task.box is not None:
        error = jnp.maximum(jnp.maximum(gap, aim), state.report.gain)
        first = ratio(error / 2, barrier.count(task.box, state.x))
        weight = jnp.where(is_curved, jnp.where(switches, first, weight), 0)
    is_new = sharpens | switches
    restarts = is_new | jnp.any(widths != stage.widths)

    # The last two stages predict the minimizer of the next. Newton steps need no such help.
    level, on_path = stage.level / factor, sharpens & ~verdict.is_lost & ~is_curved
    guide = jnp.where(restarts, jnp.where(on_path, stage.level, 0), stage.previous_level)
    drift = ratio(stage.level - level, stage.previous_level - stage.level)
    steps = jnp.where(is_new, 0, stage.steps)
    following = replace(
        stage,
        widths=widths,
        barrier=weight,
        level=level,
        previous_level=guide,
        drift=jnp.where(on_path, drift, 0),
        steps=steps,
        previous_steps=jnp.where(is_new, jnp.where(switches, 0, stage.steps), stage.previous_steps),
        wanted=verdicts.wanted(gap / factor, aim, is_curved),
        look=jnp.maximum(steps + steps // 2, least_patience(vector.size(state.x))),
    )
    return following, restarts


def _levelled(task: Task, state: State, verdict: Verdict, factor: Scalar) -> tuple[Widths, Scalar]:
    """The largest share of the gap falls by the factor, and the others only as far as to meet it."""
    shares = jnp.append(verdict.shares, verdicts.barrier_gap(task, state))
    factors = jnp.clip(ratio(shares, jnp.max(shares) / factor), 1, factor)
    return state.stage.widths / factors[:-1], state.stage.barrier / factors[-1]
