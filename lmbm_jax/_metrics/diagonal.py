"""The start matrix ϑH of the limited memory updates, with a diagonal H that is learned.

The paper starts from ϑI, with which a variable whose unit is far from the others' hardly moves.
Gilbert and Lemaréchal (1989) replace I by a diagonal that follows the pairs. This one comes from
fading sums of s²/sᵀu and u²/sᵀu, entry by entry. It changes only in serious steps, since the SR1
update needs a fixed start matrix throughout a run of null steps.
"""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._bounds.box import Free
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._task import Count

# The sums span so many steps, plus all those on the present oracle. Where many kinks meet, a
# shorter span makes neighbouring variables unlike by chance.
SPAN = 33
# The weight of the subgradient beside its change. It limits the step where f has no curvature.
SLOPE_WEIGHT = 0.01
# The least entry of a sum, as a share of the total. It keeps H finite in float32.
FLOOR = 1e-22
# Variables are unlike if their slopes differ by more than this factor.
UNLIKE = 1e3


class Diagonal(eqx.Module):
    steps: Vector  # the sum of s²/sᵀu, as a share of its total
    changes: Vector  # the sum of u²/sᵀu, likewise. Both are 0 before the first pair.
    step_total: Scalar
    change_total: Scalar
    scale: Scalar  # ϑ, eq. (14). If it is 0, the next direction chooses it.
    is_invariant: Flag  # whether H undoes the units of the variables in full

    def entries(self) -> Vector:
        """Return the entries of H: S^¼ / U^½ for the sums S and U, or S^¼ / U^¾ if `is_invariant`.

        The latter undoes any change in the units of a variable. The former goes part of the way,
        and is the better guess where the variables are alike. √(S/U) would let a short step keep
        itself short.
        """

        def entry(steps: Array, changes: Array) -> Array:
            s, u = (jnp.where(self.step_total > 0, sums + FLOOR, 1) for sums in (steps, changes))
            return jnp.sqrt(jnp.sqrt(jnp.where(self.is_invariant, s / u, s)) / u)

        return each(entry, self.steps, self.changes)

    def invariant_entries(self) -> Vector:
        return replace(self, is_invariant=jnp.bool_(True)).entries()

    def apply(self, v: Vector) -> Vector:
        """Return ϑHv."""
        return each(lambda h, v: self.scale * h * v, self.entries(), v)

    def has_unlike_variables(self) -> Flag:
        least = 1 / vector.size(self.changes) / UNLIKE**2
        return vector.total(lambda u: jnp.any((u > 0) & (u < least)), self.changes)


def empty(like: Vector) -> Diagonal:
    zero, zeros = jnp.zeros((), like[0].dtype), vector.zeros_like(like)
    return Diagonal(zeros, zeros, zero, zero, zero, jnp.bool_(False))


def of_entries(old: Diagonal, entries: Vector, v: Vector, quadratic: Scalar) -> Diagonal:
    """Return the start matrix with a multiple of these entries, such that vᵀϑHv is `quadratic`."""
    size = vector.size(entries)
    sums = each(lambda h: h / size, entries), each(lambda h: ratio(1 / size, h), entries)
    totals = vector.sums(*sums)
    steps, changes = (
        each(partial(jnp.multiply, ratio(1.0, total)), part)
        for part, total in zip(sums, totals, strict=True)
    )
    new = Diagonal(steps, changes, totals[0], totals[1], jnp.ones_like(old.scale), jnp.bool_(True))
    new = replace(new, scale=ratio(quadratic, dot(v, new.apply(v))))
    return choose(jnp.isfinite(totals[0] + totals[1] + new.scale), new, old)


def of_sizes(old: Diagonal, sizes: Vector) -> Diagonal:
    """Return the start matrix whose H is proportional to the squares of these sizes."""
    unit = ratio(1.0, vector.norm(sizes))
    shares = each(lambda size: jnp.square(unit * size), sizes)
    new = of_entries(old, shares, shares, old.scale)
    # Totals of 0 would stand for H = I. The least positive ones yield to the first pair as well.
    least = jnp.finfo(old.scale.dtype).tiny
    steps, changes = (jnp.maximum(total, least) for total in (old.step_total, old.change_total))
    return replace(new, step_total=steps, change_total=changes)


def update(
    old: Diagonal,
    pair: tuple[Vector, Vector],
    products: tuple[Scalar, Scalar, Scalar],
    subgradient: tuple[Vector, Scalar],
    free: Free | None,
    count: Count,
) -> Diagonal:
    """Take in a pair (s, u) with sᵀs, sᵀu and uᵀu, and the subgradient at its end with its square.

    Nothing changes unless sᵀu > 0. `count` is the number of steps on the present oracle.
    """
    (step, change), (step_square, curvature, change_square) = pair, products
    is_used = curvature > 0
    fading = 1 - 1 / (SPAN + count.astype(curvature.dtype))
    squares = jnp.stack([step_square, change_square + SLOPE_WEIGHT * subgradient[1]])
    before = jnp.stack([old.step_total, old.change_total])
    added = ratio(jnp.where(is_used, squares, 0), curvature)
    totals = jnp.where(is_used, fading * before + added, before)
    # The share of each new total that the old sum keeps, and what an entry of a square adds.
    kept_share, worth = ratio(fading * before, totals), ratio(ratio(added, totals), squares)

    def mixed(at: int, shares: Vector, squares: Vector) -> Vector:
        new = each(lambda old, square: kept_share[at] * old + worth[at] * square, shares, squares)
        if free is not None:
            # A pair says nothing of a held variable. It keeps its share, or gets an average one.
            kept = each(lambda old: jnp.where(old > 0, old, 1 / vector.size(shares)), shares)
            new = each(jnp.where, free, new, kept)
        return vector.select(is_used, new, shares)

    new = replace(
        old,
        steps=mixed(0, old.steps, each(jnp.square, step)),
        changes=mixed(
            1, old.changes, each(lambda u, g: u * u + SLOPE_WEIGHT * g * g, change, subgradient[0])
        ),
        step_total=totals[0],
        change_total=totals[1],
    )
    (square,) = vector.dots((change, each(jnp.multiply, new.entries(), change)))
    scale = ratio(curvature, jnp.where(is_used, square, 0))  # (14)
    return replace(new, scale=jnp.where(scale > 0, scale, old.scale))
