"""Branches and loops that stay branches under `vmap`, and that Python runs if it can.

`vmap` turns a `lax.cond` on a batched predicate into both branches and a selection, and copies
what they close over once for each batch element. These helpers ask whether any element needs the
branch. If a predicate is not traced, Python takes the branch, so that it may call any function.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int32

from lmbm_jax._linalg.vector import Flag

Tree = TypeVar("Tree")

# The batch elements that must be at work, for each that is kept waiting.
WORKERS = 3


def any_in_batch(flag: Flag) -> Flag:
    """Return the flag itself; under `vmap`, whether it is set for any batch element."""
    return _any(flag) if _is_traced(flag) else flag


@custom_vmap
def _any(flag: Flag) -> Flag:
    return flag


@_any.def_vmap
def _(size: int, batched: list[bool], flags: Bool[Array, " batch"]) -> tuple[Flag, bool]:
    return _any(jnp.any(flags)), False


def most_of_batch(works: Flag, waits: Flag) -> Flag:
    """Return whether an element works, and few wait for those that do.

    Without `vmap` it is `works`.
    """
    if not _is_traced(works):
        return works
    return _outnumber(works.astype(jnp.int32), waits.astype(jnp.int32))


@custom_vmap
def _outnumber(working: Int32[Array, ""], waiting: Int32[Array, ""]) -> Flag:
    return working > WORKERS * waiting


@_outnumber.def_vmap
def _(size: int, batched: list[bool], *counts: Array) -> tuple[Flag, bool]:
    totals = (jnp.sum(jnp.broadcast_to(each, size), dtype=each.dtype) for each in counts)
    return _outnumber(*totals), False


def choose(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """Apply `jnp.where` to trees. A leaf that both trees share is passed on untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def choose_in_batch(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """Do as `choose`, given that `any_in_batch(flag)` holds. Without `vmap` it costs nothing."""
    return _chosen(flag, chosen, otherwise) if _is_traced(flag) else chosen


@custom_vmap
def _chosen(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    return chosen


@_chosen.def_vmap
def _(size: int, batched: list[Any], flag: Array, chosen: Any, otherwise: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    result = jax.vmap(choose, axes, axis_size=size)(flag, chosen, otherwise)
    return result, jax.tree.map(lambda _: True, result)


def when(flag: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Return `compute()` if the flag is set. It runs only if some batch element needs it."""
    if not _is_traced(flag):
        return compute() if flag else otherwise
    return lax.cond(_any(flag), lambda: _chosen(flag, compute(), otherwise), lambda: otherwise)


def repeat_once(flag: Flag, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """Return `change(value)` if the flag is set, and else the value.

    This is a loop, because XLA updates in place in a loop but not in a branch.
    """

    def body(carry: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        return jnp.bool_(False), choose_in_batch(flag, change(carry[1]), carry[1])

    return while_loop(lambda carry: carry[0], body, (any_in_batch(flag), value))[1]


def after(value: Array, earlier: Any) -> Array:
    """Return the value as it is, but seemingly dependent on the real scalars in a tree.

    XLA overwrites an array in place only if the data flow shows that all who read it are done.
    Otherwise it copies the array.
    """
    leaves = jax.tree.leaves(earlier)
    scalars = [
        each for each in leaves if not each.ndim and jnp.issubdtype(each.dtype, jnp.floating)
    ]
    return jnp.where(sum(scalars) > jnp.inf, jnp.zeros_like(value), value)


def while_loop(goes_on: Callable[[Tree], Flag], body: Callable[[Tree], Tree], value: Tree) -> Tree:
    """Run `lax.while_loop`, or a loop in Python while nothing is traced."""
    while not any(map(_is_traced, jax.tree.leaves(value))):
        if _is_traced(flag := goes_on(value)):
            break
        if not flag:
            return value
        value = body(value)
    return lax.while_loop(goes_on, body, value)


def _is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)
