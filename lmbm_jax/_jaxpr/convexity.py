"""The rules of disciplined convex programming show which values of a program are convex in x.

See Grant, Boyd and Ye (2006). A value that the rules do not cover is not known to be convex.
"""

from collections.abc import Iterable

import jax.numpy as jnp

from lmbm_jax._jaxpr import smoothing, tables
from lmbm_jax._jaxpr.facts import exponent, plain
from lmbm_jax._jaxpr.graph import Graph, Node
from lmbm_jax._jaxpr.plan import Plan
from lmbm_jax._jaxpr.rewriting import identity

CONVEX, AFFINE, CONCAVE = 1, 0, -1
Curvature = int | None  # None if it is not known

# These are linear, and nondecreasing in each entry of their inputs.
_ADDING = tables.LINEAR - {"complex", "conj", "fft", "imag", "neg", "real", "scatter-sub", "sub"}
_ADDING = frozenset(name for name in _ADDING if not name.startswith(("bc", "coo", "csr")))
# These are nondecreasing in each of their inputs, and are convex or concave.
_RISING = {
    **dict.fromkeys(("exp", "exp2", "expm1", "logaddexp", "max", "reduce_max"), CONVEX),
    **dict.fromkeys(("log", "log1p", "min", "reduce_min", "sqrt"), CONCAVE),
}


def linear_inputs(plan: Plan, node: Node) -> list[Node] | None:
    """Return the inputs that vary with x, if the node is linear in them."""
    if (rule := plan.rules.get(node)) is not None:
        return list(rule.operands) if rule.exact is identity else None
    return [each for each in node.inputs if each.facts.varies] if is_linear(node) else None


def is_linear(node: Node) -> bool:
    """Return whether the node as written is linear in those of its inputs that vary with x."""
    varying = [each for each in node.inputs if each.facts.varies]
    if any(each.dtype is not None and not each.has(jnp.inexact) for each in varying):
        return False
    if node.name == "div":
        return not node.inputs[1].facts.varies
    name = node.inputs[0].name if node.name == "output" else node.name
    return name in tables.LINEAR or (node.name in tables.PRODUCTS and len(varying) == 1)


def operation(node: Node) -> tuple[str, tuple[Node, ...]]:
    """Return the name and the inputs of the operation, also for a function of JAX's library."""
    if node.name != "output":
        return node.name, node.inputs
    (call,) = node.inputs
    return (call.within or "").lstrip("_") if call.name == "library" else call.name, call.inputs


class Convexity:
    """The curvature of each value of a graph."""

    def __init__(self, graph: Graph, plan: Plan) -> None:
        self._plan = plan
        self._curvatures: dict[Node, Curvature] = {}
        self._quadratic: dict[Node, bool] = {}
        for node in graph.nodes:  # In this order, the recursion stays shallow.
            self.of(node)
            self.is_quadratic(node)

    def of(self, node: Node) -> Curvature:
        if node not in self._curvatures:
            self._curvatures[node] = AFFINE if node.facts.affine else self._composed(node)
        return self._curvatures[node]

    def _composed(self, node: Node) -> Curvature:
        if (inputs := linear_inputs(self._plan, node)) is not None:
            return _common(_times(self.of(each), self._sign(node, each)) for each in inputs)
        (name, inputs), power = operation(node), exponent(node)
        rule = self._plan.rules.get(node)
        if name == "sqrt" and inputs[0].facts.lower >= 0 and self.is_quadratic(inputs[0]):
            # The root of a nonnegative quadratic is a norm. The shifted one is not above it.
            return None if rule and rule.smooth is smoothing.shifted_root else CONVEX
        if name in ("abs", "hypot", "cosh") and all(each.facts.affine for each in inputs):
            return CONVEX
        if node.facts.lower >= 0 and self.is_quadratic(node):
            return CONVEX
        if power is not None and power >= 1:
            is_rising = inputs[0].facts.lower >= 0 and self.of(inputs[0]) in (AFFINE, CONVEX)
            return CONVEX if is_rising or (power % 2 == 0 and inputs[0].facts.affine) else None
        if name in _RISING and node.has(jnp.floating):
            return _common([_RISING[name], *map(self.of, inputs)])
        return None

    def _sign(self, node: Node, source: Node) -> int | None:
        """Return 1 or −1 if a linear node is nondecreasing or nonincreasing in this input."""
        if node in self._plan.rules or node.name in _ADDING or node.name == "output":
            return 1
        if node.name == "neg" or (node.name == "sub" and node.inputs[0] is not source):
            return -1
        if node.name == "sub":
            return None if node.inputs[1] is source else 1
        if node.name in ("div", "dot_general", "mul"):
            factor = next(each.facts for each in node.inputs if each is not source)
            return 1 if factor.lower >= 0 else None if factor.constant is None else -1
        return None

    def is_quadratic(self, node: Node) -> bool:
        """Return whether the node is a polynomial in x of degree 2 at most."""
        if node not in self._quadratic:
            factors = node.inputs
            if node.facts.affine:
                found = True
            elif (inputs := linear_inputs(self._plan, node)) is not None:
                found = all(map(self.is_quadratic, inputs))
            elif exponent(node) == 2 and plain(factors[0]).name == "sqrt":
                found = self.is_quadratic(plain(factors[0]).inputs[0])
            elif exponent(node) == 2:
                base = plain(factors[0])
                found = (base.inputs[0] if base.name == "abs" else base).facts.affine
            else:
                found = node.name in tables.PRODUCTS and all(each.facts.affine for each in factors)
            self._quadratic[node] = found
        return self._quadratic[node]


def _times(curvature: Curvature, sign: int | None) -> Curvature:
    if curvature == AFFINE:
        return AFFINE
    return None if curvature is None or sign is None else curvature * sign


def _common(curvatures: Iterable[Curvature]) -> Curvature:
    """Return the curvature of a sum."""
    found = set(curvatures) - {AFFINE}
    return AFFINE if not found else found.pop() if len(found) == 1 else None
