"""The two evaluations of f itself between stages."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lmbm_jax._continuation.stage import Stage
from lmbm_jax._input.objective import Objective
from lmbm_jax._method import stopping, vector
from lmbm_jax._method.branching import choose
from lmbm_jax._method.state import Best, Count, State, Value, lowest
from lmbm_jax._method.vector import Scalar, Vector

EVALUATIONS = 2


class Survey(NamedTuple):
    best: Best
    best_sensitivity: Scalar
    scales: Float[Array, " slots"]  # the largest yet: at a start such as 0, they may all be 0
    value: Value  # f at the iterate, or inf
    sensitivity: Scalar  # there


def take(objective: Objective, state: State, stage: Stage, other: Vector) -> Survey:
    """Evaluate f at `other` and then at the iterate, in a loop so that f is compiled once."""

    def visit(index: Count, survey: Survey) -> Survey:
        x = vector.select(index == 0, other, state.x)
        value, subgradient, scales = objective.measure(x)
        sensitivity = stopping.sensitivity(state.units, x, subgradient)
        usable = jnp.isfinite(value) & jnp.isfinite(sensitivity)
        # A shaken start only serves to measure: it would break a symmetry that the user chose.
        better = usable & (value <= survey.best.value) & ((index == 1) | (stage.level > 0))
        best = choose(better, (Best(x, value), sensitivity), (survey.best, survey.best_sensitivity))
        slots = survey.scales.size
        scales = jnp.where(jnp.isfinite(scales), scales, 0).astype(sensitivity.dtype)
        scales = jnp.pad(scales, (0, -scales.size % slots)).reshape(-1, slots).max(0)
        value = jnp.where(usable, value, jnp.inf)
        return Survey(*best, jnp.maximum(survey.scales, scales), value, sensitivity)

    best = lowest(state, stage.level > 0)
    start = Survey(best, stage.sensitivity, stage.scales, state.value, stage.sensitivity)
    return lax.fori_loop(0, EVALUATIONS, visit, start)
