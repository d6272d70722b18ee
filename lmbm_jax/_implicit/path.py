"""The path of minimizers of f_μ is followed to the smallest μ that the precision allows.

The solver stops when f is accurate. A derivative also needs to know which kinks are active. That
shows only once μ is far below each inactive input of its site, however small that input is beside
the others. So the path goes on until rounding keeps Newton's method from converging.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds import barrier
from lmbm_jax._bounds.box import Free
from lmbm_jax._continuation.state import Continuation
from lmbm_jax._implicit.subproblem import Subproblem, absolute_dot, shrinkage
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

# The fewest subproblems that make a path, and the most.
FEWEST, MOST = 3, 20
# The first subproblem's gap, as a share of |f|, and its largest μ, as a share of the distances.
FIRST_GAP, FIRST_MU = 1e-2, 1 / 16
# The most Newton steps on a subproblem, and the most in a row that may make no progress.
STEPS, IDLE = 80, 5
# The forcing term and the most conjugate gradient iterations, as in `newton.System`.
FORCING, ITERATIONS = 1e-4, 5000


class Path(NamedTuple):
    first: Subproblem
    points: Rows
    depth: Count  # the subproblems whose minimizer was found

    def subproblem(self, index: Count, epsilon: float) -> Subproblem:
        index = jnp.maximum(index, 0)
        share = (1 / shrinkage(epsilon)) ** index.astype(self.first.weight.dtype)
        x = each(lambda rows: lax.dynamic_index_in_dim(rows, index, keepdims=False), self.points)
        return Subproblem(x, share * self.first.mu, share * self.first.weight, self.first.reach)

    def free_variables(self, task: Task, index: Count) -> Free | None:
        """Return the free variables. A bound is active if its slack shrinks with the barrier."""
        if task.box is None:
            return None

        def is_free(fine: Array, coarse: Array, lower: Array, upper: Array) -> Array:
            near, far = (jnp.minimum(x - lower, upper - x) for x in (fine, coarse))
            stays = jnp.isinf(near) | (near * shrinkage(task.epsilon) ** 0.8 > far)
            return stays & (near > 16 * task.epsilon * jnp.abs(fine))

        points = (self.subproblem(index - back, task.epsilon).x for back in (0, 1))
        return each(is_free, *points, task.box.lower, task.box.upper)


def begin(objective: Objective, task: Task, first: Subproblem) -> Path:
    """Return a path on which no minimizer has been found yet."""
    most = MOST if objective.sites or task.box is not None else FEWEST
    return Path(first, each(lambda block: lax.broadcast(block, (most,)), first.x), jnp.int32(0))


def follow(
    objective: Objective,
    preconditioner: Preconditioner,
    task: Task,
    best: Best,
    sizes: Sizes,
    first: Subproblem,
) -> Path:
    """Follow the path from its first subproblem, for a run with this best point."""
    spread = accuracy.spread(sizes, best.value)
    spread += jnp.abs(best.value).astype(spread.dtype)

    def descend(carry: tuple[Path, Flag]) -> tuple[Path, Flag]:
        path, _ = carry
        before, earlier = (path.subproblem(path.depth - back, task.epsilon).x for back in (1, 2))
        # Once the set of active kinks stays the same, the minimizer is affine in μ.
        guess = each(lambda a, b: a + (a - b) / shrinkage(task.epsilon), before, earlier)
        subproblem = path.subproblem(path.depth, task.epsilon)._replace(x=before)
        if (log_barrier := subproblem.barrier(task.box)) is not None:
            onward = vector.subtract(guess, before)
            share = jnp.minimum(log_barrier.longest(before, onward), 1)
            guess = each(lambda x, d: x + share * d, before, onward)
        x, is_found = _minimize(
            objective, preconditioner, task, subproblem._replace(x=guess), spread
        )
        points = each(
            lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, path.depth, 0), path.points, x
        )
        return Path(first, points, path.depth + is_found.astype(jnp.int32)), is_found

    def goes_on(carry: tuple[Path, Flag]) -> Flag:
        return carry[1] & (carry[0].depth < len(carry[0].points[0]))

    start = begin(objective, task, first), jnp.isfinite(best.value)
    return lax.while_loop(goes_on, descend, start)[0]


def first_subproblem(
    objective: Objective, task: Task, best: Best, sizes: Sizes, ended: Continuation, is_near: Flag
) -> Subproblem:
    """Return the first subproblem. The run's μ are in suitable proportion, so all grow alike.

    With `is_near` they stay as the run left them.
    """
    x, mu = best.x, ended.parameters.mu
    magnitude = jnp.abs(best.value).astype(mu.dtype)
    share = jnp.where(is_near, task.epsilon**0.5, FIRST_GAP).astype(mu.dtype)
    gap = share * magnitude + 1e3 * accuracy.noise(task, best.value, sizes.sensitivity)
    increase = jnp.maximum(ratio(gap, ended.gap, jnp.inf), shrinkage(task.epsilon) ** 2)
    mu = jnp.where(is_near, mu, jnp.fmin(increase * mu, FIRST_MU * ended.distances))
    length = jnp.where(sizes.length > 0, sizes.length, 1)
    mu = jnp.where(mu > 0, mu, task.epsilon**0.5 * length)  # a run that never moved
    if task.box is None:
        return Subproblem(x, mu, jnp.zeros_like(gap), length)
    gap = jnp.minimum(gap, share * accuracy.spread(sizes, best.value))
    weight = ratio(jnp.where(gap > 0, gap, task.epsilon), barrier.count(task.box, x))
    log_barrier = barrier.Barrier(task.box, weight, barrier.reach(task.box, x, length))
    return Subproblem(
        log_barrier.inside(x, objective.smoothed(x, mu)[1]), mu, weight, log_barrier.reach
    )


class _Search(NamedTuple):
    x: Vector
    guess: Vector
    least: Scalar  # decrement
    steps: Count
    idle: Count
    passes: Count


def _minimize(
    objective: Objective,
    preconditioner: Preconditioner,
    task: Task,
    subproblem: Subproblem,
    spread: Scalar,
) -> tuple[Vector, Flag]:
    """Return the minimizer, and whether the Hessian hardly changed over two full steps.

    That is the condition for fast convergence of Newton's method. Unlike a test on the norm of the
    gradient, it has no units.
    """

    def goes_on(search: _Search) -> Flag:
        return (search.passes < 2) & (search.steps < STEPS) & (search.idle < IDLE)

    count, ones = jnp.int32(0), each(jnp.ones_like, subproblem.x)
    start = _Search(subproblem.x, ones, jnp.full_like(spread, jnp.inf), count, count, count)
    search = lax.while_loop(
        goes_on, partial(_step, objective, preconditioner, task, subproblem, spread), start
    )
    return search.x, search.passes == 2


def _step(
    objective: Objective,
    preconditioner: Preconditioner,
    task: Task,
    subproblem: Subproblem,
    spread: Scalar,
    search: _Search,
) -> _Search:
    x, log_barrier, zero = search.x, subproblem.barrier(task.box), jnp.zeros_like(spread)
    (value, own), linear = jax.linearize(partial(objective.smoothed, mu=subproblem.mu), x)
    total, gradient = (value, own) if log_barrier is None else log_barrier.added_to(x, value, own)
    system = newton.System(
        x, gradient, task.box, log_barrier, search.guess, zero, spread, zero, FORCING, ITERATIONS
    )
    found, damping, diagonal, _ = newton.solve(lambda v: linear(v)[1], preconditioner, system)

    def oracle(x: Vector, notes: None) -> tuple[Value, Vector, None]:
        answer = objective.smoothed(x, subproblem.mu)
        return *(answer if log_barrier is None else log_barrier.added_to(x, *answer)), notes

    def beyond_rounding(d: Array, x: Array) -> Array:
        """Rounding in a large variable must not hide the step of a small one."""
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
            return subproblem._replace(x=x, weight=weight).gradient(objective, task.box)

        ends = each(lambda x, m: jnp.stack([x, x + m]), x, move)
        products = lax.map(lambda x: jax.jvp(gradient, (x,), (move,))[1], ends)
        before, change = each(lambda f: f[0], products), each(lambda f: f[1] - f[0], products)
        return absolute_dot(move, change) <= task.epsilon**0.1 * absolute_dot(move, before)

    # μ must also stay well above rounding. A variable may well end up right on its bound.
    steps = each(lambda *both: jnp.stack(both), d, each(at_least_rounding, found.vector, x))
    checks = lax.map(lambda each: is_steady(*each), (steps, jnp.stack([subproblem.weight, zero])))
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
