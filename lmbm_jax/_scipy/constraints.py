"""SciPy's three forms of constraint are converted to one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Float

from lmbm_jax._problem.constraints import Constraint
from lmbm_jax._scipy.precision import in_float64

Numbers = Float[np.ndarray, " n"]

# The step of a central difference, as a share of the variable or of 1.
_STEP = float(np.finfo(np.float64).eps) ** (1 / 3)


class Rule(NamedTuple):
    name: str
    fun: Callable[[Any], Any]
    jac: Callable[[Numbers], Any] | None
    lower: Any
    upper: Any
    matrix: Any = None  # of a linear one

    def values(self, x: Numbers) -> Numbers:
        values = np.asarray(self.fun(x.copy()))
        if values.dtype.kind not in "fiu":
            raise TypeError(
                f"The function of `{self.name}` must return real numbers, not {values.dtype}."
            )
        return values.astype(np.float64).reshape(-1)

    def weighted_subgradient(
        self, x: Numbers, multipliers: Numbers, box: tuple[Numbers, Numbers] | None
    ) -> Numbers:
        """Return the sum of the rows' subgradients, weighted by the multipliers."""
        if self.jac is None:
            return self._by_differences(x, multipliers, box or (-np.inf, np.inf))
        jacobian = self.jac(x.copy())
        if not scipy.sparse.issparse(jacobian):
            jacobian = np.atleast_2d(np.asarray(jacobian, np.float64))
        if jacobian.shape != (multipliers.size, x.size):
            raise ValueError(
                f"The `jac` of `{self.name}` must have shape {(multipliers.size, x.size)}, "
                f"with a row for each value, but it has {jacobian.shape}."
            )
        return np.asarray(jacobian.T @ multipliers).reshape(-1)

    def _by_differences(self, x: Numbers, multipliers: Numbers, box: tuple[Any, Any]) -> Numbers:
        step, slopes, used = _STEP * np.maximum(np.abs(x), 1), np.zeros_like(x), multipliers != 0
        points = np.clip(x - step, *box), np.clip(x + step, *box)
        for at in np.flatnonzero(points[0] < points[1]):
            below, above = (self.values(np.where(np.arange(x.size) == at, e, x)) for e in points)
            slopes[at] = (
                multipliers[used] @ (above[used] - below[used]) / (points[1][at] - points[0][at])
            )
        return slopes

    def traced(self, x: Numbers) -> Constraint:
        """Return this as a `Constraint`, or raise an error if JAX cannot trace its function."""
        if self.matrix is None:
            fun = in_float64(lambda x: self.fun(x), x, ())
            return Constraint(
                lambda x, *_: jax.numpy.ravel(jax.numpy.asarray(fun(x))), *self._bounds
            )
        with jax.enable_x64(True):
            is_sparse = scipy.sparse.issparse(self.matrix)
            matrix = BCOO.from_scipy_sparse(self.matrix) if is_sparse else self.matrix
        return Constraint(lambda x, *_: matrix @ x, *self._bounds)

    @property
    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper


def rules_of(constraints: Any, size: int) -> list[Rule]:
    if constraints is None:
        return []
    each = constraints if isinstance(constraints, tuple | list) else [constraints]
    return [_rule(given, f"constraints[{at}]", size) for at, given in enumerate(each)]


def _rule(given: Any, name: str, size: int) -> Rule:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(given, dict):
        return _of_dictionary(given, name)
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"`{name}` must be a dictionary, a LinearConstraint or a NonlinearConstraint, not a "
            f"{type(given).__name__}."
        )
    if np.any(given.keep_feasible):
        raise ValueError(
            f"This method cannot honour `keep_feasible` in `{name}`. Only `bounds` hold at every "
            "point that it tries."
        )
    if isinstance(given, NonlinearConstraint):
        jac = given.jac if callable(given.jac) else None
        return Rule(name, given.fun, jac, given.lb, given.ub)
    matrix: Any = given.A.astype(np.float64)
    matrix = matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix)
    if matrix.shape[1] != size:
        raise ValueError(f"The matrix of `{name}` has shape {matrix.shape}, for {size} variables.")
    return Rule(name, lambda x: matrix @ x, lambda _: matrix, given.lb, given.ub, matrix)


def _of_dictionary(given: dict[str, Any], name: str) -> Rule:
    kind, fun, jac = str(given.get("type")).lower(), given.get("fun"), given.get("jac")
    if kind not in ("eq", "ineq") or not callable(fun):
        raise ValueError(f'`{name}` needs a "type", which is "eq" or "ineq", and a function "fun".')
    args = given.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)
    slopes = (lambda x: jac(x, *args)) if callable(jac) else None
    return Rule(name, lambda x: fun(x, *args), slopes, 0, 0 if kind == "eq" else None)
