"""Matrix products that use every bit of their operands, on any device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

# A CPU uses every bit at any `precision`. From this release of JAX on, it takes 5 to 17 times as
# long for a product of a matrix and a vector if that asks for the highest.
_SLOW_ON_CPU = jax.__version_info__ >= (0, 12, 2)


def at_highest(product: Callable[[lax.Precision], Array], has_vector: bool) -> Array:
    """Return a product, given as a function of its precision, without the rounding of a GPU."""
    if not (has_vector and _SLOW_ON_CPU):
        return product(lax.Precision.HIGHEST)
    return lax.platform_dependent(
        cpu=lambda: product(lax.Precision.DEFAULT), default=lambda: product(lax.Precision.HIGHEST)
    )


def matmul(left: Array, right: Array) -> Array:
    has_vector = left.ndim + right.ndim == 3
    return at_highest(lambda precision: jnp.matmul(left, right, precision=precision), has_vector)
