"""The correction pairs: a ring buffer, and the small matrices of their products.

There is one slot more than the m_c pairs that are kept. Every new pair is written to the spare
slot, in place and whether or not it will be used, so no branch ever returns the large arrays.
Keeping the pair only moves the spare slot on, to the oldest pair. The small matrices are indexed
by slot and never reordered.

A memory may start small. Its ring then has only the first few slots, and no pass reads the others.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import any_in_batch, choose_in_batch
from lmbm_jax._linalg.vector import Flag, Rows, Vector, each, ratio

Square = Float[Array, "slots slots"]
Mask = Bool[Array, " slots"]
Coefficients = Float[Array, " slots"]
Result = TypeVar("Result")

# A memory that starts small has so many slots, until so many steps on one function have been
# taken. Early steps gain next to nothing from more pairs, which take most of a step to read.
FEW_SLOTS, EARLY_STEPS = 3, 60


class Pairs(eqx.Module):
    steps: Rows  # S
    changes: Rows  # U


class Products(eqx.Module):
    """The small matrices. Entries in the row or column of an unused slot mean nothing."""

    mixed: Square  # R + Rᵀ − C: the older pair's s times the newer pair's u
    inverse: Square  # R⁻¹. A principal submatrix serves when the oldest or newest pair goes.
    used: Mask  # the kept pairs, and the spare one if it serves the current direction
    spare: Int32[Array, ""]
    is_small: Flag | None = None  # None for a memory that never is

    @property
    def is_spare(self) -> Mask:
        return jnp.arange(self.used.size, dtype=jnp.int32) == self.spare

    @property
    def used_square(self) -> Bool[Array, "slots slots"]:
        return self.used[:, None] & self.used[None, :]


class Passes(NamedTuple):
    """The two ways to read S or U."""

    project: Callable[[Rows, Vector], Float[Array, " slots"]]
    combine: Callable[[Float[Array, " slots"], Rows], Vector]


def reading(products: Products, compute: Callable[[Passes], Result]) -> Result:
    """Call `compute` with the passes that suit the size of the memory."""
    whole = Passes(vector.project, vector.combine)
    if products.is_small is None:
        return compute(whole)

    # A matrix product would first copy the rows that it is given.
    def project(rows: Rows, v: Vector) -> Array:
        some = vector.project_first(FEW_SLOTS, rows, v)
        return jnp.pad(some, (0, products.used.size - FEW_SLOTS))

    few = Passes(project, partial(vector.combine_first, FEW_SLOTS))
    has_grown = any_in_batch(~products.is_small)
    return lax.cond(has_grown, lambda: compute(whole), lambda: compute(few))


def grown(products: Products, steps: Int32[Array, ""]) -> Products:
    """Let a small memory grow after `EARLY_STEPS` steps on one function.

    New slots follow the ring's last, so no pair moves.
    """
    if products.is_small is None:
        return products
    return replace(products, is_small=products.is_small & (steps < EARLY_STEPS))


def empty(like: Vector, capacity: int, starts_small: bool = False) -> Products:
    square = jnp.zeros((capacity + 1, capacity + 1), like[0].dtype)
    is_small = jnp.bool_(True) if starts_small else None
    return Products(square, square, jnp.zeros(capacity + 1, bool), jnp.int32(0), is_small)


def allocate(products: Products, x: Vector, subgradient: Vector) -> Pairs:
    """Return the rows for a memory with no pair in use, which may hold any finite numbers.

    These depend on the two vectors, so XLA cannot make them before they are needed.
    """

    def rows(block: Array) -> Array:
        return lax.broadcast(jnp.isnan(block).astype(block.dtype), products.used.shape)

    return Pairs(each(rows, x), each(rows, subgradient))


def times(products: Products, matrix: Square, right: Coefficients) -> Coefficients:
    """Return the product over the used slots. As a masked sum, it compiles to one kernel."""
    return jnp.sum(jnp.where(products.used_square, matrix * right[None, :], 0), axis=1)


def diagonal(matrix: Square) -> Coefficients:
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def write(pairs: Pairs, slot: Int32[Array, ""], step: Vector, change: Vector, now: Flag) -> Pairs:
    """Write a pair to the slot. `now` is false for a batch element that waits for the others."""

    def put(rows: Array, row: Array) -> Array:
        place = {"index": slot, "axis": 0, "allow_negative_indices": False}
        row = choose_in_batch(now, row[None], lax.dynamic_index_in_dim(rows, **place))
        return lax.dynamic_update_index_in_dim(rows, row, **place)

    return Pairs(each(put, pairs.steps, step), each(put, pairs.changes, change))


def enter(products: Products, column: Coefficients, use: Flag, keep: Flag) -> Products:
    """Account for the pair in the spare slot, given Sᵀu.

    With `use` the pair serves the next direction; with `keep` too, it replaces the oldest one.
    """
    new = products.is_spare
    older = products.used & ~new
    column = jnp.where(use & (older | new), column, 0)
    border = jnp.sum(jnp.where(older[None], products.inverse * column[None], 0), axis=1)
    border = jnp.where(new, 1, jnp.where(older, -border, 0)) * ratio(1.0, column[products.spare])

    def bordered(matrix: Square, column: Array, row: Array) -> Square:
        matrix = jnp.where(older[:, None] & older[None, :], matrix, 0)
        matrix = jnp.where(new[:, None], row[None, :], matrix)
        return jnp.where(new[None, :], column[:, None], matrix)

    slots = new.size
    if products.is_small is not None:
        slots = jnp.where(products.is_small, FEW_SLOTS, slots).astype(jnp.int32)
    entered = replace(
        products,
        mixed=bordered(products.mixed, column, column),
        inverse=bordered(products.inverse, border, jnp.zeros_like(border)),
        used=older | (new & use),
        spare=jnp.where(use & keep, (products.spare + 1) % slots, products.spare),
    )
    return replace(entered, used=entered.used & ~(use & keep & entered.is_spare))


def forget(products: Products, now: Flag) -> Products:
    return replace(products, used=products.used & ~now)
