"""A unit for each variable. The method runs on x / factors, so its I is a diagonal matrix in x.

SR1 needs a fixed I, so the factors change seldom. They stay 1 unless the pairs show variables whose
units are far apart. The pairs are stored in the user's units, and outlast a change.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._algebra import scaling, vector
from lmbm_jax._algebra.box import Free, restrict
from lmbm_jax._algebra.branching import repeat_once, when
from lmbm_jax._algebra.pairs import Pair, Projection, Square
from lmbm_jax._algebra.scaling import Scaling
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._bundle.line_search import budget
from lmbm_jax._bundle.state import Bundle, State
from lmbm_jax._bundle.stopping import PATIENCE, RETRIES
from lmbm_jax._bundle.update import project
from lmbm_jax._status import Code, Status, first_of, is_status
from lmbm_jax._task import Task

# The factors change if a variable is off by more than this logarithm.
UNEVEN = math.log(10)

Parts = tuple[Vector, Vector, Vector, Scaling]


def learn(state: State, pair: Pair, free: Free | None) -> State:
    slopes, square = restrict(free, state.bundle.subgradient), state.bundle.subgradient_square
    sums = scaling.update(state.scales.sums, pair, slopes, square, pair.curvature > 0)
    return replace(state, scales=replace(state.scales, sums=sums))


def _mismatch(sums: Scaling) -> Vector:
    """The logarithms of the changes that the pairs ask for, or 0 where nothing was seen."""

    def seen(value: Array | int, changes: Array) -> Array:
        return jnp.where(changes > 0, value, jnp.zeros_like(changes))

    logs = each(lambda d: jnp.log(d) / 2, scaling.diagonal(sums, jnp.bool_(True)))
    total = vector.total(lambda log, u: jnp.sum(seen(log, u)), logs, sums.changes)
    mean = ratio(total, vector.total(lambda u: jnp.sum(seen(1, u)), sums.changes))
    return each(lambda log, u: seen(log - mean, u), logs, sums.changes)


def review(state: State, task: Task, status: Code) -> State:
    """The state with its status. Neither a success nor a stall stands in the wrong units.

    A test that passed in those must pass again, after `PATIENCE` evaluations in the new ones.
    """
    old, value, count = state.scales, state.value, state.evaluations
    passes, stalls = is_status(status, Status.CONVERGED), is_status(status, Status.STALLED)
    is_time = is_status(status, Status.RUNNING) & (count >= old.next_review)
    share = jnp.maximum(jnp.where(passes, task.tol, 0), 4 * task.epsilon).astype(value.dtype)
    has_gained = value < old.first_value - share * jnp.abs(value)

    def is_uneven() -> Flag:
        return vector.total(lambda log: jnp.any(jnp.abs(log) > UNEVEN), _mismatch(old.sums))

    is_due = when(is_time | ((passes | stalls) & has_gained), is_uneven, jnp.bool_(False))
    is_early = passes & (count < old.trusted_from) & (state.patience.failures <= RETRIES)
    goes_on = is_due | is_early
    status = first_of(
        (goes_on & (count < budget(task)), Status.RUNNING),
        (goes_on, Status.MAX_EVALUATIONS),
        default=status,
    )
    scales = replace(
        old,
        is_due=is_due,
        first_value=jnp.where(is_due, value, old.first_value),
        trusted_from=jnp.where(is_due, count + PATIENCE, old.trusted_from),
        next_review=jnp.where(is_time, count + count // 3, old.next_review),
    )
    return replace(state, scales=scales, status=status)


def renew(state: State) -> State:
    """Change the factors if that is due. The bundle and the units then start afresh at x."""
    old, now = state.scales, state.scales.is_due

    def change(parts: Parts) -> Parts:
        factors, subgradient, _, sums = parts
        most = float(jnp.finfo(factors[0].dtype).max) ** 0.25

        def allowed(factor: Array, log: Array) -> Array:
            log -= jnp.clip(log, -UNEVEN, UNEVEN) / 2  # a small mismatch is partly chance
            return jnp.clip(jnp.exp(log), 1 / (most * factor), most / factor)

        changes = each(allowed, factors, _mismatch(sums))
        subgradient = each(jnp.multiply, subgradient, changes)
        return (
            each(jnp.multiply, factors, changes),
            subgradient,
            subgradient,
            scaling.empty(factors),
        )

    bundle = state.bundle
    parts = old.factors, bundle.subgradient, bundle.aggregate, old.sums
    factors, subgradient, aggregate, sums = repeat_once(now, change, parts)
    units = state.units
    state = replace(
        state,
        units=replace(
            units, identity=jnp.where(now, 0, units.identity), guess=jnp.where(now, 0, units.guess)
        ),
        metric=replace(state.metric, is_sr1=state.metric.is_sr1 & ~now),
        scales=replace(old, factors=factors, sums=sums),
    )

    def products() -> tuple[Scalar, Projection, Square]:
        return dot(subgradient, subgradient), project(state, subgradient), _of_changes(state)

    before = bundle.subgradient_square, bundle.subgradient_projection, state.products.changes
    square, projection, changes = when(now, products, before)
    bundle = Bundle(
        subgradient=subgradient,
        aggregate=aggregate,
        locality=jnp.where(now, 0, bundle.locality),
        subgradient_square=square,
        aggregate_square=jnp.where(now, square, bundle.aggregate_square),
        subgradient_projection=projection,
        aggregate_projection=jnp.where(now, projection, bundle.aggregate_projection),
        null_steps=jnp.where(now, 0, bundle.null_steps),
    )
    return replace(state, bundle=bundle, products=replace(state.products, changes=changes))


def _of_changes(state: State) -> Square:
    """UᵀU, the only product of the pairs that depends on the factors."""

    def row(slot: Array) -> Array:
        weighted = each(lambda u, unit: u[slot] * unit * unit, rows, state.scales.factors)
        return vector.project(rows, weighted)

    rows = state.pairs.changes
    return lax.map(row, jnp.arange(state.products.used.size, dtype=jnp.int32))
