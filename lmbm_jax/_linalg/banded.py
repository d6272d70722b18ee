"""Factors of a symmetric band matrix. Row i of a band holds the entries (i, i − b) to (i, i).

A CPU eliminates the rows in their order, which takes the least work. Any other device would launch
kernels for each row, so it uses block cyclic reduction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lmbm_jax._linalg import cyclic
from lmbm_jax._linalg.precision import matmul

Band = Float[Array, "n width"]
Column = Float[Array, " n"]

# From this half-width on, LAPACK's routines for dense blocks are quicker than a loop over the rows.
WIDE = 32


class Factors(NamedTuple):
    """The factors in both forms. The compiler drops the one that its device does not use."""

    pivots: Column
    rows: Band  # Row j holds the pivot D_j of LDLᵀ, and then column j of L below the diagonal.
    reduction: cyclic.Reduction | None  # None for a diagonal matrix


def blank(band: Band) -> Factors:
    """Return factors in the right shapes, which are finite if the band is."""
    return Factors(band[:, -1], band, cyclic.blank(band) if band.shape[1] > 1 else None)


def factor(band: Band) -> Factors:
    def by_rows() -> Factors:
        rows = _eliminate_blocks(band) if band.shape[1] > WIDE else _eliminate(band)
        return blank(band)._replace(pivots=rows[:, 0], rows=rows)

    def by_blocks() -> Factors:
        reduction, pivots = cyclic.factor(band)
        return Factors(pivots, band, reduction)

    if band.shape[1] == 1:
        return blank(band)
    return lax.platform_dependent(cpu=by_rows, default=by_blocks)


def solve_lower(factors: Factors, right: Column) -> Column:
    """Return C⁻¹ times `right`, where the matrix is CCᵀ. The pivots must be positive."""
    return _by_device(_forward, cyclic.solve_lower, factors, right)


def solve_upper(factors: Factors, right: Column) -> Column:
    """Apply the transpose of `solve_lower`."""
    return _by_device(_backward, cyclic.solve_upper, factors, right)


def solve(factors: Factors, right: Column) -> Column:
    return solve_upper(factors, solve_lower(factors, right))


def _by_device(
    by_rows: Callable[[Band, Column], Column],
    by_blocks: Callable[[cyclic.Reduction, Column], Column],
    factors: Factors,
    right: Column,
) -> Column:
    if (reduction := factors.reduction) is None:
        return right * lax.rsqrt(factors.pivots)
    return lax.platform_dependent(
        cpu=lambda: by_rows(factors.rows, right), default=lambda: by_blocks(reduction, right)
    )


def windows(column: Column, half_width: int) -> Band:
    """Return a band that has, at each place, the entry of `column` for that column, or 0."""
    padded = jnp.pad(column, (half_width, 0))
    places = lax.iota(jnp.int32, column.size)[:, None] + lax.iota(jnp.int32, half_width + 1)[None]
    return padded.at[places].get(mode="promise_in_bounds")


def _eliminate(band: Band) -> Band:
    half_width = band.shape[1] - 1
    # Pivot j is known once row j + b has been read, so b rows of the identity follow the last.
    identity = jnp.zeros((half_width, half_width + 1), band.dtype).at[:, -1].set(1)

    def eliminate(active: Array, row: Array) -> tuple[Array, Array]:
        block = jnp.concatenate([jnp.concatenate([active, row[:-1, None]], 1), row[None]])
        pivot = block[0, 0]
        column = block[1:, 0] / jnp.where(pivot > 0, pivot, jnp.inf)
        rest = block[1:, 1:] - column[:, None] * block[None, 0, 1:]
        return rest, jnp.concatenate([pivot[None], column])

    def write(index: Array, carry: tuple[Array, Band]) -> tuple[Array, Band]:
        active, rows = carry
        beyond = jnp.maximum(index - len(band), 0)
        row = jnp.where(
            index < len(band), band[jnp.minimum(index, len(band) - 1)], identity[beyond]
        )
        active, done = eliminate(active, row)
        return active, rows.at[jnp.maximum(index - half_width, 0)].set(done)

    start = jnp.eye(half_width, dtype=band.dtype), jnp.zeros_like(band)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(band) + half_width), write, start)[1]


def _eliminate_blocks(band: Band) -> Band:
    """Do as `_eliminate`, by block tridiagonal Cholesky (Golub and Van Loan, section 4.5)."""
    diagonal, left = cyclic.blocks_of(band)
    count, size, _ = diagonal.shape

    def eliminate(above: Array, blocks: tuple[Array, Array]) -> tuple[Array, Array]:
        lower = lax.linalg.cholesky(blocks[0] - matmul(above.T, above), symmetrize_input=False)
        right = lax.linalg.triangular_solve(lower, blocks[1].T, left_side=True, lower=True)
        return right, jnp.concatenate([lower.T, right], 1)

    below = jnp.concatenate([left[1:], left[:1]])  # The first is 0.
    rows = lax.scan(eliminate, left[0], (diagonal, below))[1]
    # Shifting row i back by i places brings its diagonal entry to the front.
    rows = jnp.pad(rows.reshape(count, -1), ((0, 0), (0, size))).reshape(count * size, -1)
    rows = rows[: len(band), : size + 1]
    return jnp.concatenate([rows[:, :1] ** 2, rows[:, 1:] / rows[:, :1]], 1)


def _forward(factors: Band, right: Column) -> Column:
    def forward(owed: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        row, value = entries[0], entries[1] - owed[0]
        return jnp.pad(owed[1:], (0, 1)) + value * row[1:], value

    zeros = jnp.zeros(factors.shape[1] - 1, factors.dtype)
    return lax.scan(forward, zeros, (factors, right))[1] * lax.rsqrt(factors[:, 0])


def _backward(factors: Band, right: Column) -> Column:
    right *= lax.rsqrt(factors[:, 0])

    def backward(later: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        value = entries[1] - jnp.sum(entries[0][1:] * later)
        return jnp.concatenate([value[None], later[:-1]]), value

    zeros = jnp.zeros(factors.shape[1] - 1, factors.dtype)
    return lax.scan(backward, zeros, (factors, right), reverse=True)[1]
