"""What `solve(f, x0)` reaches with no settings, on problems as people write them.

Run `python -m benchmarks.field [field] [unseen] [fits] [tidy]`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lmbm_jax
from benchmarks import accuracy
from benchmarks.measure import header, row, run_parts
from benchmarks.problems import YARDSTICK, cutest
from benchmarks.problems.field import FIELD
from benchmarks.problems.raw import Raw, relative_digits
from benchmarks.problems.unseen import UNSEEN

# A success with fewer digits is false: in float64, and in float32.
LEAST_DIGITS = {True: 5, False: 3}


def raw_table(problems: dict[str, Callable[[], Raw]]) -> None:
    header(["problem", "float64", "nfev", "nhev", "float32", "nfev", "nhev"])
    results: dict[bool, list[tuple[float, bool]]] = {True: [], False: []}
    for name, build in problems.items():
        cells = []
        for x64, scores in results.items():
            with jax.enable_x64(x64):
                f, x0, _, bounds = build()
                solution = jax.device_get(lmbm_jax.solve(f, x0, bounds=bounds))
            scores.append((relative_digits(build, solution.x), solution.success))
            ending = f"{scores[-1][0]:.1f}, {solution.status.name.lower()}"
            cells += [ending, solution.nfev, solution.nhev]
        row(name, *cells)
        jax.clear_caches()
    totals = []
    for x64, scores in results.items():
        digits, successes = np.array(scores).T
        false = np.sum(successes * (digits < LEAST_DIGITS[x64]))
        totals += [
            f"{digits.mean():.2f}; {successes.sum():.0f} succeed, {false:.0f} falsely",
            "",
            "",
        ]
    row("all", *totals)


def lowest_nearby(f: Callable[..., jax.Array], x: np.ndarray) -> float:
    """Where SciPy's exact trust-region method gets from x, in variables scaled by the curvature."""
    units = 1 / np.sqrt(np.abs(np.diag(jax.jit(jax.hessian(f))(x))) + 1e-300)

    def scaled(z: jax.Array) -> jax.Array:
        return f(x + units * z)

    derivatives = {
        "jac": jax.jit(lambda z: jnp.nan_to_num(jax.grad(scaled)(z), posinf=0, neginf=0)),
        "hess": jax.jit(lambda z: jnp.nan_to_num(jax.hessian(scaled)(z), posinf=0, neginf=0)),
    }
    options = {"gtol": 1e-14, "maxiter": 300}
    return scipy.optimize.minimize(
        jax.jit(scaled), 0 * x, method="trust-exact", options=options, **derivatives
    ).fun


def fitted(name: str) -> tuple[lmbm_jax.Solution, bool]:
    """A default run on a CUTEst fit, and whether it ends at a minimum."""
    problem = cutest.load(name)

    def f(x: jax.Array) -> jax.Array:
        return problem.objective(x, problem.args)

    solution = jax.device_get(lmbm_jax.solve(f, jnp.asarray(problem.y0, float)))
    lowest = lowest_nearby(f, solution.x)
    return solution, bool(solution.fun - lowest <= 1e-5 * abs(lowest) + 1e-12)


def fits() -> None:
    header(["problem", "status", "f", "nfev", "nhev", "at a minimum"])
    good = false = 0
    for name in cutest.FITS:
        solution, is_minimum = fitted(name)
        good += solution.success and is_minimum
        false += solution.success and not is_minimum
        ending = solution.status.name.lower(), f"{solution.fun:.7g}", solution.nfev, solution.nhev
        row(name, *ending, "yes" if is_minimum else "no")
        jax.clear_caches()
    print(f"\n{good} of {len(cutest.FITS)} succeed at a minimum, and {false} elsewhere.")


def main() -> None:
    parts = {
        "field": lambda: raw_table(FIELD),
        "unseen": lambda: raw_table(UNSEEN),
        "fits": fits,
        "tidy": lambda: accuracy.table(YARDSTICK),
    }
    run_parts(parts, __doc__)


if __name__ == "__main__":
    main()
