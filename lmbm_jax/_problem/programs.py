"""A trace becomes a program and its data. The analysis is cached for code seen before."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from jax.extend import core

from lmbm_jax._jaxpr import Program, constants, forward
from lmbm_jax._jaxpr.constants import Place
from lmbm_jax._jaxpr.equations import Listing
from lmbm_jax._jaxpr.fingerprint import has_own_rules, program_key, rules_traced_once
from lmbm_jax._jaxpr.recent import Recent
from lmbm_jax._jaxpr.rerolling import rerolled

CAPACITY = 64
# Each number that is passed as data costs a transfer at every call.
_MOST_NUMBERS = 32


class _Choice(NamedTuple):
    """How a listing becomes a program."""

    firsts: tuple[int, ...] = ()  # for each constant, the equal one that is read in its place
    places: tuple[Place, ...] = ()  # of the numbers that become data

    def numbers(self, listing: Listing) -> list[Any]:
        return [constants.number_at(listing, place) for place in self.places]

    def read(self, listing: Listing, variables: int) -> Program:
        """Return the program. Of a number that becomes data, it knows at most the sign."""
        nonnegative = tuple(
            len(listing.constants) + index
            for index, (row, at) in enumerate(self.places)
            if listing.equations[row].primitive.name != "sub"
            and constants.number_at(listing, (row, at)) >= 0
        )
        listing = constants.lifted(constants.merged(listing, self.firsts), self.places)
        return Program(forward.reversible(listing, variables), variables, nonnegative)


_known: Recent[Hashable, tuple[_Choice, Program]] = Recent(CAPACITY)
_validated: Recent[Program, Program] = Recent(CAPACITY)


@rules_traced_once()
def program_of(jaxpr: core.ClosedJaxpr, variables: int) -> tuple[Program, list[Any]]:
    """Return the program whose first `variables` inputs are the leaves of x, and its constants."""
    jaxpr = constants.hoisted(jaxpr)
    if (shorter := rerolled(jaxpr)) is None:
        return _program_of(jaxpr, variables)
    found = _program_of(shorter, variables)
    if not found[0].hidden:
        return found
    # A rule may need to know a number that differs from turn to turn, such as an exponent.
    unrolled = _program_of(jaxpr, variables)
    return found if set(found[0].hidden) <= set(unrolled[0].hidden) else unrolled


def _program_of(jaxpr: core.ClosedJaxpr, variables: int) -> tuple[Program, list[Any]]:
    listing, firsts = Listing(jaxpr), constants.first_equals(jaxpr.consts)
    key = variables, program_key(listing, variables), firsts
    choice, program = _known.get(key, lambda: _choose(listing, variables, firsts))
    if program.is_read and has_own_rules(listing):
        # JAX runs a rule when it first needs it, and by then an older one may read other values.
        program = choice.read(constants.detached(listing), variables)
    return program, [*jaxpr.consts, *choice.numbers(listing)]


def _choose(listing: Listing, variables: int, firsts: tuple[int, ...]) -> tuple[_Choice, Program]:
    """Return the choice that turns most numbers into data with the same kinks, and its program."""
    listing = constants.detached(listing)
    read = functools.cache(lambda choice: choice.read(listing, variables))
    best = _Choice()
    if read(best).hidden and len(read(_Choice(firsts)).hidden) < len(read(best).hidden):
        best = _Choice(firsts)
    for places in _candidates(listing):
        choice = best._replace(places=tuple(places))
        if 0 < len(places) <= _MOST_NUMBERS and read(choice).outline == read(best).outline:
            best = choice
            break
    return best, _validated.get(read(best), read(best).validated)


def _candidates(listing: Listing) -> Sequence[list[Place]]:
    """Return the sets to try: all coefficients, then only those of scalars, such as weights."""
    places = constants.coefficients(listing)
    results: list[Any] = [listing.equations[row].outvars[0].aval for row, _ in places]
    return places, [place for place, aval in zip(places, results, strict=True) if not aval.shape]
