"""The backward analysis: apply the rules along every differentiable path to the value."""

import jax.numpy as jnp

from lmbm_jax._program import smoothing, tables
from lmbm_jax._program.custom import rule_matches_body
from lmbm_jax._program.equations import walk
from lmbm_jax._program.facts import keeps_symmetry
from lmbm_jax._program.graph import Graph, Node
from lmbm_jax._program.rewriting import Rule
from lmbm_jax._program.rules import find_rule

_SYMMETRIC = ("reduce_max", "reduce_min", "reduce_prod", "reduce_sum")
_GUARD_DEPTH = 4  # operations between a guard and its root
_FAMILIAR = {
    "convert_element_type": "astype",
    "custom_jvp_call": "custom_jvp",
    "custom_vjp_call": "custom_vjp",
    "select_n": "where",
    "while": "while_loop",
}


class Plan:
    """Which nodes have rules, which of those are sites, and what may hide other kinks."""

    def __init__(self, graph: Graph) -> None:
        self.rules: dict[Node, Rule] = {}
        self.sites: dict[Node, int] = {}
        self.hidden: dict[str, None] = {}  # an ordered set
        self._entered: dict[Node, bool] = {}
        self._guards: list[Node] = []
        pending, seen = [graph.outputs[0]], set()
        while pending:
            node = pending.pop()
            if node not in seen and node.facts.varies and node.name != "stop_gradient":
                seen.add(node)
                pending += self._visit(node)
        for guard in self._guards:
            self._ground(guard, _GUARD_DEPTH)
        self.kinks = sum(self.rules[node].kinks * node.graph.repeats for node in self.sites)
        self._ruled = {node.graph for node in self.rules}

    def has_rules(self, graph: Graph) -> bool:
        """Whether the graph, or a body inside it, differs from what was written."""
        inner = (body for node in graph.nodes for body in node.bodies)
        return graph in self._ruled or any(map(self.has_rules, inner))

    def _hide(self, name: str) -> None:
        self.hidden[_FAMILIAR.get(name, name)] = None

    def _visit(self, node: Node) -> list[Node]:
        """Record the node's rule or doubt, and return the nodes that its value is made from."""
        rule = find_rule(node) if node.facts.moves else None
        if rule is not None:
            self.rules[node] = rule
            if rule.smooth is not None:
                self.sites[node] = len(self.sites)
        operands = node.sources or (rule.operands if rule else node.inputs)
        if node.name == "output" and rule is None and node.inputs[0].bodies:
            return self._enter(node.inputs[0], node.params["index"])
        if node.name == "output" and not _is_spectrum(node):
            if node.inputs[0].name in ("eigh", "svd"):
                self._hide(node.inputs[0].name)
        elif node.name != "output" and _breaks_symmetry(node, operands, rule):
            self._hide("eigenvalue or singular value by rank")
        discrete = [
            each for each in operands if each.dtype is not None and not each.has(jnp.inexact)
        ]
        if any(each.facts.varies for each in discrete):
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
                self._hide(operation.name)
                return [each for each in operation.inputs if each.has(jnp.inexact)]
        results = [body.outputs[index] for body in operation.bodies]
        # A carried result starts as an input of the scan, even if the body never reads it.
        carried = [each for each in operation.bodies[0].inputs if results[0] in each.sources]
        return results + (carried if operation.params.get("length") == 0 else [])

    def _ground(self, node: Node, depth: int) -> None:
        """Behind a guard that stays, a smoothed root must still be 0 at 0."""
        rule = self.rules.get(node)
        if rule is not None and rule.smooth is smoothing.root:
            self.rules[node] = rule._replace(smooth=smoothing.grounded_root)
        elif depth:
            for each in node.inputs:
                self._ground(each, depth - 1)


def _is_spectrum(node: Node) -> bool:
    return node.facts.spectral


def _breaks_symmetry(node: Node, operands: tuple[Node, ...], rule: Rule | None) -> bool:
    """Sorted eigenvalues have kinks where they cross, unless all are treated alike."""
    spectra = [each for each in operands if each.facts.spectral and each.facts.varies]
    if not spectra or all(each.shape[-1:] == (1,) for each in spectra) or keeps_symmetry(node):
        return False
    return not (node.name in _SYMMETRIC and len(spectra[0].shape) - 1 in node.params["axes"])


def _is_smooth(node: Node) -> bool:
    """Whether a node without a rule adds no kink."""
    if node.name in tables.KINKED:
        return not node.has(jnp.complexfloating)
    if node.name == "custom_linear_solve":
        names = {each.primitive.name for each in walk(node.params["jaxprs"].matvec)}
        return names <= tables.SMOOTH | {"iota", "jit", "eq", "ge", "gt", "le", "lt"} and not (
            "select_n" in names and names & {"eq", "ge", "gt", "le"}
        )
    return node.name in tables.SMOOTH or node.name in ("eigh", "input", "library", "output", "svd")
