"""The evaluations of f itself: at the start, beside it, and in each outer iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds import box as boxes
from lmbm_jax._continuation.state import Continuation, PerSite, Shares, Smoothable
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
    shares: Shares  # at the iterate
    is_complete: Flag  # It is not if the budget has cut it short.
    evaluations: Count  # of the run


def evaluate(f: Smoothable, task: Task, state: State, own: Continuation) -> Evaluation:
    """An outer iteration evaluates f at a second point, f at x, and the duality gap at x.

    Without kinks it needs only f at x, which the steps have given unless there are bounds.
    """
    mu, left = own.parameters.mu, task.max_evaluations - state.evaluations
    is_outer, is_probe = state.phase == Phase.CONTINUATION, state.phase == Phase.PROBE
    is_smoothed = is_outer & (f.sites > 0)
    is_known = is_outer & (not f.sites and task.box is None)
    has_gap = is_smoothed & (left >= 3)
    first = jnp.where(is_probe | (is_smoothed & (left >= 2)), 0, 1).astype(jnp.int32)
    last = jnp.where(is_probe | is_known, 1, 2).astype(jnp.int32)

    def visit(index: Count, old: Evaluation) -> Evaluation:
        x = vector.select(index == 0, _second_point(task, state, own), state.x)
        value, subgradient, distances = f.measure(x)
        distances = jnp.where(jnp.isfinite(distances), distances, 0).astype(mu.dtype)
        return old._replace(
            value=value,
            subgradient=subgradient,
            distances=_by_parameter(distances, mu.size, jnp.max),
            # The probe only serves to measure: it would break a symmetry that the user chose.
            best=old.best.lowered(x, value, ~is_probe),
            sensitivity=jnp.maximum(old.sensitivity, accuracy.sensitivity(x, subgradient)),
        )

    def shares() -> Shares:
        parts = f.shares(state.x, mu)
        return Shares(*(jnp.nan_to_num(_by_parameter(part, mu.size, jnp.sum)) for part in parts))

    nothing, best, sensitivity = (
        Shares(*[jnp.zeros_like(mu)] * 3),
        state.best,
        0 * state.sizes.length,
    )
    if not f.sites and task.box is None:
        best = best.lowered(state.x, state.value, is_known)
        sensitivity = accuracy.sensitivity(state.x, state.bundle.subgradient)
    start = Evaluation(
        value=state.value,
        subgradient=state.bundle.subgradient,
        distances=own.distances,
        best=best,
        sensitivity=sensitivity,
        shares=when(has_gap, shares, nothing) if f.sites else nothing,
        is_complete=has_gap | ~is_smoothed,
        evaluations=state.evaluations + last - first + has_gap.astype(jnp.int32),
    )
    return lax.while_loop(
        lambda carry: carry[0] < last, lambda c: (c[0] + 1, visit(*c)), (first, start)
    )[1]


@jax.jit
def _second_point(task: Task, state: State, own: Continuation) -> Vector:
    """The probe beside the start, or else a prediction of the minimizer of f, or x nudged."""
    is_probe, square, level = state.phase == Phase.PROBE, state.bundle.square, own.parameters.level
    size, length = jnp.abs(state.value).astype(level.dtype), state.sizes.length
    fall = jnp.where(size > 0, size, length * jnp.sqrt(jnp.where(is_probe, square, 0)))
    downhill = jnp.where(is_probe, ratio(jnp.where(is_probe, fall, 0), square), 0)
    # Without a slope, a variable that is 0 has no other way to move.
    least = jnp.where(square > 0, 0, length / vector.size(state.x) ** 0.5)
    # Near a sharp minimum, the minimizer of f_μ is linear in μ.
    onward = ratio(level, own.predictor.level - level)
    # In a long sum, irregular nudges all but cancel.
    common = jnp.where(state.iterations % 2 == 0, 2, -2).astype(onward.dtype)

    def move(x: Array, slope: Array, noise: Array, previous: Array) -> Array:
        probe = PROBE * (jnp.where(x == 0, least, jnp.abs(x)) * noise - downhill * slope)
        nudge = task.epsilon * x * (NUDGE * noise + common)
        near = jnp.where(onward > 0, onward * (x - previous), nudge)
        return x + jnp.where(is_probe, probe, near)

    parts = state.x, state.bundle.subgradient, vector.pattern(state.x), own.predictor.previous
    return boxes.clip(task.box, each(move, *parts))


def _by_parameter(values: Array, count: int, combine: Callable[..., Array]) -> PerSite:
    """From one value for each site to one for each of so many smoothing parameters."""
    if not values.size:
        return jnp.zeros(count, values.dtype)
    return combine(jnp.pad(values, (0, -values.size % count)).reshape(-1, count), 0)
