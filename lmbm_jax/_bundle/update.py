"""What the method learns from a line search: the new bundle, pair and metric."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._algebra import pairs as memory
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.box import restrict
from lmbm_jax._algebra.branching import choose, when
from lmbm_jax._algebra.pairs import Pair, Passes, Products, Projection
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, ratio
from lmbm_jax._bundle import metric as metrics
from lmbm_jax._bundle.aggregation import minimize_on_simplex
from lmbm_jax._bundle.line_search import Trial
from lmbm_jax._bundle.metric import Metric
from lmbm_jax._bundle.state import Bundle, State
from lmbm_jax._status import Code, Kind
from lmbm_jax._task import Task


class _Choice(NamedTuple):
    """The small results that differ between a serious step and a null step."""

    weights: Float[Array, " 3"]  # λ, after a null step
    products: Products
    metric: Metric
    aggregate_projection: Projection
    aggregate_square: Scalar


def project(state: State, v: Vector) -> Projection:
    """Sᵀv and Uᵀv."""
    pairs, factors = state.pairs, state.scales.factors

    def both(passes: Passes) -> Projection:
        on_steps = passes.project(pairs.steps, vector.each(jnp.divide, v, factors))
        on_changes = passes.project(pairs.changes, vector.each(jnp.multiply, v, factors))
        return jnp.stack([on_steps, on_changes])

    return memory.reading(state.products, both)


def absorb(state: State, task: Task, trial: Trial, kind: Code) -> tuple[State, Pair]:
    """Steps 1 and 6 of Algorithm 1, and the updates of Algorithms 3 and 4.

    It reads the memory once, to project the new subgradient; every other projection is linear in
    that one and in those of the last step. Of a failed trial, only s is written, to no use.
    """
    old, products, free = state.bundle, state.products, state.direction.free
    null, moves = kind == Kind.NULL, (kind == Kind.SERIOUS) | (kind == Kind.RESTART)
    # This seems to depend on the best point, so XLA moves x after that has read it, and in place.
    moves |= state.best.value > jnp.inf
    new = restrict(free, trial.subgradient)
    # A pair that served only the last direction is still in the spare slot, and Step 6 needs it.
    projection = project(state, new)

    step = trial.step
    change = restrict(free, vector.subtract(trial.subgradient, old.subgradient))
    change = vector.each(lambda u: jnp.where(null | moves, u, 0), change)
    curvature, change_square, on_change, slope = vector.dots(
        (step, change), (change, change), (change, new), (step, new)
    )
    pair = Pair(step, change, trial.length, curvature, change_square)
    on_change, slope = (jnp.where(null | moves, each, 0) for each in (on_change, slope))

    def entered(projection: Projection, on_step: Scalar, on_change: Scalar) -> Projection:
        return memory.with_spare_entries(products, projection, on_step, on_change)

    of_new = entered(projection, slope, on_change)
    of_old = entered(
        old.subgradient_projection, slope - pair.curvature, on_change - pair.change_square
    )
    of_change = entered(projection - old.subgradient_projection, pair.curvature, pair.change_square)

    # (16), with a margin for rounding; and (18) times tθ, as s = tθd.
    convex = pair.curvature > task.epsilon * trial.length * jnp.sqrt(pair.change_square)
    convex &= (pair.change_square > 0) & (
        (kind == Kind.SERIOUS) | (null & ~state.patience.is_plain)
    )
    reach = trial.step_size * state.direction.shortening
    definite = convex & (pair.curvature > -reach * reach * state.direction.slope)

    def after_null_step() -> _Choice:
        weights = _multipliers(state, task, trial, new, projection)
        aggregate = restrict(free, old.aggregate)
        on_pair = vector.dots((step, aggregate), (change, aggregate))
        of_aggregate = entered(old.aggregate_projection, *on_pair)
        of_aggregate = weights[0] * of_old + weights[1] * of_new + weights[2] * of_aggregate
        mixed = _mix(weights, old.subgradient, trial.subgradient, old.aggregate)
        updated = _sr1(state, of_change, definite, of_aggregate)
        return _Choice(weights, *updated, of_aggregate, dot(mixed, mixed))

    # Without (16), ϑ stays that of the last BFGS metric; the paper's is 1 after a null step.
    scale = jnp.where(convex, ratio(pair.curvature, pair.change_square), state.metric.bfgs_scale)
    square = jnp.where(moves, trial.square, old.subgradient_square)
    otherwise = _Choice(
        weights=jnp.zeros(3, scale.dtype),
        products=memory.enter(products, of_change, convex, definite),
        metric=replace(state.metric, is_sr1=jnp.bool_(False), bfgs_scale=scale),
        aggregate_projection=jnp.where(moves, of_new, of_old),
        aggregate_square=square,
    )
    chosen = when(null, after_null_step, otherwise)
    weights = chosen.weights

    subgradient = vector.select(moves, trial.subgradient, old.subgradient)
    mixed = _mix(weights, subgradient, trial.subgradient, old.aggregate)
    bundle = Bundle(
        subgradient=subgradient,
        aggregate=vector.select(null, mixed, subgradient),
        subgradient_square=square,
        aggregate_square=chosen.aggregate_square,
        locality=weights[1] * jnp.where(null, trial.locality, 0) + weights[2] * old.locality,
        subgradient_projection=jnp.where(moves, of_new, of_old),
        aggregate_projection=chosen.aggregate_projection,
        null_steps=jnp.where(null, old.null_steps + 1, 0),
    )
    # The slot seems to depend on all that read the memory, so XLA writes in place and afterwards.
    slot = jnp.where(jnp.sum(projection) + weights[0] > jnp.inf, 0, products.spare)
    factors = state.scales.factors
    stored = vector.each(jnp.multiply, step, factors), vector.each(jnp.divide, change, factors)
    state = replace(
        state,
        x=vector.select(moves, trial.point, state.x),
        value=jnp.where(moves, trial.value, state.value),
        bundle=bundle,
        pairs=memory.write(state.pairs, slot, *stored),
        products=memory.grown(chosen.products, state.iterations),
        metric=chosen.metric,
    )
    return state, pair._replace(curvature=jnp.where(convex, pair.curvature, 0))


def _mix(weights: Float[Array, " 3"], *three: Vector) -> Vector:
    """Eq. (11)."""
    return vector.each(lambda a, b, c: weights[0] * a + weights[1] * b + weights[2] * c, *three)


def _multipliers(
    state: State, task: Task, trial: Trial, new: Vector, projection: Projection
) -> Float[Array, " 3"]:
    """λ of eq. (10), in the metric that gave the last direction."""
    bundle, free = state.bundle, state.direction.free
    own, aggregate = restrict(free, bundle.subgradient), restrict(free, bundle.aggregate)
    a, b, c, first, second = vector.dots(
        (own, new), (own, aggregate), (new, aggregate), (own, own), (new, new)
    )
    plain = jnp.array([[first, a, b], [a, second, c], [b, c, state.direction.residual**2]])

    projections = jnp.stack(
        [bundle.subgradient_projection, projection, bundle.aggregate_projection]
    )
    projections = jnp.where(state.products.used[None, None], projections, 0)
    on_changes, on_steps = jax.vmap(metrics.coefficients, (None, None, 0))(
        state.metric, state.products, projections
    )
    scale = state.metric.scale
    correction = task.options.correction * state.units.identity
    gram = (scale + jnp.where(state.direction.corrected, correction, 0)) * plain
    terms = (
        projections[:, None, 0] * on_steps[None]
        - scale * projections[:, None, 1] * on_changes[None]
    )
    gram += jnp.sum(terms, axis=2)
    localities = jnp.stack([jnp.zeros_like(trial.locality), trial.locality, bundle.locality])
    weights = minimize_on_simplex((gram + gram.T) / 2, localities)
    return jnp.where(jnp.isfinite(jnp.sum(weights)), weights, jnp.eye(3, dtype=weights.dtype)[2])


def _sr1(
    state: State, of_change: Projection, definite: Flag, of_aggregate: Projection
) -> tuple[Products, Metric]:
    """Algorithm 4 up to the direction. Afterwards ξ̃ᵀDξ̃ is no higher than in the last SR1 metric.

    The paper applies the guard of Steps 3 and 10 only to a full memory, since a pair that displaces
    none always passes if D is positive definite. D need not be, so all pairs are checked.
    """
    old, scale = state.metric, state.metric.sr1_scale
    products = memory.enter(state.products, of_change, definite, definite)
    middle = metrics.sr1_middle(products, scale)
    before = metrics.sr1_reduction(state.products, old.sr1_middle, scale, of_aggregate)
    undo = old.is_sr1 & ~(metrics.sr1_reduction(products, middle, scale, of_aggregate) >= before)
    products, middle = choose(undo, (state.products, old.sr1_middle), (products, middle))
    return products, Metric(jnp.bool_(True), old.bfgs_scale, scale, middle)
