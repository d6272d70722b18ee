"""The verification of an error estimate, before a run counts as a success.

Quasi-Newton steps estimate the decrement from their recent gains, which miss a direction of low
curvature. So their result is verified in one of three ways, the cheapest first: by a bound from the
program, by conjugate gradients on the Newton system, or by Newton steps with a factorization.
"""

from dataclasses import replace

import jax.numpy as jnp

from lmbm_jax._bounds import box as boxes
from lmbm_jax._continuation import state as states
from lmbm_jax._continuation import termination
from lmbm_jax._continuation.metric_choice import PRODUCTS
from lmbm_jax._continuation.state import Bound, Continuation, Decrement, Smoothable
from lmbm_jax._continuation.subproblem import LEAST_WINDOW
from lmbm_jax._continuation.termination import Test
from lmbm_jax._linalg import conjugate, vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.conjugate import least_curvature
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, dot, each, ratio
from lmbm_jax._lmbm import accuracy
from lmbm_jax._lmbm.state import State
from lmbm_jax._metrics import pairs
from lmbm_jax._metrics.limited import Limited
from lmbm_jax._metrics.newton import FORCING, ITERATIONS
from lmbm_jax._status import Phase, Status, first_of
from lmbm_jax._task import Count, Task

# Further steps may be spent on a bound if they need not lower ‖g‖² by more than this factor.
REACH = 1e-8
# They need this share of the allowed error to be left for the bound. Otherwise μ falls first.
ROOM = 0.25
# If no factorization can follow, conjugate gradients get at least so many products.
LEAST_PRODUCTS = 100


def tightening(
    state: State, own: Continuation, found: Test, bound: Bound | None, is_newton: Flag
) -> tuple[Test, Flag, Continuation]:
    """Decide whether the steps go on with this subproblem, until the program's bound passes.

    They may take as much work as `search` would, once in a run. The result is the test as it
    then counts, that decision, and the continuation for those steps.
    """
    if bound is None:
        return found, jnp.bool_(False), own
    old, evaluations = own.verification, state.evaluations
    room = found.aim - found.without_decrement
    share = ratio(room, bound.left, 1.0)
    share = jnp.where(bound.is_quadratic, share, share * share)
    is_open = jnp.where(old.until > 0, evaluations < old.until, found.is_solved)
    goes_on = is_open & (room >= ROOM * found.aim) & (share >= REACH) & ~found.is_proved
    goes_on &= ~is_newton & ~state.stall.is_stagnant & ~found.is_rejected
    until = jnp.where(old.until > 0, old.until, evaluations + allowance(state))
    decrement = replace(
        own.decrement,
        wanted=jnp.zeros_like(room),
        wanted_square=0.9 * share * state.bundle.square,
        deadline=state.steps + jnp.maximum(evaluations // 6, LEAST_WINDOW),
    )
    found = found._replace(
        is_solved=found.is_solved & ~goes_on,
        passes=found.passes & ~goes_on,
        is_rounding=found.is_rounding & ~goes_on,
    )
    return found, goes_on, replace(own, decrement=decrement, verification=replace(old, until=until))


def search(
    f: Smoothable, task: Task, state: State, own: Continuation, price: Count | None
) -> tuple[Vector, Decrement, Count]:
    """Solve the Newton system by conjugate gradients, and judge it by its residual r.

    If no eigenvalue of the Hessian is below σ, at most rᵀr / 2σ is left beyond the iterate. Here σ
    comes from the program, or else it is the least curvature that rounding leaves visible. The
    iteration ends early if its step gains so much that Newton steps will follow. It takes no
    more products than the `price` of Newton steps, which is None if they have no factorization.

    The result is that step, its decrement, and the number of products.
    """
    assert state.metrics.limited is not None
    x, start = state.x, state.metrics.limited.start
    gradient = state.bundle.subgradient
    if (barrier := states.barrier_of(task, own.parameters)) is not None:
        gradient = barrier.taken_from(x, gradient)
    wanted, hessian = _room(task, state, own), f.curvature(x, own.parameters.smoothing)
    scale = jnp.where(start.scale > 0, start.scale, 1)
    diagonal = replace(start, scale=scale).apply(each(jnp.ones_like, x))  # about the inverse's
    free = task.box and boxes.free_variables(
        task.box, x, each(lambda h, g: -h * g, diagonal, gradient)
    )
    curvatures = each(lambda h, modulus: jnp.min(h * modulus), diagonal, f.modulus(x))
    least = jnp.maximum(jnp.min(jnp.stack(curvatures)), least_curvature(wanted.dtype))

    def product(v: Vector) -> Vector:
        damping = least_curvature(wanted.dtype)
        return each(lambda image, v, h: image + damping * ratio(v, h), hessian(v), v, diagonal)

    def precondition(v: Vector) -> Vector:
        return boxes.restrict(free, each(jnp.multiply, diagonal, v))

    def is_enough(square: Scalar, energy: Scalar) -> Flag:
        is_solved = square / least <= jnp.maximum(wanted - energy, FORCING * energy)
        return is_solved | ((energy / 2 > wanted) & _may_turn_to_newton(task, state, own))

    limit = allowance(state) if price is None else price
    if price is None and not task.strategy.sites:
        # Without sharp kinks the iteration can be expected to finish, so it is worth waiting for.
        limit = jnp.maximum(limit, ITERATIONS)
    limit = jnp.where(state.phase == Phase.SEARCH, limit, 0)  # Others in a batch only wait.
    right = each(jnp.negative, gradient)
    solved = conjugate.solve(product, precondition, right, is_enough, limit)
    residual = solved.residual
    if free is not None:  # The step may free a variable that a bound holds now.
        residual = each(
            lambda free, r, g: jnp.where(free | (r * g > 0), r, 0), free, residual, gradient
        )
    left = dot(residual, each(jnp.multiply, diagonal, residual)) / least
    is_verified = solved.is_convex & ((solved.energy + left) / 2 <= wanted)
    value = (solved.energy + jnp.where(is_verified, left, 0)) / 2
    # A Hessian that is not finite has shown nothing.
    value = jnp.where(jnp.isfinite(value), value, 0)
    return (
        solved.solution,
        replace(own.decrement, value=value, is_verified=is_verified),
        solved.products,
    )


def allowance(state: State) -> Count:
    """Return the work that a check may take if no factorization can follow: half of that so far."""
    return jnp.maximum((state.evaluations + state.products) // 2, LEAST_PRODUCTS)


def _may_turn_to_newton(task: Task, state: State, own: Continuation) -> Flag:
    has_newton = own.choice.has_hessian & ("newton" in task.strategy.smoothed)
    return has_newton & ~states.is_newton(task, state)


def _room(task: Task, state: State, own: Continuation) -> Scalar:
    """Return the largest decrement with which the result still passes."""
    return (
        jnp.maximum(accuracy.allowed(task, state.sizes, state.best.value), own.estimate.error) / 4
    )


def after_search(
    task: Task,
    state: State,
    own: Continuation,
    found: tuple[Vector, Decrement, Count] | None,
    has_factors: bool,
    ending: int,
) -> tuple[State, Continuation]:
    """End the run in the phase `ending`, or go on. `found` is None if there was no search."""
    old, lowest = own.verification, state.best.value
    if found is None:
        found = vector.zeros_like(state.x), replace(own.decrement, value=0 * own.gap), jnp.int32(0)
    step, decrement, products = found
    is_refuted = decrement.value > _room(task, state, own)
    asks_newton = is_refuted | (has_factors & ~decrement.is_verified)
    asks_newton &= _may_turn_to_newton(task, state, own)
    # Without a new metric, the step is taken as it is. If that was in vain, it will be again.
    fall = jnp.where(jnp.isfinite(old.refuted), old.refuted - lowest, jnp.inf).astype(own.gap.dtype)
    moves = is_refuted & ~asks_newton & (fall > _room(task, state, own))
    goes_on = (asks_newton | moves) & (state.evaluations < task.max_evaluations - 1)
    # Each search may take half the work so far, so without this limit the work grows geometrically.
    goes_on &= asks_newton | ((state.products + products) // PRODUCTS <= task.max_evaluations)
    falls_short = asks_newton | is_refuted
    status = first_of(
        (goes_on, Status.RUNNING),
        (asks_newton | moves, Status.MAX_EVALUATIONS),
        (is_refuted, Status.STALLED),
        default=Status.CONVERGED,
    )
    phase = first_of(
        (goes_on & asks_newton, Phase.CONTINUATION),
        (goes_on, Phase.SMOOTHED_STEPS),
        (falls_short, Phase.END),
        default=ending,
    )
    moved = boxes.clip(task.box, each(jnp.add, state.x, step))
    state = replace(
        state,
        x=vector.select(moves, moved, state.x),
        is_restart=moves,
        metrics=replace(state.metrics, limited=_without_pairs(state)),
        products=state.products + products,
        status=status,
        phase=phase,
    )
    error = jnp.maximum(own.estimate.error, termination.combined(own.gap, decrement.value))
    estimate = replace(
        own.estimate,
        error=jnp.where(
            is_refuted, jnp.inf, jnp.where(decrement.is_verified, error, own.estimate.error)
        ),
        is_verified=decrement.is_verified,
    )
    verification = replace(old, asks_newton=asks_newton, refuted=choose(moves, lowest, old.refuted))
    return state, replace(own, estimate=estimate, verification=verification)


def _without_pairs(state: State) -> Limited:
    """Forget the pairs, since a large problem gives their memory to the search."""
    metric = state.metrics.limited
    assert metric is not None
    return replace(metric, products=pairs.forget(metric.products, jnp.bool_(True)))
