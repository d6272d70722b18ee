"""One update for a caller who holds the parameters, and may change them or f between calls."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, DTypeLike, UInt32

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import choose, when
from lmbm_jax._algebra.vector import Flag, Vector
from lmbm_jax._bundle import engine
from lmbm_jax._call.layout import Layout
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.structure import Structure
from lmbm_jax._optax.checksum import fingerprint
from lmbm_jax._optax.reachable import Reachable, reachable_from
from lmbm_jax._run import loops, relay
from lmbm_jax._run.relay import Run
from lmbm_jax._status import Code, Kind, Status, is_status
from lmbm_jax._task import Count, Task, Value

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


@jax.jit
def update(
    objective: Objective,
    structure: Structure | None,
    task: Task,
    variables: list[Array],
    stored: Stored,
    last: tuple[Value, list[Array]],
    max_null_steps: Count,
) -> Outcome:
    """`structure` is None without smoothing. `last` is the last outcome's value and gradient."""
    # Without the barrier, XLA spends seconds on folding large arrays that f closes over.
    objective = replace(objective, data=lax.optimization_barrier(objective.data))
    layout, x = objective.layout, objective.layout.pack(variables)
    problem = fingerprint((objective.data, task.box), objective.program.digest)
    goal = fingerprint((task.tol, task.max_evaluations, max_null_steps))

    smoothing = structure is not None
    old = _restored(stored, x, task, objective.value_dtype, smoothing)
    afresh = partial(_fresh, x, task, objective.value_dtype, old.capacity, smoothing)
    start = _resumed(old, afresh, problem != stored.problem, goal != stored.goal)

    reachable = reachable_from(variables, objective, task.box)
    run = _until_serious(reachable, structure, task, start, max_null_steps)

    # A run ends at the best point that it saw, which need not be its last iterate.
    here = run.position
    target = vector.select(run.is_running, here.x, run.best.x)
    has_value = run.evaluations > 0
    for status in (Status.NONFINITE_VALUE, Status.NONFINITE_SUBGRADIENT):
        has_value &= ~is_status(run.status, status)
    is_stale = ~run.is_handed_over | ~run.is_running | _differ(target, here.x)
    is_stale &= run.is_running | start.is_running
    known = last[0].astype(here.value.dtype), layout.pack_gradient(last[1])
    known = choose(start.is_running | ~has_value, (here.value, here.subgradient), known)
    value, subgradient = when(has_value & is_stale, lambda: reachable.exact(target), known)
    held = vector.select(has_value, reachable.nearest(target), here.x)
    run = relay.moved_to(run, held, jnp.bool_(False))

    leaves = zip(jax.tree.leaves(run), stored.leaves, strict=True)
    return Outcome(
        updates=[
            jnp.where(has_value & start.is_running, u, 0) for u in reachable.updates_to(target)
        ],
        value=value,
        gradient=[jnp.conj(leaf) for leaf in layout.unpack(subgradient)],
        status=run.status,
        iterations=run.iterations - start.iterations,
        evaluations=run.evaluations - start.evaluations,
        stored=Stored(tuple(new.astype(old.dtype) for new, old in leaves), problem, goal),
    )


def _fresh(x: Vector, task: Task, value_dtype: DTypeLike, memory: int, smoothing: bool) -> Run:
    run = relay.begin(x, task, jnp.dtype(value_dtype), memory, SLOTS if smoothing else None)
    return relay.with_both(task, run)


def _restored(
    stored: Stored, x: Vector, task: Task, value_dtype: DTypeLike, smoothing: bool
) -> Run:
    like = jax.eval_shape(lambda: _fresh(x, task, value_dtype, 1, smoothing))
    types, structure = jax.tree.flatten(like)
    if len(types) != len(stored.leaves):
        raise ValueError(
            "`state` comes from an `lmbm()` with other `smoothing`, `memory` or `bounds`. "
            "Call `init` again."
        )
    pairs = zip(stored.leaves, types, strict=True)
    return structure.unflatten([leaf.astype(each.dtype) for leaf, each in pairs])


def _resumed(old: Run, afresh: Callable[[], Run], new_problem: Flag, new_goal: Flag) -> Run:
    """The run to go on with, given how to start one at the caller's parameters."""
    fresh = afresh()
    moved = _differ(old.position.x, fresh.position.x)
    # The pairs of a run that has stopped describe a kink, and would keep all further steps short.
    starts_over = ~old.is_running & (new_problem | new_goal | moved)
    run = relay.moved_to(old, fresh.position.x, moved)
    if old.smooth is None:
        assert fresh.bundle is not None
        run = choose(new_problem, Run(None, engine.inherit(fresh.bundle, old.bundle), None), run)
    else:
        starts_over |= new_problem
    return when(starts_over, afresh, run)  # so that empty pairs are only made if needed


def _until_serious(
    objective: Reachable, structure: Structure | None, task: Task, run: Run, max_null_steps: Count
) -> Run:
    """Steps until the caller has somewhere to go, or the run ends."""
    origin = boxes.clip(task.box, objective.layout.pack(objective.origin))

    def goes_on(carry: tuple[Run, Count, Flag]) -> Flag:
        run, _, arrived = carry
        return run.is_running & ~arrived

    def step(carry: tuple[Run, Count, Flag]) -> tuple[Run, Count, Flag]:
        old, null_steps, _ = carry
        run = loops.both(objective, structure, task, old, old.evaluations + 1)
        here, is_step = run.position, run.iterations > old.iterations
        arrived = is_step & (here.report.kind == Kind.SERIOUS)
        arrived &= _differ(objective.nearest(here.x), origin)
        null_steps += (is_step & (here.report.kind == Kind.NULL)).astype(jnp.int32)
        run = relay.stop(objective, run, null_steps >= max_null_steps, Status.STALLED)
        return run, null_steps, arrived

    return lax.while_loop(goes_on, step, (run, jnp.int32(0), jnp.bool_(False)))[0]


def _differ(left: Vector, right: Vector) -> Flag:
    return vector.total(lambda a, b: jnp.any(a != b), left, right)
