"""The minimizers of ever sharper copies, as far down as the precision allows.

The solver stops when f is accurate. A derivative needs more: which kinks hold the solution. That
shows only once a width is far below each input of its site that no kink holds, however small that
input is beside the others. So the path goes on until rounding keeps Newton's method from settling.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds import barrier
from lmbm_jax._continuation.state import Continuation
from lmbm_jax._implicit.level import Level, shrinkage, work
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.branching import choose
from lmbm_jax._linalg.vector import Flag, Rows, Scalar, Vector, dot, each, ratio
from lmbm_jax._lmbm import accuracy, line_search
from lmbm_jax._lmbm.state import Best, Sizes
from lmbm_jax._metrics import newton
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._problem.objective import Objective
from lmbm_jax._status import Kind
from lmbm_jax._task import Count, Task, Value

# The fewest levels that make a path, and the most.
FEWEST, LEVELS = 3, 20
# The gap of the first level, as a share of f, and its widths at most, as a share of the distances.
FIRST_GAP, FIRST_WIDTHS = 1e-2, 1 / 16
# The most Newton steps on a level, and the most in a row that may do no good.
STEPS, IDLE = 80, 5
# As in `newton.System`.
FORCING, ITERATIONS = 1e-4, 5000


class Path(NamedTuple):
    first: Level
    points: Rows
    depth: Count  # the levels whose minimizer was found

    def level(self, index: Count, epsilon: float) -> Level:
        index = jnp.maximum(index, 0)
        share = (1 / shrinkage(epsilon)) ** index.astype(self.first.weight.dtype)
        x = each(lambda rows: lax.dynamic_index_in_dim(rows, index, keepdims=False), self.points)
        return Level(x, share * self.first.widths, share * self.first.weight, self.first.reach)


def follow(
    objective: Objective,
    form: Preconditioner,
    task: Task,
    best: Best,
    sizes: Sizes,
    ended: Continuation,
) -> Path:
    """From the best point of a run, and the state in which its continuation has ended."""
    first, spread = (
        _first_level(objective, task, best, sizes, ended),
        accuracy.spread(sizes, best.value),
    )
    spread += jnp.abs(best.value).astype(spread.dtype)
    last = LEVELS if objective.sites or task.box is not None else FEWEST

    def descend(carry: tuple[Path, Flag]) -> tuple[Path, Flag]:
        path, _ = carry
        before, earlier = (path.level(path.depth - back, task.epsilon).x for back in (1, 2))
        # Once the same kinks hold it on each level, the minimizer is linear in the widths.
        guess = each(lambda a, b: a + (a - b) / shrinkage(task.epsilon), before, earlier)
        level = path.level(path.depth, task.epsilon)._replace(x=before)
        if (walls := level.barrier(task.box)) is not None:
            onward = vector.subtract(guess, before)
            share = jnp.minimum(walls.longest(before, onward), 1)
            guess = each(lambda x, d: x + share * d, before, onward)
        x, is_found = _minimize(objective, form, task, level._replace(x=guess), spread)
        points = each(
            lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, path.depth, 0), path.points, x
        )
        return Path(first, points, path.depth + is_found.astype(jnp.int32)), is_found

    points = each(lambda block: lax.broadcast(block, (last,)), first.x)
    start = Path(first, points, jnp.int32(0)), jnp.isfinite(best.value)
    return lax.while_loop(lambda carry: carry[1] & (carry[0].depth < last), descend, start)[0]


def _first_level(
    objective: Objective, task: Task, best: Best, sizes: Sizes, ended: Continuation
) -> Level:
    """The run's widths are in the proportion that suits f, so they are widened together."""
    x, widths = best.x, ended.parameters.mu
    height = jnp.abs(best.value).astype(widths.dtype)
    gap = FIRST_GAP * height + 1e3 * accuracy.noise(task, best.value, sizes.sensitivity)
    widening = jnp.maximum(ratio(gap, ended.gap, jnp.inf), shrinkage(task.epsilon) ** 2)
    widths = jnp.fmin(widening * widths, FIRST_WIDTHS * ended.distances)
    length = jnp.where(sizes.length > 0, sizes.length, 1)
    widths = jnp.where(widths > 0, widths, task.epsilon**0.5 * length)  # a run that never moved
    if task.box is None:
        return Level(x, widths, jnp.zeros_like(gap), length)
    gap = jnp.minimum(gap, FIRST_GAP * accuracy.spread(sizes, best.value))
    weight = ratio(jnp.where(gap > 0, gap, task.epsilon), barrier.count(task.box, x))
    walls = barrier.Barrier(task.box, weight, barrier.reach(task.box, x, length))
    return Level(walls.inside(x, objective.smoothed(x, widths)[1]), widths, weight, walls.reach)


class _Search(NamedTuple):
    x: Vector
    guess: Vector
    least: Scalar  # decrement
    steps: Count
    idle: Count
    passes: Count


def _minimize(
    objective: Objective, form: Preconditioner, task: Task, level: Level, spread: Scalar
) -> tuple[Vector, Flag]:
    """The minimizer, and whether it was found: the Hessian hardly changed over two whole steps.

    That is the condition for fast convergence. Unlike a short gradient, it has no units.
    """

    def goes_on(search: _Search) -> Flag:
        return (search.passes < 2) & (search.steps < STEPS) & (search.idle < IDLE)

    count, ones = jnp.int32(0), each(jnp.ones_like, level.x)
    start = _Search(level.x, ones, jnp.full_like(spread, jnp.inf), count, count, count)
    search = lax.while_loop(goes_on, partial(_step, objective, form, task, level, spread), start)
    return search.x, search.passes == 2


def _step(
    objective: Objective,
    form: Preconditioner,
    task: Task,
    level: Level,
    spread: Scalar,
    search: _Search,
) -> _Search:
    x, walls, zero = search.x, level.barrier(task.box), jnp.zeros_like(spread)
    (value, own), linear = jax.linearize(partial(objective.smoothed, mu=level.widths), x)
    total, gradient = (value, own) if walls is None else walls.added_to(x, value, own)
    system = newton.System(
        x, gradient, task.box, walls, search.guess, zero, spread, zero, FORCING, ITERATIONS
    )
    found, damping, diagonal = newton.solve(lambda v: linear(v)[1], form, system)

    def oracle(x: Vector, notes: None) -> tuple[Value, Vector, None]:
        answer = objective.smoothed(x, level.widths)
        return *(answer if walls is None else walls.added_to(x, *answer)), notes

    def beyond_rounding(d: Array, x: Array) -> Array:
        """Rounding in a large variable must not drown the step of a small one."""
        return jnp.where(jnp.abs(d) > task.epsilon * jnp.abs(x), d, 0)

    def at_least_rounding(d: Array, x: Array) -> Array:
        return jnp.sign(d) * jnp.maximum(jnp.abs(d), task.epsilon * jnp.abs(x))

    d = each(beyond_rounding, found.vector, x)
    slope, no = dot(d, gradient), jnp.bool_(False)
    noise = accuracy.noise(task, value, accuracy.sensitivity(x, own) + spread)
    line = line_search.Line(
        x=x,
        value=total,
        direction=d,
        slope=slope,
        desired_decrease=-slope,
        first_step=jnp.minimum(1, found.conditions.longest),
        conditions=found.conditions,
        tolerances=line_search.Tolerances(noise, noise, zero),
        box=task.box,
        follows_null_step=no,
        is_watchdog=no,
        is_restart=no,
        max_trials=jnp.int32(line_search.MAX_TRIALS),
        options=task.options,
    )
    searched = line_search.run(oracle, line, None, lambda function: function)[0]
    moves = searched.outcome == Kind.SERIOUS

    def is_steady(move: Vector, weight: Scalar) -> Flag:
        def gradient(x: Vector) -> Vector:
            return level._replace(x=x, weight=weight).gradient(objective, task.box)

        ends = each(lambda x, m: jnp.stack([x, x + m]), x, move)
        forces = lax.map(lambda x: jax.jvp(gradient, (x,), (move,))[1], ends)
        before, change = each(lambda f: f[0], forces), each(lambda f: f[1] - f[0], forces)
        return work(move, change) <= task.epsilon**0.2 * work(move, before)

    # A width must also stay well above rounding. A variable may well end up right on its bound.
    steps = each(lambda *both: jnp.stack(both), d, each(at_least_rounding, found.vector, x))
    checks = lax.map(lambda each: is_steady(*each), (steps, jnp.stack([level.weight, zero])))
    passes = found.is_solved & checks.all()
    helps = passes | (moves & ((searched.last.gain > noise) | (-slope < search.least / 2)))
    return _Search(
        x=vector.select(moves, searched.last.point, x),
        guess=choose(jnp.isfinite(damping), diagonal, search.guess),
        least=jnp.minimum(search.least, -slope),
        steps=search.steps + 1,
        idle=jnp.where(helps, 0, jnp.where(moves, search.idle + 1, IDLE)),
        passes=search.passes + passes.astype(jnp.int32),
    )
