"""The size of f and of each row, from how they change beside a point.

They give the first weights, and the violation that counts as none. No unit enters either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float

from lmbm_jax._bounds import box as boxes
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Scalar, Vector, each, ratio
from lmbm_jax._problem import settings
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Look
from lmbm_jax._task import Count, Task

# So many points are probed, each with every variable moved by up to this share of itself.
PROBES, SHAKE = 6, 0.1
# The first weights, as a multiple of what the sizes suggest for the multipliers.
MARGIN = 30
# A row is known to so many roundings.
ROUNDINGS = 8


class Sizes(NamedTuple):
    """The change that moving each variable by as much as itself would make, at the same rate."""

    value: Scalar
    rows: Sided


def guessed(x: Vector) -> Vector:
    """The variables' sizes at the start. One that is 0 borrows that of the others.

    That can be far off, so it serves for the first weights but vouches for nothing.
    """
    typical = vector.norm(x) / vector.size(x) ** 0.5
    return each(lambda x: jnp.where(x == 0, jnp.where(typical > 0, typical, 1), x), x)


def probe(x: Vector, start: Vector, task: Task, index: Count) -> Vector:
    """A variable's size is the larger of its two values."""

    def step(x: Array, start: Array, noise: Array) -> Array:
        return SHAKE * jnp.maximum(jnp.abs(x), jnp.abs(start)) * noise

    def within(x: Array, step: Array, lower: Array, upper: Array) -> Array:
        return jnp.where((x + step < lower) | (x + step > upper), -step, step)

    steps = each(step, x, start, vector.pattern(x, index + 1))
    if task.box is not None:
        steps = each(within, x, steps, task.box.lower, task.box.upper)
    return boxes.clip(task.box, each(jnp.add, x, steps))


class Probed(NamedTuple):
    """The changes so far."""

    values: Float[Array, " probes"]
    rows: Sided


def sizes_of(probed: Probed) -> Sizes:
    """A simulator may give a huge value where it fails, so f's size is a median."""
    median = jnp.sort(probed.values)[PROBES - 1 - jnp.sum(probed.values > 0, dtype=jnp.int32) // 2]
    return Sizes(median * (2 / SHAKE), each(lambda row: row * (2 / SHAKE / PROBES), probed.rows))


def unprobed(here: Look, task: Task) -> Probed:
    return Probed(jnp.zeros(PROBES, task.tol.dtype), vector.zeros_like(here.excess))


def with_probe(probed: Probed, index: Count, here: Look, there: Look) -> Probed:
    dtype = probed.values.dtype

    def change(here: Array, there: Array) -> Array:
        is_known = is_plausible(here, dtype) & is_plausible(there, dtype)
        return jnp.abs(jnp.where(is_known, there, 0) - jnp.where(is_known, here, 0)).astype(dtype)

    rows = each(jnp.add, probed.rows, each(change, here.excess, there.excess))
    return Probed(probed.values.at[index].set(change(here.value, there.value)), rows)


def is_plausible(value: Array, dtype: DTypeLike) -> Array:
    """A number near the largest is a function's way of saying that it has no value."""
    return jnp.abs(value) < float(jnp.finfo(dtype).max) ** 0.75


def _reciprocals(sizes: Sizes, here: Look) -> Sided:
    """Of each side's size. A far end counts as large, or it would set the width of all the rows."""

    def reciprocal(size: Array, excess: Array) -> Array:
        excess = jnp.where(jnp.isfinite(excess), excess, -size)
        between = jnp.inf if len(excess) == 1 else -(excess + excess[::-1])
        size += jnp.clip(-excess, 0, jnp.maximum(between, 0))
        return ratio(1.0, size, ratio(1.0, excess, 1.0))

    return each(reciprocal, sizes.rows, here.excess)


def weights(sizes: Sizes, here: Look) -> Sided:
    return each(lambda share: MARGIN * sizes.value * share, _reciprocals(sizes, here))


class Tolerances(NamedTuple):
    """Of each side's excess."""

    rounding: Sided
    allowed: Sided  # `tol` times the size of the row
    wanted: Sided  # and no more than `tol` itself: a cap that only adds a round


def tol_of(task: Task) -> Scalar:
    """With `tol=0`, points must still be able to count as feasible."""
    return jnp.maximum(task.tol, settings.default_tol(task.epsilon))


def tolerances(sizes: Sizes, limits: Sided, excuse: Sided, task: Task) -> Tolerances:
    tol = tol_of(task)

    def rounding(size: Array, limit: Array) -> Array:
        limit = jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0).astype(size.dtype)
        return ROUNDINGS * task.epsilon * (size + limit)

    noise = each(rounding, sizes.rows, limits)
    floor = each(jnp.add, noise, excuse)
    return Tolerances(
        rounding=noise,
        allowed=each(lambda size, floor: tol * size + floor, sizes.rows, floor),
        wanted=each(lambda size, floor: tol * jnp.minimum(size, 1) + floor, sizes.rows, floor),
    )


def exceeding(excess: Sided, tolerance: Sided) -> Bool[Array, " constraints"]:
    """NaN exceeds everything."""
    return jnp.stack(each(lambda e, t: ~jnp.all(e <= t), excess, tolerance))


def largest(excess: Sided) -> Scalar:
    return jnp.max(jnp.stack(each(lambda e: jnp.max(e, initial=0), excess)))
