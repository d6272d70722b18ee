"""A jaxpr as a graph: calls are inlined, and equal expressions are one node.

Loops, branches, checkpoints and custom derivatives keep their bodies as graphs of their own.
"""

import copy
import math
from collections.abc import Callable, Container, Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax.core
import jax.numpy as jnp
from jax.extend import core

from lmbm_jax._jaxpr import tables
from lmbm_jax._jaxpr.equations import (
    CALLS,
    CHECKPOINTS,
    Listing,
    bind,
    library_callers,
    library_name,
    unpack,
)
from lmbm_jax._jaxpr.fingerprint import equation_key, value_key


class Facts(NamedTuple):
    """What holds for a value at every x. The defaults describe unknown data."""

    varies: bool = False  # its value depends on x
    moves: bool = False  # and `jax.grad` sees that
    affine: bool = True
    total: bool = True  # whether it is finite does not depend on x, except at poles
    plateaus: bool = False  # it may be constant while x varies, as a ramp does
    origins: frozenset["Node"] = frozenset()  # the inputs of its graph that it is made from
    lower: float = -math.inf  # no entry is below this
    constant: float | None = None  # every entry equals this
    order: int = 0  # 1 or -1: eigenvalues or singular values, rising or falling on the last axis
    spectrum: "Node | None" = None  # the decomposition, for an elementwise function of such values


@dataclass(eq=False, repr=False)
class Node:
    """One value. An operation with several results is a node without a dtype, read by `output`s."""

    graph: "Graph"
    name: str
    inputs: tuple["Node", ...]
    function: Callable[..., Any]
    shape: tuple[int, ...] = ()
    dtype: Any = None
    params: dict[str, Any] = field(default_factory=dict)
    equation: Any = None
    bodies: tuple["Graph", ...] = ()
    written: bool = True  # False if a rule made it
    sources: tuple["Node", ...] = ()  # for an input of a body: the values that it can take
    within: str | None = None  # the library function that it is, or is a recognized part of
    facts: Facts = Facts()

    def has(self, kind: Any) -> bool:
        return self.dtype is not None and jnp.issubdtype(self.dtype, kind)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Graph:
    """The nodes of one jaxpr in the order written. Enclosing scans run them `repeats` times."""

    def __init__(self, jaxpr: Any, repeats: int = 1) -> None:
        """Build the graph of a jaxpr, or of a `Listing`, whose constants are the first inputs."""
        self.repeats = repeats
        self.nodes: list[Node] = []
        self._known: dict[Hashable, Any] = {}
        open_constants = isinstance(jaxpr, Listing)
        listing = jaxpr if open_constants else Listing(jaxpr)
        variables = (listing.constants if open_constants else ()) + listing.inputs
        self.inputs = [Node(self, "input", (), _given, *_type(v.aval)) for v in variables]
        constants = [] if open_constants else self._constants(jaxpr)
        self.outputs = self._inline(listing, constants + self.inputs)

    def up_to(self, outputs: Sequence[Node], given: Container[Node] = ()) -> "Graph":
        """Return the part that computes these nodes, from the inputs and the `given` nodes."""
        pending, needed = list(outputs), set()
        while pending:
            if (node := pending.pop()) not in needed and node not in given:
                needed.add(node)
                pending += node.inputs
        part = copy.copy(self)
        part.nodes, part.outputs = [node for node in self.nodes if node in needed], list(outputs)
        return part

    def _constants(self, jaxpr: Any) -> list[Node]:
        owner, values = unpack(jaxpr)
        pairs = zip(values, owner.constvars, strict=True)
        return [self._literal(value, variable.aval) for value, variable in pairs]

    def _literal(self, value: Any, aval: Any) -> Node:
        key = aval, value_key(value)
        if key not in self._known:
            self._known[key] = Node(self, "literal", (), lambda: value, *_type(aval))
            self.nodes.append(self._known[key])
        return self._known[key]

    def _inline(
        self, listing: Listing, inputs: Sequence[Node], callers: Sequence[str] = ()
    ) -> list[Node]:
        nodes = dict(zip(listing.constants + listing.inputs, inputs, strict=True))

        def look_up(atom: Any) -> Node:
            if isinstance(atom, core.Literal):
                return self._literal(atom.val, atom.aval)
            return nodes[atom]

        for equation in listing.equations:
            results = self._add(equation, tuple(map(look_up, equation.invars)), callers)
            nodes.update(zip(equation.outvars, results, strict=True))
        return [look_up(atom) for atom in listing.outputs]

    def _add(
        self, equation: core.JaxprEqn, inputs: tuple[Node, ...], outer: Sequence[str]
    ) -> list[Node]:
        """Add an equation and return its results. `outer` has the recognized enclosing calls."""
        name, params = equation.primitive.name, equation.params
        callers = [*filter(tables.RECOGNIZED.__contains__, library_callers(equation)), *outer]
        within = next((each for each in callers if name in tables.RECOGNIZED[each]), None)
        if name == "custom_jvp_call" and within is not None:
            name = "library"
        elif name in CALLS or name == "custom_jvp_call":
            body = params[CALLS.get(name, "call_jaxpr")]
            function = library_name(body)
            # With weights, its sign can jump and its slope at a weight of 0 needs a rule.
            is_weighted = (
                function == "_logsumexp_impl" and sum(a.has(jnp.inexact) for a in inputs) > 1
            )
            whole = tables.LIBRARY_WHOLE if name in CALLS else tables.LIBRARY_SMOOTH
            if function in whole and not is_weighted:
                name, within = "hypot" if function == "hypot" else "library", function
            elif name in CALLS or function in tables.LIBRARY_KINKED or is_weighted:
                return self._inline(Listing(body), [*self._constants(body), *inputs], callers)
        if equation.effects or list(core.jaxprs_in_params(params)):
            return self._new(name, equation, inputs, within)
        key = equation_key(equation), inputs, within
        if key not in self._known:
            self._known[key] = self._new(name, equation, inputs, within)
        return self._known[key]

    def _new(
        self, name: str, equation: core.JaxprEqn, inputs: tuple[Node, ...], within: str | None
    ) -> list[Node]:
        params = equation.params
        node = Node(self, name, inputs, partial(bind, equation), params=params, equation=equation)
        node.within = within
        self.nodes.append(node)
        if name == "scan":
            node.bodies = (Graph(params["jaxpr"], self.repeats * params["length"]),)
        elif name == "cond":
            node.bodies = tuple(Graph(branch, self.repeats) for branch in params["branches"])
        elif name in CHECKPOINTS:
            node.bodies = (Graph(params["jaxpr"], self.repeats),)
        elif name == "custom_jvp_call":
            node.bodies = (Graph(params["call_jaxpr"], self.repeats),)
        if not equation.primitive.multiple_results:
            node.shape, node.dtype = _type(equation.outvars[0].aval)
            return [node]
        outputs = [
            Node(self, "output", (node,), itemgetter(index), *_type(v.aval), {"index": index})
            for index, v in enumerate(equation.outvars)
        ]
        self.nodes += outputs
        return outputs


def _given() -> Any:
    raise AssertionError("An input is given its value, and never computes one.")


def _type(aval: Any) -> tuple[tuple[int, ...], Any]:
    if not isinstance(aval, jax.core.ShapedArray):
        # Values that pass through a mutable reference leave no edge in the graph.
        raise NotImplementedError(f"a value of type {aval}")
    return tuple(aval.shape), aval.dtype
