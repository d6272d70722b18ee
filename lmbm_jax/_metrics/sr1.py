"""Algorithm 4: the limited memory SR1 update, which follows a null step.

By eq. (15), Dv = D₀(v − Up) + Sp with p = M(UᵀD₀v − Sᵀv) and M = (UᵀD₀U − R − Rᵀ + C)⁻¹. The paper
has D₀ = I, which depends on the units of f and x. Here D₀ = σH, with the diagonal H of the BFGS
update, and it stays fixed until the next serious step. σ does not shrink with ϑ at a kink.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, each, ratio
from lmbm_jax._metrics import pairs as memory
from lmbm_jax._metrics.diagonal import Diagonal
from lmbm_jax._metrics.pairs import Coefficients, Pairs, Products, Square, diagonal, times


class Matrices(eqx.Module):
    """The small matrices of the SR1 update. They mean nothing outside a run of null steps."""

    scale: Scalar  # σ in D₀ = σH
    changes: Square  # UᵀD₀U
    middle: Square  # M, over the used slots


def is_definite(curvature: Scalar, step_size: Scalar, slope: Scalar) -> Flag:
    """Return whether (18) holds for s = step_size · d, given sᵀu and ξ̃ᵀd (Step 2)."""
    return curvature > -step_size * step_size * slope  # (18) times the step size


def right_side(pairs: Pairs, start: Diagonal, v: Vector) -> Coefficients:
    """Return UᵀD₀v − Sᵀv, as in Steps 1 and 7."""
    return vector.project(pairs.changes, start.apply(v)) - vector.project(pairs.steps, v)


def coefficients(products: Products, matrices: Matrices, right: Coefficients) -> Coefficients:
    """Return p of Step 8."""
    return times(products, matrices.middle, right)


def update(
    pairs: Pairs,
    start: Diagonal,
    old: tuple[Products, Matrices],
    column: Coefficients,
    definite: Flag,
    is_first: Flag,
    aggregate: Vector,
) -> tuple[Products, Matrices]:
    """Take Steps 3 to 6 and 10 for the pair in the spare slot, given Sᵀu and the new aggregate.

    Unless this null step `is_first` after a serious step, ξ̃ᵀDξ̃ is afterwards no higher than in the
    old metric, as (17) demands. The paper checks that only for a full memory, since a pair that
    displaces none passes if D is positive definite. Some pairs met (18) in a BFGS metric, so D
    need not be, and every pair is checked.
    """
    products = memory.enter(old[0], column, use=definite, keep=definite)

    def with_row(slot: Array, changes: Square) -> Square:
        change = each(lambda rows: rows[slot], pairs.changes)
        row = vector.project(pairs.changes, start.apply(change))
        here = jnp.arange(len(row), dtype=jnp.int32) == slot
        return jnp.where(here[:, None], row[None], jnp.where(here[None], row[:, None], changes))

    is_stale, spare = is_first & jnp.any(products.used), old[0].spare
    rows = jnp.where(is_stale, 0, spare), jnp.where(is_stale, len(column), spare + 1)
    changes = lax.fori_loop(*rows, with_row, old[1].changes)
    new = products, Matrices(start.scale, changes, middle(products, changes))

    right = right_side(pairs, start, aggregate)
    before, after = (jnp.sum(right * coefficients(*each, right)) for each in (old, new))
    return choose(is_first | (after >= before), new, old)  # Step 10


def middle(products: Products, changes: Square) -> Square:
    """Return M, given UᵀD₀U."""
    matrix = jnp.where(products.used_square, changes - products.mixed, 0)
    # The pairs differ in length by many orders, so their sizes are divided out first.
    sizes = jnp.abs(diagonal(changes)) + jnp.abs(diagonal(products.mixed))
    unit = ratio(1.0, jnp.sqrt(jnp.where(products.used, sizes, 0)))
    units = unit[:, None] * unit[None, :]
    return _invert(matrix * units + jnp.diag((unit == 0).astype(unit.dtype))) * units


def _invert(matrix: Square) -> Square:
    """Return the inverse of a symmetric matrix by the sweep operator (Goodnight, 1979).

    It compiles far sooner than `jnp.linalg.inv`. The matrix may be indefinite, so each pivot is
    the largest diagonal entry that is left.
    """
    slots = jnp.arange(len(matrix), dtype=jnp.int32)

    def sweep(_: Array, carry: tuple[Square, Array]) -> tuple[Square, Array]:
        matrix, is_left = carry
        slot = jnp.argmax(jnp.where(is_left, jnp.abs(diagonal(matrix)), -1)).astype(jnp.int32)
        here, row = slots == slot, matrix[slot]
        border, pivot = jnp.where(here, -1, row), jnp.where(row[slot] == 0, 1, row[slot])
        rest = jnp.where(here[:, None] | here[None, :], 0, matrix)
        return rest - border[:, None] * border[None, :] / pivot, is_left & ~here

    return -lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), sweep, (matrix, slots >= 0))[0]
