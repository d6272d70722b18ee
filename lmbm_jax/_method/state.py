"""The state of the method, and the task that a step is given."""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, Int32

from lmbm_jax._method import box as boxes
from lmbm_jax._method import dense, memory, scaling
from lmbm_jax._method.box import Box, Free
from lmbm_jax._method.branching import choose, repeat_once
from lmbm_jax._method.dense import Dense
from lmbm_jax._method.memory import Pairs, Products, Projection
from lmbm_jax._method.metric import Metric
from lmbm_jax._method.options import Options
from lmbm_jax._method.scaling import Scaling
from lmbm_jax._method.status import Code, Kind, Status, first_of
from lmbm_jax._method.vector import Flag, Scalar, Vector, each, zeros_like

Count = Int32[Array, ""]
Value = Float[Array, ""]  # in the dtype of f, which may be wider than that of x
Oracle = Callable[[Vector], tuple[Value, Vector]]


class Task(eqx.Module):
    """What a step needs beside the oracle. It may change between steps."""

    tol: Scalar
    max_evaluations: Count
    box: Box | None
    options: Options = eqx.field(static=True)
    epsilon: float = eqx.field(static=True)  # of the coarsest float type in x and f
    # Whether the oracle stands in for f, so that its values are not f's. None is never.
    surrogate: Flag | None = None
    # Whether the oracle is known to be smooth, so that a serious step always exists. The state
    # must have a `scaling`, and must forget its pairs when this turns off. None is never.
    smooth: Flag | None = None
    # Changes of a smooth oracle below this are rounding errors, beside those of its value.
    noise: Scalar | float = 0.0
    # Whether a smooth oracle has proved slow, which calls for a stronger metric. Set with `smooth`.
    slow: Flag | None = None


class Units(eqx.Module):
    """The sizes of x and f. The paper's constants apply to the problem in these units."""

    start: Vector
    start_value: Value
    length: Scalar  # of the start, or a stand-in if that is 0
    identity: Scalar  # σ: the paper's I is σI. It is 0 until a nonzero subgradient is seen.
    variation: Scalar  # how much f changed at the first trial point
    guess: Scalar  # the first stand-in for `length` if the start is 0, and otherwise 0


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


class Best(eqx.Module):
    """The lowest point seen that did not become, or no longer is, the iterate."""

    x: Vector
    value: Value


class Report(eqx.Module):
    """What the last step did."""

    kind: Code
    length: Scalar  # ‖s‖
    gain: Scalar  # the decrease of f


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
    scaling: Scaling | None
    dense: Dense | None
    units: Units
    best: Best
    report: Report
    patience: Patience
    restarting: Flag  # the next step only evaluates f at x
    iterations: Count
    evaluations: Count
    status: Code

    @property
    def stationarity(self) -> Scalar:
        """q, eq. (8), in the units of f."""
        residual = self.direction.residual
        return self.units.identity * residual * residual / 2 + self.bundle.locality


def init(
    x: Vector, capacity: int, value_dtype: DTypeLike, box: Box | None, learn_scaling: bool = False
) -> State:
    """The state before any evaluation.

    The first step does the work of Step 0, so that f is compiled once, in the line search.
    """
    x = boxes.clip(box, x)
    zero, count, no = jnp.zeros((), x[0].dtype), jnp.int32(0), jnp.bool_(False)
    unknown = jnp.full((), jnp.inf, value_dtype)
    pairs, products = memory.empty(x, capacity)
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
        scaling=scaling.empty(x) if learn_scaling else None,
        dense=dense.empty(x) if learn_scaling else None,
        units=Units(x, unknown, zero, zero, zero, zero),
        best=Best(x, unknown),
        report=Report(jnp.int32(Kind.RESTART), zero, zero),
        patience=Patience(unknown, count, count, count, zero),
        restarting=~no,
        iterations=count,
        evaluations=count,
        status=jnp.int32(Status.RUNNING),
    )


def restart(state: State, now: Flag, forget: Flag | bool = False) -> State:
    """Go on after f or x was replaced. The pairs stay unless `forget`."""
    return replace(
        clear_memory(state, now & forget),
        restarting=state.restarting | now,
        status=first_of((now, Status.RUNNING), default=state.status),
    )


def clear_memory(state: State, now: Flag) -> State:
    full = state.dense and replace(state.dense, is_ready=state.dense.is_ready & ~now)
    return replace(state, products=memory.forget(state.products, now), dense=full)


def remember(best: Best, x: Callable[[], Vector], value: Value, eligible: Flag) -> Best:
    return repeat_once(eligible & (value < best.value), lambda _: Best(x(), value), best)


def lowest(state: State, is_surrogate: Flag | None = None) -> Best:
    """The best point seen, with the value of f itself."""
    usable = ~(state.best.value < state.value)
    if is_surrogate is not None:
        usable &= ~is_surrogate
    return choose(usable, Best(state.x, state.value), state.best)
