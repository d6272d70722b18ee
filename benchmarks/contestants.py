"""Each solver's digits, evaluations and seconds on one problem.

A first run finds the evaluation at which a solver gets to 4 and to 6 digits. The same compiled
loop is then timed up to that evaluation.
"""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Array

import lmbm_jax
from benchmarks import peers
from benchmarks.measure import compiled, seconds
from benchmarks.problems import Case, digits
from lmbm_jax._call.problem import prepare
from lmbm_jax._run import outcome
from lmbm_jax._run.driver import Driver

BUDGET = 5000
TARGETS = (4, 6)


class Result(NamedTuple):
    digits: float
    evaluations: int
    compile_seconds: float
    seconds_to: tuple[float, ...]  # for each target; inf if it was not reached
    budget_seconds: float  # for all of the budget, at the pace of the whole run


def _first_reaching(case: Case, values: np.ndarray, target: int) -> int | None:
    errors = (values - case.minimum) / (1 + abs(case.minimum))
    (hits,) = np.nonzero(np.isfinite(errors) & (errors <= 10.0**-target))
    return int(hits[0]) if hits.size else None


def _timed(
    case: Case, values: np.ndarray, spent: int, compile_seconds: float, run: Callable[[int], Any]
) -> Result:
    """`values[k]` is f after k evaluations, and `run(k)` makes that many."""
    reached = [_first_reaching(case, values, target) for target in TARGETS]
    times = tuple(
        math.inf if k is None else seconds(partial(run, k), patience=0.5) for k in reached
    )
    # The time of the whole budget only counts for a solver that misses a target.
    whole = seconds(partial(run, spent), 1) * BUDGET / spent if None in reached else math.inf
    best = np.min(values[np.isfinite(values)], initial=np.inf)
    return Result(digits(best, case.minimum), spent, compile_seconds, times, whole)


def lmbm(case: Case, smoothing: bool) -> Result:
    """`solve` with its default tolerance. A smaller budget would change its pace, so it is cut."""
    settings: dict[str, Any] = {"smoothing": smoothing, "max_evaluations": BUDGET}
    solution = lmbm_jax.solve(case.f, case.x0, history=True, **settings)
    assert solution.history is not None
    values = np.full(BUDGET + 1, np.inf)
    values[np.asarray(solution.history.nfev)] = solution.history.fun
    jax.clear_caches()

    def until(x0: Array, limit: Array) -> Array:
        problem, variables, _ = prepare(case.f, x0, (), **_DEFAULTS | settings)
        run = outcome.begin(problem, variables)
        return Driver(problem.objective, problem.task).advance(run, limit).position.x[0]

    run, compile_seconds = compiled(until, case.x0, np.int32(0))
    return _timed(
        case, values, int(solution.nfev), compile_seconds, lambda k: run(case.x0, np.int32(k))
    )


_DEFAULTS = dict(lmbm_jax.init.__kwdefaults__ or {})


def jitted(peer: Callable[..., peers.Progress], case: Case, *settings: Sequence[float]) -> Result:
    """A loop from `peers`. With several settings, each figure is the best that any gives."""
    settings = settings or ((),)
    loop = partial(peer, case.f, rows=BUDGET + 1)
    run, compile_seconds = compiled(loop, case.x0, np.int32(0), *settings[0])
    results = []
    for each in settings:

        def until(limit: int, each: Sequence[float] = each) -> peers.Progress:
            return run(case.x0, np.int32(limit), *each)

        spent = int(each[-1]) if each else BUDGET
        values = np.asarray(until(spent).values)
        results.append(_timed(case, values, spent, compile_seconds, until))
    best = max(results, key=lambda result: result.digits)
    times = tuple(map(min, zip(*(result.seconds_to for result in results), strict=True)))
    return best._replace(seconds_to=times, budget_seconds=min(r.budget_seconds for r in results))


def adam(case: Case, schedules: Sequence[int]) -> Result:
    settings = [(rate, float(steps)) for steps in schedules for rate in (1.0, 0.03)]
    return jitted(peers.scheduled_adam, case, *settings)


def lbfgsb(case: Case) -> Result:
    """SciPy's loop runs on the host, so the clock is read at each evaluation."""
    oracle, compile_seconds = compiled(jax.value_and_grad(case.f), case.x0)
    values, times = [], []

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = oracle(x)
        values.append(float(value))
        times.append(time.perf_counter())
        return values[-1], np.asarray(gradient)

    options = {"ftol": 0, "gtol": 0, "maxfun": BUDGET, "maxiter": BUDGET, "maxcor": 15}
    x0 = np.asarray(case.x0)
    fun(x0)
    scipy.optimize.minimize(fun, x0, jac=True, method="L-BFGS-B", options=options)
    elapsed, seen = np.array(times) - times[0], np.array(values[: BUDGET + 1])
    reached = [_first_reaching(case, seen, target) for target in TARGETS]
    return Result(
        digits(np.nanmin(seen), case.minimum),
        len(seen) - 1,
        compile_seconds,
        tuple(math.inf if k is None else float(elapsed[k]) for k in reached),
        float(elapsed[-1]) * BUDGET / (len(values) - 1),
    )


OURS, ALONE, SHORT_ADAM = "solve", "solve, smoothing=False", "Adam, short schedules"
CONTESTANTS: dict[str, Callable[[Case], Result]] = {
    OURS: partial(lmbm, smoothing=True),
    ALONE: partial(lmbm, smoothing=False),
    "optax.lbfgs": partial(jitted, peers.optax_lbfgs),
    "Optimistix L-BFGS": partial(jitted, peers.optimistix_lbfgs),
    "SciPy L-BFGS-B": lbfgsb,
    "Adam": partial(adam, schedules=[BUDGET]),
    SHORT_ADAM: partial(adam, schedules=[300, 1000]),
}
