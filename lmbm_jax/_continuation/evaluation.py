"""The evaluations of f itself: at the start, beside it, and in each outer iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds import box as boxes
from lmbm_jax._continuation.state import (
    Bound,
    Continuation,
    PerSite,
    Shares,
    Smoothable,
    barrier_of,
    needs_search,
)
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import when
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import Best, State
from lmbm_jax._status import Phase
from lmbm_jax._task import Count, Task, Value

# The probe moves each variable by up to this share of itself, and against the subgradient until
# f has fallen by this share.
PROBE = 0.1
# x is moved by up to so many roundings, since right on a kink the subgradient hides its weight.
NUDGE = 64


class Evaluation(NamedTuple):
    value: Value  # at the last point evaluated, as are the next two
    subgradient: Vector
    distances: PerSite
    best: Best
    sensitivity: Scalar  # the larger of the two if there are two points
    rounding: Scalar  # likewise
    rise: Scalar  # ξᵀs at the last point, for the step s to it from the iterate
    shares: Shares  # at the iterate
    is_complete: Flag  # It is false if the budget has cut it short.
    evaluations: Count  # of the run
    bound: Bound | None = None  # at the iterate
    constant: Value | None = None  # the additive constant of f
    smooth_part: Value | None = None  # at the iterate
    least: Value | None = None  # No value of f is below this.


def evaluate(
    f: Smoothable, task: Task, state: State, own: Continuation, is_pending: Flag
) -> Evaluation:
    """Make the evaluations that the present phase needs.

    An outer iteration evaluates f at a second point, f at x, and the duality gap at x.

    Without kinks it needs only f at x, which the steps have given unless there are bounds. If the
    first μ of a warm start `is_pending`, it needs only the gradient of f_μ, and evaluates nothing.
    """
    mu, left = own.parameters.mu, task.max_evaluations - state.evaluations
    is_outer, is_probe = state.phase == Phase.CONTINUATION, state.phase == Phase.PROBE
    is_smoothed = is_outer & (f.sites > 0) & ~is_pending
    is_known = is_outer & (is_pending | (not f.sites and task.box is None))
    has_gap = is_smoothed & (left >= 3)
    first = jnp.where(is_probe | (is_smoothed & (left >= 2)), 0, 1).astype(jnp.int32)
    last = jnp.where(is_probe | is_known, 1, 2).astype(jnp.int32)

    def visit(index: Count, old: Evaluation) -> Evaluation:
        x = vector.select(index == 0, _second_point(task, state, own), state.x)
        value, subgradient, distances = f.measure(x)
        distances = jnp.where(jnp.isfinite(distances), distances, 0).astype(mu.dtype)
        if f.sites and not f.is_penalty:
            old = _with_rounding(task, old, vector.subtract(x, state.x), (x, value, subgradient))
        return old._replace(
            value=value,
            subgradient=subgradient,
            distances=_by_parameter(distances, mu.size, jnp.max),
            # The probe would break a symmetry that the user chose, so it counts only on a plateau.
            best=old.best.lowered(x, value, ~is_probe | (state.bundle.square == 0)),
            sensitivity=jnp.maximum(old.sensitivity, accuracy.sensitivity(x, subgradient)),
        )

    def shares() -> Shares:
        return Shares(*map(jnp.nan_to_num, f.shares(state.x, mu)))

    nothing = Shares(*[jnp.zeros(f.sites, mu.dtype)] * len(Shares._fields))
    sites = when(has_gap, shares, nothing) if f.sites else nothing
    best, sensitivity = state.best, 0 * state.sizes.length
    if not f.sites and task.box is None:
        best = best.lowered(state.x, state.value, is_known)
        sensitivity = accuracy.sensitivity(state.x, state.bundle.subgradient)
    start = Evaluation(
        value=state.value,
        subgradient=state.bundle.subgradient,
        distances=own.distances,
        best=best,
        sensitivity=sensitivity,
        rounding=jnp.zeros_like(sensitivity),
        rise=jnp.zeros_like(sensitivity),
        shares=Shares(*(_by_parameter(part, mu.size, jnp.sum) for part in sites)),
        is_complete=has_gap | ~is_smoothed,
        evaluations=state.evaluations + last - first + has_gap.astype(jnp.int32),
    )
    seen = lax.while_loop(
        lambda carry: carry[0] < last, lambda c: (c[0] + 1, visit(*c)), (first, start)
    )[1]._replace(constant=f.constant(state.x), smooth_part=f.smooth_part(state.x))
    seen = seen._replace(least=f.least(state.x))
    if not (needs_search(task) and f.has_bound(task.box)):
        return seen
    gradient, barrier = state.bundle.subgradient, barrier_of(task, own.parameters)
    gradient = gradient if barrier is None else barrier.taken_from(state.x, gradient)
    bound = f.bound(state.x, seen.value, gradient, mu, sites.gap, task.box)
    return seen._replace(bound=bound)


def _with_rounding(
    task: Task, old: Evaluation, step: Vector, point: tuple[Vector, Value, Vector]
) -> Evaluation:
    """Take in what rounding x does to f at this point, which lies a `step` from the iterate.

    Perturbing x shows a kink's slope as it is, but that of a stiff square many times too large.
    So its slope counts only as far as twice the change of f exceeds ξᵀs, which for a square is 0.
    """
    (x, value, subgradient), dtype = point, old.rise.dtype
    is_known = jnp.isfinite(old.value) & jnp.isfinite(value)
    change = (jnp.where(is_known, old.value, 0) - jnp.where(is_known, value, 0)).astype(dtype)
    most = jnp.abs(2 * change - old.rise) * (16 / NUDGE / task.epsilon)
    rounding = jnp.maximum(jnp.minimum(old.rounding, most), accuracy.rounding(x, subgradient))
    return old._replace(rounding=rounding, rise=jnp.nan_to_num(vector.dot(subgradient, step)))


@jax.jit
def _second_point(task: Task, state: State, own: Continuation) -> Vector:
    """Return the probe beside the start, a predicted minimizer of f, or x slightly perturbed."""
    is_probe, square, level = state.phase == Phase.PROBE, state.bundle.square, own.parameters.level
    size, length = accuracy.less_constant(state.sizes, state.value), state.sizes.length
    size = jnp.where(size > 0, size, state.sizes.sensitivity)  # Both are free of the units of x.
    fall = jnp.where(size > 0, size, length * jnp.sqrt(jnp.where(is_probe, square, 0)))
    downhill = jnp.where(is_probe, ratio(jnp.where(is_probe, fall, 0), square), 0)
    # Without a slope, a variable that is 0 has no other way to move.
    least = jnp.where(square > 0, 0, length / vector.size(state.x) ** 0.5)
    # Near a sharp minimum, the minimizer of f_μ is linear in μ.
    onward = ratio(level, own.predictor.level - level)
    # In a long sum, random perturbations all but cancel.
    common = jnp.where(state.iterations % 2 == 0, 2, -2).astype(onward.dtype)

    def move(x: Array, slope: Array, noise: Array, previous: Array) -> Array:
        probe = PROBE * (jnp.where(x == 0, least, jnp.abs(x)) * noise - downhill * slope)
        nudge = task.epsilon * x * (NUDGE * noise + common)
        near = jnp.where(onward > 0, onward * (x - previous), nudge)
        return x + jnp.where(is_probe, probe, near)

    parts = state.x, state.bundle.subgradient, vector.pattern(state.x), own.predictor.previous
    return boxes.clip(task.box, each(move, *parts))


def _by_parameter(values: Array, count: int, combine: Callable[..., Array]) -> PerSite:
    """Combine the values of the sites into one for each of `count` smoothing parameters."""
    if not values.size:
        return jnp.zeros(count, values.dtype)
    return combine(jnp.pad(values, (0, -values.size % count)).reshape(-1, count), 0)
