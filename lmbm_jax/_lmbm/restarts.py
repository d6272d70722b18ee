"""The outer loop for f as written: Step 4 of Algorithm 1, and restarts after a stagnation.

A small w says only that nothing is to be gained within the reach of D, and D may have shrunk too
soon. The paper therefore tests q too, which does not depend on D. A full matrix has no unit for q.
It restarts with a D that is as large as rounding allows, and succeeds if w becomes small again and
f has not fallen on the way.

Near a minimum, the SR1 update drives w to 0 by making D singular, and q stays large. So every
other restart of limited memory takes null steps within a tiny radius, and learns no pair. These
shorten the aggregate itself, which either proves optimality or gives a direction of descent.
"""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._bounds import box as boxes
from lmbm_jax._bounds import interior, penalty
from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose, when
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.iteration import Subproblem
from lmbm_jax._lmbm.line_search import Tolerances
from lmbm_jax._lmbm.state import Best, State
from lmbm_jax._metrics import diagonal, full, limited
from lmbm_jax._metrics.metric import Choice, Metrics
from lmbm_jax._status import Kind, Phase, Status, first_of, is_status
from lmbm_jax._task import Count, Task, Value

# A decrease below this share of the allowed error is negligible.
NEGLIGIBLE = 1e-3
# The run has stalled after so many restarts in a row that gain nothing.
RETRIES = 3
# ‖ξ̃‖ times the size of x bounds the error of a convex f, but overstates it by this factor or more.
OVERSTATEMENT = 10
# x is at rest after a serious step that is shorter than this share of its norm.
AT_REST = 0.01
# The share of the allowed error that moving a variable onto its bound may cost.
SNAPPING = 0.1


class Restarts(eqx.Module):
    count: Count  # It is 0 until f shows a slope, and then 1 until the first restart.
    fruitless: Count  # restarts in a row that have gained nothing
    first_value: Value  # the lowest f at the last restart
    start: Vector | None  # |x₁|, since a minimizer at 0 has no size of its own
    passes: Flag  # whether the last step passed the tests of w and q


def init(task: Task, state: State) -> Restarts:
    start = None if task.strategy.exact == "full" else each(jnp.abs, state.x)
    return Restarts(jnp.int32(0), jnp.int32(0), state.best.value, start, jnp.bool_(False))


def budget(task: Task) -> Count:
    """Return the evaluations that the steps may take. With bounds, one is kept for `snapped`."""
    return task.max_evaluations - int(task.box is not None)


def subproblem(task: Task, state: State, choice: Choice) -> Subproblem:
    noise = accuracy.noise(task, state.best.value, state.sizes.sensitivity) / 2
    noise = jnp.where(state.is_restart, 0, noise)
    tolerances = Tolerances(noise, jnp.zeros_like(noise), noise + _negligible(task, state))
    left = jnp.maximum(budget(task) - state.evaluations, state.is_restart.astype(jnp.int32))
    return Subproblem(choice, _box(task), tolerances, left)


def _box(task: Task) -> Box | None:
    """Return the box for the trial points. A full matrix has an exact penalty in its place."""
    return None if task.box is None or task.strategy.exact == "full" else interior.inner(task.box)


def _lowest(state: State) -> Value:
    return jnp.where(jnp.isfinite(state.best.value), state.best.value, 0)


def _allowed(task: Task, state: State) -> Scalar:
    return accuracy.allowed(task, state.sizes, _lowest(state))


def _negligible(task: Task, state: State) -> Scalar:
    noise = accuracy.noise(task, _lowest(state), state.sizes.sensitivity) / 2
    return jnp.maximum(NEGLIGIBLE * _allowed(task, state), noise)


def _is_small(task: Task, state: State, error: Scalar) -> tuple[Flag, Flag]:
    """Return whether this error is allowed, and whether f is as good as 0."""
    value, allowed = _lowest(state), _allowed(task, state)
    size = jnp.abs(value).astype(error.dtype)
    # Neither rounding nor an underflow may be what has made the error small.
    least = accuracy.noise(task, value, state.sizes.sensitivity) / 4
    least = jnp.maximum(least, float(jnp.finfo(error.dtype).tiny) / NEGLIGIBLE)
    is_zero = accuracy.is_lost_in_rounding(task, state.sizes, value, jnp.maximum(error, size))
    is_allowed = jnp.maximum(error, least) <= allowed
    return is_zero | is_allowed, is_zero | (is_allowed & (size <= allowed))


def after_step(task: Task, state: State, own: Restarts) -> tuple[State, Restarts]:
    """Measure f at the new iterate, make the test of Step 4, and see whether the steps go on."""
    bundle, report, old = state.bundle, state.report, state.sizes
    sensitivity = accuracy.sensitivity(state.x, bundle.subgradient)

    def variation() -> Scalar:
        return accuracy.variation(report.gain, bundle.subgradient, sensitivity)

    is_first = (old.variation == 0) & (report.kind != Kind.RESTART)
    sizes = replace(
        old, sensitivity=sensitivity, variation=when(is_first, variation, old.variation)
    )
    state = replace(state, sizes=sizes)
    pauses = (own.count == 0) | state.stall.is_stagnant | ~jnp.isfinite(state.value)
    pauses |= (state.evaluations >= budget(task)) | accuracy.is_unbounded(
        sizes, state.norm, state.value
    )

    if (metric := state.metrics.limited) is None or own.start is None:
        pauses |= (report.desired_decrease <= _negligible(task, state)) & (bundle.square > 0)
    else:
        is_small, is_zero = _is_small(task, state, report.remaining)
        passes = when(is_small & ~is_zero, lambda: _is_stationary(task, state, own), is_zero)
        own = replace(own, passes=passes & (report.desired_decrease > 0))
        assert metric.radius is not None
        has_gained = _lowest(state) < own.first_value - _negligible(task, state).astype(
            old.start_value.dtype
        )
        pauses |= passes | ((metric.radius > 0) & has_gained)
        start = metric.start
        learns = report.kind == Kind.SERIOUS
        start = replace(
            start, is_invariant=start.is_invariant | (learns & start.has_unlike_variables())
        )
        state = replace(state, metrics=replace(state.metrics, limited=replace(metric, start=start)))
    return replace(state, phase=first_of((pauses, Phase.RESTART), default=state.phase)), own


def stationarity(task: Task, state: State, own: Restarts) -> Scalar:
    """Return q of eq. (8), in the units of f. A full matrix stands for the paper's I itself."""
    if own.start is None:
        return state.report.desired_decrease / 2
    return _residual(task, state, own) + state.bundle.locality


def _residual(task: Task, state: State, own: Restarts) -> Scalar:
    """Return Σ|ξ̃ᵢ|rᵢ, which bounds the decrease along ξ̃ if each variable moves by its size rᵢ."""
    aggregate = _unblocked(task, state.x, state.bundle.aggregate)
    return dot(each(jnp.abs, aggregate), _variable_sizes(state, own))


def _variable_sizes(state: State, own: Restarts) -> Vector:
    """Return the size of each variable, now or at the start.

    A variable may be small only because it has yet to move. So no size is below the geometric mean
    of all sizes, taken in the units that H has learned. Variables that start at 0 pull that mean
    down until they move, so theirs is the arithmetic one.
    """
    assert state.metrics.limited is not None and own.start is not None
    bundle, units = state.bundle, each(jnp.sqrt, state.metrics.limited.start.invariant_entries())
    sizes = each(lambda x, start: jnp.maximum(jnp.abs(x), start), state.x, own.start)
    ratios = each(jnp.divide, sizes, units)
    logs = each(lambda size: jnp.log(jnp.where(size > 0, size, 1)), ratios)
    total, total_log, count = vector.sums(ratios, logs, each(jnp.sign, sizes))
    # At a kink that lies at 0, x has no size. The distance over which f varies takes its place.
    least = ratio(state.sizes.variation, dot(units, each(jnp.abs, bundle.subgradient)))
    least = jnp.where((bundle.null_steps > 0) | (count == 0), least, 0)
    geometric = jnp.where(count > 0, jnp.exp(ratio(total_log, count)), 0)

    def floored(size: Array, unit: Array, start: Array) -> Array:
        mean = jnp.where(start > 0, geometric, ratio(total, count))
        return jnp.maximum(size, jnp.maximum(mean, least) * unit)

    return each(floored, sizes, units, own.start)


def _is_stationary(task: Task, state: State, own: Restarts) -> Flag:
    """Make the test of q, for a w that has passed its own."""
    value, report, allowed = _lowest(state), state.report, _allowed(task, state)
    # Near a smooth minimum the error goes with the square of the gradient, so rounding ends the
    # descent while the gradient is still large. Only then is curvature assumed: a long, flat
    # valley has little. An aggregate must always bound the error by itself.
    is_spent = report.desired_decrease <= accuracy.noise(task, value, jnp.zeros_like(allowed))
    is_spent = (state.bundle.null_steps == 0) & (is_spent | state.stall.is_stagnant)
    bend = jnp.minimum(accuracy.spread(state.sizes, value), jnp.abs(value).astype(allowed.dtype))
    curved = jnp.where(is_spent, jnp.sqrt(allowed) * jnp.sqrt(bend), 0)
    # The test looks only as far as the size of x, which means nothing while x still moves far.
    is_at_rest = (report.kind != Kind.SERIOUS) | (report.length <= AT_REST * state.norm)
    return is_at_rest & (
        _residual(task, state, own) <= jnp.maximum(OVERSTATEMENT * allowed, curved)
    )


def decide(
    task: Task, state: State, own: Restarts, weights: Vector | None
) -> tuple[State, Restarts, Vector | None]:
    """Begin, stop or restart. `weights` are those of the exact penalty for the bounds."""
    bundle, report, value, is_new = state.bundle, state.report, _lowest(state), own.count == 0
    is_unmeasured = is_new & (state.sizes.length == 0)
    length = accuracy.start_length(task, value, state.norm, jnp.sqrt(bundle.square))
    length = jnp.where(is_unmeasured & ~jnp.isfinite(state.value), 0, length)
    sizes = replace(
        state.sizes,
        start_value=jnp.where(jnp.isinf(state.sizes.start_value), value, state.sizes.start_value),
        length=jnp.where(
            is_new & (is_unmeasured | (bundle.square > 0)), length, state.sizes.length
        ),
    )
    gain = (own.first_value - value).astype(length.dtype)
    is_fruitless = ~is_new & (gain <= _negligible(task, state))
    fruitless = jnp.where(is_fruitless, own.fruitless + 1, 0)
    passes = own.passes
    if own.start is None:
        is_confirmed = (own.count > 1) & (
            gain <= jnp.maximum(_allowed(task, state) / 2, _negligible(task, state))
        )
        passes = is_confirmed & _is_small(task, state, report.desired_decrease)[0]
        passes &= bundle.square > 0

    # A search along 0 has failed: f is no lower on either side of x, or bounds hold all variables.
    has_slope = vector.total(
        lambda g: jnp.any(g != 0), _unblocked(task, state.x, bundle.subgradient)
    )
    # From a point on a bound, the direction leads into the inner box, and w is just below 0.
    is_level = (report.kind == Kind.FAILED) & (report.desired_decrease <= 0) & ~has_slope
    # A plateau above the best point says nothing of that point.
    is_level &= (state.value - value).astype(length.dtype) <= _allowed(task, state)
    is_finite = jnp.isfinite(state.value)
    # A slope may be infinite on a bound, as that of a root is. The start then moves inside.
    is_pushed = is_unmeasured & ~is_finite & (state.evaluations == 1)
    is_pushed &= task.box is not None and interior.can_push(task.box, state.x) & (
        task.max_evaluations > 2
    )
    has_subgradient = is_finite | ~is_unmeasured | is_pushed
    invalid = accuracy.start_status(state.best.value, state.norm, has_subgradient)
    status = first_of(
        (~is_status(invalid, Status.RUNNING), invalid),
        (accuracy.is_unbounded(sizes, state.norm, value), Status.UNBOUNDED),
        (is_finite & (passes | is_level), Status.CONVERGED),
        (state.evaluations >= budget(task), Status.MAX_EVALUATIONS),
        ((fruitless >= RETRIES) | (is_new & state.stall.is_stagnant & ~is_pushed), Status.STALLED),
        default=Status.RUNNING,
    )
    snaps = is_status(invalid, Status.RUNNING) & (state.evaluations < task.max_evaluations)
    phase = first_of(
        (is_status(status, Status.RUNNING), Phase.EXACT_STEPS),
        (snaps & (task.box is not None), Phase.SNAPPING),
        default=Phase.END,
    )
    state = replace(state, sizes=sizes, status=status, phase=phase)
    begins = is_new & is_finite & (bundle.square > 0)
    restarts = (~is_new | ~is_finite) & (phase == Phase.EXACT_STEPS)
    x = state.best.x
    if task.box is not None and weights is not None:
        snapped = penalty.snapped(task.box, weights, x, SNAPPING * _allowed(task, state))
        x = vector.select(is_finite, snapped, x)
        weights = vector.select(restarts, vector.zeros_like(weights), weights)
    if task.box is not None:
        x = vector.select(is_pushed, interior.pushed(task.box, x), x)
    state = replace(
        state,
        x=vector.select(restarts, x, state.x),
        is_restart=restarts,
        metrics=choose(
            restarts & ~is_pushed, _fresh(task, state, own), started(task, state, begins)
        ),
    )
    count = own.count + ((begins | restarts) & ~is_pushed).astype(jnp.int32)
    return state, Restarts(count, fruitless, value, own.start, jnp.bool_(False)), weights


def _unblocked(task: Task, x: Vector, subgradient: Vector) -> Vector:
    return boxes.restrict(boxes.unblocked(_box(task), x, subgradient), subgradient)


def started(task: Task, state: State, now: Flag) -> Metrics:
    """Return the metrics with a first full matrix, unless they have one or need none.

    In that matrix, each variable alone may change f by its whole size.
    """
    if (old := state.metrics.full) is None:
        return state.metrics
    subgradient = state.bundle.subgradient
    spread = dot(each(jnp.abs, subgradient), each(jnp.abs, state.x))
    spread = jnp.maximum(jnp.abs(_lowest(state)).astype(spread.dtype), spread)
    spread = jnp.where(spread > 0, spread, 1)
    new = full.empty(state.x, jnp.sqrt(spread), limited.FIRST_STEP * spread / full.GROWTH)
    new = choose(now & (old.unit == 0), full.fitted(new, subgradient)[0], old)
    return replace(state.metrics, full=new)


def _fresh(task: Task, state: State, own: Restarts) -> Metrics:
    """Return the metric of a restart."""
    metrics, negligible = state.metrics, _negligible(task, state)
    decrease = jnp.maximum(_allowed(task, state), negligible)
    if task.strategy.exact == "full":
        unit = full.largest_unit(negligible, task.epsilon)
        return replace(metrics, full=full.empty(state.x, unit, decrease))
    assert metrics.limited is not None and metrics.limited.radius is not None
    # Subgradients from within this radius have a locality that does no harm.
    size = jnp.maximum(state.norm, state.sizes.length)
    slope = jnp.minimum(
        jnp.sqrt(state.bundle.square), accuracy.spread(state.sizes, _lowest(state)) / size
    )
    radius = ratio(decrease, slope) + 16 * task.epsilon * state.norm
    radius = jnp.where(metrics.limited.radius > 0, 0, radius)
    # H has learned to ignore the slope across a kink, which q does not. So it takes the sizes of q.
    start = metrics.limited.start
    start = choose(radius > 0, diagonal.of_sizes(start, _variable_sizes(state, own)), start)
    return replace(metrics, limited=limited.cleared(replace(metrics.limited, start=start), radius))


def snapped(task: Task, state: State, weights: Vector | None) -> Vector:
    """Return the best point, with the variables that lie beside a bound put on it."""
    assert task.box is not None
    if weights is None:
        return interior.snapped(task.box, state.best.x)
    return penalty.snapped(task.box, weights, state.best.x, SNAPPING * _allowed(task, state))


def after_snapping(task: Task, state: State, x: Vector, value: Value) -> State:
    """End the run at x, unless f is higher there by more than its own rounding."""
    lowest = state.best.value
    most = jnp.minimum(lowest + 4 * task.epsilon * jnp.abs(lowest), state.sizes.start_value)
    return replace(
        state,
        best=choose(jnp.isfinite(value) & (value <= most), Best(x, value), state.best),
        evaluations=state.evaluations + 1,
        phase=jnp.int32(Phase.END),
    )
