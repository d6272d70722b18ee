"""Digits within 5,000 evaluations, and what the default settings reach.

Run `python -m benchmarks.accuracy [yardstick] [held_out] [bounded] [general]`. The last repeats the
academic problems from shaken starts and at other sizes.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lmbm_jax
from benchmarks.measure import header, row, run_parts
from benchmarks.problems import BOUNDED, HELD_OUT, YARDSTICK, Case, digits, shaken
from lmbm_jax.problems import ACADEMIC

BUDGET: dict[str, Any] = {"tol": 0, "max_evaluations": 5000}
Builder = Callable[[], Case]


def scores(build: Builder, x64: bool, *settings: dict[str, Any]) -> list[tuple[float, str]]:
    """Digits, scored in float64, and how the run ended, for each of the settings."""
    with jax.enable_x64(x64):
        case = build()
        runs = [lmbm_jax.solve(case.f, case.x0, bounds=case.bounds, **each) for each in settings]
        ends = [(np.asarray(run.x, float), f"{run.status.name} {run.nfev}") for run in runs]
    exact = build()
    return [(digits(exact.f(jnp.asarray(x)), exact.minimum), how.lower()) for x, how in ends]


def lbfgsb(case: Case) -> float:
    result = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(case.f)),
        np.asarray(case.x0),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*case.bounds) if case.bounds else None,
        options={"ftol": 0, "gtol": 0, "maxfun": 5000, "maxiter": 5000},
    )
    return digits(result.fun, case.minimum)


def table(problems: dict[str, Builder], with_lbfgsb: bool = False) -> None:
    names = ["smoothing=False", "float64", "float32", "defaults, float64", "defaults, float32"]
    header(["problem", *(["L-BFGS-B"] if with_lbfgsb else []), *names])
    rows = []
    for name, build in problems.items():
        alone, double, default = scores(build, True, BUDGET | {"smoothing": False}, BUDGET, {})
        single, default_single = scores(build, False, BUDGET, {})
        capped = [*([lbfgsb(build())] if with_lbfgsb else []), alone[0], double[0], single[0]]
        defaults = [f"{score:.1f}, {how}" for score, how in (default, default_single)]
        row(name, *(f"{score:.1f}" for score in capped), *defaults)
        rows.append([*capped, default[0], default_single[0]])
        jax.clear_caches()
    row("mean", *(f"{mean:.2f}" for mean in np.mean(rows, axis=0)))


def variants(n: int) -> Iterator[list[Case]]:
    """Each academic problem with a known minimum, from its standard start and two shaken ones."""
    for build in ACADEMIC.values():
        f, x0, minimum, convex = build(n)
        if minimum is not None:
            case = Case(f, x0, minimum, convex)
            yield [case, shaken(case, 1), shaken(case, 2)]


def general() -> None:
    header(["n", "smoothing", "standard starts", "shaken starts"])
    for n in (200, 1000):
        for smoothing in (False, True):
            results = np.array(
                [
                    [
                        digits(lmbm_jax.solve(f, x0, smoothing=smoothing, **BUDGET).fun, minimum)
                        for f, x0, minimum, *_ in cases
                    ]
                    for cases in variants(n)
                ]
            )
            row(n, smoothing, f"{results[:, 0].mean():.2f}", f"{results[:, 1:].mean():.2f}")
            jax.clear_caches()


def main() -> None:
    parts = {
        "yardstick": lambda: table(YARDSTICK),
        "held_out": lambda: table(HELD_OUT),
        "bounded": lambda: table(BOUNDED, with_lbfgsb=True),
        "general": general,
    }
    run_parts(parts, __doc__)


if __name__ == "__main__":
    main()
