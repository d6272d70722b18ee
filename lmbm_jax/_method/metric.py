"""The metric D in compact form: L-BFGS (Algorithm 3) and L-SR1 (Algorithm 4).

Both act as D v = ϑ (v − U a) + S b, with coefficients a and b that follow from Sᵀv and Uᵀv.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._method.memory import Products, Projection, Square
from lmbm_jax._method.vector import Flag, Scalar, matmul, ratio

Coefficients = Float[Array, " slots"]


class Metric(eqx.Module):
    is_sr1: Flag
    bfgs_scale: Scalar  # ϑ, eq. (14)
    sr1_scale: Scalar  # the paper's ϑ = 1, in the units of the problem
    sr1_middle: Square  # (ϑUᵀU − R − Rᵀ + C)⁻¹ of eq. (15), zero outside the used slots

    @property
    def scale(self) -> Scalar:
        return jnp.where(self.is_sr1, self.sr1_scale, self.bfgs_scale)


def _inverse(products: Products) -> Square:
    return jnp.where(products.used_square, products.inverse, 0)


def bfgs_on_changes(products: Products, on_steps: Coefficients) -> Coefficients:
    """a, the paper's p₁, from Sᵀv."""
    return matmul(_inverse(products), jnp.where(products.used, on_steps, 0))


def bfgs_on_steps(products: Products, a: Coefficients, rest: Coefficients) -> Coefficients:
    """b, the paper's p₂, from `rest` = Uᵀ ϑ (v − U a)."""
    right = jnp.where(products.used, jnp.diagonal(products.mixed) * a - rest, 0)
    return matmul(right, _inverse(products))


def sr1_middle(products: Products, scale: Scalar) -> Square:
    matrix = scale * products.changes - products.mixed
    # The pairs differ in length by many orders, so the diagonal is brought to 1 first.
    unit = jnp.where(products.used, ratio(1.0, jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))), 0)
    units = unit[:, None] * unit[None, :]
    return jnp.linalg.inv(matrix * units + jnp.diag((unit == 0).astype(unit.dtype))) * units


def _sr1_right(scale: Scalar, projection: Projection) -> Coefficients:
    return scale * projection[1] - projection[0]


def sr1_reduction(middle: Square, scale: Scalar, projection: Projection) -> Scalar:
    """ϑ vᵀv − vᵀD v, by which Step 10 of Algorithm 4 compares two metrics."""
    right = _sr1_right(scale, projection)
    return matmul(right, matmul(middle, right))


def coefficients(
    metric: Metric, products: Products, projection: Projection
) -> tuple[Coefficients, Coefficients]:
    """a and b for the vector with this projection."""
    a = bfgs_on_changes(products, projection[0])
    rest = metric.bfgs_scale * (projection[1] - matmul(products.changes, a))
    b = bfgs_on_steps(products, a, rest)
    p = matmul(metric.sr1_middle, _sr1_right(metric.sr1_scale, projection))
    p = jnp.where(products.used, p, 0)
    return jnp.where(metric.is_sr1, p, a), jnp.where(metric.is_sr1, p, b)
