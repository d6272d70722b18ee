"""The sizes of f and of each constraint row are estimated from how they change near a point.

They give the first penalty weights and the feasibility tolerances, which are therefore independent
of the units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float

from lmbm_jax._bounds import box as boxes
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Scalar, Vector, each, ratio
from lmbm_jax._problem import settings
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Values
from lmbm_jax._task import Count, Task

# So many points are probed, each with every variable moved by up to this share of itself.
PROBES, PERTURBATION = 6, 0.1
# The first weights, as a multiple of what the sizes suggest for the multipliers.
MARGIN = 30
# A row is known to so many roundings.
ROUNDINGS = 8


class Sizes(NamedTuple):
    """A size is the first-order change from moving each variable by its own magnitude."""

    value: Scalar
    rows: Sided
    free: Scalar  # of f without the part that the equalities fix: f + λᵀc over those rows


def guessed(x: Vector) -> Vector:
    """Guess the sizes of the variables. One that is 0 takes the root mean square of all.

    The guess can be far off, so it serves for the first weights but for no termination test.
    """
    typical = vector.norm(x) / vector.size(x) ** 0.5
    return each(lambda x: jnp.where(x == 0, jnp.where(typical > 0, typical, 1), x), x)


def probe(x: Vector, start: Vector, task: Task, index: Count) -> Vector:
    """Return a point near x. The size of a variable is the larger of |x| and |start|."""

    def step(x: Array, start: Array, noise: Array) -> Array:
        return PERTURBATION * jnp.maximum(jnp.abs(x), jnp.abs(start)) * noise

    def within(x: Array, step: Array, lower: Array, upper: Array) -> Array:
        return jnp.where((x + step < lower) | (x + step > upper), -step, step)

    steps = each(step, x, start, vector.pattern(x, index + 1))
    if task.box is not None:
        steps = each(within, x, steps, task.box.lower, task.box.upper)
    return boxes.clip(task.box, each(jnp.add, x, steps))


class Probed(NamedTuple):
    """The changes of f and of the rows at the points probed so far."""

    values: Float[Array, "3 probes"]  # f itself, its change, and that of its free part
    rows: Sided


def sizes_of(probed: Probed) -> Sizes:
    """Return the sizes that the probed points suggest.

    A simulator may give a huge value where it fails, so f's size is a median. At a singularity,
    all changes are huge and alike. Then their differences give the size.
    """

    def median(changes: Array) -> Array:
        return jnp.sort(changes)[PROBES - 1 - jnp.sum(changes > 0, dtype=jnp.int32) // 2]

    values, changes, free = probed.values
    value, among = median(changes), median(jnp.abs(values - jnp.roll(values, 1)))
    value = jnp.where(among > 0, jnp.minimum(value, 1e3 * among), value) * (2 / PERTURBATION)
    free = median(free) * (2 / PERTURBATION)
    return Sizes(value, each(lambda row: row * (2 / PERTURBATION / PROBES), probed.rows), free)


def unprobed(here: Values, task: Task) -> Probed:
    return Probed(jnp.zeros((3, PROBES), task.tol.dtype), vector.zeros_like(here.residual))


def with_probe(
    probed: Probed, index: Count, here: Values, there: Values, fixing: tuple[Array, ...]
) -> Probed:
    """Record a probed point. `fixing` has the equalities' multipliers, and 0 for other rows."""
    dtype = probed.values.dtype

    def change(here: Array, there: Array) -> Array:
        is_known = is_plausible(here, dtype) & is_plausible(there, dtype)
        return jnp.abs(jnp.where(is_known, there, 0) - jnp.where(is_known, here, 0)).astype(dtype)

    rows = each(jnp.add, probed.rows, each(change, here.residual, there.residual))

    def fixed(multiplier: Array, here: Array, there: Array) -> Array:
        return jnp.sum(multiplier * jnp.where(multiplier == 0, 0, there[0] - here[0]))

    shift = vector.total(fixed, fixing, here.residual, there.residual).astype(here.value.dtype)
    value = jnp.where(is_plausible(there.value, dtype), there.value, 0).astype(dtype)
    changes = jnp.stack(
        [value, change(here.value, there.value), change(here.value, there.value + shift)]
    )
    return Probed(probed.values.at[:, index].set(changes), rows)


def is_plausible(value: Array, dtype: DTypeLike) -> Array:
    """Return whether the value is far below overflow. A huge one marks a failed evaluation."""
    return jnp.abs(value) < float(jnp.finfo(dtype).max) ** 0.75


def _reciprocals(sizes: Sizes, here: Values) -> Sided:
    """Return the reciprocal of each side's size.

    A side whose bound is far away counts as large, or it would set μ for all the rows.
    """

    def reciprocal(size: Array, residual: Array) -> Array:
        residual = jnp.where(jnp.isfinite(residual), residual, -size)
        between = jnp.inf if len(residual) == 1 else -(residual + residual[::-1])
        size += jnp.clip(-residual, 0, jnp.maximum(between, 0))
        return ratio(1.0, size, ratio(1.0, residual, 1.0))

    return each(reciprocal, sizes.rows, here.residual)


def weights(sizes: Sizes, here: Values) -> Sided:
    return each(lambda share: MARGIN * sizes.value * share, _reciprocals(sizes, here))


def heavy_factor(task: Task) -> float:
    """Return how much heavier the precision lets the weights be: 1 in float32, 150 in float64."""
    return (float(jnp.finfo(jnp.float32).eps) / task.epsilon) ** 0.25


class Tolerances(NamedTuple):
    """The tolerances on the residual of each side."""

    rounding: Sided
    allowed: Sided  # `tol` times the size of the row
    wanted: Sided  # and no more than `tol` itself: a cap that only adds a penalty iteration


def tol_of(task: Task) -> Scalar:
    """Return the feasibility tolerance: `tol`, but no less than the default, as `tol` may be 0."""
    return jnp.maximum(task.tol, settings.default_tol(task.epsilon))


def tolerances(sizes: Sizes, limits: Sided, absolute_tol: Sided, task: Task) -> Tolerances:
    tol = tol_of(task)

    def rounding(size: Array, limit: Array) -> Array:
        limit = jnp.where(jnp.isfinite(limit), jnp.abs(limit), 0).astype(size.dtype)
        return ROUNDINGS * task.epsilon * (size + limit)

    noise = each(rounding, sizes.rows, limits)
    floor = each(jnp.add, noise, absolute_tol)
    return Tolerances(
        rounding=noise,
        allowed=each(lambda size, floor: tol * size + floor, sizes.rows, floor),
        wanted=each(lambda size, floor: tol * jnp.minimum(size, 1) + floor, sizes.rows, floor),
    )


def exceeding(residual: Sided, tolerance: Sided) -> Bool[Array, " constraints"]:
    """Return for each constraint whether a residual exceeds its tolerance, as NaN always does."""
    return jnp.stack(each(lambda e, t: ~jnp.all(e <= t), residual, tolerance))


def largest(residual: Sided) -> Scalar:
    return jnp.max(jnp.stack(each(lambda e: jnp.max(e, initial=0), residual)))
