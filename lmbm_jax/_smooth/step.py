"""One step on the present copy: a direction, a line search, and what they show."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import scaling, vector
from lmbm_jax._algebra.branching import repeat_once, when
from lmbm_jax._algebra.forms import Form
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._smooth import accuracy, line_search, newton, quasi_newton
from lmbm_jax._smooth.barrier import Barrier
from lmbm_jax._smooth.line_search import Line, Search
from lmbm_jax._smooth.state import WINDOW, Copies, Evidence, Next, State, Widths
from lmbm_jax._status import Kind, first_of
from lmbm_jax._task import Report, Task, has_run_off

# The evaluations that a review may take. Steps leave them in the budget.
REVIEW = 3
# Idle steps in a row after which the iterate is stuck. A failed search counts for two.
STUCK = 3
# The fewest steps whose gains tell what is left to gain.
LEAST_WINDOW = 6
# Lanes of a batch take turns at Newton steps from this many variables on, to bound the memory.
TAKING_TURNS = 256


def needs_curvature(state: State) -> Flag:
    return state.pace.is_curved & (state.next == Next.STEP)


def step(copies: Copies, form: Form | None, task: Task, state: State) -> State:
    """Assumes that a restart or a step is next. Without a form, it must be no Newton step."""
    stage, pace, is_restart = state.stage, state.pace, state.next == Next.RESTART
    barrier = task.box and Barrier(task.box, stage.barrier, pace.reach)
    x, previous = repeat_once(
        is_restart, lambda old: (_start(state, task, barrier), old[0]), (state.x, state.previous)
    )

    in_full = (pace.doublings > 0) | ~pace.has_curvature
    memory, d, free = quasi_newton.direction(state.memory, task.box, x, state.gradient, in_full)
    zero, is_curved = jnp.zeros_like(stage.level), needs_curvature(state)
    found = newton.Direction(d, zero, jnp.bool_(False), pace.damping, jnp.int32(0))
    if form is not None:
        found = _newton(copies, form, state, barrier, is_curved, found)
    d = each(lambda d: jnp.where(is_restart | ~jnp.isfinite(d), 0, d), found.vector)
    slope = dot(d, state.gradient)
    if barrier is not None:
        slope += when(is_curved, lambda: dot(d, barrier.gradient(x)), zero)

    evaluations = state.evaluations
    room = task.max_evaluations - REVIEW - evaluations
    noise = accuracy.rounding(task, state.value, state.sizes.sensitivity)
    noise = jnp.where(is_restart, 0, noise)
    slack = 100 * (noise + task.epsilon * accuracy.spread(state))  # terms of f may cancel
    # In a curved valley, a full Newton step climbs the wall, and the next one comes down far ahead.
    is_bold = is_curved & (pace.caution == 0) & (pace.adrift == 0) & (found.decrement > 1e4 * noise)
    is_bold &= (found.damping <= newton.ROUNDING * task.epsilon) & (
        barrier is None and not copies.sites
    )
    line = Line(
        x,
        state.value,
        d,
        slope,
        task.box,
        barrier,
        is_curved,
        is_bold,
        is_restart,
        noise,
        slack,
        room,
    )
    search = line_search.run(lambda x: copies.smoothed(x, stage.widths), line)

    is_serious, moves = search.outcome == Kind.SERIOUS, search.outcome != Kind.FAILED
    new_x = vector.select(is_serious, search.point, x)
    gradient = vector.select(moves, search.gradient, state.gradient)
    move, gradients = vector.subtract(new_x, x), (state.gradient, gradient)
    memory = quasi_newton.learn(memory, free, move, gradients, is_serious, in_full, task.epsilon)
    gain = jnp.where(is_serious, jnp.abs(search.gain), 0)
    gains = jnp.where(is_restart, stage.gains, stage.gains.at[stage.steps % WINDOW].set(gain))
    lost = jnp.where(is_restart, jnp.inf, state.value)
    new = replace(
        state,
        x=new_x,
        value=jnp.where(moves, search.value, lost),
        gradient=gradient,
        previous=previous,
        memory=quasi_newton.forget(memory, ~moves | is_curved),
        stage=replace(stage, steps=stage.steps + (~is_restart).astype(jnp.int32), gains=gains),
        pace=replace(pace, damping=found.damping),
        report=Report(search.outcome, vector.norm(move), gain),
        iterations=state.iterations + is_serious.astype(jnp.int32),
        evaluations=evaluations + search.trials,
        products=state.products + found.products,
    )
    new = replace(new, evidence=_evidence(new, task, line, search, found))
    is_due = is_curved | _is_due(new, task)
    return replace(new, next=first_of((is_due, Next.REVIEW), default=Next.STEP))


def _start(state: State, task: Task, barrier: Barrier | None) -> Vector:
    drift = state.stage.drift
    x = boxes.clip(task.box, each(lambda x, old: x + drift * (x - old), state.x, state.previous))
    if barrier is None:
        return x
    return vector.select(barrier.weight > 0, barrier.inside(x, state.gradient), x)


def _newton(
    copies: Copies,
    form: Form,
    state: State,
    barrier: Barrier | None,
    now: Flag,
    otherwise: newton.Direction,
) -> newton.Direction:
    def find(copies: Copies, form: Form, widths: Widths, *parts: object) -> newton.Direction:
        system, learned = parts
        system = system._replace(guess=scaling.diagonal(learned, jnp.bool_(True)))
        return newton.direction(copies.curvature(system.x, widths), form, system)

    spread = jnp.abs(state.value).astype(state.stage.level.dtype) + accuracy.spread(state)
    system = newton.System(
        state.x, state.gradient, barrier, (), state.pace.damping, spread, state.stage.wanted
    )
    parts = copies, form, state.stage.widths, system, state.memory.scaling
    if vector.size(state.x) < TAKING_TURNS or isinstance(form, newton.Diagonal):
        return when(now, lambda: find(*parts), otherwise)

    @sequential_vmap
    def in_turn(now: Flag, parts: tuple, otherwise: newton.Direction) -> newton.Direction:
        return lax.cond(now, lambda: find(*parts), lambda: otherwise)

    return in_turn(now, jax.tree.map(jnp.asarray, parts), otherwise)


def _evidence(
    state: State, task: Task, line: Line, search: Search, found: newton.Direction
) -> Evidence:
    old, gain, has_failed = state.evidence, state.report.gain, search.outcome == Kind.FAILED
    by_gains = jnp.where(has_failed, jnp.abs(line.slope), _left_to_gain(state))
    decrement = jnp.where(line.is_exact, jnp.maximum(found.decrement, gain), by_gains)
    decrement = jnp.where(line.is_restart, jnp.inf, decrement)
    helps = ~line.is_exact | (gain > line.noise) | (decrement < old.least / 2)
    idle = jnp.where(has_failed, old.idle + 2, jnp.where(helps, 0, old.idle + 1))
    return Evidence(
        decrement=decrement,
        is_sure=found.is_sure,
        least=jnp.where(line.is_restart, jnp.inf, jnp.minimum(old.least, decrement)),
        idle=jnp.where(line.is_restart, 0, idle),
        quiet=old.quiet,
    )


def _left_to_gain(state: State) -> Scalar:
    """The gain of the last third of the steps, and all that follows if it keeps falling so."""
    stage = state.stage
    # After a long stage, the pairs take a while to suit the next one.
    window = jnp.maximum(stage.steps // 3, stage.previous_steps // 5)
    window = jnp.clip(window, LEAST_WINDOW, WINDOW // 2)
    age = (stage.steps - 1 - jnp.arange(WINDOW, dtype=jnp.int32)) % WINDOW
    recent = jnp.sum(jnp.where(age < window, stage.gains, 0))
    earlier = jnp.sum(jnp.where(age < jnp.minimum(2 * window, stage.steps), stage.gains, 0))
    left = recent * ratio(earlier - recent, earlier - 2 * recent, 1.0)
    return jnp.where((stage.steps > window) & (earlier > 2 * recent), left, jnp.inf)


def _is_due(state: State, task: Task) -> Flag:
    stage, evidence = state.stage, state.evidence
    is_settled = jnp.isfinite(evidence.decrement) & (evidence.decrement <= stage.wanted)
    return (
        is_settled
        | (evidence.idle >= STUCK)
        | (stage.steps >= stage.look)
        | ~jnp.isfinite(state.value)
        | is_spent(state, task)
        | is_unbounded(state)
    )


def is_spent(state: State, task: Task) -> Flag:
    return state.evaluations >= task.max_evaluations - REVIEW


def is_unbounded(state: State) -> Flag:
    sizes, dtype = state.sizes, state.stage.level.dtype
    fall = jnp.where(jnp.isfinite(state.value), sizes.start_value - state.value, 0).astype(dtype)
    height = jnp.maximum(jnp.abs(sizes.start_value).astype(dtype), sizes.variation)
    return has_run_off(vector.norm(state.x), sizes.length, fall, height)
