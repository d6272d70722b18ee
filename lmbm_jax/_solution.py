"""What `solve` returns."""

import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int32, PyTree

from lmbm_jax._history import History
from lmbm_jax._input.trees import is_traced
from lmbm_jax._method.status import Status, is_status

_MESSAGES = {
    Status.CONVERGED: "A test of optimality passed at the tolerance asked for.",
    Status.MAX_EVALUATIONS: (
        "The budget ran out before a test of optimality passed; x is the best point found. "
        "Raise `max_evaluations`, loosen `tol`, or solve again from x."
    ),
    Status.STALLED: (
        "No step lowers f any more, but no test of optimality passed; x is the best point found, "
        "and may be a minimizer. Loosen `tol`, rescale the variables, and check that f is "
        "continuous, free of noise, and has the right subgradient."
    ),
    Status.UNBOUNDED: (
        "f seems unbounded below, or x runs off to infinity. Check the sign of f, or add `bounds` "
        "or a penalty."
    ),
    Status.NONFINITE_VALUE: (
        "The value of f at x0, or x0 itself, is NaN or infinite. Start inside the domain of f, "
        "and check the data."
    ),
    Status.NONFINITE_SUBGRADIENT: (
        "The subgradient of f at x0 is NaN, infinite, or too large to square. Move x0 away from "
        "the singularity, guard the operation that causes it, or scale f down."
    ),
    Status.INVALID_BOUNDS: (
        "`bounds` has a NaN, or a lower bound above its upper bound, so no step was taken."
    ),
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run; x is the best point found.",
    Status.RUNNING: "The run has not ended; x is the best point found so far.",
}
_PRECISION_HINT = (
    " The work was in float32, which limits the accuracy. For float64, call "
    "jax.config.update('jax_enable_x64', True) and pass a float64 x0."
)


class Solution(eqx.Module):
    """The outcome of a run. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: the best point found, with the structure and dtypes of `x0`.
        fun: the objective at `x`.
        nit: serious steps and null steps taken.
        nfev: evaluations of the objective or of a smoothed copy.
        aux: what `f` returned beside its value at `x`, if `has_aux`.
        history: the trace of the run, if it was asked for.
        error_estimate: an estimate of `fun` less the minimum (a local one, if f is not convex),
            from the last smoothed stage that settled. It is infinite if there is none.
        kinks: the number of kinks that were found and smoothed.
    """

    x: PyTree
    fun: Float[Array, "*lanes"]
    nit: Int32[Array, "*lanes"]
    nfev: Int32[Array, "*lanes"]
    aux: PyTree
    history: History | None
    error_estimate: Float[Array, "*lanes"]
    _code: Int32[Array, "*lanes"]
    kinks: int = eqx.field(static=True)
    _is_single: bool = eqx.field(static=True)

    @property
    def status(self) -> Any:
        """A `Status`. While traced or for a batch, an array of its integer values."""
        return status_of(self._code)

    @property
    def success(self) -> Any:
        """Whether a test of optimality passed. While traced or for a batch, an array."""
        status = self.status
        if isinstance(status, Status):
            return status is Status.CONVERGED
        return is_status(status, Status.CONVERGED)

    @property
    def message(self) -> Any:
        """Why the run stopped, and what to try. For a batch, a list."""
        if is_traced(self._code):
            raise TypeError("`message` is text, so read it outside `jit`. Use `status` inside.")
        describe = np.vectorize(lambda code: message_of(Status(code), self._is_single), [object])
        return describe(np.asarray(self._code)).tolist()

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self._code, jax.Array | np.ndarray | np.integer):
            return eqx.tree_pformat(self)
        status = self.status
        if isinstance(status, Status):
            lines = {"status": status.name, "message": self.message, "fun": f"{self.fun:.9g}"}
            if np.isfinite(self.error_estimate):
                lines["fun"] += f" (estimated error {self.error_estimate:.1e})"
        else:
            codes, counts = np.unique(status, return_counts=True)
            tally = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
            lines = {"status": ", ".join(tally), "fun": _brief(self.fun)}
        lines |= {"x": _brief(self.x), "nit": _brief(self.nit), "nfev": _brief(self.nfev)}
        lines["kinks"] = str(self.kinks)
        return "\n".join(
            textwrap.fill(f"{name:>7}: {text}", 88, subsequent_indent=" " * 9)
            for name, text in lines.items()
        )


def status_of(code: Int32[Array, "*lanes"]) -> Any:
    return code if is_traced(code) or np.ndim(code) else Status(int(code))


def message_of(status: Status, is_single: bool) -> str:
    limited = is_single and status in (Status.STALLED, Status.MAX_EVALUATIONS)
    return _MESSAGES[status] + (_PRECISION_HINT if limited else "")


def _brief(tree: PyTree) -> str:
    if eqx.is_array(tree) and tree.size <= 8:
        return np.array2string(np.asarray(tree), precision=6)
    return textwrap.shorten(eqx.tree_pformat(tree), 160)
