"""The one definition of the rounding noise in f, and of the error that `tol` allows.

The paper compares w and q with a fixed ε. Here the error is relative to f, so that it does not
depend on units, and a constant that is added to f cannot loosen it.
"""

import jax.numpy as jnp

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._lmbm.state import Sizes
from lmbm_jax._status import Code, Status, first_of
from lmbm_jax._task import Task, Value

# f counts as 0 below this share of `tol` times its total decrease.
ZERO = 1e-3


def sensitivity(x: Vector, subgradient: Vector) -> Scalar:
    """Return Σ|ξᵢxᵢ| + |Σξᵢxᵢ|, the sensitivity of f to relative changes in x.

    Terms of one sign make a large sum, whose rounding errors do not average out.
    """
    total, signed = vector.dots((each(jnp.abs, x), each(jnp.abs, subgradient)), (x, subgradient))
    return jnp.where(jnp.isfinite(total), total + jnp.abs(signed), 0)


def rounding(x: Vector, subgradient: Vector) -> Scalar:
    """Return (Σξᵢ²xᵢ²)^½, the change of f if each variable moves at random by its own size."""
    size = vector.norm(each(jnp.multiply, x, subgradient))
    return jnp.where(jnp.isfinite(size), size, 0)


def noise(task: Task, value: Value, sensitivity: Scalar) -> Scalar:
    """Return a bound on what rounding f, and each variable, does to f."""
    return task.epsilon * (4 * jnp.abs(value).astype(sensitivity.dtype) + sensitivity)


def resolution(task: Task, sizes: Sizes, value: Value) -> Scalar:
    """Return the error that rounding can hide. Many roundings seldom add up to more than this."""
    return jnp.maximum(noise(task, value, sizes.sensitivity) / 32, task.epsilon * sizes.rounding)


def decrease(sizes: Sizes, value: Value) -> Scalar:
    """Return the total decrease from the start to this value, or 0 if either is not finite."""
    is_known = jnp.isfinite(sizes.start_value) & jnp.isfinite(value)
    start, value = (jnp.where(is_known, each, 0) for each in (sizes.start_value, value))
    return (start - value).astype(sizes.variation.dtype)


def spread(sizes: Sizes, value: Value) -> Scalar:
    """Return the range over which f is seen to vary, if its lowest value is this one."""
    return jnp.maximum(jnp.maximum(decrease(sizes, value), sizes.variation), sizes.sensitivity)


def cancelling(sizes: Sizes, value: Value) -> Scalar:
    """Return the size of the terms that may cancel in f.

    Neither f nor its slope shows their rounding, so the range of f is used. But a far start says
    nothing of the terms at x, so that range counts only up to 1, or up to the terms known there.
    """
    known = jnp.maximum(jnp.abs(value), jnp.abs(sizes.constant)).astype(sizes.length.dtype)
    return jnp.minimum(spread(sizes, value), jnp.maximum(known + sizes.sensitivity, 1))


def allowed(task: Task, sizes: Sizes, value: Value, zero: Scalar | float = ZERO) -> Scalar:
    """Return the error that `tol` allows at this value: tol · |f|, with two exceptions.

    A constant does not count: |f| gives way to the range of f if that is smaller, and to f less
    the constant that its program shows. And no relative error can be reached at a minimum of 0, so
    there a share of the total decrease will do. A far start would make any f look like 0, so that
    decrease counts only up to 1, and a constant may count up to 1 too.
    """
    size = jnp.abs(value).astype(task.tol.dtype)
    floor = zero * task.tol * jnp.minimum(_reference(sizes, value), 1)
    varying = jnp.minimum(spread(sizes, value), jnp.maximum(less_constant(sizes, value), 1))
    relative = jnp.clip(task.tol * varying, 4 * task.epsilon * size, task.tol * size)
    return jnp.where(size <= floor, floor, relative)


def less_constant(sizes: Sizes, value: Value) -> Scalar:
    """Return |f|, or |f| without its constant if that is smaller."""
    return jnp.minimum(jnp.abs(value), jnp.abs(value - sizes.constant)).astype(sizes.length.dtype)


def is_lost_in_rounding(task: Task, sizes: Sizes, value: Value, error: Scalar) -> Flag:
    """Return whether f and its error are 0 but for rounding, relative to the range of f."""
    size = less_constant(sizes, value)
    lost = jnp.minimum(
        10 * noise(task, value, sizes.sensitivity), task.tol * _reference(sizes, value)
    )
    # Terms as large as f was at the start may cancel at its minimum, where no slope shows them.
    # A far start would make any f look like that, so rounding above 1 does not count.
    cancelled = task.epsilon * decrease(sizes, value)
    cancelled = jnp.where(cancelled <= 1, jnp.minimum(cancelled, task.tol), 0)
    # A value of 0 on the kinks is exact, whatever rounding could do beside them.
    seen = jnp.maximum(size, error - task.epsilon * sizes.rounding)
    return seen <= jnp.maximum(jnp.where(size <= 2 * error, lost, 0), cancelled)


def zero_level(task: Task, sizes: Sizes, value: Value) -> Scalar:
    """Return the size below which a smooth function counts as 0, given `tol` and rounding."""
    reference = _reference(sizes, value)
    return ZERO * task.tol * jnp.minimum(reference, 1) + (10 * task.epsilon) ** 2 * reference


def _reference(sizes: Sizes, value: Value) -> Scalar:
    """Return what a value near 0 is compared with. A run that starts there has no decrease."""
    return jnp.maximum(decrease(sizes, value), ZERO * sizes.variation)


def start_length(task: Task, value: Value, norm: Scalar, slope: Scalar) -> Scalar:
    """Return the length scale of the start, which is normally ‖x‖.

    If that is 0, or too small for f to resolve, the scale comes from |f| / ‖ξ‖.
    """
    to_zero = ratio(jnp.abs(value).astype(norm.dtype), jnp.where(jnp.isfinite(slope), slope, 0))
    length = jnp.where(norm > 0, jnp.maximum(norm, task.epsilon**0.5 * to_zero), to_zero)
    return jnp.where((length > 0) & jnp.isfinite(length), length, 1)


def variation(change: Scalar, subgradient: Vector, sensitivity: Scalar) -> Scalar:
    """Return the range of f, from its change at a first trial point.

    A constant in f takes that point too far. A unit step along the slope limits what that does.
    """
    most = vector.total(lambda g: jnp.sum(jnp.abs(g)), subgradient) + sensitivity
    return jnp.where(jnp.isfinite(change), jnp.minimum(jnp.abs(change), most), 0)


def start_status(value: Value, norm: Scalar, has_subgradient: Flag) -> Code:
    """Return `RUNNING` if a run can start from this point, or else the reason why it cannot."""
    return first_of(
        (~jnp.isfinite(value) | jnp.isnan(norm), Status.NONFINITE_VALUE),
        (~has_subgradient, Status.NONFINITE_SUBGRADIENT),
        default=Status.RUNNING,
    )


def is_unbounded(
    sizes: Sizes, norm: Scalar, value: Value, is_singular: Flag | bool = False
) -> Flag:
    """Return whether x has grown or f has fallen so far that rounding loses the start twice over.

    A ray in a narrow valley cannot be followed that far. There it is enough that rounding has
    lost the start once and f has fallen far, if rounding x costs f half of its digits or the
    Newton system `is_singular`.
    """
    epsilon = float(jnp.finfo(norm.dtype).eps)
    first = jnp.maximum(jnp.abs(sizes.start_value).astype(norm.dtype), sizes.variation)
    fall, growth = decrease(sizes, value), norm / jnp.maximum(sizes.length, 1)
    is_stuck = is_singular | (epsilon**0.5 * sizes.sensitivity > fall)
    is_stuck &= (growth > 1 / epsilon) & (fall > 100 * first)
    return is_stuck | (fall > jnp.maximum(first, 1) / epsilon**2) | (growth > 1 / epsilon**2)
