"""What both engines are given, and what they give back."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from lmbm_jax._algebra.box import Box
from lmbm_jax._algebra.branching import repeat_once
from lmbm_jax._algebra.vector import Flag, Scalar, Vector
from lmbm_jax._options import Options
from lmbm_jax._status import Code, Status, first_of

Count = Int32[Array, ""]
Value = Float[Array, ""]  # in the dtype of f, which may be wider than that of x
Oracle = Callable[[Vector], tuple[Value, Vector]]


class Task(eqx.Module):
    """What a step needs beside the function. It may change between steps."""

    tol: Scalar
    max_evaluations: Count
    box: Box | None
    options: Options = eqx.field(static=True)
    epsilon: float = eqx.field(static=True)  # of the coarsest float type in x and f
    full_matrix: bool = eqx.field(static=True, default=False)  # for the Bundle engine
    starts_small: bool = eqx.field(static=True, default=False)  # whether the memory does


class Best(eqx.Module):
    """A point, and f itself there."""

    x: Vector
    value: Value


class Report(eqx.Module):
    """What the last step did."""

    kind: Code
    length: Scalar  # ‖s‖
    gain: Scalar  # the decrease of f


def start_status(value: Value, x_square: Scalar, slope_square: Scalar) -> Code:
    """`RUNNING` if a run can start from a point with these squares of x and a subgradient."""
    return first_of(
        (~jnp.isfinite(value) | jnp.isnan(x_square), Status.NONFINITE_VALUE),
        (~jnp.isfinite(slope_square), Status.NONFINITE_SUBGRADIENT),
        default=Status.RUNNING,
    )


def has_run_off(size: Scalar, first_size: Scalar, fall: Scalar, first_height: Scalar) -> Flag:
    """Whether x has grown or f has fallen so far that rounding loses the start twice over."""
    far = 1 / jnp.finfo(size.dtype).eps ** 2
    return (size > far * jnp.maximum(first_size, 1)) | (fall > far * jnp.maximum(first_height, 1))


def remember(best: Best, x: Callable[[], Vector], value: Value, eligible: Flag) -> Best:
    return repeat_once(eligible & (value < best.value), lambda _: Best(x(), value), best)
