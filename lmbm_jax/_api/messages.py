"""Why a run stopped, in words."""

import math
from collections.abc import Sequence

from lmbm_jax._status import Status

_MESSAGES = {
    Status.CONVERGED: "A test of optimality passed.",
    Status.MAX_EVALUATIONS: (
        "The budget ran out before a test of optimality passed; x is the best point found. "
        "Raise `max_evaluations`, loosen `tol`, or solve again from x."
    ),
    Status.STALLED: (
        "No step lowers f any more, but no test of optimality passed; x is the best point found. "
        "Loosen `tol`, and check that f is continuous, free of noise, and has the right "
        "subgradient."
    ),
    Status.UNBOUNDED: (
        "f seems unbounded below, or x runs off to infinity. Check the sign of f, or add `bounds` "
        "or a penalty."
    ),
    Status.NONFINITE_VALUE: (
        "The value of f at x0, or x0 itself, is NaN or infinite. Start inside the domain of f, "
        "and check the data."
    ),
    Status.NONFINITE_SUBGRADIENT: (
        "The subgradient of f at x0 is NaN, infinite, or too large to square. Move x0 away from "
        "the singularity, guard the operation that causes it, or scale f down."
    ),
    Status.INVALID_BOUNDS: (
        "`bounds` has a NaN, or a lower bound above its upper bound, so no step was taken."
    ),
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run; x is the best point found.",
    Status.INFEASIBLE: (
        "No point was found that meets the constraints, and no step lowers their violation; x is "
        "the least violating point. Check `lower`, `upper` and `bounds`. If a constraint is not "
        "convex, another x0 may still succeed."
    ),
    Status.RUNNING: "The run has not ended; x is the best point found so far.",
}
# What is said of the constraints at fault, where that takes the place of the usual message.
_FAULTS = {
    Status.NONFINITE_VALUE: (
        "The value of {} at x0 is NaN or infinite. Start inside its domain, and check the data."
    ),
    Status.INVALID_BOUNDS: (
        "A bound of {} is NaN, or a lower bound is above its upper bound, so no step was taken."
    ),
}
_ROUNDING = (
    "Rounding is the limit: at this precision, no step can show that the error is within `tol`; "
    "x is the best point found. Loosen `tol`, centre the data, or reduce large penalty weights."
)
SINGLE = (
    "The work was in float32, which limits the accuracy. For float64, call "
    "jax.config.update('jax_enable_x64', True) and pass a float64 x0."
)


def message_of(
    status: Status,
    error: float = math.inf,
    is_limited: bool = False,
    hidden: Sequence[str] = (),
    precision: str | None = None,
    violated: Sequence[str] = (),
) -> str:
    """`precision` is what to say of a narrow float type, if the run fell short.

    `violated` names the constraints that are at fault.
    """
    names = ", ".join(f"`{name}`" for name in violated)
    if violated and status in _FAULTS:
        return _FAULTS[status].format(names)
    falls_short = status in (Status.STALLED, Status.MAX_EVALUATIONS)
    parts = [_ROUNDING if is_limited and status is Status.STALLED else _MESSAGES[status]]
    if violated and status is not Status.CONVERGED:
        parts.append(f"x violates {names}.")
    if math.isfinite(error):
        parts.append(f"The estimated error in f is {error:.0e}.")
    elif falls_short:
        parts.append("There is no estimated error, so x may or may not be a minimizer.")
    if falls_short and hidden:
        parts.append(f"Kinks that cannot be smoothed may lie behind: {', '.join(hidden)}.")
    if falls_short and precision:
        parts.append(precision)
    return " ".join(parts)
