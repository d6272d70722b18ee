"""The history of a run records each of its steps."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, Int32

from lmbm_jax._linalg.vector import Flag, Scalar
from lmbm_jax._lmbm.state import Report
from lmbm_jax._status import Kind
from lmbm_jax._task import Count, Value


class History(eqx.Module):
    """The record of a run, with one row for each step.

    Under `jit` or `vmap` there are `max_evaluations` rows, of which the first `length` are steps.
    The others repeat the last, with `kind` 0.

    Attributes:
        fun: the objective itself at the iterate, also while a smoothed one is minimized.
        nfev: evaluations so far.
        kind: 1 for a serious step, 2 for a null step, 3 for the first evaluation of a subproblem
            or the final result, and 4 for a line search that failed.
        step_length: the distance from the previous iterate to the last trial point.
        desired_decrease: the paper's w. During the continuation, the estimated decrement.
        stationarity: the paper's q. During the continuation, the last estimate of the error.
        smoothing: the relative size of the smoothing parameters, and 0 on the function as written.
        length: the number of steps.
    """

    fun: Float[Array, "*batch rows"]
    nfev: Int32[Array, "*batch rows"]
    kind: Int32[Array, "*batch rows"]
    step_length: Float[Array, "*batch rows"]
    desired_decrease: Float[Array, "*batch rows"]
    stationarity: Float[Array, "*batch rows"]
    smoothing: Float[Array, "*batch rows"]
    length: Int32[Array, "*batch"]

    @property
    def serious(self) -> Bool[Array, "*batch rows"]:
        return self.kind == Kind.SERIOUS

    @property
    def null(self) -> Bool[Array, "*batch rows"]:
        return self.kind == Kind.NULL


def empty(rows: int, value_dtype: DTypeLike, dtype: DTypeLike) -> History:
    types = value_dtype, jnp.int32, jnp.int32, dtype, dtype, dtype, dtype
    return History(*(jnp.zeros(rows, each) for each in types), length=jnp.int32(0))


def record(
    history: History,
    value: Value,
    evaluations: Count,
    report: Report,
    measures: tuple[Scalar, Scalar, Scalar],
) -> History:
    """Return the history with one more row, whose last three columns are `measures`."""

    def put(column: Array, entry: Array) -> Array:
        return column.at[history.length].set(entry) if column.ndim else entry

    row = value, evaluations, report.kind, report.length, *measures
    return jax.tree.map(put, history, History(*row, history.length + 1))


def recount(history: History, evaluations: Count, now: Flag) -> History:
    """Add to the last step the evaluations that followed it."""
    last = jnp.maximum(history.length - 1, 0)
    return replace(history, nfev=history.nfev.at[last].max(jnp.where(now, evaluations, 0)))


def padded(history: History) -> History:
    rows = jnp.arange(history.kind.size, dtype=jnp.int32)
    source = jnp.minimum(rows, jnp.maximum(history.length - 1, 0))
    filled = jax.tree.map(lambda column: column[source] if column.ndim else column, history)
    return replace(filled, kind=history.kind)


def trimmed(history: History) -> History:
    """Drop the unused rows on the host, since the device would compile for every new length."""
    length = int(history.length)
    return jax.tree.map(
        lambda column: jax.device_put(np.asarray(column)[:length]) if column.ndim else column,
        history,
    )
