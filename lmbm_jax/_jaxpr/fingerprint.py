"""Hashable keys that are equal only for jaxprs that compute, and differentiate, alike."""

import contextlib
import hashlib
import re
from collections.abc import Hashable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lmbm_jax._jaxpr.equations import Listing, bind, bodies, is_jaxpr, library_name, unpack
from lmbm_jax._jaxpr.tables import LIBRARY

# The parameters that hold the rules of `custom_jvp` and `custom_vjp`: new objects at each trace.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
# Derivatives of a solution differentiate twice, and a rule may call its own function for ever.
_ORDER = 2
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")
_ADDRESS = re.compile(r"\b0x[0-9a-fA-F]+")

_rule_keys: ContextVar[dict[Hashable, Hashable] | None] = ContextVar("rule_keys", default=None)


class _Identity:
    """A key that compares by identity, and keeps its object alive to prevent address reuse."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


@contextlib.contextmanager
def rules_traced_once() -> Iterator[None]:
    """Cache the keys of custom derivative rules. Nothing that they read may change meanwhile."""
    token = _rule_keys.set({})
    try:
        yield
    finally:
        _rule_keys.reset(token)


def digest(key: Hashable) -> int:
    """Return a 64-bit hash that is the same in every process. A callback counts only by name."""

    def text(part: Any) -> str:
        if type(part) is tuple:
            return f"({','.join(map(text, part))})"
        if isinstance(part, frozenset):
            return text(tuple(sorted(map(text, part))))
        if isinstance(part, _Identity):
            return type(part.value).__qualname__
        return repr(part) if isinstance(part, bytes | int | str) else _ADDRESS.sub("", repr(part))

    return int.from_bytes(hashlib.sha256(text(key).encode()).digest()[:8])


def has_own_rules(listing: Listing) -> bool:
    """Return whether a custom derivative, at any depth, is not one of JAX's."""
    return any(
        is_own_rule(equation) or any(has_own_rules(Listing(body)) for body in bodies(equation))
        for equation in listing.equations
    )


def is_own_rule(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in _CUSTOM and _library_rule(equation) is None


def program_key(listing: Listing, variables: int) -> Hashable:
    """Return the key of a program whose first `variables` inputs are the leaves of x."""
    if not variables or not _sees_zeros(listing):
        return listing_key(listing)
    try:
        return listing_key(listing), value_key(listing.gradient(variables), 0)
    except Exception:
        return listing_key(listing), _Identity(listing)


def _sees_zeros(listing: Listing) -> bool:
    return any(
        _is_stateful(equation) or any(_sees_zeros(Listing(body)) for body in bodies(equation))
        for equation in listing.equations
    )


def _is_stateful(equation: core.JaxprEqn) -> bool:
    """Return whether it is a `custom_vjp` whose rule is told the perturbed inputs, as in Equinox.

    JAX keeps the layout of the residuals from the latest new choice of those inputs, and uses it
    for earlier choices too. So such a rule is only ever traced as part of the gradient in x.
    """
    return equation.primitive.name == "custom_vjp_call" and equation.params["symbolic_zeros"]


def listing_key(listing: Listing, order: int = _ORDER) -> Hashable:
    """Return the key of a listing, with custom derivative rules compared up to the given order."""
    inputs = listing.constants + listing.inputs
    numbers = {variable: number for number, variable in enumerate(inputs)}

    def atom_key(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, value_key(atom.val)
        return numbers[atom]

    equations = []
    for equation in listing.equations:
        equations.append((equation_key(equation, order), *map(atom_key, equation.invars)))
        for variable in equation.outvars:
            numbers.setdefault(variable, len(numbers))
    avals = tuple(variable.aval for variable in inputs)
    return len(listing.constants), avals, tuple(equations), tuple(map(atom_key, listing.outputs))


def equation_key(equation: core.JaxprEqn, order: int = _ORDER) -> Hashable:
    """Return the key of an equation's operation, without its inputs."""
    params, rules = equation.params, None
    if equation.primitive.name in _CUSTOM:
        params = {name: value for name, value in params.items() if name not in _RULES}
        rules = _rules_key(equation, order)
    return equation.primitive, value_key(params, order), value_key(equation.ctx), rules


def value_key(value: Any, order: int = _ORDER) -> Hashable:
    if is_jaxpr(value):
        return listing_key(Listing(value), order), value_key(tuple(unpack(value)[1]))
    if isinstance(value, dict):
        return tuple((name, value_key(item, order)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(value_key(item, order) for item in value)
    if isinstance(value, float | complex):
        return type(value), repr(value)  # tells 0.0 from -0.0, and NaN equals itself
    try:
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        hash(value)
    except (TypeError, RuntimeError):  # unhashable, traced, a random key, or on another host
        return _Identity(value)
    return type(value), value


def _library_rule(equation: core.JaxprEqn) -> str | None:
    name = library_name(equation.params["call_jaxpr"])
    return name if equation.primitive.name == "custom_jvp_call" and name in LIBRARY else None


def _rules_key(equation: core.JaxprEqn, order: int) -> Hashable:
    """Return the key of a custom derivative rule: its name in JAX, or the jaxpr of its pullback."""
    if (name := _library_rule(equation)) is not None:
        return name
    if order == 0 or _is_stateful(equation):
        return None
    rules = tuple(_Identity(value) for name, value in equation.params.items() if name in _RULES)
    known = {} if (shared := _rule_keys.get()) is None else shared
    if (rules, order) not in known:
        known[rules, order] = _pullback_key(equation, order) or rules
    return known[rules, order]


def _pullback_key(equation: core.JaxprEqn, order: int) -> Hashable:
    """Return the key of the rule's pullback, or None if that cannot be traced."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    places = range(equation.params["num_consts"], len(avals))
    floating = [at for at in places if jnp.issubdtype(avals[at].dtype, jnp.inexact)]

    def key_in(moving: list[int]) -> Hashable:
        try:
            jaxpr = jax.make_jaxpr(partial(_pull_back, equation, moving))(*avals)
        except Exception:
            return None
        return value_key(jaxpr, order - 1)

    if (key := key_in(floating)) is not None:
        return key
    # The rule may refuse inputs that the objective never differentiates. It is linear in the rest.
    keys = tuple(key_in([at]) for at in floating)
    return ("apart", keys) if any(keys) or len(floating) <= 2 else None


def _pull_back(equation: core.JaxprEqn, moving: list[int], *inputs: Any) -> Any:
    def floating_outputs(moved: dict[int, Any]) -> list[Any]:
        outputs = bind(equation, *(moved.get(at, each) for at, each in enumerate(inputs)))
        return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

    outputs, pull_back = jax.vjp(floating_outputs, {at: inputs[at] for at in moving})
    return pull_back(outputs)
