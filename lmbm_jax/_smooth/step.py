"""One step on the present copy: a direction, a line search, and what is learned from it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import scaling, vector
from lmbm_jax._algebra.branching import choose, repeat_once, when
from lmbm_jax._algebra.forms import Diagonal, Form
from lmbm_jax._algebra.scaling import Scaling
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each
from lmbm_jax._smooth import accuracy, evidence, line_search, newton, quasi_newton
from lmbm_jax._smooth.barrier import Barrier
from lmbm_jax._smooth.line_search import Line
from lmbm_jax._smooth.newton import Direction
from lmbm_jax._smooth.state import WINDOW, Copies, Next, Outlook, State
from lmbm_jax._status import Kind, first_of
from lmbm_jax._task import Report, Task

# Lanes of a batch take turns at Newton steps from this many variables on, to bound the memory.
TAKING_TURNS = 256


def can_step(form: Form | None, state: State) -> Flag:
    """Newton steps need a form, and quasi-Newton steps need the state's pairs."""
    is_next = state.is_running & ((state.next == Next.RESTART) | (state.next == Next.STEP))
    has_means = jnp.where(state.pace.is_curved, form is not None, state.memory.pairs is not None)
    return is_next & has_means


def step(copies: Copies, form: Form | None, task: Task, state: State) -> State:
    """Assumes `can_step`. A restart only evaluates the copy, where its stage starts."""
    stage, pace, memory = state.stage, state.pace, state.memory
    is_restart, has_pairs = state.next == Next.RESTART, memory.pairs is not None
    is_newton = pace.is_curved & ~is_restart
    barrier = None if form is None else task.box and Barrier(task.box, stage.barrier, pace.reach)
    x, previous = repeat_once(
        is_restart, lambda old: (_start(state, task, barrier), old[0]), (state.x, state.previous)
    )

    in_full = (pace.doublings > 0) | ~pace.has_curvature
    d, free, zero = vector.zeros_like(x), None, jnp.zeros_like(stage.level)
    if has_pairs:
        memory, d, free = quasi_newton.direction(memory, task.box, x, state.gradient, in_full)
    found = Direction(d, zero, zero, jnp.bool_(False), pace.damping, jnp.int32(0))
    if form is not None:
        found, learned = _newton(copies, form, state, barrier, is_newton, found)
        memory = replace(memory, scaling=learned)
    line = _line(copies, task, state, x, barrier, found)
    search = line_search.run(lambda x: copies.smoothed(x, stage.widths), line)

    is_serious, moves = search.outcome == Kind.SERIOUS, search.outcome != Kind.FAILED
    new_x = vector.select(is_serious, search.point, x)
    gradient = vector.select(moves, search.gradient, state.gradient)
    move, is_pair = vector.subtract(new_x, x), is_serious & ~pace.is_curved
    if has_pairs:
        gradients = state.gradient, gradient
        memory = quasi_newton.learn(memory, free, move, gradients, is_pair, in_full, task.epsilon)
    gain = jnp.where(is_serious, jnp.abs(search.gain), 0)
    gains = jnp.where(is_restart, stage.gains, stage.gains.at[stage.steps % WINDOW].set(gain))
    new = replace(
        state,
        x=new_x,
        value=jnp.where(moves, search.value, jnp.where(is_restart, jnp.inf, state.value)),
        gradient=gradient,
        previous=previous,
        memory=quasi_newton.forget(memory, ~moves | pace.is_curved, pace.is_curved),
        stage=replace(stage, steps=stage.steps + (~is_restart).astype(jnp.int32), gains=gains),
        pace=replace(pace, damping=found.damping),
        report=Report(search.outcome, vector.norm(move), gain),
        iterations=state.iterations + is_serious.astype(jnp.int32),
        evaluations=state.evaluations + search.trials,
        products=state.products + found.products,
    )
    new = replace(new, evidence=evidence.gather(new, line, found, search.trials))
    if state.outlook is not None:
        here = Outlook(new_x, vector.zeros_like(x))
        new = replace(new, outlook=choose(is_newton, Outlook(x, line.direction), here))
    is_due = is_newton | evidence.is_review_due(new, task)
    return replace(new, next=first_of((is_due, Next.REVIEW), default=Next.STEP))


def _start(state: State, task: Task, barrier: Barrier | None) -> Vector:
    drift = state.stage.drift
    x = boxes.clip(task.box, each(lambda x, old: x + drift * (x - old), state.x, state.previous))
    if barrier is None:
        return x
    return vector.select(barrier.weight > 0, barrier.inside(x, state.gradient), x)


def _line(
    copies: Copies, task: Task, state: State, x: Vector, barrier: Barrier | None, found: Direction
) -> Line:
    pace, is_restart = state.pace, state.next == Next.RESTART
    is_newton = pace.is_curved & ~is_restart
    d = each(lambda d: jnp.where(is_restart | ~jnp.isfinite(d), 0, d), found.vector)
    slope = dot(d, state.gradient) - found.lure
    if barrier is not None:
        slope += when(is_newton, lambda: dot(d, barrier.gradient(x)), jnp.zeros_like(slope))
    noise = jnp.where(is_restart, 0, accuracy.rounding(task, state.value, state.sizes.sensitivity))
    # In a curved valley, a full Newton step climbs the wall, and the next ones come down far ahead.
    is_bold = is_newton & (pace.caution == 0) & (pace.adrift == 0) & (found.decrement > 1e4 * noise)
    is_bold &= found.damping <= newton.ROUNDING * task.epsilon
    return Line(
        x=x,
        value=state.value,
        direction=d,
        slope=slope,
        box=task.box,
        barrier=barrier,
        is_exact=is_newton,
        is_bold=is_bold & (task.box is None and not copies.sites),
        is_restart=is_restart,
        noise=noise,
        slack=100 * (noise + task.epsilon * accuracy.spread(state)),  # terms of f may cancel
        trials=task.max_evaluations - evidence.REVIEW - state.evaluations,
    )


def _newton(
    copies: Copies, form: Form, state: State, barrier: Barrier | None, now: Flag, cheap: Direction
) -> tuple[Direction, Scaling]:
    def find(copies: Copies, form: Form, state: State, barrier: Barrier | None) -> tuple:
        stage, learned = state.stage, state.memory.scaling
        spread: Scalar = jnp.abs(state.value).astype(stage.level.dtype) + accuracy.spread(state)
        guess = scaling.diagonal(learned, jnp.bool_(True))
        system = newton.System(
            state.x, state.gradient, barrier, guess, state.pace.damping, spread, stage.wanted
        )
        found, diagonal = newton.direction(copies.curvature(state.x, stage.widths), form, system)
        return found, scaling.of_diagonal(diagonal, learned)

    parts = copies, form, replace(state, memory=replace(state.memory, pairs=None)), barrier
    otherwise = cheap, state.memory.scaling
    if vector.size(state.x) < TAKING_TURNS or isinstance(form, Diagonal):
        return when(now, lambda: find(*parts), otherwise)

    @sequential_vmap
    def in_turn(now: Flag, parts: tuple, otherwise: tuple) -> tuple:
        return lax.cond(now, lambda: find(*parts), lambda: otherwise)

    return in_turn(now, jax.tree.map(jnp.asarray, parts), otherwise)
