"""Block cyclic reduction, which factors a positive definite band matrix in logarithmic depth.

With blocks as large as the half-width, the matrix is block tridiagonal. Eliminating every other
block leaves a block tridiagonal matrix of half the size, so this is Cholesky's method in odd-even
order. Every level has the same shapes, so that one loop serves them all. That costs a factor of
log n in work, which suits a device that does a level at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from lmbm_jax._linalg.precision import matmul

Blocks = Float[Array, "count size size"]
Column = Float[Array, " n"]
Places = Int32[Array, " half"]

_divide = partial(lax.linalg.triangular_solve, left_side=True, lower=True)


class Reduction(NamedTuple):
    """For each block: its Cholesky factor L, and L⁻¹ times its couplings when it was eliminated."""

    lower: Blocks
    before: Blocks
    after: Blocks


def blank(band: Float[Array, "n width"]) -> Reduction:
    """Return zeros in the shapes of the band's reduction."""
    size = band.shape[1] - 1
    return Reduction(*[jnp.zeros((-(-len(band) // size), size, size), band.dtype)] * 3)


def blocks_of(band: Float[Array, "n width"]) -> tuple[Blocks, Blocks]:
    """Return the lower triangles of the diagonal blocks, and the blocks to their left.

    Rows of the identity fill the last block.
    """
    count, size, _ = blank(band).lower.shape
    rows = jnp.zeros((count * size, size + 1), band.dtype).at[:, -1].set(1)
    rows = rows.at[: len(band)].set(band).reshape(count, size, size + 1)
    # Shifting row i by i places lines up the columns of this block and of the one before.
    rows = jnp.pad(rows, ((0, 0), (0, 0), (0, size))).reshape(count, -1)
    rows = rows[:, : 2 * size * size].reshape(count, size, 2 * size)
    return rows[..., size:], rows[..., :size].at[0].set(0)


def factor(band: Float[Array, "n width"]) -> tuple[Reduction, Column]:
    """Return the factors and the pivots. Some are NaN unless the matrix is positive definite."""
    zeros = blank(band).lower
    count = len(zeros)

    def eliminate(level: Array, old: Reduction) -> Reduction:
        earlier, own, later = _places(level, count)
        lower = lax.linalg.cholesky(_diagonal_blocks(old.lower, own), symmetrize_input=False)
        before = _divide(lower, _read(old.before, own))
        after = _divide(lower, _read(old.before, later).mT)
        diagonal = old.lower.at[earlier].subtract(matmul(before.mT, before), mode="drop")
        diagonal = diagonal.at[later].subtract(matmul(after.mT, after), mode="drop")
        couplings = old.before.at[later].set(-matmul(after.mT, before), mode="drop")
        return Reduction(
            diagonal.at[own].set(lower, mode="drop"),
            couplings.at[own].set(before, mode="drop"),
            old.after.at[own].set(after, mode="drop"),
        )

    start = Reduction(*blocks_of(band), zeros)
    done = lax.fori_loop(jnp.int32(0), jnp.int32(count.bit_length()), eliminate, start)
    return done, jnp.diagonal(done.lower, axis1=1, axis2=2).reshape(-1)[: len(band)] ** 2


def solve_lower(factors: Reduction, right: Column) -> Column:
    """Apply the inverse of the Cholesky factor. Each entry keeps its place."""
    count = len(factors.lower)

    def forward(level: Array, v: Array) -> Array:
        earlier, own, later = _places(level, count)
        lower, before, after = _of_level(factors, own)
        y = _divide(lower, _read(v, own))
        v = v.at[earlier].subtract(matmul(before.mT, y), mode="drop")
        v = v.at[later].subtract(matmul(after.mT, y), mode="drop")
        return v.at[own].set(y, mode="drop")

    return _sweep(forward, factors, right)


def solve_upper(factors: Reduction, right: Column) -> Column:
    """Apply the transpose of `solve_lower`."""
    count = len(factors.lower)

    def backward(turn: Array, v: Array) -> Array:
        earlier, own, later = _places(count.bit_length() - 1 - turn, count)
        lower, before, after = _of_level(factors, own)
        y = _read(v, own) - matmul(before, _read(v, earlier)) - matmul(after, _read(v, later))
        return v.at[own].set(_divide(lower, y, transpose_a=True), mode="drop")

    return _sweep(backward, factors, right)


def _sweep(step: Callable[[Array, Array], Array], factors: Reduction, right: Column) -> Column:
    count, size, _ = factors.lower.shape
    v = jnp.pad(right, (0, count * size - len(right))).reshape(count, size, 1)
    v = lax.fori_loop(jnp.int32(0), jnp.int32(count.bit_length()), step, v)
    return v.reshape(-1)[: len(right)]


def _places(level: Array, count: int) -> tuple[Places, Places, Places]:
    """Return the blocks that a level eliminates, between their neighbours. `count` is for none."""
    stride, odd = 1 << level, 2 * lax.iota(jnp.int32, (count + 1) // 2) + 1
    exists = odd <= count // stride
    own = jnp.where(exists, odd, 0) * stride - 1
    earlier, own, later = (
        jnp.where(exists & (at >= 0), at, count) for at in (own - stride, own, own + stride)
    )
    return earlier, own, later


def _of_level(factors: Reduction, own: Places) -> Reduction:
    lower = _diagonal_blocks(factors.lower, own)
    return Reduction(lower, _read(factors.before, own), _read(factors.after, own))


def _diagonal_blocks(blocks: Blocks, places: Places) -> Blocks:
    """Read as `_read`, with the identity for a block that does not exist."""
    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)[None]
    return jnp.where((places < len(blocks))[:, None, None], _read(blocks, places), identity)


def _read(blocks: Array, places: Places) -> Array:
    return blocks.at[places].get(mode="fill", fill_value=0)
