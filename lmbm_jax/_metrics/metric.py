"""The metrics of a run behind one interface: find a direction, measure by D, and update.

A run holds only the metrics that its strategy names. A Newton metric comes with a limited memory
one, which may have no pairs. Its start matrix takes the diagonal of each Hessian, and it serves
after a null step, which a new Hessian at the same x would not learn from.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lmbm_jax._bounds.barrier import Barrier
from lmbm_jax._linalg.branching import when
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.groups import in_groups
from lmbm_jax._linalg.vector import Flag, Scalar, Vector, zeros_like
from lmbm_jax._metrics import diagonal, full, limited, newton, pairs
from lmbm_jax._metrics.correction import Corrector
from lmbm_jax._metrics.diagonal import Diagonal
from lmbm_jax._metrics.full import Full
from lmbm_jax._metrics.interface import Arc, Direction, Query, Step
from lmbm_jax._metrics.limited import Limited
from lmbm_jax._metrics.low_rank import LowRank, Split
from lmbm_jax._metrics.pairs import Pairs
from lmbm_jax._metrics.preconditioners import Preconditioner
from lmbm_jax._task import Task


class Metrics(eqx.Module):
    limited: Limited | None
    full: Full | None
    is_newton: Flag
    damping: Scalar  # of the last Hessian, or inf if that was not finite
    regularization: Scalar  # added to the next Hessian. It decays while steps are not shortened.

    @property
    def pairs(self) -> Pairs | None:
        return self.limited and self.limited.pairs

    def with_pairs(self, new: Pairs | None) -> "Metrics":
        return replace(self, limited=self.limited and replace(self.limited, pairs=new))


class Model(NamedTuple):
    """The second derivatives of the oracle at one point, without the barrier."""

    hessian: Operator
    split: Split | None
    corrector: Corrector | None  # None for no second-order corrections


class Curvature(eqx.Module):
    """What a Newton direction needs to know of the oracle."""

    model: Callable[[Any, Vector], Model]  # at a point, given the coupling of a `LowRank` or None
    preconditioner: Preconditioner
    barrier: Barrier | None
    spread: Scalar  # the range of f
    wanted: Scalar  # A decrement below this need not be known more closely.
    is_corrected: bool = eqx.field(static=True, default=False)


class Choice(eqx.Module):
    """The metrics that a program of steps can use. Only those are compiled into it."""

    is_full: bool = eqx.field(static=True)
    curvature: Curvature | None = None  # None for no Newton steps


def init(x: Vector, task: Task) -> Metrics:
    """Return the metrics without the correction pairs, which `allocated` adds."""
    strategy, zero = task.strategy, jnp.zeros((), x[0].dtype)
    capacity = strategy.memory if strategy.has("limited") else 1
    grows = strategy.grows_memory and strategy.has("limited")
    has_radius = strategy.exact in ("limited", "newton")
    has_limited = strategy.has("limited") or strategy.has("newton")
    return Metrics(
        limited=limited.init(x, capacity, grows, task.box is not None, has_radius)
        if has_limited
        else None,
        full=full.empty(x, zero, zero) if strategy.has("full") else None,
        is_newton=jnp.bool_(strategy.exact == "newton" and not strategy.smoothed),
        damping=zero,
        regularization=zero,
    )


def allocated(metrics: Metrics, x: Vector, subgradient: Vector) -> Metrics:
    """Return the metrics with rows for the correction pairs.

    If they had none, no pair is in use.
    """
    if metrics.limited is None or metrics.pairs is not None:
        return metrics
    return metrics.with_pairs(pairs.allocate(metrics.limited.products, x, subgradient))


def direction(
    metrics: Metrics, choice: Choice, query: Query, task: Task
) -> tuple[Metrics, Direction]:
    """Return the metrics and the direction d = −Dξ̃."""
    if choice.is_full:
        assert metrics.full is not None
        return metrics, full.direction(metrics.full, query)
    assert metrics.limited is not None
    metric, found = limited.direction(metrics.limited, query, task.options)
    damping, regularization = metrics.damping, metrics.regularization
    if choice.curvature is not None:
        is_due = metrics.is_newton & query.is_needed & (query.null_steps == 0)
        if choice.curvature.is_corrected:
            found = found._replace(arc=Arc(zeros_like(query.x), jnp.int32(0)))
        parts = choice.curvature, query, (found, metric.start, damping, regularization)
        found, start, damping, regularization = _newton_if(is_due, task, parts)
        metric = replace(metric, start=start)
    return replace(metrics, limited=metric, damping=damping, regularization=regularization), found


def gram(
    metrics: Metrics, choice: Choice, vectors: Sequence[Vector], is_sr1: Flag, task: Task
) -> Float[Array, "count count"]:
    """Return each vᵢᵀDvⱼ for the D of the last direction. A Hessian's diagonal stands for it."""
    if choice.is_full:
        assert metrics.full is not None
        return full.gram(metrics.full, vectors)
    assert metrics.limited is not None
    return limited.gram(metrics.limited, vectors, is_sr1, task.options)


def update(metrics: Metrics, choice: Choice, step: Step, task: Task) -> Metrics:
    if choice.is_full:
        assert metrics.full is not None
        return replace(metrics, full=full.update(metrics.full, step, task.epsilon))
    assert metrics.limited is not None
    return replace(
        metrics, limited=limited.update(metrics.limited, step, ~metrics.is_newton, task.epsilon)
    )


# A direction, the start matrix, the damping and the regularization.
Found = tuple[Direction, Diagonal, Scalar, Scalar]


def _newton(curvature: Curvature, query: Query, otherwise: Found) -> Found:
    _, start, damping, regularization = otherwise
    preconditioner = curvature.preconditioner
    model = curvature.model(getattr(preconditioner, "coupling", None), query.x)
    if isinstance(preconditioner, LowRank):
        preconditioner = replace(preconditioner, split=model.split)
    system = newton.System(
        x=query.x,
        gradient=query.subgradient,
        box=query.box,
        barrier=curvature.barrier,
        guess=start.invariant_entries(),
        damping=jnp.where(jnp.isfinite(damping), damping, 0),
        spread=curvature.spread,
        wanted=curvature.wanted,
        corrector=model.corrector,
        regularization=regularization,
    )
    found, damping, entries, regularization = newton.solve(model.hessian, preconditioner, system)
    start = diagonal.of_entries(start, entries, query.subgradient, -found.slope)
    return found, start, damping, regularization


def _newton_if(is_due: Flag, task: Task, parts: tuple[Curvature, Query, Found]) -> Found:
    if task.strategy.is_small or not parts[0].preconditioner.is_factored:
        return when(is_due, lambda: _newton(*parts), parts[2])

    def if_due(is_due: Flag, parts: Any) -> Found:
        return when(is_due, lambda: _newton(*parts), parts[2])

    # The factorizations of a whole batch may not fit in memory.
    return when(is_due, lambda: in_groups(if_due, is_due, parts), parts[2])
