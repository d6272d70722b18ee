"""An outer iteration: from the evaluation of f itself to the next subproblem, or to the end."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._continuation import initialization, metric_choice, parameters, termination
from lmbm_jax._continuation import state as states
from lmbm_jax._continuation.evaluation import Evaluation
from lmbm_jax._continuation.state import Continuation, Traits
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import State
from lmbm_jax._metrics.metric import Metrics
from lmbm_jax._status import Phase, Status, first_of, is_status
from lmbm_jax._task import Count, Task


def is_final(traits: Traits, task: Task) -> bool:
    """Whether the continuation gives the status. If not, steps on f as written follow it."""
    return traits.is_smoothable and task.strategy.smoothed != ("full",)


def polishes(traits: Traits, task: Task) -> bool:
    return is_final(traits, task) and (traits.has_pins or task.box is not None)


def decide(
    traits: Traits, task: Task, state: State, own: Continuation, seen: Evaluation, price: Count
) -> tuple[State, Continuation]:
    """What follows the start, the probe or a run of steps. `price` is for the choice of metric."""
    phase, state = state.phase, replace(state, best=seen.best, evaluations=seen.evaluations)
    first = initialization.after_start(traits, task, state, own, seen)
    second = initialization.after_probe(traits, task, state, own, seen)
    later = _after_steps(traits, task, state, own, seen, price)
    state, own = choose(
        phase == Phase.CONTINUATION, later, choose(phase == Phase.PROBE, second, first)
    )

    is_running = is_status(state.status, Status.RUNNING)
    is_spent = is_running & (state.evaluations >= task.max_evaluations)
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
    traits: Traits, task: Task, state: State, own: Continuation, seen: Evaluation, price: Count
) -> tuple[State, Continuation]:
    was_newton, is_stagnant = states.is_newton(task, state), state.stall.is_stagnant
    sizes = replace(state.sizes, sensitivity=seen.sensitivity)
    distances = jnp.maximum(own.distances, seen.distances)
    sites = seen.shares.weight, ratio(distances, own.distances, 1.0)
    state, own = replace(state, sizes=sizes), replace(own, distances=distances)

    plain = _without_barrier(task, state, own)
    found = termination.test(traits, task, plain, own, seen.value, seen.shares)
    choice, is_newton = metric_choice.following(traits, task, plain, own, found, price)
    switches = is_newton != was_newton
    # After Newton steps the test must pass twice, as a step can free a variable that a kink hid.
    passes = jnp.where(found.passes & ~switches, own.estimate.passes + 1, 0)
    is_confirmed = passes > jnp.where(was_newton & ~is_stagnant, 1, 0)
    is_over = (found.is_solved | is_stagnant) & ~switches
    reduces = (is_over & (found.gap > found.aim / 2) & ~found.passes) | found.is_rejected
    estimate = termination.estimate(state, own, found, is_over, switches & is_newton)
    estimate = choose(seen.is_complete, replace(estimate, passes=passes), own.estimate)
    following, restarts = parameters.following(task, state, own, found, sites, reduces, is_newton)

    has_stalled = (estimate.futile >= metric_choice.FUTILE) | (is_stagnant & ~reduces)
    has_stalled = is_over & (has_stalled | found.is_rounding) & seen.is_complete
    # If f_μ is not finite for any μ, it is of no use. A watchdog step that failed is just undone.
    is_undone = found.is_uphill & (own.choice.monotone_steps == 0)
    gives_up = found.is_rejected & (own.parameters.level < task.epsilon) & ~is_undone
    lowest = state.best.value
    accepts = is_confirmed | (
        has_stalled & termination.accepts(task, sizes, estimate, lowest, lowest)
    )
    accepts &= seen.is_complete
    ends = accepts | has_stalled | (gives_up & seen.is_complete)
    status = first_of(
        (accuracy.is_unbounded(sizes, state.norm, state.value), Status.UNBOUNDED),
        (
            ends & is_final(traits, task),
            jnp.where(accepts, Status.CONVERGED.value, Status.STALLED.value),
        ),
        default=Status.RUNNING,
    )
    is_limited = termination.is_limited(task, state, replace(own, estimate=estimate))
    estimate = replace(
        estimate, is_limited=is_limited & has_stalled & ~accepts & traits.is_smoothable
    )
    # The derivative and the multipliers need the parameters of the last subproblem that was run.
    kept = choose(ends | ~seen.is_complete, own.parameters, following.parameters)
    own = replace(following, parameters=kept, gap=found.gap, choice=choice, estimate=estimate)

    x = vector.select(found.is_rejected | ends, state.best.x, state.x)
    if (barrier := states.barrier_of(task, kept)) is not None:
        is_inside = is_newton & restarts & ~ends
        x = vector.select(is_inside, barrier.inside(x, plain.bundle.subgradient), x)
    is_newton = jnp.where(ends, task.strategy.exact == "newton", is_newton)
    state = replace(
        state,
        x=x,
        metrics=_with_choice(state.metrics, own, is_newton),
        is_restart=state.is_restart | restarts | ends,
        steps=jnp.where(reduces | switches, 0, state.steps),
        phase=first_of((ends, Phase.EXACT_STEPS), default=Phase.SMOOTHED_STEPS),
        status=status,
    )
    return state, own


def _without_barrier(task: Task, state: State, own: Continuation) -> State:
    """The state with the value and the gradient of f_μ alone."""
    if (barrier := states.barrier_of(task, own.parameters)) is None:
        return state
    value = state.value - barrier.value(state.x).astype(state.value.dtype)
    gradient = barrier.taken_from(state.x, state.bundle.subgradient)
    return replace(state, value=value, bundle=replace(state.bundle, subgradient=gradient))


def _with_choice(metrics: Metrics, own: Continuation, is_newton: Flag) -> Metrics:
    """Where Newton steps cannot help with unlike variables, the start matrix undoes their units."""
    if (limited := metrics.limited) is None:
        return metrics
    is_invariant = limited.start.is_invariant | (own.choice.has_doubt & ~own.choice.has_hessian)
    limited = replace(limited, start=replace(limited.start, is_invariant=is_invariant))
    damping = jnp.where(is_newton, metrics.damping, 0)
    return replace(metrics, limited=limited, is_newton=is_newton, damping=damping)
