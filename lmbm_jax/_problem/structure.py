"""Choosing the preconditioner for an objective's Hessian, and the price of Newton steps."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax.extend import core
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lmbm_jax._jaxpr import Program
from lmbm_jax._jaxpr.sparsity import hessian_pattern
from lmbm_jax._metrics.preconditioners import Banded, Dense, Equilibration, Preconditioner
from lmbm_jax._problem.layout import Layout
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._strategy import DENSE, SMALL, least_newton_price

# A band may be this wide at any size. A wider one must keep to so many entries, and its
# factorization to so many operations.
NARROW, BAND_ENTRIES, BAND_WORK = 16, 2**24, 4e9
# The most entries that a batch of products may give any value of the program.
DENSE_BATCH, BAND_BATCH = 2**21, 2**17
# The highest price, so that a slow run turns to Newton steps whatever they cost.
HIGHEST_PRICE = 1000


class Structure(NamedTuple):
    preconditioner: Preconditioner | None  # None for no Newton steps
    price: np.int32  # the quasi-Newton steps that cost as much as a subproblem does by Newton steps


def work(objective: Objective) -> int:
    """About the entries that an evaluation reads."""
    return _data_size(objective.program) + breadth(objective.program, objective.layout)


def structure_of(objective: Objective) -> Structure:
    """Indices among the data count if they are known, as they are unless `jit` traces them."""
    program, layout = objective.program, objective.layout
    dense = objective.hints.max_dense
    structure, needs_indices = _without_indices(program, layout, dense)
    indices = [None if is_traced(a) or eqx.is_inexact_array_like(a) else a for a in objective.data]
    if needs_indices and any(each is not None for each in indices):
        return _choose(program, layout, dense, indices.__getitem__)
    return structure


@functools.lru_cache(maxsize=16)
def _without_indices(program: Program, layout: Layout, dense: int) -> tuple[Structure, bool]:
    asked: list[int] = []
    return _choose(program, layout, dense, asked.append), bool(asked)


def _choose(program: Program, layout: Layout, dense: int, data: Callable[[int], Any]) -> Structure:
    """`dense` is the most variables for a dense matrix."""
    size = layout.size
    if not any(layout.apart):
        widest = breadth(program, layout)
        if size > SMALL and (found := _band(program, layout, data)) is not None:
            order, width = found
            places = None if order is None else np.argsort(order).astype(np.int32)
            price = min(
                least_newton_price(size) + 2 * width + width**2 // 16, 40 + size // 2, HIGHEST_PRICE
            )
            banded = Banded(order, places, width, max(1, BAND_BATCH // widest))
            return Structure(banded, np.int32(price))
        if size <= dense:
            # A batch of products reads the data once, but pays for each entry of each value.
            share = widest / (widest + _data_size(program) + 64 * size)
            price = min(40 + int(size * max(0.5, 3 * share)), HIGHEST_PRICE)
            return Structure(Dense(max(1, DENSE_BATCH // widest)), np.int32(price))
    return Structure(Equilibration(), np.int32(HIGHEST_PRICE))


def _band(
    program: Program, layout: Layout, data: Callable[[int], Any]
) -> tuple[np.ndarray | None, int] | None:
    """Return an order of the variables, or None for their own, and the half-width in that order.

    The order is that of reverse Cuthill–McKee. The result is None if no narrow band is found.
    """
    size, sizes = layout.size, list(map(math.prod, layout.shapes))
    widest = min(max(NARROW, min(BAND_ENTRIES // size, int((BAND_WORK / size) ** 0.5))), size // 8)
    # A large array that is long in two directions is nearly always coupled in both.
    is_broad = any(sorted(shape)[-2:-1] > [widest] for shape in layout.shapes) and size > DENSE
    if is_broad or sum(sizes) != size:
        return None
    ends = list(itertools.accumulate(sizes, initial=0))
    count = len(program.listing.constants + program.listing.inputs) - len(sizes)
    arguments = program.arrange(
        list(map(range, ends, ends[1:])), [functools.partial(data, at) for at in range(count)]
    )
    pattern = hessian_pattern(program.listing, arguments, widest + 1)
    if pattern is None:
        return None
    rows, columns = pattern.nonzero()
    order, width = None, int(np.abs(rows - columns).max())
    if width > np.diff(pattern.indptr).max() // 2:  # otherwise no order is better
        other = reverse_cuthill_mckee(pattern.tocsr(), symmetric_mode=True).astype(np.int32)
        places = np.argsort(other)
        if (narrower := int(np.abs(places[rows] - places[columns]).max())) < width:
            order, width = other, narrower
    return (order, width) if width <= widest else None


def _data_size(program: Program) -> int:
    listing = program.listing
    return sum(getattr(each.aval, "size", 1) for each in listing.constants + listing.inputs)


@functools.lru_cache(maxsize=16)
def breadth(program: Program, layout: Layout) -> int:
    """The most entries of a value that depends on x."""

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
