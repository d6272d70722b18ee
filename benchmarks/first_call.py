"""What a user waits for after writing or editing an objective, beside a jitted `optax.lbfgs` loop.

Run `python -m benchmarks.first_call`. Each round has a process of its own, and medians are shown.
"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import lmbm_jax
from benchmarks import peers
from benchmarks.measure import header, row, seconds

ROUNDS, SIZE = 3, 120


def objectives() -> tuple[Callable[..., Array], Callable[[Array], Array]]:
    """A lasso, and a logistic fit of the same shape."""
    random = np.random.default_rng(0)
    features = random.normal(size=(400, SIZE))
    truth = random.normal(size=SIZE) * (random.random(SIZE) < 0.2)
    targets = features @ truth + 0.1 * random.normal(size=400)

    def lasso(x: Array, weight: Array | float = 5) -> Array:
        return jnp.sum((features @ x - targets) ** 2) / 2 + weight * jnp.abs(x).sum()

    def logistic(x: Array) -> Array:
        return jnp.logaddexp(0, -np.sign(targets) * (features @ x)).sum() + 2 * jnp.abs(x).sum()

    return lasso, logistic


def one_round(is_double: bool) -> dict[str, float]:
    jax.config.update("jax_enable_x64", is_double)
    (lasso, logistic), x0 = objectives(), jnp.zeros(SIZE)

    def once(call: Callable[[Array], Any]) -> float:
        return seconds(partial(call, x0), repeats=1)

    once(jax.jit(jnp.cos))  # starts the compiler
    jitted = jax.jit(partial(lmbm_jax.solve, lasso))

    def afresh(call: Callable[[Array], Any]) -> float:
        jax.clear_caches()
        return once(call)

    def fitted_norm(scale: Array) -> Array:
        weight = 5 * jnp.exp(scale[0])
        return jnp.sum(lmbm_jax.solve(lasso, x0, (weight,)).x ** 2)

    return {
        "`optax.lbfgs` loop, first call": once(jax.jit(lambda x: peers.optax_lbfgs(lasso, x, 200))),
        "`solve`, first call": once(partial(lmbm_jax.solve, lasso)),
        "`solve`, another objective": once(partial(lmbm_jax.solve, logistic)),
        "`solve`, again": seconds(partial(lmbm_jax.solve, lasso, x0)),
        "`jit(solve)`, first call": afresh(jitted),
        "`jit(solve)`, again": seconds(partial(jitted, x0)),
        '`jit(solve)` with `metric="limited"`, first call': afresh(
            jax.jit(partial(lmbm_jax.solve, lasso, metric="limited"))
        ),
        "`jit(grad(…))` through `solve`, first call": afresh(jax.jit(jax.grad(fitted_norm))),
    }


def main() -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        rounds = list(pool.map(one_round, ROUNDS * [True] + ROUNDS * [False]))
    times = np.array([list(each.values()) for each in rounds]).reshape(2, ROUNDS, -1)
    medians, ratios = np.median(times, axis=1), np.median(times / times[..., :1], axis=1)
    header(["call", "float64, seconds", "/ optax", "float32, seconds", "/ optax"])
    for at, name in enumerate(rounds[0]):
        row(name, medians[0, at], ratios[0, at], medians[1, at], ratios[1, at])


if __name__ == "__main__":
    main()
