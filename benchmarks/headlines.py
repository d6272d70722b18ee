"""The measurements behind the headline figures. `benchmarks.summary` runs them.

A part has a list of problems, and a function that measures one of them under several labels.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lmbm_jax
from benchmarks import (
    black_boxes,
    clock,
    constrained,
    field,
    first_call,
    hard,
    kernels,
    overhead,
    restoration_speed,
    sparse,
)
from benchmarks.accuracy import BUDGET
from benchmarks.measure import row
from benchmarks.problems import BOUNDED, FIELD, HELD_OUT, YARDSTICK, cutest, digits, pictures
from benchmarks.problems.constrained import CONVEX
from benchmarks.problems.easy import EASY
from benchmarks.problems.planted import FAMILIES
from benchmarks.problems.raw import relative_digits
from benchmarks.problems.small import HELD_BACK, PRACTICE
from benchmarks.problems.unseen import UNSEEN

PRECISIONS = {"float64": True, "float32": False}
PLANTED_SEEDS = range(7000, 7025)
PAPER = BUDGET | {"smoothing": False, "metric": "limited"}


class Run(NamedTuple):
    label: str
    digits: float  # NaN where the minimum is not known
    status: str
    is_false: bool  # a success at a wrong point
    nfev: int
    nhev: int


class Ratio(NamedTuple):
    label: str
    value: float


class Part(NamedTuple):
    problems: Iterable[str]
    measure: Callable[[str], Iterator[Run | Ratio]]
    is_timed: bool = False


def _run(label: str, solution: Any, score: float, is_wrong: bool = False) -> Run:
    is_false = bool(solution.success and is_wrong)
    status = solution.status.name.lower()
    return Run(label, score, status, is_false, int(solution.nfev), int(solution.nhev))


def _raw(problems: dict[str, Any], name: str) -> Iterator[Run]:
    for label, x64 in PRECISIONS.items():
        with jax.enable_x64(x64):
            f, x0, _, bounds = problems[name]()
            solution = jax.device_get(lmbm_jax.solve(f, x0, bounds=bounds))
        score = relative_digits(problems[name], solution.x)
        yield _run(label, solution, score, score < field.LEAST_DIGITS[x64])


def _scored(label: str, build: Callable[[], Any], x64: bool = True, **settings: Any) -> Run:
    with jax.enable_x64(x64):
        case = build()
        solution = jax.device_get(lmbm_jax.solve(case.f, case.x0, bounds=case.bounds, **settings))
    case = build()
    score = digits(case.f(jnp.asarray(solution.x, float)), case.minimum)
    return _run(label, solution, score, case.convex and score < field.LEAST_DIGITS[x64])


def _tidy(name: str) -> Iterator[Run]:
    for label, x64 in PRECISIONS.items():
        yield _scored(f"{label}, tol=0", YARDSTICK[name], x64, **BUDGET)
        yield _scored(f"{label}, defaults", YARDSTICK[name], x64)


def _paper(name: str) -> Iterator[Run]:
    if name in pictures.OTHER_VARIATION:
        yield _scored(name, pictures.OTHER_VARIATION[name], **PAPER)
        return
    run = _scored("yardstick", YARDSTICK[name], **PAPER)
    yield run
    if name in ("rof", "tv_l1", "tv_deblur"):
        yield run._replace(label=name)


def _fit(name: str) -> Iterator[Run]:
    solution, is_minimum = field.fitted(name)
    yield _run("float64", solution, np.nan, not is_minimum)


def _convex(name: str) -> Iterator[Run]:
    least = CONVEX[name]().reference()
    for label, x64 in PRECISIONS.items():
        with jax.enable_x64(x64):
            solution = constrained.solved(CONVEX[name]())
        score = float(-np.log10(np.clip(abs(float(solution.fun) / least - 1), 1e-8, 1)))
        yield _run(label, solution, score, score < field.LEAST_DIGITS[x64])


def _program(name: str) -> Iterator[Run]:
    program = constrained.Program(name)
    if program.vetted() is not None:
        solution = program.ours()
        outcome = program.outcome(solution)
        run = _run("float64", solution, np.nan, outcome == "false success")
        yield run._replace(status=outcome) if outcome == "local minimum" else run


_RAW_BOXES = {
    "field": {name: FIELD[name] for name in black_boxes.SMALL_FIELD},
    "development": PRACTICE,
    "held back": HELD_BACK | {name: UNSEEN[name] for name in black_boxes.SMALL_UNSEEN},
}
_TIDY_BOXES = {"yardstick": YARDSTICK, "others": HELD_OUT, "bounded": BOUNDED}


def _raw_box(name: str) -> Iterator[Run]:
    label, problems = next(group for group in _RAW_BOXES.items() if name in group[1])
    solution = black_boxes.by_jac(problems[name]())
    score = relative_digits(problems[name], solution.x)
    yield _run(label, solution, score, score < field.LEAST_DIGITS[True])


def _tidy_box(name: str) -> Iterator[Run]:
    label, problems = next(group for group in _TIDY_BOXES.items() if name in group[1])
    yield _scored(label, problems[name], smoothing=False, **BUDGET)


def _hidden(name: str) -> Iterator[Run]:
    yield _scored("4,000 evaluations", pictures.PARTLY_HIDDEN[name], max_evaluations=4000)


def _large(name: str) -> Iterator[Run]:
    if name in pictures.LARGE:
        with jax.enable_x64(False):
            yield _run(name, jax.device_get(pictures.LARGE[name]()), np.nan)
        return
    case = sparse.case_of(name)
    solution = lmbm_jax.solve(case.f, case.x0, tol=sparse.TOL)
    score = digits(solution.fun, case.minimum)
    yield _run(name, solution, score, score < 3)


def _planted(name: str) -> Iterator[Run]:
    family = next(each for each in FAMILIES if each.name == name)
    for dtype in (np.float64, np.float32):
        results = hard.measured((family, dtype, PLANTED_SEEDS, "auto"))
        row(name, dtype.__name__, *hard.cells(results), file=sys.stderr)
        for each in results:
            yield Run(dtype.__name__, np.nan, each.status, bool(each.is_false), *each.counts)


def _kernels(metric: str) -> Iterator[Ratio]:
    solvers = partial(lmbm_jax.solve, metric=metric), kernels.optax_loop
    ours, theirs = (kernels.total(kernels.counts_of(each))["kernels"] for each in solvers)
    yield Ratio(f"metric={metric}", ours / theirs)


def _first_call(precision: str) -> Iterator[Ratio]:
    (_, theirs), *times = first_call.one_round(PRECISIONS[precision]).items()
    for label, time in times:
        if not label.endswith("again"):
            yield Ratio(f"{label.replace('`', '')}, {precision}", time / theirs)


def _whole_call(name: str) -> Iterator[Ratio]:
    *cells, first, lead = clock.race_on(name, (HELD_OUT | EASY)[name])
    row(name, *cells, first, lead, file=sys.stderr)
    yield Ratio("times sooner than the quicker peer", lead)
    yield Ratio("seconds to compile", first)


def _iteration(name: str) -> Iterator[Ratio]:
    if name == "picture":
        ours, alone = overhead.picture_seconds()
        yield Ratio("an evaluation on a picture, over the objective's", ours / alone)
        return
    found = overhead.costs(list(overhead.SOLVERS), 2**18)
    theirs = found.pop("optax.lbfgs").own_per_iteration
    for solver, ours in found.items():
        yield Ratio(f"own time over optax's, {solver}", ours.own_per_iteration / theirs)


def _denoise(_: str) -> Iterator[Ratio]:
    with jax.enable_x64(False):
        yield Ratio("times sooner than Chambolle's method", restoration_speed.lead())


def _names(groups: dict[str, dict[str, Any]]) -> list[str]:
    return [name for problems in groups.values() for name in problems]


PARTS = {
    "field": Part(FIELD, partial(_raw, FIELD)),
    "unseen": Part(UNSEEN, partial(_raw, UNSEEN)),
    "tidy": Part(YARDSTICK, _tidy),
    "paper": Part(YARDSTICK | pictures.OTHER_VARIATION, _paper),
    "hidden": Part(pictures.PARTLY_HIDDEN, _hidden),
    "large": Part([*pictures.LARGE, *sparse.MODELS], _large),
    "raw_boxes": Part(_names(_RAW_BOXES), _raw_box),
    "tidy_boxes": Part(_names(_TIDY_BOXES), _tidy_box),
    "fits": Part(cutest.FITS, _fit),
    "convex": Part(CONVEX, _convex),
    "programs": Part(cutest.PROGRAMS, _program),
    "planted": Part([each.name for each in FAMILIES], _planted),
    "kernels": Part(["auto", "limited"], _kernels),
    "first_call": Part(PRECISIONS, _first_call, is_timed=True),
    "whole_call": Part(HELD_OUT, _whole_call, is_timed=True),
    "easy_call": Part(EASY, _whole_call, is_timed=True),
    "iteration": Part(["picture", "signal"], _iteration, is_timed=True),
    "denoise": Part(["512 × 512"], _denoise, is_timed=True),
}
