"""Which leaves of the user's tree are variables."""

import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lmbm_jax._problem.trees import Skeleton, split


class Frame(eqx.Module):
    """The user's tree without its variables."""

    passengers: tuple[Any, ...]  # the arrays that are not optimized
    skeleton: Skeleton = eqx.field(static=True)
    is_variable: tuple[bool, ...] = eqx.field(static=True)  # for each removed leaf of the skeleton

    def fill(self, variables: Sequence[Any]) -> PyTree:
        sources = {True: iter(variables), False: iter(self.passengers)}
        return self.skeleton.fill([next(sources[which]) for which in self.is_variable])

    def pick(self, tree: PyTree) -> list[Any]:
        """Return what a tree of the same structure holds at the places of the variables."""
        return self.pick_from_leaves(self.skeleton.structure.flatten_up_to(tree))

    def pick_from_leaves(self, leaves: Sequence[Any]) -> list[Any]:
        pairs = zip(leaves, self.skeleton.leaves, strict=True)
        holes = [leaf for leaf, kept in pairs if kept is None]
        return [leaf for leaf, chosen in zip(holes, self.is_variable, strict=True) if chosen]

    def names(self) -> list[str]:
        """Return the path of each variable in `x0`, for messages."""
        tree = self.skeleton.structure.unflatten(range(len(self.skeleton.leaves)))
        paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
        return [f"x0{jax.tree_util.keystr(path)}" for path in self.pick_from_leaves(paths)]


def separate(x0: PyTree) -> tuple[list[Array], Frame]:
    """Return the variables as JAX arrays, and the rest.

    Integers are variables only if there are no floats.
    """
    x0 = as_vector(x0)
    has_floats = any(_is_of(leaf, jnp.inexact) for leaf in jax.tree.leaves(x0))
    kind = jnp.inexact if has_floats else jnp.integer
    arrays, skeleton = split(x0, lambda leaf: eqx.is_array(leaf) or _is_of(leaf, kind))
    is_variable = tuple(_is_of(leaf, kind) and np.size(leaf) > 0 for leaf in arrays)
    if not any(is_variable):
        raise ValueError(
            f"`x0` holds no numbers to optimize: {x0!r}. Pass an array, or a tree of arrays."
        )
    marked = list(zip(arrays, is_variable, strict=True))
    variables = [_as_floats(leaf) for leaf, chosen in marked if chosen]
    passengers = tuple(leaf for leaf, chosen in marked if not chosen)
    return variables, Frame(passengers, skeleton, is_variable)


def as_vector(tree: PyTree) -> PyTree:
    """Return a list or tuple of plain numbers as one array. Any other tree stays as it is."""

    def is_plain(item: Any) -> bool:
        if type(item) in (list, tuple):
            return len(item) > 0 and all(map(is_plain, item))
        if isinstance(item, jax.core.Tracer):  # as `jit` passes on a Python number
            return jax.typeof(item).weak_type and jnp.ndim(item) == 0
        return isinstance(item, numbers.Number) and not isinstance(item, bool)

    if type(tree) not in (list, tuple) or not is_plain(tree):
        return tree
    try:
        return jnp.asarray(tree)
    except (TypeError, ValueError):  # rows of different lengths
        return tree


def _is_of(leaf: Any, kind: Any) -> bool:
    if eqx.is_array(leaf):
        return bool(jnp.issubdtype(leaf.dtype, kind))
    return isinstance(leaf, int | float | complex) and bool(jnp.issubdtype(type(leaf), kind))


def _as_floats(leaf: Any) -> Array:
    dtype = jnp.result_type(leaf if _is_of(leaf, jnp.inexact) else float)
    return jnp.asarray(
        leaf.astype(dtype) if isinstance(leaf, np.ndarray) else leaf, dtype
    )  # a copy
