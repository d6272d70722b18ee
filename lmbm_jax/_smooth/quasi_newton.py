"""L-BFGS from a learned diagonal, with two-metric projection for bounds."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import compact, pairs, scaling, vector
from lmbm_jax._algebra.box import Box, Free, restrict
from lmbm_jax._algebra.branching import when
from lmbm_jax._algebra.pairs import Pair
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._smooth.state import Memory


def direction(
    memory: Memory, box: Box | None, x: Vector, gradient: Vector, in_full: Flag
) -> tuple[Memory, Vector, Free | None]:
    diagonal = each(lambda h: memory.factor * h, scaling.diagonal(memory.scaling, in_full))
    free, descent = None, each(lambda h, g: -h * g, diagonal, gradient)
    if box is not None:
        free = boxes.free_variables(box, x, descent)
        gradient = restrict(free, gradient)
        memory = replace(memory, projection=vector.project(memory.pairs.steps, gradient))
    steps, changes = memory.pairs.steps, memory.pairs.changes
    a = compact.bfgs_on_changes(memory.products, memory.projection)
    rest = vector.subtract(gradient, vector.combine(a, changes))
    rest = restrict(free, each(jnp.multiply, diagonal, rest))
    b = compact.bfgs_on_steps(memory.products, a, vector.project(changes, rest))
    d = each(lambda v, w: -v - w, rest, vector.combine(b, steps))
    if box is not None and free is not None:
        d = boxes.feasible_direction(box, x, free, d, descent)
    return memory, d, free


def learn(
    memory: Memory,
    free: Free | None,
    step: Vector,
    gradients: tuple[Vector, Vector],
    is_step: Flag,
    in_full: Flag,
    epsilon: float,
) -> Memory:
    """Take in the gradients at both ends of a step, which make a pair only if `is_step`."""
    old, new = (restrict(free, gradient) for gradient in gradients)
    change = vector.subtract(new, old)
    pair = Pair(step, change, vector.norm(step), dot(step, change), dot(change, change))
    is_convex = is_step & (pair.curvature > epsilon * pair.length * jnp.sqrt(pair.change_square))
    is_convex &= jnp.isfinite(pair.curvature) & (pair.change_square > 0)

    products, projection = memory.products, vector.project(memory.pairs.steps, new)
    of_change = jnp.where(products.is_spare, pair.curvature, projection - memory.projection)
    # UᵀU is of no use with a diagonal that changes.
    of_change = jnp.stack([of_change, jnp.zeros_like(of_change)])
    # The slot seems to depend on what read the memory, so XLA writes in place and afterwards.
    slot = jnp.where(jnp.sum(projection) > jnp.inf, 0, products.spare)
    learned = scaling.update(memory.scaling, pair, new, dot(new, new), is_convex, free)
    scaled = each(jnp.multiply, scaling.diagonal(learned, in_full), change)
    factor = ratio(pair.curvature, dot(change, scaled))
    return Memory(
        pairs=pairs.write(memory.pairs, slot, step, change),
        products=pairs.enter(products, of_change, is_convex, is_convex),
        projection=jnp.where(products.is_spare, dot(step, new), projection),
        scaling=learned,
        factor=jnp.where(is_convex & (factor > 0), factor, memory.factor),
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
