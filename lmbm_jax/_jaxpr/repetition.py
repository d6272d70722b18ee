"""The Python loops that tracing has unrolled are found as runs of equations that repeat."""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lmbm_jax._jaxpr.equations import Listing, bodies, library_callers, walk
from lmbm_jax._jaxpr.fingerprint import equation_key, is_own_rule, value_key

# A shorter loop compiles soon enough as it is written.
FEWEST_TURNS = 16
# The most entries that one value may have in all the turns together.
_MOST_ENTRIES = 2**22
# The search stops after this many periodic runs that are not loops.
_MOST_FAILURES = 32


class Outside(NamedTuple):
    """An operand from before the loop: one value for all the turns, or one for each."""

    values: tuple[int, ...]


class Inside(NamedTuple):
    """An operand that the body computes, in the same turn or `len(first)` turns earlier."""

    step: int
    result: int
    first: tuple[int, ...] = ()  # the values that the first turns read in its place


Operand = Outside | Inside


class Loop(NamedTuple):
    start: int  # its first equation
    turns: int
    operands: tuple[tuple[Operand, ...], ...]  # for each step of the body

    @property
    def period(self) -> int:
        return len(self.operands)

    @property
    def rows(self) -> range:
        return range(self.start, self.start + self.turns * self.period)


class Numbered:
    """A listing whose values are known by numbers. Equal literals have the same number."""

    def __init__(self, listing: Listing) -> None:
        self.equations = listing.equations
        self.atoms: list[Any] = []
        self._numbers: dict[Hashable, int] = {}
        self.arguments = list(map(self._number, listing.constants + listing.inputs))
        self.reads = [list(map(self._number, each.invars)) for each in self.equations]
        self.writes = [list(map(self._number, each.outvars)) for each in self.equations]
        self.outputs = list(map(self._number, listing.outputs))
        self.makers = {
            value: (row, at)
            for row, values in enumerate(self.writes)
            for at, value in enumerate(values)
        }
        self.last_reads = {value: row for row, values in enumerate(self.reads) for value in values}
        self.last_reads |= dict.fromkeys(self.outputs, len(self.equations))

    def _number(self, atom: Any) -> int:
        key = (atom.aval, value_key(atom.val)) if isinstance(atom, core.Literal) else atom
        if key not in self._numbers:
            self._numbers[key] = len(self.atoms)
            self.atoms.append(atom)
        return self._numbers[key]


def may_repeat(equations: Any) -> bool:
    counts = Counter(each.primitive for each in equations)
    return max(counts.values(), default=0) >= FEWEST_TURNS


def loops(code: Numbered) -> list[Loop]:
    """Return loops that do not overlap. Of nested ones, the outer one is taken."""
    found, is_free, failures = [], np.ones(len(code.equations), bool), 0
    for _, period, first, last in sorted(_periodic(_kinds(code))):
        for start, end in _runs(is_free[first:last], FEWEST_TURNS * period) + first:
            start += _best_cut(code, start, end, period)
            # The first turn may compute what all the others read.
            attempts = (_loop(code, at, end, period) for at in (start, start + period))
            if (loop := next(filter(None, attempts), None)) is not None:
                found.append(loop)
                is_free[loop.start : loop.rows.stop] = False
            elif (failures := failures + 1) > _MOST_FAILURES:
                return found
    return found


def _kinds(code: Numbered) -> np.ndarray:
    """Give the same number to equations that can be one step of a loop's body.

    They must also agree on whether the first output needs them. Otherwise a derivative would pass
    through values that it never met before, and that may not be finite.
    """
    numbers: dict[Hashable, int] = {}
    kinds, needed = [], set(code.outputs[:1])
    for row, equation in reversed(list(enumerate(code.equations))):
        if is_needed := not needed.isdisjoint(code.writes[row]):
            needed.update(code.reads[row])
        key = (_operation(equation), is_needed) if _can_be_batched(equation) else row
        kinds.append(numbers.setdefault(key, len(numbers)))
    return np.array(kinds[::-1])


def _operation(equation: core.JaxprEqn) -> Hashable:
    """Return a key for the operation. Slices of one shape have the same key wherever they start."""
    is_window = equation.primitive.name == "slice" and set(equation.params["strides"] or ()) <= {1}
    avals = tuple(atom.aval for atom in (*equation.invars, *equation.outvars))
    return "slice" if is_window else equation_key(equation), avals, *library_callers(equation)


def _can_be_batched(equation: core.JaxprEqn) -> bool:
    """Return whether `vmap` preserves what the equation does.

    It may not for branches, callbacks, custom rules and some generators of random numbers.
    """

    def is_plain(each: core.JaxprEqn) -> bool:
        name, avals = each.primitive.name, [atom.aval for atom in each.invars]
        if name in ("cond", "ffi_call", "pure_callback", "rng_bit_generator", "while"):
            return False
        dtypes = [getattr(aval, "dtype", float) for aval in avals]
        keys = {str(each) for each in dtypes if jnp.issubdtype(each, jax.dtypes.prng_key)}
        return keys <= {"key<fry>"} and not is_own_rule(each)

    inner = itertools.chain.from_iterable(map(walk, bodies(equation)))
    return not equation.effects and is_plain(equation) and all(map(is_plain, inner))


def _periodic(kinds: np.ndarray) -> Iterator[tuple[int, int, int, int]]:
    """Yield the negated length, the period and the two ends of each periodic run."""
    for period in range(1, len(kinds) // FEWEST_TURNS + 1):
        for start, end in _runs(kinds[period:] == kinds[:-period], (FEWEST_TURNS - 1) * period):
            yield int(start - end - period), period, int(start), int(end + period)


def _runs(holds: np.ndarray, shortest: int) -> np.ndarray:
    """Return the start and the end of each long run of True."""
    ends = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    return ends[ends[:, 1] - ends[:, 0] >= shortest]


def _best_cut(code: Numbered, start: int, end: int, period: int) -> int:
    """Return where a turn should begin, so that the fewest values pass from one to the next."""
    middle, live = start + (end - start) // period // 2 * period, np.zeros(period, int)
    readers = {v: row for row in range(middle, middle + 2 * period) for v in code.reads[row]}
    for value, reader in readers.items():
        if middle <= (row := code.makers.get(value, (-1,))[0]) < middle + period:
            np.add.at(live, (np.arange(row + 1, reader + 1) - middle) % period, 1)
    return int(np.argmin(live))


def _loop(code: Numbered, start: int, end: int, period: int) -> Loop | None:
    """Return the loop, if each turn reads its operands from the same places."""
    start, turns, body = int(start), int(end - start) // period, []
    if turns < FEWEST_TURNS - 2:
        return None
    for step in range(period):
        rows = range(start + step, start + turns * period, period)
        columns = list(zip(*(code.reads[row] for row in rows), strict=True))
        operands = [_operand(code, start, period, column) for column in columns]
        stacked = [*code.writes[rows[0]], *(each[0] for each in columns if len(set(each)) > 1)]
        size = max((code.atoms[each].aval.size for each in stacked), default=0)
        if None in operands or turns * size > _MOST_ENTRIES:
            return None
        body.append(tuple(operands))
    return Loop(start, turns, tuple(body))


def _operand(code: Numbered, start: int, period: int, values: tuple[int, ...]) -> Operand | None:
    makers = [code.makers.get(value, (-1, 0)) for value in values]
    lag = sum(row < start for row, _ in makers)
    if lag == len(values):
        return Outside(values if len(set(values)) > 1 else values[:1])
    row, result = makers[lag]
    expected = [(row + turn * period, result) for turn in range(len(values) - lag)]
    is_regular = start <= row < start + period and makers[lag:] == expected
    return Inside(row - start, result, values[:lag]) if is_regular else None
