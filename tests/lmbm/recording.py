"""Whole runs on seeded random problems, recorded step by step. Each setting is compiled once."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from lmbm_jax._bundle import engine, inside, line_search, step
from lmbm_jax._bundle import state as states

from lmbm_jax._bounds.box import Box
from lmbm_jax._options import Options
from lmbm_jax._status import Status
from lmbm_jax._task import Task

SIZE, MEMORY, STEPS, SEEDS = 8, 3, 100, 8
# In a disturbed run, x is replaced before one step, and later f is NaN for `spoiled` steps.
MOVED_AT, SPOILED_AT = 14, 33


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
    height: float = 1.0  # the unit of f
    length: float = 1.0  # the unit of x
    tol: float = 0.0


class Step(NamedTuple):
    before: states.State
    search: line_search.Search
    after: states.State

    @property
    def kind(self):
        return int(self.after.report.kind)

    @property
    def trial(self):
        return self.search.last

    @property
    def got_stuck(self):
        return self.after.patience.failures > self.before.patience.failures


def problem(seed):
    draw = np.random.default_rng(seed).normal
    shapes = [SIZE, (5, SIZE), (4, SIZE), SIZE]
    return Problem(*(draw(size=shape) for shape in shapes), ripple=float(seed % 4 >= 2))


def objective(x, problem):
    x = x / problem.length
    residuals, planes = problem.rows @ x - 1, problem.planes @ x
    kinks = jnp.sum(jnp.abs(residuals)) + jnp.max(planes)
    bowl = jnp.sum((x - problem.centre) ** 2) / 4
    return problem.height * (1 + kinks + bowl + problem.ripple * jnp.sum(jnp.sin(2 * x) ** 2))


def box_of(setting):
    return Box((jnp.asarray(-0.5),), (jnp.asarray(0.7),)) if setting.bounded else None


def limits(setting):
    """Those of the steps, which stop just inside the bounds."""
    if not setting.bounded:
        return -np.inf, np.inf
    inner = inside.inner(box_of(setting))
    return float(inner.lower[0]), float(inner.upper[0])


@jax.jit(static_argnums=0)
def _scan(setting, problem, spoiled):
    box = box_of(setting)
    task = Task(problem.tol, jnp.int32(10**6), box, setting.options, setting.epsilon)

    def advance(state, index):
        def oracle(x):
            value, gradient = jax.value_and_grad(objective)(x[0], problem)
            is_spoiled = (index >= SPOILED_AT) & (index < SPOILED_AT + spoiled)
            spoil = jnp.where(is_spoiled, jnp.nan, 0).astype(value.dtype)
            return value + spoil, (gradient + spoil,)

        moved = (spoiled > 0) & (index == MOVED_AT)
        state = replace(state, x=(jnp.where(moved, 0.9 * state.x[0], state.x[0]),))
        state = states.restart(state, moved)
        search = engine.search(oracle, state, task)
        after = step.conclude(state, task, search)
        return after, Step(state, search, after)

    start = states.init((problem.start,), MEMORY, setting.dtype, box)
    # The paper's formulas hold between changes of the variables' units, so there are none here.
    never = jnp.int32(10**6), jnp.asarray(-np.inf, setting.dtype)
    start = replace(start, scales=replace(start.scales, next_review=never[0], first_value=never[1]))
    return jax.lax.scan(advance, start, jnp.arange(STEPS, dtype=jnp.int32))[1]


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
        if steps[-1].after.status != Status.RUNNING:
            break
    return steps


@functools.cache
def runs(name):
    return [record(name, problem(seed), seed % 2) for seed in range(SEEDS)]


def steps(name, kind=None):
    found = [step for run in runs(name) for step in run if kind in (None, step.kind)]
    assert found
    return found
