"""A loop of `lmbm()` updates against `solve`, with the same settings and evaluations.

Run `python -m benchmarks.optax_parity [problem ...]`. It fails if the mean of the loop lies more
than 0.3 digits below that of `solve`.
"""

import argparse
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array

import lmbm_jax
from benchmarks.problems import YARDSTICK, Case, digits

ALLOWED_LOSS = 0.3


def by_updates(case: Case, **settings: Any) -> tuple[Array, int]:
    """Where the updates end, and the evaluations that they took."""
    solver = lmbm_jax.lmbm(case.f, **settings)

    @jax.jit(donate_argnums=1)
    def step(params: Any, state: Any) -> tuple[Any, Any]:
        updates, state = solver.update(state.grad, state, params)
        return optax.apply_updates(params, updates), state

    params, state = step(case.x0, solver.init(case.x0))
    while int(state.status) == lmbm_jax.Status.RUNNING:
        params, state = step(params, state)
    return params, int(state.nfev)


def compare(name: str, **settings: Any) -> tuple[float, float]:
    case = YARDSTICK[name]()
    solution = lmbm_jax.solve(case.f, case.x0, **settings)
    params, evaluations = by_updates(case, **settings)
    solved, looped = (digits(case.f(x), case.minimum) for x in (solution.x, params))
    print(
        f"{name:24} {solved:6.2f} {int(solution.nfev):6} {looped:6.2f} {evaluations:6}", flush=True
    )
    jax.clear_caches()
    return solved, looped


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(YARDSTICK)}; by default all")
    parser.add_argument("--evaluations", type=int, default=5000)
    parser.add_argument("--tol", type=float, default=None)
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(YARDSTICK):
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", not arguments.float32)

    losses = []
    for smoothing in (False, True):
        print(f"{f'{smoothing=}':24} {'solve':>6} {'nfev':>6} {'optax':>6} {'nfev':>6}")
        settings = {"max_evaluations": arguments.evaluations, "tol": arguments.tol}
        names = arguments.problems or YARDSTICK
        rows = [compare(name, smoothing=smoothing, **settings) for name in names]
        solved, looped = np.mean(rows, axis=0)
        print(f"{'mean digits':24} {solved:6.2f} {'':6} {looped:6.2f}\n")
        losses.append(solved - looped)
    if max(losses) > ALLOWED_LOSS:
        raise SystemExit(f"The loop of updates loses {max(losses):.2f} digits.")


if __name__ == "__main__":
    main()
