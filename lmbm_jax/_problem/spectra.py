"""One bound on all the eigenvalues of a matrix is a bound on the least or the largest of them.

Sorted eigenvalues have kinks where they cross. A penalty with a weight for each would keep those
kinks, while the least and the largest eigenvalue can be smoothed. Singular values are alike.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lmbm_jax._jaxpr.graph import Node
from lmbm_jax._problem.constraints import Constraint
from lmbm_jax._problem.tracing import Call, trace
from lmbm_jax._problem.trees import is_traced


def by_extremes(rule: Constraint, call: Call, variables: Sequence[Array]) -> Constraint:
    """Return an equivalent constraint of the same shape, which bounds only the extreme values."""
    if not (_is_uniform(rule.lower) and _is_uniform(rule.upper)):
        return rule

    def beside_zero(x: Any, *args: Any) -> tuple[float, Array]:
        return 0.0, jnp.asarray(rule.fun(x, *args))

    program = trace(Call(beside_zero, call.frame, call.args, True, False), variables).program
    node = program.graph and program.graph[0].outputs[1]
    if node is None or node.facts.spectrum is None or node.shape[-1] == 1:
        return rule
    places = np.arange(node.shape[-1])[:: _direction(node)]
    ends = [
        None if _is_open(bound) else places == end
        for bound, end in ((rule.lower, 0), (rule.upper, len(places) - 1))
    ]

    def at_end(bound: Any, end: np.ndarray | None, infinity: float) -> Any:
        numbers: Any = jnp if is_traced(bound) else np
        return None if end is None else numbers.where(end, numbers.ravel(bound)[0], infinity)

    if ends[0] is None and ends[1] is None:
        return rule
    lower, upper = map(at_end, (rule.lower, rule.upper), ends, (-np.inf, np.inf))
    return Constraint(partial(_extremes, rule.fun, ends), lower, upper)


def _extremes(fun: Callable[..., Any], ends: list[np.ndarray | None], *arguments: Any) -> Array:
    values = fun(*arguments)
    rows = jnp.zeros_like(values)
    for end, extreme in zip(ends, (jnp.min, jnp.max), strict=True):
        if end is not None:
            rows += extreme(values, -1, keepdims=True) * np.broadcast_to(end, rows.shape).astype(
                rows.dtype
            )
    return rows


def _direction(node: Node) -> int:
    """Return 1 if the values rise and −1 if they fall. It only places the multipliers."""
    if node.facts.order or node.name == "output":
        return node.facts.order or 1
    at = next(at for at, each in enumerate(node.inputs) if each.facts.spectrum is not None)
    flips = node.name == "neg" or (node.name in ("sub", "div") and at == 1)
    return _direction(node.inputs[at]) * (-1 if flips else 1)


def _is_uniform(bound: Any) -> bool:
    if bound is None or is_traced(bound):
        return bound is None or (isinstance(bound, jax.Array) and bound.size == 1)
    return bool(np.all(np.ravel(bound) == np.ravel(bound)[:1]))


def _is_open(bound: Any) -> bool:
    if is_traced(bound):
        return False
    return bound is None or np.ravel(bound)[0] in (None, -np.inf, np.inf)
