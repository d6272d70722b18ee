"""Algorithm 3: the limited memory BFGS update, which follows a serious step.

In the compact form of Byrd, Nocedal and Schnabel (1994), Dv = D₀(v − Up₁) + Sp₂ for the start
matrix D₀. The paper has D₀ = ϑI, and keeps UᵀU. Here D₀ changes in every step, so Step 7 reads
UᵀD₀(v − Up₁) from the pairs. That takes the same four passes over S and U.
"""

from lmbm_jax._linalg.vector import Flag, Scalar
from lmbm_jax._metrics import pairs
from lmbm_jax._metrics.pairs import Coefficients, Products, diagonal, times


def is_positive(curvature: Scalar, terms: Scalar, epsilon: float) -> Flag:
    """Return whether sᵀu > 0 by more than its rounding, given Σ|sᵢuᵢ| (Step 1)."""
    return curvature > epsilon * terms  # (16)


def update(products: Products, column: Coefficients, positive: Flag, definite: Flag) -> Products:
    """Take Steps 2 to 5, given Sᵀu.

    A pair that meets (16) serves the next direction. It is kept only if it meets (18) too, since
    the SR1 update uses the same pairs.
    """
    return pairs.enter(products, column, use=positive, keep=definite)


def on_changes(products: Products, on_steps: Coefficients) -> Coefficients:
    """Return p₁ of Step 7, from Sᵀv."""
    return times(products, products.inverse, on_steps)


def on_steps(products: Products, first: Coefficients, rest: Coefficients) -> Coefficients:
    """Return p₂ of Step 7, from p₁ and `rest` = UᵀD₀(v − Up₁)."""
    return times(products, products.inverse.T, diagonal(products.mixed) * first - rest)
