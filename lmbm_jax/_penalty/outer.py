"""The outer loop of the penalty method ends a penalty iteration and chooses the next."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty import termination
from lmbm_jax._penalty import weights as weighing
from lmbm_jax._penalty.sizes import Sizes
from lmbm_jax._penalty.state import Incumbent, Merit, Penalty, Setting
from lmbm_jax._penalty.termination import Progress
from lmbm_jax._problem import terms
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Values
from lmbm_jax._status import Status, first_of, is_status

# The most penalty iterations whose weights prove too small, and the most that may stall.
MAX_INCREASES, MAX_STALLS = 16, 3
# The most multiplier updates in a row, and the relative change at which they have converged.
MAX_UPDATES, MULTIPLIER_TOL = 4, 1e-3

Multipliers = tuple[Array, ...]


def is_over(setting: Setting, penalty: Penalty, seen: Progress) -> Flag:
    """Return whether the iteration has ended, or more of its steps would be wasted."""
    budget = states.budget(setting.task, penalty)
    needs_increase = termination.penalties(setting, penalty, seen.values).sum() > 4 * seen.error
    is_found = sizing.largest(seen.values.residual) <= 0
    is_long = seen.evaluations > budget // 4
    is_wasted = jnp.where(penalty.merit == Merit.AUGMENTED, is_long, needs_increase)
    is_settled = is_found | (needs_increase & seen.is_verified)
    is_wasted = jnp.where(penalty.merit >= Merit.RESTORATION, is_settled, is_wasted)
    is_wasted |= (penalty.is_locally_infeasible & is_long) | _is_diverging(setting, penalty, seen)
    return is_wasted | (seen.evaluations >= budget) | ~is_status(seen.status, Status.RUNNING)


def updated_multipliers(setting: Setting, penalty: Penalty, values: Values) -> Multipliers:
    """Apply the update of the method of multipliers, if this is an augmented Lagrangian."""
    updated = terms.multipliers(setting.signs, penalty.terms, values)
    return choose(penalty.merit == Merit.AUGMENTED, updated, penalty.multipliers)


def following(
    setting: Setting, penalty: Penalty, seen: Progress, sizes: Sizes, multipliers: Multipliers
) -> tuple[Penalty, Vector]:
    """Return the next penalty iteration and its start, or the state with the final status."""
    is_diverging = _is_diverging(setting, penalty, seen) & is_status(seen.status, Status.RUNNING)
    overflows = is_status(seen.status, Status.NONFINITE_VALUE)
    overflows |= is_status(seen.status, Status.NONFINITE_SUBGRADIENT)
    # After a step or an increase of the weights, x0 is not at fault.
    overflows &= (penalty.counters.increases > 0) | (penalty.iterations > 0)
    cases = (is_diverging, Status.UNBOUNDED), (overflows, Status.STALLED)
    seen = seen._replace(status=first_of(*cases, default=seen.status))

    sizes = sizes._replace(value=jnp.where(sizes.value > 0, sizes.value, penalty.sizes.value))
    measured = replace(
        penalty, sizes=sizes, peak=each(jnp.maximum, penalty.peak, seen.values.residual)
    )
    measured = replace(
        measured, absolute_tol=_absolute_tol(setting, measured, seen.values, multipliers)
    )
    is_feasible = ~states.violated(setting, measured, seen.values).any()
    # Sizes at a point that has diverged serve to test it, but say nothing of the problem.
    has_diverged = is_status(seen.status, Status.UNBOUNDED)
    has_drifted = states.has_drifted(setting, measured, seen.x, seen.values)
    offered = states.offered(setting, choose(has_diverged, penalty, measured), seen.x, seen.values)
    penalty, is_feasible = choose(has_drifted, penalty, offered), is_feasible & ~has_drifted
    new, x = choose(
        penalty.merit < Merit.RESTORATION,
        _after_solving(setting, penalty, seen, multipliers, is_feasible),
        _after_restoration(setting, penalty, seen, is_feasible),
    )
    is_interrupted = ~has_diverged
    for status in (Status.RUNNING, Status.CONVERGED, Status.STALLED):
        is_interrupted &= ~is_status(seen.status, status)
    is_spent = seen.evaluations >= states.budget(setting.task, new)
    status = first_of(
        (
            new.incumbent.is_optimal & (~new.is_running | is_interrupted | is_spent),
            Status.CONVERGED,
        ),
        (is_interrupted, seen.status),
        (new.is_running & is_spent, Status.MAX_EVALUATIONS),
        default=new.status,
    )
    new = replace(new, status=status, is_limited=seen.is_limited)
    return states.with_terms(setting, new, new.incumbent.values), x


def _absolute_tol(
    setting: Setting, penalty: Penalty, values: Values, multipliers: Multipliers
) -> Sided:
    """Return an absolute tolerance for the rows that have no size to be measured against.

    That is the case if all the variables of a row are 0 at the solution. Then `tol` itself serves,
    provided that the penalty enforces the row: its multiplier is below the weight, or without
    smoothing, its violation has all but vanished.
    """
    tol, sided_multipliers = sizing.tol_of(setting.task), terms.by_side(setting.signs, multipliers)
    has_slopes = (penalty.merit != Merit.LEAST_SQUARES) & (not setting.is_black_box)

    def of_row(
        size: Array, residual: Array, multiplier: Array, weight: Array, peak: Array
    ) -> Array:
        is_enforced = jnp.where(has_slopes, multiplier < 0.9 * weight, residual <= 1e-3 * peak)
        return jnp.where(is_enforced, jnp.minimum(tol, 4 * size), 0)

    return each(
        of_row,
        penalty.sizes.rows,
        values.residual,
        sided_multipliers,
        penalty.terms.weights,
        penalty.peak,
    )


def _after_solving(
    setting: Setting, penalty: Penalty, seen: Progress, multipliers: Multipliers, is_feasible: Flag
) -> tuple[Penalty, Vector]:
    counters, values, old = penalty.counters, seen.values, penalty.incumbent
    sided_multipliers = terms.by_side(setting.signs, multipliers)
    allowed = states.tolerances(setting, penalty).allowed
    found = termination.test(setting, penalty, seen, sided_multipliers)
    is_augmented, needs_increase = penalty.merit == Merit.AUGMENTED, found.too_small.any()
    smaller, lowers = weighing.lowered(setting, penalty, found, seen, sided_multipliers)
    lowers &= ~needs_increase & ~found.is_optimal & (is_augmented | found.has_stalled)

    # A diverging path may stay near the feasible set, and the nearer the larger the weights.
    beside = each(lambda room: room * states.growth(penalty, seen.x), allowed)
    is_beside = (counters.increases >= 2) & ~sizing.exceeding(values.residual, beside).any()
    is_unbounded = found.has_diverged & (is_feasible | is_beside)
    restores = (
        states.violated(setting, penalty, old.values).any()
        & (counters.restored == 0)
        & ~old.is_optimal
    )
    restores &= is_unbounded | (needs_increase & ((counters.increases > 0) | found.has_stalled))
    stays_augmented = (_change(penalty, multipliers) > MULTIPLIER_TOL) & (
        counters.updates + 1 < MAX_UPDATES
    )
    stays_augmented = found.tightens | (stays_augmented & is_status(seen.status, Status.CONVERGED))
    stays_augmented &= ~old.is_optimal
    augments = setting.is_black_box & (needs_increase | (is_augmented & stays_augmented))
    counters = counters._replace(
        increases=counters.increases + needs_increase.astype(jnp.int32),
        updates=jnp.where(needs_increase, 0, counters.updates + 1),
        stalled=counters.stalled + found.has_stalled.astype(jnp.int32),
    )
    gives_up = (counters.increases >= MAX_INCREASES) | (counters.stalled >= MAX_STALLS)
    gives_up |= found.has_stalled & ~needs_increase & ~lowers
    status = first_of(
        ((old.is_optimal | found.is_optimal) & ~found.tightens, Status.CONVERGED),
        (restores | found.tightens, Status.RUNNING),
        (is_unbounded, Status.UNBOUNDED),
        (gives_up, Status.STALLED),
        default=Status.RUNNING,
    )

    # A penalty iteration that stalls at a feasible point still has an estimate of its error.
    is_no_worse = values.value <= old.values.value + seen.error.astype(values.value.dtype)
    is_accepted = found.has_stalled & ~needs_increase & ~old.is_optimal
    is_accepted &= jnp.isfinite(seen.error) & is_no_worse & is_feasible
    incumbent = Incumbent(seen.x, values, seen.error, seen.is_verified, found.is_optimal)
    takes_multipliers = found.is_optimal | ~(old.is_optimal | found.has_diverged)
    new = replace(
        penalty,
        merit=first_of(
            (restores, Merit.RESTORATION), (augments, Merit.AUGMENTED), default=Merit.EXACT_PENALTY
        ),
        weights=choose(lowers, smaller, weighing.raised(setting, penalty, found, values)),
        multipliers=choose(takes_multipliers, multipliers, penalty.multipliers),
        incumbent=choose(found.is_optimal | is_accepted, incumbent, old),
        counters=counters,
        status=status,
        tol_share=found.tol_share,
    )

    # Small weights can lead x towards another local minimum, so a very infeasible x is discarded.
    near = each(lambda size, room: sizing.PERTURBATION * size + room, penalty.sizes.rows, allowed)
    is_discarded = found.has_diverged | (
        needs_increase & sizing.exceeding(values.residual, near).any()
    )
    # Where the violation has no slope, as ‖x‖² = 1 has none at 0, restoration would end at once.
    fallback = penalty.fallback
    perturbed = sizing.probe(fallback, sizing.guessed(fallback), setting.task, jnp.int32(0))
    return new, vector.select(restores, perturbed, vector.select(is_discarded, fallback, seen.x))


def _after_restoration(
    setting: Setting, penalty: Penalty, seen: Progress, is_feasible: Flag
) -> tuple[Penalty, Vector]:
    # A search without an estimate of its error must have converged, and to more than rounding.
    is_minimum = is_status(seen.status, Status.CONVERGED) & ~seen.is_limited
    error = jnp.where(is_minimum & jnp.isinf(seen.error), 0, seen.error)
    is_proved = termination.penalties(setting, penalty, seen.values).sum() > 2 * error
    is_locally_infeasible = (penalty.is_locally_infeasible | is_proved) & ~is_feasible
    # Least squares converges slowly. Once most of the violation is gone, the ℓ1 penalty resumes.
    first = sizing.largest(penalty.terms.augmentation.widths) / states.LEAST_SQUARES_WIDTH
    has_fallen = 100 * sizing.largest(seen.values.residual) < first
    is_least_squares = penalty.merit == Merit.LEAST_SQUARES
    restores_again = is_least_squares & has_fallen & (penalty.counters.increases < MAX_INCREASES)
    stops = is_least_squares & ~is_feasible & ~restores_again
    status = first_of(
        (stops & is_locally_infeasible, Status.INFEASIBLE),
        (stops, Status.STALLED),
        default=Status.RUNNING,
    )
    solving = Merit.AUGMENTED if setting.is_black_box else Merit.EXACT_PENALTY
    counters = penalty.counters._replace(
        increases=penalty.counters.increases + restores_again.astype(jnp.int32),
        restored=is_feasible.astype(jnp.int32),
    )
    new = replace(
        penalty,
        merit=first_of(
            (is_feasible, solving), (restores_again, Merit.RESTORATION), default=Merit.LEAST_SQUARES
        ),
        multipliers=vector.zeros_like(penalty.multipliers),
        fallback=vector.select(is_feasible, seen.x, penalty.fallback),
        counters=counters,
        status=status,
        is_locally_infeasible=is_locally_infeasible & ~restores_again,
    )
    return new, vector.select(is_feasible, seen.x, penalty.incumbent.x)


def _is_diverging(setting: Setting, penalty: Penalty, seen: Progress) -> Flag:
    """Return whether x is infeasible, and so large that its rounding hides the constraints."""
    is_far = states.growth(penalty, seen.x) > float(jnp.finfo(seen.error.dtype).eps) ** -1.5
    return (
        is_far
        & (penalty.merit < Merit.RESTORATION)
        & states.violated(setting, penalty, seen.values).any()
    )


def _change(penalty: Penalty, multipliers: Multipliers) -> Scalar:
    """Return the relative change of the multipliers, each divided by its weight."""

    def share(rows: Multipliers) -> Scalar:
        return vector.total(lambda m, w: jnp.sum(jnp.abs(m) / w.max(0)), rows, penalty.weights)

    return ratio(share(vector.subtract(multipliers, penalty.multipliers)), share(multipliers))
