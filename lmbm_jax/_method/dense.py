"""The full BFGS matrix, for a small, smooth problem on which the limited memory is slow.

The paper has no such thing. A few pairs cannot describe a badly conditioned function, such as the
smoothed copy of a fit with correlated features; the full matrix can, and for few variables it is
affordable.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._method.branching import repeat_once
from lmbm_jax._method.memory import Pair
from lmbm_jax._method.vector import Flag, Vector, matmul, ratio

MAX_VARIABLES = 512
# The factor by which one pair may scale the whole matrix up.
MAX_GROWTH = 10


class Dense(eqx.Module):
    matrix: Float[Array, "n n"]
    is_ready: Flag  # False: the matrix is to start again from the diagonal


def empty(like: Vector) -> Dense | None:
    block = like[0]
    if len(like) > 1 or block.ndim != 1 or block.size > MAX_VARIABLES:
        return None
    return Dense(jnp.zeros((block.size, block.size), block.dtype), jnp.bool_(False))


def update_and_apply(
    dense: Dense,
    active: Flag,
    diagonal: Vector,
    pair: Pair,
    gradient: Vector,
    otherwise: Vector,
) -> tuple[Dense, Vector]:
    """Take in a pair, unless its curvature is 0, and multiply the gradient by the new matrix."""
    (s,), (u,), (start,), curvature = pair.step, pair.change, diagonal, pair.curvature

    def update(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix = carry[0]
        image = jnp.where(dense.is_ready, matmul(matrix, u), start * u)
        quadratic, inverse = matmul(u, image), ratio(1.0, curvature)
        # BFGS soon corrects a matrix that is too large, but not one that is too small.
        growth = jnp.clip(ratio(curvature, quadratic), 1, MAX_GROWTH)
        half = (1 + growth * quadratic * inverse) * inverse / 2 * s - growth * inverse * image
        fresh = jnp.where(jnp.eye(s.size, dtype=bool), start[None], 0)
        matrix = growth * jnp.where(dense.is_ready, matrix, fresh)
        matrix += s[:, None] * half[None] + half[:, None] * s[None]
        return matrix, matmul(matrix, gradient[0])

    matrix, product = repeat_once(active, update, (dense.matrix, otherwise[0]))
    return Dense(matrix, active), (product,)
