"""From the first two evaluations of f to the first smoothing parameters and the first metric."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._continuation.evaluation import Evaluation
from lmbm_jax._continuation.state import Continuation, Traits
from lmbm_jax._continuation.subproblem import LEAST_WINDOW
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, dot
from lmbm_jax._lmbm import accuracy, restarts
from lmbm_jax._lmbm.state import State
from lmbm_jax._metrics.diagonal import UNLIKE
from lmbm_jax._status import Phase, Status, first_of, is_status
from lmbm_jax._task import Task

# The first μ of a site, as a share of its distance from its kinks.
FIRST_LEVEL = 0.5
# A site starts on its kinks if its distance is below this share of that at the probe.
ON_KINKS = 1e-4


def after_start(
    traits: Traits, task: Task, state: State, own: Continuation, seen: Evaluation
) -> tuple[State, Continuation]:
    norm, square = vector.norm(state.x), dot(seen.subgradient, seen.subgradient)
    status = accuracy.start_status(seen.value, norm, jnp.isfinite(square))
    is_running = is_status(status, Status.RUNNING)
    # A slope whose square underflows gives no direction.
    is_too_small = (square == 0) & vector.total(lambda g: jnp.any(g != 0), seen.subgradient)
    status = first_of((is_running & is_too_small, Status.STALLED), default=status)
    if (box := task.box) is not None:
        can_move = vector.total(lambda lower, upper: jnp.any(lower < upper), box.lower, box.upper)
        status = first_of((is_running & ~can_move, Status.CONVERGED), default=status)
    subgradient = vector.select(jnp.isfinite(square), seen.subgradient, state.bundle.subgradient)
    length = accuracy.start_length(task, seen.value, norm, jnp.sqrt(square))
    suits = traits.has_kinks or traits.is_smoothable
    state = replace(
        state,
        norm=norm,
        value=seen.value,
        bundle=replace(state.bundle, subgradient=subgradient, square=square),
        sizes=replace(
            state.sizes, start_value=seen.value, length=length, sensitivity=seen.sensitivity
        ),
        phase=jnp.int32(Phase.PROBE if suits else Phase.EXACT_STEPS),
        status=status,
    )
    return state, replace(own, distances=seen.distances)


def after_probe(
    traits: Traits, task: Task, state: State, own: Continuation, seen: Evaluation
) -> tuple[State, Continuation]:
    """A site's own distance sets its μ, so that no variable's size or offset does."""
    sizes, strategy, dtype = state.sizes, task.strategy, state.norm.dtype
    distances = jnp.where(own.distances < ON_KINKS * seen.distances, seen.distances, own.distances)
    change = jnp.where(jnp.isfinite(seen.value), seen.value, jnp.inf) - sizes.start_value
    slope = vector.select(state.bundle.square > 0, state.bundle.subgradient, seen.subgradient)
    variation = accuracy.variation(change.astype(dtype), slope, sizes.sensitivity)

    # Newton steps cost a small problem no more, and steps along the gradient can throw a fit onto
    # a plateau. With bounds they wait for an outer iteration, which gives the barrier its weight.
    only_newton, metrics = strategy.smoothed == ("newton",), state.metrics
    if "newton" in strategy.smoothed and task.box is None:
        is_newton = jnp.bool_(only_newton or (strategy.is_tiny and not traits.has_kinks))
        is_newton |= _has_unlike_slopes(state) if strategy.is_small else False
        metrics = replace(metrics, is_newton=is_newton)
    elif strategy.smoothed == ("full",):
        metrics = restarts.started(task, state, jnp.bool_(True))
    deadline = 0 if only_newton and task.box is not None else 2 * LEAST_WINDOW
    state = replace(
        state,
        metrics=metrics,
        sizes=replace(sizes, variation=jnp.nan_to_num(variation)),
        phase=jnp.int32(Phase.SMOOTHED_STEPS),
    )
    level = jnp.asarray(FIRST_LEVEL * traits.has_kinks, dtype)
    return state, replace(
        own,
        parameters=replace(own.parameters, mu=FIRST_LEVEL * distances, level=level),
        distances=distances,
        decrement=replace(own.decrement, deadline=jnp.int32(deadline)),
    )


def _has_unlike_slopes(state: State) -> Flag:
    least = jnp.sqrt(state.bundle.square) / UNLIKE
    return vector.total(
        lambda g: jnp.any((g != 0) & (jnp.abs(g) < least)), state.bundle.subgradient
    )
