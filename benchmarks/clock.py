"""Time to accuracy on the yardstick, beside the peers.

Run `python -m benchmarks.clock [--output DIRECTORY] [problem ...]`. It writes `clock.csv`, with
every figure, and draws `profile.png` and `scaling.png`.
"""

import argparse
import csv
import math
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks import overhead
from benchmarks.contestants import ALONE, CONTESTANTS, OURS, SHORT_ADAM, TARGETS, Result
from benchmarks.measure import geometric_mean, header, row
from benchmarks.problems import YARDSTICK, shaken
from lmbm_jax.problems import ACADEMIC

Results = dict[str, dict[str, Result]]  # by problem and solver
SIZES = (10**3, 10**4, 10**5, 10**6, 10**7)


def charged(result: Result, target: int = 0) -> float:
    """A solver that never gets there counts with the time of its whole budget."""
    reached = result.seconds_to[target]
    return reached if math.isfinite(reached) else result.budget_seconds


def lead(results: dict[str, Result], left_out: tuple[str, ...], target: int = 0) -> float:
    others = (result for name, result in results.items() if name not in (OURS, ALONE, *left_out))
    return min(charged(result, target) for result in others) / charged(results[OURS], target)


def race(names: list[str]) -> Results:
    print("Milliseconds to 4 digits. The lead is over the fastest peer without short schedules.")
    header(["problem", *CONTESTANTS, "lead"])
    results = {}
    for name in names:
        case = YARDSTICK[name]()
        case = shaken(case, seed=1) if name in ACADEMIC else case
        results[name] = {solver: run(case) for solver, run in CONTESTANTS.items()}
        times = (1e3 * result.seconds_to[0] for result in results[name].values())
        row(name, *times, lead(results[name], (SHORT_ADAM,)))
        jax.clear_caches()
    return results


def summarize(results: Results) -> None:
    header(["solver", "mean digits", "reach 4", "reach 6", "compile seconds, median"])
    for solver in CONTESTANTS:
        own = [each[solver] for each in results.values()]
        counts = np.isfinite([result.seconds_to for result in own]).sum(axis=0)
        mean = float(np.mean([result.digits for result in own]))
        row(solver, mean, *counts, float(np.median([result.compile_seconds for result in own])))
    header(["lead of solve, geometric mean", *(f"{target} digits" for target in TARGETS)])
    for label, left_out in (("without short schedules", (SHORT_ADAM,)), ("over all peers", ())):
        leads = ([lead(each, left_out, at) for each in results.values()] for at in (0, 1))
        row(label, *map(geometric_mean, leads))


def write(results: Results, path: Path) -> None:
    with path.open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        times = ["compile_seconds", *(f"seconds_to_{target}" for target in TARGETS)]
        table.writerow(["problem", "solver", "digits", "evaluations", *times, "budget_seconds"])
        for name, each in results.items():
            for solver, result in each.items():
                figures = (result.compile_seconds, *result.seconds_to, result.budget_seconds)
                cells = (f"{figure:.3g}" if math.isfinite(figure) else "" for figure in figures)
                table.writerow([name, solver, f"{result.digits:.1f}", result.evaluations, *cells])


def draw_profile(results: Results, path: Path) -> None:
    figure = Figure((9, 3.4), layout="constrained")
    factors = np.geomspace(1, 300, 400)
    for at, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        times = np.array([[r.seconds_to[at] for r in each.values()] for each in results.values()])
        fastest = np.minimum(times.min(axis=1, keepdims=True), np.finfo(float).max / 1e3)
        for solver, ratios in zip(CONTESTANTS, (times / fastest).T, strict=True):
            shares = (ratios[:, None] <= factors[None]).mean(axis=0)
            axes.step(
                factors, shares, where="post", label=solver, lw=2.5 if solver == OURS else 1.2
            )
        axes.set(xscale="log", title=f"{TARGETS[at]} digits", xlabel="time / that of the fastest")
    figure.axes[0].set(ylabel="share of problems solved", ylim=(0, 1.02))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def draw_scaling(path: Path) -> None:
    header(["n", *overhead.SOLVERS])
    times = []
    for n in SIZES:
        times.append([1e3 * overhead.cost(name, n).own_per_iteration for name in overhead.SOLVERS])
        row(n, *times[-1])
    figure = Figure((5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(SIZES, times, marker="o", label=list(overhead.SOLVERS))
    axes.set(xlabel="variables", ylabel="solver's own ms per iteration")
    axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="by default all, and then the scaling plot")
    parser.add_argument("--output", type=Path, default=Path("docs/results"))
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(YARDSTICK):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = race(arguments.problems or list(YARDSTICK))
    summarize(results)
    write(results, arguments.output / "clock.csv")
    draw_profile(results, arguments.output / "profile.png")
    if not arguments.problems:
        draw_scaling(arguments.output / "scaling.png")


if __name__ == "__main__":
    main()
