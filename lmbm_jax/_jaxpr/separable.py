"""Polishing moves variables onto the kinks of single variables or groups, as in an ℓ1 term.

A `SeparableKink` describes one site with such kinks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lmbm_jax._jaxpr import smoothing, tables
from lmbm_jax._jaxpr.facts import exponent, plain
from lmbm_jax._jaxpr.graph import Graph, Node
from lmbm_jax._jaxpr.interpreter import Interpreter
from lmbm_jax._jaxpr.plan import Plan

_PASSING = (tables.REARRANGING - {"dynamic_update_slice"}) | {
    "conj",
    "gather",
    "imag",
    "neg",
    "real",
}
_SUMS = _PASSING | {"add", "add_any", "reduce_sum", "scatter-add", "scatter_add"}


class SeparableKink(NamedTuple):
    site: int
    operands: tuple[Node, ...]
    kind: str  # how the squared distance from the kink follows from the operands


def tests(plan: Plan) -> tuple[Callable[[Node], bool], Callable[[Node], bool]]:
    """Return two predicates on nodes.

    The first holds if each entry is affine in one variable, and the second if each is a sum of
    squares of such entries.
    """

    def passes(node: Node, names: frozenset[str]) -> list[Node] | None:
        """Return the varying inputs of an operation in `names`, a scaling or a shift, or None."""
        rule, varying = plan.rules.get(node), [each for each in node.inputs if each.facts.varies]
        if rule is not None and rule.smooth is None and node.name == "select_n":
            return list(rule.operands) if len(rule.operands) == 1 else None
        is_scaled = node.name in ("add", "mul", "sub") or node.name == "div"
        if node.name in names or (is_scaled and varying == [node.inputs[0]]):
            return varying
        if node.name in ("add", "mul", "sub", "select_n") and len(varying) == 1:
            return varying if varying[0].has(jnp.inexact) else None
        return varying if node.name == "output" and varying[0].name in names else None

    @functools.cache
    def is_single(node: Node, is_part: bool = False) -> bool:
        """With `is_part`, only the real or the imaginary part of the node is used."""
        if node.name == "input":
            return node.has(jnp.inexact)
        is_complex, inputs = node.has(jnp.complexfloating), passes(node, _PASSING)
        if inputs is None or (is_part and is_complex and node.name in ("div", "mul")):
            return False  # A complex factor mixes the two parts, which are two variables.
        return all(is_single(each, is_part or not is_complex) for each in inputs)

    @functools.cache
    def is_squares(node: Node) -> bool:
        if exponent(node) == 2:
            base = plain(node.inputs[0])
            if base.name == "sqrt":
                return is_squares(base.inputs[0])
            return is_single(base.inputs[0] if base.name == "abs" else base)
        if node.name in ("dot_general", "mul", "real") and node.facts.lower >= 0:
            factors = node.inputs[0].inputs if node.name == "real" else node.inputs
            if len(factors) == 2 and all(each.facts.varies for each in factors):
                return all(map(is_single, factors))
        inputs = passes(node, _SUMS)
        return inputs is not None and all(map(is_squares, inputs))

    return is_single, is_squares


def find(graph: Graph, plan: Plan) -> list[SeparableKink]:
    """Return the sites outside loops whose squared distance is a sum of separate squares."""
    (is_single, is_squares), kinks = tests(plan), []
    for node, site in plan.sites.items():
        rule = plan.rules[node]
        varying = [each for each in rule.operands if each.facts.varies]
        if node.graph is not graph:
            continue
        if rule.smooth in (smoothing.absolute, smoothing.hypot) and all(map(is_single, varying)):
            kinks.append(SeparableKink(site, rule.operands, "sides"))
        elif rule.distance is jnp.subtract and len(varying) == 1 and is_single(varying[0]):
            kinks.append(SeparableKink(site, rule.operands, "difference"))
        elif rule.smooth in (smoothing.root, smoothing.shifted_root) and is_squares(varying[0]):
            kinks.append(SeparableKink(site, rule.operands, "square"))
    return kinks


def squared_distances(
    graph: Graph,
    plan: Plan,
    kinks: Sequence[SeparableKink],
    inputs: list[Any],
    radii: Float[Array, " sites"],
) -> Array:
    """Return Σ distance² over the kinks within their site's radius. Its Hessian is diagonal."""
    part = graph.up_to([each for kink in kinks for each in kink.operands])
    values = iter(Interpreter(plan).run(part, *inputs)[0])
    total = jnp.zeros((), radii.dtype)
    for site, operands, kind in kinks:
        sides = [jnp.asarray(next(values)) for _ in operands]
        square = squared_distance(kind, sides).astype(radii.dtype)
        total += jnp.sum(jnp.where(lax.stop_gradient(square) <= radii[site] ** 2, square, 0))
    return total


def squared_distance(kind: str, sides: list[Array]) -> Array:
    """Return the squared distance of each entry of a site from its kink, given its operands."""
    if kind == "difference":
        sides = [sides[0] - sides[1]]
    sides = [jnp.where(jnp.isfinite(side), side, 1 / jnp.finfo(side.dtype).eps) for side in sides]
    return (
        sides[0] if kind == "square" else jnp.asarray(sum(jnp.real(z * jnp.conj(z)) for z in sides))
    )
