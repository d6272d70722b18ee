"""The state of the continuation, and what it needs of a function."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._bounds.barrier import Barrier
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, zeros_like
from lmbm_jax._lmbm.state import State
from lmbm_jax._task import Count, Task, Value

PerSite = Float[Array, " sites"]

# The gains of so many steps are remembered.
WINDOW = 256


class Smoothable(Protocol):
    """A function whose kinks lie at sites, each with a smoothing parameter μ of its own."""

    @property
    def sites(self) -> int: ...

    @property
    def has_pins(self) -> bool:
        """Whether some variable has a kink of its own."""
        ...

    def outputs(self, x: Vector) -> tuple[Value, Any]:
        """f itself, and whatever comes with it."""
        ...

    def measure(self, x: Vector) -> tuple[Value, Vector, PerSite]:
        """f itself, a subgradient, and each site's distance from its kinks."""
        ...

    def shares(self, x: Vector, mu: PerSite) -> tuple[PerSite, PerSite, PerSite]:
        """The fields of `Shares`."""
        ...

    def pinned(self, x: Vector, radii: PerSite) -> Vector:
        """x with each variable on a kink of its own, if one lies within its site's radius."""
        ...


class Traits(NamedTuple):
    """All that an outer iteration needs to know of f, once it has evaluated it."""

    has_kinks: bool  # that can be smoothed
    is_smoothable: bool  # whether it has no others
    has_pins: bool


class Shares(NamedTuple):
    """What each site adds to three sums."""

    gap: PerSite  # to the duality gap
    bias: PerSite  # to μ·∂f_μ/∂μ
    weight: PerSite  # to the slope of f, if that is fixed. Otherwise it is 0.


class Parameters(eqx.Module):
    """They define the present subproblem."""

    mu: PerSite
    barrier: Scalar  # the weight of the barrier, which is 0 for quasi-Newton steps
    reach: Scalar  # the distance from a bound beyond which the barrier no longer pushes
    level: Scalar  # those μ that hold the error, as a share of their sites' first distances


class Predictor(eqx.Module):
    """The minimizers of the last two subproblems predict that of the next."""

    previous: Vector  # where the last subproblem ended
    level: Scalar  # of that subproblem, or 0 if it is no guide
    factor: Scalar  # The next subproblem starts at x + factor · (x − previous).


class Decrement(eqx.Module):
    """How far the iterate is from the minimum of the subproblem."""

    value: Scalar  # an estimate of what is left to gain
    is_solved: Flag  # whether it comes from a Newton system that was solved
    gains: Float[Array, " window"]  # of the latest steps, as a ring
    wanted: Scalar  # An outer iteration is due at this value,
    deadline: Count  # or after so many steps.


class MetricChoice(eqx.Module):
    has_hessian: Flag  # It is false once Newton steps have proved to be of no use.
    has_doubt: Flag  # whether quasi-Newton steps have shown that their decrement may be wrong
    returns: Count  # to quasi-Newton steps, because Newton steps were no quicker
    uphill_steps: Count  # since a watchdog step, while f is still above its best value
    monotone_steps: Count  # that must pass before the next watchdog step


class Estimate(eqx.Module):
    """The minimum is at least `value` − `error`."""

    value: Value
    error: Scalar
    futile: Count  # subproblems in a row that did not lower the error
    passes: Count  # outer iterations in a row that found the error small enough
    is_limited: Flag  # The continuation ended because rounding kept the error up.


class NewtonStep(NamedTuple):
    """The last Newton step, taken whole. It ends at the best guess at the minimizer of f_μ."""

    x: Vector
    step: Vector


class Continuation(eqx.Module):
    parameters: Parameters
    distances: PerSite  # of each site from its kinks: the largest yet
    gap: Scalar  # at the last outer iteration
    predictor: Predictor
    decrement: Decrement
    choice: MetricChoice
    estimate: Estimate
    newton_step: NewtonStep | None  # It is kept only for the multipliers of constraints.


def init(task: Task, state: State, keeps_newton_step: bool = False) -> Continuation:
    zero, count, no = jnp.zeros_like(state.norm), jnp.int32(0), jnp.bool_(False)
    far, sites = zero + jnp.inf, jnp.zeros(task.strategy.sites, zero.dtype)
    return Continuation(
        parameters=Parameters(sites, zero, zero, zero),
        distances=sites,
        gap=zero,
        predictor=Predictor(state.x, zero, zero),
        decrement=Decrement(far, no, jnp.zeros(WINDOW, zero.dtype), far, count),
        choice=MetricChoice(jnp.bool_("newton" in task.strategy.smoothed), no, count, count, count),
        estimate=Estimate(state.best.value, far, count, count, no),
        newton_step=NewtonStep(state.x, zeros_like(state.x)) if keeps_newton_step else None,
    )


def is_newton(task: Task, state: State) -> Flag:
    """Without a Newton metric this is a constant, and XLA drops all that depends on it."""
    return state.metrics.is_newton if "newton" in task.strategy.smoothed else jnp.bool_(False)


def barrier_of(task: Task, parameters: Parameters) -> Barrier | None:
    if task.box is None or "newton" not in task.strategy.smoothed:
        return None
    return Barrier(task.box, parameters.barrier, parameters.reach)


def has_watchdog(task: Task, traits: Traits) -> bool:
    """Only a smooth f without bounds has valleys that are worth a step uphill."""
    return "newton" in task.strategy.smoothed and task.box is None and not traits.has_kinks


def budget(task: Task, traits: Traits) -> Count:
    """The steps leave one evaluation for f itself, unless they evaluate nothing else."""
    return task.max_evaluations - int(traits.has_kinks or task.box is not None)
