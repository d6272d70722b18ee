"""The choice of metric under "auto": limited memory, until it is slow or its result is in doubt."""

import jax.numpy as jnp

from lmbm_jax._continuation import state as states
from lmbm_jax._continuation.state import Continuation, MetricChoice, Traits
from lmbm_jax._continuation.termination import Test
from lmbm_jax._linalg.vector import Flag
from lmbm_jax._lmbm.state import State
from lmbm_jax._task import Count, Task

# After so many Newton steps on one subproblem, limited memory is tried again.
NEWTON_STEPS = 50
# The steps that must go downhill after a watchdog step has failed.
MONOTONE_STEPS = 5
# So many subproblems in a row may fail to lower the error.
FUTILE = 3
# A Newton step that gains less than this share of what it aims at has met a hidden kink.
BLOCKED = 1e-4
# The relative error from which on Newton steps check a result, if `tol` asks for less.
EARLY_CHECK = 1e-6
# Products with a Hessian that is too large to be dense, for each evaluation of the budget.
PRODUCTS = 10


def following(
    traits: Traits, task: Task, state: State, own: Continuation, found: Test, price: Count
) -> tuple[MetricChoice, Flag]:
    """Return the new record, and whether Newton steps are next.

    `price` is the number of quasi-Newton steps that cost as much as solving a subproblem by
    Newton steps.
    """
    old, steps, strategy = own.choice, state.steps, task.strategy
    was_newton, is_stagnant = states.is_newton(task, state), state.stall.is_stagnant
    uphill_steps = jnp.where(found.is_uphill & ~found.is_rejected, old.uphill_steps + 1, 0)
    monotone_steps = old.monotone_steps
    if states.has_watchdog(task, traits):
        monotone_steps = jnp.where(
            found.is_rejected, MONOTONE_STEPS, jnp.maximum(monotone_steps - 1, 0)
        )
    if (limited := state.metrics.limited) is None or "limited" not in strategy.smoothed:
        is_newton = jnp.bool_(strategy.smoothed == ("newton",))
        return MetricChoice(
            old.has_hessian, old.has_doubt, old.returns, uphill_steps, monotone_steps
        ), is_newton

    # Later on, sharp kinks make the variables unlike whatever their units.
    is_first = jnp.isinf(own.estimate.error) & found.is_solved
    has_doubt = old.has_doubt | found.is_refuted | (is_first & limited.start.has_unlike_variables())
    if "newton" not in strategy.smoothed:
        return MetricChoice(
            old.has_hessian, has_doubt, old.returns, uphill_steps, monotone_steps
        ), was_newton

    # Otherwise a result that passes goes to `verification.search`, which may ask for them.
    verifies = traits.is_smoothable & (has_doubt | (not states.needs_search(task)))
    is_futile = is_stagnant | (own.estimate.futile >= FUTILE - 1)
    enters = jnp.where(found.passes | found.is_rounding, verifies, is_futile)
    # With a tight `tol`, the check does not wait until μ is too small for Newton steps to follow.
    # A Hessian costs about n evaluations, so it is made only if it would at most double the work.
    size = jnp.abs(state.best.value).astype(found.error.dtype)
    is_cheap = verifies | (traits.is_smoothable & (strategy.size <= state.evaluations))
    enters |= is_cheap & found.is_solved & ~found.passes & (found.error <= EARLY_CHECK * size)
    enters |= ~found.passes & (steps >> jnp.minimum(old.returns, 30) >= price)
    enters = (enters | own.verification.asks_newton) & ~found.is_proved
    enters &= old.has_hessian & ~found.is_rejected

    is_useless = jnp.isinf(state.metrics.damping) & ~found.is_rejected
    if not traits.is_smoothable:  # The Hessian does not show a hidden kink.
        is_blocked = (steps > 1) & (state.report.gain < BLOCKED * state.report.desired_decrease)
        is_useless |= ~found.is_solved & (is_stagnant | is_blocked | (steps >= NEWTON_STEPS))
    if not strategy.may_be_dense:  # Products do not count in the budget, but must come to an end.
        is_useless |= (state.products // PRODUCTS > task.max_evaluations) & (price > 0)
    is_useless &= was_newton
    # Damping beyond the diagonal leaves no more than a step along the gradient, at Newton's price.
    is_slow = (steps >= NEWTON_STEPS) | (
        (state.metrics.damping > 1) & (steps > 1) & (state.stall.share == 0)
    )
    is_slow |= found.is_indefinite
    is_slow &= price > 0
    is_slow &= was_newton & ~found.is_solved & ~found.is_uphill & (not strategy.is_small)
    returns = old.returns + is_slow.astype(jnp.int32)
    # What so many Newton steps could not solve, quasi-Newton steps alone cannot declare solved.
    has_doubt |= is_slow & (steps >= NEWTON_STEPS)
    choice = MetricChoice(
        old.has_hessian & ~is_useless, has_doubt, returns, uphill_steps, monotone_steps
    )
    return choice, (was_newton | enters) & ~is_useless & ~is_slow
