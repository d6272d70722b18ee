"""From the first two evaluations of f to the first smoothing parameters and the first metric."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._bounds import interior
from lmbm_jax._bounds.box import restrict, unblocked
from lmbm_jax._continuation.evaluation import Evaluation
from lmbm_jax._continuation.state import Continuation, Traits
from lmbm_jax._continuation.subproblem import LEAST_WINDOW
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot
from lmbm_jax._lmbm import accuracy, restarts
from lmbm_jax._lmbm.state import State
from lmbm_jax._metrics.diagonal import UNLIKE
from lmbm_jax._status import Phase, Status, first_of, is_status
from lmbm_jax._task import Count, Task

# The first μ of a site, as a share of its distance from its kinks.
FIRST_LEVEL = 0.5
# The gap is to fall by this factor, or by its square after an easy subproblem.
REDUCTION = 4
# The regularization of a first Newton step. Without multipliers, nothing else may limit that step
# along a curved kink.
FIRST_REGULARIZATION = 1e-4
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
        lower = jnp.where(is_running & ~can_move, seen.value, own.estimate.lower)
        own = replace(own, estimate=replace(own.estimate, lower=lower))
    subgradient = vector.select(jnp.isfinite(square), seen.subgradient, state.bundle.subgradient)
    suits = traits.has_kinks or traits.is_smoothable
    first = jnp.where(state.evaluations == 2, state.sizes.start_value, seen.value)
    sizes = replace(state.sizes, start_value=first, sensitivity=seen.sensitivity)
    if seen.constant is not None:
        sizes = replace(sizes, constant=jnp.nan_to_num(seen.constant, posinf=0, neginf=0))
    size = accuracy.less_constant(sizes, seen.value)
    sizes = replace(sizes, length=accuracy.start_length(task, size, norm, jnp.sqrt(square)))
    phase = jnp.int32(Phase.PROBE if suits else Phase.EXACT_STEPS)
    if box is not None:
        # A slope may be infinite on a bound, as that of a root is. The start then moves inside.
        moves = is_status(status, Status.NONFINITE_SUBGRADIENT) & (state.evaluations == 1)
        moves &= interior.can_push(box, state.x) & (task.max_evaluations > 2)
        state = replace(state, x=vector.select(moves, interior.pushed(box, state.x), state.x))
        status, phase = (
            first_of((moves, Status.RUNNING), default=status),
            first_of((moves, Phase.START), default=phase),
        )
    state = replace(
        state,
        norm=norm,
        value=seen.value,
        bundle=replace(state.bundle, subgradient=subgradient, square=square),
        sizes=sizes,
        phase=phase,
        status=status,
    )
    if seen.least is not None:
        own = replace(own, estimate=replace(own.estimate, least=seen.least))
    start_square = free_square(task, state.x, seen.subgradient)
    return state, replace(own, distances=seen.distances, start_square=start_square)


def free_square(task: Task, x: Vector, gradient: Vector) -> Scalar:
    """Return ‖g‖² without the variables that a bound holds."""
    free = restrict(unblocked(task.box, x, gradient), gradient)
    return dot(free, free)


def after_probe(
    traits: Traits, task: Task, state: State, own: Continuation, seen: Evaluation, price: Count
) -> tuple[State, Continuation]:
    """Choose the first smoothing parameters and the first metric.

    A site's own distance from its kinks sets its μ, so that no variable's size or offset does.
    """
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
        is_newton |= strategy.prefers_newton and traits.is_smoothable
        is_newton |= _has_unlike_slopes(state) if strategy.has_cheap_hessian else False
        metrics = replace(metrics, is_newton=is_newton)
    elif strategy.smoothed == ("full",):
        metrics = restarts.started(task, state, jnp.bool_(True))
    if traits.has_curved_kinks:
        metrics = replace(metrics, regularization=jnp.asarray(FIRST_REGULARIZATION, dtype))
    deadline = 0 if only_newton and task.box is not None else 2 * LEAST_WINDOW
    deadline = jnp.where((price == 0) & ("newton" in strategy.smoothed), 0, deadline)
    state = replace(
        state,
        metrics=metrics,
        sizes=replace(sizes, variation=jnp.nan_to_num(variation)),
        phase=jnp.int32(Phase.SMOOTHED_STEPS),
    )
    level = jnp.asarray(FIRST_LEVEL * traits.has_kinks, dtype)
    level /= REDUCTION**2 if traits.is_nested else 1
    return state, replace(
        own,
        parameters=replace(own.parameters, mu=level * distances, level=level),
        distances=distances,
        decrement=replace(own.decrement, deadline=jnp.int32(deadline)),
    )


def _has_unlike_slopes(state: State) -> Flag:
    least = jnp.sqrt(state.bundle.square) / UNLIKE
    return vector.total(
        lambda g: jnp.any((g != 0) & (jnp.abs(g) < least)), state.bundle.subgradient
    )
