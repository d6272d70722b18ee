"""An objective as an affine function plus a weighted sum of convex and concave summands.

The weights may be data, so their signs are known only when the program runs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from lmbm_jax._jaxpr import separable
from lmbm_jax._jaxpr.convexity import CONVEX, Convexity, linear_inputs, operation
from lmbm_jax._jaxpr.graph import Graph, Node
from lmbm_jax._jaxpr.interpreter import Interpreter
from lmbm_jax._jaxpr.plan import Plan


class Weights(NamedTuple):
    is_convex: Bool[Array, ""]  # whether each summand has a weight of the right sign
    least: Float[Array, ""]  # No value of f is below this.
    of: dict[Node, Array]


class Summands:
    """Each method takes `inputs`, the arguments of the graph.

    Attributes:
        squares: the summands that are sums of squares, each of an affine function of one variable.
        norms: the summands that are roots of such sums, or magnitudes, with their separable kinks.
    """

    def __init__(
        self,
        graph: Graph,
        plan: Plan,
        curvatures: dict[Node, int],
        is_quadratic: Callable[[Node], bool],
    ) -> None:
        self._graph, self._plan, self._curvatures = graph, plan, curvatures
        self._values = partial(_values, graph, plan)
        convex = [node for node, curvature in curvatures.items() if curvature == CONVEX]
        self._quadratic = [node for node in convex if node not in plan.sites and is_quadratic(node)]
        self._logistic = list(filter(_is_softplus, convex))
        is_squares = separable.tests(plan)[1]
        self.squares = list(filter(is_squares, convex))
        by_site = {
            kink.site: kink for kink in separable.find(graph, plan) if kink.kind != "difference"
        }
        self.norms = {n: by_site[plan.sites[n]] for n in convex if plan.sites.get(n) in by_site}

    def weights(self, inputs: Sequence[Any], variables: slice) -> Weights:
        """Return the slope of f in each summand. `variables` picks x among the inputs."""
        nodes, is_convex = list(self._curvatures), jnp.bool_(True)
        least, weights = _least_and_weights(self._graph, self._plan, nodes, inputs, variables)
        for node, weight in zip(nodes, weights, strict=True):
            is_convex &= jnp.all(self._curvatures[node] * weight >= 0)
        return Weights(is_convex, least, dict(zip(nodes, weights, strict=True)))

    def total(
        self, nodes: Sequence[Node], inputs: Sequence[Any], weights: Weights, mus: Any = None
    ) -> Array:
        """Return the weighted sum of these summands, which are smoothed if there are `mus`."""
        values = self._values(nodes, inputs, mus=mus)
        sums = [_weighted(weights.of[n], v).sum() for n, v in zip(nodes, values, strict=True)]
        return jnp.sum(jnp.stack([each.astype(weights.least.dtype) for each in sums]))

    def spared(self, inputs: Sequence[Any], weights: Weights, share: Array) -> Array:
        """Return how much smooth summands tighten the bound, for slopes scaled by 1 − `share`.

        A nonnegative φ has a linear minorant with the scaled slope that is share · φ below it. For
        a square that distance is only share² · φ, and for a softplus share² · (exp φ − 1).
        """
        nodes, total = [*self._quadratic, *self._logistic], jnp.zeros_like(share)
        for node, value in zip(nodes, self._values(nodes, inputs), strict=True):
            value = value.astype(share.dtype)
            curved = value if node in self._quadratic else jnp.expm1(value)
            saving = jnp.maximum(value - share * curved, 0)
            total += _weighted(weights.of[node].astype(share.dtype), saving).sum()
        return share * total

    def squared_norms(self, inputs: Sequence[Any], weights: Weights) -> list[Array]:
        """Return the square of each weighted entry of `norms`, as a quadratic function of x."""
        squares = []
        for node, kink in self.norms.items():
            sides = list(map(jnp.asarray, self._values(kink.operands, inputs)))
            square = separable.squared_distance(kink.kind, sides)
            squares.append(_weighted(weights.of[node] ** 2, square.astype(node.dtype)))
        return squares


def find(graph: Graph, plan: Plan) -> Summands | None:
    """Return the summands of the graph's first output, if the curvature of each is known."""
    nodes, convexity = _parts(graph, plan)[0], Convexity(graph, plan)
    known = {n: kind for n in nodes if n.has(jnp.floating) and (kind := convexity.of(n))}
    return (
        Summands(graph, plan, known, convexity.is_quadratic) if len(known) == len(nodes) else None
    )


def constant(graph: Graph, plan: Plan, inputs: Sequence[Any], variables: slice) -> Array | None:
    """Return what the first output adds to its summands at x = 0, or None if it adds nothing."""
    nodes, linear = _parts(graph, plan)
    sums = [node for node in linear if node.name in ("add", "sub")]
    if all(each.facts.varies for node in sums for each in node.inputs):
        return None
    zeros = jax.tree.map(jnp.zeros_like, (inputs[variables], _values(graph, plan, nodes, inputs)))
    return _affine(graph, plan, nodes, inputs, variables, *zeros)


def least(graph: Graph, plan: Plan, inputs: Sequence[Any], variables: slice) -> Array | None:
    """Return a lower bound on the first output, or None if a summand may be negative."""
    nodes = _parts(graph, plan)[0]
    if not nodes or not all(node.has(jnp.floating) and _lower(node) >= 0 for node in nodes):
        return None
    return _least_and_weights(graph, plan, nodes, inputs, variables)[0]


def _least_and_weights(
    graph: Graph, plan: Plan, nodes: Sequence[Node], inputs: Sequence[Any], variables: slice
) -> tuple[Array, list[Array]]:
    total = partial(_affine, graph, plan, nodes, inputs, variables)
    zeros = jax.tree.map(jnp.zeros_like, (inputs[variables], _values(graph, plan, nodes, inputs)))
    value, (slopes, weights) = jax.value_and_grad(total, (0, 1))(*zeros)
    is_bounded = jnp.isfinite(value)
    for slope in slopes:
        is_bounded &= jnp.all(slope == 0)
    for node, weight in zip(nodes, weights, strict=True):
        is_bounded &= jnp.all(weight >= 0 if _lower(node) >= 0 else weight == 0)
    return jnp.where(is_bounded, value, -jnp.inf), weights


def smooth_part(graph: Graph, plan: Plan, inputs: Sequence[Any]) -> Array | None:
    """Return the first output without the summands that are sites, if it has both kinds."""
    nodes = _parts(graph, plan)[0]
    kinked = [node for node in nodes if node in plan.sites]
    if len(kinked) in (0, len(nodes)):
        return None
    zeros = dict(
        zip(kinked, map(jnp.zeros_like, _values(graph, plan, kinked, inputs)), strict=True)
    )
    return _values(graph, plan, graph.outputs[:1], inputs, given=zeros)[0]


def _parts(graph: Graph, plan: Plan) -> tuple[list[Node], list[Node]]:
    """Return the summands, and the linear operations that lead from them to the first output."""
    pending, seen, summands, linear = graph.outputs[:1], set(), [], []
    while pending:
        if (node := pending.pop()) not in seen and not node.facts.affine:
            seen.add(node)
            inputs = linear_inputs(plan, node)
            (summands if inputs is None else linear).append(node)
            pending += inputs or []
    return summands, linear


def _affine(
    graph: Graph,
    plan: Plan,
    nodes: Sequence[Node],
    inputs: Sequence[Any],
    variables: slice,
    x: list[Array],
    values: list[Array],
) -> Array:
    """Return the first output at x, with these values for the summands."""
    arguments = [*inputs[: variables.start], *x, *inputs[variables.stop :]]
    given = dict(zip(nodes, values, strict=True))
    return _values(graph, plan, graph.outputs[:1], arguments, given=given)[0]


def _values(
    graph: Graph,
    plan: Plan,
    nodes: Sequence[Node],
    inputs: Sequence[Any],
    mus: Any = None,
    given: dict[Node, Array] | None = None,
) -> list[Array]:
    return Interpreter(plan, mus, given=given).run(graph.up_to(nodes, given or ()), *inputs)[0]


def _is_softplus(node: Node) -> bool:
    name, inputs = operation(node)
    return name == "logaddexp" and any(each.facts.constant == 0 for each in inputs)


def _lower(node: Node) -> float:
    name, inputs = operation(node)
    if name in ("hypot", "logaddexp"):
        return 0.0 if name == "hypot" else max(each.facts.lower for each in inputs)
    return node.facts.lower


def _weighted(weight: Array, value: Array) -> Array:
    """Return weight · value, and 0 where the weight is 0, since missing data may be NaN there."""
    return jnp.where(weight == 0, 0, weight * value)
