"""The correction pairs: a ring buffer, and the small matrices of their products.

There is one slot more than the m_c pairs that are kept. Every new pair is written to the spare
slot, in place and whether or not it will be used, so no branch ever returns the large arrays.
Keeping the pair only moves the spare slot on, to the oldest pair. The small matrices are indexed
by slot and never reordered.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from lmbm_jax._algebra import vector
from lmbm_jax._algebra.vector import Flag, Rows, Scalar, Vector, ratio

Square = Float[Array, "slots slots"]
Mask = Bool[Array, " slots"]
Projection = Float[Array, "2 slots"]  # Sᵀv above Uᵀv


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

    @property
    def is_spare(self) -> Mask:
        return jnp.arange(self.used.size, dtype=jnp.int32) == self.spare

    @property
    def used_square(self) -> Bool[Array, "slots slots"]:
        return self.used[:, None] & self.used[None, :]


def empty(like: Vector, capacity: int) -> tuple[Pairs, Products]:
    slots = capacity + 1

    def rows() -> Rows:
        return vector.each(lambda block: lax.broadcast(jnp.zeros_like(block), (slots,)), like)

    def square() -> Square:
        return jnp.zeros((slots, slots), like[0].dtype)

    used = jnp.zeros(slots, bool)
    return Pairs(rows(), rows()), Products(square(), square(), square(), used, jnp.int32(0))


def write(pairs: Pairs, slot: Int32[Array, ""], step: Vector, change: Vector) -> Pairs:
    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)

    return Pairs(vector.each(put, pairs.steps, step), vector.each(put, pairs.changes, change))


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

    entered = Products(
        mixed=bordered(products.mixed, change[0], change[0]),
        changes=bordered(products.changes, change[1], change[1]),
        inverse=bordered(products.inverse, column, jnp.zeros_like(column)),
        used=older | (new & use),
        spare=jnp.where(use & keep, (products.spare + 1) % new.size, products.spare),
    )
    return replace(entered, used=entered.used & ~(use & keep & entered.is_spare))


def forget(products: Products, now: Flag) -> Products:
    return replace(products, used=products.used & ~now)
