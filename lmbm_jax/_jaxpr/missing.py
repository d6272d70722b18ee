"""Data may be missing: entries that a `where` leaves out, as in `nansum`, count for nothing.

The slope of f in such an entry is 0, but the chain rule multiplies it by NaN on the way back to x.
So on the way to a mask, an entry that is not finite is cut off from its inputs. If no mask leaves
it out after all, f is not finite either.
"""

import functools
import graphlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from lmbm_jax._jaxpr import tables
from lmbm_jax._jaxpr.graph import Graph, Node
from lmbm_jax._jaxpr.subgradients import with_slope

Kept = Bool[Array, "..."] | None  # broadcasts to its value; None for all entries

_ENTRYWISE = tables.ELEMENTWISE | {
    "clamp",
    "complex",
    "conj",
    "imag",
    "real",
    "select_n",
    "split_at",
}
_OPAQUE = ("custom_jvp_call", "custom_vjp_call", "hypot", "library")
_EXTREMES = ("cummax", "cummin", "reduce_max", "reduce_min")
_MULTIPLYING = tables.PRODUCTS | {"cumlogsumexp", "cumprod", "reduce_prod"}
_REDUCTIONS = ("reduce_max", "reduce_min", "reduce_prod", "reduce_sum")
_STAND_IN = 0.5  # inside the domain of nearly every function


class Masks:
    """The `where`s that may leave entries out, and the nodes that lead to them."""

    def __init__(self, wheres: Iterable[Node], made_from: dict[Node, list[Node]]) -> None:
        self._wheres = dict.fromkeys(node for node in wheres if _can_differ(node.inputs[0]))
        self._made_from = made_from
        # A test that NaN fails is seldom meant as a mask, and is not worth a copy of a matrix.
        meant = [node for node in self._wheres if node.inputs[0].name != "unordered"]
        behind = _behind(self._wheres, made_from, _is_entrywise) | _behind(meant, made_from, bool)
        self._behind = behind
        # A call with a rule of its own is not among the nodes that its result is made from.
        calls = [node.inputs[0] for node in behind if node.name == "output"]
        self.shielded = {node for node in (*behind, *calls) if _needs_shield(node)}

    def kept(self, graph: Graph, value: Callable[[Node], Any]) -> dict[Node, Kept]:
        """Return, for each node of the graph that leads to a mask, the entries not left out."""
        users: dict[Node, list[Node]] = {node: [] for node in self._behind if node.graph is graph}
        for node, parts in self._made_from.items():
            for part in dict.fromkeys(parts):
                if part in users:
                    users[part].append(node)
        inside = {
            node: [each for each in found if each.graph is graph and not each.sources]
            for node, found in users.items()
        }
        kept: dict[Node, Kept] = {}
        for node in graphlib.TopologicalSorter(inside).static_order():
            if node in users and inside[node] == users[node] and node not in graph.outputs:
                masks = [self._passed(user, node, kept.get(user), value) for user in users[node]]
                kept[node] = _either(masks)
        return kept

    def _passed(self, user: Node, node: Node, kept: Kept, value: Callable[[Node], Any]) -> Kept:
        """Return the entries of a node that count through one of its users."""
        if user in self._wheres:
            test = jnp.asarray(value(user.inputs[0])).astype(jnp.int32)
            chosen = _either(
                [test == at for at, each in enumerate(user.inputs[1:]) if each is node]
            )
            return chosen if kept is None or chosen is None else chosen & kept
        if kept is None:
            return None
        if user.name == "output" and _is_entrywise(user):
            return kept
        if _is_entrywise(user) or user.name in _REDUCTIONS:
            return _narrowed(for_distances(user, kept), node.shape)
        is_moved = user.name in tables.REARRANGING and user.inputs == (node,)
        if not (is_moved and user.has(jnp.floating) and node.has(jnp.floating)):
            return None
        result, pull_back = jax.vjp(user.function, jnp.zeros_like(value(node)))
        return pull_back(jnp.where(kept, 1, jnp.zeros_like(result)))[0] > 0


def for_distances(node: Node, kept: Kept) -> Kept:
    """Map the mask of a site's result to the mask of its distances from the kinks."""
    if kept is not None and kept.ndim and node.name in _REDUCTIONS:
        return jnp.expand_dims(kept, node.params["axes"])
    return kept if _is_entrywise(node) or node.name in _REDUCTIONS else None


def shield(
    node: Node,
    function: Callable[..., Any],
    exact: Callable[..., Any],
    sources: Sequence[Node],
    operands: Sequence[Any],
) -> Any:
    """Return `function(*operands)`, with no slope in the entries where `exact` is not finite."""
    held = [_held(each) for each in operands]
    value = exact(*held)
    floats = [each.has(jnp.inexact) and each.facts.constant is None for each in sources]

    def with_stand_ins(is_good: Callable[[Any], Any]) -> Any:
        pairs = zip(operands, floats, strict=True)
        return function(*(jnp.where(is_good(a), a, _STAND_IN) if ok else a for a, ok in pairs))

    if node.name in _EXTREMES:
        return jnp.where(jnp.isnan(value), value, with_stand_ins(lambda z: ~jnp.isnan(z)))
    if not _is_entrywise(node):
        model = with_stand_ins(jnp.isfinite)
        if any(each.sources for each in node.graph.inputs):
            # Inside a scan, JAX drops a custom rule after the first derivative.
            return jnp.where(jnp.isfinite(value), model, value)
        return with_slope(value, model)
    first = jax.tree.leaves(value)[0]
    is_good = ~jnp.isnan(first) if node.name == "split_at" else jnp.isfinite(first)
    if node.name.startswith("custom"):
        # It may mix entries, so finite inputs are kept even where the result is not finite.
        is_good |= ~_either([~jnp.isfinite(a) for a, ok in zip(held, floats, strict=True) if ok])
    # An operation with a body takes only the shapes that it was traced for.
    model = with_stand_ins(
        lambda a: _narrowed(is_good, jnp.shape(a)) if node.name in _OPAQUE else is_good
    )
    return jax.tree.map(lambda model, value: jnp.where(is_good, model, value), model, value)


def _behind(
    wheres: Iterable[Node], made_from: dict[Node, list[Node]], follows: Callable[[Node], bool]
) -> dict[Node, None]:
    found: dict[Node, None] = {}
    pending = [each for node in wheres for each in made_from[node]]
    while pending:
        if (node := pending.pop()) not in found and node in made_from and follows(node):
            found[node] = None
            pending += made_from[node]
    return found


def _held(value: Any) -> Any:
    return lax.stop_gradient(value) if isinstance(value, jax.Array) else value


def _either(masks: Sequence[Kept]) -> Any:
    arrays = [each for each in masks if each is not None]
    return functools.reduce(jnp.logical_or, arrays) if 0 < len(arrays) == len(masks) else None


def _narrowed(kept: Kept, shape: tuple[int, ...]) -> Kept:
    """For a value of this shape that was broadcast, return whether any copy of an entry counts."""
    if kept is None or kept.ndim == 0:
        return kept
    if len(shape) != kept.ndim:
        return jnp.any(kept)
    return jnp.any(kept, [axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _can_differ(test: Node) -> bool:
    """Return False for a test on sizes and settings alone, such as the one in `jnp.var`."""
    nodes = [test]
    for node in nodes:
        if node.name in ("input", "iota") or (node.name == "literal" and node.size > 1):
            return True
        nodes += [each for each in dict.fromkeys(node.inputs) if each not in nodes]
    return False


def _is_entrywise(node: Node) -> bool:
    if node.name == "output":
        return _is_entrywise(node.inputs[0])
    if node.name not in _OPAQUE:
        return node.name in _ENTRYWISE
    equation = node.equation
    if len(equation.outvars) != 1 or equation.effects or node.within in tables.LIBRARY_MIXING:
        return False
    result, shapes = equation.outvars[0].aval, [each.shape for each in node.inputs]
    fits = result.shape in shapes and all(_broadcasts(shape, result.shape) for shape in shapes)
    return fits and jnp.issubdtype(result.dtype, jnp.inexact)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return not shape or (
        len(shape) == len(to) and all(a in (1, b) for a, b in zip(shape, to, strict=True))
    )


def _needs_shield(node: Node) -> bool:
    """Return whether the node's derivative may turn a slope of 0 into NaN. A linear one cannot."""
    if not node.facts.moves or node.name in tables.LINEAR:
        return False
    if node.name == "output":
        return node.inputs[0].name == "hypot"
    if node.name in ("div", "mul") and any(each.facts.constant for each in node.inputs[1:]):
        return False
    mixes = node.dtype is not None and (node.name in _EXTREMES or node.name in _MULTIPLYING)
    return mixes or _is_entrywise(node)
