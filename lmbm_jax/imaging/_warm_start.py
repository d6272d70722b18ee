"""Choose the point at which a call begins when it is given `warm_start=`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from lmbm_jax._api.solution import Solution


def better_start(f: Callable[[PyTree], Float[Array, ""]], start: PyTree, last: Any) -> PyTree:
    """Return the last solution's `x`, unless f is no higher at the usual start.

    So an unrelated picture or a failed run is not started from. What does not fit is left for
    `solve` to report.
    """
    if not isinstance(last, Solution) or _form(last.x) != _form(start):
        return start
    earlier = jax.tree.map(lambda old, new: jnp.asarray(old, new.dtype), last.x, start)
    earlier = jax.lax.stop_gradient(earlier)
    is_lower = f(earlier) < f(start)
    return jax.tree.map(lambda old, new: jnp.where(is_lower, old, new), earlier, start)


def _form(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: (jnp.shape(leaf), jnp.iscomplexobj(leaf)), tree)
