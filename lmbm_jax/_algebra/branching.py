"""Branches that stay branches under `vmap`.

`vmap` turns a `lax.cond` on a batched predicate into both branches and a selection, and copies
what they close over once for each lane. These helpers ask whether any lane needs the branch.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int32

from lmbm_jax._algebra.vector import Flag

Tree = TypeVar("Tree")

# The lanes that must be at work, for each that is kept waiting.
WORKERS = 3


@custom_vmap
def any_lane(flag: Flag) -> Flag:
    """The flag itself; under `vmap`, whether it is set in any lane."""
    return flag


@any_lane.def_vmap
def _(lanes: int, batched: list[bool], flags: Bool[Array, " lanes"]) -> tuple[Flag, bool]:
    return any_lane(jnp.any(flags)), False


def most_lanes(works: Flag, waits: Flag) -> Flag:
    """Whether a lane works, and few wait for those that do. Without `vmap` it is `works`."""
    return _outnumber(works.astype(jnp.int32), waits.astype(jnp.int32))


@custom_vmap
def _outnumber(working: Int32[Array, ""], waiting: Int32[Array, ""]) -> Flag:
    return working > WORKERS * waiting


@_outnumber.def_vmap
def _(lanes: int, batched: list[bool], *counts: Array) -> tuple[Flag, bool]:
    totals = (jnp.sum(jnp.broadcast_to(each, lanes), dtype=each.dtype) for each in counts)
    return _outnumber(*totals), False


def choose(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on trees. A leaf that both trees share is passed on untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


@custom_vmap
def in_lanes(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """`choose`, where `any_lane(flag)` is known to hold. Without `vmap` it costs nothing."""
    return chosen


@in_lanes.def_vmap
def _(lanes: int, batched: list[Any], flag: Array, chosen: Any, otherwise: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, tuple(batched))
    result = jax.vmap(choose, axes)(flag, chosen, otherwise)
    return result, jax.tree.map(lambda _: True, result)


def when(flag: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if the flag is set. It runs only if some lane needs it."""
    return lax.cond(any_lane(flag), lambda: in_lanes(flag, compute(), otherwise), lambda: otherwise)


def repeat_once(flag: Flag, change: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`change(value)` if the flag is set. XLA updates in place in a loop, but not in a branch."""

    def body(carry: tuple[Flag, Tree]) -> tuple[Flag, Tree]:
        return jnp.bool_(False), in_lanes(flag, change(carry[1]), carry[1])

    return lax.while_loop(lambda carry: carry[0], body, (any_lane(flag), value))[1]
