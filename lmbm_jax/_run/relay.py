"""Who goes next: the Smooth engine first, and the Bundle engine if that cannot vouch."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import DTypeLike

from lmbm_jax import _history as histories
from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.branching import choose, when
from lmbm_jax._algebra.vector import Flag, Scalar, Vector
from lmbm_jax._bundle import engine
from lmbm_jax._call import bounds
from lmbm_jax._call.layout import at_least_single
from lmbm_jax._call.objective import Objective
from lmbm_jax._history import History
from lmbm_jax._smooth import accuracy
from lmbm_jax._smooth import state as smooth_states
from lmbm_jax._smooth.state import Next
from lmbm_jax._status import Code, Status, first_of, is_status
from lmbm_jax._task import Best, Count, Report, Task, Value, remember

# The least evaluations in which the Bundle engine may improve on stages that rounding has ended.
POLISH = 200


class Position(NamedTuple):
    """What the engine that is running, or ran last, holds."""

    x: Vector
    value: Value  # of a copy, if `level` is above 0
    subgradient: Vector
    level: Scalar
    report: Report
    status: Code


class Runs(Protocol):
    """One run, or several in a row."""

    @property
    def position(self) -> Position: ...

    @property
    def status(self) -> Code: ...

    @property
    def is_running(self) -> Flag: ...

    @property
    def iterations(self) -> Count: ...

    @property
    def evaluations(self) -> Count: ...

    @property
    def products(self) -> Count: ...

    @property
    def is_limited(self) -> Flag: ...

    @property
    def history(self) -> History | None: ...


class Run(eqx.Module):
    """All that changes from step to step."""

    smooth: smooth_states.State | None  # None for the paper's method alone
    # None until it is needed or `with_both` is called. It borrows the pairs of `smooth`.
    bundle: engine.State | None
    history: History | None

    @property
    def is_handed_over(self) -> Flag:
        if self.smooth is None or self.bundle is None:
            return jnp.bool_(self.smooth is None)
        return is_due(self.smooth) & (self.bundle.evaluations > 0)

    @property
    def position(self) -> Position:
        first, second = self.smooth, self.bundle
        one = first and Position(
            first.x, first.value, first.gradient, first.stage.level, first.report, first.status
        )
        if second is None:
            assert one is not None
            return one
        level, slope = jnp.zeros_like(second.report.gain), second.subgradient
        other = Position(second.x, second.value, slope, level, second.report, second.status)
        return other if one is None else choose(self.is_handed_over, other, one)

    @property
    def status(self) -> Code:
        if self.smooth is None or self.bundle is None:
            return self._engines[0].status
        return jnp.where(self.is_handed_over, self.bundle.status, self.smooth.status)

    @property
    def is_running(self) -> Flag:
        return is_status(self.status, Status.RUNNING)

    @property
    def is_limited(self) -> Flag:
        """Whether rounding has ended the stages."""
        return jnp.bool_(False) if self.smooth is None else self.smooth.estimate.is_limited

    @property
    def capacity(self) -> int:
        """The number of correction pairs."""
        first = self._engines[0]
        if isinstance(first, engine.Full):
            return 0
        products = (
            first.memory.products if isinstance(first, smooth_states.State) else first.products
        )
        return products.used.size - 1

    @property
    def iterations(self) -> Count:
        return vector.total(lambda each: each.iterations, self._engines)

    @property
    def evaluations(self) -> Count:
        return vector.total(lambda each: each.evaluations, self._engines)

    @property
    def products(self) -> Count:
        """With the Hessian."""
        return jnp.int32(0) if self.smooth is None else self.smooth.products

    @property
    def best(self) -> Best:
        first, second = self.smooth, self.bundle and engine.lowest(self.bundle)
        if first is None or second is None:
            return second or self._engines[0].best
        return choose(self.is_handed_over & (second.value < first.best.value), second, first.best)

    @property
    def _engines(self) -> tuple[smooth_states.State | engine.State, ...]:
        return tuple(each for each in (self.smooth, self.bundle) if each is not None)


def begin(
    x: Vector, task: Task, value_dtype: DTypeLike, memory: int, slots: int | None, rows: int = 0
) -> Run:
    """A run before any evaluation, with `slots` for sites of kinks, or None for no stages."""
    valid = jnp.bool_(True) if task.box is None else bounds.is_valid(task.box)
    status = first_of(
        (~valid, Status.INVALID_BOUNDS),
        (task.max_evaluations < 1, Status.MAX_EVALUATIONS),
        default=Status.RUNNING,
    )
    x, dtype = vector.select(valid, boxes.clip(task.box, x), x), at_least_single(value_dtype)
    history = histories.empty(rows, dtype, x[0].dtype) if rows else None
    if slots is None:
        state = engine.init(x, task, memory, dtype)
        return Run(None, replace(state, x=x, best=replace(state.best, x=x), status=status), history)
    smooth = smooth_states.init(x, memory, dtype, slots, task.starts_small)
    return Run(replace(smooth, status=status), None, history)


def is_due(smooth: smooth_states.State) -> Flag:
    """Whether the stages have ended without a verdict."""
    return is_status(smooth.status, Status.RUNNING) & (smooth.next == Next.END)


def with_both(task: Task, run: Run) -> Run:
    """The run in the form that it keeps to its end."""
    if run.smooth is None or run.bundle is not None:
        return run
    return replace(run, bundle=_successor(task, run.smooth))


def without_pairs(run: Run) -> Run:
    smooth = run.smooth and smooth_states.with_pairs(run.smooth, None)
    return Run(smooth, run.bundle and engine.with_pairs(run.bundle, None), run.history)


def handed_over(task: Task, run: Run) -> tuple[engine.State, Task]:
    """The state from which the Bundle engine goes on, and its task."""
    smooth, bundle = run.smooth, run.bundle
    if smooth is None:
        assert bundle is not None
        return bundle, task
    fresh = _successor(task, smooth)
    bundle = fresh if bundle is None else choose(bundle.evaluations > 0, bundle, fresh)
    budget = task.max_evaluations - smooth.evaluations
    is_polish = smooth.estimate.is_limited & (task.tol > 0)
    budget = jnp.where(is_polish, jnp.minimum(budget, POLISH + smooth.evaluations // 2), budget)
    task = replace(task, max_evaluations=budget)
    if isinstance(bundle, engine.Full):
        return bundle, task
    # Under `vmap`, an engine also steps the lanes that are with the other, and writes to the spare
    # slot of their pairs. So both must take the same slot for spare.
    spare = jnp.where(bundle.evaluations > 0, bundle.products.spare, smooth.memory.products.spare)
    bundle = replace(bundle, products=replace(bundle.products, spare=spare))
    return replace(bundle, pairs=smooth_states.with_new_pairs(smooth).memory.pairs), task


def handed_back(
    objective: Objective, task: Task, run: Run, bundle: engine.State, history: History | None
) -> Run:
    """The run with the Bundle engine's new state."""
    if (smooth := run.smooth) is None:
        return Run(None, bundle, history)
    has_budget = smooth.evaluations + bundle.evaluations < task.max_evaluations
    is_cut = is_status(bundle.status, Status.MAX_EVALUATIONS) & has_budget
    is_cut |= is_status(bundle.status, Status.NONFINITE_SUBGRADIENT)  # that status is for x0
    status = first_of((is_cut, Status.STALLED), default=bundle.status)
    if objective.is_transparent:
        # The paper's test cannot overrule the curvature, nor see what rounding hid from it.
        is_over = is_status(status, Status.CONVERGED) | is_status(status, Status.STALLED)
        lowest = jnp.minimum(engine.lowest(bundle).value, smooth.best.value)
        error = accuracy.error_at(smooth.estimate, lowest)
        is_over &= smooth.estimate.is_limited | (jnp.isfinite(error) & smooth.evidence.is_sure)
        accepts = is_over & accuracy.accepts(smooth, task, lowest)
        status = first_of((accepts, Status.CONVERGED), (is_over, Status.STALLED), default=status)
    if isinstance(bundle, engine.Full):
        return Run(smooth, replace(bundle, status=status), history)
    products = replace(smooth.memory.products, spare=bundle.products.spare)
    smooth = replace(smooth, memory=replace(smooth.memory, pairs=bundle.pairs, products=products))
    return Run(smooth, replace(bundle, pairs=None, status=status), history)


def _successor(task: Task, smooth: smooth_states.State) -> engine.State:
    """What the stages could not finish is past the early steps that few pairs serve."""
    capacity, task = Run(smooth, None, None).capacity, replace(task, starts_small=False)
    state = engine.init(smooth.best.x, task, capacity, smooth.value.dtype)
    return engine.with_pairs(engine.fallen_from(state, smooth.sizes.start_value), None)


def moved_to(run: Run, x: Vector, is_new: Flag) -> Run:
    """The run at a point that the caller holds. If that `is_new`, it is evaluated next."""
    smooth, bundle, is_handed_over = run.smooth, run.bundle, run.is_handed_over
    if bundle is not None:
        bundle = choose(is_handed_over, engine.moved_to(bundle, x, is_new), bundle)
    if smooth is not None:
        moved = choose(is_new, smooth_states.moved_to(smooth, x), replace(smooth, x=x))
        smooth = choose(is_handed_over, smooth, moved)
    return Run(smooth, bundle, run.history)


def error_estimate(run: Run, is_transparent: bool) -> Scalar:
    if run.smooth is None or not is_transparent:
        return jnp.full_like(run.position.level, jnp.inf)
    return accuracy.error_at(run.smooth.estimate, run.best.value)


def true_value(objective: Objective, run: Run) -> Value:
    """f itself at the iterate. In a smoothed stage, that is an uncounted evaluation."""
    here = run.position
    if run.smooth is None or not objective.sites:
        return here.value
    return when(here.level > 0, lambda: objective.outputs(here.x)[0], here.value)


def stop(objective: Objective, run: Run, now: Flag, status: Status) -> Run:
    """Stop from outside. The stages have not yet compared their iterate with the best point."""
    smooth, bundle, now = run.smooth, run.bundle, now & run.is_running
    if bundle is not None:
        code = first_of((now & run.is_handed_over, status), default=bundle.status)
        bundle = replace(bundle, status=code)
    if smooth is not None:
        now, x = now & ~run.is_handed_over, smooth.x
        value = when(now, lambda: true_value(objective, run), smooth.value)
        best = remember(smooth.best, lambda: x, value, now & jnp.isfinite(value))
        smooth = replace(smooth, best=best, status=first_of((now, status), default=smooth.status))
    return Run(smooth, bundle, run.history)
