"""The compact form of L-BFGS (Byrd, Nocedal and Schnabel, 1994), from any start matrix H₀.

The matrix acts as H₀ (v − U a) + S b.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._algebra.pairs import Products, Square

Coefficients = Float[Array, " slots"]


def times(products: Products, matrix: Square, right: Coefficients) -> Coefficients:
    """The product over the used slots. As a masked sum, it compiles to one kernel."""
    return jnp.sum(jnp.where(products.used_square, matrix * right[None, :], 0), axis=1)


def diagonal(matrix: Square) -> Coefficients:
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def bfgs_on_changes(products: Products, on_steps: Coefficients) -> Coefficients:
    """a, the paper's p₁, from Sᵀv."""
    return times(products, products.inverse, on_steps)


def bfgs_on_steps(products: Products, a: Coefficients, rest: Coefficients) -> Coefficients:
    """b, the paper's p₂, from `rest` = Uᵀ H₀ (v − U a)."""
    return times(products, products.inverse.T, diagonal(products.mixed) * a - rest)
