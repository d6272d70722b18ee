"""The error in f that `tol` allows, and the error that is estimated."""

import jax.numpy as jnp

from lmbm_jax._algebra.vector import Flag, Scalar
from lmbm_jax._smooth.state import Estimate, State
from lmbm_jax._task import Task, Value

# f counts as 0 below this share of `tol` times its fall from the start.
ZERO = 1e-3


def rounding(task: Task, value: Value, sensitivity: Scalar) -> Scalar:
    """What rounding f, and each variable, does to f."""
    return task.epsilon * (4 * jnp.abs(value).astype(sensitivity.dtype) + sensitivity)


def resolution(task: Task, state: State) -> Scalar:
    """The error that rounding can hide. Many roundings seldom add up to more than this."""
    return rounding(task, state.best.value, state.sizes.sensitivity) / 32


def spread(state: State) -> Scalar:
    """The range over which f is seen to vary."""
    sizes = state.sizes
    return jnp.maximum(
        jnp.maximum(_fall(state, state.best.value), sizes.variation), sizes.sensitivity
    )


def allowed(state: State, task: Task, zero: Scalar | float = ZERO) -> Scalar:
    """tol · |f|, with two exceptions.

    If |f| is far above its range, as with a large constant, that range takes its place. And no
    relative error can be reached at a minimum of 0, so there a share of the fall will do. A far
    start would make any f look like 0, so that fall counts up to 1: a cap that only adds stages.
    """
    height = jnp.abs(state.best.value).astype(task.tol.dtype)
    floor = zero * task.tol * jnp.minimum(_fall(state, state.best.value), 1)
    relative = jnp.clip(task.tol * spread(state), 4 * task.epsilon * height, task.tol * height)
    return jnp.where(height <= floor, floor, relative)


def error_at(estimate: Estimate, value: Value) -> Scalar:
    """The estimated error of a point with this value, or inf if the value refutes the estimate."""
    is_known = jnp.isfinite(estimate.error) & jnp.isfinite(value)
    gain = jnp.where(is_known, estimate.value, 0) - jnp.where(is_known, value, 0)
    error = estimate.error - gain.astype(estimate.error.dtype)
    # The estimate is not so exact that it can vouch for a small part of itself.
    error = jnp.maximum(jnp.abs(error), estimate.error / 10)
    return jnp.where(is_known & (error <= 2 * estimate.error), error, jnp.inf)


def accepts(state: State, task: Task, value: Value) -> Flag:
    """Whether a value is accurate enough, when the stages can go no further.

    It is if `tol` is met, or if both it and its error are lost in rounding beside the range of f.
    """
    sizes, error = state.sizes, error_at(state.estimate, value)
    height = jnp.abs(value).astype(error.dtype)
    reach = task.tol * jnp.maximum(_fall(state, value), ZERO * sizes.variation)
    lost = jnp.minimum(10 * rounding(task, value, sizes.sensitivity), reach)
    is_zero = (height <= 2 * error) & (jnp.maximum(height, error) <= lost)
    # Terms as large as f was at the start may cancel at its minimum, where no slope shows them.
    cancelled = jnp.minimum(task.epsilon * _fall(state, value), task.tol)
    is_zero |= jnp.maximum(height, error) <= cancelled
    return (jnp.maximum(error, resolution(task, state)) <= allowed(state, task)) | is_zero


def is_limited(state: State, task: Task) -> Flag:
    """Whether rounding explains a stall: it can hide most of the error, or foiled a Newton step."""
    noise = rounding(task, state.best.value, state.sizes.sensitivity + spread(state))
    error = jnp.minimum(state.estimate.error, state.evidence.decrement)
    return (error <= 100 * noise) | (state.pace.is_curved & ~state.evidence.is_sure)


def _fall(state: State, value: Value) -> Scalar:
    return (state.sizes.start_value - value).astype(state.sizes.variation.dtype)
