"""The correction pairs: a ring buffer, and the small matrices of their products.

There is one slot more than the m_c pairs that are kept. Every new pair is written to the spare
slot, in place and whether or not it will be used, so no branch ever returns the large arrays.
Keeping the pair only moves the spare slot on, to the oldest pair. The small matrices are indexed
by slot and never reordered.

A memory may start small. Its ring then has only the first few slots, and no pass reads the others.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import any_lane
from lmbm_jax._algebra.vector import Flag, Rows, Scalar, Vector, each, ratio

Square = Float[Array, "slots slots"]
Mask = Bool[Array, " slots"]
Projection = Float[Array, "2 slots"]  # Sᵀv above Uᵀv
Result = TypeVar("Result")

# The slots of a memory that has not grown, and the steps on one function after which it grows.
# Until then, more pairs were measured to save next to no steps.
FEW_SLOTS, EARLY_STEPS = 3, 60


class Pair(NamedTuple):
    step: Vector  # s
    change: Vector  # u, over the free variables
    length: Scalar  # ‖s‖
    curvature: Scalar  # sᵀu, or 0 if the pair fails (16)
    change_square: Scalar  # uᵀu


class Pairs(eqx.Module):
    steps: Rows  # S
    changes: Rows  # U


class Products(eqx.Module):
    """Entries in the row or column of a slot that is not `used` mean nothing."""

    mixed: Square  # R + Rᵀ − C: the older pair's s times the newer pair's u
    changes: Square  # UᵀU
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
    """`compute`, with the passes that suit the size of the memory."""
    whole = Passes(vector.project, vector.combine)
    if products.is_small is None:
        return compute(whole)

    # A matrix product would first copy the rows that it is given.
    def few(rows: Rows) -> list[Vector]:
        return [tuple(block[slot] for block in rows) for slot in range(FEW_SLOTS)]

    def project(rows: Rows, v: Vector) -> Array:
        some = jnp.stack(vector.dots_in_one_pass(*((row, v) for row in few(rows))))
        return jnp.pad(some, (0, products.used.size - FEW_SLOTS))

    def combine(weights: Array, rows: Rows) -> Vector:
        factors = tuple(weights[:FEW_SLOTS])
        return each(lambda *blocks: vector.total(jnp.multiply, factors, blocks), *few(rows))

    has_grown = any_lane(~products.is_small)
    return lax.cond(has_grown, lambda: compute(whole), lambda: compute(Passes(project, combine)))


def grown(products: Products, steps: Int32[Array, ""]) -> Products:
    """After so many steps on one function. New slots follow the ring's last, so no pair moves."""
    if products.is_small is None:
        return products
    return replace(products, is_small=products.is_small & (steps < EARLY_STEPS))


def empty(like: Vector, capacity: int, starts_small: bool = False) -> tuple[Pairs, Products]:
    slots = capacity + 1

    def rows() -> Rows:
        return each(lambda block: lax.broadcast(jnp.zeros_like(block), (slots,)), like)

    def square() -> Square:
        return jnp.zeros((slots, slots), like[0].dtype)

    ring = jnp.zeros(slots, bool), jnp.int32(0), jnp.bool_(True) if starts_small else None
    return Pairs(rows(), rows()), Products(square(), square(), square(), *ring)


def write(pairs: Pairs, slot: Int32[Array, ""], step: Vector, change: Vector) -> Pairs:
    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)

    return Pairs(each(put, pairs.steps, step), each(put, pairs.changes, change))


def with_spare_entries(
    products: Products, projection: Projection, on_step: Scalar, on_change: Scalar
) -> Projection:
    """A vector's projection after the spare slot was written, given its products with s and u."""
    return jnp.where(products.is_spare[None], jnp.stack([on_step, on_change])[:, None], projection)


def enter(products: Products, change: Projection, use: Flag, keep: Flag) -> Products:
    """Account for the pair in the spare slot, given the projection of its u.

    With `use` the pair serves the next direction; with `keep` too, it replaces the oldest one.
    """
    new = products.is_spare
    older = products.used & ~new
    curvature = change[0, products.spare]  # sᵀu
    change = jnp.where(use & (older | new)[None], change, 0)
    column = jnp.sum(jnp.where(older[None], products.inverse * change[:1], 0), axis=1)
    column = jnp.where(new, 1, jnp.where(older, -column, 0))
    column *= ratio(1.0, jnp.where(use, curvature, 0))

    def bordered(matrix: Square, column: Array, row: Array) -> Square:
        matrix = jnp.where(older[:, None] & older[None, :], matrix, 0)
        matrix = jnp.where(new[:, None], row[None, :], matrix)
        return jnp.where(new[None, :], column[:, None], matrix)

    slots = new.size
    if products.is_small is not None:
        slots = jnp.where(products.is_small, FEW_SLOTS, slots).astype(jnp.int32)
    entered = replace(
        products,
        mixed=bordered(products.mixed, change[0], change[0]),
        changes=bordered(products.changes, change[1], change[1]),
        inverse=bordered(products.inverse, column, jnp.zeros_like(column)),
        used=older | (new & use),
        spare=jnp.where(use & keep, (products.spare + 1) % slots, products.spare),
    )
    return replace(entered, used=entered.used & ~(use & keep & entered.is_spare))


def forget(products: Products, now: Flag) -> Products:
    return replace(products, used=products.used & ~now)
