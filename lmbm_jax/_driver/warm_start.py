"""A solution keeps part of its run, and a later run can begin with that."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from lmbm_jax._continuation import warm_start as continuations
from lmbm_jax._continuation.state import Carried
from lmbm_jax._driver.state import Run
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag
from lmbm_jax._metrics.diagonal import Diagonal
from lmbm_jax._penalty import warm_start as penalties
from lmbm_jax._penalty.state import Merit, Setting
from lmbm_jax._status import Status, is_status
from lmbm_jax._task import Task


class WarmStart(eqx.Module):
    """What a solution keeps of its run.

    It holds three arrays the size of x, a few the size of the constraints, and no data of f.
    """

    is_usable: Flag
    scaling: Diagonal | None
    continuation: Carried | None
    penalty: penalties.Carried | None


def of(task: Task, run: Run) -> WarmStart:
    state, own, penalty = run.state, run.continuation, run.penalty
    is_usable = jnp.isfinite(state.best.value) & ~is_status(run.status, Status.UNBOUNDED)
    if penalty is not None:
        is_usable &= penalty.merit < Merit.RESTORATION
    return WarmStart(
        is_usable=is_usable,
        scaling=state.metrics.limited and state.metrics.limited.start,
        continuation=own and continuations.carried(task, state, own),
        penalty=penalty and penalties.Carried(penalty.weights, penalty.multipliers),
    )


def resumed(task: Task, setting: Setting | None, run: Run, last: WarmStart) -> Run:
    """Return a fresh run with each part of `last` that fits it. The setting is for a penalty."""
    fresh, is_usable = of(task, run), last.is_usable
    state, own, penalty = run.state, run.continuation, run.penalty
    weights = _fitted(last.penalty, fresh.penalty)
    if penalty is not None and setting is not None and weights is not None:
        is_usable &= penalties.is_near(penalty, weights)
        penalty = choose(is_usable, penalties.resumed(setting, penalty, weights), penalty)
    scaling = _fitted(last.scaling, fresh.scaling)
    if (limited := state.metrics.limited) is not None and scaling is not None:
        is_finite = jnp.isfinite(vector.norm(scaling.entries()) + scaling.scale)
        limited = replace(limited, start=choose(is_usable & is_finite, scaling, limited.start))
        state = replace(state, metrics=replace(state.metrics, limited=limited))
    carried = _fitted(last.continuation, fresh.continuation)
    if own is not None and carried is not None:
        own = replace(own, warm=continuations.resumption(carried, is_usable))
    return replace(run, state=state, continuation=own, penalty=penalty)


def _fitted(part: Any, like: Any) -> Any:
    """Return the part in the types of `like`, or None if it comes from a run of another kind."""
    shapes = (jax.tree.map(jnp.shape, each) for each in (part, like))
    if part is None or not eqx.tree_equal(*shapes):
        return None
    return jax.tree.map(lambda leaf, own: jnp.asarray(leaf).astype(own.dtype), part, like)
