"""Where a solution is differentiated: the minimizer of a sharp smoothed copy, close beside it.

At the solution itself the gradient of the copy is not 0, and its curvature says nothing about
which kinks hold. So the minimizer of the copy is followed from there through shrinking widths.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from lmbm_jax._algebra import box as boxes
from lmbm_jax._algebra import vector
from lmbm_jax._algebra.box import Box
from lmbm_jax._algebra.vector import Flag, Scalar, Vector, each, norm
from lmbm_jax._call import settings
from lmbm_jax._call.objective import Objective, Widths
from lmbm_jax._derivative import newton
from lmbm_jax._task import Best, Count, Task, Value

# Widths are shares of each site's distance from its kinks. The first share is at most this.
FIRST_LEVEL = 1 / 16
SHRINK = 4
# Stages past the usual last one, for sites whose scale is inflated by a few outliers.
SPARE_STAGES = 8
# How much the Hessian may change over a step that ends a stage: on the way, and at the end.
LOOSE, TIGHT = 0.3, 0.05


class _Reach(NamedTuple):
    """How sharp a copy the precision allows: its Hessian's condition grows as the widths shrink."""

    stages: int
    shake: float  # the kinks are measured this far away, so that no width is lost in rounding
    motion: float  # the most that the last stage may move x. Both are shares of its size.


_SINGLE, _DOUBLE = _Reach(6, 0.3, 4e-3), _Reach(7, 0.03, 2.5e-4)


class Outcome(NamedTuple):
    """What a derivative needs to know of a run."""

    best: Best
    converged: Flag
    length: Scalar  # the size of the start, or its stand-in
    variation: Value  # the range of f that the run saw


class Anchor(NamedTuple):
    x: Vector
    widths: Widths
    coarse: Vector  # the minimizer at `SHRINK` times the widths
    is_found: Flag  # x minimizes the copy, and stands for the solution


class _Path(NamedTuple):
    x: Vector
    previous: Vector
    stages: Count
    is_minimum: Flag
    is_still: Flag  # the last stage hardly moved x


def probe(like: Vector) -> Vector:
    """Fixed, irregular numbers, between 1/2 and 1 in size."""
    return each(lambda p: (p + jnp.sign(p)) / 2, vector.pattern(like))


def find(objective: Objective, task: Task, outcome: Outcome) -> Anchor:
    start, box = outcome.best.x, task.box
    length = jnp.where(outcome.length > 0, outcome.length, 1)
    size = jnp.maximum(norm(start), task.epsilon**0.5 * length)
    stages, shake, motion = _DOUBLE if task.epsilon < 1e-10 else _SINGLE
    scales = _scales(objective, box, start, shake * size)
    stages = stages if scales.size else 1

    def widths(stage: Count) -> Widths:
        return scales * (FIRST_LEVEL * (1 / SHRINK) ** stage.astype(scales.dtype))

    def unfinished(path: _Path) -> Flag:
        goes_on = path.is_minimum & ~path.is_still & (path.stages < stages + SPARE_STAGES)
        return ((path.stages < stages) | goes_on) & jnp.isfinite(outcome.best.value)

    def follow(path: _Path) -> _Path:
        share = jnp.where(path.stages < 2, 0, 1 / SHRINK).astype(size.dtype)
        guess = boxes.clip(box, each(lambda x, old: x + share * (x - old), path.x, path.previous))
        tol = jnp.where(path.stages + 1 < stages, LOOSE, TIGHT).astype(size.dtype)
        oracle = partial(objective.smoothed, widths=widths(path.stages))
        x, is_minimum = newton.minimize(oracle, box, guess, jnp.maximum(size, length), tol)
        is_still = (norm(vector.subtract(x, path.x)) <= motion * size) | (not scales.size)
        return _Path(x, path.x, path.stages + 1, is_minimum, is_still)

    no = jnp.bool_(False)
    path = lax.while_loop(unfinished, follow, _Path(start, start, jnp.int32(0), no, no))
    coarse = path.previous if scales.size else path.x
    anchor = Anchor(path.x, widths(path.stages - 1), coarse, path.is_minimum & path.is_still)
    return anchor._replace(is_found=anchor.is_found & _agrees(objective, task, outcome, anchor))


def _scales(objective: Objective, box: Box | None, x: Vector, distance: Scalar) -> Widths:
    """Measured here, since the run's own scales depend on how far away it began."""
    if not objective.program.sites:
        return jnp.zeros(0, distance.dtype)

    def measure(shake: Scalar) -> Widths:
        shaken = boxes.clip(box, each(lambda x, p: x + shake * p, x, probe(x)))
        scales = objective.measure(shaken)[2].astype(distance.dtype)
        return jnp.where(jnp.isfinite(scales), scales, 0)

    shake = distance / vector.size(x) ** 0.5
    return lax.map(measure, jnp.stack([shake, -shake])).max(0)


def _agrees(objective: Objective, task: Task, outcome: Outcome, anchor: Anchor) -> Flag:
    """Whether f is level from the solution to the anchor, up to the tolerance and the smoothing.

    If it falls, the run had not reached the minimum. If it rises, the anchor is another one.
    """
    best = outcome.best
    middle = each(lambda a, b: (a + b) / 2, best.x, anchor.x)
    here, between, coarse = (objective.outputs(x)[0] for x in (anchor.x, middle, anchor.coarse))
    blur = jnp.abs(objective.smoothed(anchor.x, anchor.widths)[0] - here) + jnp.abs(coarse - here)

    height, usual = jnp.abs(best.value), settings.default_tol(task.epsilon)
    claimed = 10 * jnp.maximum(task.tol, usual).astype(height.dtype) * (height + outcome.variation)
    # A run that claims no success, as with tol=0, must prove to be as good as one that does.
    shown = usual * jnp.minimum(height, outcome.variation)
    shown += 8 * task.epsilon * (height + outcome.variation)
    allowed = 2 * blur + jnp.where(outcome.converged, claimed, shown)
    return jnp.maximum(jnp.abs(here - best.value), jnp.abs(between - best.value)) <= allowed
