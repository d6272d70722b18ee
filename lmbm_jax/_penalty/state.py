"""The state that the penalty method carries from one penalty iteration to the next."""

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
from lmbm_jax._problem.terms import Augmentation, Terms, Values
from lmbm_jax._status import Code, Status, first_of, is_status
from lmbm_jax._task import Count, Task, Value

# The width of the augmented Lagrangian's quadratic piece times the weight, relative to f's size.
QUADRATIC_WIDTH = 0.1
# A quadratic piece so many times as wide as the largest violation gives least squares.
LEAST_SQUARES_WIDTH = 1e3
# The fewest evaluations between two checks of a penalty iteration.
STRIDE = 16
# The evaluations that the iteration leaves for the check of its last point.
RESERVE = 1
# It leaves so many more for a projection, if they are at most one in `STRIDE` of the budget.
PROJECTION = 8


class Merit:
    """The merit functions that a penalty iteration can minimize."""

    EXACT_PENALTY = 0  # f plus the ℓ1 penalty
    AUGMENTED = 1  # the augmented Lagrangian, with slopes capped at the weights
    RESTORATION = 2  # feasibility restoration: the ℓ1 penalty alone
    LEAST_SQUARES = 3  # feasibility restoration: the squared violations in their own units


class Setting(eqx.Module):
    task: Task
    limits: Sided
    signs: Signs = eqx.field(static=True)
    is_black_box: bool = eqx.field(static=True)  # whether the run has no smoothing continuation


class Incumbent(NamedTuple):
    """The best feasible point, or while there is none, the least violating one."""

    x: Vector
    values: Values
    error: Scalar
    is_verified: Flag  # `error` rests on a bound or on a solved Newton system
    is_optimal: Flag  # it is feasible, and a test of optimality passed


class Counters(NamedTuple):
    """The numbers of penalty iterations that ended in each way."""

    increases: Count  # with weights that were too small
    updates: Count  # consecutive ones whose weights were large enough
    stalled: Count
    restored: Count  # with feasibility restored


class Penalty(eqx.Module):
    merit: Code
    terms: Terms
    weights: Sided  # for the merit functions that include f
    sizes: Sizes
    absolute_tol: Sided  # what is added to the tolerance of rows that have no size
    peak: Sided  # the largest violation at the end of a penalty iteration
    multipliers: tuple[Array, ...]
    start: Vector  # of the first penalty iteration
    start_value: Value  # f there
    tol_share: Scalar  # It is below 1 if the equalities fix nearly all of f.
    fallback: Vector  # `start`, or the feasible point that restoration found
    incumbent: Incumbent
    counters: Counters
    status: Code
    is_limited: Flag  # by rounding
    is_locally_infeasible: Flag  # the least violation has been found, and is not 0
    next_check: Count  # the evaluations of this penalty iteration at which a check is due
    evaluations: Count  # all but those of this penalty iteration's steps, and likewise:
    iterations: Count
    products: Count

    @property
    def is_running(self) -> Flag:
        return is_status(self.status, Status.RUNNING)


def init(
    setting: Setting,
    x: Vector,
    here: Values,
    sizes: Sizes,
    evaluations: Count,
    is_heavy: Flag | bool = False,
) -> Penalty:
    """Return the state before the first penalty iteration.

    `is_heavy` asks for first weights as large as the precision allows, which suits Newton steps.
    """
    dtype = sizes.value.dtype
    abs_f = jnp.where(sizing.is_plausible(here.value, dtype), jnp.abs(here.value), 0).astype(dtype)
    size = jnp.where(sizes.value > 0, sizes.value, jnp.where(abs_f > 0, abs_f, 1))
    sizes = sizes._replace(value=size)
    count, no, weights = jnp.int32(0), jnp.bool_(False), sizing.weights(sizes, here)
    factor = jnp.where(is_heavy, sizing.heavy_factor(setting.task), 1).astype(dtype)
    weights = each(lambda weight: factor * weight, weights)
    is_finite = jnp.isfinite(here.value) & (sizing.largest(here.residual) < jnp.inf)
    status = first_of(
        (evaluations >= setting.task.max_evaluations - RESERVE, Status.MAX_EVALUATIONS),
        default=Status.RUNNING,
    )
    penalty = Penalty(
        merit=jnp.int32(Merit.AUGMENTED if setting.is_black_box else Merit.EXACT_PENALTY),
        terms=Terms(sizes.value, weights, Augmentation(weights, weights)),
        weights=weights,
        sizes=sizes,
        absolute_tol=vector.zeros_like(weights),
        peak=vector.zeros_like(weights),
        multipliers=penalties.signed(setting.signs, vector.zeros_like(weights)),
        start=x,
        start_value=here.value,
        tol_share=jnp.ones_like(size),
        fallback=x,
        incumbent=Incumbent(x, here, jnp.full_like(sizes.value, jnp.inf), no, no),
        counters=Counters(count, count, count, count),
        status=first_of((~is_finite, Status.NONFINITE_VALUE), default=status),
        is_limited=no,
        is_locally_infeasible=no,
        next_check=jnp.int32(STRIDE),
        evaluations=evaluations,
        iterations=count,
        products=count,
    )
    return with_terms(setting, penalty, here)


def with_terms(setting: Setting, penalty: Penalty, here: Values) -> Penalty:
    """Set the terms of the merit function, for a penalty iteration that starts `here`."""
    merit, sizes = penalty.merit, penalty.sizes
    far = jnp.maximum(
        LEAST_SQUARES_WIDTH * sizing.largest(here.residual),
        jnp.finfo(sizes.value.dtype).tiny ** 0.5,
    )
    uniform = each(lambda weight: jnp.full_like(weight, 1 / far), penalty.weights)
    restoring = choose(
        merit == Merit.RESTORATION, each(lambda w: w / sizes.value, penalty.weights), uniform
    )
    weights, is_augmented = (
        choose(merit < Merit.RESTORATION, penalty.weights, restoring),
        merit == Merit.AUGMENTED,
    )
    otherwise = jnp.where(merit == Merit.LEAST_SQUARES, far, 0)
    widths = each(
        lambda w: jnp.where(is_augmented, QUADRATIC_WIDTH * sizes.value / w, otherwise), weights
    )
    sided_multipliers = penalties.by_side(setting.signs, penalty.multipliers)
    slopes = each(
        lambda m, w: jnp.where(is_augmented, jnp.minimum(m / w, 1), 0), sided_multipliers, weights
    )
    share = (merit < Merit.RESTORATION).astype(sizes.value.dtype)
    return replace(penalty, terms=Terms(share, weights, Augmentation(widths, slopes)))


def reference_value(penalty: Penalty) -> Value:
    """Return the value from which the total decrease is measured, or inf for the start value.

    Without it, a later penalty iteration that starts near a minimum of 0 could never tell that f is
    negligible.
    """
    value = penalty.incumbent.values.value
    is_later = (penalty.iterations > 0) & (penalty.merit < Merit.RESTORATION)
    return jnp.where(is_later, value + penalty.sizes.value.astype(value.dtype), jnp.inf)


def budget(task: Task, penalty: Penalty) -> Count:
    """Return the evaluations that the steps of this penalty iteration may take."""
    kept = jnp.minimum(task.max_evaluations // STRIDE, PROJECTION) if task.strategy.smoothed else 0
    return task.max_evaluations - penalty.evaluations - RESERVE - kept


def present(task: Task, penalty: Penalty) -> Task:
    """Return the task of this penalty iteration."""
    return replace(task, tol=task.tol * penalty.tol_share, max_evaluations=budget(task, penalty))


def of_equalities(setting: Setting, multipliers: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return the multipliers with 0 for each row that is not an equality."""

    def kept(multiplier: Array, limits: Array) -> Array:
        is_equal = len(limits) == 2 and limits[0] == -limits[1]
        return jnp.where(is_equal, multiplier, 0)

    return each(kept, multipliers, setting.limits)


def tolerances(setting: Setting, penalty: Penalty) -> Tolerances:
    return sizing.tolerances(penalty.sizes, setting.limits, penalty.absolute_tol, setting.task)


def violated(setting: Setting, penalty: Penalty, values: Values) -> Bool[Array, " constraints"]:
    return sizing.exceeding(values.residual, tolerances(setting, penalty).allowed)


def at_fault(setting: Setting, penalty: Penalty, values: Values) -> Sided:
    """Return the sides for which the message names their constraint."""
    is_off = is_status(penalty.status, Status.NONFINITE_VALUE)

    def fails(residual: Array, allowed: Array) -> Array:
        return ~jnp.where(is_off, residual < jnp.inf, residual <= allowed)

    return each(fails, values.residual, tolerances(setting, penalty).allowed)


def after_check(
    setting: Setting, penalty: Penalty, x: Vector, values: Values, evaluations: Count
) -> Penalty:
    """Record a check of a penalty iteration that goes on, and schedule the next check."""
    following = evaluations + jnp.maximum(STRIDE, evaluations // 4)
    return offered(setting, replace(penalty, next_check=following), x, values)


def closed(
    penalty: Penalty, evaluations: Count, steps: Count, products: Count | int = 0
) -> Penalty:
    """Add the counts of a finished penalty iteration to the totals."""
    return replace(
        penalty,
        next_check=jnp.int32(STRIDE),
        evaluations=penalty.evaluations + evaluations,
        iterations=penalty.iterations + steps,
        products=penalty.products + products,
    )


def growth(penalty: Penalty, x: Vector) -> Scalar:
    return vector.norm(x) / jnp.maximum(vector.norm(penalty.start), 1)


def has_drifted(setting: Setting, penalty: Penalty, x: Vector, values: Values) -> Flag:
    """Return whether restoration has gone far, and yet has left much of the violation.

    Nothing holds x back in restoration, and the tolerances grow with it until they hide any row.
    Rounding may even make the violation 0, where it exceeds all of the incumbent's.
    """
    old = penalty.incumbent.values
    before, after = (sizing.largest(each.residual) for each in (old, values))
    is_hidden = ~sizing.exceeding(old.residual, tolerances(setting, penalty).rounding).any()
    is_far = (penalty.merit == Merit.RESTORATION) & (growth(penalty, x) > 100)
    return is_far & ((100 * after > before) | (is_hidden & (before > 0)))


def offered(setting: Setting, penalty: Penalty, x: Vector, values: Values) -> Penalty:
    """Make this point the incumbent if it is better."""
    old = penalty.incumbent

    def penalized(values: Values) -> Array:
        terms = each(lambda w, e: jnp.sum(w * jnp.maximum(e, 0)), penalty.weights, values.residual)
        return values.value + jnp.sum(jnp.stack(terms)).astype(values.value.dtype)

    holds, held = (~violated(setting, penalty, each).any() for each in (values, old.values))
    is_closer = sizing.largest(values.residual) < sizing.largest(old.values.residual)
    is_better = jnp.where(
        held, holds & (penalized(values) < penalized(old.values)), holds | is_closer
    )
    is_better &= jnp.isfinite(values.value) & ~old.is_optimal
    is_better &= ~has_drifted(setting, penalty, x, values)
    new = Incumbent(x, values, jnp.full_like(old.error, jnp.inf), jnp.bool_(False), old.is_optimal)
    return replace(penalty, incumbent=choose(is_better, new, old))
