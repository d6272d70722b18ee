"""The whole of a jitted `solve(f, x0, tol=1e-4)`, against peers that are stopped at 4 digits.

Run `python -m benchmarks.clock [others] [tidy] [easy]`. The peers are `optax.lbfgs` and Adam with
a rate that falls by 1e-6 over 5,000 steps, from 1 or from 0.03. A first run finds where a peer has
its 4 digits, and it is timed up to there. One that never gets there counts with its whole budget.
A `solve` that stops short of them is a loss: it counts with that budget at its own pace.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import lmbm_jax
from benchmarks import peers
from benchmarks.measure import by_turns, compiled, geometric_mean, header, row, run_parts
from benchmarks.problems import HELD_OUT, YARDSTICK, Case, digits, shaken
from benchmarks.problems.easy import EASY
from lmbm_jax.problems import ACADEMIC

BUDGET, DIGITS, RATES = 5000, 4, (1.0, 0.03)
Call = Callable[[], object]


def to_the_digits(case: Case, run: Callable[[np.int32], peers.Progress]) -> tuple[Call, bool]:
    """A peer's run, and whether it gets there."""
    errors = (np.asarray(run(np.int32(BUDGET)).values) - case.minimum) / (1 + abs(case.minimum))
    (hits,) = np.nonzero(errors <= 10.0**-DIGITS)
    return partial(run, np.int32(hits[0] if hits.size else BUDGET)), bool(hits.size)


def contenders(case: Case) -> list[tuple[str, Call]]:
    """The peers that get 4 digits, or all if none does."""
    settings = {"rows": BUDGET + 1}
    lbfgs, _ = compiled(partial(peers.optax_lbfgs, case.f, **settings), case.x0, np.int32(0))
    scheduled = partial(peers.scheduled_adam, case.f, steps=float(BUDGET), **settings)
    adam, _ = compiled(scheduled, case.x0, np.int32(0), 1.0)
    runs = [("L-BFGS", partial(lbfgs, case.x0))]
    runs += [("Adam", lambda limit, rate=rate: adam(case.x0, limit, rate)) for rate in RATES]
    results = [(name, *to_the_digits(case, run)) for name, run in runs]
    arriving = [(name, call) for name, call, arrives in results if arrives]
    return arriving or [("none", call) for _, call, _ in results]


def race_on(name: str, build: Callable[[], Case]) -> tuple:
    """A row of the table, which ends with our seconds to compile and our lead."""
    case = shaken(build(), seed=1) if name in ACADEMIC else build()
    run, first = compiled(partial(lmbm_jax.solve, case.f, tol=10.0**-DIGITS), case.x0)
    solution, (names, calls) = run(case.x0), zip(*contenders(case), strict=True)
    time, *others = by_turns([partial(run, case.x0), *calls])
    theirs, peer = min(zip(others, names, strict=True))
    reached = digits(solution.fun, case.minimum)
    charged = time if reached >= DIGITS else time * max(1, BUDGET / int(solution.nfev))
    ours = reached, solution.nfev, solution.nhev, 1e3 * time
    return *ours, peer, 1e3 * theirs, first, theirs / charged


def race(problems: dict[str, Callable[[], Case]]) -> None:
    ours = "problem", "digits", "nfev", "nhev", "ms"
    header([*ours, "fastest peer", "its ms", "our seconds to compile", "times sooner"])
    leads = []
    for name, build in problems.items():
        cells = race_on(name, build)
        leads.append(cells[-1])
        row(name, *cells)
        jax.clear_caches()
    row("geometric mean", *[""] * 7, geometric_mean(leads))


if __name__ == "__main__":
    sets = {"others": HELD_OUT, "tidy": YARDSTICK, "easy": EASY}
    run_parts({name: partial(race, problems) for name, problems in sets.items()}, __doc__)
