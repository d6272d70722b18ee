"""Under `vmap`, a costly branch is batched over as many elements at a time as memory allows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jaxtyping import Array, Bool

from lmbm_jax._linalg.branching import Tree

# The most entries that the largest array of a branch may have for one group.
GROUP_ENTRIES = 2**26

Flags = Bool[Array, "*batch"]
Branch = Callable[[Flags, Any], Any]


def in_groups(branch: Callable[[Flags, Any], Tree], is_due: Flags, operands: Any) -> Tree:
    """Return `branch(is_due, operands)`, which must cost little if no element is due."""
    jitted, operands = jax.jit(branch), jax.tree.map(jnp.asarray, operands)
    entries = _largest(jax.make_jaxpr(jitted)(is_due, operands).jaxpr)
    return _grouped(jitted, entries)(is_due, operands)


def _largest(jaxpr: core.Jaxpr) -> int:
    own = [getattr(each.aval, "size", 1) for equation in jaxpr.eqns for each in equation.outvars]
    bodies = (body for equation in jaxpr.eqns for body in core.jaxprs_in_params(equation.params))
    return max([1, *own, *map(_largest, bodies)])


def _grouped(branch: Branch, entries: int) -> Branch:
    call = custom_vmap(branch)

    @call.def_vmap
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        count = -(-size // max(1, GROUP_ENTRIES // entries))
        width = -(-size // count)
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        together = jax.vmap(branch, axes)

        def in_turn(is_due: Flags, operands: Any) -> Any:
            """Run the groups in turn. The elements that are due come first, and fill few groups."""
            due = is_due.reshape(size, -1).any(1) if batched[0] else jnp.ones(size, bool)
            order = jnp.argsort(~due)

            def run(members: Array) -> Any:
                def pick(is_batched: bool, leaf: Array) -> Array:
                    return leaf[members] if is_batched else leaf

                return together(*jax.tree.map(pick, tuple(batched), (is_due, operands)))

            groups = jnp.pad(order, (0, count * width - size), "edge").reshape(count, width)
            places = jnp.argsort(order)
            return jax.tree.map(lambda a: lax.collapse(a, 0, 2)[places], lax.map(run, groups))

        # An outer `vmap` shares the same limit.
        result = _grouped(together if count == 1 else in_turn, entries * width)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return call
