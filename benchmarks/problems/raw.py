"""What a problem in raw units is, and how a result on it is scored.

Its data are NumPy float64, so it runs in whichever precision JAX is set to. Build it afresh for
each precision: JAX may remember the float32 copy of a NumPy array.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

OPTIMA_FILE = Path(__file__).with_name("raw_optima.json")


class Raw(NamedTuple):
    f: Callable[[Array], Array]
    x0: np.ndarray
    reference: Callable[[], float]  # computes the minimum without this package
    bounds: tuple[Any, Any] | None = None


def registered(*builders: Callable[[], Raw]) -> dict[str, Callable[[], Raw]]:
    return {build.__name__: build for build in builders}


def minimum(objective: Any, *constraints: Any, unit: float = 1.0) -> float:
    """`unit` is the rough size of the minimum, since Clarabel's tolerances are partly absolute."""
    import cvxpy as cp

    problem: Any = cp.Problem(cp.Minimize(objective / unit), list(constraints))
    return unit * problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


def least_value(build: Callable[[], Raw]) -> float:
    return json.loads(OPTIMA_FILE.read_text())[build.__name__]


def relative_digits(build: Callable[[], Raw], x: ArrayLike) -> float:
    """−log₁₀((f − f*) / |f*|) in float64, clipped to 0 … 8. Where f* = 0, f(x₀) is the divisor."""
    least = least_value(build)
    with jax.enable_x64(True):
        case = build()
        value, first = (float(case.f(jnp.asarray(np.asarray(at, float)))) for at in (x, case.x0))
    error = (value - least) / (abs(least) or first)
    return float(-np.log10(np.clip(np.nan_to_num(error, nan=1), 1e-8, 1)))
