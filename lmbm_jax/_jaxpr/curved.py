"""The kinks of nonlinear functions: summands φ(z(x)) of the objective in which z is nonlinear.

The Hessian of f_μ weighs the curvature of z by the slope of the smoothed φ. Away from the minimizer
of f_μ, that slope is nothing like the multiplier of z. A term that is linear in z, and 0 at x, puts
another slope in its place, and so gives the Hessian of a Lagrangian.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._jaxpr import primal_dual, smoothing
from lmbm_jax._jaxpr.facts import is_linear
from lmbm_jax._jaxpr.graph import Graph, Node
from lmbm_jax._jaxpr.plan import Plan

# Each of these is a multiple of |z|, plus terms that are linear in its operands.
_MULTIPLES = {smoothing.absolute: 1.0, smoothing.maximum: 0.5, smoothing.minimum: -0.5}
# These keep a function piecewise affine.
_PIECEWISE = ("abs", "clamp", "max", "min", "reduce_max", "reduce_min", "select_n")


class Curved(NamedTuple):
    """A site whose result is `factor` times |z|, or times the maximum of z over some axes."""

    node: Node
    site: int
    factor: float
    axes: tuple[int, ...] | None
    level: float | None = None  # the slope at which the result does not depend on x, if any

    def argument(self, operands: Sequence[Array]) -> Array:
        """Return z."""
        if self.axes is not None:
            return self.factor * operands[0]
        return operands[0] if len(operands) == 1 else smoothing.difference(*operands)

    def slope(self, mu: Array, z: Array) -> Array:
        if self.axes is not None:
            return primal_dual.weights(mu, 0 * mu, z, self.axes)[0]
        return jnp.where(jnp.isfinite(z), z / smoothing.length(mu, z), 0).clip(-1, 1)

    def slope_change(self, mu: Array, share: Array, z: Array, change: Array) -> Array:
        """Return the primal-dual curvature times a change of z."""
        change = jnp.where(jnp.isfinite(z), change, 0)
        if self.axes is not None:
            wide = primal_dual.weights(mu, share, z, self.axes)[1]
            return wide * (change - jnp.sum(wide * change, self.axes, keepdims=True)) / mu
        size = smoothing.length(mu, z)
        nearness = mu / size
        return nearness * (nearness + share * (1 - nearness)) / size * change

    def admissible(self, slope: Array) -> Array:
        """Return a nearby slope that is a subgradient of φ at its kink."""
        if self.axes is None:
            return jnp.clip(slope, -1, 1)
        slope = jnp.maximum(slope, 0)
        return slope / jnp.sum(slope, self.axes, keepdims=True)

    def term(self, slope: Array, operands: Sequence[Array]) -> Array:
        """Return the term that adds this slope to that of φ, wherever f is convex in z."""
        linear = slope * primal_dual.change_of(self.argument(operands))
        linear = linear if self.axes is None else jnp.sum(linear, self.axes)
        return self.factor * primal_dual.where_convex(linear)


def find(graph: Graph, plan: Plan) -> list[Curved]:
    """Return the sites in which f is linear and whose argument z may not be piecewise affine.

    Sites inside loops and branches are left out, and so are those that missing data may reach.
    """
    found = []
    for node, site in plan.sites.items():
        rule = plan.rules[node]
        is_plain = node.graph is graph and node not in plan.masks.shielded
        is_real = all(each.has(jnp.floating) for each in rule.operands)
        if node in plan.nested or not (is_plain and is_real) or _is_polyhedral(rule.operands):
            continue
        if rule.smooth in _MULTIPLES:
            factor, moves = _MULTIPLES[rule.smooth], [each.facts.moves for each in rule.operands]
            level = {(True,): 0.0, (True, False): -2 * factor, (False, True): 2 * factor}
            found.append(Curved(node, site, factor, None, level.get(tuple(moves))))
        elif node.name in ("reduce_max", "reduce_min") and rule.primal_dual is not None:
            factor = 1.0 if node.name == "reduce_max" else -1.0
            found.append(Curved(node, site, factor, tuple(node.params["axes"])))
    return found


def _is_polyhedral(nodes: Sequence[Node]) -> bool:
    """Return whether these values are known to be piecewise affine in x."""
    pending, seen = list(nodes), set()
    while pending:
        node = pending.pop()
        if node in seen or node.facts.affine or not node.facts.moves:
            continue
        if node.name not in _PIECEWISE and not is_linear(node):
            return False
        seen.add(node)
        pending += node.inputs
    return True
