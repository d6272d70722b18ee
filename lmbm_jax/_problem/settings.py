"""The settings that every entry point shares, checked."""

import math
import numbers
from typing import Any, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, DTypeLike

from lmbm_jax._bounds.box import Box
from lmbm_jax._options import Options
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._strategy import LARGE, MetricName, Strategy, choose_strategy
from lmbm_jax._task import Task

MAX_EVALUATIONS = 20_000
OPTIONS = Options()
# Counts are int32, and need some room above the budget.
_LARGEST_BUDGET = 2**30


def task_of(
    tol: ArrayLike | None,
    max_evaluations: ArrayLike,
    box: Box | None,
    options: Options,
    dtype: DTypeLike,
    epsilon: float,
    strategy: Strategy,
) -> Task:
    """Check `tol` and the budget, which may be traced, and return the task in the given `dtype`."""
    for name, value in (("tol", tol), ("max_evaluations", max_evaluations)):
        if is_traced(value) and getattr(value, "shape", None) != ():
            raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if tol is None:
        tol = default_tol(epsilon)
    elif not is_traced(tol) and not 0 <= _number("tol", tol) < 1:
        raise ValueError(
            f"`tol` is a relative accuracy, at least 0 and below 1, but it is {tol}. "
            "Pass None for the default, or 0 to run until no step can help."
        )
    if is_traced(max_evaluations):
        max_evaluations = jnp.minimum(max_evaluations, _LARGEST_BUDGET)
    else:
        max_evaluations = min(count("max_evaluations", max_evaluations), _LARGEST_BUDGET)
    budget = jnp.asarray(max_evaluations, jnp.int32)
    return Task(jnp.asarray(tol, dtype), budget, box, options, epsilon, strategy)


def strategy_of(
    size: int,
    metric: Any,
    memory: Any,
    options: Any,
    *,
    is_sharded: bool = False,
    sites: int | None = None,
    is_smoothable: bool = False,
    needs_exact: bool = False,
    breadth: int = 0,
    has_hessian: bool = False,
    is_unconstrained: bool = False,
) -> Strategy:
    """Check the settings and return the strategy.

    `sites` is None for no continuation. `needs_exact` asks for steps on f itself after one.
    """
    if not isinstance(options, Options):
        raise TypeError(f"`options` must be an `lmbm_jax.Options(...)`, not {options!r}.")
    metric, memory = metric_of(metric), None if memory is None else count("memory", memory)
    if metric == "full" and (is_sharded or size >= LARGE):
        cause = "`x0` is sharded" if is_sharded else f"there are {size} variables"
        raise ValueError(
            f'`metric="full"` holds an n × n matrix on one device, for n below {LARGE}, but '
            f'{cause}. Use "limited" or "auto".'
        )
    # Options other than the default select the paper's metric. After a continuation that
    # smooths every kink, steps on f itself only restore feasibility, with the stored pairs.
    may_be_full = options == OPTIONS and not is_sharded and (sites is None or not is_smoothable)
    needs_exact |= not is_smoothable
    return choose_strategy(
        size,
        metric,
        memory,
        sites=sites,
        needs_exact=needs_exact,
        may_be_full=may_be_full,
        breadth=breadth,
        has_hessian=has_hessian,
        is_unconstrained=is_unconstrained and not is_sharded,
    )


def metric_of(metric: Any) -> MetricName:
    names = get_args(MetricName)
    if not isinstance(metric, str) or metric not in names:
        error = ValueError if isinstance(metric, str) else TypeError
        raise error(f"`metric` must be one of {', '.join(map(repr, names))}, not {metric!r}.")
    return names[names.index(metric)]


def default_tol(epsilon: float) -> float:
    return 1e-6 if epsilon < 1e-10 else max(1e-4, 4 * epsilon)


def count(name: str, value: Any) -> int:
    """Return the value as a positive integer, or raise. It may be written as 1e4."""
    if is_traced(value):
        raise TypeError(f"`{name}` sets the size of an array here, so it cannot be traced.")
    number = _number(name, value)
    if not (math.isfinite(number) and number >= 1 and number == int(number)):
        raise ValueError(f"`{name}` must be a whole number, 1 or more, but it is {value}.")
    return int(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def _number(name: str, value: Any) -> float:
    is_array = getattr(value, "shape", None) == () and jnp.issubdtype(value.dtype, jnp.number)
    if isinstance(value, bool) or not (is_array or isinstance(value, numbers.Real)):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    return float(value)
