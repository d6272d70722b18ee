"""A checksum lets a compiled program notice that arrays have changed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt32


def fingerprint(tree: Any, seed: int = 0) -> UInt32[Array, ""]:
    """Return a checksum of all bits and their places. Two trees collide with a chance of 2⁻³²."""
    total = jnp.uint32(seed % 2**32)
    for leaf in jax.tree.leaves(tree):
        words = _words(jnp.asarray(leaf))
        place = jnp.zeros_like(words)
        for axis, length in enumerate(words.shape):
            place = place * jnp.uint32(length) + lax.broadcasted_iota(jnp.uint32, words.shape, axis)
        total = _mix(total + jnp.uint32(1)) + jnp.sum(_mix(words ^ _mix(place)), dtype=jnp.uint32)
    return total


def _words(array: Array) -> UInt32[Array, "..."]:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return lax.bitcast_convert_type(array, jnp.uint32)


def _mix(words: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    for factor in (0x9E3779B1, 0x85EBCA6B):
        words = (words ^ (words >> 16)) * jnp.uint32(factor)
    return words ^ (words >> 16)
