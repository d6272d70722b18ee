"""The metric D in compact form: L-BFGS (Algorithm 3) and L-SR1 (Algorithm 4).

Both act as D v = ϑ (v − U a) + S b, with coefficients a and b that follow from Sᵀv and Uᵀv.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._algebra.compact import Coefficients, bfgs_on_changes, bfgs_on_steps, diagonal, times
from lmbm_jax._algebra.pairs import Products, Projection, Square
from lmbm_jax._algebra.vector import Flag, Scalar, ratio


class Metric(eqx.Module):
    is_sr1: Flag
    bfgs_scale: Scalar  # ϑ, eq. (14)
    sr1_scale: Scalar  # the paper's ϑ = 1, in the units of the problem
    sr1_middle: Square  # (ϑUᵀU − R − Rᵀ + C)⁻¹ of eq. (15), over the used slots

    @property
    def scale(self) -> Scalar:
        return jnp.where(self.is_sr1, self.sr1_scale, self.bfgs_scale)


def sr1_middle(products: Products, scale: Scalar) -> Square:
    matrix = scale * products.changes - products.mixed
    # The pairs differ in length by many orders, so the diagonal is brought to 1 first.
    unit = jnp.where(products.used, ratio(1.0, jnp.sqrt(jnp.abs(diagonal(matrix)))), 0)
    units = unit[:, None] * unit[None, :]
    return _invert(matrix * units + jnp.diag((unit == 0).astype(unit.dtype))) * units


def _invert(matrix: Square) -> Square:
    """The sweep operator, for a symmetric matrix.

    `jnp.linalg.inv` takes a tenth of the solver's compile time. There is no pivoting, which a
    definite matrix does not need. With any other, the direction still has to pass the test for
    descent.
    """
    slots = jnp.arange(len(matrix), dtype=jnp.int32)

    def sweep(slot: Array, matrix: Square) -> Square:
        here, row = slots == slot, matrix[slot]
        border = jnp.where(here, -1, row)
        rest = jnp.where(here[:, None] | here[None, :], 0, matrix)
        return rest - border[:, None] * border[None, :] / jnp.where(row[slot] == 0, 1, row[slot])

    return -lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), sweep, matrix)


def _sr1_right(scale: Scalar, projection: Projection) -> Coefficients:
    return scale * projection[1] - projection[0]


def sr1_reduction(
    products: Products, middle: Square, scale: Scalar, projection: Projection
) -> Scalar:
    """ϑ vᵀv − vᵀD v, by which Step 10 of Algorithm 4 compares two metrics."""
    right = _sr1_right(scale, projection)
    return jnp.sum(jnp.where(products.used_square, right[:, None] * middle * right[None, :], 0))


def coefficients(
    metric: Metric, products: Products, projection: Projection
) -> tuple[Coefficients, Coefficients]:
    """a and b for the vector with this projection."""
    a = bfgs_on_changes(products, projection[0])
    rest = metric.bfgs_scale * (projection[1] - times(products, products.changes, a))
    b = bfgs_on_steps(products, a, rest)
    p = times(products, metric.sr1_middle, _sr1_right(metric.sr1_scale, projection))
    return jnp.where(metric.is_sr1, p, a), jnp.where(metric.is_sr1, p, b)
