"""What a call of `solve` costs once its program is compiled: python -m benchmarks.repeated_call

Times are the least of several rounds, in milliseconds of CPU time.
"""

import argparse
import cProfile
import pstats
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lmbm_jax
from lmbm_jax._problem.tracing import Call, trace
from lmbm_jax._problem.variables import separate

ROUNDS, CALLS = 5, 20


def lasso(x: jax.Array, features: jax.Array, targets: jax.Array, weight: float) -> jax.Array:
    return jnp.mean((features @ x - targets) ** 2) / 2 + weight * jnp.abs(x).sum()


def milliseconds(call: Callable[[], Any]) -> float:
    def one_round() -> float:
        start = time.process_time()
        for _ in range(CALLS):
            call()
        return (time.process_time() - start) / CALLS

    call()
    return 1e3 * min(one_round() for _ in range(ROUNDS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--profile", action="store_true", help="show where a call's time goes")
    wants_profile = parser.parse_args().profile
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    x0, data = np.zeros(10), (random.normal(size=(50, 10)), random.normal(size=50))
    variables, frame = separate(x0)

    def read(weight: float) -> None:
        trace(Call(lasso, frame, (*data, weight), has_aux=False, jac=False), variables)

    def solve(**settings: Any) -> None:
        lmbm_jax.solve(lasso, x0, (*data, 0.1), **settings).x.block_until_ready()

    rows = {
        "JAX's trace alone": lambda: jax.make_jaxpr(partial(lasso, weight=0.1))(x0, *data),
        "trace, look up the program, copy the data": lambda: read(0.1),
        "the same with a new Python number": lambda: read(random.random()),
        "solve, with one evaluation": partial(solve, max_evaluations=1),
        "solve, to the end": solve,
    }
    for name, call in rows.items():
        print(f"{name:45}{milliseconds(call):6.2f} ms")
    if wants_profile:
        with cProfile.Profile() as profile:
            for _ in range(100):
                solve()
        pstats.Stats(profile).sort_stats("cumulative").print_stats("lmbm_jax", 40)


if __name__ == "__main__":
    main()
