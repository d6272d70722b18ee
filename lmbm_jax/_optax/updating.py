"""An update is computed for a caller who may change the parameters or f between calls."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, UInt32

from lmbm_jax._bounds import box as boxes
from lmbm_jax._driver import driver, loops
from lmbm_jax._driver import state as runs
from lmbm_jax._driver.state import Run
from lmbm_jax._jaxpr.upgrades import without_flags
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose, when
from lmbm_jax._linalg.vector import Flag, Vector, each
from lmbm_jax._lmbm.state import Best
from lmbm_jax._optax.checksum import fingerprint
from lmbm_jax._optax.reachable import Reachable, reachable_from
from lmbm_jax._problem.layout import Layout
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.structure import Structure
from lmbm_jax._status import Code, Kind, Phase, Status, first_of, is_status
from lmbm_jax._task import Count, Task, Value


class Stored(NamedTuple):
    """What is kept between updates, as plain arrays that any checkpoint format can hold."""

    leaves: tuple[Array, ...]  # of the run, with values of f in the widest float type
    problem: UInt32[Array, ""]  # the fingerprint of f, its data and the bounds
    goal: UInt32[Array, ""]  # that of the tolerance and the budget
    point: UInt32[Array, ""]  # that of the parameters which the last update led to


class Outcome(NamedTuple):
    updates: list[Array]
    value: Value
    gradient: list[Array]
    status: Code
    iterations: Count  # of this update
    evaluations: Count
    stored: Stored


@jax.jit(static_argnums=0)
def begin(layout: Layout, variables: list[Array], task: Task) -> Stored:
    run, zero = _fresh(layout.pack(variables), task, jnp.result_type(float)), jnp.uint32(0)
    return Stored(tuple(jax.tree.leaves(run)), zero, zero, zero)


@jax.jit
@without_flags()
def update(
    objective: Objective,
    structure: Structure,
    task: Task,
    variables: list[Array],
    stored: Stored,
    last: tuple[Value, list[Array]],
    max_null_steps: Count,
) -> Outcome:
    """Take steps up to the next serious one. `last` is the last outcome's value and gradient."""
    objective, layout = driver.behind_barrier(objective), objective.layout
    x, problem = (
        layout.pack(variables),
        fingerprint((objective.data, task.box), objective.program.digest),
    )
    goal = fingerprint((task.tol, task.max_evaluations, max_null_steps))

    old = _restored(stored, x, task, objective.value_dtype)
    if (pairs := old.pairs) is not None:  # only `init` reads the memory
        task = replace(task, strategy=replace(task.strategy, memory=len(pairs.steps[0]) - 1))
    afresh = partial(_fresh, x, task, objective.value_dtype)
    changes = problem != stored.problem, goal != stored.goal, _point(task, x) != stored.point
    start = _resumed(old, afresh, *changes)

    reachable = reachable_from(variables, objective, task.box)
    # f at the caller's parameters is known if the last update led to them.
    is_held = ~changes[0] & ~changes[2] & (start.evaluations > 0)
    ceiling = jnp.where(is_held, last[0].astype(start.state.value.dtype), jnp.inf)
    run = _until_serious(reachable, structure, task, start, max_null_steps, ceiling)

    # A run ends at the best point that it saw, which need not be its last iterate.
    state, here = run.state, run.iterate(task)
    has_value = run.evaluations > 0
    for status in (Status.NONFINITE_VALUE, Status.NONFINITE_SUBGRADIENT):
        has_value &= ~is_status(run.status, status)
    moves = has_value & start.is_running
    if (
        run.continuation is not None
    ):  # The run knows f at a few of its iterates, the caller at more.
        has_failed = ~run.is_running & ~is_status(run.status, Status.CONVERGED)
        stays = has_failed & (ceiling < here.value)
        moves &= ~stays
    is_known = (state.phase == Phase.EXACT_STEPS) & ~state.is_restart & (run.bound_weights is None)
    before = last[0].astype(here.value.dtype), layout.pack_gradient(last[1])
    # The caller stays at a start without a subgradient, even if a point beside it was tried.
    own = jnp.where(
        is_status(run.status, Status.NONFINITE_SUBGRADIENT), state.sizes.start_value, here.value
    )
    known = choose(moves | ~has_value, (own, state.bundle.subgradient), before)
    value, subgradient = when(moves & ~is_known, lambda: reachable.exact(here.x), known)
    # The best point of an earlier update is reached only up to rounding, where f may be NaN.
    is_outside = moves & is_held & ~jnp.isfinite(value)
    value, subgradient = choose(is_outside, before, (value, subgradient))
    moves &= ~is_outside
    held = vector.select(moves, reachable.nearest(here.x), x)
    # The iteration goes on from the point that the caller holds, unless it is outside the box.
    rounded = each(
        lambda own, there, held: jnp.where(own == there, held, own), state.x, here.x, held
    )
    run = replace(run, state=replace(state, x=vector.select(moves, rounded, state.x)))

    leaves = zip(jax.tree.leaves(run), stored.leaves, strict=True)
    leaves = tuple(new.astype(old.dtype) for new, old in leaves)
    return Outcome(
        updates=[jnp.where(moves, u, 0) for u in reachable.updates_to(here.x)],
        value=value,
        gradient=[jnp.conj(leaf) for leaf in layout.unpack(subgradient)],
        status=run.status,
        iterations=run.iterations - start.iterations,
        evaluations=run.evaluations - start.evaluations,
        stored=Stored(leaves, problem, goal, _point(task, held)),
    )


def _point(task: Task, x: Vector) -> UInt32[Array, ""]:
    return fingerprint(each(lambda x: jnp.where(x == 0, 0, x), boxes.clip(task.box, x)))  # −0 is 0


def _fresh(x: Vector, task: Task, value_dtype: DTypeLike) -> Run:
    return loops.allocated(
        task, runs.begin(x, task, jnp.dtype(value_dtype), task.strategy.has("newton"))
    )


def _restored(stored: Stored, x: Vector, task: Task, value_dtype: DTypeLike) -> Run:
    types, structure = jax.tree.flatten(jax.eval_shape(lambda: _fresh(x, task, value_dtype)))
    if [each.ndim for each in types] != [jnp.ndim(leaf) for leaf in stored.leaves]:
        raise ValueError(
            "`state` comes from an `lmbm()` with other `smoothing`, `metric`, `memory` or "
            "`bounds`. Call `init` again."
        )
    pairs = zip(stored.leaves, types, strict=True)
    return structure.unflatten([leaf.astype(each.dtype) for leaf, each in pairs])


def _resumed(
    old: Run, afresh: Callable[[], Run], new_problem: Flag, new_goal: Flag, moved: Flag
) -> Run:
    """Return the run to go on with, given how to start one at the caller's parameters."""
    fresh = afresh()
    # The pairs of a run that has stopped describe a kink, and would keep all further steps short.
    starts_over = (~old.is_running & (new_problem | new_goal | moved)) | ~fresh.is_running
    run = choose(moved, _moved_to(old, fresh.state.x), old)
    if old.continuation is None:
        run = choose(new_problem, _with_metrics_of(old, fresh), run)
    else:
        starts_over |= new_problem
    return when(starts_over, afresh, run)  # so that empty pairs are only made if needed


def _moved_to(run: Run, x: Vector) -> Run:
    """Return the run with its iterate moved to x.

    On f as written, the caller's choice replaces the best point.
    """
    state, unknown = run.state, jnp.full_like(run.state.value, jnp.inf)
    best = choose(state.phase == Phase.SMOOTHED_STEPS, state.best, Best(x, unknown))
    phase = first_of((state.phase == Phase.PROBE, Phase.START), default=state.phase)
    run = replace(
        run, state=replace(state, x=x, best=best, phase=phase, is_restart=jnp.bool_(True))
    )
    if (own := run.continuation) is not None:
        predictor = replace(own.predictor, factor=jnp.zeros_like(own.predictor.factor))
        run = replace(run, continuation=replace(own, predictor=predictor))
    return replace(run, restarts=run.restarts and replace(run.restarts, first_value=unknown))


def _with_metrics_of(old: Run, fresh: Run) -> Run:
    """Return a fresh run for another objective, with the curvature that was learned on the last."""
    metrics = old.state.metrics
    if (limited := metrics.limited) is not None and limited.radius is not None:
        metrics = replace(metrics, limited=replace(limited, radius=jnp.zeros_like(limited.radius)))
    return replace(fresh, state=replace(fresh.state, metrics=metrics))


def _until_serious(
    objective: Reachable,
    structure: Structure,
    task: Task,
    run: Run,
    max_null_steps: Count,
    ceiling: Value,
) -> Run:
    """Take steps until a serious step changes the caller's parameters, or the run ends.

    A step on a smoothed objective may raise f. The caller is not sent to such a point, but to the
    next at which f is below both the `ceiling` and the run's best value.
    """
    origin = boxes.clip(task.box, objective.layout.pack(objective.origin))

    def goes_on(carry: tuple[Run, Count, Flag]) -> Flag:
        run, _, arrived = carry
        return run.is_running & ~arrived

    def step(carry: tuple[Run, Count, Flag]) -> tuple[Run, Count, Flag]:
        old, null_steps, _ = carry
        run = loops.traced(objective, structure, task, old, old.evaluations + 1)
        kind, is_step = run.state.report.kind, run.iterations > old.iterations
        arrived = is_step & (kind == Kind.SERIOUS)
        arrived &= _differ(objective.nearest(run.iterate(task).x), origin)
        if run.continuation is not None:
            state, is_smoothed = run.state, run.state.phase != Phase.EXACT_STEPS

            def is_low() -> Flag:
                value = objective.outputs(run.iterate(task).x)[0].astype(ceiling.dtype)
                return value <= jnp.minimum(ceiling, state.best.value)

            arrived = when(arrived & is_smoothed & (objective.sites > 0), is_low, arrived)
        null_steps += (is_step & (kind == Kind.NULL)).astype(jnp.int32)
        stalls = null_steps >= max_null_steps, jnp.int32(Status.STALLED)
        run = driver.stop(objective, task, run.with_pairs(None), *stalls).with_pairs(run.pairs)
        return run, null_steps, arrived

    return lax.while_loop(goes_on, step, (run, jnp.int32(0), jnp.bool_(False)))[0]


def _differ(left: Vector, right: Vector) -> Flag:
    return vector.total(lambda a, b: jnp.any(a != b), left, right)
