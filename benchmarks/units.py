"""Convex problems with known minima, in random units and at random offsets.

Run `python -m benchmarks.units --runs 1000 --seed 0 [--constrained]`. Each variable, f and each row
of a constraint get a unit from 1e-6 to 1e6 and an offset. The command fails if any run ends with a
false status, outside its bounds, or with a `fun` that is not f(x); `--first N --runs 1` replays N.
"""

import argparse
import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import lmbm_jax
from benchmarks.measure import header, row
from lmbm_jax import Solution, Status

BUDGET = 5000
# A success is false with an error above this share of |f*|, or of f(x₀) where f* = 0.
WORST_ERROR = {np.float64: 1e-5, np.float32: 1e-3}


class Setup(NamedTuple):
    """All that takes a compilation of its own."""

    method: str
    size: int
    dtype: type
    bounded: bool
    constrained: bool = False


METHODS: dict[str, dict[str, Any]] = {
    "full matrix": {"smoothing": False, "metric": "full"},
    "limited memory": {"smoothing": False, "metric": "limited"},
    "smoothing": {},
}
SETUPS = tuple(
    Setup(method, size, dtype, bounded)
    for method in METHODS
    for dtype in (np.float64, np.float32)
    for size, bounded in ((12, False), (5, True))
)
CONSTRAINED = tuple(
    Setup(method, 8, dtype, dtype is np.float64, True)
    for method in METHODS
    for dtype in (np.float64, np.float32)
)


class Rules(NamedTuple):
    """Rows that are 0 at the minimizer: two equalities, two that hold there, and two that do not.

    The last is the negative of the first. Its end may put it in conflict with that one.
    """

    normals: Any
    bends: Any  # of the kinks and the squares in each row
    multipliers: Any
    slack: Any
    units: Any
    offsets: Any

    def rows(self, y: Any, library: Any = jnp) -> Any:
        return self.normals @ y + self.bends @ library.stack([library.abs(y).sum(), y @ y])

    def ends(self) -> tuple[Any, Any]:
        upper = self.units * (self.offsets + self.slack)
        return jnp.where(np.arange(6) < 2, upper, -np.inf), upper


class Case(NamedTuple):
    x0: Any
    lower: Any
    upper: Any
    centre: Any  # the minimizer
    units: Any
    rows: Any
    tilts: Any  # in (−1, 1), so that each term is still least at 0
    weights: Any  # of the sum of kinks, the largest kink and the squares
    push: Any  # the slope against the bounds that hold at the minimizer
    height: Any  # the unit of f
    offset: Any  # f*, in that unit
    rules: Rules | None = None


def draw(setup: Setup, rng: np.random.Generator) -> Case:
    size, is_double = setup.size, setup.dtype is np.float64
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    stretches = 10 ** -(rng.uniform(0, 4 if is_double else 2) * rng.random(size))
    units, width = 10 ** rng.uniform(-6, 6, size), 2 * size
    centre = rng.choice([0, 1, 1, 1000 if is_double else 10]) * rng.normal(size=size)
    start = centre + rng.choice([1, 1, 100]) * rng.normal(size=size)
    is_held = setup.bounded & (rng.random(size) < 0.4)
    room = 3 * rng.random((2, size)) if setup.bounded else np.full((2, size), np.inf)
    numbers = {
        "x0": units * start * (rng.random() < 0.7 or not centre.any()),
        "lower": units * (centre - np.where(is_held, 0, room[0])),
        "upper": units * (centre + room[1]),
        "centre": units * centre,
        "units": units,
        "rows": rng.normal(size=(width, size)) * stretches @ turn,
        "tilts": rng.choice([0, 0.95]) * rng.uniform(-1, 1, width),
        "weights": rng.permutation([1, *rng.choice([0, 0, 1], 2)]),
        "push": is_held * rng.random(size),
        "height": 10 ** rng.uniform(-6, 6),
        "offset": rng.choice([0, 1, -1]) * 10 ** rng.uniform(-1, 3),
    }
    case = Case(**numbers, rules=_draw_rules(size, rng) if setup.constrained else None)
    return jax.tree.map(lambda value: np.asarray(value, setup.dtype), case)


def _draw_rules(size: int, rng: np.random.Generator) -> Rules:
    normals = rng.normal(size=(5, size))
    return Rules(
        normals=np.r_[normals, -normals[:1]],
        bends=np.c_[[0, 0, 1, 1, 1, 0]] * rng.choice([0, 0, 0.05], (6, 2)),
        multipliers=np.r_[rng.normal(size=2), rng.random(2), 0, 0] * 10 ** rng.uniform(-1, 2),
        slack=np.r_[np.zeros(4), rng.uniform(0.1, 10), rng.choice([1, -0.3], p=[0.85, 0.15])],
        units=10 ** rng.uniform(-6, 6, 6),
        offsets=rng.choice([0, 1, 100], 6) * rng.normal(size=6),
    )


def excess(x: Any, case: Case, library: Any = jnp) -> Any:
    """f − f*, in the unit of f."""
    y = (x - case.centre) / case.units
    z = case.rows @ y
    terms = (library.abs(z) + case.tilts * z).sum(), library.abs(z).max(), z @ z
    pull = 0 if case.rules is None else case.rules.multipliers @ case.rules.normals
    return case.weights @ library.stack(terms) + (case.push - pull) @ y


def objective(x: Array, case: Case) -> Array:
    return case.height * (case.offset + excess(x, case))


def constraint(x: Array, case: Case) -> Array:
    rules = case.rules
    return rules.units * (rules.offsets + rules.rows((x - case.centre) / case.units))


def _violation(x: np.ndarray, case: Case) -> float:
    """As a share of the size of the rows, where x and the start lie."""
    rows = case.rules.rows((x - case.centre) / case.units, np) - case.rules.slack
    size = np.linalg.norm(np.maximum(np.abs(x), np.abs(case.x0)) / case.units)
    return np.max(np.r_[rows, -rows[:2]]) / (1 + size)


def broken_promises(setup: Setup, case: Case, solution: Solution) -> list[str]:
    exact = jax.tree.map(lambda leaf: leaf.astype(float), case)
    x, status = np.asarray(solution.x, float), Status(int(solution.status))
    error = excess(x, exact, np)
    first = excess(np.clip(exact.x0, exact.lower, exact.upper), exact, np)
    spread = np.abs(exact.rows) @ np.abs((x - exact.centre) / exact.units)
    rounding = 100 * np.finfo(setup.dtype).eps * (abs(exact.offset) + abs(error) + spread.sum())
    possible = [Status.CONVERGED, Status.STALLED, Status.MAX_EVALUATIONS]
    violation, unspent = 0.0, 0
    if (rules := exact.rules) is not None:
        y = np.abs((x - exact.centre) / exact.units)
        rounding += 100 * np.finfo(setup.dtype).eps * np.abs(rules.multipliers @ rules.normals) @ y
        violation, unspent, first = _violation(x, exact), 10, abs(first)
        if rules.slack[-1] < 0:
            possible[0] = Status.INFEASIBLE
    promises = {
        "succeeds only if feasible": status is not Status.CONVERGED
        or violation <= WORST_ERROR[setup.dtype],
        "x is in the box": np.all((exact.lower <= x) & (x <= exact.upper)),
        "fun is f(x)": abs(solution.fun / exact.height - exact.offset - error) <= rounding,
        "succeeds only at the minimum": status is not Status.CONVERGED
        or abs(error) <= WORST_ERROR[setup.dtype] * (abs(exact.offset) or first),
        "has spent its budget": status is not Status.MAX_EVALUATIONS
        or 0 <= BUDGET - solution.nfev <= unspent,
        "gives a possible status": status in possible,
    }
    return [promise for promise, is_kept in promises.items() if not is_kept]


@functools.cache
def _runner(setup: Setup) -> Callable[[Case], Solution]:
    def run(case: Case) -> Solution:
        bounds = (case.lower, case.upper) if setup.bounded else None
        settings = METHODS[setup.method] | {"bounds": bounds, "max_evaluations": BUDGET}
        if case.rules is not None:
            settings["constraints"] = lmbm_jax.Constraint(constraint, *case.rules.ends())
        return lmbm_jax.solve(objective, case.x0, (case,), **settings)

    return jax.jit(run)


def trials(
    runs: range, seed: int, setups: Sequence[Setup] = SETUPS
) -> Iterator[tuple[Setup, Status, list[str]]]:
    """For each run, its setup, its status and a line for each promise that it broke."""
    for run in runs:
        setup = setups[run % len(setups)]
        case = draw(setup, np.random.default_rng([seed, run]))
        with jax.enable_x64(setup.dtype is np.float64):
            solution = jax.device_get(_runner(setup)(case))
        status = Status(int(solution.status))
        about = f"run {run}, {setup.method}, {setup.dtype.__name__}, {status.name}"
        broken = broken_promises(setup, case, solution)
        yield setup, status, [f"{about}: not true that: {each}" for each in broken]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--constrained", action="store_true")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    counts = collections.defaultdict(collections.Counter)
    runs = range(given.first, given.first + given.runs)
    setups = CONSTRAINED if given.constrained else SETUPS
    for setup, status, faults in trials(runs, given.seed, setups):
        ends = {
            "runs": 1,
            "succeed": status in (Status.CONVERGED, Status.INFEASIBLE),
            "broken": bool(faults),
        }
        names = setup.method, setup.dtype.__name__
        counts[names].update({key: int(n) for key, n in ends.items()})
        for fault in faults:
            print(fault, flush=True)
    header(["method", "precision", "runs", "succeed", "broke a promise"])
    for names, count in counts.items():
        row(*names, count["runs"], f"{count['succeed'] / count['runs']:.0%}", count["broken"])
    raise SystemExit(any(count["broken"] for count in counts.values()))


if __name__ == "__main__":
    main()
