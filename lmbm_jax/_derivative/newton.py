"""Newton's method on a smoothed copy, with Hessian products only.

The solver stops when f is accurate. A derivative needs more: the curvature at each kink, which is
right only once the distance to that kink is known to a small share of the width.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jax.sharding import auto_axes, explicit_axes

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.box import Box, Free
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, dot, each, norm, ratio
from lmbm_jax._task import Count, Oracle, Value

Operator = Callable[[Vector], Vector]

STEPS = 60
HALVINGS = 40
# The most Hessian products in one linear solve: so many for each variable, and so many in all.
PRODUCTS_PER_VARIABLE, PRODUCTS = 50, 20_000
# The residual left in the equation for a step.
FORCING = 1e-2


def hessian(oracle: Oracle, x: Vector, free: Free | None) -> Operator:
    """Products with the Hessian in the free variables, for vectors that are 0 in the others."""
    product = jax.linearize(lambda x: oracle(x)[1], x)[1]
    return lambda v: boxes.restrict(free, product(boxes.restrict(free, v)))


def conjugate_gradients(operator: Operator, right: Vector, tol: Any) -> Vector:
    """An approximate solution, which the caller must check. `tol` may be traced."""
    scale = vector.total(lambda block: jnp.max(jnp.abs(block)), right)  # squares must not underflow
    unit = each(lambda block: block / jnp.where(scale > 0, scale, 1), right)
    limit = min(PRODUCTS_PER_VARIABLE * vector.size(right), PRODUCTS)

    def solve(operator: Operator, right: Vector) -> Vector:
        return cg(operator, right, tol=tol, maxiter=limit)[0]

    shardings = tuple(jax.typeof(block).sharding for block in unit)
    if any(any(sharding.spec) for sharding in shardings):
        # Explicit mesh axes refuse the products in `cg`, but the operator is typed for them.
        axes = shardings[0].mesh.explicit_axes
        specs = tuple(sharding.spec for sharding in shardings)
        typed: Any = explicit_axes(operator, axes=axes, in_sharding=(specs,))
        solution: Any = auto_axes(partial(solve, typed), axes=axes, out_sharding=shardings)(unit)
    else:
        solution = solve(operator, unit)
    return each(lambda block: scale * block, solution)


def free_variables(box: Box | None, x: Vector, gradient: Vector, reach: Scalar) -> Free | None:
    """Those that a step of `reach` times the gradient does not press against a bound."""
    return box and boxes.free_variables(box, x, each(jnp.negative, gradient), reach)


def minimize(
    oracle: Oracle, box: Box | None, x: Vector, size: Scalar, tol: Scalar
) -> tuple[Vector, Flag]:
    """A minimizer near x, and whether it was found. No step is longer than `size`.

    It is found when the Hessian changes by less than `tol` over a whole step, twice. That is the
    condition for fast convergence, and unlike a small gradient it has no units or rounding floor.
    """

    def unfinished(carry: tuple[Vector, Count, Count]) -> Flag:
        return (carry[1] < 2) & (carry[2] < STEPS)

    def improve(carry: tuple[Vector, Count, Count]) -> tuple[Vector, Count, Count]:
        x, passes, steps = carry
        x, passed = _step(oracle, box, x, size, tol)
        return x, passes + passed.astype(jnp.int32), steps + 1

    x, passes, _ = lax.while_loop(unfinished, improve, (x, jnp.int32(0), jnp.int32(0)))
    return x, passes == 2


def _step(
    oracle: Oracle, box: Box | None, x: Vector, size: Scalar, tol: Scalar
) -> tuple[Vector, Flag]:
    (value, gradient), linear = jax.linearize(oracle, x)
    movable = boxes.restrict(free_variables(box, x, gradient, jnp.zeros_like(size)), gradient)
    damping = norm(movable) / size
    square = dot(movable, movable)
    reach = ratio(square, jnp.abs(dot(movable, linear(movable)[1])) + damping * square)
    free = free_variables(box, x, gradient, reach)

    def damped(v: Vector) -> Vector:
        return boxes.restrict(free, each(lambda h, v: h + damping * v, linear(v)[1], v))

    downhill = each(lambda g: -reach * g, movable)
    right = boxes.restrict(free, each(jnp.negative, gradient))
    direction = conjugate_gradients(damped, right, FORCING)
    descends = (dot(direction, right) > 0) | (norm(right) == 0)
    is_solved = norm(vector.subtract(damped(direction), right)) <= norm(right) / 2
    direction = vector.select(descends, direction, downhill)
    if free is not None:
        direction = each(jnp.where, free, direction, downhill)

    trial = _search(oracle, box, x, value, gradient, direction)
    moved = vector.subtract(trial.point, x)
    before = boxes.restrict(free, linear(moved)[1])
    after = boxes.restrict(free, jax.jvp(oracle, (trial.point,), (moved,))[1][1])
    is_steady = norm(vector.subtract(after, before)) <= tol * norm(before)
    is_steady &= (trial.tries == 1) & (norm(moved) <= size / 4)
    is_rounding = norm(direction) <= float(jnp.finfo(size.dtype).eps) * norm(x)
    return trial.point, descends & is_solved & (is_steady | is_rounding)


class _Trial(NamedTuple):
    point: Vector  # x itself, unless it is accepted
    accepted: Flag
    tries: Count


def _search(
    oracle: Oracle, box: Box | None, x: Vector, value: Value, gradient: Vector, direction: Vector
) -> _Trial:
    """Halve the step until it passes on its slope: so near a minimum, values are mostly noise."""
    dtype = x[0].dtype
    ceiling = value + 8 * float(jnp.finfo(dtype).eps) * jnp.abs(value)

    def attempt(trial: _Trial) -> _Trial:
        share = 0.5 ** trial.tries.astype(dtype)
        point = boxes.clip(box, each(lambda x, d: x + share * d, x, direction))
        moved = vector.subtract(point, x)
        new_value, new_gradient = oracle(point)
        slope = dot(new_gradient, moved)
        overshoots_little = (slope <= -dot(gradient, moved) / 2) & (new_value <= ceiling)
        accepted = jnp.isfinite(new_value) & ((slope <= 0) | overshoots_little)
        return _Trial(vector.select(accepted, point, x), accepted, trial.tries + 1)

    start = _Trial(x, jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(lambda trial: ~trial.accepted & (trial.tries < HALVINGS), attempt, start)
