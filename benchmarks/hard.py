"""How true the status is, on convex problems with planted minima.

Run `python -m benchmarks.hard [--first SEED] [--count N] [--metric NAME] [family ...]`. Each family
gets N instances in each precision. A line for each run that is false, or no success in float64,
goes to the standard error.
"""

import argparse
import functools
import multiprocessing
import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import lmbm_jax
from benchmarks.measure import geometric_mean, header, row
from benchmarks.problems.planted import FAMILIES, Family, draw, value_of

BUDGET = 5000


class Outcome(NamedTuple):
    status: str
    succeeds: bool
    is_verified: bool
    is_false: bool  # a success with an error over 10 × `tol`
    is_understated: bool  # a verified estimate below the error, both of `fun` and of f at x
    is_needless: bool  # a failure with an error within a tenth of `tol`
    counts: tuple[int, int]  # evaluations and Hessian products
    note: str


def outcomes(family: Family, dtype: Any, seeds: Iterable[int], metric: Any) -> Iterator[Outcome]:
    """It must be called with 64-bit floats enabled."""
    settings = {"max_evaluations": BUDGET, "metric": metric}
    solve = jax.jit(functools.partial(lmbm_jax.solve, family.objective, **settings))
    for seed in seeds:
        instance = draw(family, seed, dtype)
        found = jax.device_get(solve(instance.x0, (instance.data,), tol=dtype(instance.tol)))
        error = value_of(family, instance, found.x) - instance.minimum
        # No solver can see below the rounding of f itself.
        rounding = 4 * np.finfo(dtype).eps * abs(instance.minimum)
        allowed = max(instance.tol * instance.scale, rounding)
        least = min(error, float(found.fun) - instance.minimum)
        traits = " ".join(f"{name} {each:.3g}" for name, each in instance.traits.items())
        yield Outcome(
            status=found.status.name.lower(),
            succeeds=found.success,
            is_verified=bool(found.verified),
            is_false=found.success and error > 10 * allowed,
            is_understated=bool(found.verified and least > found.error_estimate + rounding / 4),
            is_needless=not found.success and error < allowed / 10,
            counts=(int(found.nfev), int(found.nhev)),
            note=f"{family.name} {dtype.__name__} seed {seed}: {found.status.name} after "
            f"{found.nfev} + {found.nhev}, error {error / allowed:.2g} and estimate "
            f"{found.error_estimate / allowed:.2g} × tol {instance.tol:g}; {traits}",
        )


def measured(job: tuple[Family, Any, range, str]) -> list[Outcome]:
    jax.config.update("jax_enable_x64", True)
    results = list(outcomes(*job))
    for each in results:
        faults = {"false": each.is_false, "understated": each.is_understated}
        faults |= {
            "needless": each.is_needless,
            "failed": not each.succeeds and job[1] == np.float64,
        }
        if names := [name for name, holds in faults.items() if holds]:
            print(*names, "|", each.note, file=sys.stderr, flush=True)
    jax.clear_caches()
    return results


def cells(results: list[Outcome]) -> list[Any]:
    successes = [each for each in results if each.succeeds]
    faults = [(each.is_false, each.is_understated, each.is_needless) for each in results]
    verified = sum(each.is_verified for each in successes)
    work = round(geometric_mean(sum(each.counts) for each in results))
    return [len(results), len(successes), verified, *map(int, np.sum(faults, 0)), work]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=", ".join(each.name for each in FAMILIES))
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=84)
    parser.add_argument("--metric", default="auto")
    given = parser.parse_args()
    families = [each for each in FAMILIES if not given.families or each.name in given.families]
    seeds, types = range(given.first, given.first + given.count), (np.float64, np.float32)
    jobs = [(family, dtype, seeds, given.metric) for dtype in types for family in families]
    workers = 1 if jax.default_backend() != "cpu" else min(os.cpu_count() or 1, 8)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        results = list(zip(jobs, pool.map(measured, jobs), strict=True))
    columns = "runs", "succeed", "verified", "falsely", "understated", "needless failures", "work"
    header(["family", "precision", *columns])
    for dtype in types:
        own = [(job[0], found) for job, found in results if job[1] == dtype]
        for family, found in own:
            row(family.name, dtype.__name__, *cells(found))
        row("all", dtype.__name__, *cells([each for _, found in own for each in found]))


if __name__ == "__main__":
    main()
