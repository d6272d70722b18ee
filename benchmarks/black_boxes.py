"""What the bundle method reaches without smoothing, in float64 within 5,000 evaluations.

Run `python -m benchmarks.black_boxes [field] [practice] [held_back] [tidy] [other_tidy] [bounded]`.
The first three are small problems in raw units, given by `jac=True` with the default `tol`.
"""

from collections.abc import Callable

import jax
import numpy as np

import lmbm_jax
from benchmarks.accuracy import BUDGET, Builder, lbfgsb
from benchmarks.field import LEAST_DIGITS
from benchmarks.measure import header, row, run_parts
from benchmarks.problems import BOUNDED, FIELD, HELD_OUT, YARDSTICK, Case, digits, shaken
from benchmarks.problems.raw import Raw, relative_digits
from benchmarks.problems.small import HELD_BACK, PRACTICE
from benchmarks.problems.unseen import UNSEEN

SMALL_FIELD = ("timestamps", "quantile_raw", "logistic_raw", "minimax_filter", "broken_line")
SMALL_UNSEEN = ("cancer_hinge", "wine_groups", "diabetes_minimax", "visits_poisson", "index_fund")


def by_jac(case: Raw) -> lmbm_jax.Solution:
    oracle = jax.value_and_grad(case.f)
    return lmbm_jax.solve(oracle, case.x0, jac=True, bounds=case.bounds, max_evaluations=5000)


def raw_table(problems: dict[str, Callable[[], Raw]]) -> None:
    header(["problem", "n", "digits", "status", "nfev"])
    results = []
    for name, build in problems.items():
        solution = by_jac(build())
        results.append((relative_digits(build, solution.x), bool(solution.success)))
        ending = solution.status.name.lower(), solution.nfev
        row(name, solution.x.size, f"{results[-1][0]:.1f}", *ending)
    scores, successes = np.array(results).T
    false = np.sum(successes * (scores < LEAST_DIGITS[True]))
    row(
        "all", "", f"{scores.mean():.2f}", f"{successes.sum():.0f} succeed, {false:.0f} falsely", ""
    )


def tidy_table(problems: dict[str, Builder], with_lbfgsb: bool = False) -> None:
    def score(case: Case) -> float:
        solution = lmbm_jax.solve(case.f, case.x0, bounds=case.bounds, smoothing=False, **BUDGET)
        return digits(solution.fun, case.minimum)

    header(["problem", "n", "standard start", "shaken start", *["L-BFGS-B"] * with_lbfgsb])
    rows = []
    for name, build in problems.items():
        case = build()
        rows.append([score(case), score(shaken(case, 1)), *([lbfgsb(case)] if with_lbfgsb else [])])
        row(name, case.x0.size, *(f"{each:.1f}" for each in rows[-1]))
        jax.clear_caches()
    row("mean", "", *(f"{mean:.2f}" for mean in np.mean(rows, axis=0)))


def main() -> None:
    parts = {
        "field": lambda: raw_table({name: FIELD[name] for name in SMALL_FIELD}),
        "practice": lambda: raw_table(PRACTICE),
        "held_back": lambda: raw_table(HELD_BACK | {name: UNSEEN[name] for name in SMALL_UNSEEN}),
        "tidy": lambda: tidy_table(YARDSTICK),
        "other_tidy": lambda: tidy_table(HELD_OUT),
        "bounded": lambda: tidy_table(BOUNDED, with_lbfgsb=True),
    }
    run_parts(parts, __doc__)


if __name__ == "__main__":
    main()
