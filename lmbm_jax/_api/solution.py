"""What `solve` returns."""

import itertools
import textwrap
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PyTree

from lmbm_jax._api.messages import SINGLE, Account, message_of
from lmbm_jax._driver.history import History
from lmbm_jax._driver.warm_start import WarmStart
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._status import Status, is_status


class Solution(eqx.Module):
    """The outcome of a run. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        x: the best point found, with the structure and dtypes of `x0`.
        fun: the objective at `x`.
        nit: serious steps and null steps taken.
        nfev: evaluations of the objective or of the smoothed objective.
        nhev: Hessian-vector products. They do not count in `nfev`.
        aux: what `f` returned beside its value at `x`, if `has_aux`.
        history: the trace of the run, if it was asked for.
        error_estimate: an estimate of `fun` less the minimum (a local one, if f is not convex),
            from the duality gap and the decrement. It is infinite if there is none.
        verified: whether `error_estimate` rests on a bound from the program or on a solved Newton
            system. For a convex f it then bounds the true error, up to the rounding of f.
        kinks: the number of kinks that were found and smoothed.
        multipliers: for each row of `constraints`, and in its structure, the rate at which the
            minimum falls as the row's bound is raised. So it is positive at an upper bound and
            negative at a lower one. Without constraints it is None.
    """

    x: PyTree
    fun: Float[Array, "*batch"]
    nit: Int32[Array, "*batch"]
    nfev: Int32[Array, "*batch"]
    nhev: Int32[Array, "*batch"]
    aux: PyTree
    history: History | None
    error_estimate: Float[Array, "*batch"]
    _code: Int32[Array, "*batch"]
    _is_limited: Bool[Array, "*batch"]  # by rounding
    verified: Bool[Array, "*batch"]
    _start: Float[Array, "*batch"]  # f at x0
    _tol: Float[Array, "*batch"]
    kinks: int = eqx.field(static=True, default=0)
    _is_single: bool = eqx.field(static=True, default=False)
    _hidden: tuple[str, ...] = eqx.field(static=True, default=())
    multipliers: PyTree = None
    _violation: Float[Array, "*batch"] | None = None
    _violated: Bool[Array, "*batch constraints"] | None = None  # those that the message names
    _names: tuple[str, ...] = eqx.field(static=True, default=())
    _has_traced_indices: bool = eqx.field(static=True, default=False)
    _warm_start: WarmStart | None = None

    @property
    def violation(self) -> Float[Array, "*batch"]:
        """Return the largest violation of a constraint at `x`, in its own units, or 0 if none."""
        return jnp.zeros_like(self.error_estimate) if self._violation is None else self._violation

    @property
    def status(self) -> Any:
        """Return a `Status`, or an array of its integer values while traced or for a batch."""
        return status_of(self._code)

    @property
    def success(self) -> Any:
        """Return whether a test of optimality passed, as an array while traced or for a batch."""
        status = self.status
        if isinstance(status, Status):
            return status is Status.CONVERGED
        return is_status(status, Status.CONVERGED)

    @property
    def message(self) -> Any:
        """Return why the run stopped, how far f fell, and what to try. A batch gives a list."""
        if is_traced(self._code):
            raise TypeError("`message` is text, so read it outside `jit`. Use `status` inside.")
        messages = np.empty(np.shape(self._code), object)
        for element in np.ndindex(messages.shape):
            messages[element] = message_of(account_of(self, element))
        return messages.tolist()

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self._code, jax.Array | np.ndarray | np.integer):
            return eqx.tree_pformat(self)
        status = self.status
        if isinstance(status, Status):
            # After a success, the line of `fun` has all that the message would add.
            message = self.message.partition(". ")[0] + "." if self.success else self.message
            lines = {"status": status.name, "message": message, "fun": f"{self.fun:.9g}"}
            if np.isfinite(self.error_estimate):
                known = "verified" if self.verified else "not verified"
                lines["fun"] += f" (estimated error {self.error_estimate:.1e}, {known})"
        else:
            codes, counts = np.unique(status, return_counts=True)
            tally = (f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
            lines = {"status": ", ".join(tally), "fun": _brief(self.fun)}
        if self._violation is not None:
            lines["fun"] += f", and violation: {np.max(self._violation):.2g}"
        lines |= {"x": _brief(self.x), "nit": _brief(self.nit), "nfev": _brief(self.nfev)}
        if np.any(self.nhev):
            lines["nfev"] += f", and nhev: {_brief(self.nhev)}"
        lines["kinks"] = str(self.kinks)
        return "\n".join(
            textwrap.fill(f"{name:>7}: {text}", 88, subsequent_indent=" " * 9)
            for name, text in lines.items()
        )


def account_of(solution: Solution, element: tuple[int, ...] = ()) -> Account:
    """Return the facts of a run, or of one element of a batch."""

    def read(field: Any) -> Any:
        return np.asarray(field)[element].tolist()

    violated = () if solution._violated is None else read(solution._violated)
    return Account(
        status=Status(read(solution._code)),
        start=read(solution._start),
        value=float(read(solution.fun)),
        evaluations=read(solution.nfev),
        tol=read(solution._tol),
        error=read(solution.error_estimate),
        is_verified=read(solution.verified),
        is_limited=read(solution._is_limited),
        is_smoothed=solution.kinks > 0,
        hidden=solution._hidden,
        has_traced_indices=solution._has_traced_indices,
        precision=SINGLE if solution._is_single else None,
        violated=list(itertools.compress(solution._names, violated)),
        is_constrained=solution._violated is not None,
    )


def status_of(code: Int32[Array, "*batch"]) -> Any:
    return code if is_traced(code) or np.ndim(code) else Status(int(code))


def _brief(tree: PyTree) -> str:
    if eqx.is_array(tree) and tree.size <= 8:
        return np.array2string(np.asarray(tree), precision=6)
    return textwrap.shorten(eqx.tree_pformat(tree), 160)
