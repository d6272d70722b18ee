"""Trees that mix arrays with things that JAX cannot trace."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A tree with some leaves removed. `None` is never a leaf, so it marks their places."""

    structure: Any
    leaves: tuple[Any, ...]

    def fill(self, values: Sequence[Any]) -> Any:
        remaining = iter(values)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def split(tree: Any, take: Callable[[Any], bool] = eqx.is_array) -> tuple[list[Any], Skeleton]:
    """Return the leaves that `take` accepts, and the rest of the tree."""
    leaves, structure = jax.tree.flatten(tree)
    rest = tuple(None if take(leaf) else leaf for leaf in leaves)
    taken = [leaf for leaf, kept in zip(leaves, rest, strict=True) if kept is None]
    return taken, Skeleton(structure, rest)


def with_arrays(tree: Any, trace: Callable[[list[Array], Skeleton], Result]) -> Result:
    """Trace with the tree's arrays as JAX arrays, or failing that, with NumPy's left as they are.

    A function may need their values, as for a mask, a shape or a call of NumPy.
    """
    arrays, skeleton = split(tree, _is_numeric)
    try:
        return trace(list(map(snapshot, arrays)), skeleton)
    except (TypeError, IndexError):
        if not all(isinstance(each, jax.Array) for each in arrays):
            with contextlib.suppress(TypeError, IndexError):
                return trace(*split(tree, lambda leaf: isinstance(leaf, jax.Array)))
        raise


def _is_numeric(leaf: Any) -> bool:
    """Return whether it is an array that JAX can trace."""
    if isinstance(leaf, np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.number) or leaf.dtype == bool
    return isinstance(leaf, jax.Array)


def snapshot(value: Any) -> Array:
    """Return a JAX array of the value as it is now.

    JAX itself may share the memory of a NumPy array, or reuse a conversion that it made before the
    array was edited.
    """
    if isinstance(value, jax.Array):
        return value
    with jax.core.eval_context():
        return jax.device_put(np.array(value, subok=np.ma.isMaskedArray(value)))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
