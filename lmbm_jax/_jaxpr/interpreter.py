"""The interpreter runs a graph, either with true subgradients or smoothed."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lmbm_jax._jaxpr import missing, primal_dual, replay
from lmbm_jax._jaxpr.gaps import Shares, tapped
from lmbm_jax._jaxpr.graph import Graph, Node
from lmbm_jax._jaxpr.plan import Plan
from lmbm_jax._jaxpr.rewriting import Rule
from lmbm_jax._jaxpr.subgradients import with_slope


class Spread(NamedTuple):
    """The root mean square of some distances, and how many there were."""

    scale: Float[Array, "..."]
    total: Float[Array, "..."]


Spreads = dict[int, Spread]  # by site


class Coupled(NamedTuple):
    """The values that couple many variables, as in `coupling.py`, and what replaces each."""

    results: frozenset[Node]
    maxima: frozenset[Node]
    replaced: Callable[[Array], Array]


class Interpreter(NamedTuple):
    """A way to run a graph: with `mus` every site is smoothed, and without them none is."""

    plan: Plan
    mus: Float[Array, " sites"] | None = None
    measuring: bool = False
    primal_dual: Float[Array, " sites"] | None = None  # the share of that curvature at each site
    taps: Shares | None = None  # zeros; the gradient of f in them is each site's `Shares`
    given: dict[Node, Array] | None = None  # values that stand in for those of these nodes
    coupled: Coupled | None = None
    # It sees the operands of each smoothed site, and may return a term to add to the result.
    added: Callable[[Node, Sequence[Array]], Array | None] | None = None

    def run(self, graph: Graph, *inputs: Any) -> tuple[list[Any], Spreads]:
        values = dict(zip(graph.inputs, inputs, strict=True)) | (self.given or {})
        spreads: Spreads = {}
        distances: dict[Node, Array] = {}

        def value(node: Node) -> Any:
            if node in values:
                return values[node]
            if node in self.plan.rules:
                values[node] = ruled(node, self.plan.rules[node])
            elif any(map(self.plan.has_rules, node.bodies)):
                values[node], inner = self._nested(node, list(map(value, node.inputs)))
                spreads.update(inner)
            else:
                values[node] = self._written(node, list(map(value, node.inputs)))
            if self.coupled is not None and node in self.coupled.results:
                values[node] = self.coupled.replaced(values[node])
            return values[node]

        def ruled(node: Node, rule: Rule) -> Any:
            operands = [_widened(value(each), each.dtype) for each in rule.operands]
            site = self.plan.sites.get(node)
            with node.equation.ctx.manager if node.equation else contextlib.nullcontext():
                if self.measuring and site is not None and rule.distance is not None:
                    distances[node] = rule.distance(*lax.stop_gradient(operands))
                is_smoothed = self.mus is not None and site is not None
                function = partial(self._smoothed, node, rule) if is_smoothed else rule.exact
                if node in self.plan.masks.shielded:
                    model = missing.shield(node, function, rule.exact, rule.operands, operands)
                else:
                    model = function(*operands)
                if node.dtype is None:
                    return [each.astype(node.inputs[0].dtype) for each in model]
                model = model.astype(node.dtype)
                is_replaced = self.mus is not None or self.given is not None
                if model.shape == node.shape and (is_replaced or not node.written):
                    return model
                written = node.function(*(_held(value(each)) for each in node.inputs))
                if jax.typeof(model) != jax.typeof(written):
                    model = model + jnp.zeros_like(written)
                return model if is_replaced else with_slope(written, model)

        for node in graph.nodes:
            if node.dtype is None and not node.equation.effects:
                continue  # It is evaluated on demand by its results, unless rules replace them all
            # Debug output is skipped in the evaluations for a Newton step.
            if (self.primal_dual is None and self.added is None) or not node.name.startswith(
                "debug_"
            ):
                value(node)
        kept = self.plan.masks.kept(graph, value) if distances else {}
        for node, distance in distances.items():
            counted = missing.for_distances(node, kept.get(node))
            spreads[self.plan.sites[node]] = _spread(distance, counted)
        return [value(node) for node in graph.outputs], spreads

    def _written(self, node: Node, inputs: list[Any]) -> Any:
        if node in self.plan.masks.shielded:
            return missing.shield(node, node.function, node.function, node.inputs, inputs)
        if node.name == "dot_general" and node.equation is not None:
            return replay.dot_general(node.equation, inputs)
        return node.function(*inputs)

    def _smoothed(self, node: Node, rule: Rule, *operands: Array) -> Any:
        value, term = (
            self._by_rule(node, rule, *operands),
            self.added and self.added(node, operands),
        )
        return value if term is None else value + term

    def _by_rule(self, node: Node, rule: Rule, *operands: Array) -> Any:
        assert self.mus is not None and rule.smooth is not None
        site = self.plan.sites[node]
        mu = self.mus[site].astype(jnp.finfo(operands[0].dtype).dtype)
        share = None if self.primal_dual is None else self.primal_dual[site].astype(mu.dtype)
        if share is not None and self.coupled is not None and node in self.coupled.maxima:
            sign, axes = 1 if node.name == "reduce_max" else -1, tuple(node.params["axes"])
            z, replaced = sign * operands[0], self.coupled.replaced
            return sign * primal_dual.split_max(mu, share, z, axes, replaced)
        value = rule.smooth(mu, *operands)
        if share is not None and rule.primal_dual is not None:
            value = jax.tree.map(jnp.add, value, rule.primal_dual(mu, share, value, *operands))
        if self.taps is not None:
            tap = Shares(*(each[site] for each in self.taps))
            value = tapped(rule, mu, list(operands), value, tap, node in self.plan.nested)
        return value

    def _nested(self, node: Node, inputs: list[Any]) -> tuple[Any, Spreads]:
        if node.name == "scan":
            return self._scan(node, inputs)
        if node.name == "cond":
            return self._cond(node, inputs)
        body = partial(self.run, node.bodies[0])
        if node.name != "custom_jvp_call":
            return replay.checkpoint(node.params, body, inputs)
        if self.mus is not None:
            return body(*inputs)
        return self._written(node, inputs), body(*map(_held, inputs))[1] if self.measuring else {}

    def _scan(self, node: Node, inputs: list[Any]) -> tuple[list[Any], Spreads]:
        outputs, spreads = replay.scan(node.params, partial(self.run, node.bodies[0]), inputs)
        return outputs, {site: _pool(*spread) for site, spread in spreads.items()}

    def _cond(self, node: Node, inputs: list[Any]) -> tuple[list[Any], Spreads]:
        sites = [site for body in node.bodies for site in self._sites_in(body)]
        nothing = Spread(jnp.zeros(()), jnp.zeros(()))

        def branch(body: Graph, *operands: Any) -> tuple[list[Any], Spreads]:
            outputs, spreads = self.run(body, *operands)
            return outputs, {site: spreads.get(site, nothing) for site in sites if self.measuring}

        return replay.cond(node.params, [partial(branch, body) for body in node.bodies], inputs)

    def _sites_in(self, graph: Graph) -> Sequence[int]:
        own = [site for node, site in self.plan.sites.items() if node.graph is graph]
        bodies = [body for node in graph.nodes for body in node.bodies]
        return own + [site for body in bodies for site in self._sites_in(body)]


def _held(value: Any) -> Any:
    return lax.stop_gradient(value) if isinstance(value, jax.Array | list | tuple) else value


def _widened(value: Any, dtype: Any) -> Array:
    """Return an array of its node's dtype, with half precision raised to single."""
    narrow = jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits < 32
    return lax.convert_element_type(value, jnp.float32 if narrow else dtype)


def _spread(distances: Array, counted: missing.Kept) -> Spread:
    finite = jnp.isfinite(distances) & (True if counted is None else counted)
    return _pool(jnp.where(finite, jnp.abs(distances), 0).astype(float), finite.astype(float))


def _pool(scales: Array, counts: Array) -> Spread:
    largest, count = jnp.max(scales, initial=0), jnp.sum(counts)
    squares = counts * (scales / jnp.where(largest > 0, largest, 1)) ** 2
    return Spread(largest * jnp.sqrt(jnp.sum(squares) / jnp.maximum(count, 1)), count)
