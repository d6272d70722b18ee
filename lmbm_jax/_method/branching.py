"""Branches that stay branches under `vmap`.

`vmap` turns a `lax.cond` on a batched predicate into both branches and a selection, and copies
what they close over once for each lane. These helpers ask whether any lane needs the branch.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from lmbm_jax._method.vector import Flag

Tree = TypeVar("Tree")


@custom_vmap
def any_lane(flag: Flag) -> Flag:
    """The flag itself; under `vmap`, whether it is set in any lane."""
    return flag


@any_lane.def_vmap
def _(lanes: int, batched: list[bool], flags: Bool[Array, " lanes"]) -> tuple[Flag, bool]:
    return any_lane(jnp.any(flags)), False


def choose(flag: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on trees. A leaf that both trees share is passed on untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def when(flag: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if the flag is set. It runs only if some lane needs it."""
    return lax.cond(any_lane(flag), lambda: choose(flag, compute(), otherwise), lambda: otherwise)
