"""The sparsity pattern of the Hessian, without the few values that couple many variables.

With such values z, write f(x) = F(x, z(x)). Its Hessian is that of the Lagrangian F + yᵀz in x
alone, which is sparse, plus terms of low rank in the Jacobian of z. Interior-point codes treat
dense rows in the same way (Andersen, 1996).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from lmbm_jax._jaxpr.convexity import is_linear
from lmbm_jax._jaxpr.graph import Graph, Node
from lmbm_jax._jaxpr.plan import Plan
from lmbm_jax._jaxpr.sparsity import NoBand, Reader, Rows, Value, united, unknown


class Coupling(NamedTuple):
    """The values z, by their places among the nodes of the graph."""

    results: tuple[int, ...] = ()
    maxima: tuple[int, ...] = ()  # The Hessian of each has a mean over its entries, which is in z.
    size: int = 0  # of z
    is_mixed: bool = False  # whether F may have second derivatives between x and z

    @property
    def rank(self) -> int:
        return self.size * (1 + self.is_mixed)


class Limits(NamedTuple):
    band: int  # the most variables that may meet in one entry of an operation
    row: int  # An entry that depends on more variables than this is set apart,
    rank: int  # unless the rank would exceed this.


def hessian_pattern(
    graph: Graph, plan: Plan, arguments: Sequence[Any], limits: Limits
) -> tuple[Rows, Coupling] | None:
    """Return the sparse part of the pattern and the rest, or None if they exceed the limits.

    An argument is a `range` of the variables, or a function that gives its value or None.
    """
    size = sum(len(each) for each in arguments if isinstance(each, range))
    reader = Reader(size, limits.band)
    values = [reader.variables(e) if isinstance(e, range) else Value(None, e) for e in arguments]
    coupling = _Walk(graph, plan, values, limits.rank, _Sparse(reader, limits.row)).run()
    return None if coupling is None else (reader.pattern + reader.pattern.T, coupling)


def short_values(graph: Graph, plan: Plan, rank: int) -> Coupling | None:
    """Return the values far shorter than x as the low-rank part of a Hessian with no band."""
    values = [Value(True if node.facts.varies else None, unknown) for node in graph.inputs]
    return _Walk(graph, plan, values, rank, _Short(rank)).run()


class _Sparse:
    """These rules track the variables of each entry, and set apart a value with too many."""

    def __init__(self, reader: Reader, longest: int) -> None:
        self._reader, self._longest = reader, longest

    def splits_maximum(self, node: Node, rows: Rows) -> bool:
        if not self._is_long(united(rows, node.inputs[0].shape, node.params["axes"])):
            return False
        self._reader.meet(rows, rows)
        return True

    def result(self, node: Node, inputs: list[Value]) -> Any:
        """Return what the operation gives, or None if it is to be set apart."""
        try:
            results = self._reader.apply(node.equation, inputs)
        except NoBand:
            if not is_linear(node):
                raise
            return None
        if node.dtype is None:
            return results
        return None if node.has(jnp.floating) and self._is_long(results[0].rows) else results[0]

    def _is_long(self, rows: Rows) -> bool:
        return rows is not None and np.diff(rows.indptr).max(initial=0) > self._longest


class _Short:
    """These rules track only dependence on x, and set apart a short value made from a long one."""

    def __init__(self, longest: int) -> None:
        self._longest = longest

    def splits_maximum(self, node: Node, rows: Rows) -> bool:
        return node.size <= self._longest < node.inputs[0].size

    def result(self, node: Node, inputs: list[Value]) -> Any:
        pairs = zip(node.inputs, inputs, strict=True)
        sizes = [each.size for each, value in pairs if value.rows is not None]
        value = Value(True if sizes else None, unknown)
        if node.dtype is None:
            return [value] * len(node.equation.outvars)
        is_short = node.size <= self._longest < max(sizes, default=0)
        return None if is_short and node.has(jnp.floating) else value


class _Walk:
    """A pass over the graph that selects z: the dense values that enter a nonlinear operation."""

    def __init__(
        self, graph: Graph, plan: Plan, inputs: list[Value], rank: int, rules: _Sparse | _Short
    ) -> None:
        self._graph, self._plan, self._rank, self._rules = graph, plan, rank, rules
        self._values: dict[Node, Any] = dict(zip(graph.inputs, inputs, strict=True))
        # The candidates that each value is linear in. A value that depends on none is absent.
        self._candidates: dict[Node, frozenset[Node]] = {}
        self._results: set[Node] = set()
        self._maxima: set[Node] = set()
        self._is_mixed = False

    def run(self) -> Coupling | None:
        nodes = self._graph.nodes
        held = {node for node in nodes if node.name == "stop_gradient" and node.facts.varies}
        self._values.update(dict.fromkeys(held, Value(None, unknown)))
        try:
            with jax.core.eval_context():
                for node in self._graph.up_to(self._graph.outputs[:1], held).nodes:
                    self._visit(node)
        except NoBand:
            return None
        results, maxima = (
            tuple(at for at, node in enumerate(nodes) if node in chosen)
            for chosen in (self._results, self._maxima)
        )
        return Coupling(results, maxima, self._size(), self._is_mixed)

    def _size(self) -> int:
        return sum(node.size for nodes in (self._results, self._maxima) for node in nodes)

    def _visit(self, node: Node) -> None:
        inputs = [self._values[each] for each in node.inputs]
        sources = [self._candidates[each] for each in node.inputs if each in self._candidates]
        candidates = frozenset().union(*sources) - self._results
        if sources and node.name != "output" and not is_linear(node):
            self._is_mixed |= any(each.rows is not None for each in inputs)
            self._results |= candidates
            candidates = frozenset()
        value = self._result(node, inputs)
        if self._size() * (1 + self._is_mixed) > self._rank:
            raise NoBand
        # Of the values along a linear path, the smallest gives the least rank.
        is_smaller = sum(each.size for each in candidates) > node.size
        if node.has(jnp.floating) and (value is None or is_smaller):
            value, candidates = Value(None, unknown), frozenset([node])
        if value is None:
            raise NoBand
        self._values[node] = value
        if sources or candidates:
            self._candidates[node] = candidates

    def _result(self, node: Node, inputs: list[Any]) -> Any:
        if node.name == "literal":
            return Value(None, node.function)
        if node.name == "output":
            return node.function(inputs[0])
        is_maximum = node.name in ("reduce_max", "reduce_min") and node in self._plan.sites
        rows = inputs[0].rows if is_maximum else None
        if rows is not None and self._rules.splits_maximum(node, rows):
            self._maxima.add(node)
            self._is_mixed = True
            return None
        return self._rules.result(node, inputs)
