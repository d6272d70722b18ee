"""One update for a caller who holds the parameters, and may change them or f between calls."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, UInt32

from lmbm_jax import _run
from lmbm_jax._input.layout import Layout
from lmbm_jax._input.objective import Objective
from lmbm_jax._method import box as boxes
from lmbm_jax._method import state as states
from lmbm_jax._method import vector
from lmbm_jax._method.branching import choose, when
from lmbm_jax._method.state import Best, Count, Task, Value
from lmbm_jax._method.status import Code, Kind, Status, is_status
from lmbm_jax._method.vector import Flag, Vector
from lmbm_jax._optax.checksum import fingerprint
from lmbm_jax._optax.reachable import Reachable, reachable_from
from lmbm_jax._run import Run

# The state is made before f is known. If f has more sites of kinks, they share scales.
SLOTS = 256


class Stored(NamedTuple):
    """What is kept between updates, as plain arrays that any checkpoint format can hold."""

    leaves: tuple[Array, ...]  # of the run, with values of f in the widest float type
    problem: UInt32[Array, ""]  # the fingerprint of f, its data and the bounds
    goal: UInt32[Array, ""]  # that of the tolerance and the budget


class Outcome(NamedTuple):
    updates: list[Array]
    value: Value
    gradient: list[Array]
    status: Code
    iterations: Count  # of this update
    evaluations: Count
    stored: Stored


@jax.jit(static_argnums=(0, 3, 4))
def begin(
    layout: Layout, variables: list[Array], task: Task, memory: int, smoothing: bool
) -> Stored:
    run = _fresh(layout.pack(variables), task, jnp.result_type(float), memory, smoothing)
    return Stored(tuple(jax.tree.leaves(run)), jnp.uint32(0), jnp.uint32(0))


@jax.jit(static_argnums=5)
def update(
    objective: Objective,
    task: Task,
    variables: list[Array],
    stored: Stored,
    max_null_steps: Count,
    smoothing: bool,
) -> Outcome:
    # Without the barrier, XLA spends seconds on folding large arrays that f closes over.
    objective = replace(objective, data=lax.optimization_barrier(objective.data))
    layout, x = objective.layout, objective.layout.pack(variables)
    problem = fingerprint((objective.data, task.box), hash(objective.program))
    goal = fingerprint((task.tol, task.max_evaluations, max_null_steps))

    old = _restored(stored, x, task, objective.value_dtype, smoothing)
    memory = old.state.pairs.steps[0].shape[0] - 1
    afresh = partial(_fresh, x, task, objective.value_dtype, memory, smoothing)
    start = _resumed(old, afresh, problem != stored.problem, goal != stored.goal)

    reachable = reachable_from(variables, objective, task.box)
    run = _until_serious(reachable, task, start, max_null_steps)

    # A run ends at the best point that it saw, which need not be its last iterate.
    state = run.state
    target = vector.select(run.is_running, state.x, run.best.x)
    has_value = state.evaluations > 0
    for status in (Status.NONFINITE_VALUE, Status.NONFINITE_SUBGRADIENT):
        has_value &= ~is_status(state.status, status)
    is_stale = (run.level > 0) | state.restarting | _differ(target, state.x)
    known = state.value, state.bundle.subgradient
    value, subgradient = when(has_value & is_stale, lambda: reachable.exact(target), known)
    state = replace(state, x=vector.select(has_value, reachable.nearest(target), state.x))
    ended = replace(
        state,
        value=value,
        bundle=replace(state.bundle, subgradient=subgradient),
        best=Best(state.x, value),
        restarting=jnp.bool_(False),
    )
    run = replace(run, state=choose(run.is_running, state, ended))

    leaves = zip(jax.tree.leaves(run), stored.leaves, strict=True)
    return Outcome(
        updates=[jnp.where(has_value, u, 0) for u in reachable.updates_to(target)],
        value=value,
        gradient=[jnp.conj(leaf) for leaf in layout.unpack(subgradient)],
        status=state.status,
        iterations=state.iterations - start.state.iterations,
        evaluations=state.evaluations - start.state.evaluations,
        stored=Stored(tuple(new.astype(old.dtype) for new, old in leaves), problem, goal),
    )


def _fresh(x: Vector, task: Task, value_dtype: DTypeLike, memory: int, smoothing: bool) -> Run:
    return _run.begin(x, task, jnp.dtype(value_dtype), memory, SLOTS if smoothing else 0)


def _restored(
    stored: Stored, x: Vector, task: Task, value_dtype: DTypeLike, smoothing: bool
) -> Run:
    like = jax.eval_shape(lambda: _fresh(x, task, value_dtype, 1, smoothing))
    types, structure = jax.tree.flatten(like)
    if len(types) != len(stored.leaves):
        raise ValueError(
            "`state` comes from an `lmbm()` with other `smoothing` or `bounds`. Call `init` again."
        )
    pairs = zip(stored.leaves, types, strict=True)
    return structure.unflatten([leaf.astype(each.dtype) for leaf, each in pairs])


def _resumed(old: Run, afresh: Callable[[], Run], new_problem: Flag, new_goal: Flag) -> Run:
    """The run to go on with, given how to start one at the caller's parameters."""
    fresh = afresh()
    moved = _differ(old.state.x, fresh.state.x)

    def at_new_point() -> Run:
        # A smoothed stage falls back on its best point. Otherwise the caller's choice stands.
        best = choose(old.level > 0, old.state.best, fresh.state.best)
        state = replace(old.state, x=fresh.state.x, best=best)
        return replace(old, state=states.restart(state, moved))

    def with_old_curvature() -> Run:
        known = old.state
        units = replace(fresh.state.units, length=known.units.length, identity=known.units.identity)
        kept = {"pairs": known.pairs, "products": known.products, "metric": known.metric}
        return replace(fresh, state=replace(fresh.state, units=units, **kept))

    # The pairs of a run that has stopped describe a kink, and would keep all further steps short.
    starts_over = ~old.is_running & (new_problem | new_goal | moved)
    run = choose(moved, at_new_point(), old)
    if old.stage is None:
        run = choose(new_problem, with_old_curvature(), run)
    else:
        starts_over |= new_problem
    return when(starts_over, afresh, run)  # so that empty pairs are only made if needed


def _until_serious(objective: Reachable, task: Task, run: Run, max_null_steps: Count) -> Run:
    """Steps until the caller has somewhere to go, or the run ends."""
    origin = boxes.clip(task.box, objective.layout.pack(objective.origin))

    def goes_on(carry: tuple[Run, Count, Flag]) -> Flag:
        run, _, arrived = carry
        return run.is_running & ~arrived

    def step(carry: tuple[Run, Count, Flag]) -> tuple[Run, Count, Flag]:
        run, null_steps, _ = carry
        run = _run.advance(objective, task, run, run.state.evaluations + 1)
        state, kind = run.state, run.state.report.kind
        # After a change of stage, x is a prediction that has not been evaluated.
        arrived = (kind == Kind.SERIOUS) & ~state.restarting
        arrived &= _differ(objective.nearest(state.x), origin)
        # A smoothed stage that gains nothing ends by itself.
        null_steps += ((kind == Kind.NULL) & (run.level == 0)).astype(jnp.int32)
        return _run.stop(run, null_steps >= max_null_steps, Status.STALLED), null_steps, arrived

    return lax.while_loop(goes_on, step, (run, jnp.int32(0), jnp.bool_(False)))[0]


def _differ(left: Vector, right: Vector) -> Flag:
    return vector.total(lambda a, b: jnp.any(a != b), left, right)
