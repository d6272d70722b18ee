"""A preconditioner for a Hessian that is a band plus a matrix of low rank: H = B + UMUᵀ.

With B = LLᵀ and L⁻¹U = QR, the inverse is L⁻ᵀ(I − QQᵀ + Q(I + RMRᵀ)⁻¹Qᵀ)L⁻¹. This is Woodbury's
formula in an orthonormal basis, where it stays positive definite however heavy a kink is.

For rank k, Householder's QR takes about nk² operations, and a few arrays of nk entries. Where that
is too costly, R comes from the normal equations RᵀR = UᵀB⁻¹U, as in interior-point codes, and
Q = L⁻¹UR⁻¹ is applied by products. That takes about k³ operations, and arrays of k² entries. Such a
Q is not quite orthonormal, so I − QQᵀ is applied twice, which keeps the sum positive definite.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, Int32

from lmbm_jax._linalg import banded
from lmbm_jax._linalg.conjugate import Operator, least_curvature
from lmbm_jax._linalg.precision import matmul
from lmbm_jax._linalg.vector import Scalar, Vector, ratio
from lmbm_jax._metrics.preconditioners import (
    Banded,
    Completion,
    Equilibration,
    Inverse,
    Sharing,
    damped,
    unit_images,
)

Flat = Float[Array, " n"]
Short = Float[Array, " k"]
Square = Float[Array, "k k"]
Solve = Callable[[Flat], Flat]


class Split(NamedTuple):
    """The derivatives of f(x) = F(x, z(x)) at one point, by their products."""

    hessian: Callable[[Flat, Short], tuple[Flat, Short]]  # of the Lagrangian, in x and z
    jacobian: Callable[[Flat], Short]  # J, that of z
    transposed: Callable[[Short], Flat]  # Jᵀ


class LowRank(eqx.Module):
    """The preconditioner for one flat block. `coupling` says which values in f are z."""

    band: Banded | None  # If B has no band, an estimate of its diagonal stands for it.
    coupling: Hashable = eqx.field(static=True)
    size: int = eqx.field(static=True)  # of z
    is_mixed: bool = eqx.field(static=True)  # whether F has second derivatives between x and z
    batch: int = eqx.field(static=True)  # products taken at once
    is_stored: bool = eqx.field(static=True, default=True)  # whether U is, or only its products
    split: Split | None = None  # It is set for each point.

    @property
    def is_factored(self) -> bool:
        return self.band is not None

    def invert(
        self,
        hessian: Operator,
        complete: Completion,
        guess: Vector,
        last: Scalar,
        sharing: Sharing | None = None,
    ) -> Inverse:
        assert self.split is not None
        split, order, dtype = self.split, self.band or Banded(None, None, 0, 1), last.dtype
        zeros, none = jnp.zeros_like(guess[0]), jnp.zeros(self.size, dtype)

        def sparse(v: Vector) -> Vector:
            return (split.hessian(v[0], none)[0],)

        if self.band is None:
            (lengths,), products = Equilibration().diagonal(sparse, guess)
            band = lengths[:, None]
        else:
            band, products = order.entries(sparse, zeros), jnp.int32(order.colours)

        part = (_stored if self.is_stored else _by_products)(self, split, zeros)
        diagonal = order.restored(band[:, -1]) + part.diagonal
        added, scaling = complete((diagonal,))

        # The band gets a unit diagonal of its own, since it may be far below the rest.
        own = (order.restored(band[:, -1]) + added[0]) * scaling[0] * scaling[0]
        inner = jnp.where(scaling[0] > 0, lax.rsqrt(jnp.abs(own) + part.floor), 0)
        extra = added[0] + ratio(part.floor, scaling[0] * scaling[0])
        lower, band_damping = order.factored(band, extra, scaling[0] * inner, 0 * last)

        def forward(v: Flat) -> Flat:
            return banded.solve_lower(lower, order.ordered(inner * v))

        def backward(w: Flat) -> Flat:
            return inner * order.restored(banded.solve_upper(lower, w))

        basis = part.basis(lambda v: forward(scaling[0] * v), lambda w: scaling[0] * backward(w))
        core, units, core_damping = _core(basis.triangle, basis.middle)

        def apply(v: Vector) -> Vector:
            w = forward(v[0])
            within = basis.coordinates(w)
            w -= basis.combination(within)
            # The second projection removes the rounding errors of the first.
            within = units * cho_solve((core, True), units * within) - basis.coordinates(w)
            return (backward(w + basis.combination(within)),)

        # None of the dampings says that H is indefinite. Conjugate gradients find that out.
        is_finite = jnp.isfinite(band_damping + basis.damping + core_damping)
        damping = jnp.where(is_finite, 0 * last, jnp.inf)
        # Both forms count alike, or the faster one would use up a run's products sooner.
        return Inverse(apply, added, scaling, damping, products + 2 * self.size)


class _Basis(NamedTuple):
    """L⁻¹U = QR, once its columns are sorted and have a length of 1."""

    combination: Callable[[Short], Flat]  # Q
    coordinates: Callable[[Flat], Short]  # Qᵀ
    triangle: Square  # R
    middle: Square  # M, for those columns
    damping: Scalar | float = 0.0  # that R needed


class _Part(NamedTuple):
    """The low-rank part UMUᵀ of the Hessian."""

    diagonal: Flat
    basis: Callable[[Solve, Solve], _Basis]  # given L⁻¹ and L⁻ᵀ
    floor: float  # the share of the diagonal of H that is added to B


def _stored(low_rank: LowRank, split: Split, zeros: Flat) -> _Part:
    """Form U, for Householder's QR."""

    def column(unit: Short) -> tuple[Flat, Flat | None, Short]:
        mixed, inner = split.hessian(zeros, unit)
        return split.transposed(unit), mixed if low_rank.is_mixed else None, inner

    factors, mixed, middle = _images(column, low_rank.size, low_rank.batch, zeros.dtype)
    if mixed is not None:
        factors, middle = jnp.concatenate([factors, mixed]), _bordered(middle)

    def basis(forward: Solve, backward: Solve) -> _Basis:
        rows = jax.vmap(forward)(factors)
        lengths = jnp.sqrt(jnp.sum(rows * rows, 1))
        order, ordered = _stiffest_first(middle, lengths)
        q, triangle = jnp.linalg.qr(ratio(rows, lengths[:, None])[order].T)
        return _Basis(lambda c: matmul(q, c), lambda w: matmul(w, q), triangle, ordered)

    diagonal = jnp.sum(factors * matmul(middle, factors), 0)
    return _Part(diagonal, basis, least_curvature(zeros.dtype))


def _by_products(low_rank: LowRank, split: Split, zeros: Flat) -> _Part:
    """Use the shifted Cholesky QR of Fukaya et al. (2020), whose shift allows dependent columns.

    The normal equations square the condition number, so a variable with next to no curvature in B
    would swamp the others. B therefore gets the damping that a dense factorization starts with,
    which is the primal regularization of interior-point codes (Altman and Gondzio, 1999).
    """
    size, dtype = low_rank.size, zeros.dtype
    middle = _images(lambda unit: split.hessian(zeros, unit)[1], size, low_rank.batch, dtype)
    middle = _bordered(middle) if low_rank.is_mixed else middle
    rank = len(middle)

    def times(c: Short) -> Flat:
        v = split.transposed(c[:size])
        return v + split.hessian(zeros, c[size:])[0] if low_rank.is_mixed else v

    def transposed(v: Flat) -> Short:
        c = split.jacobian(v)
        return jnp.append(c, split.hessian(v, jnp.zeros_like(c))[1]) if low_rank.is_mixed else c

    def basis(forward: Solve, backward: Solve) -> _Basis:
        gram = _images(
            lambda c: transposed(backward(forward(times(c)))), rank, low_rank.batch, dtype
        )
        lengths = jnp.sqrt(jnp.abs(jnp.diagonal(gram)))
        order, ordered = _stiffest_first(middle, lengths)
        units, places = ratio(1.0, lengths), jnp.argsort(order)
        lower, damping = _cholesky((gram * units[:, None] * units[None])[order][:, order])

        def combination(c: Short) -> Flat:
            return forward(times(units * solve_triangular(lower, c, "T", lower=True)[places]))

        def coordinates(w: Flat) -> Short:
            return solve_triangular(lower, (units * transposed(backward(w)))[order], lower=True)

        return _Basis(combination, coordinates, lower.T, ordered, damping)

    floor = 4 * float(jnp.finfo(dtype).eps)
    return _Part(_diagonal(times, middle, zeros, low_rank.batch), basis, floor)


def _diagonal(times: Callable[[Short], Flat], middle: Square, zeros: Flat, batch: int) -> Flat:
    """Return the diagonal of UMUᵀ, from one batch of the columns of U and UM at a time."""
    rounds = -(-len(middle) // batch)
    count, places = -(-len(middle) // rounds), lax.iota(jnp.int32, len(middle))

    def term(unit: Short) -> Flat:
        return times(unit) * times(middle[jnp.argmax(unit)])

    def add(index: Int32[Array, ""], total: Flat) -> Flat:
        terms = unit_images(term, places - index * count, count, count, zeros.dtype)
        return total + matmul(jnp.ones(count, zeros.dtype), terms)

    return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), add, zeros)


def _images(linear: Callable[[Short], Any], size: int, batch: int, dtype: jnp.dtype) -> Any:
    """Return the matrix whose row i is the image of unit vector i."""
    return unit_images(linear, lax.iota(jnp.int32, size), size, batch, dtype)


def _bordered(inner: Square) -> Square:
    """Return M where U also holds the second derivatives between x and z."""
    identity = jnp.eye(len(inner), dtype=inner.dtype)
    return jnp.block([[inner, identity], [identity, 0 * identity]])


def _stiffest_first(middle: Square, lengths: Short) -> tuple[Int32[Array, " k"], Square]:
    """Return an order of the columns, and M for columns of length 1 in that order.

    The stiffest come first, so that they leave the later entries of I + RMRᵀ alone.
    """
    middle *= lengths[:, None] * lengths[None]
    order = jnp.argsort(-jnp.max(jnp.abs(middle), 1))
    return order, middle[order][:, order]


def _core(triangle: Square, middle: Square) -> tuple[Square, Short, Scalar]:
    """Return the Cholesky factor of I + RMRᵀ after a scaling, that scaling, and the damping."""
    terms = matmul(jnp.abs(triangle), jnp.abs(middle)) * jnp.abs(triangle)
    # XLA would fuse a sum with the product above, into a kernel that is several times slower.
    sizes = matmul(terms, jnp.ones_like(terms[0]))
    units, identity = lax.rsqrt(1 + sizes), jnp.eye(len(middle), dtype=middle.dtype)
    core = (identity + matmul(matmul(triangle, middle), triangle.T)) * units[:, None] * units[None]
    lower, damping = _cholesky(core)
    return lower, units, damping


def _cholesky(matrix: Square) -> tuple[Square, Scalar]:
    """Return the factor of a matrix with entries up to about 1, and the damping that it needed."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def factor(damping: Scalar) -> tuple[Square, Short]:
        lower = lax.linalg.cholesky(matrix + damping * identity, symmetrize_input=False)
        return lower, jnp.diagonal(lower) ** 2

    return damped(factor, matrix, jnp.zeros((), matrix.dtype))
