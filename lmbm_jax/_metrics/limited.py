"""The paper's metric: L-BFGS after a serious step, and L-SR1 after a null step.

Without its pairs, this is the diagonal start matrix alone. Bounds are kept by two-metric
projection.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._bounds import box as boxes
from lmbm_jax._bounds.box import restrict
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import after, choose, repeat_once, when
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._metrics import bfgs, diagonal, sr1
from lmbm_jax._metrics import pairs as memory
from lmbm_jax._metrics.diagonal import Diagonal
from lmbm_jax._metrics.interface import NEAR, WOLFE, Conditions, Direction, Query, Step
from lmbm_jax._metrics.pairs import Coefficients, Pairs, Passes, Products
from lmbm_jax._options import Options
from lmbm_jax._status import Kind

# A first step has this share of the size of x. It is the paper's unit of length.
FIRST_STEP = 0.1
# So many steps without progress are a stagnation.
STALL_LIMIT = 50


class Limited(eqx.Module):
    start: Diagonal
    pairs: Pairs | None  # A run may drop them while it takes Newton steps.
    products: Products
    sr1: sr1.Matrices
    projection: Coefficients | None  # Sᵀξ_m. With bounds, the free variables change too often.
    is_corrected: Flag  # i_C
    # If it is positive, no pair is learned and no trial point lies further from x than this.
    radius: Scalar | None


def init(x: Vector, capacity: int, grows: bool, has_bounds: bool, has_radius: bool) -> Limited:
    """Return the metric without its pairs, which `pairs.allocate` makes."""
    products, zero = memory.empty(x, capacity, grows), jnp.zeros((), x[0].dtype)
    return Limited(
        start=diagonal.empty(x),
        pairs=None,
        products=products,
        sr1=sr1.Matrices(zero, products.mixed, products.mixed),
        projection=None if has_bounds else products.mixed[0],
        is_corrected=jnp.bool_(False),
        radius=zero if has_radius else None,
    )


def apply(
    metric: Limited, v: Vector, is_sr1: Flag, on_steps: Coefficients | None = None, sign: int = 1
) -> Vector:
    """Return ±Dv without the correction.

    `on_steps` is Sᵀv, if that is known and D is a BFGS matrix.
    """
    pairs, products, start = metric.pairs, metric.products, metric.start
    if pairs is None:
        return each(lambda v: sign * v, start.apply(v))
    start = replace(start, scale=jnp.where(is_sr1, metric.sr1.scale, start.scale))

    def of_sr1() -> Coefficients:
        return sr1.coefficients(products, metric.sr1, sr1.right_side(pairs, start, v))

    p = when(is_sr1, of_sr1, jnp.zeros_like(products.mixed[0]))

    def multiply(passes: Passes) -> Vector:
        projection = passes.project(pairs.steps, v) if on_steps is None else on_steps
        first = jnp.where(is_sr1, p, bfgs.on_changes(products, projection))
        rest = start.apply(vector.subtract(v, passes.combine(first, pairs.changes)))
        second = bfgs.on_steps(products, first, passes.project(pairs.changes, rest))
        along_steps = passes.combine(sign * jnp.where(is_sr1, p, second), pairs.steps)
        return each(lambda a, b: a + sign * b, along_steps, rest)

    return memory.reading(products, multiply)


def gram(
    metric: Limited, vectors: Sequence[Vector], is_sr1: Flag, options: Options
) -> Float[Array, "count count"]:
    """Return each vᵢᵀDvⱼ in the metric that gave the last direction, with its correction.

    The compact forms give vᵀDv as (v − Up₁)ᵀD₀(v − Up₁) + p₁ᵀCp₁ for BFGS, and as vᵀD₀v − pᵀM⁻¹p
    for SR1. So S and U are read once, where a product Dv reads each twice or more.
    """
    pairs, products, start = metric.pairs, metric.products, metric.start

    def by_start(vectors: Sequence[Vector]) -> Array:
        images = list(map(start.apply, vectors))
        found = vector.dots(*itertools.product(images, vectors))
        return jnp.stack(found).reshape(len(vectors), -1)

    plain = by_start(vectors)
    correction = jnp.where(metric.is_corrected, options.correction * plain, 0)
    if pairs is None:
        return plain + correction
    on_steps = jnp.stack([vector.project(pairs.steps, v) for v in vectors])

    def of_bfgs() -> Array:
        first = jax.vmap(partial(bfgs.on_changes, products))(on_steps)
        along = (vector.combine(weights, pairs.changes) for weights in first)
        curvatures = jnp.where(products.used, memory.diagonal(products.mixed), 0)
        rest = by_start(list(map(vector.subtract, vectors, along)))
        return rest + jnp.sum(first[:, None] * (curvatures[None] * first)[None], 2)

    def of_sr1() -> Array:
        fixed = replace(start, scale=metric.sr1.scale)
        right = jnp.stack([vector.project(pairs.changes, fixed.apply(v)) for v in vectors])
        right = jnp.where(products.used[None], right - on_steps, 0)
        p = jax.vmap(partial(sr1.coefficients, products, metric.sr1))(right)
        return ratio(fixed.scale, start.scale) * plain - jnp.sum(right[:, None] * p[None], 2)

    return when(is_sr1, of_sr1, when(~is_sr1, of_bfgs, plain)) + correction


def direction(metric: Limited, query: Query, options: Options) -> tuple[Limited, Direction]:
    """Take Steps 2 and 3 of Algorithm 1, and find θ of Step 5."""
    box, is_null, free, descent = query.box, query.null_steps > 0, None, None
    if box is not None:
        steepest = each(lambda h, v: -h * v, metric.start.entries(), query.aggregate)
        descent = each(lambda v: metric.start.scale * v, steepest)
        share = metric.start.scale * _holding_share(query, descent)
        free = boxes.free_variables(box, query.x, steepest, share)
    aggregate = restrict(free, query.aggregate)
    d = restrict(free, apply(metric, aggregate, is_null, metric.projection, sign=-1))
    scaled = each(jnp.multiply, metric.start.entries(), aggregate)
    slope, length, plain = vector.dots((aggregate, d), (d, d), (aggregate, scaled))

    # Lemma 1 needs (18) in the SR1 metric of the kept pairs, but some were tested in a BFGS one.
    # So D may be indefinite. A direction that does not descend clears the memory, and leaves D₀.
    is_broken = query.is_needed & ~((slope < 0) & jnp.isfinite(slope + length))
    is_flat = -slope < options.correction * metric.start.scale * plain
    is_corrected = ~is_broken & (is_flat | (metric.is_corrected & (query.null_steps > 1)))  # i_CN

    def amend(old: tuple[Vector, Scalar, Scalar, Scalar]) -> tuple[Vector, Scalar, Scalar, Scalar]:
        d, scale = old[0], old[3]
        # It is computed anew, after the branch is taken, so that the usual step does not store it.
        scaled = each(lambda h, v: after(h, scale) * v, metric.start.entries(), aggregate)
        scale = jnp.where(scale > 0, scale, ratio(FIRST_STEP * query.size, vector.norm(scaled)))
        start_scale = scale if metric.pairs is None else jnp.where(is_null, metric.sr1.scale, scale)
        share = jnp.where(is_broken, start_scale, options.correction * scale)
        d = each(lambda d, v: jnp.where(is_broken, 0, d) - share * v, d, scaled)  # (6)
        slope, length = vector.dots((aggregate, d), (d, d))
        return d, slope, length, scale

    found = d, slope, length, metric.start.scale
    d, slope, length, scale = repeat_once(is_broken | is_corrected, amend, found)
    if box is not None and free is not None and descent is not None:
        d = boxes.feasible_direction(box, query.x, free, d, descent)
        slope = dot(query.aggregate, d)

    metric = replace(
        metric,
        start=replace(metric.start, scale=scale),
        products=memory.forget(metric.products, is_broken),
        is_corrected=is_corrected,
    )
    no, conditions = jnp.bool_(False), _conditions(metric, query, options, jnp.sqrt(length))
    return metric, Direction(d, slope, free, conditions, no, no, no, jnp.int32(0))


def _holding_share(query: Query, descent: Vector) -> Scalar:
    """Return the share of −ϑHξ̃ within which a bound holds a variable.

    Neither the pairs nor the aggregation see a held variable. If one were held far from its bound,
    with a kink in between, the same null step would be taken again and again. So after a null
    step, the share is no longer than the last trial step.
    """
    share = jnp.minimum(1, ratio(query.last_length, vector.norm(descent)))
    return jnp.where(query.null_steps > 0, share, 1)


def _conditions(metric: Limited, query: Query, options: Options, length: Scalar) -> Conditions:
    """Return the conditions for the line search.

    γ and C apply in the units in which a first step has length 1 and changes f by 1.
    """
    unit, one, power = FIRST_STEP * query.size, jnp.ones_like(length), options.distance_power
    change = jnp.minimum(unit * jnp.sqrt(query.square), FIRST_STEP * query.spread)
    distance = change * ratio(length, unit) ** (2 if power == 2 else power)
    usual = Conditions(
        shortening=jnp.minimum(1, ratio(options.max_direction * query.size, length, 1.0)),
        longest=jnp.inf * one,
        steepest_fall=WOLFE * one,
        steepest_rise=jnp.inf * one,
        nearness=NEAR * one,
        distance=options.distance_weight * distance if options.distance_weight else 0 * one,
        interpolations=jnp.int32(min(options.extra_interpolations, 2**30)),
        stall_limit=jnp.int32(STALL_LIMIT),
        can_recover=jnp.any(metric.products.used),
    )
    if metric.radius is None:
        return usual
    # The trial points are close to x already, so nothing is to keep them from being null steps.
    local = usual._replace(
        shortening=jnp.minimum(1, ratio(metric.radius, length, 1.0)),
        nearness=one,
        distance=0 * one,
        interpolations=jnp.int32(0),
    )
    return choose(metric.radius > 0, local, usual)


def update(metric: Limited, step: Step, learns: Flag, epsilon: float) -> Limited:
    """Return the metric after a line search. Unless it `learns`, it forgets its pairs."""
    pairs, products, free = metric.pairs, metric.products, step.direction.free
    if pairs is None:
        return replace(metric, products=memory.forget(products, jnp.bool_(True)))
    if metric.radius is not None:
        learns &= metric.radius == 0
    is_serious, is_null = step.kind == Kind.SERIOUS, step.kind == Kind.NULL
    s, new = step.step, restrict(free, step.subgradient)
    u = restrict(free, vector.subtract(step.subgradient, step.query.subgradient))
    absolute = each(jnp.abs, s), each(jnp.abs, u)
    curvature, change_square, along, terms = vector.dots((s, u), (u, u), (s, new), absolute)
    positive = learns & bfgs.is_positive(curvature, terms, epsilon) & (change_square > 0)
    definite = positive & sr1.is_definite(curvature, step.step_size, step.direction.slope)

    column, projection = _projections(metric, pairs, step, (curvature, along), u)
    slot = after(products.spare, (jnp.sum(column), step.locality))
    pairs = memory.write(pairs, slot, s, u, step.is_taken)

    is_used = after(is_serious & positive, step.locality)
    squares = step.length**2, jnp.where(is_used, curvature, 0), change_square
    subgradient = new, step.square if free is None else dot(new, new)
    start = diagonal.update(metric.start, (s, u), squares, subgradient, free, step.steps)

    def after_null_step() -> tuple[Products, sr1.Matrices]:
        old, aggregate = (products, metric.sr1), restrict(free, step.aggregate)
        is_first = step.query.null_steps == 0
        # With ϑ itself, the update by the last pair would divide by uᵀ(ϑHu − s) = 0.
        scale = jnp.maximum(_unit_scale(start, step.query), 2 * start.scale)
        scale = jnp.where(learns, scale, start.scale)
        fixed = replace(start, scale=jnp.where(is_first, scale, metric.sr1.scale))
        return sr1.update(pairs, fixed, old, column, definite, is_first, aggregate)

    otherwise = bfgs.update(products, column, positive, definite), metric.sr1
    products, matrices = when(is_null, after_null_step, otherwise)
    products = memory.forget(products, (step.kind == Kind.FAILED) | ~learns)

    # Where f shows no curvature, (14) says nothing, and ϑ follows the step that the search found.
    growth = jnp.where(is_serious & learns & ~positive, jnp.maximum(step.step_size, 1), 1)
    return replace(
        metric,
        start=replace(start, scale=growth * start.scale),
        pairs=pairs,
        products=memory.grown(products, step.steps),
        sr1=matrices,
        projection=projection,
    )


def _unit_scale(start: Diagonal, query: Query) -> Scalar:
    """Return the σ for which σH stands for the paper's I: −σHξ_m is as long as a first step."""
    length = vector.norm(each(jnp.multiply, start.entries(), query.subgradient))
    return ratio(FIRST_STEP * query.size, length)


def _projections(
    metric: Limited, pairs: Pairs, step: Step, known: tuple[Scalar, Scalar], u: Vector
) -> tuple[Coefficients, Coefficients | None]:
    """Return Sᵀu and the next Sᵀξ_m from one pass, as in Steps 3 and 4 of Algorithm 3.

    `known` has sᵀu and sᵀξ_{k+1} for the new pair, which is not yet in its slot.
    """
    products, old, (curvature, along) = metric.products, metric.projection, known
    v = u if old is None else step.subgradient
    found = memory.reading(products, lambda passes: passes.project(pairs.steps, v))
    if old is None:
        return jnp.where(products.is_spare, curvature, found), None
    column = jnp.where(products.is_spare, curvature, found - old)
    new = jnp.where(products.is_spare, along, found)
    return column, jnp.where(step.kind == Kind.NULL, new - column, new)


def cleared(metric: Limited, radius: Scalar) -> Limited:
    """Return the metric without its pairs and ϑ. It keeps H."""
    return replace(
        metric,
        start=replace(metric.start, scale=jnp.zeros_like(radius)),
        products=memory.forget(metric.products, jnp.bool_(True)),
        radius=radius,
    )
