"""A continuation that goes on from where that of a nearby problem ended.

The last μ would hold x on the old problem's kinks. So, as in the warm starts of interior-point
methods (Yıldırım and Wright, 2002), the run goes back up the path of minimizers, until the gap is
in proportion to the error of the start. That error is predicted from ‖g‖², by the ratio of the two
in the last run. The termination test does not rely on that prediction.
"""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._bounds import barrier
from lmbm_jax._bounds import box as boxes
from lmbm_jax._continuation import state as states
from lmbm_jax._continuation import termination
from lmbm_jax._continuation.initialization import FIRST_LEVEL, REDUCTION, free_square
from lmbm_jax._continuation.state import Carried, Continuation, Resumption, Traits
from lmbm_jax._continuation.subproblem import LEAST_WINDOW
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, each, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import State
from lmbm_jax._metrics import diagonal
from lmbm_jax._status import Phase, Status, first_of, is_status
from lmbm_jax._task import Task

# The first gap, as a share of the error of the start.
SHARE = 0.1

Pair = tuple[State, Continuation]


def carried(task: Task, state: State, own: Continuation) -> Carried:
    """Return what a later run can use of this one."""
    decrease = accuracy.decrease(state.sizes, state.best.value)
    per_square = ratio(decrease, own.start_square)
    work = usual_work = state.evaluations + state.products
    if (warm := own.warm) is not None:  # A run that gains next to nothing measures no ratio.
        is_kept = warm.is_usable & (decrease <= own.gap)
        per_square = jnp.where(is_kept, warm.last.decrease_per_square, per_square)
        # A run that begins with Newton steps cannot show that it needed them, only that they paid.
        was_newton = warm.is_usable & warm.last.is_newton & warm.last.needs_newton
        usual_work = jnp.where(was_newton, warm.last.work, work)
    return Carried(
        parameters=own.parameters,
        gap=own.gap,
        decrement=own.decrement.value,
        value=state.best.value,
        spread=accuracy.spread(state.sizes, state.best.value),
        decrease_per_square=per_square,
        offset=vector.subtract(state.x, state.best.x),
        is_newton=states.is_newton(task, state),
        needs_newton=own.needs_newton & (work <= usual_work),
        work=usual_work,
    )


def resumption(last: Carried, is_usable: Flag) -> Resumption:
    is_usable &= jnp.isfinite(last.gap + last.decrease_per_square + vector.norm(last.offset))
    is_usable &= last.decrease_per_square > 0
    return Resumption(last, is_usable, is_usable, is_usable, last.parameters.mu, last.gap)


def after_probe(task: Task, state: State, own: Continuation) -> Pair:
    """Let the first evaluation of f_μ be that of the last subproblem, at its minimizer's place."""
    assert own.warm is not None
    last, warm = own.warm.last, replace(own.warm, cold=own.parameters.mu)
    x = boxes.clip(task.box, each(jnp.add, state.x, last.offset))
    resumed = replace(
        own,
        parameters=replace(own.parameters, mu=last.parameters.mu, level=last.parameters.level),
        decrement=replace(own.decrement, deadline=jnp.int32(0)),
        warm=warm,
    )
    # Beside its minimum f varies little, which would make `tol` stricter than in the last run.
    size = accuracy.less_constant(state.sizes, state.best.value)
    is_near = jnp.abs(state.best.value - last.value) <= jnp.minimum(last.spread, size)
    variation = jnp.maximum(
        state.sizes.variation, jnp.where(is_near, jnp.minimum(last.spread, size), 0)
    )
    moved = replace(state, x=x, sizes=replace(state.sizes, variation=variation))
    return choose(warm.is_pending, (moved, resumed), (state, own))


def after_steps(traits: Traits, task: Task, before: Pair, after: Pair, fall: Scalar) -> Pair:
    """Choose the first μ, or raise it while the first subproblem shows that it is too small.

    `after` is what the outer iteration has decided otherwise.
    """
    (state, own), (decided, following) = before, after
    assert own.warm is not None
    warm, last = own.warm, own.warm.last
    square = free_square(task, state.best.x, state.bundle.subgradient)
    error = jnp.where(warm.is_pending, last.decrease_per_square * square, fall)
    error = jnp.where(jnp.isfinite(state.value), error, jnp.inf)
    wanted = jnp.minimum(SHARE * error, accuracy.spread(state.sizes, state.best.value))
    factor = jnp.maximum(ratio(wanted, warm.gap, 1.0), 1)

    has_ended = decided.phase != Phase.SMOOTHED_STEPS
    is_solved = (decided.steps == 0) & (following.parameters.level < own.parameters.level)
    has_stalled = state.stall.is_stagnant & ~following.estimate.is_limited
    has_stalled &= ~has_ended | is_status(decided.status, Status.STALLED)
    factor = jnp.where(has_stalled, jnp.maximum(factor, REDUCTION**2), factor)
    can_rise = jnp.any(own.parameters.mu < warm.cold) & traits.has_kinks
    rises = has_stalled | ((factor > REDUCTION) & ~is_solved & ~has_ended)
    rises &= warm.is_open & can_rise

    aim = accuracy.allowed(task, state.sizes, state.best.value)
    is_unchanged = warm.is_pending & (error <= jnp.maximum(last.gap, aim))
    factor = jnp.where(is_unchanged, 1, factor)
    own = replace(own, start_square=jnp.where(warm.is_pending, square, own.start_square))
    raised = _raised(traits, task, state, own, factor, is_unchanged)
    is_open = warm.is_open & ~is_solved & ~has_ended
    following = replace(following, warm=replace(warm, is_open=is_open))
    return choose(warm.is_pending | rises, raised, (decided, following))


def _raised(
    traits: Traits, task: Task, state: State, own: Continuation, factor: Scalar, is_unchanged: Flag
) -> Pair:
    assert own.warm is not None
    warm, last, old = own.warm, own.warm.last, own.parameters
    is_newton = states.is_newton(task, state)
    if "newton" in task.strategy.smoothed:
        is_newton |= warm.is_pending & last.is_newton & (last.needs_newton | is_unchanged)
    weight = jnp.where(warm.is_pending, last.parameters.barrier, old.barrier)
    parameters = replace(
        last.parameters,
        mu=jnp.where(is_unchanged, old.mu, jnp.minimum(factor * old.mu, warm.cold)),
        barrier=jnp.where(is_newton, factor * weight, 0),
        level=jnp.minimum(factor * old.level, FIRST_LEVEL),
    )
    x = vector.select(warm.is_pending & ~is_unchanged, state.best.x, state.x)
    if task.box is not None:
        reach = barrier.reach(task.box, x, state.sizes.length)
        parameters = replace(parameters, reach=jnp.where(is_unchanged, parameters.reach, reach))
    if (of_bounds := states.barrier_of(task, parameters)) is not None:
        inside = of_bounds.inside(x, state.bundle.subgradient)
        x = vector.select(is_newton & ~is_unchanged, inside, x)

    gap, aim = factor * warm.gap, accuracy.allowed(task, state.sizes, state.best.value)
    decrement = replace(
        own.decrement,
        value=last.decrement,
        wanted=termination.wanted(traits, gap, aim, is_newton),
        deadline=jnp.int32(4 * LEAST_WINDOW),
    )
    metrics = replace(state.metrics, is_newton=is_newton)
    if (limited := metrics.limited) is not None:
        start = choose(factor > REDUCTION**2, diagonal.empty(x), limited.start)
        metrics = replace(metrics, limited=replace(limited, start=start))
    # The error is only predicted, so the last decrement stands only where f has not changed either.
    is_tested = is_unchanged & ~is_newton & (jnp.abs(state.best.value - last.value) <= aim)
    state = replace(
        state,
        x=x,
        metrics=metrics,
        is_restart=~is_tested,
        steps=jnp.zeros_like(state.steps),
        phase=first_of((is_tested, Phase.CONTINUATION), default=Phase.SMOOTHED_STEPS),
    )
    return state, replace(
        own,
        parameters=parameters,
        decrement=decrement,
        needs_newton=is_newton & last.needs_newton,
        warm=replace(warm, is_pending=jnp.bool_(False), gap=gap),
    )
