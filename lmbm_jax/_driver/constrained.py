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
from lmbm_jax._penalty import outer, projection
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty.sizes import Sizes
from lmbm_jax._penalty.state import Penalty, Setting
from lmbm_jax._penalty.termination import Progress
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.terms import Values
from lmbm_jax._status import Phase, Status, first_of, is_status
from lmbm_jax._task import Count, Task

# The limited memory steps that each equality adds to a whole run.
STEPS_PER_EQUALITY = 5

# These take a `Penalized` objective, or one like it that can only be called. So the parts that do
# not evaluate it are compiled by themselves.
_budget = jax.jit(states.budget)
_init, _is_over = jax.jit(states.init), jax.jit(outer.is_over)
_following, _after_check = jax.jit(outer.following), jax.jit(states.after_check)
_updated_multipliers = jax.jit(outer.updated_multipliers)
_of_equalities, _present = jax.jit(states.of_equalities), jax.jit(states.present)
_probe, _with_probe = jax.jit(sizing.probe), jax.jit(sizing.with_probe)
_guessed, _sizes_of = jax.jit(sizing.guessed), jax.jit(sizing.sizes_of)


def setting_of(objective: Any, task: Task) -> Setting:
    return Setting(task, objective.limits, objective.signs, not task.strategy.smoothed)


def present(objective: Any, task: Task, run: Run) -> tuple[Objective, Task]:
    """Return the objective and the task of the present penalty iteration, if there is one."""
    if (penalty := run.penalty) is None:
        return objective, task
    return objective.with_terms(penalty.terms), _present(task, penalty)


def price(objective: Any, price: Any) -> Any:
    """Return the price of Newton steps, which is 0 if the equalities are many beside it.

    Each equality adds a large eigenvalue to the Hessian, which costs limited memory some steps.
    """
    return _price(objective.limits, price)


@jax.jit
def _price(limits: Sided, price: Count) -> Count:
    count = sum(jnp.sum(each[0] == -each[1]) for each in limits if len(each) == 2)
    return jnp.where(STEPS_PER_EQUALITY * count >= price, 0, price)


def begin(objective: Any, task: Task, run: Run) -> Run:
    """Give a fresh run its first penalty weights."""
    x, budget = run.state.x, task.max_evaluations
    here = objective.values(x)[0]
    is_valid = ~is_status(run.state.status, Status.INVALID_BOUNDS) & objective.is_valid.all()
    probes = jnp.where(
        is_valid & jnp.isfinite(here.value), jnp.clip(budget - 1, 0, sizing.PROBES), 0
    )
    none = tuple(jnp.zeros_like(rows[0]) for rows in here.residual)
    sizes = _sizes(objective, task, (x, _guessed(x)), here, none, probes)
    # A weight that is too small lets the first steps leave curved equalities for good, while the
    # corrected Newton steps that many of them get hardly depend on it.
    is_heavy = False
    if task.strategy.has("newton") and not task.strategy.is_small and objective.has_curved_kinks:
        is_heavy = _price(objective.limits, task.strategy.size) == 0
    spent = probes + jnp.minimum(budget, 1)
    penalty = _init(setting_of(objective, task), x, here, sizes, spent, is_heavy)
    status = first_of((is_valid, penalty.status), default=Status.INVALID_BOUNDS)
    return replace(run, penalty=replace(penalty, status=status))


def made_feasible(objective: Any, task: Task, run: Run, is_warm: Flag) -> Run:
    """Project the start of a warm run onto the constraints, if it violates an inequality.

    A large penalty weight makes a small violation look like a large error. The run would go back to
    a large μ, which pushes x far inside an inequality, though not off an equality.
    """
    assert run.penalty is not None
    if not _can_project(objective, task):
        return run
    penalty, setting = run.penalty, setting_of(objective, task)
    evaluations = jnp.minimum(states.budget(task, penalty) // 2, states.PROJECTION)

    def project() -> Run:
        new = projection.projected(
            lambda x: objective.values(x)[0], setting, penalty, run.state.x, evaluations
        )
        fresh = runs.begin(new.incumbent.x, task, run.state.value.dtype, has_multipliers=True)
        return replace(fresh, penalty=new, history=run.history)

    is_violated = projection.violates_an_inequality(setting, penalty)
    return when(is_warm & is_violated & penalty.is_running & (evaluations > 1), project, run)


def check(kernels: Kernels, objective: Any, task: Task, run: Run) -> Run:
    penalty, is_new, x = kernels.own(_inspect)(objective, task, replace(run, history=None))
    run = replace(run, penalty=penalty)

    def restarted() -> Run:
        return replace(
            kernels.shared(_restarted)(task, replace(run, history=None), x), history=run.history
        )

    if _can_project(objective, task):
        is_cut_short = is_status(penalty.status, Status.MAX_EVALUATIONS)
        parts = objective, task, penalty, run.state.x, run.state.evaluations
        projected = when(is_cut_short, lambda: kernels.own(_projected)(*parts), penalty)
        return when(is_new, restarted, replace(run, penalty=projected))
    return when(is_new, restarted, run)


def _can_project(objective: Any, task: Task) -> bool:
    """Return whether the constraints can be linearized, as Gauss–Newton steps need."""
    return bool(task.strategy.smoothed) and objective.is_smoothable


def _projected(objective: Any, task: Task, penalty: Penalty, x: Vector, steps: Count) -> Penalty:
    """Project x onto the constraints, with the budget that `steps` evaluations have left."""
    left = task.max_evaluations - penalty.evaluations - steps
    setting = setting_of(objective, task)
    return projection.projected(lambda x: objective.values(x)[0], setting, penalty, x, left)


def error_estimate(run: Run, is_smoothable: bool) -> Scalar:
    """Estimate the error of the best point of the run, or of its present penalty iteration."""
    if run.continuation is None or not is_smoothable:
        return jnp.full_like(run.state.norm, jnp.inf)
    return termination.error_at(run.continuation.estimate, run.state.best.value)


def error_of_incumbent(run: Run) -> Scalar:
    """Return the incumbent's estimated error, capped by its distance from a lower bound on f."""
    assert run.penalty is not None
    error, value = run.penalty.incumbent.error, run.penalty.incumbent.values.value
    if run.continuation is None:
        return error
    # Restoration leaves f out, and bounds nothing of it.
    is_bounded = (run.penalty.terms.share > 0) & (error < jnp.inf)
    most = termination.above_least(run.continuation.estimate, value)
    return jnp.where(is_bounded, jnp.minimum(error, most), error)


def is_verified(run: Run, is_smoothable: bool) -> Flag:
    """Return whether the error estimate rests on a bound or on a solved Newton system."""
    if run.continuation is None:
        return jnp.bool_(False)
    return (
        run.continuation.estimate.is_verified
        & ~run.is_limited
        & jnp.isfinite(error_estimate(run, is_smoothable))
    )


def _inspect(objective: Any, task: Task, run: Run) -> tuple[Penalty, Flag, Vector]:
    """Return the state after a check, whether a new penalty iteration starts, and where."""
    assert run.penalty is not None
    setting, state, own = setting_of(objective, task), run.state, run.continuation
    seen, checks = _progress(objective, task, run, run.penalty)
    penalty = replace(run.penalty, evaluations=run.penalty.evaluations + checks)
    x, values = seen.x, seen.values
    left = _budget(task, penalty) + states.RESERVE - state.evaluations

    def find_multipliers() -> tuple[Array, ...]:
        if own is None or own.newton_step is None:
            return _updated_multipliers(setting, penalty, values)
        found = objective.with_terms(penalty.terms).multipliers(*own.newton_step[:3])
        return vector.each(jnp.add, found, vector.zeros_like(penalty.multipliers))  # for sharding

    def conclude() -> tuple[Penalty, Vector]:
        probes = jnp.where(left >= sizing.PROBES, sizing.PROBES, 0).astype(jnp.int32)
        multipliers = find_multipliers()
        fixing = _of_equalities(setting, multipliers)
        sizes = _sizes(objective, task, (x, penalty.start), values, fixing, probes)
        counted = replace(penalty, evaluations=penalty.evaluations + probes)
        return _following(
            setting, counted, seen, choose(probes > 0, sizes, penalty.sizes), multipliers
        )

    is_over = _is_over(setting, penalty, seen)
    onward = _after_check(setting, penalty, x, values, state.evaluations)
    new, start = when(is_over, conclude, (onward, x))
    return new, is_over & new.is_running, start


def _restarted(task: Task, old: Run, x: Vector) -> Run:
    """Start a new penalty iteration from x."""
    assert old.penalty is not None
    counts = old.state.evaluations, old.state.iterations, old.state.products
    penalty = states.closed(old.penalty, *counts)
    run = replace(runs.begin(x, task, old.state.value.dtype, has_multipliers=True), penalty=penalty)
    if run.continuation is None:
        return runs.with_start_value(run, states.reference_value(penalty))
    if old.warm is not None:
        no = jnp.bool_(False)  # A warm start serves the first penalty iteration alone.
        run = run.with_warm(replace(old.warm, is_usable=no, is_pending=no, is_open=no))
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
    # Restoration may converge because its value counts as 0, which proves no violation.
    is_lost = best.value <= 10 * accuracy.noise(task, best.value, state.sizes.sensitivity)
    is_lost |= best.value <= accuracy.allowed(task, state.sizes, best.value)
    is_lost &= penalty.merit >= states.Merit.RESTORATION
    flags = is_verified(run, objective.is_smoothable), run.is_limited | is_lost
    seen = Progress(best.x, values, run.own_status, error, *flags, state.evaluations)
    if own is None or own.newton_step is None or not objective.is_smoothable:
        return seen, jnp.int32(calls)

    # The lowest point may lie just outside, while smoothing holds the iterates inside.
    wanted, x = states.tolerances(setting_of(objective, task), penalty).wanted, own.newton_step.x
    x = vector.each(jnp.clip, x, task.box.lower, task.box.upper) if task.box else x

    def inside() -> Progress:
        there = objective.values(x)[0]
        larger = error + jnp.maximum(there.value - best.value, 0).astype(error.dtype)
        fits = larger <= accuracy.allowed(_present(task, penalty), state.sizes, best.value)
        fits &= ~sizing.exceeding(there.residual, wanted).any()
        return choose(fits, seen._replace(x=x, values=there, error=larger), seen)

    tries = (penalty.merit == states.Merit.EXACT_PENALTY) & is_status(seen.status, Status.CONVERGED)
    tries &= sizing.exceeding(values.residual, wanted).any() & (
        state.evaluations < _budget(task, penalty)
    )
    return when(tries, inside, seen), calls + tries.astype(jnp.int32)


def _sizes(
    objective: Any,
    task: Task,
    points: tuple[Vector, Vector],
    here: Values,
    fixing: tuple[Array, ...],
    probes: Count,
) -> Sizes:
    """Estimate the sizes of f and the constraints by probing. `points` are x and the start."""

    def add(carry: tuple[Count, sizing.Probed]) -> tuple[Count, sizing.Probed]:
        index, probed = carry
        there = objective.values(_probe(*points, task, index))[0]
        return index + 1, _with_probe(probed, index, here, there, fixing)

    first = jnp.int32(0), sizing.unprobed(here, task)
    return _sizes_of(while_loop(lambda carry: carry[0] < probes, add, first)[1])
