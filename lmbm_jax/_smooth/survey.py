"""The evaluations of f itself: at the start, beside it, and at each review."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import choose, when
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._smooth.state import Copies, Next, Shares, State, Widths
from lmbm_jax._task import Best, Count, Task, Value

# The probe moves each variable by up to this share of itself, and against the subgradient until
# f has fallen by this share.
SHAKE = 0.1
# x is moved by up to so many roundings, since right on a kink the subgradient hides its weight.
NUDGE = 64


class Survey(NamedTuple):
    """At the last point evaluated."""

    value: Value
    subgradient: Vector
    distances: Widths
    best: Best
    sensitivity: Scalar  # the larger of the two if there are two points
    shares: Shares  # at the iterate
    evaluations: Count  # of the run


def take(copies: Copies, task: Task, state: State) -> Survey:
    stage, is_review, is_probe = state.stage, state.next == Next.REVIEW, state.next == Next.PROBE
    is_smoothed = is_review & (copies.sites > 0)
    first = jnp.where(is_probe | is_smoothed, 0, 1).astype(jnp.int32)
    last = jnp.where(is_smoothed | (state.next == Next.EVALUATE), 2, 1).astype(jnp.int32)

    def visit(index: Count, survey: Survey) -> Survey:
        x = vector.select(index == 0, _other_point(state, task), state.x)
        value, subgradient, distances = copies.measure(x)
        distances = jnp.where(jnp.isfinite(distances), distances, 0).astype(stage.widths.dtype)
        return survey._replace(
            value=value,
            subgradient=subgradient,
            distances=_in_slots(distances, stage.widths.size, jnp.max),
            # The probe only serves to measure: it would break a symmetry that the user chose.
            best=_lower(survey.best, x, value, ~is_probe),
            sensitivity=jnp.maximum(survey.sensitivity, sensitivity(x, subgradient)),
        )

    def shares() -> Shares:
        parts = copies.shares(state.x, stage.widths)
        return Shares(*(jnp.nan_to_num(_in_slots(p, stage.widths.size, jnp.sum)) for p in parts))

    nothing = Shares(*[jnp.zeros_like(stage.widths)] * 3)
    start = Survey(
        value=state.value,
        subgradient=state.gradient,
        distances=state.sizes.distances,
        best=state.best if copies.sites else _lower(state.best, state.x, state.value, is_review),
        sensitivity=jnp.where(is_smoothed, 0, sensitivity(state.x, state.gradient)),
        shares=when(is_smoothed, shares, nothing) if copies.sites else nothing,
        evaluations=state.evaluations + last - first + is_smoothed.astype(jnp.int32),
    )
    return lax.while_loop(
        lambda carry: carry[0] < last, lambda c: (c[0] + 1, visit(*c)), (first, start)
    )[1]


def sensitivity(x: Vector, subgradient: Vector) -> Scalar:
    """Σ|ξᵢxᵢ| + |Σξᵢxᵢ|. Terms of one sign make a large sum, whose rounding nothing averages."""
    total, signed = vector.dots_in_one_pass(
        (each(jnp.abs, x), each(jnp.abs, subgradient)), (x, subgradient)
    )
    return jnp.where(jnp.isfinite(total), total + jnp.abs(signed), 0)


def _lower(best: Best, x: Vector, value: Value, eligible: Flag) -> Best:
    return choose(eligible & jnp.isfinite(value) & (value < best.value), Best(x, value), best)


@jax.jit
def _other_point(state: State, task: Task) -> Vector:
    stage, is_probe = state.stage, state.next == Next.PROBE
    height = jnp.abs(state.value).astype(stage.level.dtype)
    square = dot(state.gradient, state.gradient)
    fall = jnp.where(height > 0, height, state.sizes.length * jnp.sqrt(square))
    downhill = jnp.where(is_probe, ratio(fall, square), 0)
    # Near a sharp minimum, the minimizer of the copy is linear in the level. That predicts f's.
    onward = ratio(stage.level, stage.previous_level - stage.level)
    # In a long sum, irregular nudges all but cancel.
    common = jnp.where(state.iterations % 2 == 0, 2, -2).astype(onward.dtype)

    def move(x: Array, slope: Array, noise: Array, previous: Array) -> Array:
        probe = SHAKE * (jnp.abs(x) * noise - downhill * slope)
        nudge = task.epsilon * x * (NUDGE * noise + common)
        near = jnp.where(onward > 0, onward * (x - previous), nudge)
        return x + jnp.where(is_probe, probe, near)

    noise = vector.pattern(state.x)
    return boxes.clip(task.box, each(move, state.x, state.gradient, noise, state.previous))


def _in_slots(values: Array, slots: int, combine: Callable[..., Array]) -> Widths:
    if not values.size:
        return jnp.zeros(slots, values.dtype)
    return combine(jnp.pad(values, (0, -values.size % slots)).reshape(-1, slots), 0)
