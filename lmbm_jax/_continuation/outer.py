"""An outer iteration: from the evaluation of f itself to the next subproblem, or to the end."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from lmbm_jax._continuation import (
    initialization,
    metric_choice,
    parameters,
    termination,
    verification,
    warm_start,
)
from lmbm_jax._continuation import state as states
from lmbm_jax._continuation.evaluation import Evaluation
from lmbm_jax._continuation.initialization import REDUCTION
from lmbm_jax._continuation.state import Continuation, Traits
from lmbm_jax._continuation.termination import Test
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, each, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import State
from lmbm_jax._metrics.metric import Metrics
from lmbm_jax._status import Code, Kind, Phase, Status, first_of, is_status
from lmbm_jax._task import Count, Task


def is_final(traits: Traits, task: Task) -> bool:
    """Return whether the continuation gives the status. If not, steps on f as written follow it."""
    return traits.is_smoothable and task.strategy.smoothed != ("full",)


def polishes(traits: Traits, task: Task) -> bool:
    return is_final(traits, task) and (traits.has_separable_kinks or task.box is not None)


def searches(traits: Traits, task: Task) -> bool:
    return is_final(traits, task) and states.needs_search(task)


def decide(
    traits: Traits, task: Task, state: State, own: Continuation, seen: Evaluation, price: Count
) -> tuple[State, Continuation]:
    """Decide what follows the start, the probe or a run of steps.

    `price` is the number of quasi-Newton steps that cost as much as a subproblem by Newton steps.
    """
    fall = accuracy.decrease(replace(state.sizes, start_value=state.best.value), seen.best.value)
    phase, state = state.phase, replace(state, best=seen.best, evaluations=seen.evaluations)
    first = initialization.after_start(traits, task, state, own, seen)
    second = initialization.after_probe(traits, task, state, own, seen, price)
    later = _after_steps(traits, task, state, own, seen, fall, price)
    if own.warm is not None:
        second = warm_start.after_probe(task, *second)
        later = warm_start.after_steps(traits, task, (state, own), later, fall)
    state, own = choose(
        phase == Phase.CONTINUATION, later, choose(phase == Phase.PROBE, second, first)
    )

    is_running = is_status(state.status, Status.RUNNING)
    is_spent = is_running & (state.evaluations >= task.max_evaluations)
    is_spent &= state.phase != Phase.SEARCH
    # With only the evaluation of f itself left in the budget, there is no step to take.
    is_last = (state.phase == Phase.SMOOTHED_STEPS) & (
        state.evaluations >= states.budget(task, traits)
    )
    is_worth_polishing = is_status(state.status, Status.CONVERGED) | own.estimate.is_limited
    is_worth_polishing &= (phase == Phase.CONTINUATION) & polishes(traits, task)
    phase = first_of(
        (is_worth_polishing & ~is_running, Phase.POLISHING),
        (is_spent | ~is_running, Phase.END),
        (is_last, Phase.CONTINUATION),
        default=state.phase,
    )
    status = first_of((is_spent, Status.MAX_EVALUATIONS), default=state.status)
    return replace(state, phase=phase, status=status), own


def _after_steps(
    traits: Traits,
    task: Task,
    state: State,
    own: Continuation,
    seen: Evaluation,
    fall: Scalar,
    price: Count,
) -> tuple[State, Continuation]:
    was_newton, is_stagnant = states.is_newton(task, state), state.stall.is_stagnant
    sizes = replace(state.sizes, sensitivity=seen.sensitivity, rounding=seen.rounding)
    distances = jnp.maximum(own.distances, seen.distances)
    growth = ratio(distances, own.distances, 1.0)
    state, own = replace(state, sizes=sizes), replace(own, distances=distances)

    plain = _without_barrier(task, state, own)
    tested = termination.test(traits, task, plain, own, seen)
    found, tightens, tightened = verification.tightening(state, own, tested, seen.bound, was_newton)
    price = jnp.where(
        tightens, jnp.iinfo(jnp.int32).max, price
    )  # Those steps have their own limit.
    choice, is_newton = metric_choice.following(traits, task, plain, own, found, price)
    switches = is_newton != was_newton
    is_over = (found.is_solved | is_stagnant) & ~switches
    reduces = (is_over & (found.gap > found.aim / 2) & ~found.passes) | found.is_rejected
    reduces = (reduces | (found.is_rough & ~switches)) & ~found.is_proved

    counted = found._replace(is_solved=tested.is_solved)
    estimate = termination.estimate(task, state, own, counted, is_over, switches & is_newton)
    passes = jnp.where(found.passes & ~switches, own.estimate.passes + 1, 0)
    estimate = choose(seen.is_complete, replace(estimate, passes=passes), own.estimate)
    ending = _ending(
        traits, task, state, replace(own, estimate=estimate), seen, found, is_over, reduces
    )

    following, restarts = parameters.following(
        traits, task, state, own, found, seen.shares, growth, fall, reduces, is_newton
    )
    tightens &= ~switches
    allowed = accuracy.allowed(task, sizes, state.best.value)
    checks = choose(tightens, tightened.verification, own.verification)
    own = replace(
        following,
        # The derivative and the multipliers need the parameters of the last subproblem that ran.
        parameters=choose(ending.ends | ~seen.is_complete, own.parameters, following.parameters),
        gap=found.gap,
        decrement=choose(tightens, tightened.decrement, following.decrement),
        choice=choice,
        needs_newton=own.needs_newton | (was_newton & reduces & (found.gap > allowed)),
        estimate=replace(estimate, is_limited=ending.is_limited),
        verification=replace(checks, asks_newton=jnp.bool_(False)),
    )

    # The search needs the iterate and its metric as they are.
    restarts, ends = restarts & ~ending.searches, ending.ends & ~ending.searches
    # After a rejection, x keeps its distance from the best point in units of μ.
    kept = jnp.where(jnp.isfinite(state.value) & traits.has_kinks, 1 / REDUCTION**2, 0)
    back = each(
        lambda x, best: best + jnp.where(kept > 0, kept * (x - best), 0), state.x, state.best.x
    )
    x = vector.select(found.is_rejected & ~ending.searches, back, state.x)
    if not is_final(traits, task):
        x = vector.select(ends, state.best.x, x)
    if (barrier := states.barrier_of(task, own.parameters)) is not None:
        is_inside = is_newton & restarts & ~ends
        x = vector.select(is_inside, barrier.inside(x, plain.bundle.subgradient), x)
    is_last_newton = was_newton if is_final(traits, task) else task.strategy.exact == "newton"
    is_newton = jnp.where(ends, is_last_newton, is_newton)
    phases = (ending.searches, Phase.SEARCH), (ends, Phase.EXACT_STEPS)
    state = replace(
        state,
        x=x,
        metrics=_with_choice(state.metrics, own, is_newton),
        is_restart=state.is_restart | restarts | ends,
        steps=jnp.where(reduces | switches, 0, state.steps),
        phase=first_of(*phases, default=Phase.SMOOTHED_STEPS),
        status=ending.status,
    )
    return state, own


class _Ending(NamedTuple):
    ends: Flag  # No further subproblem follows,
    searches: Flag  # unless the search finds a direction of low curvature.
    is_limited: Flag  # by rounding
    status: Code


def _ending(
    traits: Traits,
    task: Task,
    state: State,
    own: Continuation,
    seen: Evaluation,
    found: Test,
    is_over: Flag,
    reduces: Flag,
) -> _Ending:
    """Decide whether the continuation ends. The two flags are for the present subproblem and μ."""
    was_newton, is_stagnant = states.is_newton(task, state), state.stall.is_stagnant
    estimate, sizes = own.estimate, state.sizes
    # After Newton steps the test must pass twice, as a step can free a variable that a kink hid.
    is_confirmed = found.is_proved | (estimate.passes > jnp.where(was_newton & ~is_stagnant, 1, 0))
    has_stalled = (estimate.futile >= metric_choice.FUTILE) | (is_stagnant & ~reduces)
    has_stalled = is_over & (has_stalled | found.is_rounding) & seen.is_complete
    # If f_μ is not finite for any μ, it is of no use. A watchdog step that failed is just undone.
    is_undone = found.is_uphill & (own.choice.monotone_steps == 0)
    gives_up = found.is_rejected & (own.parameters.level < task.epsilon) & ~is_undone
    ends = (is_confirmed | has_stalled | gives_up) & seen.is_complete
    is_enough = termination.accepts(task, sizes, estimate, state.best.value, seen.smooth_part)
    accepts = ends & (is_confirmed | is_enough)

    is_checked = accepts & ~estimate.is_verified & searches(traits, task)
    is_singular = was_newton & (state.report.kind == Kind.SERIOUS) & ~own.decrement.is_solved
    # Along a ray, x can outgrow the steps of limited memory before any subproblem is solved.
    is_singular |= has_stalled & jnp.isinf(estimate.error) & ~was_newton
    status = first_of(
        (accuracy.is_unbounded(sizes, state.norm, state.value, is_singular), Status.UNBOUNDED),
        (is_checked | ~ends | (not is_final(traits, task)), Status.RUNNING),
        (accepts, Status.CONVERGED),
        default=Status.STALLED,
    )
    is_limited = termination.is_limited(task, state, own) & has_stalled & ~accepts
    return _Ending(ends, is_checked, is_limited & traits.is_smoothable, status)


def _without_barrier(task: Task, state: State, own: Continuation) -> State:
    """Return the state with the value and the gradient of f_μ alone."""
    if (barrier := states.barrier_of(task, own.parameters)) is None:
        return state
    value = state.value - barrier.value(state.x).astype(state.value.dtype)
    gradient = barrier.taken_from(state.x, state.bundle.subgradient)
    return replace(state, value=value, bundle=replace(state.bundle, subgradient=gradient))


def _with_choice(metrics: Metrics, own: Continuation, is_newton: Flag) -> Metrics:
    """Return the metrics with this choice of metric.

    Where Newton steps cannot help with unlike variables, the start matrix undoes their units.
    """
    if (limited := metrics.limited) is None:
        return metrics
    is_invariant = limited.start.is_invariant | (own.choice.has_doubt & ~own.choice.has_hessian)
    limited = replace(limited, start=replace(limited.start, is_invariant=is_invariant))
    damping = jnp.where(is_newton, metrics.damping, 0)
    regularization = jnp.where(is_newton, metrics.regularization, 0)
    return replace(
        metrics,
        limited=limited,
        is_newton=is_newton,
        damping=damping,
        regularization=regularization,
    )
