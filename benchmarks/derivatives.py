"""Derivatives of the field problems' solutions, against central differences of tight solves.

Run `python -m benchmarks.derivatives`. Each array that f closes over moves in a random direction.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

import lmbm_jax
from benchmarks.measure import header, row, run_parts
from benchmarks.problems.field import FIELD
from benchmarks.problems.raw import Raw

# Of the differences. A longer one passes more kinks, and a shorter one shows the solves' errors.
STEP = 1e-6


def with_parameter(case: Raw) -> Callable[[Array, Array], Array]:
    """f(x, t), in which each entry of the data has changed by about t times itself."""
    traced, random = jax.make_jaxpr(case.f)(case.x0), np.random.default_rng(0)
    changes = [np.asarray(each) * random.normal(size=each.shape) for each in traced.consts]

    def f(x: Array, t: Array) -> Array:
        data = [
            each + t * change.astype(each.dtype) if each.dtype.kind == "f" else each
            for each, change in zip(traced.consts, changes, strict=True)
        ]
        return core.jaxpr_as_fun(core.ClosedJaxpr(traced.jaxpr, data))(x)[0]

    return f


def solution_at(build: Callable[[], Raw], **settings: float) -> Callable[[Array], tuple]:
    case = build()
    f = with_parameter(case)

    def solve(t: Array) -> tuple[Array, Array]:
        solution = lmbm_jax.solve(f, case.x0, (t,), bounds=case.bounds, **settings)
        return solution.x, solution.fun

    return solve


def errors(build: Callable[[], Raw], expected: list[np.ndarray]) -> list[float]:
    """Relative ones: of x in forward mode, and of a sum over x and of `fun` in reverse mode."""
    solve, zero = solution_at(build), jnp.zeros(())
    forward = jax.jvp(solve, (zero,), (zero + 1,))[1][0]
    on_x, on_fun = jax.jacrev(lambda t: (solve(t)[0] @ np.sign(expected[0]), solve(t)[1]))(zero)
    wanted = expected[0], np.abs(expected[0]).sum(), expected[1]
    pairs = zip((forward, on_x, on_fun), wanted, strict=True)
    return [float(np.linalg.norm(got - right) / np.linalg.norm(right)) for got, right in pairs]


def table(problems: dict[str, Callable[[], Raw]]) -> None:
    header(["problem", *(f"{a}, {b}" for a in ("64", "32") for b in ("jvp", "grad", "grad fun"))])
    for name, build in problems.items():
        tight = solution_at(build, tol=1e-13)
        above, below = (tight(jnp.asarray(t)) for t in (STEP, -STEP))
        expected = [np.asarray(a - b) / (2 * STEP) for a, b in zip(above, below, strict=True)]
        cells = errors(build, expected)
        with jax.enable_x64(False):
            cells += errors(build, expected)
        row(name, *("NaN" if np.isnan(cell) else f"{cell:.0e}" for cell in cells))
        jax.clear_caches()


if __name__ == "__main__":
    run_parts({"field": lambda: table(FIELD)}, __doc__)
