"""Every headline figure of the README and the manual, as one table.

Run `python -m benchmarks.summary [part ...]`; `--only` picks problems. A line for each run goes to
the standard error as it ends. Parts that are not timed share the cores, and each timed problem has
the machine and a fresh process to itself.
"""

import argparse
import collections
import multiprocessing
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from benchmarks.headlines import PARTS, Ratio, Run
from benchmarks.measure import geometric_mean, header, row

Job = tuple[str, str]  # a part and one of its problems


def measured(job: Job) -> list[Run | Ratio]:
    jax.config.update("jax_enable_x64", True)
    results = list(PARTS[job[0]].measure(job[1]))
    for result in results:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else cell for cell in result)
        print(*job, *cells, sep=" | ", file=sys.stderr, flush=True)
    jax.clear_caches()
    return results


def results_of(jobs: list[Job], is_timed: bool) -> Iterator[tuple[str, Run | Ratio]]:
    jobs = [job for job in jobs if PARTS[job[0]].is_timed == is_timed]
    # An accelerator serves one process at a time.
    workers = 1 if is_timed or jax.default_backend() != "cpu" else min(os.cpu_count() or 1, 8)
    spawn, tasks = multiprocessing.get_context("spawn"), 1 if is_timed else None
    with ProcessPoolExecutor(workers, spawn, max_tasks_per_child=tasks) as pool:
        for (part, _), results in zip(jobs, pool.map(measured, jobs), strict=True):
            yield from ((part, result) for result in results)


def cells_of(results: list) -> list:
    if isinstance(results[0], Ratio):
        return [len(results), geometric_mean(each.value for each in results), "", "", "", ""]
    return [
        len(results),
        "",
        float(np.mean([each.digits for each in results])),
        sum(each.status == "converged" and not each.is_false for each in results),
        sum(each.is_false for each in results),
        geometric_mean(each.nfev for each in results),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--only", nargs="+", help="the names of problems")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    jobs = [(part, name) for part in given.parts or PARTS for name in PARTS[part].problems]
    jobs = [job for job in jobs if given.only is None or job[1] in given.only]
    figures = collections.defaultdict(list)
    for is_timed in (False, True):
        for part, result in results_of(jobs, is_timed):
            figures[part, result.label].append(result)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}.")
    header(["part", "figure", "problems", "value", "digits", "succeed", "falsely", "evaluations"])
    for names, results in figures.items():
        row(*names, *cells_of(results))


if __name__ == "__main__":
    main()
