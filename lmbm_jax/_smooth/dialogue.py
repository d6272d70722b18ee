"""The steps as a dialogue: the engine proposes a point, and is told the copy's value there.

So nothing here depends on f.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lmbm_jax._algebra.branching import choose, repeat_once
from lmbm_jax._algebra.vector import Flag, Vector
from lmbm_jax._smooth import line_search, step
from lmbm_jax._smooth.line_search import Search
from lmbm_jax._smooth.state import State
from lmbm_jax._smooth.step import Outset, Prepared
from lmbm_jax._task import Count, Task, Value

Answer = tuple[Value, Vector]


class Pending(NamedTuple):
    """A step that is under way, if it `is_open`."""

    outset: Outset
    search: Search
    is_open: Flag

    @property
    def point(self) -> Vector:
        return self.search.point


def silence(
    has_kinks: bool, means: Prepared | None, task: Task, state: State
) -> tuple[Pending, Answer]:
    """What a dialogue starts from."""
    shapes = jax.eval_shape(lambda: _opened(has_kinks, means, task, state)[1])
    return jax.tree.map(jnp.zeros_like, (shapes, (state.value, state.gradient)))


def tell(
    has_kinks: bool,
    means: Prepared | None,
    task: Task,
    state: State,
    limit: Count,
    pending: Pending,
    answer: Answer,
) -> tuple[State, Pending]:
    """Go on to the next point, or to where the steps pause. `answer` counts if it was asked for."""
    outset, search, is_open = pending
    asks = is_open & line_search.is_searching(search)
    search = choose(asks, line_search.told(outset.line, search, *answer), search)
    goes_on = is_open & line_search.is_searching(search)
    state = repeat_once(
        is_open & ~goes_on, lambda old: step.closed(task, old, outset, search), state
    )
    state, pending = repeat_once(
        ~goes_on & step.can_step(means, state, limit),
        lambda old: _opened(has_kinks, means, task, old[0]),
        (state, Pending(outset, search, goes_on)),
    )
    moved = line_search.at_next_point(pending.outset.line, pending.search)
    return state, pending._replace(search=moved)


def _opened(
    has_kinks: bool, means: Prepared | None, task: Task, state: State
) -> tuple[State, Pending]:
    state, outset = step.opened(has_kinks, means and means.newton, task, state)
    return state, Pending(outset, line_search.begin(outset.line), jnp.bool_(True))
