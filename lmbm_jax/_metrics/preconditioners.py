"""Three preconditioners for a Hessian that is known by its products: dense, banded and diagonal.

Each scales the matrix to a unit diagonal first, so the units of the variables drop out.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Int32

from lmbm_jax._linalg import banded, vector
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Scalar, Vector, each, ratio

# From the Hessian's diagonal: what is to be added to it, and the scaling 1/√diagonal of the sum,
# which is 0 for a variable that is to stay.
Completion = Callable[[Vector], tuple[Vector, Vector]]
Order = Int32[Array, " n"] | Int32[np.ndarray, " n"] | None


class Inverse(NamedTuple):
    """About (S (H + added) S + damping · I)⁻¹, for the scaling S."""

    apply: Operator
    added: Vector
    scaling: Vector
    damping: Scalar  # inf if no damping made the matrix positive definite
    products: Int32[Array, ""]


class Dense(eqx.Module):
    """For one flat block."""

    batch: int = eqx.field(static=True)  # products taken at once

    def invert(
        self, hessian: Operator, complete: Completion, guess: Vector, last: Scalar
    ) -> Inverse:
        size = guess[0].size
        matrix = _coloured_products(
            hessian, lax.iota(jnp.int32, size), size, self.batch, last.dtype
        )
        added, (scaling,) = complete((jnp.diagonal(matrix),))
        matrix *= scaling[:, None] * scaling[None]
        diagonal = jnp.where(scaling > 0, jnp.diagonal(matrix) + added[0] * scaling * scaling, 1)

        def factor(damping: Scalar) -> tuple[Array, Array]:
            damped = jnp.where(jnp.eye(size, dtype=bool), (diagonal + damping)[None], matrix)
            lower = lax.linalg.cholesky(damped, symmetrize_input=False)
            return lower, jnp.diagonal(lower) ** 2

        lower, damping = _damped(factor, matrix, last)
        return Inverse(
            lambda v: (cho_solve((lower, True), v[0]),), added, (scaling,), damping, jnp.int32(size)
        )


class Banded(eqx.Module):
    """For one flat block. Variable `order[i]` comes at place i, and variable j at `places[j]`."""

    order: Order
    places: Order
    half_width: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)

    def invert(
        self, hessian: Operator, complete: Completion, guess: Vector, last: Scalar
    ) -> Inverse:
        half_width, rows = self.half_width, lax.iota(jnp.int32, guess[0].size)
        colour_count = 2 * half_width + 1  # columns so far apart share no row, and so one product
        colours = jnp.asarray(rows if self.places is None else self.places) % colour_count
        images = _coloured_products(hessian, colours, colour_count, self.batch, last.dtype)
        columns = rows[:, None] + lax.iota(jnp.int32, half_width + 1)[None] - half_width
        band = images[columns % colour_count, (rows if self.order is None else self.order)[:, None]]
        added, scaling = complete((_take(band[:, -1], self.places),))
        ordered = _take(scaling[0], self.order)
        band = band.at[:, -1].add(_take(added[0], self.order))
        band *= ordered[:, None] * banded.windows(ordered, half_width)
        band = band.at[:, -1].add(jnp.where(ordered > 0, 0, 1).astype(band.dtype))

        def factor(damping: Scalar) -> tuple[Array, Array]:
            factors = banded.factor(band.at[:, -1].add(damping))
            return factors, factors[:, 0]

        def apply(v: Vector) -> Vector:
            return (_take(banded.solve(factors, _take(v[0], self.order)), self.places),)

        factors, damping = _damped(factor, band, last)
        return Inverse(apply, added, scaling, damping, jnp.int32(colour_count))


class Equilibration(eqx.Module):
    """For any blocks. The scaling gives each row a length of about 1 (Bradley and Murray, 2011).

    Row lengths can be estimated from random products without cancellation, and the diagonal cannot.
    """

    PROBES = 12
    ROUNDS = 8  # each at least halves the number of digits by which the scaling is off

    def invert(
        self, hessian: Operator, complete: Completion, guess: Vector, last: Scalar
    ) -> Inverse:
        def improve(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            scaling, rounds, _ = carry

            def add(index: Array, squares: Vector) -> Vector:
                noise = vector.pattern(scaling, rounds * self.PROBES + index)
                image = hessian(each(jnp.multiply, scaling, noise))
                return each(lambda q, s, y: q + jnp.abs(s * y), squares, scaling, image)

            sums = lax.fori_loop(
                jnp.int32(0), jnp.int32(self.PROBES), add, vector.zeros_like(scaling)
            )
            lengths = each(lambda total: total * (2 / self.PROBES), sums)
            is_far = vector.total(lambda r: jnp.any((r > 30) | ((r > 0) & (r < 1 / 30))), lengths)
            # A row of zeros gets a scaling of 0. NaN stays.
            scaling = each(lambda s, r: s * ratio(1.0, jnp.sqrt(r), r), scaling, lengths)
            return scaling, rounds + 1, is_far

        start = each(jnp.sqrt, guess), jnp.int32(0), jnp.bool_(True)
        scaling, rounds, _ = lax.while_loop(lambda c: c[2] & (c[1] < self.ROUNDS), improve, start)
        added, scaling = complete(each(lambda s: ratio(1.0, s * s, s), scaling))
        return Inverse(lambda v: v, added, scaling, jnp.zeros_like(last), rounds * self.PROBES)


Preconditioner = Dense | Banded | Equilibration


def _take(column: Array, indices: Order) -> Array:
    return column if indices is None else column[indices]


def _coloured_products(
    hessian: Operator, colours: Array, count: int, batch: int, dtype: jnp.dtype
) -> Array:
    """Row c is the sum of the Hessian's columns of colour c (Curtis, Powell and Reid, 1974)."""

    def product(colour: Array) -> Array:
        return hessian(((colours == colour).astype(dtype),))[0]

    try:
        jax.eval_shape(jax.vmap(product), lax.iota(jnp.int32, 2))
    except NotImplementedError:  # a primitive without a rule for `vmap`
        return lax.map(product, lax.iota(jnp.int32, count))
    rounds = -(-count // batch)  # of equal size, since a last, smaller one would compile again
    if rounds == 1:
        return jax.vmap(product)(lax.iota(jnp.int32, count))
    size = -(-count // rounds)
    images = lax.map(jax.vmap(product), lax.iota(jnp.int32, rounds * size).reshape(rounds, size))
    return images.reshape(rounds * size, -1)[:count]


def _damped(
    factor: Callable[[Scalar], tuple[Array, Array]], like: Array, last: Scalar
) -> tuple[Array, Scalar]:
    """The factors with about the least damping that leaves pivots of its own size.

    It starts at the size of rounding, and then grows tenfold from well below the `last` one needed.
    """
    epsilon = float(jnp.finfo(last.dtype).eps)
    is_finite = jnp.all(jnp.isfinite(like))

    def attempt(carry: tuple[Array, Scalar, Array]) -> tuple[Array, Scalar, Array]:
        damping = jnp.where(carry[1] > 0, jnp.maximum(10 * carry[1], last / 100), 4 * epsilon)
        factors, pivots = factor(damping)
        return factors, damping, jnp.all(pivots >= damping / 2)

    start = jnp.ones_like(like), jnp.zeros_like(last), jnp.bool_(False)
    factors, damping, works = lax.while_loop(
        lambda carry: ~carry[2] & (carry[1] < 1 / epsilon) & is_finite, attempt, start
    )
    return factors, jnp.where(works, damping, jnp.inf)
