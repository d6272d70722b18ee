"""The engine's two forms behind one set of calls: with limited memory, and with a full matrix."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import DTypeLike

from lmbm_jax._algebra.branching import choose
from lmbm_jax._algebra.pairs import Pairs
from lmbm_jax._algebra.vector import Flag, Vector
from lmbm_jax._bundle import line_search as limited_search
from lmbm_jax._bundle import state as limited_states
from lmbm_jax._bundle import step as limited_step
from lmbm_jax._bundle.full import line_search as full_search
from lmbm_jax._bundle.full import state as full_states
from lmbm_jax._bundle.full import step as full_step
from lmbm_jax._status import Kind
from lmbm_jax._task import Best, Oracle, Task, Value

Limited, Full = limited_states.State, full_states.State
State = limited_states.State | full_states.State
Search = limited_search.Search | full_search.Search


def init(x: Vector, task: Task, capacity: int, value_dtype: DTypeLike) -> State:
    """The state before any evaluation, for an x in the box."""
    if task.full_matrix:
        return full_states.init(x, value_dtype)
    return limited_states.init(x, capacity, value_dtype, task.box, task.starts_small)


def step(oracle: Oracle, state: State, task: Task) -> State:
    """Assumes that the state is running, with an evaluation left."""
    return conclude(state, task, search(oracle, state, task))


def search(oracle: Oracle, state: State, task: Task) -> Search:
    def try_point(search: Search) -> Search:
        point = next_point(state, task, search)
        return judge(state, task, search, point, *oracle(point))

    return lax.while_loop(is_searching, try_point, begin(state))


def begin(state: State) -> Search:
    return _parts(state)[0].begin(state)


def is_searching(search: Search) -> Flag:
    return search.outcome == Kind.SEARCHING


def next_point(state: State, task: Task, search: Search) -> Vector:
    return _parts(state)[0].point_at(state, task, search.step_size)


def judge(
    state: State, task: Task, search: Search, point: Vector, value: Value, subgradient: Vector
) -> Search:
    """The search after it has seen f and a subgradient at its next point."""
    return _parts(state)[0].judge(state, task, search, point, value, subgradient)


def conclude(state: State, task: Task, search: Search) -> State:
    return _parts(state)[1].conclude(state, task, search)


def fallen_from(state: State, value: Value) -> State:
    """For a run that goes on from another, whose fall from this value counts as its own."""
    return replace(state, units=replace(state.units, start_value=value))


def moved_to(state: State, x: Vector, is_new: Flag) -> State:
    """The state at a point that the caller holds. If that `is_new`, it is evaluated next."""
    if isinstance(state, Full):
        return choose(is_new, full_states.moved_to(state, x), replace(state, x=x))
    unknown = jnp.where(is_new, jnp.inf, state.best.value)  # the caller's choice stands
    moved = replace(state, x=x, best=replace(state.best, value=unknown))
    return limited_states.restart(moved, is_new)


def inherit(fresh: State, old: Any) -> State:
    """A fresh state for another objective, with the curvature that one of its form has learned."""
    if isinstance(fresh, Full):
        return full_states.inherit(fresh, old)
    return limited_states.inherit(fresh, old)


def lowest(state: State) -> Best:
    """The best point seen."""
    return choose(state.best.value < state.value, state.best, Best(state.x, state.value))


def pairs_of(state: State) -> Pairs | None:
    return state.pairs if isinstance(state, Limited) else None


def with_pairs(state: State, pairs: Pairs | None) -> State:
    return replace(state, pairs=pairs) if isinstance(state, Limited) else state


def _parts(state: State) -> tuple[Any, Any]:
    """The modules for the line search, and for the rest of the step."""
    return (full_search, full_step) if isinstance(state, Full) else (limited_search, limited_step)
