"""Preconditioners for a Hessian that is known by its products: dense, banded and diagonal.

Each scales the matrix to a unit diagonal first, so the units of the variables drop out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Int32

from lmbm_jax._linalg import banded, vector
from lmbm_jax._linalg.branching import Tree
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Scalar, Vector, each, ratio

# From the Hessian's diagonal: what is to be added to it, and the scaling 1/√diagonal of the sum,
# which is 0 for a variable that is to stay.
Completion = Callable[[Vector], tuple[Vector, Vector]]
# From that scaling: the multiple of the damping that each variable gets.
Sharing = Callable[[Vector], Vector]
Order = Int32[Array, " n"] | Int32[np.ndarray, " n"] | None


class Inverse(NamedTuple):
    """About (S (H + added) S + damping · I)⁻¹, for the scaling S."""

    apply: Operator
    added: Vector
    scaling: Vector
    damping: Scalar  # inf if no damping made the matrix positive definite
    products: Int32[Array, ""]


class Dense(eqx.Module):
    """A dense Cholesky factorization, for one flat block."""

    is_factored = True
    batch: int = eqx.field(static=True)  # products taken at once

    def invert(
        self,
        hessian: Operator,
        complete: Completion,
        guess: Vector,
        last: Scalar,
        sharing: Sharing | None = None,
    ) -> Inverse:
        size = guess[0].size
        places = lax.iota(jnp.int32, size)
        matrix = unit_images(lambda v: hessian((v,))[0], places, size, self.batch, last.dtype)
        added, (scaling,) = complete((jnp.diagonal(matrix),))
        matrix *= scaling[:, None] * scaling[None]
        diagonal = jnp.where(scaling > 0, jnp.diagonal(matrix) + added[0] * scaling * scaling, 1)

        def factor(damping: Array) -> tuple[Array, Array]:
            shifted = jnp.where(jnp.eye(size, dtype=bool), (diagonal + damping)[None], matrix)
            lower = lax.linalg.cholesky(shifted, symmetrize_input=False)
            return lower, jnp.diagonal(lower) ** 2

        lower, damping = damped(factor, matrix, last, sharing and sharing((scaling,))[0])
        return Inverse(
            lambda v: (cho_solve((lower, True), v[0]),), added, (scaling,), damping, jnp.int32(size)
        )


class Banded(eqx.Module):
    """A band factorization, for one flat block.

    Variable `order[i]` comes at place i, and variable j at `places[j]`.
    """

    is_factored = True
    order: Order
    places: Order
    half_width: int = eqx.field(static=True)
    batch: int = eqx.field(static=True)

    @property
    def colours(self) -> int:
        """Return the number of colours. Columns this far apart have no row in common."""
        return 2 * self.half_width + 1

    def ordered(self, column: Array) -> Array:
        return column if self.order is None else column[self.order]

    def restored(self, column: Array) -> Array:
        return column if self.places is None else column[self.places]

    def entries(self, hessian: Operator, like: Array) -> banded.Band:
        rows, count = lax.iota(jnp.int32, like.size), self.colours
        colours = self.restored(rows) % count
        images = unit_images(lambda v: hessian((v,))[0], colours, count, self.batch, like.dtype)
        columns = rows[:, None] + lax.iota(jnp.int32, self.half_width + 1)[None] - self.half_width
        return images[columns % count, self.ordered(rows)[:, None]]

    def factored(
        self,
        band: banded.Band,
        added: Array,
        scaling: Array,
        last: Scalar,
        shares: Array | None = None,
    ) -> tuple[banded.Factors, Scalar]:
        """Return the factors of S (band + added) S + damping · I, and that damping."""
        scaling = self.ordered(scaling)
        band = band.at[:, -1].add(self.ordered(added))
        band *= scaling[:, None] * banded.windows(scaling, self.half_width)
        band = band.at[:, -1].add(jnp.where(scaling > 0, 0, 1).astype(band.dtype))

        def factor(damping: Scalar) -> tuple[banded.Factors, Array]:
            factors = banded.factor(band.at[:, -1].add(damping))
            return factors, factors.pivots

        return damped(
            factor, banded.blank(band), last, None if shares is None else self.ordered(shares)
        )

    def invert(
        self,
        hessian: Operator,
        complete: Completion,
        guess: Vector,
        last: Scalar,
        sharing: Sharing | None = None,
    ) -> Inverse:
        band = self.entries(hessian, guess[0])
        added, scaling = complete((self.restored(band[:, -1]),))
        shares = sharing and sharing(scaling)[0]
        factors, damping = self.factored(band, added[0], scaling[0], last, shares)

        def apply(v: Vector) -> Vector:
            return (self.restored(banded.solve(factors, self.ordered(v[0]))),)

        return Inverse(apply, added, scaling, damping, jnp.int32(self.colours))


class Equilibration(eqx.Module):
    """A diagonal scaling that gives each row a length of about 1 (Bradley and Murray, 2011).

    It takes any blocks. Row lengths can be estimated from random products without cancellation,
    and the diagonal cannot.
    """

    is_factored = False
    PROBES = 12
    ROUNDS = 8  # each at least halves the number of digits by which the scaling is off

    def invert(
        self,
        hessian: Operator,
        complete: Completion,
        guess: Vector,
        last: Scalar,
        sharing: Sharing | None = None,
    ) -> Inverse:
        diagonal, products = self.diagonal(hessian, guess)
        added, scaling = complete(diagonal)
        return Inverse(lambda v: v, added, scaling, jnp.zeros_like(last), products)

    def diagonal(self, hessian: Operator, guess: Vector) -> tuple[Vector, Int32[Array, ""]]:
        """Return an estimate that replaces the diagonal, and the number of products."""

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
        return each(lambda s: ratio(1.0, s * s, s), scaling), rounds * self.PROBES


class Preconditioner(Protocol):
    @property
    def is_factored(self) -> bool:
        """Return whether it inverts the whole Hessian, but for rounding."""
        ...

    def invert(
        self,
        hessian: Operator,
        complete: Completion,
        guess: Vector,
        last: Scalar,
        sharing: Sharing | None = None,
    ) -> Inverse: ...


def unit_images(
    linear: Callable[[Array], Any], colours: Array, count: int, batch: int, dtype: jnp.dtype
) -> Any:
    """Return in row c the sum of the map's columns of colour c (Curtis, Powell and Reid, 1974)."""

    def product(colour: Array) -> Any:
        return linear((colours == colour).astype(dtype))

    try:
        jax.eval_shape(jax.vmap(product), lax.iota(jnp.int32, 2))
    except NotImplementedError:  # a primitive without a rule for `vmap`
        return lax.map(product, lax.iota(jnp.int32, count))
    rounds = -(-count // batch)  # of equal size, since a last, smaller one would compile again
    if rounds == 1:
        return jax.vmap(product)(lax.iota(jnp.int32, count))
    size = -(-count // rounds)
    images = lax.map(jax.vmap(product), lax.iota(jnp.int32, rounds * size).reshape(rounds, size))
    return jax.tree.map(lambda each: each.reshape(rounds * size, -1)[:count], images)


def damped(
    factor: Callable[[Scalar], tuple[Tree, Array]],
    like: Tree,
    last: Scalar,
    shares: Array | None = None,
) -> tuple[Tree, Scalar]:
    """Return the factors with about the least damping that leaves pivots of its own size.

    It starts at the size of rounding, and then grows tenfold from well below the `last` one needed.
    With `shares`, each row gets that multiple of what exceeds the rounding.
    """
    epsilon = float(jnp.finfo(last.dtype).eps)
    is_finite = jnp.stack([jnp.isfinite(each).all() for each in jax.tree.leaves(like)]).all()

    def attempt(carry: tuple[Tree, Scalar, Array]) -> tuple[Tree, Scalar, Array]:
        damping = jnp.where(carry[1] > 0, jnp.maximum(10 * carry[1], last / 100), 4 * epsilon)
        each_row = damping if shares is None else 4 * epsilon + (damping - 4 * epsilon) * shares
        factors, pivots = factor(each_row)
        return factors, damping, jnp.all(pivots >= each_row / 2)

    start = jax.tree.map(jnp.ones_like, like), jnp.zeros_like(last), jnp.bool_(False)
    factors, damping, works = lax.while_loop(
        lambda carry: ~carry[2] & (carry[1] < 1 / epsilon) & is_finite, attempt, start
    )
    return factors, jnp.where(works, damping, jnp.inf)
