"""The state of the method."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import DTypeLike

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import pairs as memory
from lmbm_jax._algebra import scaling
from lmbm_jax._algebra.box import Box, Free
from lmbm_jax._algebra.pairs import Pairs, Products, Projection
from lmbm_jax._algebra.scaling import Scaling
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, each, zeros_like
from lmbm_jax._bundle.metric import Metric
from lmbm_jax._status import Code, Kind, Status, first_of
from lmbm_jax._task import Best, Count, Report, Value

# The evaluations after which the units of the variables are first compared.
FIRST_REVIEW = 100


class Units(eqx.Module):
    """The sizes of x and f. The paper's constants apply to the problem in these units."""

    start: Vector
    start_value: Value
    length: Scalar  # of the start, or a stand-in if that is 0
    identity: Scalar  # σ: the paper's I is σI. It is 0 until a nonzero subgradient is seen.
    variation: Scalar  # how much f changed at the first trial point
    guess: Scalar  # the first stand-in for `length` if the start is 0, and otherwise 0


class Scales(eqx.Module):
    """The unit of each variable, for all vectors but the points and the stored pairs."""

    factors: Vector
    sums: Scaling  # of the pairs since the factors last changed
    first_value: Value  # f at that time
    trusted_from: Count  # the evaluations before which the stopping test does not count
    next_review: Count
    is_due: Flag  # the next step changes the factors


class Bundle(eqx.Module):
    """What survives of the subgradients seen since the last serious step."""

    subgradient: Vector  # ξ_m, taken at x
    aggregate: Vector  # ξ̃
    locality: Scalar  # β̃
    subgradient_square: Scalar  # ξ_mᵀξ_m
    aggregate_square: Scalar  # ξ̃ᵀξ̃
    subgradient_projection: Projection
    aggregate_projection: Projection
    null_steps: Count  # i_null


class Direction(eqx.Module):
    vector: Vector  # d
    free: Free | None
    slope: Scalar  # ξ̃ᵀd
    desired_decrease: Scalar  # w, eq. (7)
    residual: Scalar  # ‖ξ̃‖ over the free variables
    shortening: Scalar  # θ
    first_step: Scalar  # t_I
    corrected: Flag  # i_C
    keep_correcting: Flag  # i_CN


class Patience(eqx.Module):
    mark: Value  # f when it last fell by more than rounding
    idle: Count  # evaluations since then
    failures: Count  # times that the method got stuck since then
    probes: Count  # points tried around a zero subgradient
    desired_mark: Scalar  # w when it last halved, while `is_plain`

    @property
    def is_plain(self) -> Flag:
        """Whether the method, being stuck, is trying null steps with D = I.

        Near a minimum, the SR1 update drives w to 0 by making D singular, and q stays large. With
        D = I, null steps shorten the aggregate itself, which either proves optimality or gives a
        direction of descent.
        """
        return self.failures == 1


class State(eqx.Module):
    x: Vector
    value: Value
    bundle: Bundle
    direction: Direction
    pairs: Pairs
    products: Products
    metric: Metric
    units: Units
    scales: Scales
    best: Best  # the lowest point seen that did not become, or no longer is, the iterate
    report: Report
    patience: Patience
    restarting: Flag  # the next step only evaluates f at x
    iterations: Count
    evaluations: Count
    status: Code
    verdict: Code  # the status to come, while x is being put on its bounds; otherwise RUNNING

    @property
    def subgradient(self) -> Vector:
        """At x, in the user's units."""
        return each(jnp.divide, self.bundle.subgradient, self.scales.factors)

    @property
    def stationarity(self) -> Scalar:
        """q, eq. (8), in the units of f."""
        residual = self.direction.residual
        return self.units.identity * residual * residual / 2 + self.bundle.locality


def init(
    x: Vector, capacity: int, value_dtype: DTypeLike, box: Box | None, starts_small: bool = False
) -> State:
    """The state before any evaluation.

    The first step does the work of Step 0, so that f is compiled once, in the line search.
    """
    x = boxes.clip(box, x)
    zero, count, no = jnp.zeros((), x[0].dtype), jnp.int32(0), jnp.bool_(False)
    unknown = jnp.full((), jnp.inf, value_dtype)
    pairs, products = memory.empty(x, capacity, starts_small)
    projection = jnp.zeros((2, capacity + 1), zero.dtype)
    free = None if box is None else each(lambda block: jnp.ones_like(block, bool), x)
    return State(
        x=x,
        value=unknown,
        bundle=Bundle(
            zeros_like(x), zeros_like(x), zero, zero, zero, projection, projection, count
        ),
        direction=Direction(zeros_like(x), free, zero, zero, zero, zero, zero, no, no),
        pairs=pairs,
        products=products,
        metric=Metric(no, zero, zero, jnp.zeros_like(products.mixed)),
        units=Units(x, unknown, zero, zero, zero, zero),
        scales=Scales(
            each(jnp.ones_like, x), scaling.empty(x), unknown, count, jnp.int32(FIRST_REVIEW), no
        ),
        best=Best(x, unknown),
        report=Report(jnp.int32(Kind.RESTART), zero, zero),
        patience=Patience(unknown, count, count, count, zero),
        restarting=~no,
        iterations=count,
        evaluations=count,
        status=jnp.int32(Status.RUNNING),
        verdict=jnp.int32(Status.RUNNING),
    )


def restart(state: State, now: Flag, forget: Flag | bool = False) -> State:
    """Go on after f or x was replaced. The pairs stay unless `forget`."""
    return replace(
        clear_memory(state, now & forget),
        restarting=state.restarting | now,
        status=first_of((now, Status.RUNNING), default=state.status),
        verdict=first_of((now, Status.RUNNING), default=state.verdict),
    )


def inherit(fresh: State, old: State) -> State:
    """A fresh state for another objective, with the curvature learned on the last."""
    units = replace(fresh.units, length=old.units.length, identity=old.units.identity)
    scales = replace(fresh.scales, factors=old.scales.factors)
    return replace(
        fresh, units=units, scales=scales, pairs=old.pairs, products=old.products, metric=old.metric
    )


def clear_memory(state: State, now: Flag) -> State:
    return replace(state, products=memory.forget(state.products, now))
