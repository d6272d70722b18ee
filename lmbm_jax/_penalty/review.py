"""Whether a round is over, and what follows it."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty import verdict as verdicts
from lmbm_jax._penalty import weights as weighing
from lmbm_jax._penalty.sizes import Sizes
from lmbm_jax._penalty.state import Kept, Penalty, Phase, Setting
from lmbm_jax._penalty.verdict import Progress
from lmbm_jax._problem import terms
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Look
from lmbm_jax._status import Status, first_of, is_status

# The most rounds with weights that prove too light, and the most that may stall.
LIGHT_ROUNDS, STALLED_ROUNDS = 16, 3
# The most soft rounds in a row, and the share by which the last may change the multipliers.
SOFT_ROUNDS, STEADY = 4, 1e-3

Multipliers = tuple[Array, ...]


def is_over(setting: Setting, rounds: Penalty, seen: Progress) -> Flag:
    """Whether the engines have ended, or more of their steps would be wasted."""
    budget = states.budget(setting.task, rounds)
    is_light = verdicts.penalties(setting, rounds, seen.look).sum() > 4 * seen.error
    is_found = sizing.largest(seen.look.excess) <= 0
    is_long = seen.evaluations > budget // 4
    is_moot = jnp.where(rounds.phase == Phase.SOFT, is_long, is_light)
    is_moot = jnp.where(rounds.phase >= Phase.SEEK, is_found, is_moot)
    is_moot |= (rounds.is_hopeless & is_long) | _is_astray(setting, rounds, seen)
    return is_moot | (seen.evaluations >= budget) | ~is_status(seen.status, Status.RUNNING)


def soft_multipliers(setting: Setting, rounds: Penalty, look: Look) -> Multipliers:
    """Only a soft round tells any, so the others keep the last."""
    pulls = terms.pulls(setting.signs, rounds.terms, look)
    return choose(rounds.phase == Phase.SOFT, pulls, rounds.multipliers)


def following(
    setting: Setting, rounds: Penalty, seen: Progress, sizes: Sizes, multipliers: Multipliers
) -> tuple[Penalty, Vector]:
    """After a round that is over: the next one and its start, or the final status."""
    is_astray = _is_astray(setting, rounds, seen) & is_status(seen.status, Status.RUNNING)
    overflows = is_status(seen.status, Status.NONFINITE_VALUE)
    overflows |= is_status(seen.status, Status.NONFINITE_SUBGRADIENT)
    overflows &= (rounds.tally.light > 0) | (rounds.iterations > 0)  # so x0 is not at fault
    cases = (is_astray, Status.UNBOUNDED), (overflows, Status.STALLED)
    seen = seen._replace(status=first_of(*cases, default=seen.status))

    sizes = sizes._replace(value=jnp.where(sizes.value > 0, sizes.value, rounds.sizes.value))
    measured = replace(rounds, sizes=sizes, peak=each(jnp.maximum, rounds.peak, seen.look.excess))
    measured = replace(measured, excuse=_excuse(setting, measured, seen.look, multipliers))
    is_feasible = ~states.broken(setting, measured, seen.look).any()
    # Sizes at a point that has run off judge that point, but say nothing of the problem.
    has_run_off = is_status(seen.status, Status.UNBOUNDED)
    rounds = states.offered(setting, choose(has_run_off, rounds, measured), seen.x, seen.look)
    new, x = choose(
        rounds.phase < Phase.SEEK,
        _after_solving(setting, rounds, seen, multipliers, is_feasible),
        _after_seeking(setting, rounds, seen, is_feasible),
    )
    is_cut = ~has_run_off
    for status in (Status.RUNNING, Status.CONVERGED, Status.STALLED):
        is_cut &= ~is_status(seen.status, status)
    is_spent = seen.evaluations >= states.budget(setting.task, new)
    status = first_of(
        (new.kept.is_vouched & (~new.is_running | is_cut | is_spent), Status.CONVERGED),
        (is_cut, seen.status),
        (new.is_running & is_spent, Status.MAX_EVALUATIONS),
        default=new.status,
    )
    new = replace(new, status=status, is_limited=seen.is_limited)
    return states.with_terms(setting, new, new.kept.look), x


def _excuse(setting: Setting, rounds: Penalty, look: Look, multipliers: Multipliers) -> Sided:
    """A row whose variables are all 0 at the solution has no size to be measured against.

    Then `tol` itself will do, if the penalty is seen to hold the row: its smoothed slope is short
    of the weight, or without smoothing, its violation has all but gone.
    """
    tol, pulls = sizing.tol_of(setting.task), terms.by_side(setting.signs, multipliers)
    has_slopes = (rounds.phase != Phase.CLOSEST) & (not setting.is_black_box)

    def excuse(size: Array, excess: Array, pull: Array, weight: Array, peak: Array) -> Array:
        is_held = jnp.where(has_slopes, pull < 0.9 * weight, excess <= 1e-3 * peak)
        return jnp.where(is_held, jnp.minimum(tol, 4 * size), 0)

    return each(excuse, rounds.sizes.rows, look.excess, pulls, rounds.terms.weights, rounds.peak)


def _after_solving(
    setting: Setting, rounds: Penalty, seen: Progress, multipliers: Multipliers, is_feasible: Flag
) -> tuple[Penalty, Vector]:
    tally, look, old = rounds.tally, seen.look, rounds.kept
    pulls = terms.by_side(setting.signs, multipliers)
    allowed = states.tolerances(setting, rounds).allowed
    verdict = verdicts.judge(setting, rounds, seen, pulls)
    is_soft, is_light = rounds.phase == Phase.SOFT, verdict.light.any()
    lighter, lightens = weighing.lowered(rounds, verdict, seen, pulls)
    lightens &= ~is_light & ~verdict.is_vouched & (is_soft | verdict.has_stalled)

    # A way to infinity may keep beside the feasible set, and the closer the heavier the weights.
    beside = each(lambda room: room * _growth(rounds, seen.x), allowed)
    is_beside = (tally.light >= 2) & ~sizing.exceeding(look.excess, beside).any()
    is_unbounded = verdict.has_run_off & (is_feasible | is_beside)
    seeks = states.broken(setting, rounds, old.look).any() & (tally.sought == 0) & ~old.is_vouched
    seeks &= is_unbounded | (is_light & ((tally.light > 0) | verdict.has_stalled))
    stays_soft = (_change(rounds, multipliers) > STEADY) & (tally.soft + 1 < SOFT_ROUNDS)
    stays_soft = verdict.tightens | (stays_soft & is_status(seen.status, Status.CONVERGED))
    softens = setting.is_black_box & (is_light | (is_soft & stays_soft))
    tally = tally._replace(
        light=tally.light + is_light.astype(jnp.int32),
        soft=jnp.where(is_light, 0, tally.soft + 1),
        stalled=tally.stalled + verdict.has_stalled.astype(jnp.int32),
    )
    gives_up = (tally.light >= LIGHT_ROUNDS) | (tally.stalled >= STALLED_ROUNDS)
    gives_up |= verdict.has_stalled & ~is_light & ~lightens
    status = first_of(
        (old.is_vouched | (verdict.is_vouched & ~verdict.tightens), Status.CONVERGED),
        (seeks | verdict.tightens, Status.RUNNING),
        (is_unbounded, Status.UNBOUNDED),
        (gives_up, Status.STALLED),
        default=Status.RUNNING,
    )

    # A round that stalls at a feasible point still has an estimate of its error.
    is_level = look.value <= old.look.value + seen.error.astype(look.value.dtype)
    is_kept = verdict.has_stalled & ~is_light & ~old.is_vouched
    is_kept &= jnp.isfinite(seen.error) & is_level
    kept = Kept(seen.x, look, seen.error, verdict.is_vouched)
    is_told = verdict.is_vouched | ~(old.is_vouched | verdict.has_run_off)
    new = replace(
        rounds,
        phase=first_of((seeks, Phase.SEEK), (softens, Phase.SOFT), default=Phase.EXACT),
        weights=choose(lightens, lighter, weighing.raised(setting, rounds, verdict, look)),
        multipliers=choose(is_told, multipliers, rounds.multipliers),
        kept=choose(verdict.is_vouched | is_kept, kept, old),
        tally=tally,
        status=status,
    )

    # Light weights can drag x into another valley, so a round that strayed is not built upon.
    near = each(lambda size, room: sizing.SHAKE * size + room, rounds.sizes.rows, allowed)
    has_strayed = verdict.has_run_off | (is_light & sizing.exceeding(look.excess, near).any())
    # Where the violation has no slope, as ‖x‖² = 1 has none at 0, a search would end at once.
    anchor = rounds.anchor
    shaken = sizing.probe(anchor, sizing.guessed(anchor), setting.task, jnp.int32(0))
    return new, vector.select(seeks, shaken, vector.select(has_strayed, anchor, seen.x))


def _after_seeking(
    setting: Setting, rounds: Penalty, seen: Progress, is_feasible: Flag
) -> tuple[Penalty, Vector]:
    is_proved = verdicts.penalties(setting, rounds, seen.look).sum() > 2 * seen.error
    is_proved |= is_status(seen.status, Status.CONVERGED) & jnp.isinf(seen.error)
    is_hopeless = (rounds.is_hopeless | is_proved) & ~is_feasible
    # Squares lead slowly to 0. If they have come most of the way, the hinges take over again.
    first = sizing.largest(rounds.terms.softness.widths) / states.FAR
    has_fallen = 100 * sizing.largest(seen.look.excess) < first
    is_closest = rounds.phase == Phase.CLOSEST
    seeks_again = is_closest & has_fallen & (rounds.tally.light < LIGHT_ROUNDS)
    ends = is_closest & ~is_feasible & ~seeks_again
    status = first_of(
        (ends & is_hopeless, Status.INFEASIBLE), (ends, Status.STALLED), default=Status.RUNNING
    )
    solving = Phase.SOFT if setting.is_black_box else Phase.EXACT
    tally = rounds.tally._replace(
        light=rounds.tally.light + seeks_again.astype(jnp.int32),
        sought=is_feasible.astype(jnp.int32),
    )
    new = replace(
        rounds,
        phase=first_of((is_feasible, solving), (seeks_again, Phase.SEEK), default=Phase.CLOSEST),
        multipliers=vector.zeros_like(rounds.multipliers),
        anchor=vector.select(is_feasible, seen.x, rounds.anchor),
        tally=tally,
        status=status,
        is_hopeless=is_hopeless & ~seeks_again,
    )
    return new, vector.select(is_feasible, seen.x, rounds.kept.x)


def _growth(rounds: Penalty, x: Vector) -> Scalar:
    return vector.norm(x) / jnp.maximum(vector.norm(rounds.start), 1)


def _is_astray(setting: Setting, rounds: Penalty, seen: Progress) -> Flag:
    """Whether x is infeasible, and so far off that the constraints are lost in its rounding."""
    is_far = _growth(rounds, seen.x) > float(jnp.finfo(seen.error.dtype).eps) ** -1.5
    return is_far & (rounds.phase < Phase.SEEK) & states.broken(setting, rounds, seen.look).any()


def _change(rounds: Penalty, multipliers: Multipliers) -> Scalar:
    """Of the multipliers, as a share of them, each beside its weight."""

    def share(pulls: Multipliers) -> Scalar:
        return vector.total(lambda m, w: jnp.sum(jnp.abs(m) / w.max(0)), pulls, rounds.weights)

    return ratio(share(vector.subtract(multipliers, rounds.multipliers)), share(multipliers))
