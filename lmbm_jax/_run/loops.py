"""The loop of each engine. It ends with the engine's work, or at `limit` evaluations or more.

Where the limits fall has no effect on a run.
"""

import jax.numpy as jnp
from jax import lax

from lmbm_jax import _history as histories
from lmbm_jax._algebra.branching import any_lane, in_lanes, most_lanes, when
from lmbm_jax._algebra.vector import Flag
from lmbm_jax._bundle import engine
from lmbm_jax._call.objective import Objective
from lmbm_jax._call.structure import Structure
from lmbm_jax._history import History
from lmbm_jax._run import relay
from lmbm_jax._run.relay import Run
from lmbm_jax._smooth import review
from lmbm_jax._smooth import step as smooth_steps
from lmbm_jax._smooth.state import Next, State, with_new_pairs, with_pairs
from lmbm_jax._smooth.step import Means, can_step
from lmbm_jax._status import Code, Kind, Status, is_status
from lmbm_jax._task import Count, Report, Task

Staged = tuple[State, History | None]
Bundled = tuple[engine.State, History | None]


def both(
    objective: Objective, structure: Structure | None, task: Task, run: Run, limit: Count
) -> Run:
    if run.smooth is not None and structure is not None:
        smooth, history = stages(objective, structure, task, (run.smooth, run.history), limit)
        run = Run(smooth, run.bundle, history)
    return bundle(objective, task, run, limit)


def by_turns(objective: Objective, structure: Structure, task: Task, run: Run) -> Run:
    """The whole run, with the pairs and the Hessian never in memory at the same time."""
    assert run.smooth is not None
    limit = task.max_evaluations

    def take_turns(staged: Staged) -> Staged:
        start = with_new_pairs(staged[0]), staged[1]
        state, history = stages(objective, structure._replace(form=None), task, start, limit)
        return stages(objective, structure, task, (with_pairs(state, None), history), limit)

    start = with_pairs(run.smooth, None), run.history
    smooth, history = lax.while_loop(lambda each: any_lane(each[0].is_running), take_turns, start)
    return bundle(objective, task, Run(smooth, None, history), limit)


def stages(
    objective: Objective, structure: Structure, task: Task, start: Staged, limit: Count
) -> Staged:
    """It also ends where it needs a form, or pairs, that it was not given.

    Under `vmap`, lanes that are due for a review wait until many are.
    """

    def look(state: State, history: History | None) -> Staged:
        new = review.review(objective, task, state, jnp.asarray(structure.patience))
        return new, history and reviewed(objective, history, state.next, new)

    def run_stage(staged: Staged) -> Staged:
        state, history = steps(objective, structure.form, task, staged, limit)
        bare = with_pairs(state, None), history
        kept, history = when(review.is_due(state, limit), lambda: look(*bare), bare)
        return with_pairs(kept, state.memory.pairs), history

    def goes_on(staged: Staged) -> Flag:
        state = staged[0]
        return any_lane(can_step(structure.form, state, limit) | review.is_due(state, limit))

    return lax.while_loop(goes_on, run_stage, start)


def steps(objective: Objective, means: Means, task: Task, start: Staged, limit: Count) -> Staged:
    """Up to the next review."""

    def step(old: Staged) -> Staged:
        state = smooth_steps.step(objective, means, task, old[0])
        history = old[1] and recorded(objective, old[1], state)
        # A lane that waits only writes to its spare slot. So the pairs are exempt from the
        # selection, which would copy them.
        bare = [(with_pairs(each[0], None), each[1]) for each in ((state, history), old)]
        kept, history = in_lanes(can_step(means, old[0], limit), *bare)
        return with_pairs(kept, state.memory.pairs), history

    def goes_on(staged: Staged) -> Flag:
        state = staged[0]
        # A Newton step may cost as much for one lane as for all, so it must not come more often.
        waits = review.is_due(state, limit) & ~any_lane(state.is_running & state.pace.is_curved)
        return most_lanes(can_step(means, state, limit), waits)

    return lax.while_loop(goes_on, step, start)


def bundle(objective: Objective, task: Task, run: Run, limit: Count) -> Run:
    start, own_task = relay.handed_over(task, run)
    earlier = 0 if run.smooth is None else run.smooth.evaluations
    is_due = True if run.smooth is None else relay.is_due(run.smooth)

    def may_step(state: engine.State) -> Flag:
        is_running = is_status(state.status, Status.RUNNING)
        return is_due & is_running & (earlier + state.evaluations < limit)

    def step(old: Bundled) -> Bundled:
        state, history = engine.step(objective.exact, old[0], own_task), old[1]
        if history is not None:
            measures = state.direction.desired_decrease, state.stationarity
            counted = earlier + state.evaluations
            value = objective.own_value(state.x, lambda: state.value)
            history = histories.record(history, value, counted, state.report, *measures, 0.0)
        bare = [(engine.with_pairs(each[0], None), each[1]) for each in ((state, history), old)]
        kept, history = in_lanes(may_step(old[0]), *bare)
        return engine.with_pairs(kept, engine.pairs_of(state)), history

    ended = lax.while_loop(lambda each: any_lane(may_step(each[0])), step, (start, run.history))
    return relay.handed_back(objective, task, run, *ended)


def recorded(objective: Objective, history: History, state: State) -> History:
    run = Run(state, None, None)
    value = objective.own_value(state.x, lambda: relay.true_value(objective, run))
    measures = state.evidence.decrement, state.estimate.error, state.stage.level
    return histories.record(history, value, state.evaluations, state.report, *measures)


def reviewed(objective: Objective, history: History, done: Code, new: State) -> History:
    """The first evaluation gets a row, and so does the return from the copies to f itself."""
    zero = jnp.zeros_like(new.report.gain)
    has_row = (done == Next.EVALUATE) | ((new.next == Next.END) & (objective.sites > 0))
    measures = new.evidence.decrement, new.estimate.error, zero
    report = Report(jnp.int32(Kind.RESTART), zero, zero)
    value = objective.own_value(new.x, lambda: new.value)
    added = histories.record(history, value, new.evaluations, report, *measures)
    counted = histories.recount(history, new.evaluations, done != Next.PROBE)
    return when(has_row, lambda: added, counted)
