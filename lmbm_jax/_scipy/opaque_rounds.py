"""The rounds of a constrained run, for functions that are only ever called."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from lmbm_jax._algebra.vector import Vector
from lmbm_jax._call import terms as penalties
from lmbm_jax._call.constraints import ends_of
from lmbm_jax._call.terms import Look, Terms
from lmbm_jax._rounds import review
from lmbm_jax._rounds import sizes as sizing
from lmbm_jax._rounds import state as states
from lmbm_jax._rounds.sizes import Sizes
from lmbm_jax._rounds.state import Rounds, Setting
from lmbm_jax._rounds.verdict import Progress
from lmbm_jax._scipy.constraints import Rule
from lmbm_jax._scipy.on_host import Ending, Numbers, Opaque, Point
from lmbm_jax._status import Counts, Status, read
from lmbm_jax._task import Task, Value


class OpaqueRounds:
    """It makes the decisions of `solve`, with each round an `Opaque` run."""

    def __init__(
        self,
        evaluate: Callable[[Numbers], Point],
        first: Point,
        rules: list[Rule],
        task: Task,
        memory: int,
    ) -> None:
        self._evaluate, self._rules, self._memory = evaluate, rules, memory
        self.epsilon, self._kept = task.epsilon, first
        self._box = task.box and (np.array(task.box.lower[0]), np.array(task.box.upper[0]))
        self._budget, self._run = int(task.max_evaluations), None
        values = [rule.values(first.x) for rule in rules]
        pairs = [(rule.lower, rule.upper) for rule in rules]
        self._ends = ends_of(pairs, [rule.name for rule in rules], values)
        self._setting = Setting(task, self._ends.limits, self._ends.signs, True)
        self._best = self._latest = first, self._look(first, values)
        probes = min(sizing.PROBES, self._budget - 1) * bool(np.isfinite(first.value))
        here = self._best[1]
        sizes = self._sizes(first.x, _call(sizing.guessed, (first.x,)), here, probes)
        self._rounds = _call(
            states.init, self._setting, (first.x,), here, sizes, np.int32(1 + probes)
        )
        self._open(first.x)

    def counts(self) -> Counts:
        return self._rounds.counts(self._own_counts())

    def step(self) -> None:
        assert self._run is not None
        if self._own_counts().is_running:
            self._run.step()
        own = self._own_counts()
        if not own.is_running or own.evaluations >= read(self._rounds.look):
            self._inspect(own.status)

    def iterate(self) -> tuple[Numbers, float]:
        """A line search may end at another point than the last that it tried."""
        x = self._kept.x if self._run is None else self._run.iterate()[0]
        known = (point for point, _ in (self._latest, self._best) if np.array_equal(point.x, x))
        return x, (next(known, None) or self._evaluate(x)).value

    def ending(self, status: Status) -> Ending:
        if self.counts().is_running:
            self._inspect(status)
        rounds, names = self._rounds, [rule.name for rule in self._rules]
        broken = _call(states.at_fault, self._setting, rounds, rounds.kept.look)
        return Ending(
            point=self._kept,
            broken=list(itertools.compress(names, np.array(broken))),
            violation=float(_call(sizing.largest, rounds.kept.look.excess)),
            multipliers=list(map(np.array, rounds.multipliers)),
        )

    def _own_counts(self) -> Counts:
        return Counts(Status.RUNNING, 0, 0) if self._run is None else self._run.counts()

    def _open(self, x: Numbers) -> None:
        if read(self._rounds.status) == Status.RUNNING:
            self._lowest = np.inf
            task = _call(states.task_of, self._setting.task, self._rounds)
            height = float(_call(states.height, self._rounds))
            self._run = Opaque(self._penalized, self._penalized(x), task, self._memory, height)

    def _inspect(self, status: Status) -> None:
        setting, rounds, (point, look) = self._setting, self._rounds, self._best
        _, evaluations, steps = self._own_counts()
        ending: Any = np.int32(status), np.float64(np.inf), np.False_, np.int32(evaluations)
        x: Any = (point.x,)
        seen, start = Progress(x, look, *ending), None
        if _call(review.is_over, setting, rounds, seen):
            left = self._budget - int(rounds.evaluations) - evaluations
            probes = sizing.PROBES * (left >= sizing.PROBES)
            sizes = self._sizes(point.x, rounds.start, look, probes) if probes else rounds.sizes
            counts = np.int32(probes), np.int32(steps)
            rounds, start = _call(_following, setting, rounds, seen, sizes, *counts)
            self._run = None
        else:
            rounds = _call(states.looked_at, setting, rounds, seen.x, look, seen.evaluations)
        self._rounds = rounds
        if np.array_equal(rounds.kept.x[0], point.x):
            self._kept = point
        if start is not None:
            self._open(np.array(start[0]))

    def _look(self, point: Point, known: list[Numbers] | None = None) -> Look:
        def excess(rule: Rule, values: Numbers, signs: tuple[int, ...], limits: Any) -> Any:
            if values.shape != limits.shape[1:]:
                raise ValueError(f"The function of `{rule.name}` has changed its number of values.")
            return np.multiply.outer(signs, values) - limits

        value: Any = np.float64(point.value)
        rows = known or [rule.values(point.x) for rule in self._rules]
        return Look(value, tuple(map(excess, self._rules, rows, *self._ends[:2])))

    def _penalized(self, x: Numbers) -> Point:
        point, terms = self._evaluate(x), self._rounds.terms
        self._latest = point, self._look(point)
        value, pulls = jax.device_get(_call(_terms_at, self._setting, terms, self._latest[1]))
        slope = point.subgradient if read(terms.share) else np.zeros_like(x)
        for rule, pull in zip(self._rules, pulls, strict=True):
            if pull.any() and np.isfinite(value):
                slope = slope + rule.pulled(x, pull, self._box)
        if -np.inf < value <= self._lowest:
            self._lowest, self._best = value, self._latest
        return Point(x, float(value), slope)

    def _sizes(self, x: Numbers, start: Vector, here: Look, probes: int) -> Sizes:
        task = self._setting.task
        probed = _call(sizing.unprobed, here, task)
        for index in range(probes):
            (there,) = _call(sizing.probe, (x,), start, task, np.int32(index))
            look = self._look(self._evaluate(np.array(there)))
            probed = _call(sizing.with_probe, probed, np.int32(index), here, look)
        return _call(sizing.sizes_of, probed)


_compiled = functools.cache(jax.jit)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return _compiled(function)(*arguments)


def _terms_at(setting: Setting, terms: Terms, look: Look) -> tuple[Value, Any]:
    return penalties.penalized(terms, look), penalties.pulls(setting.signs, terms, look)


def _following(
    setting: Setting, rounds: Rounds, seen: Progress, sizes: Sizes, probes: Any, steps: Any
) -> tuple[Rounds, Vector]:
    rounds = replace(rounds, evaluations=rounds.evaluations + probes)
    multipliers = review.soft_multipliers(setting, rounds, seen.look)
    rounds, x = review.following(setting, rounds, seen, sizes, multipliers)
    return states.closed(rounds, seen.evaluations, steps), x
