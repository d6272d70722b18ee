"""Whether a round is over, and what follows it.

The penalized minimum is never above the constrained one. So where a round converges at a feasible
point, that point is as accurate for the constrained problem, whatever the weights. And if they are
twice the multipliers, a point's penalty is at most twice its error. A larger penalty therefore
shows that they are too light, and shows it long before the round would end.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import choose
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._call import settings
from lmbm_jax._call import terms as penalties
from lmbm_jax._call.constraints import Sided
from lmbm_jax._call.terms import Look
from lmbm_jax._rounds import sizes as sizing
from lmbm_jax._rounds import state as states
from lmbm_jax._rounds.sizes import Sizes, Tolerances
from lmbm_jax._rounds.state import Kept, Phase, Rounds, Setting
from lmbm_jax._status import Code, Status, first_of, is_status
from lmbm_jax._task import Count

# The most rounds with weights that prove too light, and the most that may stall.
LIGHT_ROUNDS, STALLED_ROUNDS = 16, 3
# The most soft rounds in a row, and the share by which the last may change the multipliers.
SOFT_ROUNDS, STEADY = 4, 1e-3
# Weights that are lightened keep this multiple of the multipliers.
ROOM = 4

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


def is_over(setting: Setting, rounds: Rounds, seen: Progress) -> Flag:
    """Whether the engines have ended, or more of their steps would be wasted."""
    tolerances = sizing.tolerances(rounds.sizes, setting.limits, setting.task)
    is_light = _penalties(rounds, seen.look, tolerances).sum() > 4 * seen.error
    is_found = ~sizing.exceeding(seen.look.excess, tolerances.wanted).any()
    is_long = seen.evaluations > states.budget(setting, rounds) // 4
    is_moot = jnp.where(rounds.phase == Phase.SOFT, is_long, is_light)
    is_moot = jnp.where(rounds.phase >= Phase.SEEK, is_found, is_moot)
    is_moot |= rounds.is_hopeless & is_long
    is_spent = seen.evaluations >= states.budget(setting, rounds)
    return (
        is_moot
        | is_spent
        | _is_astray(setting, rounds, seen)
        | ~is_status(seen.status, Status.RUNNING)
    )


def soft_multipliers(setting: Setting, rounds: Rounds, look: Look) -> tuple[Array, ...]:
    """Only a soft round tells any, so the others keep the last."""
    pulls = penalties.pulls(setting.signs, rounds.terms, look)
    return choose(rounds.phase == Phase.SOFT, pulls, rounds.multipliers)


def following(
    setting: Setting, rounds: Rounds, seen: Progress, sizes: Sizes, multipliers: tuple[Array, ...]
) -> tuple[Rounds, Vector]:
    """After a round that is over: the next one and its start, or the final status."""
    is_astray = _is_astray(setting, rounds, seen) & is_status(seen.status, Status.RUNNING)
    seen = seen._replace(status=first_of((is_astray, Status.UNBOUNDED), default=seen.status))
    has_run_off = is_status(seen.status, Status.UNBOUNDED)
    # Sizes at a point that has run off say nothing of the problem, but they do judge that point.
    measured = replace(rounds, sizes=sizes)
    rounds = replace(rounds, sizes=choose(has_run_off, rounds.sizes, sizes))
    rounds = states.offered(setting, rounds, seen.x, seen.look)
    is_feasible = ~states.broken(setting, measured, seen.look).any()
    new, x = choose(
        rounds.phase < Phase.SEEK,
        _after_solving(setting, rounds, seen, multipliers, is_feasible),
        _after_seeking(setting, rounds, seen, is_feasible),
    )
    is_cut = ~has_run_off
    for status in (Status.RUNNING, Status.CONVERGED, Status.STALLED):
        is_cut &= ~is_status(seen.status, status)
    is_spent = seen.evaluations >= states.budget(setting, new)
    status = first_of(
        (new.kept.is_vouched & (~new.is_running | is_cut | is_spent), Status.CONVERGED),
        (is_cut, seen.status),
        (new.is_running & is_spent, Status.MAX_EVALUATIONS),
        default=new.status,
    )
    new = replace(new, status=status, is_limited=seen.is_limited)
    return states.with_terms(setting, new, new.kept.look), x


def _after_solving(
    setting: Setting,
    rounds: Rounds,
    seen: Progress,
    multipliers: tuple[Array, ...],
    is_feasible: Flag,
) -> tuple[Rounds, Vector]:
    task, tally, look = setting.task, rounds.tally, seen.look
    tolerances = sizing.tolerances(rounds.sizes, setting.limits, task)
    is_soft, has_run_off = rounds.phase == Phase.SOFT, is_status(seen.status, Status.UNBOUNDED)
    has_converged = is_status(seen.status, Status.CONVERGED)
    pulls = penalties.by_side(setting.signs, multipliers)
    slopes = jnp.stack(each(lambda m, w: jnp.max(m / w, initial=0), pulls, rounds.weights))

    # The engines judge their error beside the penalty, which can dwarf f. Here f alone does.
    tol = jnp.maximum(task.tol, settings.default_tol(task.epsilon))
    height = jnp.abs(look.value).astype(tol.dtype)
    error = jnp.where(jnp.isfinite(seen.error), seen.error, 0)
    is_accurate = has_converged & (error <= tol * jnp.maximum(height, rounds.sizes.value))
    bar = jnp.where(jnp.isfinite(seen.error), 2 * error, tol * tol * rounds.sizes.value)
    bar = jnp.maximum(bar, jnp.where(has_converged, tol * height, 0))
    charged = _penalties(rounds, look, tolerances)
    light = (charged.sum() > bar) & (charged >= charged.max() / 100)
    light |= sizing.exceeding(look.excess, tolerances.allowed)
    # For a soft round, the multipliers times the slack are a gap of their own.
    gap = vector.total(
        lambda m, e: jnp.sum(m * jnp.where(m > 0, jnp.abs(e), 0)), pulls, look.excess
    )
    is_vouched = is_accurate & ~light.any() & (~is_soft | (gap <= bar))
    light = jnp.where(is_soft & ~has_run_off, (slopes > 2 / ROOM) & ~is_vouched, light)
    is_light = light.any()

    # One more round may bring the violation within `tol` in its own units too.
    loose = sizing.exceeding(look.excess, tolerances.wanted)
    tightens = is_vouched & loose.any() & ~rounds.kept.is_vouched
    has_stalled = is_status(seen.status, Status.STALLED) | (has_converged & ~is_accurate)
    has_stalled &= ~is_soft
    lighter = jnp.where(slopes > 0, jnp.clip(ROOM * slopes, 1e-4, 1), 1)
    lightens = ~is_light & ~is_vouched & (is_soft | has_stalled) & (lighter.min() < 0.1)
    growth = jnp.where(has_run_off | (tally.light > 0), 100, 10).astype(tol.dtype)
    factors = jnp.where(tightens & loose & ~is_soft, _shortfalls(look.excess, tolerances.wanted), 1)
    factors = jnp.where(light, growth, jnp.where(lightens, lighter, factors))
    fresh = choose(has_run_off, rounds.weights, sizing.weights(rounds.sizes, look))
    weights = tuple(
        jnp.where(light[at], jnp.maximum(factors[at] * old, new), factors[at] * old)
        for at, (old, new) in enumerate(zip(rounds.weights, fresh, strict=True))
    )

    knows_feasible = ~states.broken(setting, rounds, rounds.kept.look).any()
    # A way to infinity may keep beside the feasible set, and the closer the heavier the weights.
    beside = each(lambda room: room * _growth(rounds, seen.x), tolerances.allowed)
    is_beside = (tally.light >= 2) & ~sizing.exceeding(look.excess, beside).any()
    is_unbounded = has_run_off & (is_feasible | is_beside)
    seeks = ~knows_feasible & (tally.sought == 0) & (is_unbounded | (is_light & (tally.light > 0)))
    is_steady = _change(rounds, multipliers) <= STEADY
    stays_soft = is_soft & ~is_steady & (tally.soft + 1 < SOFT_ROUNDS) & has_converged
    phase = first_of(
        (seeks, Phase.SEEK),
        (setting.is_black_box & (is_light | stays_soft | (is_soft & tightens)), Phase.SOFT),
        default=Phase.EXACT,
    )
    tally = tally._replace(
        light=tally.light + is_light.astype(jnp.int32),
        soft=jnp.where(is_light, 0, tally.soft + 1),
        stalled=tally.stalled + has_stalled.astype(jnp.int32),
    )
    gives_up = (tally.light >= LIGHT_ROUNDS) | (tally.stalled >= STALLED_ROUNDS)
    gives_up |= has_stalled & ~is_light & ~lightens
    status = first_of(
        (rounds.kept.is_vouched | (is_vouched & ~tightens), Status.CONVERGED),
        (seeks | tightens, Status.RUNNING),
        (is_unbounded, Status.UNBOUNDED),
        (gives_up, Status.STALLED),
        default=Status.RUNNING,
    )
    # A round that stalls at a feasible point still has an estimate of its error.
    is_kept = is_vouched | (has_stalled & ~is_light & ~rounds.kept.is_vouched)
    is_kept &= is_vouched | (look.value <= rounds.kept.look.value + error.astype(look.value.dtype))
    kept = choose(is_kept, Kept(seen.x, look, seen.error, is_vouched), rounds.kept)
    is_told = is_vouched | ~(rounds.kept.is_vouched | has_run_off)
    multipliers = choose(is_told, multipliers, rounds.multipliers)
    new = replace(rounds, phase=phase, weights=weights, multipliers=multipliers, kept=kept)

    # Light weights can drag x into another valley, so a round that strayed is not built upon.
    near = each(
        lambda size, allowed: sizing.SHAKE * size + allowed, rounds.sizes.rows, tolerances.allowed
    )
    has_strayed = has_run_off | (is_light & sizing.exceeding(look.excess, near).any())
    # Where the violation has no slope, as ‖x‖² = 1 has none at 0, a search would end at once.
    shaken = sizing.probe(rounds.anchor, rounds.start, task, jnp.int32(0))
    x = vector.select(seeks, shaken, vector.select(has_strayed, rounds.anchor, seen.x))
    return replace(new, tally=tally, status=status), x


def _after_seeking(
    setting: Setting, rounds: Rounds, seen: Progress, is_feasible: Flag
) -> tuple[Rounds, Vector]:
    tolerances = sizing.tolerances(rounds.sizes, setting.limits, setting.task)
    is_proved = _penalties(rounds, seen.look, tolerances).sum() > 2 * seen.error
    is_proved |= is_status(seen.status, Status.CONVERGED) & jnp.isinf(seen.error)
    is_hopeless = (rounds.is_hopeless | is_proved) & ~is_feasible
    # Squares lead slowly to 0. If they have come most of the way, the hinges take over again.
    has_fallen = 1e5 * sizing.largest(seen.look.excess) < sizing.largest(
        rounds.terms.softness.widths
    )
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


def _growth(rounds: Rounds, x: Vector) -> Scalar:
    return vector.norm(x) / jnp.maximum(vector.norm(rounds.start), 1)


def _is_astray(setting: Setting, rounds: Rounds, seen: Progress) -> Flag:
    """Whether x is infeasible, and so far off that the constraints are lost in its rounding."""
    is_far = _growth(rounds, seen.x) > float(jnp.finfo(seen.error.dtype).eps) ** -1.5
    return is_far & (rounds.phase < Phase.SEEK) & states.broken(setting, rounds, seen.look).any()


def _penalties(rounds: Rounds, look: Look, tolerances: Tolerances) -> Factors:
    """Of each constraint, beyond what rounding explains."""

    def penalty(weight: Array, excess: Array, rounding: Array) -> Array:
        return jnp.sum(weight * jnp.maximum(excess - rounding, 0))

    return jnp.stack(each(penalty, rounds.terms.weights, look.excess, tolerances.rounding))


def _shortfalls(excess: Sided, wanted: Sided) -> Factors:
    """The violation that a round leaves falls as its weights rise."""
    worst = each(lambda e, w: jnp.max(ratio(e, w), initial=0), excess, wanted)
    return jnp.clip(10 * jnp.stack(worst), 10, 1e4)


def _change(rounds: Rounds, multipliers: tuple[Array, ...]) -> Scalar:
    """Of the multipliers, as a share of them, in the units of f."""

    def work(pulls: tuple[Array, ...]) -> Scalar:
        return vector.total(lambda m, size: jnp.sum(jnp.abs(m) * size[0]), pulls, rounds.sizes.rows)

    return ratio(work(vector.subtract(multipliers, rounds.multipliers)), work(multipliers))
