"""What a step shows about the distance to the minimum of the copy, and when a review is due."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from lmbm_jax._algebra.vector import Flag, Scalar, ratio
from lmbm_jax._smooth.line_search import PICKY_TRIALS, Line
from lmbm_jax._smooth.newton import Direction
from lmbm_jax._smooth.state import WINDOW, Evidence, Stage, State
from lmbm_jax._status import Kind
from lmbm_jax._task import Count, Task, has_run_off

# The evaluations that a review may take. Steps leave them in the budget.
REVIEW = 3
# Idle steps in a row after which the iterate is stuck. A failed search counts for two.
STUCK = 3
# The fewest steps whose gains tell what is left to gain.
LEAST_WINDOW = 6


def gather(state: State, line: Line, found: Direction, trials: Count) -> Evidence:
    """`state` is that after the step, with the evidence from before."""
    old, gain, has_failed = state.evidence, state.report.gain, state.report.kind == Kind.FAILED
    by_gains = jnp.where(has_failed, jnp.abs(line.slope), _left_to_gain(state.stage))
    decrement = jnp.where(line.is_exact, jnp.maximum(found.decrement, gain), by_gains)
    decrement = jnp.where(line.is_restart, jnp.inf, decrement)
    helps = ~line.is_exact | (gain > line.noise) | (decrement < old.least / 2)
    # A long search for next to nothing is one through rounding errors.
    helps &= (trials < PICKY_TRIALS) | (gain > line.slack)
    idle = jnp.where(has_failed, old.idle + 2, jnp.where(helps, 0, old.idle + 1))
    return Evidence(
        decrement=decrement,
        is_sure=found.is_sure,
        least=jnp.where(line.is_restart, jnp.inf, jnp.minimum(old.least, decrement)),
        idle=jnp.where(line.is_restart, 0, idle),
        quiet=old.quiet,
    )


def _left_to_gain(stage: Stage) -> Scalar:
    """The gain of the last third of the steps, and all that follows if it keeps falling so.

    Gains that do not fall are those of a slow direction, and say nothing of what is left.
    """
    # `lax.div` is one operation, where `//` also mends the sign.
    third, fifth = lax.div(stage.steps, np.int32(3)), lax.div(stage.previous_steps, np.int32(5))
    # After a long stage, the pairs take a while to suit the next one.
    window = jnp.clip(jnp.maximum(third, fifth), LEAST_WINDOW, WINDOW // 2)
    age = (stage.steps - 1 - jnp.arange(WINDOW, dtype=jnp.int32)) % WINDOW
    recent = jnp.sum(jnp.where(age < window, stage.gains, 0))
    earlier = jnp.sum(jnp.where(age < jnp.minimum(2 * window, stage.steps), stage.gains, 0))
    left = recent * ratio(earlier - recent, earlier - 2 * recent, 1.0)
    return jnp.where((stage.steps > window) & (earlier > 2 * recent), left, jnp.inf)


def is_review_due(state: State, task: Task, size: Scalar) -> Flag:
    stage, decrement = state.stage, state.evidence.decrement
    return (
        (jnp.isfinite(decrement) & (decrement <= stage.wanted))
        | is_stuck(state)
        | (stage.steps >= stage.look)
        | ~jnp.isfinite(state.value)
        | is_spent(state, task)
        | is_unbounded(state, size)
    )


def is_stuck(state: State) -> Flag:
    return state.evidence.idle >= STUCK


def is_spent(state: State, task: Task) -> Flag:
    return state.evaluations >= task.max_evaluations - REVIEW


def is_unbounded(state: State, size: Scalar) -> Flag:
    """`size` is the norm of x."""
    sizes, dtype = state.sizes, state.stage.level.dtype
    is_known = jnp.isfinite(state.value)
    fall = jnp.where(is_known, sizes.start_value - jnp.where(is_known, state.value, 0), 0)
    fall = fall.astype(dtype)
    height = jnp.maximum(jnp.abs(sizes.start_value).astype(dtype), sizes.variation)
    return has_run_off(size, sizes.length, fall, height)
