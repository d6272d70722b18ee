"""What the continuation knows, beside the state of the method."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._method.state import Count, State, Task, Value
from lmbm_jax._method.vector import Flag, Scalar, Vector

# The most steps over which a stage's recent gain is summed.
WINDOW = 128
# Above this `tol`, the stages start sharper and end sooner.
LOOSE = 2e-4


class Stage(eqx.Module):
    level: Scalar  # τ. It is 0 on f itself: for the first evaluation, and in the last stage.
    is_last: Flag
    deadline: Count  # the evaluations by which this stage must end
    scales: Float[Array, " slots"]  # each site's width is τ times its scale
    gap: Scalar  # the expected |f − f_τ| at the end of this stage
    steps: Count
    previous_steps: Count
    is_slow: Flag  # whether any stage has taken many steps
    gains: Float[Array, " window"]  # of the latest steps, as a ring
    flattest: Scalar  # the least sensitivity of a smoothed copy of about this sharpness
    previous: Vector  # where the last stage ended
    previous_value: Value  # f there
    previous_level: Scalar
    on_path: Flag  # whether this stage went on from there, with a lower τ
    sensitivity: Scalar  # of f at the best point
    error: Scalar  # the estimate from the last stage that settled
    claim: Value  # the last stage ends with success unless f falls below this; inf for no claim


def is_loose(task: Task) -> Flag:
    return task.tol > LOOSE


def begin(state: State, slots: int) -> Stage:
    """`slots` is the number of sites. If there are more sites, they share scales."""
    zero, count, no = jnp.zeros_like(state.report.gain), jnp.int32(0), jnp.bool_(False)
    unknown = jnp.full_like(state.value, jnp.inf)
    return Stage(
        level=zero,
        is_last=no,
        deadline=count + 1,
        scales=jnp.zeros(slots, zero.dtype),
        gap=zero,
        steps=count,
        previous_steps=count,
        is_slow=no,
        gains=jnp.zeros(WINDOW, zero.dtype),
        flattest=zero + jnp.inf,
        previous=state.x,
        previous_value=unknown,
        previous_level=zero,
        on_path=no,
        sensitivity=zero,
        error=zero + jnp.inf,
        claim=unknown,
    )
