"""The state of the method. x is one flat block."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

from lmbm_jax._algebra.vector import Flag, Scalar, Vector
from lmbm_jax._status import Code, Kind, Status
from lmbm_jax._task import Best, Count, Report, Value

Flat = Float[Array, " n"]


class Units(eqx.Module):
    """The sizes of x and f."""

    start: Flat
    start_value: Value
    length: Scalar  # of the first iterate that is not 0
    variation: Scalar  # how much f changed in the first step


class Bundle(eqx.Module):
    subgradient: Vector  # of f at x
    aggregate: Flat  # ξ̃, with the walls
    locality: Scalar  # β̃


class Metric(eqx.Module):
    factor: Float[Array, "n n"]  # L, where D = LLᵀ
    height: Scalar  # the row of a variable starts as height / |ξᵢ|
    slopes: Flat  # the |ξᵢ| that each row was made for, or 0 if it is still empty


class Direction(eqx.Module):
    vector: Flat  # d = −Lp
    coordinates: Flat  # p = Lᵀξ̃
    desired_decrease: Scalar  # w, eq. (7)
    reach: Scalar  # about the tw of the last steps


class Round(eqx.Module):
    """The steps from one fresh metric to the next."""

    number: Count  # 0 until f shows a slope
    first_value: Value  # the lowest f when it began
    fruitless: Count  # rounds in a row that neither gained nor passed
    idle: Count  # steps since f last fell or w last halved
    value_mark: Value
    desired_mark: Scalar
    probes: Count  # points tried around a zero subgradient
    error: Scalar  # in f, that `tol` allows
    goal: Scalar  # the w at which it ends
    noise: Scalar  # what rounding does to f


class State(eqx.Module):
    x: Vector
    value: Value
    excess: Flat  # how far beyond its bound each variable has gone; see `walls`
    steepest: Flat  # the largest |ξᵢ| of this round, which is the slope of the walls
    bundle: Bundle
    metric: Metric
    direction: Direction
    round: Round
    units: Units
    best: Best
    report: Report
    restarting: Flag  # the next step only evaluates f, and begins a round
    keeps_metric: Flag  # in that round, which then counts as a first one
    iterations: Count
    evaluations: Count
    status: Code

    @property
    def subgradient(self) -> Vector:
        return self.bundle.subgradient

    @property
    def stationarity(self) -> Scalar:
        """q, eq. (8), with D for the paper's I."""
        return self.direction.desired_decrease / 2

    @property
    def is_level(self) -> Flag:
        """Whether the subgradient is zero, so that the direction is only a probe."""
        return jnp.all(self.bundle.subgradient[0] == 0)


def init(x: Vector, value_dtype: DTypeLike) -> State:
    """The state before any evaluation."""
    (flat,) = x
    blank, zero, count = jnp.zeros_like(flat), jnp.zeros((), flat.dtype), jnp.int32(0)
    unknown = jnp.full((), jnp.inf, value_dtype)
    return State(
        x=x,
        value=unknown,
        excess=blank,
        steepest=blank,
        bundle=Bundle((blank,), blank, zero),
        metric=Metric(jnp.diag(blank), zero, blank),
        direction=Direction(blank, blank, zero, zero),
        round=Round(count, unknown, count, count, unknown, zero, count, zero, zero, zero),
        units=Units(flat, unknown, zero, zero),
        best=Best(x, unknown),
        report=Report(jnp.int32(Kind.RESTART), zero, zero),
        restarting=jnp.bool_(True),
        keeps_metric=jnp.bool_(False),
        iterations=count,
        evaluations=count,
        status=jnp.int32(Status.RUNNING),
    )


def moved_to(state: State, x: Vector) -> State:
    """Go on from another point, with the same metric."""
    unknown = jnp.full_like(state.value, jnp.inf)
    moved = replace(state, x=x, value=unknown, best=Best(x, unknown))
    return inherit(replace(moved, status=jnp.int32(Status.RUNNING)), state)


def inherit(fresh: State, old: State) -> State:
    """A state that has yet to evaluate f, with the metric of another, unless that was done with."""
    return replace(
        fresh,
        steepest=old.steepest,
        metric=old.metric,
        direction=replace(fresh.direction, reach=old.direction.reach),
        restarting=jnp.bool_(True),
        keeps_metric=(old.keeps_metric | ~old.restarting) & jnp.any(old.metric.slopes > 0),
    )
