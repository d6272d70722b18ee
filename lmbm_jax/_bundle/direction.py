"""Steps 2, 3 and 5 of Algorithm 1: the direction, its correction, and the first trial step."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.box import Free, restrict
from lmbm_jax._algebra.branching import repeat_once, when
from lmbm_jax._algebra.pairs import Pair, Passes, reading
from lmbm_jax._algebra.vector import Scalar, Vector, dot, each, ratio
from lmbm_jax._bundle import inside, stopping
from lmbm_jax._bundle import metric as metrics
from lmbm_jax._bundle.line_search import Trial
from lmbm_jax._bundle.state import Direction, State, clear_memory
from lmbm_jax._bundle.update import project
from lmbm_jax._task import Task

# How far from x a zero subgradient is checked, as a share of the size of x.
PROBE_DISTANCE = 1e-3
# The least first trial step that a cutting plane may call for.
LEAST_FIRST_STEP = 0.1


def find(state: State, task: Task, pair: Pair, size: Scalar) -> State:
    """The state with its next direction. `size` is that of x."""
    bundle, free, descent = state.bundle, None, None
    aggregate, square = bundle.aggregate, bundle.aggregate_square
    box, factors = task.box and inside.inner(task.box), state.scales.factors
    if box is not None:
        descent = each(lambda v, unit: -state.metric.bfgs_scale * v * unit, aggregate, factors)
        free = boxes.free_variables(box, state.x, descent, _holding_share(state, pair))
        state = _project_anew(state, free)
        aggregate = restrict(free, aggregate)
        square = dot(aggregate, aggregate)
    d = _quasi_newton(state, aggregate, free)  # (5)
    quadratic, length_square = vector.dots((aggregate, d), (d, d))
    quadratic = -quadratic

    # Lemma 1 needs (18) in the SR1 metric of the kept pairs, but some were tested in a BFGS one.
    # So D may be indefinite, and a direction that does not descend clears the memory.
    broken = ~((quadratic > 0) & jnp.isfinite(quadratic + length_square))
    fallback = jnp.where(broken, jnp.minimum(state.metric.scale, size / jnp.sqrt(square)), 0)
    quadratic = jnp.where(broken, fallback * square, quadratic)

    least = task.options.correction * state.units.identity  # ϱ
    is_null = bundle.null_steps > 0
    corrected = (quadratic < least * square) | (is_null & state.direction.keep_correcting)
    correction = jnp.where(corrected, least, 0)
    slope = -quadratic - correction * square

    def amend(old: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        plain = fallback + correction  # (6)
        d = each(lambda d, v: jnp.where(broken, 0, d) - plain * v, old[0], aggregate)
        d = _probe(state, d, size)
        return d, dot(d, d)

    d, length_square = repeat_once(broken | corrected, amend, (d, length_square))
    if box is not None:
        assert free is not None and descent is not None
        d = boxes.feasible_direction(box, state.x, free, each(jnp.multiply, d, factors), descent)
        d = each(jnp.divide, d, factors)
        slope = dot(bundle.aggregate, d)

    limit = task.options.max_direction * size  # C
    direction = Direction(
        vector=d,
        free=free,
        slope=slope,
        desired_decrease=2 * bundle.locality - slope,  # (7)
        residual=jnp.sqrt(square),
        shortening=jnp.minimum(1, ratio(limit, jnp.sqrt(length_square), 1.0)),
        first_step=jnp.ones_like(slope),
        corrected=corrected,
        keep_correcting=corrected & is_null,
    )
    return replace(clear_memory(state, broken), direction=direction)


def first_step(state: State, task: Task, trial: Trial, size: Scalar) -> Scalar:
    """t_I, which is 1 after a serious step, unless the method is stuck.

    After a null step it minimizes, as in Vlček and Lukšan (2001), the larger of a quadratic model
    of f along the direction and the cutting plane of the rejected point. The plane that a serious
    step leaves behind, and steps above 1, were measured to be of no help.
    """
    direction, options = state.direction, task.options

    def from_plane() -> Scalar:
        # The quadratic −fall·(t − t²/2) meets the plane rise·t − β.
        rise, fall = dot(trial.subgradient, direction.vector), -direction.slope
        discriminant = (rise + fall) ** 2 - 2 * fall * trial.locality
        root = rise + fall + jnp.sqrt(jnp.maximum(discriminant, 0))
        meeting = jnp.clip(ratio(2 * trial.locality, root, 1.0), LEAST_FIRST_STEP, 1)
        return jnp.where((rise > 0) & (discriminant >= 0), meeting, 1)

    t = when(state.bundle.null_steps > 0, from_plane, jnp.ones_like(direction.slope))

    # With D = I, the aim is to gather subgradients from so near that their locality is harmless.
    steepness = jnp.sqrt(state.bundle.subgradient_square)
    radius = ratio(stopping.error_bound(state, task, size), steepness) + 16 * task.epsilon * size
    near = ratio(radius, state.units.identity * direction.residual, 1.0)
    t = jnp.where(state.patience.is_plain, jnp.minimum(near, options.max_step), t)
    return jnp.maximum(t, options.min_step)


def _holding_share(state: State, pair: Pair) -> Scalar:
    """The share of −ϑξ̃ that is no longer than the last trial step.

    Neither the pairs nor the aggregation see a held variable. If one were held far from its bound,
    with a kink in between, the same null step would be taken again and again.
    """
    length = state.metric.bfgs_scale * jnp.sqrt(state.bundle.aggregate_square)
    return jnp.minimum(1, ratio(pair.length, length))


def _project_anew(state: State, free: Free) -> State:
    """The cached projections are those of the variables that were free before."""
    bundle = state.bundle
    of_aggregate = project(state, restrict(free, bundle.aggregate))
    of_own = when(
        bundle.null_steps > 0,
        lambda: project(state, restrict(free, bundle.subgradient)),
        of_aggregate,
    )
    bundle = replace(bundle, subgradient_projection=of_own, aggregate_projection=of_aggregate)
    return replace(state, bundle=bundle)


def _quasi_newton(state: State, aggregate: Vector, free: Free | None) -> Vector:
    """−Dξ̃, in one more reading of the memory."""
    pairs, products, scale = state.pairs, state.products, state.metric.scale
    a, b = metrics.coefficients(state.metric, products, state.bundle.aggregate_projection)

    def merge(v: Array, changes: Array, steps: Array, unit: Array) -> Array:
        return -(scale * (v - unit * changes) + steps / unit)

    def multiply(passes: Passes) -> Vector:
        parts = passes.combine(a, pairs.changes), passes.combine(b, pairs.steps)
        return restrict(free, each(merge, aggregate, *parts, state.scales.factors))

    return reading(products, multiply)


def _probe(state: State, d: Vector, size: Scalar) -> Vector:
    """A zero from `jax.grad` need not be a subgradient, so look to both sides of x."""
    distance = PROBE_DISTANCE * size / vector.size(d) ** 0.5
    distance = jnp.where(state.patience.probes % 2 == 0, distance, -distance)

    def merge(d: Array, noise: Array) -> Array:
        return jnp.where(state.bundle.subgradient_square == 0, distance * noise, d)

    return each(merge, d, vector.pattern(d))
