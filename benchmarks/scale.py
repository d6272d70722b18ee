"""Whole default runs on large problems, in float64.

Run `python -m benchmarks.scale [n ...]`. Each run has a process of its own, whose peak memory is
shown, and its seconds include compiling. `mxhilb` is left out, since it holds an n × n matrix.
"""

import math
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from skimage import data, transform

import lmbm_jax
from benchmarks.measure import header, peak_gigabytes, row
from benchmarks.problems import digits, images
from lmbm_jax.problems import ACADEMIC, Problem


def picture(n: int) -> Problem:
    """Total variation denoising."""
    clean = transform.resize(data.camera(), 2 * [math.isqrt(n)])
    noisy = jnp.asarray(np.random.default_rng(0).normal(clean, 0.1))

    def f(u: Array) -> Array:
        return jnp.sum((u - noisy) ** 2) / 2 + 0.1 * images.isotropic_tv(u)

    return Problem(f, noisy, None, convex=True)


PROBLEMS = {name: build for name, build in ACADEMIC.items() if name != "mxhilb"} | {
    "image": picture
}


def run(name: str, n: int) -> list[Any]:
    """Where the minimum is not known, the digits are the solver's own estimate."""
    jax.config.update("jax_enable_x64", True)
    f, x0, minimum, _ = PROBLEMS[name](n)
    start = time.perf_counter()
    solution = jax.block_until_ready(lmbm_jax.solve(f, x0))
    taken = time.perf_counter() - start
    least = float(solution.fun - solution.error_estimate) if minimum is None else minimum
    reached = f"{digits(solution.fun, least):.1f}{', estimated' * (minimum is None)}"
    counts = int(solution.nfev), int(solution.nhev)
    return [name, reached, solution.status.name.lower(), *counts, taken, peak_gigabytes()]


def main() -> None:
    spawn = multiprocessing.get_context("spawn")
    for n in [int(float(each)) for each in sys.argv[1:]] or (10**5, 10**6):
        header([f"n = {n:,}", "digits", "status", "nfev", "nhev", "seconds", "peak GB"])
        with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
            for cells in pool.map(run, PROBLEMS, len(PROBLEMS) * [n]):
                row(*cells)


if __name__ == "__main__":
    main()
