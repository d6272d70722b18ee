"""The forward analysis finds how each value depends on x, and a lower bound on it."""

import math
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np

from lmbm_jax._jaxpr import tables
from lmbm_jax._jaxpr.equations import scan_layout
from lmbm_jax._jaxpr.graph import Facts, Graph, Node

VARIABLE = Facts(varies=True, moves=True)

_NONNEGATIVE = ("abs", "cosh", "exp", "exp2", "hypot", "logistic", "rsqrt")


def analyze(graph: Graph, inputs: Sequence[Facts]) -> None:
    """Set `facts` on every node of the graph and of its bodies."""
    for node, facts in zip(graph.inputs, inputs, strict=True):
        node.facts = facts._replace(order=0, spectrum=None, origins=frozenset([node]))
    for node in graph.nodes:
        if node.bodies:
            _analyze_bodies(node)
        node.facts = infer(node)


def plain(node: Node) -> Node:
    """Return the node, seen through conversions that change neither value nor dtype."""
    while node.name == "convert_element_type" and node.inputs[0].dtype == node.dtype:
        node = node.inputs[0]
    return node


def unspread(node: Node) -> Node:
    """Return the node, seen through broadcasts and conversions."""
    while node.name in ("broadcast_in_dim", "convert_element_type", "reshard"):
        node = node.inputs[0]
    return node


def off_domain(node: Node) -> float | None:
    """For a `where` with a branch that is always NaN or infinite, return that value."""
    is_where = node.name == "select_n" and len(node.inputs) == 3
    for branch in map(unspread, node.inputs[1:] if is_where else ()):
        if branch.name == "literal" and branch.has(jnp.floating) and branch.size == 1:
            level = float(np.asarray(branch.function()).item())
        else:
            level = branch.facts.constant
        if level is not None and not math.isfinite(level):
            return level
    return None


def exponent(node: Node) -> float | None:
    """Return the p for which the node is its first input to the power p, if p is a fixed number."""
    match node.name:
        case "square":
            return 2
        case "mul" if plain(node.inputs[0]) is plain(node.inputs[1]):
            return 2
        case "integer_pow":
            return node.params["y"]
        case "pow":
            return node.inputs[1].facts.constant
        case "sqrt":
            return 1 / 2
        case "cbrt":
            return 1 / 3
    return None


def is_linear(node: Node) -> bool:
    """Return whether the node is affine in those of its inputs that depend on x."""
    varies = [each.facts.varies for each in node.inputs]
    return (
        node.name in tables.LINEAR
        or (node.name in tables.PRODUCTS and sum(varies) == 1)
        or (node.name == "div" and not varies[1])
    )


def infer(node: Node) -> Facts:
    """Return the node's facts, from those of its inputs."""
    if node.name == "literal":
        return _literal(node)
    if node.name == "output":
        return _output(node)
    name, inputs = node.name, [each.facts for each in node.inputs]
    varying = [facts for facts in inputs if facts.varies]
    total = all(facts.total for facts in varying)
    if total and _tests_finiteness(node):
        return Facts()
    power, linear = exponent(node), is_linear(node)
    polynomial = power is not None and power >= 0 and float(power).is_integer()
    differentiable = name != "stop_gradient" and (node.dtype is None or node.has(jnp.inexact))
    constant = _constant(node)
    spectra = [facts.spectrum for facts in varying if facts.spectrum]
    real = node.dtype is None or node.has(jnp.floating)
    return Facts(
        varies=bool(varying),
        moves=differentiable and any(facts.moves for facts in inputs),
        affine=not varying or (linear and all(facts.affine for facts in varying)),
        total=not varying or (total and _stays_finite(node, linear or polynomial)),
        plateaus=bool(varying) and (_levels_off(node) or any(facts.plateaus for facts in varying)),
        origins=frozenset().union(*(facts.origins for facts in inputs)),
        lower=constant if constant is not None else _lower(node) if real else -math.inf,
        constant=constant,
        spectrum=spectra[0] if spectra and keeps_symmetry(node) else None,
    )


def _levels_off(node: Node) -> bool:
    if node.name == "select_n":
        return node.inputs[0].facts.varies
    if node.name in tables.KINKED:
        return not all(
            each.facts.varies or each.facts.constant == -math.inf for each in node.inputs
        )
    return node.name not in tables.SMOOTH and node.name not in ("library", "stop_gradient")


def _stays_finite(node: Node, is_polynomial: bool) -> bool:
    """Return whether the node's finiteness is independent of x, given that this holds for inputs.

    A pole does not count, unless the input can stay on it while x varies.
    """
    if node.name == "select_n" and node.inputs[0].facts.varies:
        # A missing value in the data must fix the test, or else reach every branch.
        test, *branches = (each.facts.origins for each in node.inputs)
        return off_domain(node) is None and len({each - test for each in branches}) == 1
    if node.name in _TESTS or node.name in ("and", "not", "or", "sign"):
        return True
    if is_polynomial or node.name in tables.TOTAL or node.within in tables.LIBRARY_TOTAL:
        return True
    first, last = node.inputs[0].facts, node.inputs[-1].facts
    match node.within if node.name == "library" else node.name:
        case "sqrt" | "log1p" | "xlog1py":
            return last.lower >= 0
        case "log" | "rsqrt" | "xlogy":
            return last.lower > 0 or not last.varies or (last.lower >= 0 and not last.plateaus)
        case "div" | "integer_pow" | "tan" | "lgamma" | "digamma":
            return last.lower > 0 or not last.plateaus
        case "pow" if first.varies:
            return first.lower > 0 or (first.lower >= 0 and (last.lower >= 0 or not first.plateaus))
        case "pow":
            return first.lower >= 0 or not last.plateaus
    return False


def keeps_symmetry(node: Node) -> bool:
    """Return whether the node applies the same function to each eigenvalue or singular value."""
    if node.name not in tables.ELEMENTWISE | {"clamp", "library", "select_n", "split_at"} | _TESTS:
        return False
    if node.name == "library" and any(v.aval.shape != _widest(node) for v in node.equation.outvars):
        return False
    spectra = {each.facts.spectrum for each in node.inputs if not _is_level(each)}
    return len(spectra) <= 1 and None not in spectra


_TESTS = frozenset({"eq", "ge", "gt", "le", "lt", "ne"})


def _widest(node: Node) -> tuple[int, ...]:
    return max((each.shape for each in node.inputs), key=math.prod)


def _is_level(node: Node) -> bool:
    """Return whether the entries are equal along the last axis."""
    if node.facts.constant is not None:
        return True
    if node.name == "broadcast_in_dim" and node.inputs[0].size == 1:
        return True
    return node.shape[-1:] in ((), (1,))


def _tests_finiteness(node: Node) -> bool:
    if node.name in ("eq", "ne"):
        first, second = node.inputs
        return first is second or second.facts.constant in (math.inf, -math.inf)
    return node.name == "is_finite"


def _literal(node: Node) -> Facts:
    if node.size == 0 or not (node.has(jnp.floating) or node.has(jnp.integer)):
        return Facts()
    values = np.asarray(node.function()).astype(node.dtype)
    low, high = float(values.min()), float(values.max())
    return Facts() if math.isnan(low) else Facts(lower=low, constant=low if low == high else None)


def _constant(node: Node) -> float | None:
    if node.name not in ("broadcast_in_dim", "convert_element_type", "neg", "reshard"):
        return None
    value = node.inputs[0].facts.constant
    if value is None or not (node.has(jnp.floating) or node.dtype == node.inputs[0].dtype):
        return None
    with np.errstate(over="ignore"):
        return float(np.asarray(-value if node.name == "neg" else value).astype(node.dtype))


def _lower(node: Node) -> float:
    name, lowers = node.name, [each.facts.lower for each in node.inputs]
    floating = [each.facts.lower for each in node.inputs if each.has(jnp.floating)]
    power = exponent(node)
    if name in _NONNEGATIVE:
        return 0.0
    if power is not None:
        if lowers[0] > 0 and power > 0:
            return min(lowers[0], 1.0) ** power
        return 0.0 if lowers[0] >= 0 or power % 2 == 0 or name == "sqrt" else -math.inf
    if name in tables.REARRANGING or name in ("min", "reduce_max", "reduce_min", "select_n"):
        return min(floating, default=-math.inf)
    match name:
        case "max":
            return max(lowers)
        case "clamp":
            return min(max(lowers[:2]), lowers[2])
        case "add" | "add_any" if min(lowers) > -math.inf:
            return sum(lowers)
        case "sub" if plain(node.inputs[1]).name == "logistic":
            return lowers[0] - 1
        case "mul" if min(lowers) > 0:
            return math.prod(lowers)
        case "reduce_sum" | "cumsum" if lowers[0] >= 0 and node.inputs[0].size:
            return lowers[0]
        case "mul" | "div" | "dot_general" | "reduce_window_sum" if min(lowers) >= 0:
            return 0.0
        case "pow" | "log1p" if lowers[0] >= 0:
            return 0.0
        case "dot_general" | "mul" | "real" if _is_inner_square(node):
            return 0.0
    return -math.inf


def _is_inner_square(node: Node) -> bool:
    """Return whether the node is vᵀv, v·v or Re(z z̄). In the first two, v may have weights ≥ 0.

    Python reads `0.5 * v @ v` as such a product.
    """
    if node.name == "real":
        product = node.inputs[0]
        return product.name == "mul" and any(
            b.name == "conj" and b.inputs[0] is a for a, b in (product.inputs, product.inputs[::-1])
        )
    first, second = map(_without_weights, node.inputs)
    if node.name == "mul":
        return first is second
    contracted, batch = node.params["dimension_numbers"]
    aligned = all(tuple(left) == tuple(right) for left, right in (contracted, batch))
    return first is second and aligned and len(node.shape) == len(batch[0])


def _without_weights(node: Node) -> Node:
    """Return the node, seen through factors that are not negative and do not depend on x."""
    node = plain(node)
    if node.name not in ("div", "mul"):
        return node
    for inner, weight in (node.inputs, node.inputs[::-1])[: 1 if node.name == "div" else 2]:
        if inner.shape == node.shape and not weight.facts.varies and weight.facts.lower >= 0:
            return _without_weights(inner)
    return node


def _output(node: Node) -> Facts:
    (operation,), index = node.inputs, node.params["index"]
    facts = operation.facts
    if operation.bodies:
        facts = reduce(_either, (body.outputs[index].facts for body in operation.bodies))
        if operation.name == "scan":
            constants, carried = scan_layout(operation.params)
            if index < carried:
                facts = _either(facts, operation.inputs[constants + index].facts)
        elif operation.name == "cond" and operation.inputs[0].facts.varies:
            facts = facts._replace(varies=True, affine=False, total=False, plateaus=True)
        elif operation.name == "custom_jvp_call" and operation.facts.moves:
            facts = facts._replace(varies=True, moves=True)
    elif operation.name == "lu" and not node.has(jnp.inexact):
        return Facts()  # a solve gives the same answer whichever pivots it is handed
    elif operation.name in tables.REINDEXING and not node.has(jnp.inexact):
        return Facts(varies=any(e.facts.varies for e in operation.inputs if e.has(jnp.integer)))
    elif operation.name == "eigh" and index == 1:
        order = int(operation.params["sort_eigenvalues"])
        whole = node.shape[-1] == operation.inputs[0].shape[-1]
        facts = facts._replace(order=order * whole, spectrum=operation if whole else None)
    elif operation.name == "svd" and index == 0:
        whole = node.shape[-1] == min(operation.inputs[0].shape[-2:])
        facts = facts._replace(order=-whole, spectrum=operation if whole else None, lower=0.0)
    moves = facts.moves and node.has(jnp.inexact)
    return facts._replace(moves=moves, origins=operation.facts.origins)


def _either(first: Facts, second: Facts) -> Facts:
    return Facts(
        varies=first.varies or second.varies,
        moves=first.moves or second.moves,
        affine=first.affine and second.affine,
        total=first.total and second.total,
        plateaus=first.plateaus or second.plateaus,
        lower=min(first.lower, second.lower),
    )


def _analyze_bodies(node: Node) -> None:
    operands = node.inputs[1:] if node.name == "cond" else node.inputs
    constants, carried = scan_layout(node.params) if node.name == "scan" else (0, 0)
    for body in node.bodies:
        for inner, outer in zip(body.inputs, operands, strict=True):
            inner.sources = (outer,)
        for inner, result in zip(body.inputs[constants:], body.outputs[:carried], strict=False):
            inner.sources += (result,)
        inputs = [each.facts for each in operands]
        while True:  # This fixed-point iteration ends, since a falling bound drops to -inf.
            analyze(body, inputs)
            previous = list(inputs)
            for index in range(constants, constants + carried):
                merged = _either(inputs[index], body.outputs[index - constants].facts)
                falling = merged.lower < inputs[index].lower
                inputs[index] = merged._replace(lower=-math.inf) if falling else merged
            if inputs == previous:
                break
