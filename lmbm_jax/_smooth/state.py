"""The state of the Smooth engine, and what it needs of a function."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, Float

from lmbm_jax._algebra import pairs as memory
from lmbm_jax._algebra import scaling
from lmbm_jax._algebra.compact import Coefficients
from lmbm_jax._algebra.conjugate import Operator
from lmbm_jax._algebra.pairs import Pairs, Products
from lmbm_jax._algebra.scaling import Scaling
from lmbm_jax._algebra.vector import Flag, Rows, Scalar, Vector, each, zeros_like
from lmbm_jax._status import Code, Kind, Status, first_of, is_status, read
from lmbm_jax._task import Best, Count, Report, Task, Value

Widths = Float[Array, " slots"]

# The steps whose gains are remembered.
WINDOW = 256
# With up to so many variables, both kinds of step cost about the same.
SMALL = 128


class Shares(NamedTuple):
    """What each site adds."""

    gap: Widths  # to the duality gap
    blur: Widths  # to the copy: μ·∂f/∂μ
    weight: Widths  # to the slope of f, if that is fixed. Otherwise it is 0.


class Copies(Protocol):
    """A function and its smoothed copies. Each site of kinks has a width."""

    @property
    def sites(self) -> int: ...

    @property
    def is_transparent(self) -> bool:
        """Whether the sites hold every kink."""
        ...

    @property
    def has_pins(self) -> bool: ...

    def outputs(self, x: Vector) -> tuple[Value, Any]:
        """f itself, and whatever comes with it."""
        ...

    def measure(self, x: Vector) -> tuple[Value, Vector, Widths]:
        """f itself, a subgradient, and each site's distance from its kinks."""
        ...

    def smoothed(self, x: Vector, widths: Widths) -> tuple[Value, Vector]: ...

    def shares(self, x: Vector, widths: Widths) -> tuple[Widths, Widths, Widths]:
        """The fields of `Shares`."""
        ...

    def pinned(self, x: Vector, radii: Widths) -> Vector:
        """x with each variable on a kink of its own, if one lies within its site's radius."""
        ...

    def curvature(self, x: Vector, widths: Widths) -> Operator:
        """Products with the Hessian of a copy. They are NaN if it has none."""
        ...


class Next:
    """What the engine does next."""

    EVALUATE = 0  # f at the start
    PROBE = 1  # f beside the start, to find the first widths
    RESTART = 2  # the copy, where the stage starts
    STEP = 3
    REVIEW = 4
    END = 5  # `status` says why. If it is still `RUNNING`, the engine cannot vouch for its answer.


class Memory(eqx.Module):
    """Of the quasi-Newton steps."""

    pairs: Pairs | None  # a run may drop them while it takes Newton steps
    products: Products
    projection: Coefficients  # Sᵀ gradient
    scaling: Scaling
    factor: Scalar  # ϑ


class Stage(eqx.Module):
    widths: Widths
    barrier: Scalar  # its weight, which is 0 for quasi-Newton steps
    gap: Scalar  # at the last review
    level: Scalar  # the widths that hold the error, as a share of their first values
    previous_level: Scalar  # of the stage that ended at `State.previous`, or 0 if it is no guide
    drift: Scalar  # the stage starts at x + drift · (x − previous)
    steps: Count
    previous_steps: Count
    gains: Float[Array, " window"]  # of the latest steps, as a ring
    wanted: Scalar  # the decrement at which a review is due
    look: Count  # the steps at which one is due anyway


class Evidence(eqx.Module):
    """How far the iterate is from the minimum of the copy."""

    decrement: Scalar  # an estimate of that fall
    is_sure: Flag  # whether a Newton step gave it, from a linear system that was solved
    least: Scalar  # the least decrement of this stage
    idle: Count  # steps in a row that lowered neither that nor the value; a failed one counts more
    quiet: Count  # reviews in a row that found the error small enough


class Pace(eqx.Module):
    """Which kind of step is taken."""

    is_curved: Flag
    has_curvature: Flag  # False once the Hessian was not finite
    doublings: Count  # of the patience with quasi-Newton steps: times that Newton's were no quicker
    adrift: Count  # Newton steps since one went uphill, while f is still above its best value
    caution: Count  # steps to go before one may go uphill again
    damping: Scalar  # of the last factorization
    reach: Scalar  # the distance from a bound beyond which the barrier no longer pushes
    has_doubt: Flag  # whether quasi-Newton steps have shown that they cannot be trusted


class Sizes(eqx.Module):
    start_value: Value
    length: Scalar  # of the start, or a stand-in if that is 0
    variation: Scalar  # how much f changes beside the start
    sensitivity: Scalar  # Σ|ξᵢ||xᵢ| at the last review
    distances: Widths  # of each site from its kinks: the largest yet


class Estimate(eqx.Module):
    """The minimum is at least `value` − `error`."""

    value: Value
    error: Scalar
    futile: Count  # stages in a row that did not lower the error
    is_limited: Flag  # the stages ended because rounding kept the error up


class Outlook(NamedTuple):
    """The last Newton step, taken whole. It ends at the best guess at the minimizer of the copy."""

    x: Vector
    step: Vector


class State(eqx.Module):
    x: Vector
    value: Value  # of the copy
    gradient: Vector
    previous: Vector  # where the last stage ended
    best: Best
    memory: Memory
    stage: Stage
    evidence: Evidence
    pace: Pace
    sizes: Sizes
    estimate: Estimate
    report: Report
    next: Code
    status: Code
    iterations: Count
    evaluations: Count
    products: Count  # with the Hessian
    outlook: Outlook | None = None  # kept up only for a caller who puts one here

    @property
    def is_running(self) -> Flag:
        return is_status(self.status, Status.RUNNING) & (self.next != Next.END)


class Standing(NamedTuple):
    """What decides the next move of a state, as Python sees it."""

    next: Any
    evaluations: Any
    is_running: Any


def standing(state: State) -> Standing:
    following, status = read(state.next), read(state.status)
    is_running = status == Status.RUNNING and following != Next.END
    return Standing(following, read(state.evaluations), is_running)


def init(
    x: Vector, capacity: int, value_dtype: DTypeLike, slots: int, starts_small: bool = False
) -> State:
    """The state before any evaluation. If f has more sites than `slots`, they share widths."""
    zero, count, no = jnp.zeros((), x[0].dtype), jnp.int32(0), jnp.bool_(False)
    unknown, far = jnp.full((), jnp.inf, value_dtype), zero + jnp.inf
    widths, gains = jnp.zeros(slots, zero.dtype), jnp.zeros(WINDOW, zero.dtype)
    projection = jnp.zeros(capacity + 1, zero.dtype)
    return State(
        x=x,
        value=unknown,
        gradient=zeros_like(x),
        previous=x,
        best=Best(x, unknown),
        memory=Memory(*memory.empty(x, capacity, starts_small), projection, scaling.empty(x), zero),
        stage=Stage(widths, zero, zero, zero, zero, zero, count, count, gains, far, count),
        evidence=Evidence(far, no, far, count, count),
        pace=Pace(no, ~no, count, count, count, zero, zero, no),
        sizes=Sizes(unknown, zero, zero, zero, widths),
        estimate=Estimate(unknown, far, count, no),
        report=Report(jnp.int32(Kind.RESTART), zero, zero),
        next=jnp.int32(Next.EVALUATE),
        status=jnp.int32(Status.RUNNING),
        iterations=count,
        evaluations=count,
        products=count,
    )


def with_pairs(state: State, pairs: Pairs | None) -> State:
    return replace(state, memory=replace(state.memory, pairs=pairs))


def with_new_pairs(state: State) -> State:
    return state if state.memory.pairs is not None else with_pairs(state, new_pairs(state))


def new_pairs(state: State) -> Pairs:
    """Rows that are not in use may hold any finite numbers.

    These depend on the state, so XLA cannot make them before they are needed.
    """
    slots = state.memory.products.used.shape

    def rows(source: Vector) -> Rows:
        return each(
            lambda block: lax.broadcast(jnp.isnan(block).astype(block.dtype), slots), source
        )

    return Pairs(rows(state.x), rows(state.gradient))


def within_budget(state: State, task: Task) -> State:
    """Stopped, if it would go on with no evaluation left."""
    is_spent = is_status(state.status, Status.RUNNING) & (state.evaluations >= task.max_evaluations)
    return replace(state, status=first_of((is_spent, Status.MAX_EVALUATIONS), default=state.status))


def moved_to(state: State, x: Vector) -> State:
    """Go on from another point."""
    is_new = state.next <= Next.PROBE
    return replace(
        state,
        x=x,
        stage=replace(state.stage, drift=jnp.zeros_like(state.stage.drift)),
        next=jnp.where(is_new, Next.EVALUATE, Next.RESTART).astype(jnp.int32),
    )
