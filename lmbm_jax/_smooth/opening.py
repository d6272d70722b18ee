"""From the first two evaluations to the first stage."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.vector import dot, each, ratio
from lmbm_jax._smooth import evidence, survey
from lmbm_jax._smooth.state import Next, State
from lmbm_jax._smooth.survey import Survey
from lmbm_jax._status import first_of
from lmbm_jax._task import Task, start_status

# The first widths, as a share of each site's distance from its kinks.
FIRST_LEVEL = 0.5
# A site starts on its kinks if its distance is below this share of that at the probe.
ON_KINKS = 1e-4
# The first step, as a share of the size of x.
FIRST_STEP = 0.1
# A smooth f of so few variables starts with Newton steps. They cost no more, and a first step along
# the gradient can throw a fit in raw units onto a plateau.
FEW = 12


def after_start(state: State, task: Task, seen: Survey, suits: bool) -> State:
    size, slope = vector.norm(state.x), vector.norm(seen.subgradient)
    to_zero = ratio(jnp.abs(seen.value).astype(size.dtype), slope)
    length = jnp.where(size > 0, jnp.maximum(size, task.epsilon**0.5 * to_zero), to_zero)
    length = jnp.where((length > 0) & jnp.isfinite(length), length, 1)
    downhill = each(jnp.negative, seen.subgradient)
    free = task.box and boxes.free_variables(task.box, state.x, downhill, 0.0)
    downhill = boxes.restrict(free, downhill)
    # Without a slope there is no direction to search, and no scale to measure.
    can_go_on = (dot(downhill, downhill) > 0) & (task.max_evaluations > 2 * evidence.REVIEW) & suits
    return replace(
        state,
        value=seen.value,
        gradient=vector.select(jnp.isfinite(slope), seen.subgradient, state.gradient),
        best=replace(state.best, value=seen.value),
        memory=replace(state.memory, factor=ratio(FIRST_STEP * length, slope)),
        sizes=replace(state.sizes, start_value=seen.value, length=length, distances=seen.distances),
        next=first_of((can_go_on, Next.PROBE), default=Next.END),
        status=start_status(seen.value, size, slope),
    )


def after_probe(state: State, seen: Survey, has_kinks: bool, has_bounds: bool) -> State:
    """A site's own distance sets its width, so that no variable's size or offset does."""
    sizes, dtype = state.sizes, state.stage.level.dtype
    distances = jnp.where(
        sizes.distances < ON_KINKS * seen.distances, seen.distances, sizes.distances
    )
    change = jnp.abs(jnp.where(jnp.isfinite(seen.value), seen.value, state.value) - state.value)
    # A constant in f takes the probe too far. A unit step along the slope limits what that does.
    sensitivity = survey.sensitivity(state.x, state.gradient)
    most = vector.total(lambda g: jnp.sum(jnp.abs(g)), state.gradient) + sensitivity
    variation = jnp.minimum(change.astype(dtype), most)
    starts_curved = vector.size(state.x) <= FEW and not (has_kinks or has_bounds)
    return replace(
        state,
        sizes=replace(sizes, variation=variation, sensitivity=sensitivity, distances=distances),
        stage=replace(
            state.stage,
            widths=FIRST_LEVEL * distances,
            level=jnp.asarray(FIRST_LEVEL * has_kinks, dtype),
            look=jnp.int32(2 * evidence.LEAST_WINDOW),
        ),
        pace=replace(state.pace, is_curved=jnp.bool_(starts_curved)),
        next=jnp.int32(Next.RESTART),
    )
