"""The rules give each kinked operation its subgradient and its smoothing."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._jaxpr import (
    compressed,
    library,
    orders,
    primal_dual,
    smoothing,
    subgradients,
    tables,
)
from lmbm_jax._jaxpr.branches import indicator_rule, where_rule
from lmbm_jax._jaxpr.facts import exponent, off_domain, plain, unspread
from lmbm_jax._jaxpr.graph import Node
from lmbm_jax._jaxpr.rewriting import Rule, build, same_as, with_inputs

# sqrt(s + c) with c up to this is a norm with a guard against NaN, and is treated as a kink.
_GUARD = 1e-5


def find_rule(node: Node, *, may_branch: bool) -> Rule | None:
    """Return the rule for a node that depends on x, or None if it runs as written."""
    if node.size == 0 or off_domain(node) is not None:
        return None
    if node.within in tables.RECOGNIZED:
        return library.find_rule(node)
    power = exponent(node)
    if power is not None and power > 0 and power % 2 == 0:
        return _even_power(node, int(power))
    find = _RULES.get(node.name)
    if find is None or (find in (indicator_rule, where_rule) and not may_branch):
        return None
    return find(node)


def _even_power(node: Node, power: int) -> Rule | None:
    """Return a rule without a kink for an even power of a magnitude or of a root."""
    base = plain(node.inputs[0])
    if base.name == "output" and base.inputs[0].name == "hypot":
        base = base.inputs[0]
    if base.name == "sqrt" and base.has(jnp.floating):
        # Only a sum of squares is sure to be in the root's domain.
        return Rule(
            base.inputs, lambda s: jnp.where(s < 0, jnp.sqrt(_negative(s)), s) ** (power // 2)
        )
    if base.name in ("abs", "hypot"):
        return Rule(base.inputs, lambda *sides: _sum_of_squares(node.dtype, sides) ** (power // 2))
    return None


def _negative(s: Array) -> Array:
    return lax.stop_gradient(jnp.minimum(s, 0))


def _sum_of_squares(dtype: Any, sides: tuple[Array, ...]) -> Array:
    parts = [(z.real, z.imag) if jnp.iscomplexobj(z) else (z,) for z in sides]
    first, *others = (part.astype(dtype) ** 2 for pair in parts for part in pair)
    return sum(others, first)


def _absolute(node: Node) -> Rule | None:
    return None if node.inputs[0].facts.lower >= 0 else _magnitude(node.inputs[0])


def _magnitude(z: Node) -> Rule:
    return Rule(
        (z,), subgradients.absolute, smoothing.absolute, jnp.abs, z.size, primal_dual.length
    )


def _scaled_bessel(node: Node) -> Rule | None:
    """Rewrite i0e(z) as i0e(|z|), with the caller's |z| if any, so that the kinks can cancel."""
    (z,) = node.inputs
    if z.facts.lower >= 0:
        return None
    shared = (e for e in z.graph.nodes if (e.name, e.inputs, e.within) == ("abs", (z,), None))
    return same_as(with_inputs(node, next(shared, None) or build("abs", jnp.abs, z, z)))


def _output(node: Node) -> Rule | None:
    (operation,) = node.inputs
    if operation.name == "svd" and node.params["index"] == 0 and node.written:
        return _magnitude(replace(node, written=False))
    if operation.name in ("sort", "top_k"):
        return orders.sorted_rule(node)
    if operation.within == "expn":
        return library.exponential_integral_rule(node)
    if operation.within == "_rel_entr":
        return library.whole_entropy_rule(node)
    if operation.name == "hypot":
        sides = tuple(
            build("convert_element_type", partial(_broadcast, node), node, side)
            for side in operation.inputs
        )
        return Rule(
            sides, subgradients.hypot, smoothing.hypot, jnp.hypot, node.size, primal_dual.length
        )
    return None


def _broadcast(like: Node, value: Array) -> Array:
    value = lax.convert_element_type(value, like.dtype)
    return value if value.shape == like.shape else jnp.broadcast_to(value, like.shape)


def _extreme(node: Node) -> Rule | None:
    if not node.has(jnp.floating):
        return None
    largest = node.name == "max"
    for z, limit in (node.inputs, node.inputs[::-1]):
        level = limit.facts.constant
        if plain(z) is plain(limit):
            return same_as(z)
        if level is not None and (level <= z.facts.lower if largest else level == math.inf):
            return same_as(z)
        clipped = _clip(node, plain(z), limit)
        if clipped is not None:
            return clipped
    exact, smooth, term = (
        (jnp.maximum, smoothing.maximum, primal_dual.maximum)
        if largest
        else (jnp.minimum, smoothing.minimum, primal_dual.minimum)
    )
    return Rule(node.inputs, exact, smooth, jnp.subtract, node.size, term)


def _clip(node: Node, inner: Node, outer_limit: Node) -> Rule | None:
    """Return one site for min(max(z, low), high), whose smoothing stays between the limits."""
    if {node.name, inner.name} != {"max", "min"} or outer_limit.facts.moves:
        return None
    z, inner_limit = sorted(inner.inputs, key=lambda each: not each.facts.moves)
    if inner_limit.facts.moves:
        return None
    if node.name == "min":
        return _clamped(node, z, inner_limit, outer_limit)
    high = build("max", jnp.maximum, node, inner_limit, outer_limit)  # if they cross, low wins
    return _clamped(node, z, outer_limit, high)


def _clamp(node: Node) -> Rule:
    low, z, high = node.inputs
    return _clamped(node, z, low, high)


def _clamped(node: Node, z: Node, low: Node, high: Node) -> Rule:
    def distance(z: Array, low: Array, high: Array) -> Array:
        return jnp.minimum(jnp.abs(z - low), jnp.abs(z - high))

    return Rule((z, low, high), subgradients.clamp, smoothing.clamp, distance, 2 * node.size)


def _reduction(node: Node) -> Rule | None:
    (z,) = node.inputs
    if z.size <= node.size or not node.has(jnp.floating) or _is_abscissa(z):
        return None
    axes = tuple(node.params["axes"])
    largest = node.name == "reduce_max"
    exact, smooth = (jnp.max, smoothing.reduce_max) if largest else (jnp.min, smoothing.reduce_min)
    return Rule(
        (z,),
        partial(exact, axis=axes),
        lambda mu, z: smooth(mu, z, axes),
        lambda z: exact(z, axes, keepdims=True) - z,
        z.size,
        partial(primal_dual.reduce_max if largest else primal_dual.reduce_min, axes=axes),
    )


def _is_abscissa(z: Node) -> bool:
    """Return whether these are the real parts of the eigenvalues of a general matrix.

    Their maximum is least where eigenvalues coalesce, and is not Lipschitz there. Smoothing the
    maximum does not remove that, and the iteration on f as written more often ends lower.
    """
    while z.name in ("convert_element_type", "neg", "real", "reshape", "output"):
        z = z.inputs[0]
    return z.name == "eig"


def _end_of_spectrum(node: Node) -> Rule | None:
    """Rewrite the first or last sorted eigenvalue or singular value as a minimum or maximum."""
    spectrum = node.inputs[0]
    if not spectrum.facts.order or node.shape != (*spectrum.shape[:-1], 1):
        return None
    if node.name == "slice":
        position = node.params["start_indices"][-1]
    else:
        position = node.inputs[-1].facts.constant
    if position not in (0, spectrum.shape[-1] - 1):
        return None
    largest = (position == 0) == (spectrum.facts.order < 0)
    name, function = ("reduce_max", jnp.max) if largest else ("reduce_min", jnp.min)
    axes = (len(node.shape) - 1,)
    like = replace(node, shape=node.shape[:-1])
    extreme = build(name, partial(function, axis=axes), like, spectrum, axes=axes)
    return Rule((extreme,), lambda value: value[..., None])


def _power(node: Node) -> Rule | None:
    """Return the rule for a power.

    For 1 ≤ p < 2 it has no kink, but JAX's second derivative is not finite at 0.
    """
    s, p = node.inputs[0], exponent(node)
    if not node.has(jnp.floating) or s.facts.lower > 0:
        return _root(node)
    if p is None and node.inputs[1].has(jnp.floating) and not node.inputs[1].facts.moves:
        return _root(node) or Rule(node.inputs, _monomials)
    if p is None or not 1 <= p < 2:
        return _root(node)
    if p == 1:
        return same_as(s)
    return Rule((s,), lambda s: jnp.where(s == 0, 0, jnp.where(s == 0, 1, s) ** p))


def _monomials(s: Array, p: Array) -> Array:
    """Return s^p with finite derivatives at s = 0 for p = 0 and 1, where JAX's are 0·∞."""
    is_low = (p == 0) | (p == 1)
    return jnp.where(is_low, jnp.where(p == 0, 1, s), jnp.where(is_low, 1, s) ** p)


def _root(node: Node) -> Rule | None:
    """Return the rule for sqrt, cbrt, and any power that may lie between 0 and 1."""
    s, power = node.inputs[0], exponent(node)
    if not node.has(jnp.floating) or not s.facts.moves or s.facts.lower > _GUARD:
        return None
    if s.facts.affine and node.written:
        return None  # the edge of a domain, where the slope is truly infinite
    if power is not None and not 0 < power < 1:
        return None
    if node.name == "pow" and (
        node.inputs[1].facts.lower >= 1 or not node.inputs[1].has(jnp.floating)
    ):
        return None
    steep = s.facts.lower < 0
    if steep and (node.name == "cbrt" or (node.name == "pow" and node.inputs[1].facts.moves)):
        return None  # A power that is fitted needs a positive base, as in a likelihood.
    # Smoothing a magnitude keeps it from 0, so that its root needs no μ of its own.
    covered = plain(s).name == "abs" and plain(s).inputs[0].facts.lower < 0
    covered |= unspread(s).name in ("exp", "exp2", "logistic")  # it tends to 0 without a kink
    if power == 1 / 2:
        exact = partial(subgradients.root, steep=steep)
        if covered:
            return Rule((s,), exact)
        return _extreme_of_roots(node) or Rule(
            (s,), exact, smoothing.root, jnp.sqrt, node.size, primal_dual.length
        )
    if node.name == "pow":
        p = node.inputs[1]
    else:
        p = build("third", lambda: 1 / 3, replace(node, shape=()))
    exact = partial(subgradients.power, steep=steep)
    if covered:
        return Rule((s, p), exact)
    return Rule(
        (s, p), exact, smoothing.power, lambda s, p: s ** smoothing.root_order(p), node.size
    )


def _reciprocal_root(node: Node) -> Rule | None:
    """Rewrite rsqrt(s) as 1/sqrt(s), so that the norm s·rsqrt(s) is smoothed."""
    (s,) = node.inputs
    if s.facts.affine or s.facts.lower > 0 or not node.has(jnp.floating):
        return None
    return Rule((build("sqrt", jnp.sqrt, node, s),), jnp.reciprocal)


def _extreme_of_roots(node: Node) -> Rule | None:
    """Rewrite the root of a maximum or minimum as the maximum or minimum of the roots.

    A smoothed minimum can be negative, and the root would magnify a smoothed maximum's error.
    """
    inner = plain(node.inputs[0])
    if inner.name not in ("max", "min", "reduce_max", "reduce_min"):
        return None
    if any(each.facts.lower < 0 for each in inner.inputs):
        return None
    roots = [build("sqrt", jnp.sqrt, each, each) for each in inner.inputs]
    for root, square in zip(roots, inner.inputs, strict=True):
        if square.facts.constant is not None:
            level = math.sqrt(square.facts.constant)
            root.facts = root.facts._replace(constant=level, lower=level)
    return same_as(with_inputs(inner, *roots))


def _split_at(node: Node) -> Rule:
    kinks = node.inputs[0].size
    return Rule(
        node.inputs,
        subgradients.split_at,
        smoothing.split_at,
        jnp.subtract,
        kinks,
        primal_dual.split_at,
    )


_RULES: dict[str, Callable[[Node], Rule | None]] = {
    "abs": _absolute,
    "add": indicator_rule,
    "bessel_i0e": _scaled_bessel,
    "cbrt": _root,
    "clamp": _clamp,
    "cummax": orders.running_rule,
    "cummin": orders.running_rule,
    "dynamic_slice": _end_of_spectrum,
    "igamma": library.distribution_rule,
    "igammac": library.distribution_rule,
    "max": _extreme,
    "min": _extreme,
    "mul": indicator_rule,
    "output": _output,
    "pow": _power,
    "reduce_max": _reduction,
    "reduce_min": _reduction,
    "reduce_window_max": orders.pooling_rule,
    "reduce_window_min": orders.pooling_rule,
    "regularized_incomplete_beta": library.distribution_rule,
    "rsqrt": _reciprocal_root,
    "select_n": where_rule,
    "slice": _end_of_spectrum,
    "split_at": _split_at,
    "sqrt": _root,
    **dict.fromkeys(compressed.OPERATIONS, compressed.plain_rule),
}
