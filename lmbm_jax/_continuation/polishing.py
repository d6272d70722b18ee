"""At the end, variables that lie by a kink of their own or by a bound are put exactly there."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds import box as boxes
from lmbm_jax._continuation import termination
from lmbm_jax._continuation.state import Continuation, Smoothable
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import Best, State
from lmbm_jax._status import Phase
from lmbm_jax._task import Count, Task

# So many radii are tried, each smaller than the last by this factor.
TRIES, CLOSER = 4, 8


def polish(
    f: Smoothable, task: Task, state: State, own: Continuation
) -> tuple[State, Continuation]:
    """Put variables on their kinks and bounds, within the widest radius that `tol` allows.

    A kink that holds its variable leaves it a few μ away, and one that barely holds it about μ^⅔
    away, in units of the site's distance. That is the first radius. It may also catch a variable
    that is merely small, so the wider a radius, the less it may cost.
    """
    best, sizes, dtype = state.best, state.sizes, task.tol.dtype
    error = termination.error_at(own.estimate, best.value)
    allowed = accuracy.allowed(task, sizes, best.value)
    radii = 4 * jnp.cbrt(own.parameters.mu) ** 2 * jnp.cbrt(own.distances)
    radii = jnp.where(own.gap > 0, radii, 0)  # Without a gap, no kink holds anything.
    relative = ratio(jnp.minimum(error, allowed), accuracy.spread(sizes, best.value))
    noise = accuracy.noise(task, best.value, sizes.sensitivity / 32)
    share = jnp.cbrt(jnp.minimum(relative, 1)) ** 2

    def attempt(carry: tuple[Best, Count, Flag]) -> tuple[Best, Count, Flag]:
        closeness = (1 / CLOSER) ** carry[1].astype(dtype)
        x = f.on_kinks(best.x, closeness * radii)
        if task.box is not None:
            x = _on_bounds(task.box, x, 4 * closeness * share, own.parameters.reach / 100)
        value = f.outputs(x)[0]
        slack = jnp.minimum(allowed - error, error / CLOSER**2 / closeness)
        slack = jnp.fmax(slack, noise).astype(value.dtype)
        fits = jnp.isfinite(value) & (value <= jnp.minimum(best.value + slack, sizes.start_value))
        return choose(fits, Best(x, value), best), carry[1] + 1, fits

    tries = jnp.minimum(TRIES, task.max_evaluations - state.evaluations)
    start = best, jnp.int32(0), jnp.bool_(False)
    new, tries, _ = lax.while_loop(lambda carry: ~carry[2] & (carry[1] < tries), attempt, start)
    cost = (new.value - best.value).astype(dtype)
    costlier = replace(own.estimate, value=new.value, error=error + cost)
    state = replace(
        state, best=new, evaluations=state.evaluations + tries, phase=jnp.int32(Phase.END)
    )
    return state, replace(own, estimate=choose(cost > 0, costlier, own.estimate))


def _on_bounds(box: boxes.Box, x: Vector, share: Scalar, length: Scalar) -> Vector:
    """Return x with the variables that are near a bound put on it.

    Only the barrier keeps a variable off an active bound, and then `length` is not 0.
    """

    def move(x: Array, lower: Array, upper: Array) -> Array:
        radius = share * jnp.minimum(upper - lower, length)
        raised = jnp.where(upper - x <= radius, jnp.maximum(x, upper), x)
        return jnp.where(x - lower <= radius, jnp.minimum(x, lower), raised)

    return each(move, boxes.clip(box, x), box.lower, box.upper)
