"""Loop rerolling: a long Python loop becomes array operations, and a `scan` for its recurrences.

Unrolled, each turn would have smoothing parameters of its own, and would be compiled again at each
place that calls f. The body is distributed by the cycles of its dependence graph (Allen and
Kennedy, 1987): a step on no cycle is batched over the turns, and a running total becomes a sum.
So the Hessian keeps its pattern, unless there is a true recurrence.
"""

import graphlib
import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array
from scipy import sparse
from scipy.sparse import csgraph

from lmbm_jax._jaxpr import repetition
from lmbm_jax._jaxpr.equations import CALLS, Listing, bind, bodies, library_name, unpack
from lmbm_jax._jaxpr.repetition import Inside, Loop, Numbered, Operand
from lmbm_jax._jaxpr.replay import in_context, opened, replay

_SCAN = -1  # stands for all the steps of the recurrences, in the order of the steps


def rerolled(jaxpr: core.ClosedJaxpr) -> core.ClosedJaxpr | None:
    """Return a jaxpr with the same values up to rounding, or None if it has no long loop."""
    try:
        if any(map(_may_hold_loop, unpack(jaxpr)[0].eqns)):
            jaxpr = jax.make_jaxpr(partial(replay, _inline, jaxpr))(*jaxpr.in_avals)
        if not repetition.may_repeat(unpack(jaxpr)[0].eqns):
            return None
        code = Numbered(Listing(jaxpr))
        if not (loops := repetition.loops(code)):
            return None
        return jax.make_jaxpr(partial(_run, code, loops, *jaxpr.consts))(*jaxpr.in_avals)
    except Exception:  # An operation may have no rule for batches.
        return None


def _may_hold_loop(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name not in CALLS or library_name(body := bodies(equation)[0]):
        return False
    equations = unpack(body)[0].eqns
    return repetition.may_repeat(equations) or any(map(_may_hold_loop, equations))


def _inline(equation: core.JaxprEqn, *inputs: Any) -> Any:
    return (partial(opened, _inline) if _may_hold_loop(equation) else bind)(equation, *inputs)


class _Row(NamedTuple):
    """The value of one turn, which is only sliced out if it is wanted alone."""

    stack: Array
    turn: int


class _Values:
    """The values of a listing, by their numbers."""

    def __init__(self, code: Numbered, arguments: Sequence[Any]) -> None:
        self._atoms = code.atoms
        self.known = {n: a.val for n, a in enumerate(code.atoms) if isinstance(a, core.Literal)}
        self.known.update(zip(code.arguments, arguments, strict=True))

    def one(self, number: int) -> Any:
        value = self.known[number]
        if isinstance(value, _Row):
            return lax.index_in_dim(value.stack, value.turn, keepdims=False)
        return value

    def stacked(self, numbers: Sequence[int]) -> Any:
        values = [self.known[number] for number in numbers]
        if not any(isinstance(value, _Row | jax.Array) for value in values):
            return np.array(values, self._atoms[numbers[0]].aval.dtype)

        def run_of(at: int) -> Any:
            value = values[at]
            return (id(value.stack), value.turn - at) if isinstance(value, _Row) else None

        parts = []
        for run, group in itertools.groupby(range(len(values)), run_of):
            members = [values[at] for at in group]
            if run is None:
                parts.append(jnp.stack(members, dtype=self._atoms[numbers[0]].aval.dtype))
            else:
                parts.append(members[0].stack[members[0].turn : members[-1].turn + 1])
        return lax.concatenate(parts, 0)


def _run(code: Numbered, loops: list[Loop], *arguments: Any) -> list[Any]:
    values, row, starting = _Values(code, arguments), 0, {loop.start: loop for loop in loops}
    while row < len(code.equations):
        if row in starting:
            _Body(code, starting[row], values).run()
            row = starting[row].rows.stop
        else:
            results = _as_written(code.equations[row], code.reads[row], values)
            values.known.update(zip(code.writes[row], results, strict=True))
            row += 1
    return list(map(values.one, code.outputs))


def _as_written(equation: core.JaxprEqn, reads: list[int], values: _Values) -> list[Any]:
    """Run an equation outside the loops. One that joins the turns' results reads their stack."""
    name, params = equation.primitive.name, equation.params
    if any(isinstance(values.known[each], _Row) for each in reads):
        if name == "stack":
            return [jnp.moveaxis(values.stacked(reads), 0, params["axis"])]
        if name == "concatenate" and len({atom.aval for atom in equation.invars}) == 1:
            axis = params["dimension"]
            return [lax.collapse(jnp.moveaxis(values.stacked(reads), 0, axis), axis, axis + 2)]
    return _apply(equation, *map(values.one, reads))


def _apply(equation: core.JaxprEqn, *inputs: Any) -> list[Any]:
    result = in_context(bind, equation, *inputs)
    return result if equation.primitive.multiple_results else [result]


class _Turns(NamedTuple):
    """A value in all the turns."""

    value: Any
    is_stacked: bool  # otherwise it is the same in each


class _Body:
    """The body of one loop. Running it records the results of all its turns among the values."""

    def __init__(self, code: Numbered, loop: Loop, values: _Values) -> None:
        self._code, self._loop, self._values = code, loop, values
        self._known: dict[Operand, _Turns] = {}
        self._sources = [
            [each.step for each in operands if isinstance(each, Inside)]
            for operands in loop.operands
        ]

    def run(self) -> None:
        totals, recurrent = self._cycles()
        summed, order = set(itertools.chain(*totals)), graphlib.TopologicalSorter()
        for step, sources in enumerate(self._sources):
            node, *before = (_SCAN if each in recurrent else each for each in (step, *sources))
            if step not in summed:
                order.add(node, *(each for each in before if each != node))
        for step in order.static_order():
            if step == _SCAN:
                self._scan(sorted(recurrent))
            else:
                self._batch(step)
        for steps in totals:
            self._sum(steps)

    def _rows(self, step: int) -> range:
        return self._loop.rows[step :: self._loop.period]

    def _equation(self, step: int) -> core.JaxprEqn:
        return self._code.equations[self._loop.start + step]

    def _cycles(self) -> tuple[list[list[int]], set[int]]:
        """Return the steps of each running total, and those on or between the other cycles."""
        period = self._loop.period
        edges = [(each, step) for step, sources in enumerate(self._sources) for each in sources]
        ends = np.array(edges, int).reshape(-1, 2).T
        graph = sparse.csr_array((np.ones(len(edges)), tuple(ends)), (period, period))
        labels = csgraph.connected_components(graph, connection="strong")[1]
        cyclic = sorted({labels[a] for a, b in edges if labels[a] == labels[b]})
        cycles = [np.flatnonzero(labels == label).tolist() for label in cyclic]
        totals = list(filter(self._is_total, cycles))
        others = [step for cycle in cycles if cycle not in totals for step in cycle]
        if not others:
            return totals, set()
        after, before = (
            csgraph.dijkstra(each, indices=others, min_only=True) for each in (graph, graph.T)
        )
        return totals, set(np.flatnonzero(np.isfinite(after + before)).tolist())

    def _links(self, step: int, cycle: list[int]) -> list[tuple[int, Inside]]:
        """Return the operands of a step that come from the cycle, with their places."""
        operands = enumerate(self._loop.operands[step])
        return [
            (at, each) for at, each in operands if isinstance(each, Inside) and each.step in cycle
        ]

    def _is_total(self, cycle: list[int]) -> bool:
        """Return whether these steps add terms to a total that is only read after the loop."""
        for previous, step in zip([cycle[-1], *cycle], cycle, strict=False):
            links, name = self._links(step, cycle), self._equation(step).primitive.name
            if len(links) != 1 or (name, links[0][0]) not in (("add", 0), ("add", 1), ("sub", 0)):
                return False
            if (links[0][1].step, len(links[0][1].first)) != (previous, step == cycle[0]):
                return False
        readers = [step for step, sources in enumerate(self._sources) if set(sources) & set(cycle)]
        rows = sorted(row for step in cycle for row in self._rows(step))[:-1]
        last_read = max(self._code.last_reads[self._code.writes[row][0]] for row in rows)
        return readers == cycle and last_read < self._loop.rows.stop

    def _sum(self, cycle: list[int]) -> None:
        total = self._values.one(self._links(cycle[0], cycle)[0][1].first[0])
        for step in cycle:
            terms = self._stacked(self._loop.operands[step][1 - self._links(step, cycle)[0][0]])
            (total,) = _apply(self._equation(step), total, lax.reduce_sum(terms, (0,)))
        self._values.known[self._code.writes[self._rows(cycle[-1])[-1]][0]] = total

    def _turns(self, operand: Operand) -> _Turns:
        if operand not in self._known:
            if isinstance(operand, Inside):
                later = self._stacked(operand._replace(first=()))[: -len(operand.first)]
                found = lax.concatenate([self._values.stacked(operand.first), later], 0), True
            elif len(operand.values) == 1:
                found = self._values.one(operand.values[0]), False
            else:
                found = self._values.stacked(operand.values), True
            self._known[operand] = _Turns(*found)
        return self._known[operand]

    def _stacked(self, operand: Operand) -> Any:
        value, is_stacked = self._turns(operand)
        return value if is_stacked else lax.broadcast(value, (self._loop.turns,))

    def _starts(self, step: int) -> dict[int, np.ndarray]:
        """For a slice that moves, return where it starts in each turn, by axis."""
        if self._equation(step).primitive.name != "slice":
            return {}
        starts = [self._code.equations[row].params["start_indices"] for row in self._rows(step)]
        return {axis: at for axis, at in enumerate(np.array(starts, np.int32).T) if np.ptp(at)}

    def _step(self, step: int, starts: dict[int, Any], *inputs: Any) -> list[Any]:
        equation: Any = self._equation(step)
        if not starts:
            return _apply(equation, *inputs)
        fixed = enumerate(equation.params["start_indices"])
        corner = [starts.get(axis, np.int32(at)) for axis, at in fixed]
        shape = equation.outvars[0].aval.shape
        return [lax.dynamic_slice(inputs[0], corner, shape, allow_negative_indices=False)]

    def _batch(self, step: int) -> None:
        inputs, starts = list(map(self._turns, self._loop.operands[step])), self._starts(step)
        arrays, axes = [a.value for a in inputs], [0 if a.is_stacked else None for a in inputs]
        is_stacked = bool(starts) or 0 in axes
        if not is_stacked:
            results = self._step(step, starts, *arrays)
        elif (
            0 not in axes and (rows := _strided(self._equation(step), starts, *arrays)) is not None
        ):
            results = [rows]
        else:
            results = jax.vmap(partial(self._step, step), (0, *axes))(starts, *arrays)
        for at, result in enumerate(results):
            self._record(Inside(step, at), _Turns(result, is_stacked))

    def _record(self, operand: Inside, turns: _Turns) -> None:
        self._known[operand] = turns
        for turn, row in enumerate(self._rows(operand.step)):
            value = _Row(turns.value, turn) if turns.is_stacked else turns.value
            self._values.known[self._code.writes[row][operand.result]] = value

    def _scan(self, steps: list[int]) -> None:
        loop, code, members = self._loop, self._code, set(steps)
        read = list(dict.fromkeys(each for step in steps for each in loop.operands[step]))
        own = [each for each in read if isinstance(each, Inside) and each.step in members]
        carried = [each for each in own if each.first]
        given = {each: self._turns(each) for each in read if each not in own}
        varying = [each for each, turns in given.items() if turns.is_stacked]
        elsewhere = {
            each._replace(first=())
            for step, operands in enumerate(loop.operands)
            for each in operands
            if step not in members and isinstance(each, Inside)
        }

        def is_wanted(result: Inside) -> bool:
            values = (code.writes[row][result.result] for row in self._rows(result.step))
            last_read = max(code.last_reads.get(each, 0) for each in values)
            return result in elsewhere or last_read >= loop.rows.stop

        results = (Inside(s, at) for s in steps for at in range(len(self._equation(s).outvars)))
        wanted = list(filter(is_wanted, results))

        def turn(queues: list[list[Any]], row: Any) -> tuple[list[list[Any]], list[Any]]:
            here: dict[Operand, Any] = {each: turns.value for each, turns in given.items()}
            here.update(zip(varying, row[0], strict=True))
            here.update((each, queue[0]) for each, queue in zip(carried, queues, strict=True))
            for step, starts in zip(steps, row[1], strict=True):
                found = self._step(step, starts, *(here[each] for each in loop.operands[step]))
                here.update((Inside(step, at), value) for at, value in enumerate(found))
            pairs = zip(carried, queues, strict=True)
            queues = [[*queue[1:], here[each._replace(first=())]] for each, queue in pairs]
            return queues, [here[each] for each in wanted]

        queues = [list(map(self._values.one, each.first)) for each in carried]
        rows = [given[each].value for each in varying], list(map(self._starts, steps))
        for each, stack in zip(wanted, lax.scan(turn, queues, rows, loop.turns)[1], strict=True):
            self._record(each, _Turns(stack, True))


def _strided(equation: Any, starts: dict[int, np.ndarray], whole: Any) -> Array | None:
    """Return the slices of all the turns as one, if they are evenly spaced along one axis."""
    (axis, at), *others = starts.items()
    shape, strides = equation.outvars[0].aval.shape, set(np.diff(at).tolist())
    if others or shape[axis] != 1 or len(strides) > 1 or min(strides) < 0:
        return None
    ends = zip(equation.params["start_indices"], equation.params["limit_indices"], strict=True)
    window = list(itertools.starmap(slice, ends))
    window[axis] = slice(int(at[0]), int(at[-1]) + 1, min(strides))
    rows = lax.slice(whole, *zip(*((s.start, s.stop, s.step or 1) for s in window), strict=True))
    return jnp.expand_dims(jnp.moveaxis(rows, axis, 0), axis + 1)
