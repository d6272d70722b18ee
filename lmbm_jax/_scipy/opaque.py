"""An objective and constraints that cannot be traced are wrapped for the driver."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lmbm_jax._linalg.vector import Vector
from lmbm_jax._problem import terms as penalties
from lmbm_jax._problem.constraints import Signs, bounds_of
from lmbm_jax._problem.terms import Terms, Values
from lmbm_jax._scipy.constraints import Numbers, Rule
from lmbm_jax._scipy.placement import Settings, present
from lmbm_jax._task import Task


class Point(NamedTuple):
    x: Numbers
    value: float
    subgradient: Numbers


class _Seen(NamedTuple):
    point: Point
    rows: list[Numbers]  # the values of the constraints


@dataclasses.dataclass(frozen=True)
class Opaque:
    """An objective with constraints that can only be called.

    It caches its evaluations, since the result needs a subgradient that a run drops.
    """

    evaluate: Callable[[Numbers], Point]
    rules: list[Rule]
    box: tuple[Numbers, Numbers] | None
    settings: Settings  # as the caller has them, and so as the user's functions get them
    seen: dict[bytes, _Seen]
    unused: list[_Seen]  # the start, until the run asks for it
    signs: Signs = ()
    limits: Any = ()
    is_valid: Any = ()
    terms: Terms | None = None

    sites, is_smoothable, has_separable_kinks = 0, False, False

    @staticmethod
    def of(
        evaluate: Callable[[Numbers], Point], first: Point, rules: list[Rule], task: Task
    ) -> "Opaque":
        box = task.box and (np.array(task.box.lower[0]), np.array(task.box.upper[0]))
        start = _Seen(first, [rule.values(first.x) for rule in rules])
        pairs, names = [(rule.lower, rule.upper) for rule in rules], [rule.name for rule in rules]
        bounds: Any = bounds_of(pairs, names, start.rows) if rules else ()
        return Opaque(evaluate, rules, box, present(), {_key(first.x): start}, [start], *bounds)

    def with_terms(self, terms: Terms) -> "Opaque":
        return dataclasses.replace(self, terms=terms)

    def known(self, x: Numbers) -> Point:
        """Return f and a subgradient at x, from the cache if they are there."""
        return (self.seen.get(_key(x)) or self._call(x)).point

    def forget_all_but(self, points: Sequence[Numbers]) -> None:
        for key in set(self.seen) - {_key(x) for x in points}:
            del self.seen[key]

    def values(self, x: Vector) -> tuple[Values, list[Any]]:
        return self._values_from(self._call(np.array(x[0]))), []

    def recalled(self, x: Vector) -> tuple[Values, int]:
        """Return the values at a point that the run has evaluated, and the number of new calls."""
        seen = self.seen.get(_key(np.asarray(x[0])))
        return (self.values(x)[0], 1) if seen is None else (self._values_from(seen), 0)

    def exact(self, x: Vector) -> tuple[Any, tuple[Numbers]]:
        """Return f with its penalty, and a subgradient."""
        seen = self._call(np.array(x[0]))
        x_here, value, slope = seen.point
        if self.terms is None:
            return np.float64(value), (slope,)
        value, multipliers = jax.device_get(
            _penalized(self.signs, self.terms, self._values_from(seen))
        )
        slope = slope if np.asarray(self.terms.share) else np.zeros_like(slope)
        with self.settings.applied():
            for rule, multiplier in zip(self.rules, multipliers, strict=True):
                if multiplier.any() and np.isfinite(value):
                    slope = slope + rule.weighted_subgradient(x_here, multiplier, self.box)
        return value, (slope,)

    def _call(self, x: Numbers) -> _Seen:
        if self.unused:
            return self.unused.pop()
        if not np.isfinite(x).all():  # A step that has overflowed is not shown to the user's code.
            rows = [np.full(limit.shape[1:], np.nan) for limit in self.limits]
            return _Seen(Point(x, np.nan, np.zeros_like(x)), rows)
        with self.settings.applied():
            seen = _Seen(self.evaluate(x), [rule.values(x) for rule in self.rules])
        self.seen[_key(x)] = seen
        return seen

    def _values_from(self, seen: _Seen) -> Values:
        def residual(rule: Rule, values: Numbers, signs: tuple[int, ...], limits: Any) -> Any:
            if values.shape != limits.shape[1:]:
                raise ValueError(f"The function of `{rule.name}` has changed its number of values.")
            return np.multiply.outer(signs, values) - limits

        value: Any = np.float64(seen.point.value)
        return Values(value, tuple(map(residual, self.rules, seen.rows, self.signs, self.limits)))


def _key(x: Numbers) -> bytes:
    return (x + 0.0).tobytes()  # The sum turns −0 into 0, as a step does.


@jax.jit(static_argnums=0)
def _penalized(signs: Signs, terms: Terms, values: Values) -> tuple[Any, Any]:
    return penalties.penalized(terms, values), penalties.multipliers(signs, terms, values)
