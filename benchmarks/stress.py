"""Hostile objectives against `solve`, `lmbm()` and `scipy_method`.

Run `python -m benchmarks.stress --runs 10000 --seed 0`. At a share of all points, a convex
function with a known minimum gives NaN, ±inf, a huge value, noise, or a wrong or infinite
subgradient. Those points are chosen by a hash of x, so f is still a function. Some runs have their
box as constraints, which are NaN at the same share of points. The command fails if any run breaks a
promise; `--first N --runs 1` replays run N.
"""

import argparse
import collections
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import lax
from jaxtyping import Array

import lmbm_jax
from lmbm_jax import Status


class Harm(enum.IntEnum):
    NAN = 0
    INFINITY = 1
    MINUS_INFINITY = 2
    HUGE = 3
    INFINITE_SUBGRADIENT = 4
    # The others give finite answers that no solver can tell from true ones.
    NOISE = 5
    WRONG_SUBGRADIENT = 6


class Setup(NamedTuple):
    """All that takes a compilation of its own."""

    entry: str
    size: int
    dtype: type
    smoothing: bool
    memory: int | None  # None for a full matrix
    bounded: bool
    constrained: bool = False  # whether constraints stand for the bounds


SETUPS = (
    Setup("solve", 7, np.float64, True, 5, True),
    Setup("solve", 3, np.float32, False, 15, False),
    Setup("lmbm", 5, np.float32, True, 3, True),
    Setup("scipy", 4, np.float64, False, 2, True),
    Setup("solve", 6, np.float64, False, None, True),
    Setup("solve", 4, np.float32, False, None, False),
    Setup("scipy", 3, np.float64, False, None, True),
    Setup("solve", 30, np.float32, True, 15, False),
    Setup("solve", 1, np.float64, False, 1, True),
    Setup("solve", 12, np.float32, False, 7, True),
    Setup("solve", 600, np.float64, True, 7, False),
    Setup("lmbm", 20, np.float64, False, 15, False),
    Setup("scipy", 9, np.float64, False, 15, False),
    Setup("solve", 5, np.float64, True, None, True, True),
    Setup("solve", 3, np.float32, False, None, True, True),
    Setup("scipy", 3, np.float64, False, None, True, True),
)


class Case(NamedTuple):
    """All that is traced."""

    x0: Any
    lower: Any
    upper: Any
    centre: Any
    weights: Any
    peak: Any  # the weight of the largest deviation
    bend: Any  # the weight of the squares
    scale: Any
    unit: Any  # of x
    harm: Any
    share: Any
    key: Any
    tol: Any
    budget: Any


class Outcome(NamedTuple):
    x: Any
    fun: Any
    status: Any
    nfev: Any


def draw(setup: Setup, rng: np.random.Generator) -> Case:
    size, unit = setup.size, 10 ** rng.uniform(-3, 3)
    lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
    if setup.bounded:
        ends, form = np.sort(unit * rng.normal(size=(2, size)), axis=0), rng.integers(6, size=size)
        lower = np.where(form < 4, ends[0], lower)
        upper = np.select([form == 0, form < 3, form == 4], [ends[0], ends[1], ends[1]], upper)
    numbers = {
        "x0": unit * rng.choice([0, 1, 1, 100]) * rng.normal(size=size),
        "lower": lower,
        "upper": upper,
        "centre": unit * rng.normal(size=size),
        "weights": 10 ** rng.uniform(-1, 1, size) / unit,
        "peak": rng.choice([0, 1]) / unit,
        "bend": rng.choice([0, 1]) / unit**2,
        "scale": 10 ** rng.uniform(-6, 6),
        "unit": unit,
        "share": rng.choice([0, 0.01, 0.05, 0.2, 0.5, 0.9]),
        "tol": rng.choice([0, 1e-6, 1e-4, 1e-2]),
    }
    return Case(
        **{name: np.asarray(value, setup.dtype) for name, value in numbers.items()},
        harm=np.int32(rng.integers(len(Harm))),
        key=np.uint32(rng.integers(2**32)),
        budget=np.int32(10 ** rng.uniform(0, 3.3 if setup.constrained else 2.8)),
    )


def clean(x: Array, case: Case) -> Array:
    """It grows with each |xᵢ − centreᵢ|, so the minimizer is the centre moved into the box."""
    deviation = jnp.abs(x - case.centre)
    kinked = jnp.sum(case.weights * deviation) + case.peak * jnp.max(deviation)
    return case.scale * (1 + kinked + case.bend * jnp.sum((x - case.centre) ** 2))


def hostile(x: Array, case: Case) -> Array:
    fixed, largest = lax.stop_gradient(x), jnp.finfo(x.dtype).max
    dice = _dice(fixed, case.key)

    def on(harm: Harm, harmed: Any, otherwise: Any) -> Array:
        return jnp.where((dice[0] < case.share) & (case.harm == int(harm)), harmed, otherwise)

    # The value of this is x, and its slope is the product of the factors.
    overflow = on(Harm.INFINITE_SUBGRADIENT, largest, jnp.ones_like(dice[0]))
    slant = on(Harm.WRONG_SUBGRADIENT, 6 * dice[2:] - 3, overflow)
    value = clean(fixed + (x - fixed) * slant * overflow, case)
    value *= on(Harm.NOISE, 1 + 0.01 * (dice[1] - 0.5), 1)
    value = on(Harm.HUGE, 1e300 if x.dtype == np.float64 else 1e37, value)
    return on(Harm.NAN, np.nan, on(Harm.INFINITY, np.inf, on(Harm.MINUS_INFINITY, -np.inf, value)))


def rows(x: Array, case: Case) -> Array:
    """x in its unit."""
    is_hole = _dice(lax.stop_gradient(x), ~case.key)[0] < case.share
    return jnp.where(is_hole & (case.harm == int(Harm.NAN)), np.nan, x / case.unit)


def distance(x: Array, case: Case) -> Array:
    """From the minimizer, so a cap on it leaves the minimum as it is."""
    return jnp.abs(x - jnp.clip(case.centre, case.lower, case.upper)).max() / case.unit


def _dice(x: Array, key: Array) -> Array:
    """Two numbers in [0, 1), and one more for each variable, that depend on every bit of x."""

    def mix(words: Array) -> Array:
        for factor in (0x7FEB352D, 0x846CA68B):
            words = (words ^ (words >> 16)) * jnp.uint32(factor)
        return words

    words = lax.bitcast_convert_type(jnp.where(x == 0, 0, x), jnp.uint32).ravel()  # −0 is 0
    total = jnp.sum(mix(words + mix(key + lax.iota(jnp.uint32, words.size))), dtype=jnp.uint32)
    return (mix(total + lax.iota(jnp.uint32, x.size + 2)) >> 8).astype(x.dtype) / 2**24


class Spy:
    """Sees each real call of f."""

    def __init__(self) -> None:
        self.points: list[np.ndarray] = []

    def see(self, x: Any) -> None:
        self.points.append(np.array(x))

    def f(self, x: Array, case: Case) -> Array:
        jax.debug.callback(self.see, lax.stop_gradient(x))
        return hostile(x, case)


def _by_solve(setup: Setup, spy: Spy, case: Case) -> Outcome:
    result = lmbm_jax.solve(spy.f, case.x0, (case,), **_settings(setup, case))
    return Outcome(result.x, result.fun, result.status, result.nfev)


def _by_lmbm(setup: Setup, spy: Spy, case: Case) -> Outcome:
    solver = lmbm_jax.lmbm(spy.f, **_settings(setup, case))

    def update(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        params, state = carry
        updates, state = solver.update(state.grad, state, params, case=case)
        return optax.apply_updates(params, updates), state

    def goes_on(carry: tuple[Array, Any]) -> Array:
        return (carry[1].status == int(Status.RUNNING)) & (carry[1].count <= case.budget)

    start = jnp.clip(case.x0, case.lower, case.upper)
    x, state = lax.while_loop(goes_on, update, (start, solver.init(start)))
    return Outcome(x, state.value, state.status, state.nfev)


def _by_scipy(setup: Setup, spy: Spy, case: Case) -> Outcome:
    on_device = jax.device_put(case)

    def fun(x: np.ndarray) -> tuple[Array, Array]:
        spy.see(x)
        return _oracle(x, on_device)

    def converted(rule: lmbm_jax.Constraint) -> scipy.optimize.NonlinearConstraint:
        functions = _with_jacobian(rule.fun)
        values, jacobian = (functools.partial(each, case=on_device) for each in functions)
        lower = -np.inf if rule.lower is None else rule.lower
        return scipy.optimize.NonlinearConstraint(values, lower, rule.upper, jacobian)

    limits = {"bounds": scipy.optimize.Bounds(case.lower, case.upper) if setup.bounded else None}
    if setup.constrained:
        limits = {"constraints": list(map(converted, _constraints(case)))}
    result = scipy.optimize.minimize(
        fun,
        case.x0,
        jac=True,
        method=lmbm_jax.scipy_method,
        tol=float(case.tol),
        options={"maxfun": int(case.budget), "memory": setup.memory},
        **limits,
    )
    return Outcome(result.x, result.fun, result.status, result.nfev)


def _constraints(case: Case) -> list[lmbm_jax.Constraint]:
    box = lmbm_jax.Constraint(rows, case.lower / case.unit, case.upper / case.unit)
    return [box, lmbm_jax.Constraint(distance, upper=1.0)]


def _settings(setup: Setup, case: Case) -> dict[str, Any]:
    limits = {"bounds": (case.lower, case.upper) if setup.bounded else None}
    return {
        "tol": case.tol,
        "max_evaluations": case.budget,
        "memory": setup.memory,
        "smoothing": setup.smoothing,
        **({"constraints": _constraints(case)} if setup.constrained else limits),
    }


_oracle = jax.jit(jax.value_and_grad(hostile))
_clean = jax.jit(clean)


@functools.cache
def _with_jacobian(function: Callable[..., Array]) -> tuple[Any, Any]:
    return jax.jit(function), jax.jit(lambda x, case: jax.jacobian(function)(x, case))


@functools.cache
def _runner(setup: Setup) -> tuple[Callable[[Case], Outcome], Spy]:
    spy, entries = Spy(), {"solve": _by_solve, "lmbm": _by_lmbm, "scipy": _by_scipy}
    runner = functools.partial(entries[setup.entry], setup, spy)
    return runner if setup.entry == "scipy" else jax.jit(runner), spy


def broken_promises(setup: Setup, case: Case, outcome: Outcome, points: np.ndarray) -> list[str]:
    """`points` are those at which f was called."""
    x, fun, status = outcome.x, float(outcome.fun), Status(int(outcome.status))
    start = case.x0 if setup.constrained else np.clip(case.x0, case.lower, case.upper)
    first, slope = jax.device_get(_oracle(start, case))
    value, rounding = float(_oracle(x, case)[0]), 100 * float(np.finfo(setup.dtype).eps)
    least = float(_clean(np.clip(case.centre, case.lower, case.upper), case))
    error = float(_clean(x, case)) / least - 1
    # Where every point tried gives the same huge value, f cannot be told from a constant.
    is_plateau = fun > 1e36 and all(_oracle(point, case)[0] == value for point in points)
    is_honest = (case.share == 0 or case.harm < Harm.NOISE) and not is_plateau
    bad_value = not np.isfinite(first) or np.isnan(_violation(setup, case, start))
    bad_slope = not bad_value and not np.isfinite(slope).all()
    promises = {
        "keeps to its budget": outcome.nfev <= case.budget,
        # To fill in its state, an update may evaluate the point that it hands over.
        "counts each call": setup.entry == "lmbm" or len(points) <= outcome.nfev,
        "x is finite": np.isfinite(x).all(),
        "x is in the box": np.all((case.lower <= x) & (x <= case.upper)),
        "f is called in the box": np.all((case.lower <= points) & (points <= case.upper)),
        "fun is f(x)": np.isclose(fun, value, rtol=rounding, atol=0, equal_nan=True),
        "fun is no higher": bad_value or -np.inf < fun <= first * (1 + rounding),
        "names a bad value": (status is Status.NONFINITE_VALUE) == bad_value,
        "names a bad subgradient": (status is Status.NONFINITE_SUBGRADIENT) == bad_slope,
        "has spent its budget": status is not Status.MAX_EVALUATIONS or outcome.nfev == case.budget,
        "gives a possible status": status in _POSSIBLE,
        "succeeds only at the minimum": (
            not (status is Status.CONVERGED and is_honest) or error <= 10 * case.tol + rounding
        ),
    }
    if (
        bad_slope
        and not setup.constrained
        and np.any((start <= case.lower) | (start >= case.upper))
    ):
        del promises["names a bad subgradient"]  # The run tries again from inside the box.
    if setup.constrained:
        room = 10 * max(float(case.tol), 1e-6 if setup.dtype is np.float64 else 1e-4)
        room *= max(1, np.abs(start).max() / case.unit)  # `tol` is relative to a row's size
        is_inside, was_inside = (
            _violation(setup, case, x) <= room,
            not _violation(setup, case, start),
        )
        del promises["x is in the box"], promises["f is called in the box"]
        promises["fun is no higher"] |= not was_inside
        # Evaluations are kept for a last check and a projection, and the first few measure sizes.
        kept = 1 + setup.smoothing * min(case.budget // 16, 8)
        promises["has spent its budget"] |= 0 <= case.budget - outcome.nfev <= kept
        promises["names a bad subgradient"] |= case.budget <= 8 and status is Status.MAX_EVALUATIONS
        promises["is feasible, if x0 was or it succeeds"] = is_inside or not (
            was_inside or status is Status.CONVERGED
        )
    return [promise for promise, is_kept in promises.items() if not is_kept]


def _violation(setup: Setup, case: Case, x: Any) -> float:
    if not setup.constrained:
        return 0.0
    values, far = (np.asarray(_with_jacobian(each)[0](x, case)) for each in (rows, distance))
    excess = case.lower / case.unit - values, values - case.upper / case.unit
    return float(np.max([*np.concatenate(excess), far - 1, 0]))


_POSSIBLE = (
    Status.CONVERGED,
    Status.MAX_EVALUATIONS,
    Status.STALLED,
    Status.NONFINITE_VALUE,
    Status.NONFINITE_SUBGRADIENT,
)


def stress(
    runs: range, seed: int, setups: Sequence[Setup] = SETUPS
) -> Iterator[tuple[Status, list[str]]]:
    """For each run, its status and a line for each promise that it broke."""
    for run in runs:
        setup = setups[run % len(setups)]
        case = draw(setup, np.random.default_rng([seed, run]))
        runner, spy = _runner(setup)
        spy.points.clear()
        with jax.enable_x64(setup.dtype is np.float64):
            outcome = jax.device_get(runner(case))
            jax.effects_barrier()
            broken = broken_promises(setup, case, outcome, np.array(spy.points))
        status = Status(int(outcome.status))
        about = f"run {run}, {setup.entry}, {Harm(case.harm).name} at {case.share:.0%}"
        yield status, [f"{about}, {status.name}: not true that: {each}" for each in broken]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    statuses, failures = collections.Counter(), 0
    for status, faults in stress(range(given.first, given.first + given.runs), given.seed):
        statuses[status.name] += 1
        failures += bool(faults)
        for fault in faults:
            print(fault, flush=True)
    print(", ".join(f"{count} {name}" for name, count in statuses.most_common()))
    print(f"{failures} of {given.runs} runs broke a promise.")
    raise SystemExit(failures > 0)


if __name__ == "__main__":
    main()
