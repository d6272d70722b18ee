"""The backward analysis applies the rules along every differentiable path to the value."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from lmbm_jax._jaxpr import library, smoothing, tables
from lmbm_jax._jaxpr.custom import rule_matches_body
from lmbm_jax._jaxpr.equations import walk
from lmbm_jax._jaxpr.facts import VARIABLE, analyze, keeps_symmetry, off_domain
from lmbm_jax._jaxpr.graph import Graph, Node
from lmbm_jax._jaxpr.missing import Masks
from lmbm_jax._jaxpr.rewriting import Rule
from lmbm_jax._jaxpr.rules import find_rule
from lmbm_jax._jaxpr.shifts import cancels

_SYMMETRIC = ("reduce_max", "reduce_min", "reduce_prod", "reduce_sum")
_GUARD_DEPTH = 4  # operations between a guard and its root
_GROWTH = 256  # the rule for a `where` copies its branches, and nested ones would multiply
RANKED = "eigenvalue or singular value by rank"
_FAMILIAR = {
    "convert_element_type": "astype",
    "custom_jvp_call": "custom_jvp",
    "custom_vjp_call": "custom_vjp",
    "select_n": "where",
    "while": "while_loop",
}


class Plan:
    """The rules of a graph, its sites (the smoothed operations), and what may hide other kinks."""

    def __init__(self, graph: Graph, results: Sequence[Node]) -> None:
        self.rules: dict[Node, Rule] = {}
        self.sites: dict[Node, int] = {}
        self.hidden: dict[str, None] = {}  # an ordered set
        self._entered: dict[Node, bool] = {}
        self._guards: list[Node] = []
        # Each node comes with the written node whose rule made it.
        pending, seen = [(node, node) for node in results], set()
        made: Counter[Node] = Counter()
        made_from: dict[Node, list[Node]] = {}
        while pending:
            node, origin = pending.pop()
            if node in seen or not node.facts.varies:
                continue
            seen.add(node)
            if node.name in ("reduce_max", "stop_gradient") and node.written:
                ends = results if node.graph is graph else node.graph.outputs
                if library.is_piece(node) or cancels(node, ends):
                    continue
                if node.name == "stop_gradient":
                    self._hide(node.name)  # the slope is not that of the value
                    continue
            origin = node if node.written else origin
            made[origin] += 1
            operands = self._visit(node, may_branch=made[origin] <= _GROWTH)
            made_from[node] = operands
            pending += [(each, origin) for each in operands]
        for guard in self._guards:
            self._shift_roots(guard, _GUARD_DEPTH)
        self.kinks = sum(self.rules[node].kinks * node.graph.repeats for node in self.sites)
        self.nested = _nested(made_from)
        self.is_twice_differentiable = all(map(_is_twice_differentiable, made_from))
        wheres = [node for node in made_from if node.name == "select_n" and node not in self.rules]
        for node in wheres:
            # An infinite branch is the edge of f's domain, unless exp or the like makes it finite.
            if _is_domain_edge(node) and node.inputs[0].facts.varies and node in self.nested:
                self._hide(node.name)
        self.masks = Masks(filter(self._leaves_out, wheres), made_from)
        self._ruled = {node.graph for node in (*self.rules, *self.masks.shielded)}

    def _leaves_out(self, where: Node) -> bool:
        spoils = off_domain(where) is not None and where not in self.nested
        return not spoils and (not library.is_piece(where) or where.within in tables.UNGUARDED)

    @property
    def outline(self) -> tuple[Any, ...]:
        """Return a summary of the rules without their nodes, by which two plans can be compared."""
        return tuple(
            (node.name, rule.kinks, node in self.nested, getattr(rule.exact, "keywords", None))
            for node, rule in self.rules.items()
        )

    def has_rules(self, graph: Graph) -> bool:
        """Return whether the graph, or a body inside it, differs from what was written."""
        inner = (body for node in graph.nodes for body in node.bodies)
        return graph in self._ruled or any(map(self.has_rules, inner))

    def _hide(self, name: str) -> None:
        self.hidden[_FAMILIAR.get(name, name)] = None

    def _visit(self, node: Node, *, may_branch: bool) -> list[Node]:
        """Record the node's rule or that it may hide a kink, and return the nodes it depends on."""
        rule = find_rule(node, may_branch=may_branch) if node.facts.moves else None
        if rule is not None:
            self.rules[node] = rule
            if rule.smooth is not None:
                self.sites[node] = len(self.sites)
        operands = node.sources or (rule.operands if rule else node.inputs)
        if node.name == "output" and rule is None and node.inputs[0].bodies:
            return self._enter(node.inputs[0], node.params["index"])
        if node.name == "custom_linear_solve":
            operands = _linear_system(node)
        if node.name == "output" and rule is None:
            if (name := _switching_result(node)) is not None:
                self._hide(name)
        elif _breaks_symmetry(node, operands):
            self._hide(RANKED)
        discrete = [
            each for each in operands if each.dtype is not None and not each.has(jnp.inexact)
        ]
        is_harmless = library.is_piece(node) or off_domain(node) is not None
        if any(each.facts.varies for each in discrete) and not is_harmless:
            self._hide(node.name)
            if node.name == "select_n":
                self._guards.append(node)
        elif rule is None and not _is_smooth(node):
            self._hide(node.name)
        return [each for each in operands if each not in discrete]

    def _enter(self, operation: Node, index: int) -> list[Node]:
        if operation.name == "cond" and operation.inputs[0].facts.varies:
            self._hide("cond")
        if operation.name == "custom_jvp_call":
            if operation not in self._entered:
                moving = [each.facts.moves for each in operation.inputs]
                matches = not any(moving) or rule_matches_body(operation.equation, moving)
                self._entered[operation] = matches
            if not self._entered[operation]:
                inner = (each.primitive.name for each in walk(operation.params["call_jaxpr"]))
                self._hide("while" if "while" in inner else operation.name)
                return [each for each in operation.inputs if each.has(jnp.inexact)]
        results = [body.outputs[index] for body in operation.bodies]
        if any(map(_is_ranked, results)):
            self._hide(RANKED)  # what is done with them outside the body is not followed
        # A carried result starts as an input of the scan, even if the body never reads it.
        carried = [each for each in operation.bodies[0].inputs if results[0] in each.sources]
        return results + (carried if operation.params.get("length") == 0 else [])

    def _shift_roots(self, node: Node, depth: int) -> None:
        """Shift the smoothed roots under a `where` guard without a rule, so they are 0 at 0."""
        rule = self.rules.get(node)
        if rule is not None and rule.smooth is smoothing.root:
            self.rules[node] = rule._replace(smooth=smoothing.shifted_root)
        elif depth:
            for each in node.inputs:
                self._shift_roots(each, depth - 1)


def _is_domain_edge(node: Node) -> bool:
    is_inner = library.is_piece(node) and node.within not in tables.TRUNCATED
    return math.isinf(off_domain(node) or 0) and not is_inner


def _is_twice_differentiable(node: Node) -> bool:
    maker = node.inputs[0] if node.name == "output" else node
    if maker.name == "library":
        return maker.within in tables.LIBRARY_TOTAL
    return maker.name in tables.TWICE_DIFFERENTIABLE or not node.has(jnp.inexact)


def _nested(made_from: dict[Node, list[Node]]) -> set[Node]:
    """Return the nodes in which the objective is not linear."""

    def is_linear(node: Node) -> bool:
        varying = [each.facts.varies for each in node.inputs]
        if node.name == "div":
            return not varying[1]
        if node.name in tables.PRODUCTS:
            return sum(varying) == 1
        if node.name == "output":  # with a rule, it stands for its operation
            return bool(node.inputs[0].bodies) or node.inputs[0] in made_from[node]
        return node.name in tables.LINEAR or node.name == "input"

    pending = [each for node, parts in made_from.items() if not is_linear(node) for each in parts]
    nested: set[Node] = set()
    while pending:
        if (node := pending.pop()) not in nested:
            nested.add(node)
            pending += made_from.get(node, [])
    return nested


def _switching_result(node: Node) -> str | None:
    """Return the operation's name, if this result of it can jump: singular vectors, or a sign."""
    (operation,) = node.inputs
    if operation.name in ("eigh", "svd") and node.facts.spectrum is None:
        return operation.name
    function, index = operation.within or "", node.params["index"]
    if "slogdet" in function and index == 0:
        return "slogdet"
    return RANKED if function == "_lstsq" and index == 3 else None


def _is_ranked(node: Node) -> bool:
    return node.facts.spectrum is not None and node.facts.varies and node.shape[-1:] != (1,)


def _breaks_symmetry(node: Node, operands: tuple[Node, ...]) -> bool:
    """Return whether the node treats sorted eigenvalues unequally, with kinks where they cross."""
    spectra = list(filter(_is_ranked, operands))
    if not spectra or node.facts.spectrum is not None or keeps_symmetry(node):
        return False
    return not (node.name in _SYMMETRIC and len(spectra[0].shape) - 1 in node.params["axes"])


def _linear_system(node: Node) -> tuple[Node, ...]:
    """Return the inputs that define the matrix and the right-hand side, but not the factors."""
    counts = node.params["const_lengths"]
    return node.inputs[: counts.matvec] + node.inputs[sum(counts) :]


def _is_smooth_system(node: Node) -> bool:
    jaxprs = node.params["jaxprs"]
    if any(each.primitive.name == "while" for each in walk(jaxprs.solve)):
        return False  # the answer jumps where the number of iterations changes
    product = Graph(jaxprs.matvec)
    matrix = [each.facts for each in node.inputs[: node.params["const_lengths"].matvec]]
    analyze(product, matrix + [VARIABLE] * (len(product.inputs) - len(matrix)))
    plan = Plan(product, product.outputs)
    return not (plan.sites or plan.hidden)


def _is_smooth(node: Node) -> bool:
    """Return whether a node without a rule adds no kink."""
    if node.name in tables.KINKED | tables.BRANCH_CUT and node.has(jnp.complexfloating):
        return False
    if node.name in tables.FOLDING:
        return node.inputs[0].facts.affine
    if node.name == "cbrt":
        return node.inputs[0].facts.lower >= 0
    if node.name == "custom_linear_solve":
        return _is_smooth_system(node)
    known = tables.SMOOTH | tables.KINKED | {"eigh", "input", "library", "output", "svd"}
    return node.name in known or library.is_piece(node)
