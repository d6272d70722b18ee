"""The units of x and f, in which the paper's D₁ = I and its constants are to be read."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.vector import Scalar, ratio
from lmbm_jax._bundle.line_search import FIRST_STEP, Trial
from lmbm_jax._bundle.state import State
from lmbm_jax._status import Code, Kind
from lmbm_jax._task import Task

# After a start at 0, the unit of length is at most this multiple of ‖x‖.
MAX_GUESS = 100


def measure(state: State, task: Task, trial: Trial, kind: Code) -> tuple[State, Scalar]:
    """Fix the units at the first nonzero subgradient, and give the present size of x."""
    old, serious = state.units, kind == Kind.SERIOUS
    length = vector.norm(vector.each(jnp.divide, state.x, state.scales.factors))
    unset = (serious | (kind == Kind.RESTART)) & (old.identity == 0)
    steepness = jnp.sqrt(state.bundle.subgradient_square)
    first = _first_length(state, task, length, steepness)
    identity = jnp.where(unset, ratio(FIRST_STEP * first, steepness), old.identity)
    unit = jnp.where(unset, first, old.length)

    # A constant in f makes the length for a start at 0 far too long, so x corrects it as it moves.
    guess = jnp.where(unset & (length == 0), first, old.guess)
    revised = jnp.clip(MAX_GUESS * length, task.epsilon * guess, guess)
    factor = jnp.where(serious & (guess > 0) & (length > 0), ratio(revised, unit, 1.0), 1)
    identity *= factor

    # For the same reason, the first trial point may lie too far to measure the range of f.
    most = jnp.where(guess > 0, steepness * vector.size(state.x) ** 0.5, jnp.inf)
    sampled = (old.variation == 0) & jnp.isfinite(trial.gain)
    variation = jnp.where(sampled, jnp.minimum(jnp.abs(trial.gain), most), old.variation)
    # Nor does the fall from a plateau measure it: the run starts where f first has a slope.
    starts = jnp.isinf(old.start_value) | (unset & serious & (steepness > 0))

    units = replace(
        old,
        start_value=jnp.where(starts, state.value, old.start_value),
        length=factor * unit,
        identity=identity,
        variation=jnp.where(starts, 0, jnp.minimum(factor, 1) * variation),
        guess=guess,
    )
    scale = jnp.where(unset, identity, state.metric.bfgs_scale)
    metric = replace(state.metric, bfgs_scale=scale, sr1_scale=identity)
    size = jnp.maximum(units.length, length)
    return replace(state, units=units, metric=metric), jnp.where(size > 0, size, 1)


def _first_length(state: State, task: Task, length: Scalar, steepness: Scalar) -> Scalar:
    """‖x‖. If that is 0, or too small for f to resolve, the way to f = 0 along the slope helps."""
    to_zero = ratio(jnp.abs(state.value).astype(length.dtype), steepness)
    first = jnp.where(length > 0, jnp.maximum(length, task.epsilon**0.5 * to_zero), to_zero)
    return jnp.where((first > 0) & jnp.isfinite(first), first, 1)
