"""Rules for parts of the functions of JAX and optax that `tables.RECOGNIZED` lists.

Several of them treat a weight of exactly 0 as a case of its own, with no slope. A run that started
there would take it for stationary.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._jaxpr import tables
from lmbm_jax._jaxpr.facts import plain, unspread
from lmbm_jax._jaxpr.graph import Facts, Node
from lmbm_jax._jaxpr.rewriting import Rule, build, same_as, with_inputs


def find_rule(node: Node) -> Rule | None:
    find = _RULES.get((node.within or "", node.name))
    return find(node) if find else None


def is_piece(node: Node) -> bool:
    """Return whether the node only picks a formula inside a smooth function."""
    return node.name in tables.PIECEWISE.get(node.within or "", ())


def distribution_rule(node: Node) -> Rule:
    """Return the rule for an incomplete gamma or beta function.

    At an end of the support it takes the slope just inside. JAX's is NaN there, and so at every
    point that `clip` has moved there.
    """

    def exact(*inputs: Array) -> Array:
        *shapes, y = inputs
        is_last = (y == 1) & (node.name == "regularized_incomplete_beta")
        inward = (y == 0).astype(y.dtype) - is_last.astype(y.dtype)
        value = node.function(*shapes, y + inward * jnp.finfo(y.dtype).eps)
        end = 1 - y if node.name == "igammac" else y
        return jnp.where(inward == 0, value, value - lax.stop_gradient(value - end))

    return Rule(node.inputs, exact)


def exponential_integral_rule(node: Node) -> Rule:
    """Return the rule for the exponential integral Eₙ, as its second-order Taylor model.

    JAX cannot compile the second derivative, which follows from x·E′ = (n − 1)·E − e⁻ˣ.
    """
    (operation,) = node.inputs

    def exact(*inputs: Array) -> Array:
        *constants, x = lax.stop_gradient(inputs)
        value, slope = jax.jvp(
            lambda x: operation.function(*constants, x)[0], (x,), (jnp.ones_like(x),)
        )
        order = jnp.round((x * slope + jnp.exp(-x)) / value) + 1
        curvature = jnp.nan_to_num(((order - 2) * slope + jnp.exp(-x)) / x)
        change = inputs[-1] - x
        return value + change * (slope + change * curvature / 2)

    return Rule(operation.inputs, exact)


def whole_entropy_rule(node: Node) -> Rule:
    """Return the rule of `_entropy` for a `rel_entr` or `kl_div` with a custom derivative."""
    (operation,) = node.inputs

    def exact(p: Array, q: Array) -> Array:
        is_zero, ones = (p == 0) & (q >= 0), jnp.ones_like(p * q)
        value = operation.function(jnp.where(is_zero, 1, p), jnp.where(is_zero, 1, q))[0]
        at_zero = operation.function(0 * ones, ones)[0] * q + math.log(jnp.finfo(p.dtype).tiny) * p
        return jnp.where(is_zero, at_zero, value)

    return Rule(operation.inputs, exact)


def _ordered(node: Node) -> Rule:
    """Return a min or max that selects one input at a tie, which keeps the Hessian correct."""
    if node.name == "min":
        return Rule(node.inputs, lambda a, b: jnp.where(a <= b, a, b))
    return Rule(node.inputs, lambda a, b: jnp.where(a <= b, b, a))


def _floored_norm(node: Node) -> Rule | None:
    """Rewrite where(norm ≤ floor, floor, norm) as max(norm, floor)."""
    test = node.inputs[0]
    if test.name != "le" or test.shape != node.shape:
        return None
    return same_as(build("max", jnp.maximum, node, *test.inputs))


def _survival(node: Node) -> Rule | None:
    """Rewrite where(y < 0, 1, Q(a, y)) as Q(a, max(y, 0))."""
    test, tail = node.inputs[:2]
    if test.name != "lt" or tail.name != "igammac" or not test.facts.varies:
        return None
    a, y = tail.inputs
    return same_as(with_inputs(tail, a, build("max", jnp.maximum, y, y, test.inputs[1])))


def _general_case(node: Node) -> Rule | None:
    """Drop a special case that is 0 where the general formula is 0 too."""
    return same_as(node.inputs[1]) if node.inputs[2].facts.constant == 0 else None


def _mean_of_nothing(node: Node) -> Rule | None:
    """Treat the test in where(isnan(mean) & ~any(isnan(a)), 0, mean) as independent of x.

    It tests only whether the mask is empty.
    """
    test = node.inputs[0]
    if test.name != "and" or not test.facts.varies or node.inputs[2].facts.constant != 0:
        return None
    return same_as(with_inputs(node, replace(test, facts=Facts()), *node.inputs[1:]))


def _box_cox(node: Node) -> Rule | None:
    """Return a rule for (exp(λ·l) − 1)/λ that is smooth at λ = 0, where the value is l."""
    test, general, logarithm = node.inputs
    test = unspread(test)
    if test.name != "eq" or not test.inputs[0].facts.moves or plain(general).name != "div":
        return None

    def exact(power: Array, logarithm: Array) -> Array:
        z = power * logarithm
        is_small = jnp.abs(z) < 0.1
        small, large = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
        series = sum(small**k / math.factorial(k + 1) for k in range(10))
        return jnp.where(
            is_small, logarithm * series, jnp.expm1(large) / jnp.where(is_small, 1, power)
        )

    return Rule((test.inputs[0], logarithm), exact)


def _zero_tests(node: Node, depth: int) -> Iterator[Node]:
    """Return the values that depend on x and are compared with 0 on the way to the node."""
    if node.name == "eq" and node.inputs[0].facts.moves and node.inputs[1].facts.constant == 0:
        yield node.inputs[0]
    elif depth and (node.has(jnp.bool_) or node.name in ("mul", "select_n", "sub")):
        for each in map(plain, node.inputs):
            yield from _zero_tests(each, depth - 1)


def _entropy(node: Node) -> Rule | None:
    """Return a rule that gives p·log p, at p = 0, its slope at the smallest normal float."""
    p = next(_zero_tests(node, 4), None)
    if p is None or not node.written:
        return None

    def exact(value: Array, p: Array) -> Array:
        return value + math.log(jnp.finfo(p.dtype).tiny) * jnp.where(p == 0, p, 0)

    same = replace(node, written=False)
    if node.name == "mul":  # of p and where(p = 0, 0, log p) − log q
        factor = plain(node.inputs[1])
        if factor.name != "sub" or plain(factor.inputs[0]).name != "select_n":
            return None
        logarithm = build("log", _logarithm, p, p)
        same = with_inputs(node, node.inputs[0], with_inputs(factor, logarithm, factor.inputs[1]))
    return Rule((same, p), exact)


def _logarithm(p: Array) -> Array:
    return jnp.log(jnp.where(p == 0, 1, p))


def _weighted_exponential(node: Node) -> Rule | None:
    """Give exp(where(b ≠ 0, a, −∞) − m)·b the slope exp(a − m) in b, also at b = 0."""
    term, weight = node.inputs
    if term.name != "exp" or term.inputs[0].name != "sub":
        return None
    masked, shift = term.inputs[0].inputs
    if plain(masked).name != "select_n" or not weight.facts.moves:
        return None
    test, _, a = plain(masked).inputs
    if unspread(test).name != "ne":
        return None

    def exact(a: Array, shift: Array, b: Array) -> Array:
        largest = math.log(jnp.finfo(a.dtype).max) / 4
        return b * jnp.exp(jnp.where((b != 0) | (a - shift < largest), a - shift, largest))

    return Rule((a, shift, weight), exact)


_RULES: dict[tuple[str, str], Callable[[Node], Rule | None]] = {
    ("_classification.kl_divergence", "mul"): _entropy,
    ("_ranking._safe_reduce", "select_n"): _mean_of_nothing,
    ("betaln.betaln", "max"): _ordered,
    ("betaln.betaln", "min"): _ordered,
    ("binom.logpmf", "select_n"): _general_case,
    ("gamma.sf", "select_n"): _survival,
    ("numerics.safe_norm", "select_n"): _floored_norm,
    ("numerics.safe_root_mean_squares", "select_n"): _floored_norm,
    ("special.boxcox", "select_n"): _box_cox,
    ("special.boxcox1p", "select_n"): _box_cox,
    ("special.logsumexp", "mul"): _weighted_exponential,
    ("special.rel_entr", "select_n"): _entropy,
}
