"""At the end, variables that sit by a kink of their own or by a bound are put exactly there."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra.branching import choose
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._smooth import accuracy
from lmbm_jax._smooth.state import Copies, State, within_budget
from lmbm_jax._task import Best, Count, Task

# The radii that are tried, each smaller than the last by this factor.
TRIES, CLOSER = 4, 8


def applies(copies: Copies, task: Task) -> bool:
    return copies.has_pins or task.box is not None


def pin(copies: Copies, task: Task, state: State) -> State:
    """The state after the widest radius that costs nothing within `tol`.

    A kink that holds its variable leaves it a few widths μ away, and one that barely holds it about
    μ^⅔ away, in units of the site's distance. That is the first radius. It may also catch a
    variable that is merely small, so the wider a radius, the less it may cost.
    """
    best, sizes, dtype = state.best, state.sizes, task.tol.dtype
    error, allowed = accuracy.error_at(state.estimate, best.value), accuracy.allowed(state, task)
    radii = 4 * jnp.cbrt(state.stage.widths) ** 2 * jnp.cbrt(sizes.distances)
    relative = ratio(jnp.minimum(error, allowed), accuracy.spread(state))
    noise = accuracy.resolution(task, state) + 4 * task.epsilon * jnp.abs(best.value).astype(dtype)
    share = jnp.cbrt(jnp.minimum(relative, 1)) ** 2

    def attempt(carry: tuple[Best, Count, Flag]) -> tuple[Best, Count, Flag]:
        closeness = (1 / CLOSER) ** carry[1].astype(dtype)
        x = copies.pinned(best.x, closeness * radii)
        if task.box is not None:
            x = _on_bounds(task.box, x, 4 * closeness * share, state.pace.reach / 100)
        value = copies.outputs(x)[0]
        slack = jnp.minimum(allowed - error, error / CLOSER**2 / closeness)
        slack = jnp.fmax(slack, noise).astype(value.dtype)
        fits = jnp.isfinite(value) & (value <= jnp.minimum(best.value + slack, sizes.start_value))
        return choose(fits, Best(x, value), best), carry[1] + 1, fits

    tries = jnp.minimum(TRIES, task.max_evaluations - state.evaluations)
    start = best, jnp.int32(0), jnp.bool_(False)
    pinned, tries, _ = lax.while_loop(lambda carry: ~carry[2] & (carry[1] < tries), attempt, start)
    cost = (pinned.value - best.value).astype(dtype)
    costlier = replace(state.estimate, value=pinned.value, error=error + cost)
    estimate = choose(cost > 0, costlier, state.estimate)
    state = replace(state, x=pinned.x, value=pinned.value, best=pinned, estimate=estimate)
    return within_budget(replace(state, evaluations=state.evaluations + tries), task)


def _on_bounds(box: boxes.Box, x: Vector, share: Scalar, length: Scalar) -> Vector:
    """Only the barrier keeps a variable off a bound that holds it, and then `length` is not 0."""

    def move(x: Array, lower: Array, upper: Array) -> Array:
        radius = share * jnp.minimum(upper - lower, length)
        raised = jnp.where(upper - x <= radius, jnp.maximum(x, upper), x)
        return jnp.where(x - lower <= radius, jnp.minimum(x, lower), raised)

    return each(move, boxes.clip(box, x), box.lower, box.upper)
