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
    """Σ|ξᵢxᵢ| + |Σξᵢxᵢ|. Terms of one sign make a large sum, whose rounding nothing averages."""
    total, signed = vector.dots_in_one_pass(
        (each(jnp.abs, x), each(jnp.abs, subgradient)), (x, subgradient)
    )
    return jnp.where(jnp.isfinite(total), total + jnp.abs(signed), 0)


def noise(task: Task, value: Value, sensitivity: Scalar) -> Scalar:
    """A bound on what rounding f, and each variable, does to f."""
    return task.epsilon * (4 * jnp.abs(value).astype(sensitivity.dtype) + sensitivity)


def resolution(task: Task, sizes: Sizes, value: Value) -> Scalar:
    """The error that rounding can hide. Many roundings seldom add up to more than this."""
    return noise(task, value, sizes.sensitivity) / 32


def decrease(sizes: Sizes, value: Value) -> Scalar:
    """The total decrease from the start to this value, or 0 if either is not finite."""
    is_known = jnp.isfinite(sizes.start_value) & jnp.isfinite(value)
    start, value = (jnp.where(is_known, each, 0) for each in (sizes.start_value, value))
    return (start - value).astype(sizes.variation.dtype)


def spread(sizes: Sizes, value: Value) -> Scalar:
    """The range over which f is seen to vary, if its lowest value is this one."""
    return jnp.maximum(jnp.maximum(decrease(sizes, value), sizes.variation), sizes.sensitivity)


def allowed(task: Task, sizes: Sizes, value: Value, zero: Scalar | float = ZERO) -> Scalar:
    """The error that `tol` allows at this value: tol · |f|, with two exceptions.

    If |f| is far above its range, as with a large constant, that range takes its place. And no
    relative error can be reached at a minimum of 0, so there a share of the total decrease will do.
    A far start would make any f look like 0, so that decrease counts only up to 1.
    """
    size = jnp.abs(value).astype(task.tol.dtype)
    floor = zero * task.tol * jnp.minimum(_reference(sizes, value), 1)
    relative = jnp.clip(task.tol * spread(sizes, value), 4 * task.epsilon * size, task.tol * size)
    return jnp.where(size <= floor, floor, relative)


def is_lost_in_rounding(task: Task, sizes: Sizes, value: Value, error: Scalar) -> Flag:
    """Whether f and its error are as close to 0 as rounding lets them be, beside the range of f."""
    size = jnp.abs(value).astype(error.dtype)
    lost = jnp.minimum(
        10 * noise(task, value, sizes.sensitivity), task.tol * _reference(sizes, value)
    )
    # Terms as large as f was at the start may cancel at its minimum, where no slope shows them.
    # A far start would make any f look like that, so rounding above 1 does not count.
    cancelled = task.epsilon * decrease(sizes, value)
    cancelled = jnp.where(cancelled <= 1, jnp.minimum(cancelled, task.tol), 0)
    return jnp.maximum(size, error) <= jnp.maximum(jnp.where(size <= 2 * error, lost, 0), cancelled)


def _reference(sizes: Sizes, value: Value) -> Scalar:
    """What a value near 0 is compared with. A run that starts there has no decrease."""
    return jnp.maximum(decrease(sizes, value), ZERO * sizes.variation)


def start_length(task: Task, value: Value, norm: Scalar, slope: Scalar) -> Scalar:
    """‖x‖. If that is 0, or too small for f to resolve, the way to f = 0 along the slope helps."""
    to_zero = ratio(jnp.abs(value).astype(norm.dtype), jnp.where(jnp.isfinite(slope), slope, 0))
    length = jnp.where(norm > 0, jnp.maximum(norm, task.epsilon**0.5 * to_zero), to_zero)
    return jnp.where((length > 0) & jnp.isfinite(length), length, 1)


def variation(change: Scalar, subgradient: Vector, sensitivity: Scalar) -> Scalar:
    """The range of f, from its change at a first trial point.

    A constant in f takes that point too far. A unit step along the slope limits what that does.
    """
    most = vector.total(lambda g: jnp.sum(jnp.abs(g)), subgradient) + sensitivity
    return jnp.where(jnp.isfinite(change), jnp.minimum(jnp.abs(change), most), 0)


def start_status(value: Value, norm: Scalar, has_subgradient: Flag) -> Code:
    """`RUNNING` if a run can start from a point with this value of f and this norm."""
    return first_of(
        (~jnp.isfinite(value) | jnp.isnan(norm), Status.NONFINITE_VALUE),
        (~has_subgradient, Status.NONFINITE_SUBGRADIENT),
        default=Status.RUNNING,
    )


def is_unbounded(sizes: Sizes, norm: Scalar, value: Value) -> Flag:
    """Whether x has grown or f has fallen so far that rounding loses the start twice over."""
    far = 1 / jnp.finfo(norm.dtype).eps ** 2
    first = jnp.maximum(jnp.abs(sizes.start_value).astype(norm.dtype), sizes.variation)
    has_fallen = decrease(sizes, value) > far * jnp.maximum(first, 1)
    return has_fallen | (norm > far * jnp.maximum(sizes.length, 1))
