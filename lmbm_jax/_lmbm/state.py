"""The state of the iteration, which the outer loops read and change between its steps."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import DTypeLike

from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, zeros_like
from lmbm_jax._metrics import metric as metrics
from lmbm_jax._metrics.metric import Metrics
from lmbm_jax._metrics.pairs import Pairs
from lmbm_jax._status import Code, Kind, Phase, Status
from lmbm_jax._task import Count, Task, Value


class Best(eqx.Module):
    """A point in the box, and f itself there."""

    x: Vector
    value: Value

    def lowered(self, x: Vector, value: Value, is_eligible: Flag | bool = True) -> "Best":
        """Return the lower of the two points.

        The first that is offered counts, whatever its value.
        """
        is_lower = (jnp.isfinite(value) & (value < self.value)) | (self.value == jnp.inf)
        return choose(is_lower & is_eligible, Best(x, value), self)


class Bundle(eqx.Module):
    """What survives of the subgradients seen since the last serious step."""

    subgradient: Vector  # ξ_m, taken at x
    square: Scalar  # ξ_mᵀξ_m
    aggregate: Vector  # ξ̃
    locality: Scalar  # β̃
    rejected: Vector  # ξ_k, from the last trial point. It counts only after a null step.
    rejected_locality: Scalar  # β_k
    null_steps: Count  # i_null


class Report(eqx.Module):
    """What the last step did."""

    kind: Code
    length: Scalar  # ‖s‖ of its last trial
    gain: Scalar  # by how much the oracle's value was lower there
    desired_decrease: Scalar  # w, eq. (7)
    remaining: Scalar  # w, or after a null step the minimum of (10), which bounds the next w

    @property
    def serious_gain(self) -> Scalar:
        """Return the size of the gain if the step was serious, and 0 otherwise."""
        return jnp.where(self.kind == Kind.SERIOUS, jnp.abs(self.gain), 0)


class Stall(eqx.Module):
    """The steps since the value last fell by a noticeable amount, or w last halved."""

    share: Scalar  # of the number of such steps that the metric allows
    gain: Scalar  # of those steps together
    desired_decrease: Scalar  # w before them

    @property
    def is_stagnant(self) -> Flag:
        return self.share >= 1


class Sizes(eqx.Module):
    """The sizes of x and f, against which errors and steps are measured."""

    start_value: Value  # inf until it is known
    length: Scalar  # ‖x₁‖, or a stand-in if that is 0
    variation: Scalar  # how much f changes beside the start
    sensitivity: Scalar  # Σ|ξᵢxᵢ| + |Σξᵢxᵢ|, where f itself was last evaluated
    rounding: Scalar  # (Σξᵢ²xᵢ²)^½ likewise, if f has kinks of its own that are smoothed
    constant: Value  # the additive constant of f, as far as its program shows


class State(eqx.Module):
    x: Vector
    norm: Scalar  # ‖x‖
    value: Value  # of the oracle, or inf if its value or subgradient at x is not finite
    bundle: Bundle
    metrics: Metrics
    is_restart: Flag  # The next step only evaluates the oracle at x, as Step 0 does.
    report: Report
    stall: Stall
    best: Best
    sizes: Sizes
    phase: Code
    status: Code  # It counts once the phase is `END`.
    steps: Count  # since the outer loop last set this to 0
    iterations: Count
    evaluations: Count
    products: Count  # with the Hessian

    def with_pairs(self, pairs: Pairs | None) -> "State":
        return replace(self, metrics=self.metrics.with_pairs(pairs))

    def allocated(self) -> "State":
        """Return the state with rows for its correction pairs."""
        return replace(
            self, metrics=metrics.allocated(self.metrics, self.x, self.bundle.subgradient)
        )


def init(x: Vector, task: Task, value_dtype: DTypeLike) -> State:
    """Return the state before any evaluation, and without rows for its correction pairs."""
    zero, zeros, count = jnp.zeros((), x[0].dtype), zeros_like(x), jnp.int32(0)
    unknown = jnp.full((), jnp.inf, value_dtype)
    return State(
        x=x,
        norm=zero,
        value=unknown,
        bundle=Bundle(zeros, zero, zeros, zero, zeros, zero, count),
        metrics=metrics.init(x, task),
        is_restart=jnp.bool_(True),
        report=Report(jnp.int32(Kind.RESTART), zero, zero, zero + jnp.inf, zero + jnp.inf),
        stall=Stall(zero, zero, zero + jnp.inf),
        best=Best(x, unknown),
        sizes=Sizes(unknown, zero, zero, zero, zero, jnp.zeros_like(unknown)),
        phase=jnp.int32(Phase.START if task.strategy.smoothed else Phase.EXACT_STEPS),
        status=jnp.int32(Status.RUNNING),
        steps=count,
        iterations=count,
        evaluations=count,
        products=count,
    )
