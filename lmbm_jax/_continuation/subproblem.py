"""What the iteration is given on a smoothed objective, and when it has done enough."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax

from lmbm_jax._bounds import box as boxes
from lmbm_jax._continuation import state as states
from lmbm_jax._continuation.state import WINDOW, Continuation, Decrement, NewtonStep, Traits
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Scalar, Vector, each, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.iteration import Subproblem
from lmbm_jax._lmbm.line_search import Tolerances
from lmbm_jax._lmbm.state import State
from lmbm_jax._metrics.interface import Direction
from lmbm_jax._metrics.metric import Choice
from lmbm_jax._status import Kind, Phase, first_of
from lmbm_jax._task import Count, Task

# The fewest steps whose gains tell what is left to gain.
LEAST_WINDOW = 6
# Terms of f may cancel, so its value may be off by this multiple of the rounding noise.
CANCELLATION = 100


def predicted(task: Task, x: Vector, previous: Vector, factor: Scalar) -> tuple[Vector, Vector]:
    """Return the start of a new subproblem, and x, where the last one ended."""
    return boxes.clip(task.box, each(lambda x, old: x + factor * (x - old), x, previous)), x


def of(traits: Traits, task: Task, state: State, own: Continuation, choice: Choice) -> Subproblem:
    value = jnp.where(state.is_restart, 0, state.value)
    noise = accuracy.noise(task, value, state.sizes.sensitivity)
    slack = CANCELLATION * (
        noise + task.epsilon * accuracy.cancelling(state.sizes, state.best.value)
    )
    watchdog = None
    if states.has_watchdog(task, traits):
        # In a curved valley, a full Newton step goes uphill, and the next ones descend far
        # ahead (Chamberlain et al., 1982).
        may_rise = (own.choice.monotone_steps == 0) & (own.choice.uphill_steps == 0)
        watchdog = jnp.where(may_rise, CANCELLATION**2 * noise, jnp.inf)
    left = states.budget(task, traits) - state.evaluations
    box = None if choice.is_full else task.box
    return Subproblem(choice, box, Tolerances(noise, slack, jnp.zeros_like(noise)), left, watchdog)


def after_step(
    traits: Traits, task: Task, state: State, own: Continuation, direction: Direction, old_x: Vector
) -> tuple[State, Continuation]:
    """Estimate the decrement, and see whether an outer iteration is due."""
    old, report = own.decrement, state.report
    was_restart = jnp.isinf(report.desired_decrease)
    gain = report.serious_gain
    is_latest = jnp.arange(WINDOW, dtype=jnp.int32) == (state.steps - 1) % WINDOW
    new = replace(old, gains=jnp.where(is_latest & ~was_restart, gain, old.gains))
    value = _left_to_gain(new, state.steps)
    value = jnp.where(report.kind == Kind.FAILED, jnp.abs(report.desired_decrease), value)
    by_newton = jnp.maximum(report.desired_decrease / 2, gain)
    by_newton = jnp.where(jnp.isfinite(state.metrics.damping), by_newton, jnp.inf)
    value = jnp.where(was_restart, jnp.inf, jnp.where(direction.is_newton, by_newton, value))
    new = replace(
        new, value=value, is_solved=direction.is_solved, is_verified=direction.is_verified
    )
    own = replace(own, decrement=new)
    if own.newton_step is not None:
        smoothing, is_newton = own.parameters.smoothing, direction.is_newton
        barrier = states.barrier_of(task, own.parameters, own.newton_step)
        of_bounds = barrier and barrier.predicted(old_x, direction.vector)
        whole = NewtonStep(old_x, direction.vector, smoothing, is_newton, of_bounds)
        none = states.no_newton_step(task, state.x, smoothing)
        # Its multipliers also serve the next subproblem.
        none = choose(was_restart & own.newton_step.is_newton, own.newton_step, none)
        own = replace(own, newton_step=choose(is_newton, whole, none))
    is_due = (
        direction.is_newton
        | (jnp.isfinite(value) & (value <= old.wanted))
        | (state.bundle.square < old.wanted_square)
        | state.stall.is_stagnant
        | (state.steps >= old.deadline)
        | ~jnp.isfinite(state.value)
        | (state.evaluations >= states.budget(task, traits))
        | accuracy.is_unbounded(state.sizes, state.norm, state.value)
    )
    return replace(state, phase=first_of((is_due, Phase.CONTINUATION), default=state.phase)), own


def _left_to_gain(decrement: Decrement, steps: Count) -> Scalar:
    """Estimate the decrement from the gain of the last third of the steps, as a geometric series.

    Gains that do not fall are those of a slow direction, and say nothing of what is left.
    """
    # `lax.div` is one operation, where `//` also mends the sign.
    window = jnp.clip(lax.div(steps, np.int32(3)), LEAST_WINDOW, WINDOW // 2)
    age = (steps - 1 - jnp.arange(WINDOW, dtype=jnp.int32)) % WINDOW
    recent = jnp.sum(jnp.where(age < window, decrement.gains, 0))
    earlier = jnp.sum(jnp.where(age < jnp.minimum(2 * window, steps), decrement.gains, 0))
    left = recent * ratio(earlier - recent, earlier - 2 * recent, 1.0)
    return jnp.where((steps > window) & (earlier > 2 * recent), left, jnp.inf)
