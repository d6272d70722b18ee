"""What the solver itself costs: time per iteration, memory, large trees, and batches.

Run `python -m benchmarks.overhead [iteration] [picture] [growth] [leaves] [batch]`.
All but the picture is in float64, with 15 pairs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

import lmbm_jax
from benchmarks import peers
from benchmarks.measure import by_turns, compiled, header, row, run_parts, seconds
from benchmarks.problems import images

MEMORY = 15
Outcome = tuple[Any, Array, Array]  # x, evaluations, iterations


def fused(x: Array, signal: Array) -> Array:
    """Total variation denoising of a signal: cheap, and far from solved in a short run."""
    return jnp.sum((x - signal) ** 2) / 2 + jnp.abs(jnp.diff(x)).sum()


def _solve(f: Callable[..., Array], x0: Any, data: Any, limit: Array, smoothing: bool) -> Outcome:
    settings = {"tol": 0, "max_evaluations": limit, "memory": MEMORY, "smoothing": smoothing}
    solution = lmbm_jax.solve(f, x0, (data,), **settings)
    return solution.x, solution.nfev, solution.nit


def _optax(f: Callable[..., Array], x0: Array, data: Any, limit: Array) -> Outcome:
    end = peers.optax_lbfgs(lambda x: f(x, data), x0, limit, memory=MEMORY)
    return end.x, end.evaluations, end.iterations


SOLVERS: dict[str, Callable[..., Outcome]] = {
    "smoothing=False": partial(_solve, smoothing=False),
    "smoothing=True": partial(_solve, smoothing=True),
    "optax.lbfgs": _optax,
}


class Cost(NamedTuple):
    own_per_iteration: float  # seconds, less those of the objective as written
    per_evaluation: float  # seconds, with the objective
    vectors: float  # of working memory, beside the objective's own


def _signal(n: int) -> Array:
    return jnp.asarray(np.random.RandomState(0).randn(n))


def _descend(x: Array, signal: Array, steps: Array) -> tuple[Array, Array]:
    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(fused)(carry[0], signal)
        return gradient, carry[1] + value

    return lax.fori_loop(0, steps, step, (x, jnp.zeros(())))


def costs(names: Sequence[str], n: int) -> dict[str, Cost]:
    """Return them from the difference of a long run and a short one, which leaves out the set-up.

    The solvers and the bare objective are timed by turns, so that they share the machine's noise.
    """
    x0, signal = jnp.zeros(n), _signal(n)
    limits = np.int32([10, 40] if n > 10**6 else [20, 120] if n > 10**4 else [50, 650])
    functions = [_descend, *(partial(SOLVERS[name], fused) for name in names)]
    alone, *runs = (compiled(each, x0, signal, limits[0])[0] for each in functions)
    calls = [partial(each, x0, signal, limit) for each in (alone, *runs) for limit in limits]
    bare, *elapsed = np.diff(np.reshape(by_turns(calls, rounds=9), (-1, 2))).ravel()
    objective = bare / (limits[1] - limits[0])

    def cost(run: Any, elapsed: float) -> Cost:
        short, long = (np.array(run(x0, signal, limit)[1:]) for limit in limits)
        evaluations, iterations = long - short
        ours, base = (each.memory_analysis().temp_size_in_bytes for each in (run, alone))
        own = (elapsed - evaluations * objective) / iterations
        return Cost(float(own), float(elapsed / evaluations), (ours - base) / x0.nbytes + 1)

    return dict(zip(names, map(cost, runs, elapsed), strict=True))


def numpy_products(n: int) -> float:
    matrix, v = np.random.default_rng(0).random((2 * MEMORY, n)), np.ones(n)
    return seconds(lambda: (matrix @ v) @ matrix, 15)


def iteration() -> None:
    header(
        [
            "n",
            "solver",
            "own ms per iteration",
            "/ NumPy",
            "/ optax",
            "ms per evaluation",
            "vectors",
        ]
    )
    for n in (1000, 2**18):
        found, products = costs(list(SOLVERS), n), numpy_products(n)
        for name, (own, per_evaluation, vectors) in found.items():
            ratios = own / products, own / found["optax.lbfgs"].own_per_iteration
            row(n, name, 1e3 * own, *ratios, 1e3 * per_evaluation, round(vectors))


def picture_seconds() -> tuple[float, float]:
    """Return those of an evaluation in a default run, and of the smoothed objective alone."""
    with jax.enable_x64(False):
        noisy, count = jnp.asarray(images.gaussian_noise(512), jnp.float32), 100

        def f(u: Array, noisy: Array) -> Array:
            return jnp.sum((u - noisy) ** 2) / 2 + 0.1 * images.isotropic_tv(u)

        def smoothed(u: Array, noisy: Array) -> Array:
            down, across = images.differences(u)
            return jnp.sum((u - noisy) ** 2) / 2 + 0.1 * jnp.sqrt(down**2 + across**2 + 1e-4).sum()

        def descend(noisy: Array) -> tuple[Array, Array]:
            def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                value, gradient = jax.value_and_grad(smoothed)(carry[0], noisy)
                return carry[0] - 0.01 * gradient, carry[1] + value

            return lax.fori_loop(0, count, step, (noisy, jnp.zeros(())))

        run, _ = compiled(lambda noisy: lmbm_jax.solve(f, noisy, (noisy,)), noisy)
        whole, alone = by_turns([partial(run, noisy), partial(compiled(descend, noisy)[0], noisy)])
        return whole / int(run(noisy).nfev), alone / count


def picture() -> None:
    header(["ms per evaluation of a default run", "of the smoothed objective alone", "ratio"])
    ours, alone = picture_seconds()
    row(1e3 * ours, 1e3 * alone, ours / alone)


def growth() -> None:
    header(["n", "own ns per iteration and variable, smoothing=False", "smoothing=True"])
    for n in (10**4, 10**5, 10**6, 10**7):
        found = costs(list(SOLVERS)[:2], n).values()
        row(n, *(1e9 * each.own_per_iteration / n for each in found))


def leaves() -> None:
    def of_leaves(leaves: list[Array], signal: Array) -> Array:
        return fused(jnp.concatenate(leaves), signal)

    def compile_seconds(f: Callable[..., Array], x0: Any) -> float:
        jax.clear_caches()
        return compiled(partial(SOLVERS["smoothing=True"], f), x0, _signal(1000), np.int32(9))[1]

    tree, flat = (of_leaves, 200 * [jnp.zeros(5)]), (fused, jnp.zeros(1000))
    header(["seconds to compile for one array", "for 200 leaves"])
    row(compile_seconds(*flat), compile_seconds(*tree))


def batch() -> None:
    count, n, limit = 256, 100, np.int32(300)
    x0, signals = jnp.zeros(n), _signal(count * n).reshape(count, n)
    header(["solver", "vmap, µs per evaluation and element", "loop over the jitted solver"])
    for name, solver in SOLVERS.items():
        run = partial(solver, fused)
        together, _ = compiled(jax.vmap(run, (None, 0, None)), x0, signals, limit)
        alone, _ = compiled(run, x0, signals[0], limit)
        calls = (
            partial(together, x0, signals, limit),
            lambda alone=alone, each=tuple(signals): [alone(x0, one, limit) for one in each],
        )
        evaluations = int(calls[0]()[1].sum())
        row(name, *(1e6 * seconds(call) / evaluations for call in calls))


def main() -> None:
    parts = iteration, picture, growth, leaves, batch
    run_parts({part.__name__: part for part in parts}, __doc__)


if __name__ == "__main__":
    main()
