"""These actions iterate, on the smoothed objective or on f as written."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial

from lmbm_jax._bounds import box as boxes
from lmbm_jax._bounds import penalty as box_penalty
from lmbm_jax._bounds.barrier import Barrier
from lmbm_jax._continuation import state as continuations
from lmbm_jax._continuation import subproblem as smoothed
from lmbm_jax._continuation.state import NewtonStep, PerSite, Smoothing, Traits
from lmbm_jax._driver import history as histories
from lmbm_jax._driver.kernels import Kernels
from lmbm_jax._driver.state import Position, Run, position
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import (
    any_in_batch,
    choose_in_batch,
    most_of_batch,
    repeat_once,
    when,
    while_loop,
)
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each
from lmbm_jax._lmbm import accuracy, iteration, restarts
from lmbm_jax._lmbm.iteration import Subproblem
from lmbm_jax._lmbm.state import Best, State
from lmbm_jax._metrics.correction import Corrector
from lmbm_jax._metrics.interface import Direction
from lmbm_jax._metrics.metric import Choice, Curvature, Model
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._problem import lagrangian
from lmbm_jax._problem.objective import Objective
from lmbm_jax._status import Phase
from lmbm_jax._task import Count, Task, Value

# A Hessian that needs this damping is far from a minimizer's, and so are its step's multipliers.
INDEFINITE = 1e-3


class Steps(eqx.Module):
    """An action that takes steps on f_μ or on f, with the metrics that are compiled into it."""

    is_smoothed: bool = eqx.field(static=True)
    traits: Traits = eqx.field(static=True)
    has_quasi_newton: bool = eqx.field(static=True)
    preconditioner: Preconditioner | None  # None for no Newton steps


def is_due(
    is_smoothed: bool,
    has_quasi_newton: bool,
    has_newton: bool,
    task: Task,
    now: Position,
    limit: Any,
) -> Any:
    """Return whether steps are next, on this objective and with one of these metrics."""
    phase = Phase.SMOOTHED_STEPS if is_smoothed else Phase.EXACT_STEPS
    is_next = (now.phase == phase) & (now.evaluations < limit) & ~now.checks_penalty
    if has_newton == has_quasi_newton or not has_choice(task, is_smoothed):
        return is_next
    return is_next & (now.is_newton == has_newton)


def has_choice(task: Task, is_smoothed: bool) -> bool:
    """Return whether the run changes between limited memory and Newton steps."""
    return is_smoothed and len(task.strategy.smoothed) > 1


class _Oracle(NamedTuple):
    """What the oracle of a step adds to f_μ or to f."""

    mu: PerSite | None  # None for f as written
    barrier: Barrier | None
    bound_weights: Vector | None


def take(
    kernels: Kernels, steps: Steps, objective: Objective, task: Task, run: Run, limit: Count
) -> Run:
    """Take steps until an outer loop has work to do, or the evaluations reach `limit`.

    Under `vmap`, elements that have got there wait until many have.
    """

    def can_step(run: Run) -> Flag:
        metrics = steps.has_quasi_newton, steps.preconditioner is not None
        return is_due(steps.is_smoothed, *metrics, task, position(run), limit)

    def step(old: Run) -> Run:
        run = _step(kernels, steps, objective, task, old, can_step(old))
        # An element that waits leaves its pairs alone. So they are exempt from the selection,
        # which would copy them.
        bare = choose_in_batch(can_step(old), run.with_pairs(None), old.with_pairs(None))
        return bare.with_pairs(run.pairs)

    def goes_on(run: Run) -> Flag:
        now = position(run)
        # A Newton step may cost as much for one element as for all, so it must not come more often.
        is_costly = any_in_batch((now.phase < Phase.END) & now.is_newton)
        waits = (now.phase == Phase.CONTINUATION) | (now.phase == Phase.RESTART)
        return most_of_batch(can_step(run), waits & ~is_costly)

    if steps.is_smoothed:
        run = kernels.shared(_predicted)(task, run.with_pairs(None), can_step(run)).with_pairs(
            run.pairs
        )
    return while_loop(goes_on, step, run)


def _predicted(task: Task, run: Run, is_due: Flag) -> Run:
    """Return the run at the start of its subproblem, if that is a new one."""
    state, own = run.state, run.continuation
    assert own is not None
    points = state.x, own.predictor.previous
    x, previous = repeat_once(
        is_due & state.is_restart,
        lambda old: smoothed.predicted(task, *old, own.predictor.factor),
        points,
    )
    predictor = replace(
        own.predictor, previous=previous, factor=jnp.where(is_due, 0, own.predictor.factor)
    )
    return replace(run, state=replace(state, x=x), continuation=replace(own, predictor=predictor))


def _step(
    kernels: Kernels, steps: Steps, objective: Objective, task: Task, run: Run, is_due: Flag
) -> Run:
    bare, plain = run.with_pairs(None), replace(steps, preconditioner=None)
    subproblem, terms = kernels.shared(_subproblem)(
        plain, task, replace(bare, history=None), is_due
    )
    if steps.preconditioner is not None:
        curvature = _curvature(objective, steps.preconditioner, task, run, terms, subproblem)
        subproblem = subproblem._replace(choice=Choice(False, curvature))
    else:
        terms = terms._replace(barrier=None)

    def oracle(point: Vector, best: Best) -> tuple[Value, Vector, Best]:
        x = point if terms.bound_weights is None else boxes.clip(task.box, point)
        answer = kernels.own(_oracle_value)(objective, x, terms.mu)
        return kernels.shared(_answer)(task, terms, point, x, *answer, best)

    # A Newton direction depends on f.
    compile: Callable[..., Any] = kernels.shared if steps.preconditioner is None else Kernels().own
    state, direction = iteration.step(oracle, task, subproblem, run.state, compile)
    stepped = replace(bare, state=state.with_pairs(None), history=None)
    stepped = kernels.shared(_after_step)(plain, task, stepped, direction, run.state.x)
    if run.history is not None:
        history = kernels.own(_recorded)(plain, objective, task, stepped, run.history)
        stepped = replace(stepped, history=history)
    return stepped.with_pairs(state.metrics.pairs)


def _subproblem(steps: Steps, task: Task, run: Run, is_due: Flag) -> tuple[Subproblem, _Oracle]:
    state, own, strategy = run.state, run.continuation, task.strategy
    choice = Choice(
        strategy.smoothed == ("full",) if steps.is_smoothed else strategy.exact == "full"
    )
    weights = run.bound_weights if choice.is_full else None
    if steps.is_smoothed and own is not None:
        subproblem = smoothed.of(steps.traits, task, state, own, choice)
        barrier = continuations.barrier_of(task, own.parameters, own.newton_step)
        terms = _Oracle(own.parameters.mu, barrier, weights)
    else:
        subproblem, terms = restarts.subproblem(task, state, choice), _Oracle(None, None, weights)
    return subproblem._replace(budget=jnp.where(is_due, subproblem.budget, 0)), terms


def _curvature(
    objective: Objective,
    preconditioner: Preconditioner,
    task: Task,
    run: Run,
    terms: _Oracle,
    subproblem: Subproblem,
) -> Curvature:
    state = run.state
    spread = jnp.abs(state.value).astype(state.norm.dtype) + accuracy.spread(
        state.sizes, state.best.value
    )
    wanted, smoothing, last = accuracy.allowed(task, state.sizes, state.best.value), None, None
    if terms.mu is not None and (own := run.continuation) is not None:
        wanted, smoothing = own.decrement.wanted, own.parameters.smoothing
        last = own.newton_step if objective.has_curved_kinks else None
    is_corrected = last is not None and preconditioner.is_factored
    limits = state.value, *subproblem.tolerances[:2], subproblem.budget
    is_first = (state.iterations == 0) | (state.metrics.damping > INDEFINITE)
    model = Partial(_model, objective, smoothing, last, is_first, limits if is_corrected else None)
    return Curvature(model, preconditioner, terms.barrier, spread, wanted, is_corrected)


def _model(
    objective: Objective,
    smoothing: Smoothing | None,
    last: NewtonStep | None,
    is_first: Flag,
    limits: tuple[Value, Scalar, Scalar, Count] | None,
    coupling: Any,
    x: Vector,
) -> Model:
    corrector = None
    if smoothing is not None and last is not None:
        corrector = limits and Corrector(lagrangian.remainder(objective, smoothing, x), *limits)
        smoothing = lagrangian.with_multipliers(objective, smoothing, last, is_first, x)
    split = None if coupling is None else objective.split(coupling, x, smoothing)
    return Model(objective.curvature(x, smoothing), split, corrector)


def _oracle_value(objective: Objective, x: Vector, mu: PerSite | None) -> tuple[Value, Vector]:
    return objective.exact(x) if mu is None else objective.smoothed(x, mu)


def _answer(
    task: Task, terms: _Oracle, point: Vector, x: Vector, value: Value, slope: Vector, best: Best
) -> tuple[Value, Vector, Best]:
    """Return the oracle's answer at a point, given f or f_μ at its projection x."""
    if terms.mu is None:
        best = best.lowered(
            x, value, vector.total(lambda x: jnp.all(jnp.isfinite(x)), x) | (best.value == jnp.inf)
        )
    if (barrier := terms.barrier) is not None:
        value, slope = when(
            barrier.weight > 0, lambda: barrier.added_to(x, value, slope), (value, slope)
        )
    if task.box is not None and (weights := terms.bound_weights) is not None:
        value += box_penalty.value(task.box, weights, point).astype(value.dtype)
        slope = box_penalty.subgradient(task.box, weights, point, slope)
    return value, slope, best


def _after_step(steps: Steps, task: Task, run: Run, direction: Direction, old_x: Vector) -> Run:
    is_full = task.strategy.smoothed == ("full",) or not steps.is_smoothed
    if task.box is not None and run.bound_weights is not None and is_full:
        run = _with_heavier_bounds(task.box, run, run.bound_weights)
    if steps.is_smoothed and run.continuation is not None:
        parts = smoothed.after_step(
            steps.traits, task, run.state, run.continuation, direction, old_x
        )
        return replace(run, state=parts[0], continuation=parts[1])
    assert run.restarts is not None
    state, own = restarts.after_step(task, run.state, run.restarts)
    return replace(run, state=state, restarts=own)


def _with_heavier_bounds(box: boxes.Box, run: Run, old: Vector) -> Run:
    """Raise each bound's penalty weight to the largest |ξᵢ| seen since the last restart."""
    state, bundle = run.state, run.state.bundle
    latest = vector.select(bundle.null_steps > 0, bundle.rejected, bundle.subgradient)
    weights = each(lambda weight, slope: jnp.maximum(weight, jnp.abs(slope)), old, latest)
    rise = box_penalty.value(box, vector.subtract(weights, old), state.x)
    state = replace(state, value=state.value + rise.astype(state.value.dtype))
    return replace(run, state=state, bound_weights=weights)


def _recorded(
    steps: Steps, objective: Objective, task: Task, run: Run, history: histories.History
) -> histories.History:
    state: State = run.state
    if steps.is_smoothed and (own := run.continuation) is not None:
        measures = own.decrement.value, own.estimate.error, own.parameters.level
    else:
        assert run.restarts is not None
        desired: Scalar = state.report.desired_decrease
        measures = (
            desired,
            restarts.stationarity(task, state, run.restarts),
            jnp.zeros_like(desired),
        )
    value = objective.own_value(run.iterate(task).x, lambda: exact_value(objective, task, run))
    return histories.record(history, value, run.evaluations, state.report, measures)


def exact_value(objective: Objective, task: Task, run: Run) -> Value:
    """Return f with its penalty at the iterate. While f is smoothed, it is evaluated again."""
    here = run.iterate(task)
    if run.continuation is None or not (objective.sites or task.box is not None):
        return here.value
    return when(run.is_smoothed, lambda: objective.outputs(here.x)[0], here.value)
