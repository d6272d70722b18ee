"""The settings that every entry point shares, checked."""

import math
import numbers
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, DTypeLike

from lmbm_jax._algebra.box import Box
from lmbm_jax._call.trees import is_traced
from lmbm_jax._options import Options
from lmbm_jax._task import Task

MAX_EVALUATIONS = 20_000
MEMORY = 15
# Up to this many variables, the Bundle engine holds its metric whole.
FULL_MATRIX = 512
# From this many on, passes over the pairs take most of a step, so the memory starts small.
LONG = 2**14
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
) -> Task:
    """`dtype` is the one that the method works in. `tol` and the budget may be traced."""
    if not isinstance(options, Options):
        raise TypeError(f"`options` must be an `lmbm_jax.Options(...)`, not {options!r}.")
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
    return Task(
        jnp.asarray(tol, dtype), jnp.asarray(max_evaluations, jnp.int32), box, options, epsilon
    )


def memory_of(memory: Any) -> int:
    return MEMORY if memory is None else count("memory", memory)


def with_metric(task: Task, size: int, memory: int | None, may_be_full: bool) -> Task:
    """Whoever sets the memory or the paper's constants asks for the paper's method."""
    is_full = may_be_full and size <= FULL_MATRIX and memory is None and task.options == OPTIONS
    return replace(task, full_matrix=is_full, starts_small=size >= LONG and memory is None)


def default_tol(epsilon: float) -> float:
    return 1e-6 if epsilon < 1e-10 else max(1e-4, 4 * epsilon)


def count(name: str, value: Any) -> int:
    """A whole number from 1 up. It may be written 1e4."""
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
