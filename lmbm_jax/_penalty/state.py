"""What is carried from round to round."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty.sizes import Sizes, Tolerances
from lmbm_jax._problem import terms as penalties
from lmbm_jax._problem.constraints import Sided, Signs
from lmbm_jax._problem.terms import Look, Softness, Terms
from lmbm_jax._status import Code, Status, first_of, is_status
from lmbm_jax._task import Count, Task, Value

# The width of a soft penalty times its weight, as a share of the size of f.
SOFT_WIDTH = 0.1
# The width that makes it a square: so many times the largest violation.
FAR = 1e3
# The fewest evaluations between two looks at a round.
STRIDE = 16
# The evaluations that a round's engines leave for a look at where they end.
RESERVE = 1


class Phase:
    """What a round minimizes."""

    EXACT = 0  # f and the hinges
    SOFT = 1  # f and their soft form
    SEEK = 2  # the violations, with the same weights
    CLOSEST = 3  # their squares in their own units, by the Bundle engine


class Setting(eqx.Module):
    task: Task
    limits: Sided
    signs: Signs = eqx.field(static=True)
    is_black_box: bool = eqx.field(static=True)  # whether the Bundle engine runs alone


class Kept(NamedTuple):
    """The best feasible point, or while there is none, the least violating one."""

    x: Vector
    look: Look
    error: Scalar
    is_vouched: Flag  # it is feasible, and a test of optimality passed


class Tally(NamedTuple):
    """The rounds that ended in each way."""

    light: Count  # with weights that were too light
    soft: Count  # soft ones in a row with weights that suited
    stalled: Count
    eased: Count
    sought: Count  # with a feasible point, which was all that they sought


class Penalty(eqx.Module):
    phase: Code
    terms: Terms
    weights: Sided  # for the rounds that include f
    sizes: Sizes
    excuse: Sided  # what is added to the tolerance of rows that have no size
    peak: Sided  # the largest violation at the end of a round
    multipliers: tuple[Array, ...]
    start: Vector  # of the first round
    anchor: Vector  # that, or a feasible point that was sought
    kept: Kept
    tally: Tally
    status: Code
    is_limited: Flag  # by rounding
    is_hopeless: Flag  # the least violation has been found, and is not 0
    next_check: Count  # the evaluations of this round at which the next look is due
    evaluations: Count  # all but those of this round's engines, and likewise:
    iterations: Count
    products: Count

    @property
    def is_running(self) -> Flag:
        return is_status(self.status, Status.RUNNING)


def init(setting: Setting, x: Vector, here: Look, sizes: Sizes, evaluations: Count) -> Penalty:
    dtype = sizes.value.dtype
    height = jnp.where(sizing.is_plausible(here.value, dtype), jnp.abs(here.value), 0).astype(dtype)
    size = jnp.where(sizes.value > 0, sizes.value, jnp.where(height > 0, height, 1))
    sizes = sizes._replace(value=size)
    count, no, weights = jnp.int32(0), jnp.bool_(False), sizing.weights(sizes, here)
    is_finite = jnp.isfinite(here.value) & (sizing.largest(here.excess) < jnp.inf)
    status = first_of(
        (evaluations >= setting.task.max_evaluations - RESERVE, Status.MAX_EVALUATIONS),
        default=Status.RUNNING,
    )
    rounds = Penalty(
        phase=jnp.int32(Phase.SOFT if setting.is_black_box else Phase.EXACT),
        terms=Terms(sizes.value, weights, Softness(weights, weights)),
        weights=weights,
        sizes=sizes,
        excuse=vector.zeros_like(weights),
        peak=vector.zeros_like(weights),
        multipliers=penalties.signed(setting.signs, vector.zeros_like(weights)),
        start=x,
        anchor=x,
        kept=Kept(x, here, jnp.full_like(sizes.value, jnp.inf), no),
        tally=Tally(count, count, count, count, count),
        status=first_of((~is_finite, Status.NONFINITE_VALUE), default=status),
        is_limited=no,
        is_hopeless=no,
        next_check=jnp.int32(STRIDE),
        evaluations=evaluations,
        iterations=count,
        products=count,
    )
    return with_terms(setting, rounds, here)


def with_terms(setting: Setting, rounds: Penalty, here: Look) -> Penalty:
    """Those that its phase calls for, in a round that starts `here`."""
    phase, sizes = rounds.phase, rounds.sizes
    far = jnp.maximum(FAR * sizing.largest(here.excess), jnp.finfo(sizes.value.dtype).tiny ** 0.5)
    even = each(lambda weight: jnp.full_like(weight, 1 / far), rounds.weights)
    seeking = choose(phase == Phase.SEEK, each(lambda w: w / sizes.value, rounds.weights), even)
    weights, is_soft = choose(phase < Phase.SEEK, rounds.weights, seeking), phase == Phase.SOFT
    otherwise = jnp.where(phase == Phase.CLOSEST, far, 0)
    widths = each(lambda w: jnp.where(is_soft, SOFT_WIDTH * sizes.value / w, otherwise), weights)
    pulls = penalties.by_side(setting.signs, rounds.multipliers)
    slopes = each(lambda m, w: jnp.where(is_soft, jnp.minimum(m / w, 1), 0), pulls, weights)
    share = (phase < Phase.SEEK).astype(sizes.value.dtype)
    return replace(rounds, terms=Terms(share, weights, Softness(widths, slopes)))


def height(rounds: Penalty) -> Value:
    """What a later round counts as having fallen from, or inf for its own start.

    Without that, one that starts beside a minimum of 0 could never tell that f is as good as 0.
    """
    value = rounds.kept.look.value
    is_later = (rounds.iterations > 0) & (rounds.phase < Phase.SEEK)
    return jnp.where(is_later, value + rounds.sizes.value.astype(value.dtype), jnp.inf)


def budget(task: Task, rounds: Penalty) -> Count:
    """Of this round's engines."""
    return task.max_evaluations - rounds.evaluations - RESERVE


def task_of(task: Task, rounds: Penalty) -> Task:
    return replace(task, max_evaluations=budget(task, rounds))


def tolerances(setting: Setting, rounds: Penalty) -> Tolerances:
    return sizing.tolerances(rounds.sizes, setting.limits, rounds.excuse, setting.task)


def broken(setting: Setting, rounds: Penalty, look: Look) -> Bool[Array, " constraints"]:
    return sizing.exceeding(look.excess, tolerances(setting, rounds).allowed)


def at_fault(setting: Setting, rounds: Penalty, look: Look) -> Bool[Array, " constraints"]:
    """Those that the message names."""
    is_finite = jnp.stack([jnp.all(excess < jnp.inf) for excess in look.excess])
    is_off = is_status(rounds.status, Status.NONFINITE_VALUE)
    return jnp.where(is_off, ~is_finite, broken(setting, rounds, look))


def looked_at(
    setting: Setting, rounds: Penalty, x: Vector, look: Look, evaluations: Count
) -> Penalty:
    """After a look at a round that goes on, and has made so many evaluations."""
    following = evaluations + jnp.maximum(STRIDE, evaluations // 4)
    return offered(setting, replace(rounds, next_check=following), x, look)


def closed(rounds: Penalty, evaluations: Count, steps: Count, products: Count | int = 0) -> Penalty:
    """With the counts of a round's engines added, which are then done with."""
    return replace(
        rounds,
        next_check=jnp.int32(STRIDE),
        evaluations=rounds.evaluations + evaluations,
        iterations=rounds.iterations + steps,
        products=rounds.products + products,
    )


def offered(setting: Setting, rounds: Penalty, x: Vector, look: Look) -> Penalty:
    """With this point kept, if it is better."""
    old = rounds.kept

    def merit(look: Look) -> Array:
        terms = each(lambda w, e: jnp.sum(w * jnp.maximum(e, 0)), rounds.weights, look.excess)
        return look.value + jnp.sum(jnp.stack(terms)).astype(look.value.dtype)

    holds, held = (~broken(setting, rounds, each).any() for each in (look, old.look))
    is_closer = sizing.largest(look.excess) < sizing.largest(old.look.excess)
    is_better = jnp.where(held, holds & (merit(look) < merit(old.look)), holds | is_closer)
    is_better &= jnp.isfinite(look.value) & ~old.is_vouched
    new = Kept(x, look, jnp.full_like(old.error, jnp.inf), old.is_vouched)
    return replace(rounds, kept=choose(is_better, new, old))
