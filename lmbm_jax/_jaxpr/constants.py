"""Values are taken out of a jaxpr, so that one compiled program serves for other values too."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lmbm_jax._jaxpr.equations import Listing, bind, bodies, is_jaxpr, library_name, unpack
from lmbm_jax._jaxpr.replay import OPENABLE, opened, replay

Place = tuple[int, int]  # of a number in a listing: the equation, and which of its inputs

_ARITHMETIC = ("add", "div", "mul", "sub")


def hoisted(jaxpr: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Return the same program, with the constants of its jitted helpers among its own."""
    if not any(map(_holds_constants, unpack(jaxpr)[0].eqns)):
        return jaxpr
    return jax.make_jaxpr(partial(replay, _hoist, jaxpr))(*jaxpr.in_avals)


def _hoist(equation: core.JaxprEqn, *inputs: Any) -> Any:
    run = partial(opened, _hoist) if _holds_constants(equation) else bind
    return run(equation, *inputs)


def _holds_constants(equation: core.JaxprEqn) -> bool:
    """Return whether a body of the equation has constants, other than JAX's own fixed tables."""
    return equation.primitive.name in OPENABLE and any(
        (len(constants) and library_name(owner) is None) or any(map(_holds_constants, owner.eqns))
        for owner, constants in map(unpack, bodies(equation))
    )


def coefficients(listing: Listing) -> list[Place]:
    """Return the places of the finite real literals in arithmetic on the inputs or constants."""
    reached, places = {*listing.constants, *listing.inputs}, []
    for row, equation in enumerate(listing.equations):
        if not any(isinstance(atom, core.Var) and atom in reached for atom in equation.invars):
            continue
        reached.update(equation.outvars)
        if equation.primitive.name in _ARITHMETIC:
            places += [(row, at) for at, atom in enumerate(equation.invars) if _is_real(atom)]
    return places


def _is_real(atom: Any) -> bool:
    aval: Any = atom.aval
    is_float = isinstance(atom, core.Literal) and jnp.issubdtype(aval.dtype, jnp.floating)
    return is_float and bool(np.isfinite(atom.val))


def number_at(listing: Listing, place: Place) -> np.ndarray:
    atom: Any = listing.equations[place[0]].invars[place[1]]
    return np.array(atom.val, atom.aval.dtype)


def lifted(listing: Listing, places: Sequence[Place]) -> Listing:
    """Return the listing with a new constant in place of each of these literals."""
    result, equations = copy.copy(listing), list(listing.equations)
    for row, at in places:
        atoms = list(equations[row].invars)
        atoms[at] = variable = core.Var(atoms[at].aval)
        equations[row] = equations[row].replace(invars=atoms)
        result.constants += (variable,)
    result.equations = tuple(equations)
    return result


def first_equals(values: Sequence[Any]) -> tuple[int, ...]:
    """Return for each value the index of the first NumPy array that equals it, or its own index.

    Equal arrays arise when an expression such as `t[:, None]` is written twice.
    """
    seen: dict[Any, list[int]] = {}
    firsts = list(range(len(values)))
    for index, value in enumerate(values):
        if isinstance(value, np.ndarray):
            alike = seen.setdefault((value.shape, value.dtype, value.flat[:16].tobytes()), [])
            equal = (at for at in alike if values[at].tobytes() == value.tobytes())
            firsts[index] = next(equal, index)
            alike += [index] * (firsts[index] == index)
    return tuple(firsts)


def merged(listing: Listing, firsts: Sequence[int]) -> Listing:
    """Return the listing with each constant read from the first one that equals it."""
    same = {listing.constants[at]: listing.constants[first] for at, first in enumerate(firsts)}
    return _mapped(
        listing, lambda atom: same.get(atom, atom) if isinstance(atom, core.Var) else atom
    )


def detached(listing: Listing) -> Listing:
    """Return the listing with copies of the NumPy values inside it.

    The originals may be views of the caller's arrays. Or they are JAX's conversions of them, and
    while one of those lives, JAX uses it again even if the array has been edited.
    """
    copies: dict[int, Any] = {}

    def own(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.copy()
        if isinstance(value, core.Literal):
            return core.Literal(own(value.val), value.aval)
        if type(value) in (list, tuple):
            return type(value)(map(own, value))
        if is_jaxpr(value) and id(value) not in copies:
            owner, constants = unpack(value)
            inner = _mapped(Listing(owner), own, own)
            owner = owner.replace(eqns=list(inner.equations), outvars=list(inner.outputs))
            is_closed = owner is not value and isinstance(value, core.ClosedJaxpr)
            copies[id(value)] = (
                core.ClosedJaxpr(owner, own(list(constants))) if is_closed else owner
            )
        return copies.get(id(value), value)

    return _mapped(listing, own, own)


def _mapped(
    listing: Listing, atom: Callable[[Any], Any], param: Callable[[Any], Any] = lambda value: value
) -> Listing:
    result = copy.copy(listing)
    result.equations = tuple(
        equation.replace(
            invars=list(map(atom, equation.invars)),
            params={name: param(value) for name, value in equation.params.items()},
        )
        for equation in listing.equations
    )
    result.outputs = tuple(map(atom, listing.outputs))
    return result
