"""The driver checks a penalty iteration here, and starts the next if it is over."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._continuation import termination
from lmbm_jax._driver import state as runs
from lmbm_jax._driver.kernels import Kernels
from lmbm_jax._driver.state import Run
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose, when, while_loop
from lmbm_jax._linalg.vector import Flag, Scalar, Vector
from lmbm_jax._lmbm import accuracy
from lmbm_jax._penalty import maratos, outer
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty.sizes import Sizes
from lmbm_jax._penalty.state import Penalty, Setting
from lmbm_jax._penalty.termination import Progress
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.terms import Values
from lmbm_jax._status import Phase, Status, first_of, is_status
from lmbm_jax._task import Count, Task

# These take a `Penalized` objective, or one like it that can only be called. So the parts that do
# not evaluate it are compiled by themselves.
_budget = jax.jit(states.budget)
_init, _is_over = jax.jit(states.init), jax.jit(outer.is_over)
_following, _after_check = jax.jit(outer.following), jax.jit(states.after_check)
_updated_multipliers = jax.jit(outer.updated_multipliers)
_probe, _with_probe = jax.jit(sizing.probe), jax.jit(sizing.with_probe)
_guessed, _sizes_of = jax.jit(sizing.guessed), jax.jit(sizing.sizes_of)


def setting_of(objective: Any, task: Task) -> Setting:
    return Setting(task, objective.limits, objective.signs, not task.strategy.smoothed)


def present(objective: Any, task: Task, run: Run) -> tuple[Objective, Task]:
    """Return the objective and the task of the present penalty iteration, if there is one."""
    if (penalty := run.penalty) is None:
        return objective, task
    return objective.with_terms(penalty.terms), replace(
        task, max_evaluations=_budget(task, penalty)
    )


def begin(objective: Any, task: Task, run: Run) -> Run:
    """Give a fresh run its first penalty weights."""
    x, budget = run.state.x, task.max_evaluations
    here = objective.values(x)[0]
    is_valid = ~is_status(run.state.status, Status.INVALID_BOUNDS) & objective.is_valid.all()
    probes = jnp.where(
        is_valid & jnp.isfinite(here.value), jnp.clip(budget - 1, 0, sizing.PROBES), 0
    )
    sizes = _sizes(objective, task, x, _guessed(x), here, probes)
    penalty = _init(setting_of(objective, task), x, here, sizes, probes + jnp.minimum(budget, 1))
    status = first_of((is_valid, penalty.status), default=Status.INVALID_BOUNDS)
    return replace(run, penalty=replace(penalty, status=status))


def check(kernels: Kernels, objective: Any, task: Task, run: Run) -> Run:
    penalty, is_new, x = kernels.own(_inspect)(objective, task, replace(run, history=None))
    run = replace(run, penalty=penalty)

    def restarted() -> Run:
        return replace(
            kernels.shared(_restarted)(task, replace(run, history=None), x), history=run.history
        )

    return when(is_new, restarted, run)


def error_estimate(run: Run, is_smoothable: bool) -> Scalar:
    """Estimate the error of the best point of the run, or of its present penalty iteration."""
    if run.continuation is None or not is_smoothable:
        return jnp.full_like(run.state.norm, jnp.inf)
    return termination.error_at(run.continuation.estimate, run.state.best.value)


def _inspect(objective: Any, task: Task, run: Run) -> tuple[Penalty, Flag, Vector]:
    """Return the state after a check, whether a new penalty iteration starts, and where."""
    assert run.penalty is not None
    setting, state, own = setting_of(objective, task), run.state, run.continuation
    seen, checks = _progress(objective, task, run, run.penalty)
    penalty = replace(run.penalty, evaluations=run.penalty.evaluations + checks)
    x, values, left = (
        seen.x,
        seen.values,
        task.max_evaluations - penalty.evaluations - state.evaluations,
    )

    def find_multipliers() -> tuple[Array, ...]:
        if own is None or own.newton_step is None:
            return _updated_multipliers(setting, penalty, values)
        found = objective.with_terms(penalty.terms).multipliers(*own.newton_step, own.parameters.mu)
        return vector.each(jnp.add, found, vector.zeros_like(penalty.multipliers))  # for sharding

    def conclude() -> tuple[Penalty, Vector]:
        probes = jnp.where(left >= sizing.PROBES, sizing.PROBES, 0).astype(jnp.int32)
        sizes = _sizes(objective, task, x, penalty.start, values, probes)
        counted = replace(penalty, evaluations=penalty.evaluations + probes)
        return _following(
            setting, counted, seen, choose(probes > 0, sizes, penalty.sizes), multipliers
        )

    is_over, reduces = _is_over(setting, penalty, seen), jnp.bool_(False)
    may_reduce = "newton" in task.strategy.smoothed and maratos.may_help(
        setting, objective.is_affine
    )
    if may_reduce:
        reduces = maratos.is_due(penalty, state) & ~is_over
    multipliers = when(is_over | reduces, find_multipliers, penalty.multipliers)
    onward = _after_check(setting, penalty, x, values, state.evaluations)
    if may_reduce:
        smaller, is_worth = maratos.reduced(setting, onward, objective.is_affine, multipliers)
        onward = choose(reduces := reduces & is_worth, smaller, onward)
    new, start = when(is_over, conclude, (onward, x))
    return new, reduces | (is_over & new.is_running), start


def _restarted(task: Task, old: Run, x: Vector) -> Run:
    """Start a new penalty iteration from x."""
    assert old.penalty is not None
    counts = old.state.evaluations, old.state.iterations, old.state.products
    penalty = states.closed(old.penalty, *counts)
    run = replace(runs.begin(x, task, old.state.value.dtype, is_penalized=True), penalty=penalty)
    if run.continuation is None:
        return runs.with_start_value(run, states.reference_value(penalty))
    # The squared violations of feasibility restoration have no kinks to smooth.
    is_least_squares, state = penalty.merit == states.Merit.LEAST_SQUARES, run.state
    metrics = replace(state.metrics, is_newton=is_least_squares & (task.strategy.exact == "newton"))
    phase = first_of((is_least_squares, Phase.EXACT_STEPS), default=state.phase)
    return replace(run, state=replace(state, phase=phase, metrics=metrics))


def _progress(objective: Any, task: Task, run: Run, penalty: Penalty) -> tuple[Progress, Count]:
    """Return the progress of the present penalty iteration, and the evaluations that this took."""
    state, own = run.state, run.continuation
    best, error = state.best, error_estimate(run, objective.is_smoothable)
    values, calls = objective.recalled(best.x)
    seen = Progress(best.x, values, run.own_status, error, run.is_limited, state.evaluations)
    if own is None or own.newton_step is None or not objective.is_smoothable:
        return seen, jnp.int32(calls)

    # The lowest point may lie just outside, while smoothing holds the iterates inside.
    wanted, x = states.tolerances(setting_of(objective, task), penalty).wanted, own.newton_step.x
    x = vector.each(jnp.clip, x, task.box.lower, task.box.upper) if task.box else x

    def inside() -> Progress:
        there = objective.values(x)[0]
        larger = error + jnp.maximum(there.value - best.value, 0).astype(error.dtype)
        fits = larger <= accuracy.allowed(task, state.sizes, best.value)
        fits &= ~sizing.exceeding(there.residual, wanted).any()
        return choose(fits, seen._replace(x=x, values=there, error=larger), seen)

    tries = (penalty.merit == states.Merit.EXACT_PENALTY) & is_status(seen.status, Status.CONVERGED)
    tries &= sizing.exceeding(values.residual, wanted).any() & (
        state.evaluations < _budget(task, penalty)
    )
    return when(tries, inside, seen), calls + tries.astype(jnp.int32)


def _sizes(
    objective: Any, task: Task, x: Vector, start: Vector, here: Values, probes: Count
) -> Sizes:
    def add(carry: tuple[Count, sizing.Probed]) -> tuple[Count, sizing.Probed]:
        index, probed = carry
        there = objective.values(_probe(x, start, task, index))[0]
        return index + 1, _with_probe(probed, index, here, there)

    first = jnp.int32(0), sizing.unprobed(here, task)
    return _sizes_of(while_loop(lambda carry: carry[0] < probes, add, first)[1])
