"""One step on the present copy: a direction, a line search, and what is learned from it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import pairs, scaling, vector
from lmbm_jax._algebra.box import Free
from lmbm_jax._algebra.branching import choose, repeat_once, when
from lmbm_jax._algebra.forms import Diagonal, Form
from lmbm_jax._algebra.pairs import Pair
from lmbm_jax._algebra.scaling import Scaling
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each
from lmbm_jax._smooth import accuracy, evidence, line_search, newton, quasi_newton
from lmbm_jax._smooth.barrier import Barrier
from lmbm_jax._smooth.line_search import Line, Search
from lmbm_jax._smooth.newton import Direction
from lmbm_jax._smooth.state import WINDOW, Copies, Next, Outlook, Standing, State, with_pairs
from lmbm_jax._status import Kind, first_of
from lmbm_jax._task import Count, Report, Task

# Lanes of a batch take turns at Newton steps beyond this many variables, where few need one.
TAKING_TURNS = 64


# A direction, and the scaling that was learned with it.
Found = tuple[Direction, Scaling]
# From a state: its Newton direction if the flag is set, and otherwise the one that is given.
Newton = Callable[[State, Flag, Found], Found]


class Prepared(NamedTuple):
    """A Newton direction that was found beforehand, and serves for one step."""

    direction: Direction
    scaling: Scaling
    evaluations: Count  # of the state that it is for

    def newton(self, _: State, now: Flag, otherwise: Found) -> Found:
        return choose(now, self[:2], otherwise)


class Outset(NamedTuple):
    """What a step knows before its line search."""

    line: Line
    found: Direction
    free: Free | None


# What Newton steps need.
Means = Form | Prepared | None


def is_due(state: State | Standing, limit: Count | np.int32) -> Flag:
    is_next = (state.next == Next.RESTART) | (state.next == Next.STEP)
    return state.is_running & is_next & (state.evaluations < limit)


def can_step(means: Means, state: State, limit: Count) -> Flag:
    """Quasi-Newton steps need the state's pairs."""
    has_means = means is not None
    if isinstance(means, Prepared):
        has_means = (state.next == Next.RESTART) | (state.evaluations == means.evaluations)
    has_pairs = state.memory.pairs is not None
    return is_due(state, limit) & jnp.where(state.pace.is_curved, has_means, has_pairs)


def step(copies: Copies, means: Means, task: Task, state: State) -> State:
    """Assumes `can_step`. A restart only evaluates the copy, where its stage starts."""
    if isinstance(means, Form):
        by_newton = partial(_newton, copies, means, task)
    else:
        by_newton = means and means.newton
    state, outset = opened(copies.sites > 0, by_newton, task, state)
    search = line_search.run(lambda x: copies.smoothed(x, state.stage.widths), outset.line)
    return closed(task, state, outset, search)


def opened(
    has_kinks: bool, by_newton: Newton | None, task: Task, state: State
) -> tuple[State, Outset]:
    barrier = None if by_newton is None else _barrier(task, state)
    state, found, free = _started(task, state, barrier)
    if by_newton is not None:
        is_newton = state.pace.is_curved & (state.next == Next.STEP)
        found, learned = by_newton(state, is_newton, (found, state.memory.scaling))
        state = replace(state, memory=replace(state.memory, scaling=learned))
    return state, Outset(_line(task, state, barrier, found, has_kinks), found, free)


def prepared(copies: Copies, form: Form, task: Task, state: State) -> Prepared:
    """Assumes that a Newton step is next."""
    stage, learned, barrier = state.stage, state.memory.scaling, _barrier(task, state)
    spread: Scalar = jnp.abs(state.value).astype(stage.level.dtype) + accuracy.spread(state)
    guess = scaling.diagonal(learned, jnp.bool_(True))
    system = newton.System(
        state.x, state.gradient, barrier, guess, state.pace.damping, spread, stage.wanted
    )
    found, diagonal = newton.direction(copies.curvature(state.x, stage.widths), form, system)
    return Prepared(found, scaling.of_diagonal(diagonal, learned), state.evaluations)


def unprepared(state: State) -> Prepared:
    """One that serves for no step."""
    return Prepared(
        _plain(state, vector.zeros_like(state.x)), scaling.empty(state.x), jnp.int32(-1)
    )


def _barrier(task: Task, state: State) -> Barrier | None:
    return task.box and Barrier(task.box, state.stage.barrier, state.pace.reach)


def _plain(state: State, d: Vector) -> Direction:
    zero = jnp.zeros_like(state.stage.level)
    return Direction(d, zero, zero, jnp.bool_(False), state.pace.damping, jnp.int32(0))


def _in_full(state: State) -> Flag:
    return (state.pace.doublings > 0) | ~state.pace.has_curvature


# The parts that do not depend on f are traced once for each shape.
@jax.jit
def _started(
    task: Task, state: State, barrier: Barrier | None
) -> tuple[State, Direction, Free | None]:
    """The state at the start of the line, and the quasi-Newton direction."""
    x, previous = repeat_once(
        state.next == Next.RESTART,
        lambda old: (_start(state, task, barrier, *old), old[0]),
        (state.x, state.previous),
    )
    memory, d, free = state.memory, vector.zeros_like(x), None
    if memory.pairs is not None:
        memory, d, free = quasi_newton.direction(
            memory, task.box, x, state.gradient, _in_full(state)
        )
    return replace(state, x=x, previous=previous, memory=memory), _plain(state, d), free


@jax.jit
def closed(task: Task, state: State, outset: Outset, search: Search) -> State:
    line, found, free = outset
    stage, pace, memory, is_restart = state.stage, state.pace, state.memory, line.is_restart
    is_serious, moves = search.outcome == Kind.SERIOUS, search.outcome != Kind.FAILED
    x = vector.select(is_serious, search.point, state.x)
    gradient = vector.select(moves, search.gradient, state.gradient)
    if memory.pairs is not None:
        move = vector.subtract(x, state.x)
        change = boxes.restrict(free, vector.subtract(gradient, state.gradient))
        length = jnp.where(is_serious & ~pace.is_curved, search.length, 0)
        pair = Pair(move, change, length, *vector.dots((move, change), (change, change)))
        square, in_full = jnp.where(moves, search.square, 0), _in_full(state)
        memory = quasi_newton.learn(memory, free, pair, gradient, square, in_full, task.epsilon)
    memory = replace(memory, products=pairs.grown(memory.products, stage.steps))
    gain = jnp.where(is_serious, jnp.abs(search.gain), 0)
    is_latest = ~is_restart & (jnp.arange(WINDOW, dtype=jnp.int32) == stage.steps % WINDOW)
    gains = jnp.where(is_latest, gain, stage.gains)
    new = replace(
        state,
        x=x,
        value=jnp.where(moves, search.value, jnp.where(is_restart, jnp.inf, state.value)),
        gradient=gradient,
        memory=quasi_newton.forget(memory, ~moves | pace.is_curved, pace.is_curved),
        stage=replace(stage, steps=stage.steps + (~is_restart).astype(jnp.int32), gains=gains),
        pace=replace(pace, damping=found.damping),
        report=Report(search.outcome, jnp.where(is_serious, search.length, 0), gain),
        iterations=state.iterations + is_serious.astype(jnp.int32),
        evaluations=state.evaluations + search.trials,
        products=state.products + found.products,
    )
    new = replace(new, evidence=evidence.gather(new, line, found, search.trials))
    if state.outlook is not None:
        here = Outlook(x, vector.zeros_like(x))
        new = replace(new, outlook=choose(line.is_exact, Outlook(state.x, line.direction), here))
    pauses = line.is_exact | evidence.is_review_due(new, task, jnp.where(moves, search.size, 0))
    return replace(new, next=first_of((pauses, Next.REVIEW), default=Next.STEP))


def _start(
    state: State, task: Task, barrier: Barrier | None, x: Vector, previous: Vector
) -> Vector:
    drift = state.stage.drift
    x = boxes.clip(task.box, each(lambda x, old: x + drift * (x - old), x, previous))
    if barrier is None:
        return x
    return vector.select(barrier.weight > 0, barrier.inside(x, state.gradient), x)


@jax.jit(static_argnums=4)
def _line(
    task: Task, state: State, barrier: Barrier | None, found: Direction, has_kinks: bool
) -> Line:
    pace, is_restart = state.pace, state.next == Next.RESTART
    is_newton = pace.is_curved & ~is_restart
    d = each(lambda d: jnp.where(is_restart | ~jnp.isfinite(d), 0, d), found.vector)
    slope = dot(d, state.gradient) - found.lure
    if barrier is not None:
        slope += when(is_newton, lambda: dot(d, barrier.gradient(state.x)), jnp.zeros_like(slope))
    noise = jnp.where(is_restart, 0, accuracy.rounding(task, state.value, state.sizes.sensitivity))
    # In a curved valley, a full Newton step climbs the wall, and the next ones come down far ahead.
    is_bold = is_newton & (pace.caution == 0) & (pace.adrift == 0) & (found.decrement > 1e4 * noise)
    is_bold &= found.damping <= newton.ROUNDING * task.epsilon
    waits = ~is_restart & (state.next != Next.STEP)  # as a lane of a batch may, for the others
    return Line(
        x=state.x,
        value=state.value,
        direction=d,
        slope=slope,
        box=task.box,
        barrier=barrier,
        is_exact=is_newton,
        is_bold=is_bold & (task.box is None and not has_kinks),
        is_restart=is_restart,
        noise=noise,
        slack=100 * (noise + task.epsilon * accuracy.spread(state)),  # terms of f may cancel
        trials=jnp.where(waits, 0, task.max_evaluations - evidence.REVIEW - state.evaluations),
    )


def _newton(
    copies: Copies, form: Form, task: Task, state: State, now: Flag, otherwise: Found
) -> Found:
    parts = copies, form, task, with_pairs(state, None)
    if vector.size(state.x) <= TAKING_TURNS or isinstance(form, Diagonal):
        return when(now, lambda: prepared(*parts)[:2], otherwise)

    @sequential_vmap
    def in_turn(now: Flag, parts: tuple, otherwise: tuple) -> tuple:
        return lax.cond(now, lambda: prepared(*parts)[:2], lambda: otherwise)

    return when(now, lambda: in_turn(now, jax.tree.map(jnp.asarray, parts), otherwise), otherwise)
