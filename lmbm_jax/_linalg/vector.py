"""Vectors as tuples of blocks.

A block is a flat array, or an array that keeps its shape because it is spread over devices. No
function here moves a block: the only communication is the sum of a product over the devices.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lmbm_jax._linalg.precision import matmul

Vector = tuple[Float[Array, "..."], ...]
Rows = tuple[Float[Array, "slots ..."], ...]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]

# The most terms that are added one by one. A longer sum would gather rounding errors.
_LONGEST_SUM = 1024
# A long sum first adds up the rows of each such tile. A CPU does that with vector instructions,
# since it unrolls a loop over so few rows.
_TILE = 8, 128
# Products with so few rows join the kernels beside them. More are quicker as a matrix product.
FEW_ROWS = 6


def each(function: Callable[..., Array], *vectors: tuple[Array, ...]) -> Vector:
    return tuple(map(function, *vectors))


def total(function: Callable[..., Array], *vectors: tuple[Any, ...]) -> Array:
    return functools.reduce(operator.add, map(function, *vectors))


def _is_plain(block: Array) -> bool:
    """Return whether a matrix product, the fastest form on a CPU, takes the block as it is."""
    return block.ndim == 1 and not any(jax.typeof(block).sharding.spec)


def dot(left: Vector, right: Vector) -> Scalar:
    if size(left) <= _LONGEST_SUM:
        return dots((left, right))[0]
    return total(lambda a, b: matmul(a, b) if _is_plain(a) else jnp.sum(a * b), left, right)


def dots(*pairs: tuple[Vector, Vector]) -> list[Scalar]:
    """Return several products from one pass. Their factors are computed on the way, not stored."""

    def of_block(at: int) -> Sequence[Array]:
        terms = [left[at] * right[at] for left, right in pairs]
        if terms[0].ndim != 1 or jax.typeof(terms[0]).sharding.mesh.size > 1:
            return list(map(jnp.sum, terms))
        return _flat_sums(terms)

    blocks = map(of_block, range(len(pairs[0][0])))
    return [functools.reduce(operator.add, parts) for parts in zip(*blocks, strict=True)]


def sums(*vectors: Vector) -> list[Scalar]:
    """Return the sum of the entries of each vector."""
    return dots(*((v, each(jnp.ones_like, v)) for v in vectors))


def _flat_sums(terms: Sequence[Array]) -> Sequence[Array]:
    """Return the sum of each array. Long ones are summed tile by tile, as in pairwise summation."""
    if (count := terms[0].size) <= _LONGEST_SUM:
        return _sums_along(terms, 0)
    whole = count - count % math.prod(_TILE)
    tiles = [term[:whole].reshape(-1, *_TILE) for term in terms]
    found = each(jnp.sum, _sums_along(tiles, 1))
    if whole == count:
        return found
    return each(jnp.add, found, _sums_along([term[whole:] for term in terms], 0))


def _sums_along(terms: Sequence[Array], axis: int) -> tuple[Array, ...]:
    if len(terms) == 1:  # XLA gives several sums one kernel, but a single sum three.
        return (jnp.maximum(*_sums_along([*terms, *terms], axis)),)
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(tuple(terms), zeros, lambda a, b: each(lax.add, a, b), (axis,))


def norm(vector: Vector) -> Scalar:
    return jnp.sqrt(dot(vector, vector))


def size(vector: Vector) -> int:
    return sum(block.size for block in vector)


def subtract(left: Vector, right: Vector) -> Vector:
    return each(jnp.subtract, left, right)


def select(condition: Flag, chosen: Vector, otherwise: Vector) -> Vector:
    return each(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def zeros_like(vector: Vector) -> Vector:
    return each(jnp.zeros_like, vector)


def project_first(count: int, rows: Rows, vector: Vector) -> Float[Array, " count"]:
    """Return the products of the first few rows with the vector, from one pass."""
    firsts = (tuple(block[slot] for block in rows) for slot in range(count))
    return jnp.stack(dots(*((row, vector) for row in firsts)))


def combine_first(count: int, weights: Float[Array, " slots"], rows: Rows) -> Vector:
    """Return the weighted sum of the first few rows, from one pass."""
    slots = tuple(range(count))
    return each(lambda block: total(lambda slot: weights[slot] * block[slot], slots), rows)


def project(rows: Rows, vector: Vector) -> Float[Array, " slots"]:
    """Return the product of each row with the vector."""
    if len(rows[0]) <= FEW_ROWS:
        return project_first(len(rows[0]), rows, vector)

    def product(matrix: Array, block: Array) -> Array:
        if _is_plain(block):
            return matmul(matrix, block)
        return jnp.sum(matrix * block[None], axis=tuple(range(1, matrix.ndim)))

    return total(product, rows, vector)


def combine(weights: Float[Array, " slots"], rows: Rows) -> Vector:
    """Return the weighted sum of the rows."""

    def weighted(matrix: Array) -> Array:
        if matrix.ndim == 2 and len(matrix) > FEW_ROWS:
            return matmul(weights, matrix)
        # For a product, XLA would flatten rows of more axes, and copy them all to do so.
        return combine_first(len(matrix), weights, (matrix,))[0]

    return each(weighted, rows)


def pattern(like: Vector, seed: Array | int = 0) -> Vector:
    """Return fixed pseudorandom numbers in (−1, 1), with a root mean square of about 0.58."""

    def scramble(block: Array, offset: int) -> Array:
        index = jnp.zeros_like(block, dtype=jnp.uint32) + jnp.uint32(offset % 2**32)
        for axis in range(block.ndim):
            stride = jnp.uint32(math.prod(block.shape[axis + 1 :]) % 2**32)
            index += stride * lax.broadcasted_iota(jnp.uint32, block.shape, axis)
        # A multiplicative hash: unlike jax.random, it compiles to one short loop.
        index = (index ^ (jnp.uint32(0x7FEB352D) * jnp.uint32(seed))) * jnp.uint32(0x9E3779B1)
        index = (index ^ (index >> 15)) * jnp.uint32(0x85EBCA6B)
        return ((index >> 16).astype(block.dtype) + 0.5) / 2**15 - 1

    return tuple(scramble(block, 1 + size(like[:at])) for at, block in enumerate(like))


def ratio(numerator: Array | float, denominator: Array, otherwise: Array | float = 0.0) -> Array:
    """Return the quotient where the denominator is positive. It never divides by zero."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)
