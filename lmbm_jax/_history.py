"""The trace of a run."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, Int32

from lmbm_jax._algebra.vector import Flag, Scalar
from lmbm_jax._status import Kind
from lmbm_jax._task import Count, Report, Value


class History(eqx.Module):
    """One row for each step.

    Under `jit` or `vmap` there are `max_evaluations` rows, of which the first `length` are steps.
    The others repeat the last, with `kind` 0.

    Attributes:
        fun: the objective itself at the iterate, also while a smoothed copy is minimized.
        nfev: evaluations so far.
        kind: 1 for a serious step, 2 for a null step, 3 for the first evaluation of a stage, and
            4 for a line search that failed.
        step_length: the distance from the previous iterate to the last trial point.
        desired_decrease: the paper's w. In the stages, the estimated fall to the copy's minimum.
        stationarity: the paper's q. In the stages, the last estimate of the error.
        smoothing: the level of smoothing, and 0 on the function as written.
        length: the number of steps.
    """

    fun: Float[Array, "*lanes rows"]
    nfev: Int32[Array, "*lanes rows"]
    kind: Int32[Array, "*lanes rows"]
    step_length: Float[Array, "*lanes rows"]
    desired_decrease: Float[Array, "*lanes rows"]
    stationarity: Float[Array, "*lanes rows"]
    smoothing: Float[Array, "*lanes rows"]
    length: Int32[Array, "*lanes"]
    _earlier: Int32[Array, "*lanes"] | None = None  # evaluations before those of the present run

    @property
    def serious(self) -> Bool[Array, "*lanes rows"]:
        return self.kind == Kind.SERIOUS

    @property
    def null(self) -> Bool[Array, "*lanes rows"]:
        return self.kind == Kind.NULL


def empty(rows: int, value_dtype: DTypeLike, dtype: DTypeLike) -> History:
    types = value_dtype, jnp.int32, jnp.int32, dtype, dtype, dtype, dtype
    return History(*(jnp.zeros(rows, each) for each in types), length=jnp.int32(0))


def record(
    history: History,
    value: Value,
    evaluations: Count,
    report: Report,
    desired_decrease: Scalar,
    stationarity: Scalar,
    level: Scalar | float,
) -> History:
    def put(column: Array, entry: Array) -> Array:
        return column.at[history.length].set(entry) if column.ndim else entry

    measures = desired_decrease, stationarity, jnp.asarray(level, stationarity.dtype)
    row = value, _in_all(history, evaluations), report.kind, report.length, *measures
    return jax.tree.map(put, history, History(*row, history.length + 1, history._earlier))


def recount(history: History, evaluations: Count, now: Flag) -> History:
    """Add to the last step the evaluations that followed it."""
    last = jnp.maximum(history.length - 1, 0)
    evaluations = jnp.where(now, _in_all(history, evaluations), 0)
    return replace(history, nfev=history.nfev.at[last].max(evaluations))


def after(history: History, evaluations: Count) -> History:
    """For a run that follows so many evaluations. A copy, since steps may reuse its memory."""
    return replace(history, _earlier=jnp.copy(evaluations))


def _in_all(history: History, evaluations: Count) -> Count:
    return evaluations if history._earlier is None else history._earlier + evaluations


def padded(history: History) -> History:
    rows = jnp.arange(history.kind.size, dtype=jnp.int32)
    source = jnp.minimum(rows, jnp.maximum(history.length - 1, 0))
    filled = jax.tree.map(lambda column: column[source] if column.ndim else column, history)
    return replace(filled, kind=history.kind)


def trimmed(history: History) -> History:
    """On the host, since slicing on the device would compile for every new length."""
    length = int(history.length)
    return jax.tree.map(
        lambda column: jax.device_put(np.asarray(column)[:length]) if column.ndim else column,
        history,
    )
