"""Why a run stopped, what a step did, and what comes next."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32

Code = Int32[Array, ""]


class Status(enum.IntEnum):
    """One name for each way of stopping. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAX_EVALUATIONS = 1
    STALLED = 2
    UNBOUNDED = 3
    NONFINITE_VALUE = 4
    NONFINITE_SUBGRADIENT = 5
    INVALID_BOUNDS = 6
    STOPPED_BY_CALLBACK = 7
    INFEASIBLE = 8
    RUNNING = -1


class Kind:
    """How a line search ended. Plain integers, which take the dtype of the array they meet."""

    SEARCHING = 0
    SERIOUS = 1  # x moved, by condition (3)
    NULL = 2  # x stayed and the aggregate changed, by condition (4)
    RESTART = 3  # f was only evaluated: at the start, or after f or x was replaced
    FAILED = 4  # no trial point was of use


class Phase:
    """What a run does next. The schedule has one action for each phase."""

    START = 0  # evaluate f at the start, before smoothing it
    PROBE = 1  # evaluate f beside the start, to find the first smoothing parameters
    SMOOTHED_STEPS = 2  # iterate on the smoothed objective
    CONTINUATION = 3  # take an outer iteration of the smoothing continuation
    SEARCH = 4  # look for a direction of low curvature, before the result counts
    POLISHING = 5  # put variables exactly on their kinks and bounds
    EXACT_STEPS = 6  # iterate on f as written
    RESTART = 7  # test the result of those steps, and stop or restart them
    SNAPPING = 8  # put the variables that those steps left beside a bound on it
    END = 9


def read(number: Any) -> int:
    """Return `int(number)`, but faster."""
    return int(np.asarray(number))


def first_of(*cases: tuple[Bool[Array, ""], int | Code], default: int | Code) -> Code:
    """Return the code of the first case that holds."""
    code = jnp.asarray(default).astype(jnp.int32)
    for holds, candidate in reversed(cases):
        code = jnp.where(holds, jnp.asarray(candidate).astype(jnp.int32), code)
    return code


def is_status(code: Int32[Array, "..."], status: Status) -> Bool[Array, "..."]:
    """Return whether the code is this status.

    JAX takes an enum for an int64, which strict dtype promotion does not compare.
    """
    return code == int(status)
