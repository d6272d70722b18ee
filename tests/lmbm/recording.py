"""Whole runs on seeded random problems, recorded step by step. Each setting is compiled once."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lmbm_jax._bounds import interior
from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg.branching import choose
from lmbm_jax._lmbm import iteration, restarts
from lmbm_jax._lmbm import state as states
from lmbm_jax._lmbm.line_search import Line, Search
from lmbm_jax._metrics.interface import Direction
from lmbm_jax._metrics.limited import Limited
from lmbm_jax._metrics.metric import Choice
from lmbm_jax._options import Options
from lmbm_jax._status import Kind, Phase
from lmbm_jax._strategy import choose_strategy
from lmbm_jax._task import Task

SIZE, MEMORY, STEPS, SEEDS = 8, 3, 100, 16
# In a disturbed run, x is replaced before one step, and later f is NaN for `spoiled` steps.
MOVED_AT, SPOILED_AT = 14, 25


class Setting(NamedTuple):
    dtype: type = np.float64
    options: Options = Options()
    bounded: bool = False

    @property
    def epsilon(self):
        return float(np.finfo(self.dtype).eps)


SETTINGS = {
    "float64": Setting(),
    "float32": Setting(np.float32),
    # The default ϱ and C are so loose that they seldom act.
    "tight": Setting(
        options=Options(
            correction=0.1,
            max_direction=0.03,
            serious_tolerance=0.1,
            null_tolerance=0.4,
            distance_weight=2,
            distance_power=1.5,
        )
    ),
    "bounded": Setting(bounded=True),
}


class Problem(NamedTuple):
    start: np.ndarray
    planes: np.ndarray
    rows: np.ndarray
    centre: np.ndarray
    ripple: float  # above 0, f is not convex
    # If it is 1, the run starts on a kink, and its search has only the conditions of Algorithm 2.
    # It then takes far more null steps.
    is_plain: float
    height: float = 1.0  # the unit of f
    length: float = 1.0  # the unit of x
    tol: float = 0.0


class Step(NamedTuple):
    before: states.State
    metric: Limited  # as it was once it had given the direction
    direction: Direction
    line: Line
    search: Search
    after: states.State
    decided: states.State  # by the outer loop
    restarts: restarts.Restarts
    stationarity: np.ndarray  # q after the step

    @property
    def kind(self):
        return int(self.after.report.kind)

    @property
    def trial(self):
        return self.search.last

    @property
    def free(self):
        return np.ones(SIZE, bool) if self.direction.free is None else self.direction.free[0]

    @property
    def pair(self):
        change = self.trial.subgradient[0] - self.before.bundle.subgradient[0]
        return self.trial.point[0] - self.before.x[0], change * self.free

    @property
    def size(self):
        return max(self.before.sizes.length, np.linalg.norm(self.before.x[0]))

    @property
    def keeps_pair(self):
        return self.after.metrics.limited.products.spare != self.metric.products.spare


def problem(seed):
    draw = np.random.default_rng(seed).normal
    shapes = [SIZE, (5, SIZE), (4, SIZE), SIZE]
    start, planes, rows, centre = (draw(size=shape) for shape in shapes)
    ripple, is_plain = float(seed % 4 >= 2), float(seed >= 4)
    return Problem(start, (1 + 4 * is_plain) * planes, rows, centre, ripple, is_plain)


def objective(x, problem):
    planes = problem.planes @ (x - problem.is_plain * problem.start) / problem.length
    x = x / problem.length
    residuals = problem.rows @ x - 1
    kinks = jnp.sum(jnp.abs(residuals)) + jnp.max(planes)
    bowl = jnp.sum((x - problem.centre) ** 2) / 4
    return problem.height * (1 + kinks + bowl + problem.ripple * jnp.sum(jnp.sin(2 * x) ** 2))


def box_of(setting):
    return Box((jnp.asarray(-0.5),), (jnp.asarray(0.7),)) if setting.bounded else None


def limits(setting):
    """Those of the steps, which stop just inside the bounds."""
    if not setting.bounded:
        return -np.inf, np.inf
    inner = interior.inner(box_of(setting))
    return float(inner.lower[0]), float(inner.upper[0])


def task_of(setting, tol):
    strategy = choose_strategy(
        SIZE, "limited", MEMORY, sites=None, needs_exact=True, may_be_full=False
    )
    return Task(tol, jnp.int32(10**6), box_of(setting), setting.options, setting.epsilon, strategy)


def _watched_step(oracle, task, state, is_plain):
    """`iteration.step`, and what its parts have passed to each other."""
    seen = {}

    def find_direction(*arguments):
        metrics, direction, line = iteration.find_direction(*arguments)
        far = jnp.full_like(line.slope, jnp.inf)
        plain = line.conditions._replace(steepest_fall=far, nearness=far)
        line = replace(line, conditions=choose(is_plain, plain, line.conditions))
        seen.update(metric=metrics.limited, direction=direction, line=line)
        return metrics, direction, line

    def conclude(*arguments):
        seen.update(search=arguments[-1])
        return iteration.conclude(*arguments)

    def watched(function, donated=None):
        parts = {iteration.find_direction: find_direction, iteration.conclude: conclude}
        return parts.get(function, function)

    subproblem = restarts.subproblem(task, state, Choice(False))
    return iteration.step(oracle, task, subproblem, state, watched)[0], seen


@jax.jit(static_argnums=0)
def _scan(setting, problem, spoiled):
    task = task_of(setting, problem.tol)

    def advance(carry, index):
        def oracle(x, best):
            value, gradient = jax.value_and_grad(objective)(x[0], problem)
            is_spoiled = (index >= SPOILED_AT) & (index < SPOILED_AT + spoiled)
            spoil = jnp.where(is_spoiled, jnp.nan, 0).astype(value.dtype)
            return value + spoil, (gradient + spoil,), best.lowered(x, value + spoil)

        (state, own), moved = carry, (spoiled > 0) & (index == MOVED_AT)
        x = jnp.where(moved, 0.9 * state.x[0], state.x[0])
        state = replace(state, x=(x,), is_restart=state.is_restart | moved)
        after, seen = _watched_step(oracle, task, state, problem.is_plain > 0)
        tested, own = restarts.after_step(task, after, own)
        stationarity = restarts.stationarity(task, tested, own)
        decided = restarts.decide(task, tested, own, None)[:2]
        decided, own = choose(tested.phase == Phase.RESTART, decided, (tested, own))
        outer = {"decided": decided, "restarts": own, "stationarity": stationarity}
        return (decided, own), Step(before=state, after=after, **seen, **outer)

    x = jnp.clip(problem.start, -0.5, 0.7) if setting.bounded else problem.start
    start = states.init((x,), task, setting.dtype).allocated()
    carry = start, restarts.init(task, start)
    return jax.lax.scan(advance, carry, jnp.arange(STEPS, dtype=jnp.int32))[1]


def record(name, problem, spoiled=0):
    """The steps until the run stops, with all floats widened to NumPy's float64."""
    setting = SETTINGS[name]
    problem = jax.tree.map(lambda leaf: np.asarray(leaf, setting.dtype), problem)
    with (
        jax.enable_x64(setting.dtype is np.float64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        leaves, structure = jax.tree.flatten(jax.device_get(_scan(setting, problem, spoiled)))
    assert {leaf.dtype.type for leaf in leaves} == {setting.dtype, np.int32, np.bool_}
    leaves = [leaf.astype(float) if leaf.dtype == setting.dtype else leaf for leaf in leaves]
    steps = []
    for row in zip(*leaves, strict=True):
        steps.append(structure.unflatten(row))
        if steps[-1].decided.phase != Phase.EXACT_STEPS:
            break
    return steps


@functools.cache
def runs(name):
    return [record(name, problem(seed), seed % 2) for seed in range(SEEDS)]


def steps(name, kind=None):
    found = [step for run in runs(name) for step in run if kind in (None, step.kind)]
    assert found
    return found


def searches(name):
    """The steps that have a direction."""
    return [step for step in steps(name) if step.kind != Kind.RESTART]
