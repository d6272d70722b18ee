"""LDLᵀ for a symmetric band matrix. Row i of a band holds the entries (i, i − b) to (i, i)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Band = Float[Array, "n width"]
Column = Float[Array, " n"]


def windows(column: Column, half_width: int) -> Band:
    """At each place of a band, the entry of `column` for that place's column, or 0."""
    padded = jnp.pad(column, (half_width, 0))
    places = lax.iota(jnp.int32, column.size)[:, None] + lax.iota(jnp.int32, half_width + 1)[None]
    return padded.at[places].get(mode="promise_in_bounds")


def factor(band: Band) -> Band:
    """Row j of the result holds the pivot D_j, and then column j of L below the diagonal."""
    half_width = band.shape[1] - 1
    if half_width == 0:
        return band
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


def solve(factors: Band, right: Column) -> Column:
    """Assumes that the pivots are positive."""
    if factors.shape[1] == 1:
        return right / factors[:, 0]

    def forward(owed: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        row, value = entries[0], entries[1] - owed[0]
        return jnp.pad(owed[1:], (0, 1)) + value * row[1:], value / row[0]

    def backward(later: Array, entries: tuple[Array, Array]) -> tuple[Array, Array]:
        value = entries[1] - jnp.sum(entries[0][1:] * later)
        return jnp.concatenate([value[None], later[:-1]]), value

    zeros = jnp.zeros(factors.shape[1] - 1, factors.dtype)
    half = lax.scan(forward, zeros, (factors, right))[1]
    return lax.scan(backward, zeros, (factors, half), reverse=True)[1]
