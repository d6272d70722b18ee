"""A loop of `lmbm()` updates against `solve`, with the same settings and evaluations.

Run `python -m benchmarks.optax_parity [tidy] [field]`. It fails if the mean of the loop lies more
than 0.3 digits below that of `solve`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array

import lmbm_jax
from benchmarks.measure import header, row, run_parts
from benchmarks.problems import FIELD, YARDSTICK, digits
from benchmarks.problems.raw import Raw, relative_digits

ALLOWED_LOSS = 0.3
EVALUATIONS = 5000


def by_updates(case: Any, **settings: Any) -> Array:
    solver = lmbm_jax.lmbm(case.f, **settings)

    def step(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        params, state = carry
        updates, state = solver.update(state.grad, state, params)
        return optax.apply_updates(params, updates), state

    def is_running(carry: tuple[Array, Any]) -> Array:
        return carry[1].status == int(lmbm_jax.Status.RUNNING)

    start = jax.numpy.asarray(case.x0)
    return jax.lax.while_loop(is_running, step, (start, solver.init(start)))[0]


def compare(build: Callable[[], Any], smoothing: bool) -> list[float]:
    case = build()
    settings = {"smoothing": smoothing, "bounds": case.bounds, "max_evaluations": EVALUATIONS}
    settings["memory"] = None  # the default of `solve`, but not of `lmbm`
    ends = lmbm_jax.solve(case.f, case.x0, **settings).x, by_updates(case, **settings)
    if isinstance(case, Raw):
        return [relative_digits(build, x) for x in ends]
    return [digits(case.f(x), case.minimum) for x in ends]


def table(problems: dict[str, Callable[[], Any]]) -> None:
    header(["problem", "solve", "lmbm", "solve, smoothing", "lmbm, smoothing"])
    rows = []
    for name, build in problems.items():
        rows.append(compare(build, False) + compare(build, True))
        row(name, *(f"{score:.1f}" for score in rows[-1]))
        jax.clear_caches()
    means = np.mean(rows, axis=0)
    row("mean", *(f"{mean:.2f}" for mean in means))
    if (loss := max(means[::2] - means[1::2])) > ALLOWED_LOSS:
        raise SystemExit(f"The loop of updates loses {loss:.2f} digits.")


if __name__ == "__main__":
    run_parts({"tidy": partial(table, YARDSTICK), "field": partial(table, FIELD)}, __doc__)
