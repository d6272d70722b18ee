"""L-BFGS from a learned diagonal, with two-metric projection for bounds."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import compact, pairs, scaling, vector
from lmbm_jax._algebra.box import Box, Free, restrict
from lmbm_jax._algebra.branching import when
from lmbm_jax._algebra.compact import Coefficients
from lmbm_jax._algebra.pairs import Pair, Passes
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._smooth.state import Memory


def direction(
    memory: Memory, box: Box | None, x: Vector, gradient: Vector, in_full: Flag
) -> tuple[Memory, Vector, Free | None]:
    stored = memory.pairs
    assert stored is not None
    products, steps, changes = memory.products, stored.steps, stored.changes

    def scaled(v: Vector) -> Vector:
        return each(
            lambda h, v: memory.factor * h * v, scaling.diagonal(memory.scaling, in_full), v
        )

    free, descent = None, None
    if box is not None:
        descent = each(jnp.negative, scaled(gradient))
        free = boxes.free_variables(box, x, descent)
        gradient = restrict(free, gradient)

    def multiply(passes: Passes) -> tuple[Vector, Coefficients]:
        projection = memory.projection if box is None else passes.project(steps, gradient)
        a = compact.bfgs_on_changes(products, projection)
        rest = restrict(free, scaled(vector.subtract(gradient, passes.combine(a, changes))))
        b = compact.bfgs_on_steps(products, a, passes.project(changes, rest))
        return each(lambda v, w: -v - w, rest, passes.combine(b, steps)), projection

    d, projection = pairs.reading(products, multiply)
    if box is not None and free is not None and descent is not None:
        d = boxes.feasible_direction(box, x, free, d, descent)
    return replace(memory, projection=projection), d, free


def learn(
    memory: Memory,
    free: Free | None,
    pair: Pair,
    gradient: Vector,
    square: Scalar,
    in_full: Flag,
    epsilon: float,
) -> Memory:
    """Take in a pair, and the gradient at its end with the square of its norm.

    A pair of length 0 only moves the gradient on.
    """
    stored, (step, change) = memory.pairs, pair[:2]
    assert stored is not None
    if free is not None:
        gradient = restrict(free, gradient)
        square = dot(gradient, gradient)
    is_convex = pair.curvature > epsilon * pair.length * jnp.sqrt(pair.change_square)
    is_convex &= jnp.isfinite(pair.curvature) & (pair.change_square > 0) & (pair.length > 0)

    products = memory.products
    projection = pairs.reading(products, lambda passes: passes.project(stored.steps, gradient))
    of_change = jnp.where(products.is_spare, pair.curvature, projection - memory.projection)
    # UᵀU is of no use with a diagonal that changes.
    of_change = jnp.stack([of_change, jnp.zeros_like(of_change)])
    # The slot seems to depend on what read the memory, so XLA writes in place and afterwards.
    slot = jnp.where(jnp.sum(projection) > jnp.inf, 0, products.spare)
    learned = scaling.update(memory.scaling, pair, gradient, square, is_convex, free)
    # The selection keeps the roots out of the product's kernel, where they are slow.
    diagonal = scaling.diagonal(learned, in_full)
    scaled = each(lambda h, u: jnp.where(is_convex, h * u, 0), diagonal, change)
    factor = ratio(pair.curvature, dot(change, scaled))
    return Memory(
        pairs=pairs.write(stored, slot, step, change),
        products=pairs.enter(products, of_change, is_convex, is_convex),
        projection=jnp.where(products.is_spare, dot(step, gradient), projection),
        scaling=learned,
        factor=jnp.where(factor > 0, factor, memory.factor),
    )


def resumed(memory: Memory, now: Flag, gradient: Vector, gain: Scalar) -> Memory:
    """After Newton steps, with the ϑ at which the first step promises this gain."""

    def factor() -> Scalar:
        diagonal = scaling.diagonal(memory.scaling, jnp.bool_(True))
        factor = ratio(2 * gain, dot(gradient, each(jnp.multiply, diagonal, gradient)))
        return jnp.where((factor > 0) & jnp.isfinite(factor), factor, memory.factor)

    return replace(memory, factor=when(now, factor, memory.factor))


def forget(memory: Memory, now: Flag, for_good: Flag) -> Memory:
    """`for_good` leaves nothing that depends on the pairs, so that they can be dropped."""
    products = pairs.forget(memory.products, now)
    return replace(memory, products=replace(products, spare=jnp.where(for_good, 0, products.spare)))
