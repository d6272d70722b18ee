"""Gauss–Newton steps make a warm start feasible, or the last iterate of a run that is cut short.

Each is the shortest step that meets the linearized constraints (Nocedal and Wright, section 15.3).
Near the feasible set they converge quadratically, and change f by about as much as the violation.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds import box as boxes
from lmbm_jax._linalg import conjugate
from lmbm_jax._linalg.vector import Flag, Vector, dot, each, ratio
from lmbm_jax._penalty import sizes as sizing
from lmbm_jax._penalty import state as states
from lmbm_jax._penalty.state import Penalty, Setting
from lmbm_jax._problem.constraints import Sided
from lmbm_jax._problem.terms import Values
from lmbm_jax._task import Count

# The most iterations of conjugate gradients for a step, and the share of the residual they leave.
ITERATIONS, FORCING = 1000, 1e-3


class _Carry(NamedTuple):
    penalty: Penalty
    x: Vector
    active: Sided  # the sides that are held as equalities
    left: Count


def projected(
    values_at: Callable[[Vector], Values],
    setting: Setting,
    penalty: Penalty,
    x: Vector,
    evaluations: Count,
) -> Penalty:
    """Offer x, and the points that up to so many evaluations lead to, as the incumbent."""
    box, found = setting.task.box, states.tolerances(setting, penalty)
    # One step beyond the tolerance leaves a margin.
    wanted = each(lambda least, most: least + FORCING * most, found.rounding, found.wanted)
    equalities = each(_equalities, setting.limits)

    def with_rows(x: Vector) -> tuple[Sided, Values]:
        values = values_at(x)
        return each(lambda e: jnp.where(jnp.isfinite(e), e, 0), values.residual), values

    def advance(now: _Carry) -> _Carry:
        rows, linear, values = jax.linearize(with_rows, now.x, has_aux=True)
        new = states.offered(setting, now.penalty, now.x, values)
        new = replace(new, evaluations=new.evaluations + 1)
        # A side that was once violated stays active, or the steps would undo each other.
        active = each(lambda old, e, own: old | ((e > 0) & ~own), now.active, rows, equalities)
        goes_on = sizing.exceeding(values.residual, wanted).any() & (now.left > 1)
        scales = each(lambda a, w: jnp.where(a & goes_on, w, 0), active, penalty.weights)
        step, products = _shortest(linear, rows, scales, _room(box, now.x))
        new = replace(new, products=new.products + products)
        x = boxes.clip(box, each(jnp.add, now.x, step))
        return _Carry(new, x, active, jnp.where(goes_on, now.left - 1, 0))

    first = each(lambda own: own.at[1:].set(False), equalities)
    start = _Carry(penalty, boxes.clip(box, x), first, evaluations)
    return lax.while_loop(lambda now: now.left > 0, advance, start).penalty


def violates_an_inequality(setting: Setting, penalty: Penalty) -> Flag:
    """Return whether the incumbent violates a row that is not an equality."""

    def violates(fails: Array, limits: Array) -> Flag:
        return jnp.any(fails & ~_equalities(limits))

    fails = states.at_fault(setting, penalty, penalty.incumbent.values)
    return jnp.stack(each(violates, fails, setting.limits)).any()


def _equalities(limits: Array) -> Flag:
    return jnp.broadcast_to(len(limits) == 2 and limits[0] == -limits[1], limits.shape)


def _room(box: boxes.Box | None, x: Vector) -> Vector:
    """Return the unit of each variable's step, which is at most its distance from its bounds."""
    size = dot(x, x) / sum(part.size for part in x)
    units = each(lambda x: jnp.sqrt(x * x + jnp.where(size > 0, size, 1)), x)
    if box is None:
        return units
    sides = x, box.lower, box.upper
    return each(
        lambda unit, x, lower, upper: unit.clip(0, x - lower).clip(0, upper - x), units, *sides
    )


def _shortest(
    linear: Callable[[Vector], Sided], rows: Sided, scales: Sided, units: Vector
) -> tuple[Vector, Count]:
    """Return the step −U²Aᵀ(AU²Aᵀ)⁻¹c for the scaled rows, and the products that it took."""
    transposed = jax.linear_transpose(linear, units)

    def scaled(rows: Sided) -> Sided:
        return each(lambda scale, row: scale * row.astype(scale.dtype), scales, rows)

    def step(y: Sided) -> Vector:
        (slope,) = transposed(each(lambda y, row: y.astype(row.dtype), scaled(y), rows))
        return each(lambda unit, slope: -unit * unit * slope, units, slope)

    right = scaled(rows)
    size = jnp.sqrt(dot(right, right))
    solved = conjugate.solve(
        lambda y: each(jnp.negative, scaled(linear(step(y)))),
        lambda residual: residual,
        each(lambda row: ratio(row, size), right),
        lambda left, _: left <= FORCING**2,
        ITERATIONS,
    )
    return each(lambda d: size * d, step(solved.solution)), solved.products
