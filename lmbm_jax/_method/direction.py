"""Steps 2, 3 and 5 of Algorithm 1: the direction, its correction, and the first trial step."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._method import box as boxes
from lmbm_jax._method import memory, scaling, vector
from lmbm_jax._method import metric as metrics
from lmbm_jax._method.box import Free, restrict
from lmbm_jax._method.branching import when
from lmbm_jax._method.knobs import K
from lmbm_jax._method.state import Direction, State, Task
from lmbm_jax._method.update import Pair, project
from lmbm_jax._method.vector import Flag, Scalar, Vector, dot, each, ratio

# How far from x a zero subgradient is checked, as a share of the size of x.
PROBE_DISTANCE = 1e-3


def find(state: State, task: Task, pair: Pair, size: Scalar) -> State:
    """The state with its next direction. `size` is that of x."""
    state, diagonal = _initial_matrix(state, task, pair)
    bundle, free, descent = state.bundle, None, None
    if task.box is not None:
        scale = jnp.where(state.metric.is_sr1, state.metric.bfgs_scale, state.metric.scale)
        descent = each(lambda v: -scale * v, _times(diagonal, bundle.aggregate))
        free = boxes.free_variables(task.box, state.x, descent)
        state = _project_anew(state, task, free)
    aggregate = restrict(free, bundle.aggregate)
    product = _apply_metric(state, task, diagonal, aggregate, free)  # Dξ̃
    square, quadratic = dot(aggregate, aggregate), dot(aggregate, product)

    # Lemma 1 does not survive rounding, so a direction that does not descend clears the memory.
    broken = ~((quadratic > 0) & jnp.isfinite(quadratic + dot(product, product)))
    fallback = jnp.where(broken, state.metric.scale, 0)
    quadratic = jnp.where(broken, fallback * square, quadratic)

    least = task.options.correction * state.units.identity  # ϱ
    is_null = bundle.null_steps > 0
    corrected = (quadratic < least * square) | (is_null & state.direction.keep_correcting)
    plain = fallback + jnp.where(corrected, least, 0)  # (6)
    d = each(lambda p, v: -jnp.where(broken, 0, p) - plain * v, product, aggregate)
    slope = -quadratic - jnp.where(corrected, least * square, 0)

    probing = vector.total(lambda v: jnp.sum(jnp.abs(v)), bundle.subgradient) == 0
    if task.box is not None:
        assert free is not None and descent is not None
        d = boxes.feasible_direction(task.box, state.x, free, d, descent)
        slope = dot(bundle.aggregate, d)
    d = _probe(state, d, probing, size)

    limit = task.options.max_direction * size  # C
    direction = Direction(
        vector=d,
        free=free,
        slope=slope,
        desired_decrease=2 * bundle.locality - slope,  # (7)
        residual=jnp.sqrt(square),
        shortening=jnp.minimum(1, ratio(limit, vector.norm(d), 1.0)),
        first_step=jnp.ones_like(slope),
        corrected=corrected,
        keep_correcting=corrected & is_null,
    )
    metric = replace(state.metric, sr1_middle=jnp.where(broken, 0, state.metric.sr1_middle))
    products = memory.forget(state.products, broken)
    return replace(state, direction=direction, products=products, metric=metric)


def first_step(
    state: State, task: Task, pair: Pair, error: Scalar, steep: Flag, last: Scalar
) -> Scalar:
    """t_I, from a bundle of two: the subgradient at x and the one at the other end of s.

    As in Vlček and Lukšan (2001), it minimizes the larger of a quadratic model of f along the
    direction and the cutting plane from that other end, which lies `error` below f at x.
    """
    bundle, direction, options = state.bundle, state.direction, task.options
    is_null = bundle.null_steps > 0
    along = dot(pair.change, direction.vector)
    own = dot(bundle.subgradient, direction.vector)
    rise = jnp.where(is_null, own + along, own - along)
    fall = -direction.slope
    # The quadratic −fall·(t − t²/2) meets the plane rise·t − error.
    middle = rise + fall
    root = middle + jnp.sqrt(jnp.maximum(middle**2 - 2 * fall * error, 0))
    meet = ratio(2 * error, root, 1.0)
    meets = (rise > 0) & (middle**2 >= 2 * fall * error) & (error > 0)
    meets &= jnp.where(is_null, K["plane_null"], K["plane"]) > 0
    if task.smooth is not None:
        meets &= ~task.smooth | (K["smooth_plane"] > 0)
    longest = jnp.where(
        steep, jnp.minimum(K["stretch"] * jnp.maximum(last, 1), K["stretch_max"]), 1
    )
    if task.smooth is not None:
        longest = jnp.where(task.smooth, 1, longest)
    t = jnp.where(meets & (meet < 1), jnp.maximum(meet, K["floor"]), longest)
    return jnp.clip(t, options.min_step, options.max_step).astype(fall.dtype)


def _initial_matrix(state: State, task: Task, pair: Pair) -> tuple[State, Vector | None]:
    """The learned diagonal, if there is one, and (14) in its terms."""
    if task.smooth is None or state.scaling is None:
        return state, None
    curvature = jnp.where(task.smooth, pair.curvature, 0)
    learned = scaling.update(state.scaling, pair.step, pair.change, curvature)
    diagonal = each(lambda h: jnp.where(task.smooth, h, 1), scaling.diagonal(learned))
    scale = ratio(curvature, dot(pair.change, _times(diagonal, pair.change)))
    scale = jnp.where(scale > 0, scale, state.metric.bfgs_scale)
    return replace(state, scaling=learned, metric=replace(state.metric, bfgs_scale=scale)), diagonal


def _times(diagonal: Vector | None, v: Vector) -> Vector:
    return v if diagonal is None else each(jnp.multiply, diagonal, v)


def _project_anew(state: State, task: Task, free: Free) -> State:
    """The cached projections are those of the variables that were free before."""
    bundle = state.bundle
    of_aggregate = project(state.pairs, task, restrict(free, bundle.aggregate))
    of_own = when(
        bundle.null_steps > 0,
        lambda: project(state.pairs, task, restrict(free, bundle.subgradient)),
        of_aggregate,
    )
    bundle = replace(bundle, subgradient_projection=of_own, aggregate_projection=of_aggregate)
    return replace(state, bundle=bundle)


def _apply_metric(
    state: State, task: Task, diagonal: Vector | None, aggregate: Vector, free: Free | None
) -> Vector:
    """Dξ̃, in one more reading of the memory."""
    pairs, products, scale = state.pairs, state.products, state.metric.scale
    a, b = metrics.coefficients(state.metric, products, state.bundle.aggregate_projection)
    rest = vector.subtract(aggregate, vector.combine(a, pairs.changes))
    rest = restrict(free, each(lambda v: scale * v, _times(diagonal, rest)))
    if task.smooth is not None:
        # With a diagonal that changes, UᵀU is of no use, and the product is taken directly.
        b = when(
            task.smooth,
            lambda: metrics.bfgs_on_steps(products, a, vector.project(pairs.changes, rest)),
            b,
        )
    return restrict(free, each(jnp.add, rest, vector.combine(b, pairs.steps)))


def _probe(state: State, d: Vector, probing: Flag, size: Scalar) -> Vector:
    """A zero from `jax.grad` need not be a subgradient, so look to both sides of x."""
    distance = PROBE_DISTANCE * size / vector.size(d) ** 0.5
    distance = jnp.where(state.patience.probes % 2 == 0, distance, -distance)

    def merge(d: Array, noise: Array) -> Array:
        return jnp.where(probing, distance * noise, d)

    return each(merge, d, vector.pattern(d))
