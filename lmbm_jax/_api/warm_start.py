"""The argument `warm_start` is checked against the problem."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._api.solution import Solution
from lmbm_jax._driver.warm_start import WarmStart
from lmbm_jax._problem.penalized import Penalized
from lmbm_jax._problem.problem import Problem
from lmbm_jax._problem.variables import separate


def warm_start_of(
    last: Solution | None, problem: Problem, variables: list[Array]
) -> WarmStart | None:
    """Return what the solution has kept of its run, or raise an error if it has other shapes."""
    if last is None:
        return None
    if not isinstance(last, Solution):
        raise TypeError(
            f"`warm_start` must be the `Solution` of an earlier call, not a {type(last).__name__}. "
            "A point to start from goes in `x0`."
        )
    if (kept := last._warm_start) is None:
        return None
    if batch := jnp.shape(kept.is_usable):
        raise ValueError(
            f"`warm_start` is a batch of solutions with shape {batch}. Map over it with `jax.vmap`."
        )
    objective = problem.objective
    limits = objective.limits if isinstance(objective, Penalized) else ()
    weights = kept.penalty.weights if kept.penalty else ()
    _compare(
        "variables", *([jnp.shape(a) for a in each] for each in (separate(last.x)[0], variables))
    )
    _compare("constraints", *([jnp.shape(a)[1:] for a in each] for each in (weights, limits)))
    # The smoothing parameters of other kinks say nothing of these.
    return kept if last.kinks == problem.kinks else replace(kept, continuation=None)


def _compare(name: str, old: list[tuple[int, ...]], new: list[tuple[int, ...]]) -> None:
    if old != new:
        raise ValueError(
            f"`warm_start` comes from a problem whose {name} have the shapes {old}, but here they "
            f"have {new}. Leave it out, and pass what fits of its `x` as `x0`."
        )
