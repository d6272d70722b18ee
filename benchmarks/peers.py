"""Other solvers as jittable loops that stop after a traced number of evaluations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array

Function = Callable[[Array], Array]


class Progress(NamedTuple):
    x: Array
    state: Any
    evaluations: Array
    iterations: Array
    values: Array  # the objective by evaluation, and inf where it is not known


def _loop(
    step: Callable[[Array, Any], tuple[Array, Any, Array, Array | int]],
    x0: Array,
    state: Any,
    limit: Array | int,
    rows: int,
) -> Progress:
    def advance(old: Progress) -> Progress:
        x, state, value, spent = step(old.x, old.state)
        evaluations = old.evaluations + jnp.asarray(spent, jnp.int32)
        values = old.values.at[evaluations].set(value, mode="drop") if rows else old.values
        return Progress(x, state, evaluations, old.iterations + 1, values)

    start = Progress(x0, state, jnp.int32(0), jnp.int32(0), jnp.full(rows, jnp.inf))
    return lax.while_loop(lambda now: now.evaluations < limit, advance, start)._replace(state=None)


def optax_lbfgs(
    f: Function, x0: Array, limit: Array | int, rows: int = 0, memory: int = 15
) -> Progress:
    solver, cached = optax.lbfgs(memory_size=memory), optax.value_and_grad_from_state(f)

    def step(x: Array, state: Any) -> tuple[Array, Any, Array, Array]:
        value, gradient = cached(x, state=state)
        updates, state = solver.update(gradient, state, x, value=value, grad=gradient, value_fn=f)
        spent = jnp.maximum(optax.tree.get(state, "num_linesearch_steps"), 1)
        return x + updates, state, optax.tree.get(state, "value"), spent

    return _loop(step, x0, solver.init(x0), limit, rows)


def scheduled_adam(
    f: Function, x0: Array, limit: Array | int, rate: Array, steps: Array, rows: int = 0
) -> Progress:
    """The rate falls from `rate` by a factor of a million over `steps` steps."""
    solver = optax.adam(lambda count: rate * 1e-6 ** (count / steps))

    def step(x: Array, state: Any) -> tuple[Array, Any, Array, int]:
        value, gradient = jax.value_and_grad(f)(x)
        updates, state = solver.update(gradient, state)
        return x + updates, state, value, 1

    return _loop(step, x0, solver.init(x0), limit, rows)
