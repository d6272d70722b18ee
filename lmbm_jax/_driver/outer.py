"""These actions come between the steps of an unconstrained run or of one penalty iteration."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from lmbm_jax._continuation import evaluation, outer, polishing, verification
from lmbm_jax._continuation.evaluation import Evaluation
from lmbm_jax._continuation.state import Traits
from lmbm_jax._driver import history as histories
from lmbm_jax._driver.history import History
from lmbm_jax._driver.kernels import Kernels
from lmbm_jax._driver.state import Run
from lmbm_jax._driver.steps import exact_value
from lmbm_jax._linalg.branching import choose, when
from lmbm_jax._linalg.vector import Flag, Vector
from lmbm_jax._lmbm import restarts
from lmbm_jax._lmbm.state import Report
from lmbm_jax._metrics.preconditioners import Dense
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.structure import Structure
from lmbm_jax._status import Code, Kind, Phase, Status, first_of
from lmbm_jax._strategy import SMALL
from lmbm_jax._task import Count, Task, Value


class _Known(eqx.Module):
    """The properties of f that a kernel takes as static arguments."""

    traits: Traits = eqx.field(static=True)
    has_factors: bool = eqx.field(static=True, default=False)


def traits_of(objective: Objective) -> Traits:
    has_kinks = objective.sites > 0
    # With few parameters, as in a broken-line fit, a large μ tends to find a better minimum.
    is_nested = has_kinks and objective.layout.size > SMALL and objective.program.is_nested
    return Traits(
        has_kinks,
        objective.is_smoothable,
        objective.has_separable_kinks,
        is_nested,
        has_kinks and objective.has_curved_kinks,
    )


def continuation(kernels: Kernels, objective: Objective, task: Task, run: Run, price: Any) -> Run:
    """Evaluate f at or beside the start, or take an outer iteration of the continuation."""
    bare = replace(run, history=None)
    is_pending = np.False_ if run.warm is None else run.warm.is_pending
    seen = kernels.own(_evaluate)(objective, task, bare.with_warm(None), is_pending)
    new = kernels.scalar(_decide)(_Known(traits_of(objective)), task, bare, seen, price)
    return _with_row(kernels, objective, task, run, new)


def _projected(task: Task, run: Run) -> Run:
    """Restart a full matrix from the projection of its iterate, which may lie outside the box."""
    if run.bound_weights is None or task.strategy.smoothed != ("full",):
        return run
    here = run.iterate(task)
    return replace(
        run, state=replace(run.state, x=here.x, value=here.value, is_restart=jnp.bool_(True))
    )


def _evaluate(objective: Objective, task: Task, run: Run, is_pending: Flag) -> Evaluation:
    assert run.continuation is not None
    state = _projected(task, run).state
    return evaluation.evaluate(objective, task, state, run.continuation, is_pending)


def _decide(known: _Known, task: Task, run: Run, seen: Evaluation, price: Count) -> Run:
    assert run.continuation is not None
    state = _projected(task, run).state
    state, own = outer.decide(known.traits, task, state, run.continuation, seen, price)
    return replace(run, state=state, continuation=own)


def search(
    kernels: Kernels, objective: Objective, task: Task, run: Run, structure: Structure
) -> Run:
    """Check a result that is not yet verified, by conjugate gradients or by Newton steps."""
    has_factors, bare, found = structure.has_factors, replace(run, history=None), None
    # Any other factorization takes fewer products than conjugate gradients would.
    if not has_factors or isinstance(structure.preconditioner, Dense):
        price = structure.price if has_factors else None
        found = kernels.own(_search)(objective, task, bare.with_warm(None), price)
    known = _Known(traits_of(objective), has_factors)
    new = kernels.scalar(_after_search)(known, task, bare, found)
    return _with_row(kernels, objective, task, run, new)


def _search(objective: Objective, task: Task, run: Run, price: Count | None) -> Any:
    assert run.continuation is not None
    return verification.search(objective, task, run.state, run.continuation, price)


def _after_search(known: _Known, task: Task, run: Run, found: Any) -> Run:
    assert run.continuation is not None
    ending = Phase.POLISHING if outer.polishes(known.traits, task) else Phase.END
    parts = task, run.state, run.continuation, found, known.has_factors, ending
    state, own = verification.after_search(*parts)
    return replace(run, state=state, continuation=own)


def polish(kernels: Kernels, objective: Objective, task: Task, run: Run) -> Run:
    new = kernels.own(_polish)(objective, task, replace(run, history=None).with_warm(None))
    return _with_row(kernels, objective, task, run, new.with_warm(run.warm))


def _polish(objective: Objective, task: Task, run: Run) -> Run:
    assert run.continuation is not None
    state, own = polishing.polish(objective, task, run.state, run.continuation)
    return replace(run, state=state, continuation=own)


def restart(kernels: Kernels, objective: Objective, task: Task, run: Run) -> Run:
    """Begin, stop or restart the steps on f as written."""
    return replace(kernels.scalar(_restart)(task, replace(run, history=None)), history=run.history)


def _restart(task: Task, run: Run) -> Run:
    assert run.restarts is not None
    state, own, weights = restarts.decide(task, run.state, run.restarts, run.bound_weights)
    return replace(run, state=state, restarts=own, bound_weights=weights)


def snap(kernels: Kernels, objective: Objective, task: Task, run: Run) -> Run:
    """Move each variable that the steps on f left near a bound onto that bound."""
    x = kernels.shared(restarts.snapped)(task, run.state, run.bound_weights)
    value = kernels.own(_value)(objective, x)
    new = replace(run, state=kernels.shared(restarts.after_snapping)(task, run.state, x, value))
    return _with_row(kernels, objective, task, run, new)


def _value(objective: Objective, x: Vector) -> Value:
    return objective.exact(x)[0]


def _with_row(kernels: Kernels, objective: Objective, task: Task, old: Run, new: Run) -> Run:
    if old.history is None:
        return new
    parts = objective, task, old.state.phase, replace(new, history=None), old.history
    return replace(new, history=kernels.own(_recorded)(*parts))


def _recorded(objective: Objective, task: Task, done: Code, run: Run, history: History) -> History:
    """Add a row for the first evaluation, or for the result that follows the last step.

    Any other evaluation between the steps counts for the step before it.
    """
    state, zero = run.state, jnp.zeros_like(run.state.norm)
    is_result = (
        (state.phase == Phase.END) & (done != Phase.PROBE) & (history.length < history.kind.size)
    )
    has_row = (done == Phase.START) | (
        is_result & ((done == Phase.SNAPPING) | (objective.sites > 0))
    )
    own = run.continuation
    measures = (zero, zero) if own is None else (own.decrement.value, own.estimate.error)

    def added() -> History:
        value = objective.own_value(state.best.x, lambda: state.best.value)
        report = Report(jnp.int32(Kind.RESTART), zero, zero, zero, zero)
        return histories.record(history, value, run.evaluations, report, (*measures, zero))

    return when(has_row, added, histories.recount(history, run.evaluations, done != Phase.PROBE))


def stop(objective: Objective, task: Task, run: Run, now: Flag, status: Code) -> Run:
    """Stop the run from outside. During the continuation, the iterate may become the best point."""
    state, now = run.state, now & (run.state.phase != Phase.END)
    best = state.best
    if run.continuation is not None:
        is_open = now & run.is_smoothed
        value = when(is_open, lambda: exact_value(objective, task, run), best.value)
        best = best.lowered(run.iterate(task).x, value, is_open)
    # A run that only has to put x on its kinks or bounds has its status already.
    status = first_of((state.status == Status.RUNNING.value, status), default=state.status)
    stopped = replace(state, best=best, status=status, phase=jnp.int32(Phase.END))
    return replace(run, state=choose(now, stopped, state))
