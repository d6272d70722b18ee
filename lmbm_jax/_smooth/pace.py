"""Which kind of step is taken: quasi-Newton steps until they are slow or cannot be trusted."""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.forms import Dense
from lmbm_jax._algebra.vector import Flag, each
from lmbm_jax._smooth import accuracy, barrier
from lmbm_jax._smooth.state import SMALL, Pace, State
from lmbm_jax._smooth.verdict import Verdict
from lmbm_jax._task import Count, Task

# Newton steps in one stage, after which quasi-Newton steps get another turn, unless x is small,
# and how often they do.
NEWTON_STEPS, DOUBLINGS = 50, 10
# The steps that must go downhill after a bold one has failed.
CAUTION = 5
# Stages in a row that may fail to lower the error.
FUTILE = 3
# Variables are unlike if the changes of their slopes differ by more than this factor.
UNLIKE = 1e3
# A copy is steep if Σ|gᵢ||xᵢ| is above this share of f.
STEEP = 0.1
# The relative error from which on a proof is sought, if `tol` asks for less.
EARLY_PROOF = 1e-6
# Products with a Hessian that is too large to be dense, for each evaluation of the budget.
PRODUCTS = 10


def least_patience(size: int) -> int:
    """The fewest quasi-Newton steps after which a stage may count as slow."""
    return min(40 + size // 2, 150)


def following(task: Task, state: State, verdict: Verdict, patience: Count, can_vouch: bool) -> Pace:
    old, steps, size = state.pace, state.stage.steps, vector.size(state.x)
    # Later on, sharp kinks make the variables unlike whatever their units.
    is_first = jnp.isinf(state.estimate.error) & verdict.is_settled
    has_doubt = old.has_doubt | verdict.is_refuted | (is_first & _has_unlike_variables(state))
    # A Hessian costs about n evaluations, so by now it would at most double the work.
    has_doubt |= size <= state.evaluations
    needs_proof = (has_doubt | _is_steep(task, state)) & can_vouch

    is_futile = verdict.is_stuck | (state.estimate.futile >= FUTILE - 1)
    enters = jnp.where(verdict.is_done | verdict.is_rounding, needs_proof, is_futile)
    # With a tight `tol`, the proof does not wait until the copies are too sharp to follow it.
    height = jnp.abs(state.best.value).astype(verdict.error.dtype)
    enters |= needs_proof & verdict.is_settled & (verdict.error <= EARLY_PROOF * height)
    enters |= ~verdict.is_done & (steps >= patience << old.doublings)
    enters &= old.has_curvature & ~old.is_curved & ~verdict.is_lost
    is_broken = old.is_curved & jnp.isinf(state.evidence.decrement) & ~verdict.is_lost & (steps > 0)
    # Damping beyond the diagonal leaves no more than a step along the gradient, at Newton's price.
    is_tired = (steps >= NEWTON_STEPS) | (
        (old.damping > 1) & (steps > 1) & (state.evidence.idle == 0)
    )
    is_tired &= old.is_curved & ~verdict.is_settled & (size > SMALL)
    is_tired &= ~verdict.is_adrift & (old.doublings < DOUBLINGS)
    pace = replace(
        old,
        is_curved=(old.is_curved | enters) & ~is_broken & ~is_tired,
        has_curvature=old.has_curvature & ~is_broken,
        doublings=old.doublings + is_tired.astype(jnp.int32),
        adrift=jnp.where(verdict.is_adrift & ~verdict.is_lost, old.adrift + 1, 0),
        caution=jnp.where(verdict.is_lost, CAUTION, jnp.maximum(old.caution - 1, 0)),
        has_doubt=has_doubt,
    )
    if task.box is None:
        return pace
    reach = barrier.reach(task.box, state.x, state.sizes.length)
    return replace(pace, reach=jnp.where(enters, reach, old.reach))


def has_spent_products(task: Task, state: State) -> Flag:
    """Products do not count in the budget, but conjugate gradients must not go on for ever."""
    is_large = vector.size(state.x) > Dense.LARGEST
    return is_large & (state.products // PRODUCTS > task.max_evaluations)


def _is_steep(task: Task, state: State) -> Flag:
    """A direction that sharp kinks have frozen gains next to nothing, but keeps its slope."""
    downhill = each(jnp.negative, state.gradient)
    free = task.box and boxes.free_variables(task.box, state.x, downhill, 0.0)
    terms = each(jnp.multiply, state.x, boxes.restrict(free, downhill))
    slope = vector.total(lambda term: jnp.sum(jnp.abs(term)), terms)
    if vector.size(state.x) > Dense.LARGEST:
        # What a stage leaves in each of so many variables adds up, though its signs are random.
        slope = vector.norm(terms) + jnp.abs(vector.total(jnp.sum, terms))
    height = jnp.abs(state.best.value).astype(slope.dtype)
    is_zero = height <= accuracy.allowed(state, task)
    return (slope > STEEP * jnp.minimum(height, accuracy.spread(state))) & ~is_zero


def _has_unlike_variables(state: State) -> Flag:
    learned = state.memory.scaling
    least = learned.change_total / vector.size(state.x) / UNLIKE**2
    return vector.total(lambda u: jnp.any((u > 0) & (u < least)), learned.changes)
