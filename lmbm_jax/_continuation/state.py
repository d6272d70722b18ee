"""The state of the continuation, and what it needs of a function."""

from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._bounds.barrier import Barrier, Sides
from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg.conjugate import Operator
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
    def has_separable_kinks(self) -> bool:
        """Return whether some variable has a kink of its own."""
        ...

    @property
    def is_penalty(self) -> bool:
        """Return whether f has a penalty, whose rounding does not count as error of the result."""
        ...

    def outputs(self, x: Vector) -> tuple[Value, Any]:
        """Return f itself and its auxiliary output."""
        ...

    def measure(self, x: Vector) -> tuple[Value, Vector, PerSite]:
        """Return f itself, a subgradient, and each site's distance from its kinks."""
        ...

    def shares(self, x: Vector, mu: PerSite) -> tuple[PerSite, ...]:
        """Return the fields of `Shares`."""
        ...

    def smooth_part(self, x: Vector) -> Value | None:
        """Return f without its kinked summands, or None if all or none of them are kinked."""
        ...

    def least(self, x: Vector) -> Value | None:
        """Return a number that f is never below, if its program shows one. Any x will do."""
        ...

    def constant(self, x: Vector) -> Value | None:
        """Return what f adds to its other summands, or None if it shows no constant.

        Any x will do.
        """
        ...

    def has_bound(self, box: Box | None) -> bool:
        """Return whether the program may give a bound on the error."""
        ...

    def bound(
        self, x: Vector, value: Value, gradient: Vector, mu: PerSite, gaps: PerSite, box: Box | None
    ) -> "Bound":
        """Return a bound on the error, given f, ∇f_μ and each site's share of the gap at x."""
        ...

    def modulus(self, x: Vector) -> Vector:
        """Return a diagonal that no Hessian of f_μ is below. It may be 0."""
        ...

    def curvature(self, x: Vector, smoothing: "Smoothing") -> Operator:
        """Return the product with the Hessian of f_μ."""
        ...

    def on_kinks(self, x: Vector, radii: PerSite) -> Vector:
        """Return x with each variable on a kink of its own, if one is within its site's radius."""
        ...


class Traits(NamedTuple):
    """All that an outer iteration needs to know of f, once it has evaluated it."""

    has_kinks: bool  # that can be smoothed
    is_smoothable: bool  # whether it has no others
    has_separable_kinks: bool
    # Whether f is not known to be convex, and is nonlinear in the result of some kink. Smoothing
    # such a kink, as in a ReLU network, changes the model and not just the accuracy of its fit.
    is_nested: bool = False
    has_curved_kinks: bool = False  # those of nonlinear functions


class Shares(NamedTuple):
    """What each site adds to five sums."""

    gap: PerSite  # to the duality gap
    bias: PerSite  # to μ·∂f_μ/∂μ
    weight: PerSite  # to the slope of f, if that is fixed. Otherwise it is 0.
    kinks: PerSite  # to the number of kinks that share that slope
    off_kinks: PerSite  # to the part of that slope which is in kinks that x lies off


class Bound(NamedTuple):
    """What the program proves of f(x) less the minimum. Without a proof, a field is inf."""

    gap: Scalar  # It is at most this duality gap,
    left: Scalar  # plus this,
    is_quadratic: Flag  # which goes with ‖g‖², or else with ‖g‖.


class Smoothing(NamedTuple):
    """What the Hessian of a subproblem depends on."""

    mu: PerSite
    primal_dual: PerSite  # the share of that curvature which each site gets
    slopes: tuple[Array, ...] | None = None  # what is added to those of nonlinear functions' kinks


class Parameters(eqx.Module):
    """The parameters that define the present subproblem."""

    mu: PerSite
    barrier: Scalar  # the weight of the barrier, which is 0 for quasi-Newton steps
    reach: Scalar  # the distance from a bound beyond which the barrier no longer pushes
    level: Scalar  # those μ that hold the error, as a share of their sites' first distances
    primal_dual: PerSite

    @property
    def smoothing(self) -> Smoothing:
        return Smoothing(self.mu, self.primal_dual)


class Predictor(eqx.Module):
    """The minimizers of the last two subproblems predict that of the next."""

    previous: Vector  # where the last subproblem ended
    level: Scalar  # of that subproblem, or 0 if it is no guide
    factor: Scalar  # The next subproblem starts at x + factor · (x − previous).


class Decrement(eqx.Module):
    """How far the iterate is from the minimum of the subproblem."""

    value: Scalar  # an estimate of what is left to gain
    is_solved: Flag  # whether it comes from a Newton system that was solved
    is_verified: Flag  # and whether the residual of that system proves so
    gains: Float[Array, " window"]  # of the latest steps, as a ring
    wanted: Scalar  # An outer iteration is due at this value,
    wanted_square: Scalar  # or at this ‖g‖²,
    deadline: Count  # or after so many steps.


class MetricChoice(eqx.Module):
    has_hessian: Flag  # It is false once Newton steps have proved to be of no use.
    has_doubt: Flag  # whether quasi-Newton steps have shown that their decrement may be wrong
    returns: Count  # to quasi-Newton steps, because Newton steps were no quicker
    uphill_steps: Count  # since a watchdog step, while f is still above its best value
    monotone_steps: Count  # that must pass before the next watchdog step


class Estimate(eqx.Module):
    """An estimate of the error: the minimum is at least `value` − `error`."""

    value: Value
    error: Scalar
    rounding: Scalar  # the part of `error` that no lower value can take away
    futile: Count  # subproblems in a row that did not lower the error
    passes: Count  # outer iterations in a row that found the error small enough
    is_limited: Flag  # The continuation ended because rounding kept the error up.
    is_verified: Flag  # `error` rests on a bound from the program, or on a solved Newton system.
    lower: Value  # the highest lower bound on the minimum that the program has proved
    least: Value  # No value of f is below this.


class Verification(eqx.Module):
    until: Count  # Steps for the program's bound end at so many evaluations. It is 0 before them.
    asks_newton: Flag  # Conjugate gradients have just failed to verify the result.
    refuted: Value  # the lowest f when they last found a step that gains, or inf


class NewtonStep(NamedTuple):
    """The last Newton step, taken whole. It ends at the best guess at the minimizer of f_μ."""

    x: Vector
    step: Vector
    smoothing: Smoothing
    is_newton: Flag  # Otherwise x is the iterate, and the step is 0.
    # The multipliers of the bounds at its end. Beside heavy kinks, the slope of f is no guide.
    of_bounds: Sides | None


class Carried(NamedTuple):
    """What a continuation leaves for a warm start."""

    parameters: Parameters
    gap: Scalar
    decrement: Scalar
    value: Value  # the lowest of f
    spread: Scalar  # the range of f
    decrease_per_square: Scalar  # the total decrease of f, over ‖g‖² at the start
    offset: Vector  # from the result to the minimizer of f_μ, which sets the kinks' multipliers
    is_newton: Flag
    needs_newton: Flag
    work: Count  # the evaluations and products of the last run that began with limited memory


class Resumption(eqx.Module):
    """The state of a warm start."""

    last: Carried
    is_usable: Flag
    is_pending: Flag  # The first μ is yet to be chosen.
    is_open: Flag  # No subproblem is solved yet, so μ may still rise.
    cold: PerSite  # the first μ of a run without a warm start
    gap: Scalar  # that the present μ is expected to leave


class Continuation(eqx.Module):
    parameters: Parameters
    distances: PerSite  # of each site from its kinks: the largest yet
    gap: Scalar  # at the last outer iteration
    predictor: Predictor
    decrement: Decrement
    choice: MetricChoice
    estimate: Estimate
    verification: Verification
    newton_step: NewtonStep | None  # for the multipliers of constraints and of curved kinks
    start_square: Scalar  # ‖g‖² at the start, without the variables that a bound holds
    needs_newton: Flag  # Newton steps have solved a subproblem before the last.
    warm: Resumption | None = None


def init(task: Task, state: State, keeps_newton_step: bool = False) -> Continuation:
    zero, count, no = jnp.zeros_like(state.norm), jnp.int32(0), jnp.bool_(False)
    far, sites = zero + jnp.inf, jnp.zeros(task.strategy.sites, zero.dtype)
    unknown = jnp.full_like(state.best.value, jnp.inf)
    return Continuation(
        parameters=Parameters(sites, zero, zero, zero, sites + 1),
        distances=sites,
        gap=zero,
        predictor=Predictor(state.x, zero, zero),
        decrement=Decrement(far, no, no, jnp.zeros(WINDOW, zero.dtype), far, zero, count),
        choice=MetricChoice(jnp.bool_("newton" in task.strategy.smoothed), no, count, count, count),
        estimate=Estimate(state.best.value, far, zero, count, count, no, no, -unknown, -unknown),
        verification=Verification(count, no, unknown),
        newton_step=no_newton_step(task, state.x, Smoothing(sites, sites + 1))
        if keeps_newton_step
        else None,
        start_square=zero,
        needs_newton=no,
    )


def no_newton_step(task: Task, x: Vector, smoothing: Smoothing) -> NewtonStep:
    has_barrier = task.box is not None and "newton" in task.strategy.smoothed
    of_bounds = (zeros_like(x), zeros_like(x)) if has_barrier else None
    return NewtonStep(x, zeros_like(x), smoothing, jnp.bool_(False), of_bounds)


def is_newton(task: Task, state: State) -> Flag:
    """Return whether the steps are Newton steps.

    Without a Newton metric this is a constant, and XLA drops all that depends on it.
    """
    return state.metrics.is_newton if "newton" in task.strategy.smoothed else jnp.bool_(False)


def barrier_of(
    task: Task, parameters: Parameters, last: NewtonStep | None = None
) -> Barrier | None:
    if task.box is None or "newton" not in task.strategy.smoothed:
        return None
    return Barrier(task.box, parameters.barrier, parameters.reach, last and last.of_bounds)


def has_watchdog(task: Task, traits: Traits) -> bool:
    """Return whether watchdog steps are allowed.

    Only a smooth f without bounds has valleys that are worth a step uphill.
    """
    return "newton" in task.strategy.smoothed and task.box is None and not traits.has_kinks


def budget(task: Task, traits: Traits) -> Count:
    """Return the evaluations that the steps may take.

    They leave one for f itself, unless f itself is their oracle.
    """
    return task.max_evaluations - int(traits.has_kinks or task.box is not None)


def needs_search(task: Task) -> bool:
    """Return whether conjugate gradients are tried before Newton steps, or in their place."""
    strategy = task.strategy
    is_newton_cheap = strategy.has_cheap_hessian and strategy.has("newton")
    return strategy.smoothed != ("full",) and not is_newton_cheap
