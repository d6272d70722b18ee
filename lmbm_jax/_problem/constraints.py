"""The user's constraints are named here, and their shapes and bounds are checked."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike

from lmbm_jax._problem.trees import is_traced

# For each constraint, an array with a leading axis for its sides and then the shape of its value.
Sided = tuple[Array, ...]
# For each constraint, its sides: 1 for the upper bound and −1 for the lower one.
Signs = tuple[tuple[int, ...], ...]


class Constraint(eqx.Module):
    """lower ≤ fun(x, *args) ≤ upper, entry by entry.

    Attributes:
        fun: A function that JAX can trace, with a real scalar or array value. It takes the same
            arguments as the objective, and may have kinks.
        lower: A number, or an array that broadcasts to the value's shape. None or −inf leaves
            this side open.
        upper: Likewise. Where both bounds are equal, they make an equality.

    Example:
        >>> import jax.numpy as jnp, lmbm_jax
        >>> budget = lmbm_jax.Constraint(jnp.sum, 1, 1)
        >>> f = lambda x: jnp.abs(x).max()
        >>> solution = lmbm_jax.solve(f, jnp.arange(4.0), constraints=budget)
        >>> solution.success, round(float(solution.fun), 3)
        (True, 0.25)
    """

    fun: Callable[..., Any]
    lower: ArrayLike | Sequence[Any] | None = None
    upper: ArrayLike | Sequence[Any] | None = None

    def __check_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                f"A Constraint needs a function fun(x, *args), not a {type(self.fun).__name__}. "
                "For a matrix A, pass `lambda x: A @ x`."
            )
        if self.lower is None and self.upper is None:
            raise ValueError(
                "A Constraint needs `lower`, `upper` or both. For fun(x) = 0, pass 0 as both."
            )


Constraints = Constraint | Sequence[Constraint] | dict[Any, Constraint] | None


@dataclasses.dataclass(frozen=True)
class ConstraintTree:
    """The tree in which the constraints were passed, and their names."""

    structure: Any
    names: tuple[str, ...]

    def fill(self, leaves: Sequence[Any]) -> Any:
        return self.structure.unflatten(leaves)


class ConstraintBounds(NamedTuple):
    """The bounds of the constraints, each side in the form sign · value ≤ limit."""

    signs: Signs
    limits: Sided
    is_valid: Bool[Array, " constraints"]  # traced bounds can only be checked as they run


def listed(constraints: Constraints) -> tuple[list[Constraint], ConstraintTree]:
    leaves, structure = jax.tree.flatten_with_path(constraints, lambda c: isinstance(c, Constraint))
    names = tuple(f"constraints{jax.tree_util.keystr(path)}" for path, _ in leaves)
    if not all(isinstance(leaf, Constraint) for _, leaf in leaves):
        raise TypeError(
            "`constraints` must be an `lmbm_jax.Constraint(fun, lower, upper)`, or a list or dict "
            "of them. SciPy's forms go through `lmbm_jax.scipy_method`."
        )
    return [leaf for _, leaf in leaves], ConstraintTree(structure, names)


def checked_value(value: Any, name: str) -> Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"The function of `{name}` must return a number or one array, not "
            f"{eqx.tree_pformat(value)}. Give each array a Constraint of its own."
        ) from None
    if array.dtype == bool:
        raise TypeError(
            f"The function of `{name}` returned booleans. Return the quantity itself, and put "
            "its bounds in `lower` and `upper`."
        )
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"The function of `{name}` must be real, not complex. Take `abs`, or stack `.real` "
            "and `.imag`."
        )
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def bounds_of(
    pairs: Sequence[tuple[Any, Any]], names: Sequence[str], values: Sequence[Any]
) -> ConstraintBounds:
    """Check each pair (lower, upper) against the shape and dtype of its constraint's value."""
    parts = [
        _sides(*pair, name, value.shape, value.dtype)
        for pair, name, value in zip(pairs, names, values, strict=True)
    ]
    signs, limits, is_valid = zip(*parts, strict=True)
    numbers: Any = jnp if is_traced(is_valid) else np
    return ConstraintBounds(signs, limits, numbers.stack(is_valid))


def _sides(lower: Any, upper: Any, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> tuple:
    lower = _bound(lower, "lower", -np.inf, name, shape, dtype)
    upper = _bound(upper, "upper", np.inf, name, shape, dtype)
    numbers: Any = jnp if is_traced((lower, upper)) else np
    is_ordered = lower <= upper
    if numbers is np and not is_ordered.all():
        at = np.unravel_index(np.argmin(is_ordered), shape)
        raise ValueError(
            f"In `{name}`, the lower bound is above the upper one"
            f"{f' at {list(map(int, at))}' if shape else ''}: {lower[at]:g} > {upper[at]:g}."
        )
    sides = {1: upper, -1: -lower}
    closed = {
        sign: bound for sign, bound in sides.items() if is_traced(bound) or (bound < np.inf).any()
    }
    sides = closed or {1: upper}
    limits = numbers.stack(list(sides.values()))
    return tuple(sides), limits, is_ordered.all() & (limits > -np.inf).all()


def _bound(
    bound: Any, side: str, infinity: float, name: str, shape: tuple[int, ...], dtype: DTypeLike
) -> Any:
    subject = f"The {side} bound of `{name}`"
    bound = jax.tree.map(lambda a: infinity if a is None else a, bound, is_leaf=lambda a: a is None)
    numbers: Any = jnp if is_traced(bound) else np
    try:
        bound = numbers.asarray(bound)
        if not (jnp.issubdtype(bound.dtype, jnp.floating) or bound.dtype.kind in "iu"):
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(f"{subject} must be a real number, an array or None: {bound!r}.") from None
    with np.errstate(over="ignore"):
        bound = bound.astype(dtype)
    if numbers is np and (np.isnan(bound) | (bound == -infinity)).any():
        raise ValueError(f"{subject} is NaN or {-infinity}. For no bound, use None or {infinity}.")
    try:
        return numbers.broadcast_to(bound.reshape(()) if bound.size == 1 else bound, shape)
    except ValueError:
        raise ValueError(
            f"{subject} has shape {bound.shape}, which does not broadcast to {shape}, the shape of "
            "its function's value."
        ) from None
