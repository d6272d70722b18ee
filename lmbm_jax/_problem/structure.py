"""The Hessian's structure determines its preconditioner and the cost of Newton steps."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lmbm_jax._jaxpr import Program
from lmbm_jax._jaxpr.coupling import Coupling, Limits, hessian_pattern, short_values
from lmbm_jax._metrics.low_rank import LowRank
from lmbm_jax._metrics.preconditioners import Banded, Dense, Equilibration, Preconditioner
from lmbm_jax._problem.layout import Layout
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._strategy import DENSE, SMALL, least_newton_price

# A band may be this wide at any size. A wider one must keep to so many entries, and its
# factorization to so many operations. So must the QR factorization of a low rank beside it.
NARROW, BAND_ENTRIES, BAND_WORK = 16, 2**24, 4e9
# The highest rank beside a band. Above `NARROW`, the rank times n must keep to so many entries.
RANK, RANK_ENTRIES = 4096, 2**26
# The highest rank beside a part without a band, where it saves only some products.
SHORT = 256
# The most entries that a batch of products may give any value of the program.
DENSE_BATCH, BAND_BATCH = 2**21, 2**17
# The cap on `Structure.price`, so that a slow run turns to Newton steps whatever they cost.
HIGHEST_PRICE = 1000
# The entries that a GPU could read while it launches the kernels of a quasi-Newton step. It stands
# for 150 launches of 4 µs at 500 GB/s, and is not a measurement.
LAUNCHES = 2**26


class Structure(NamedTuple):
    preconditioner: Preconditioner | None  # None for no Newton steps
    price: np.int32  # the quasi-Newton steps that cost as much as a subproblem does by Newton steps

    @property
    def has_factors(self) -> bool:
        return self.preconditioner is not None and self.preconditioner.is_factored


def work(objective: Objective) -> int:
    """Estimate the entries that an evaluation reads."""
    return _data_size(objective.program) + breadth(objective.program, objective.layout)


def structure_of(objective: Objective, for_derivatives: bool = False) -> Structure:
    """Return the preconditioner for the objective's Hessian, and the cost of Newton steps.

    Index arrays among the data are used unless `jit` traces them. With `for_derivatives`, the
    Hessian is not split into a band and a low rank.
    """
    given = objective.program, objective.layout, objective.hints.max_dense, for_derivatives
    structure, needs_indices = _without_indices(*given)
    indices = [None if is_traced(a) or eqx.is_inexact_array_like(a) else a for a in objective.data]
    if needs_indices and any(each is not None for each in indices):
        return _choose(*given, indices.__getitem__)
    return structure


def has_traced_indices(objective: Objective) -> bool:
    """Return whether `jit` hides indices, without which the Hessian has no factorization."""
    if not any(is_traced(a) and jnp.issubdtype(a.dtype, jnp.integer) for a in objective.data):
        return False
    given = objective.program, objective.layout, objective.hints.max_dense, False
    structure, needs_indices = _without_indices(*given)
    return needs_indices and not structure.has_factors


@functools.lru_cache(maxsize=16)
def _without_indices(
    program: Program, layout: Layout, dense: int, for_derivatives: bool
) -> tuple[Structure, bool]:
    asked: list[int] = []
    return _choose(program, layout, dense, for_derivatives, asked.append), bool(asked)


def _choose(
    program: Program, layout: Layout, dense: int, for_derivatives: bool, data: Callable[[int], Any]
) -> Structure:
    """Choose the structure, with a dense Hessian for at most `dense` variables."""
    size, highest = layout.size, np.int32(HIGHEST_PRICE)
    if any(layout.apart):
        return Structure(Equilibration(), highest)
    widest = breadth(program, layout)
    work = widest + _data_size(program) + 64 * size  # of a quasi-Newton step
    # A batch of products reads the data once, but computes each entry of each value.
    product, batch = max(0.5, 3 * widest / work), max(1, DENSE_BATCH // widest)
    # Where launches take most of a step, the arithmetic of a Hessian is worth fewer steps.
    share = 1 if jax.default_backend() == "cpu" else work / (work + LAUNCHES)
    rank = 0 if for_derivatives else min(RANK, size // 3, max(NARROW, RANK_ENTRIES // size))
    if size > SMALL and (found := _band(program, layout, data, rank)) is not None:
        order, width, coupling = found
        places = None if order is None else np.argsort(order).astype(np.int32)
        banded = Banded(order, places, width, max(1, BAND_BATCH // widest))
        of_band = int(share * (2 * width + width**2 // 16))
        price = min(least_newton_price(size) + of_band, 40 + size // 2)
        # The normal equations compile more slowly and resolve less, so QR is used where it can be.
        is_stored = size * coupling.rank**2 <= BAND_WORK
        products = 2 * coupling.size if is_stored else coupling.size + 4 * coupling.rank
        operations = (size if is_stored else coupling.rank) * coupling.rank**2
        price += int(share * (products * product + operations / work / 2))
        low_rank = LowRank(banded, coupling, coupling.size, coupling.is_mixed, batch, is_stored)
        return Structure(low_rank if coupling.size else banded, np.int32(min(price, highest)))
    if size <= dense:
        price = max(40 + int(share * size * product), least_newton_price(size))
        return Structure(Dense(batch), np.int32(min(price, highest)))
    coupling = program.graph and short_values(*program.graph, min(rank, SHORT))
    if coupling and coupling.size:
        low_rank = LowRank(None, coupling, coupling.size, coupling.is_mixed, batch)
        return Structure(low_rank, highest)
    return Structure(Equilibration(), highest)


def _band(
    program: Program, layout: Layout, data: Callable[[int], Any], rank: int
) -> tuple[np.ndarray | None, int, Coupling] | None:
    """Return an order of the variables, the half-width of the band, and the part of low rank.

    The order is None for the variables' own. The result is None if no narrow band is found.
    """
    size, sizes = layout.size, list(map(math.prod, layout.shapes))
    if program.graph is None or sum(sizes) != size:
        return None
    widest = min(max(NARROW, min(BAND_ENTRIES // size, int((BAND_WORK / size) ** 0.5))), size // 8)
    ends = list(itertools.accumulate(sizes, initial=0))
    count = len(program.listing.constants + program.listing.inputs) - len(sizes)
    arguments = program.arrange(
        list(map(range, ends, ends[1:])), [functools.partial(data, at) for at in range(count)]
    )
    # A large array that is long in two directions has no band, unless that is a diagonal.
    is_broad = any(sorted(shape)[-2:-1] > [widest] for shape in layout.shapes) and size > DENSE
    rows = [] if is_broad else [widest + 1]
    rows += [row for row in (NARROW, 1)[is_broad:] if rank and row <= widest]
    for row in rows:
        found = hessian_pattern(*program.graph, arguments, Limits(widest + 1, row, rank))
        if found is not None and (band := _narrowest(found[0]))[1] <= widest:
            return *band, found[1]
    return None


def _narrowest(pattern: Any) -> tuple[np.ndarray | None, int]:
    """Return the reverse Cuthill–McKee ordering if it narrows the band, and the half-width."""
    rows, columns = pattern.nonzero()
    order, width = None, int(np.abs(rows - columns).max())
    if width > np.diff(pattern.indptr).max() // 2:  # otherwise no order is better
        other = reverse_cuthill_mckee(pattern.tocsr(), symmetric_mode=True).astype(np.int32)
        places = np.argsort(other)
        if (narrower := int(np.abs(places[rows] - places[columns]).max())) < width:
            order, width = other, narrower
    return order, width


def _data_size(program: Program) -> int:
    listing = program.listing
    return sum(getattr(each.aval, "size", 1) for each in listing.constants + listing.inputs)


@functools.lru_cache(maxsize=16)
def breadth(program: Program, layout: Layout) -> int:
    """Return the most entries of a value that depends on x."""

    def largest(equation: core.JaxprEqn) -> int:
        bodies = core.jaxprs_in_params(equation.params)
        inner = [largest(each) for body in bodies for each in body.eqns]
        own = [getattr(each.aval, "size", 1) for each in equation.outvars]
        return max([*own, *inner, 1])

    listing, most = program.listing, layout.size
    varying = set(listing.inputs[: len(layout.shapes)])
    for equation in listing.equations:
        if any(not isinstance(atom, core.Literal) and atom in varying for atom in equation.invars):
            varying.update(equation.outvars)
            most = max(most, largest(equation))
    return most
