"""The rule for a `where` whose branches meet, and for its spellings with a sign or a mask.

If p(b) = q(b), then where(a > b, p(a), q(a)) = p(max(a, b)) + q(min(a, b)) − p(b), and the only
kink left is that of the maximum. Either of a and b may be the one that depends on x.

Whether the branches meet is tested in NumPy, so that a pass holds whatever the data. Random numbers
can verify an analytic formula, but would miss a rare case such as `label == 1`. So a value that
switches with the data is an unknown of its own, and unknown tests take every set of truth values.
"""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lmbm_jax._jaxpr import subgradients
from lmbm_jax._jaxpr.facts import plain, unspread
from lmbm_jax._jaxpr.graph import Facts, Node
from lmbm_jax._jaxpr.rewriting import Rule, build, build_pair, same_as, with_inputs

_SAMPLES = 256
_TESTS = 8  # the most unknown tests in a `where`; each doubles the samples
_NODES = 96  # the most operations of a `where` that are examined
_REACH = 4  # the most operations between a product and a sign or mask in one of its factors

_NOISE = 2 * np.finfo(float).eps

_COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ge", "gt", "le", "lt", "ne")}

# Continuous operations with finite slopes on their domains, or with a rule that makes them so,
# and the parts of a nested `where`.
_NUMPY: dict[str, Callable[..., Any]] = _COMPARISONS | {
    "abs": np.abs,
    "add": np.add,
    "and": np.logical_and,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "broadcast_in_dim": lambda z: z,
    "convert_element_type": lambda z: z + 0.0,
    "cos": np.cos,
    "cosh": np.cosh,
    "div": np.divide,
    "erf": np.vectorize(math.erf),
    "erfc": np.vectorize(math.erfc),
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "integer_pow": np.power,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda z: 1 / (1 + np.exp(-z)),
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "neg": np.negative,
    "not": np.logical_not,
    "or": np.logical_or,
    "pow": np.power,
    "reshard": lambda z: z,
    "select_n": lambda test, no, yes: np.where(test, yes, no),
    "sign": np.sign,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tanh": np.tanh,
}
_SWITCHING = {*_COMPARISONS, "abs", "and", "max", "min", "or", "sign"}
# What is followed of the integers that are made from a mask, as in 2·(z > 0) − 1.
_COUNTING = ("add", "broadcast_in_dim", "convert_element_type", "mul", "neg", "select_n", "sub")


class _Comparison(NamedTuple):
    """A test of the form `relation(a, b)`, or its negation."""

    relation: Callable[[Any, Any], Any]
    negated: bool
    a: Node
    b: Node

    def holds(self, side: int) -> bool:
        """Return whether the test holds when a − b has the given sign."""
        return self.relation(side, 0) != self.negated

    def swapped(self) -> "_Comparison":
        return _Comparison(lambda a, b: self.relation(b, a), self.negated, self.b, self.a)


def where_rule(node: Node) -> Rule | None:
    if node.has(jnp.floating) and (chain := _chained(node)) is not None:
        return same_as(chain)
    if not node.has(jnp.floating) or not _is_open(node):
        return None
    test = node.inputs[0]
    if test.name in ("and", "or") and test.facts.varies:
        return same_as(_nested(node))
    return _meeting_rule(node, _comparisons(test))


def _nested(node: Node) -> Node:
    """Return a `where` on two tests, as one `where` inside another.

    A test on the data goes outside.
    """
    test, no, yes = node.inputs
    outer, inner = sorted(test.inputs, key=lambda each: each.facts.varies)
    undecided = build("select_n", _select, node, inner, no, yes)
    branches = (no, undecided) if test.name == "and" else (undecided, yes)
    return build("select_n", _select, node, outer, *branches)


def _chained(node: Node) -> Node | None:
    """Return a `jnp.select` as a chain of `where`s, or None if the node is not one."""
    index, result, *choices = node.inputs
    if index.name != "argmax" or not index.facts.varies or tuple(index.params["axes"]) != (0,):
        return None
    stack = index.inputs[0]
    if stack.name != "stack" or stack.params["axis"] != 0 or not stack.has(jnp.bool_):
        return None
    never, *tests = stack.inputs
    if unspread(never).name != "literal" or np.any(unspread(never).function()):
        return None
    if len(tests) != len(choices):
        return None
    for test, choice in reversed(list(zip(tests, choices, strict=True))):
        result = build("select_n", _select, node, test, result, choice)
    return result


def _select(test: Any, no: Any, yes: Any) -> Any:
    return jnp.where(test, yes, no)


def indicator_rule(node: Node) -> Rule | None:
    """Return the rule for sign(z)·z, z·(τ − (z < 0)), and a sum of two masked branches."""
    if not node.has(jnp.floating):
        return None
    found = [list(_indicators(each, _REACH)) for each in node.inputs]
    if node.name == "add" and not all(found):
        return None
    return _meeting_rule(node, (each for steps in found for step in steps for each in _steps(step)))


def _indicators(node: Node, reach: int) -> Iterator[Node]:
    if not node.facts.varies or node.has(jnp.bool_) or not _is_open(node):
        return
    if node.name == "select_n":
        if node.inputs[0].facts.varies and where_rule(node) is None:
            yield node
    elif node.name == "sign" or node.inputs[0].has(jnp.bool_):
        yield node
    elif reach and node.name in ("abs", "add", "convert_element_type", "mul", "neg", "sub"):
        for each in node.inputs:
            yield from _indicators(each, reach - 1)


def _steps(node: Node) -> Iterator[_Comparison]:
    """Return the comparisons at which a `where`, a sign, or a mask turned into numbers switches."""
    if node.name == "sign":
        z = plain(node.inputs[0])
        yield _Comparison(operator.gt, False, z, _filled(z, 0.0))
    elif node.name in ("select_n", "convert_element_type") and node.inputs[0].has(jnp.bool_):
        yield from _comparisons(node.inputs[0])


def _meeting_rule(node: Node, comparisons: Iterator[_Comparison]) -> Rule | None:
    def rank(comparison: _Comparison) -> tuple[bool, bool]:
        a, b = comparison.a, comparison.b
        return np.broadcast_shapes(a.shape, b.shape) != a.shape, not a.facts.moves

    for comparison in sorted(comparisons, key=rank):
        a, b = comparison.a, comparison.b
        if (a.facts.moves or b.facts.moves) and a.has(jnp.floating) and a.facts.constant is None:
            where = _Where(node, comparison)
            with np.errstate(all="ignore"):
                if where.branches_meet():
                    return where.rule()
    return None


def _comparisons(test: Node) -> Iterator[_Comparison]:
    """Return the ways to read a test as a comparison of a with b."""
    negated = False
    while test.name in ("not", "broadcast_in_dim", "convert_element_type", "reshard"):
        if not _is_open(test):
            return
        negated ^= test.name == "not"
        test = test.inputs[0]
    if test.name not in _COMPARISONS:
        return
    direct = _Comparison(_COMPARISONS[test.name], negated, *map(plain, test.inputs))
    for comparison in (direct, direct.swapped()):
        yield comparison
        if comparison.a.name == "sub" and comparison.b.facts.constant == 0:
            first, second = map(plain, comparison.a.inputs)
            yield comparison._replace(a=first, b=second)
            yield comparison._replace(a=first, b=second).swapped()


def _is_open(node: Node) -> bool:
    """Return whether the node is an elementwise operation that `_NUMPY` can evaluate."""
    counts = node.has(jnp.signedinteger) and node.dtype.itemsize >= 4 and node.facts.varies
    is_real = node.has(jnp.floating) or node.has(jnp.bool_)
    if node.name not in (_COUNTING if counts else _NUMPY if is_real else ()):
        return False
    if any(each.has(jnp.complexfloating) for each in node.inputs):
        return False
    first = node.inputs[0]
    match node.name:
        case "broadcast_in_dim":
            return first.shape == () or len(first.shape) == len(node.shape)
        case "convert_element_type":
            retyped = counts and first.dtype == node.dtype
            return node.has(jnp.floating) or first.has(jnp.bool_) or retyped
        case "pow":
            return first.facts.constant != 0  # 0 ** z jumps at z = 0
        case "select_n":
            return len(node.inputs) == 3 and first.has(jnp.bool_)
    return True


class _Where:
    """A `where`, seen as a function of the a of its comparison on either side of b."""

    def __init__(self, node: Node, comparison: _Comparison) -> None:
        self.node, self.comparison = node, comparison
        self.a, self.b = comparison.a, comparison.b
        # A sum of squares is never below 0, so a test against 0 is a test of equality.
        level = self.b.facts.constant
        self.one_sided = level is not None and level <= self.a.facts.lower
        self.equality = self.one_sided or comparison.holds(1) == comparison.holds(-1)
        self.sides = (1, 0) if self.equality else (1, -1)
        # The branches of Huber's function use both r and a = |r|.
        real_magnitude = self.a.name == "abs" and self.a.inputs[0].has(jnp.floating)
        self.signed = plain(self.a.inputs[0]) if real_magnitude else None
        self.opened: set[Node] = set()
        self._reaches: dict[Node, bool] = {}
        queue, levels, tests = [node, self.b], [1.0], {}
        for each in queue:
            if each.facts.constant is not None:
                levels.append(abs(each.facts.constant))
            elif each in (self.a, self.signed) or each in self.opened:
                continue
            elif _is_open(each) and len(self.opened) < _NODES and not self._is_unknown(each):
                self.opened.add(each)
                queue += each.inputs
            elif each.has(jnp.bool_):
                tests.setdefault(each, len(tests))
        self.tests: dict[Node, int] = tests
        self.samples = _SAMPLES * 2 ** min(len(tests), _TESTS)
        self.levels = [level for level in levels if 0 < level < np.inf]
        self.random = np.random.default_rng(0)
        self.draws: dict[Node, np.ndarray] = {}
        self.is_perturbed = False  # whether each operation is given a rounding error

    def _is_unknown(self, node: Node) -> bool:
        """Return whether the node switches, and on something other than where a is."""
        if node.name not in _SWITCHING or all(e.facts.constant is not None for e in node.inputs):
            return False
        return not (node.facts.varies and self._reaches_a(node, _NODES))

    def _reaches_a(self, node: Node, depth: int) -> bool:
        if node not in self._reaches:
            inputs = node.inputs if depth and _is_open(node) else ()
            found = node in (self.a, self.signed)
            self._reaches[node] = found or any(self._reaches_a(each, depth - 1) for each in inputs)
        return self._reaches[node]

    def _branch(self, node: Node, side: int) -> Node | None:
        """Return what a `where`, sign or mask on this same comparison gives on the given side."""
        for other in _steps(node):
            level = other.b.facts.constant
            same_level = level is not None and level == self.b.facts.constant
            if other.a is self.a and (other.b is self.b or same_level):
                if node.name == "select_n":
                    return node.inputs[1 + other.holds(side)]
                return _filled(node, float(side if node.name == "sign" else other.holds(side)))
        return None

    def _draw(self, node: Node) -> np.ndarray:
        """Return random values of all signs and sizes, many near the expression's constants."""
        if node in self.tests:
            return (np.arange(self.samples) >> self.tests[node]) % 2 == 1
        if node not in self.draws:
            choose = partial(self.random.choice, size=self.samples)
            spread = choose([0.3, 3.0]) * self.random.normal(size=self.samples)
            values = choose(self.levels) * np.exp(spread)
            self.draws[node] = values * choose([-1, 1]) if node.facts.lower < 0 else values
        return self.draws[node]

    def _sample(self, node: Node, side: int, known: dict[Node, Any]) -> Any:
        if node not in known:
            if node.facts.constant is not None:
                known[node] = np.full(self.samples, node.facts.constant)
            elif node not in self.opened:
                known[node] = self._draw(node)
            elif (branch := self._branch(node, side)) is not None:
                known[node] = self._sample(branch, side, known)
            else:
                inputs = [self._sample(each, side, known) for each in node.inputs]
                extra = [float(node.params["y"])] if node.name == "integer_pow" else []
                known[node] = _NUMPY[node.name](*inputs, *extra)
                if self.is_perturbed and node.has(jnp.floating):
                    known[node] = known[node] * self.random.normal(1, _NOISE, self.samples)
        return known[node]

    def _value(self, side: int, a: np.ndarray, sign: int = 1) -> np.ndarray:
        known = {self.a: a} if self.signed is None else {self.a: a, self.signed: sign * a}
        return self._sample(self.node, side, known)

    def _same_on_both_sides(self, b: np.ndarray) -> bool:
        """Return whether the branch for a > b is also the one for a < b.

        It may not be if a test of equality encloses another test.
        """
        below = b - np.abs(self._draw(self.a))
        return self.one_sided or np.array_equal(self._value(1, below), self._value(-1, below), True)

    def _rounding(self, b: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Estimate the rounding error of the branches by perturbing each operation.

        Their size alone would underestimate it where terms cancel.
        """
        self.is_perturbed = True
        perturbed = np.array([[self._value(side, b) for side in self.sides] for _ in range(4)])
        self.is_perturbed = False
        return np.nan_to_num(np.abs(perturbed - at), posinf=0).max(axis=0).sum(axis=0)

    def branches_meet(self) -> bool:
        if len(self.tests) > _TESTS:
            return False
        reached: dict[Node, Any] = {}
        b = self._sample(self.b, 1, reached)
        if self.a in reached or self.signed in reached:
            return False
        if self.equality and not self._same_on_both_sides(b):
            self.equality, self.sides = False, (1, -1)
        if self.signed is not None:
            a = np.abs(self._draw(self.a))
            for side in self.sides:
                if not np.array_equal(self._value(side, a), self._value(side, a, -1), True):
                    self.signed = None  # not even in r, which is then an unknown like any other
                    break
        # Each branch is also taken just inside its side, to see a jump at b, and a little
        # further in, to see how much rounding in b and in the constants can explain.
        rounding = max(float(jnp.finfo(each.dtype).eps) for each in (self.node, self.a))
        step = rounding * np.abs(b) + 1e-100
        at, near, far = (
            np.array([self._value(side, b + side * steps * step) for side in self.sides])
            for steps in (0, 1, 16)
        )
        tolerance = np.sum(np.abs(far - near) + 8 * rounding * np.abs(at), axis=0)
        tolerance += 8 * self._rounding(b, at)
        error = np.abs(at[0] - at[1]) + np.sum(np.abs(near - at), axis=0)
        error += np.abs(self._value(0, b) - at[1])  # the value at b itself may be a third one
        defined = np.isfinite(at).any(axis=0)
        return bool(defined.any() and np.all((np.isfinite(error) & (error <= tolerance))[defined]))

    def _rebuild(self, side: int, a: Node | None) -> Node:
        """Return the branch on one side, with another value for a if one is given."""
        known = {} if a is None else {each: a for each in (self.a, self.signed) if each is not None}

        def rebuild(node: Node) -> Node:
            if node not in known:
                if node not in self.opened:
                    known[node] = node
                elif (branch := self._branch(node, side)) is not None:
                    known[node] = rebuild(branch)
                else:
                    known[node] = _entrywise(node, *map(rebuild, node.inputs))
            return known[node]

        return rebuild(self.node)

    def _with_nans(self, kinked: Node, flat: Node, side: int) -> Node:
        """Return `kinked`, but `flat` where a NaN in a or b selects that branch as written."""
        if self.comparison.holds(side) != self.comparison.negated:
            return kinked
        like = replace(self.node, dtype=np.dtype(bool))
        test = build("unordered", lambda a, b: jnp.isnan(a) | jnp.isnan(b), like, self.a, self.b)
        test.facts = Facts()
        return build("select_n", _select, self.node, test, kinked, flat)

    def rule(self) -> Rule:
        if self.equality:
            return same_as(self._rebuild(1, None))
        a = _spread(self.a, np.broadcast_shapes(self.a.shape, self.b.shape))
        upper, lower = build_pair("split_at", subgradients.split_at, a, self.b)
        upper.facts = upper.facts._replace(lower=max(self.a.facts.lower, self.b.facts.lower))
        above, below = self._rebuild(1, upper), self._rebuild(-1, lower)
        # A branch that ignores a is the common value p(b) itself.
        if below is self._rebuild(-1, upper):
            return same_as(self._with_nans(above, below, -1))
        if above is self._rebuild(1, lower):
            return same_as(self._with_nans(below, above, 1))
        b = build("add", jnp.add, a, self.b, _filled(a, 0.0))
        meeting = min((self._rebuild(side, b) for side in self.sides), key=_new_nodes)
        return Rule((above, below, meeting), _join)


def _spread(node: Node, shape: tuple[int, ...]) -> Node:
    if node.shape == shape:
        return node
    like = replace(node, shape=shape)
    return build("broadcast_in_dim", partial(jnp.broadcast_to, shape=shape), like, node)


def _entrywise(node: Node, *inputs: Node) -> Node:
    """Return the same operation on inputs that may have been broadcast to the shape of a − b."""
    if all(new.shape == old.shape for new, old in zip(inputs, node.inputs, strict=True)):
        return with_inputs(node, *inputs)
    shape = np.broadcast_shapes(node.shape, *(each.shape for each in inputs))
    if node.name == "broadcast_in_dim":
        return _spread(inputs[0], shape)
    return with_inputs(replace(node, shape=shape), *(_spread(each, shape) for each in inputs))


def _filled(like: Node, level: float) -> Node:
    """Return a constant that is sharded as the given value is."""
    filled = build("full_like", lambda value: jnp.full_like(value, level), like, like)
    filled.facts = Facts(lower=level, constant=level)
    return filled


def _new_nodes(node: Node) -> int:
    nodes = [node]
    for each in nodes:
        nodes += [
            other
            for other in dict.fromkeys(each.inputs)
            if not other.written and other not in nodes
        ]
    return len(nodes)


def _join(above: Any, below: Any, meeting: Any) -> Any:
    """Return above + below − meeting, subtracting from the nearer branch to limit rounding."""
    first, second = above - meeting, below - meeting
    return jnp.where(jnp.abs(first) < jnp.abs(second), below + first, above + second)
