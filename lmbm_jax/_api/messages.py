"""The message of a run says why it stopped, how far f fell, and what to try next."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from lmbm_jax._status import Status

_REASONS = {
    Status.CONVERGED: "A test of optimality passed.",
    Status.MAX_EVALUATIONS: (
        "The budget, `max_evaluations`, ran out before a test of optimality passed; x is the best "
        "point found."
    ),
    Status.STALLED: (
        "No step lowers f any more, but no test of optimality passed; x is the best point found."
    ),
    Status.UNBOUNDED: "f seems unbounded below, or x runs off to infinity.",
    Status.NONFINITE_VALUE: "The value of f at x0, or x0 itself, is NaN or infinite.",
    Status.NONFINITE_SUBGRADIENT: (
        "The subgradient of f at x0 is NaN, infinite, or too large to square."
    ),
    Status.INVALID_BOUNDS: (
        "`bounds` has a NaN, or a lower bound above its upper bound, so no step was taken."
    ),
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run; x is the best point found.",
    Status.INFEASIBLE: (
        "No point was found that meets the constraints, and no step lowers their violation; x is "
        "the least violating point."
    ),
    Status.RUNNING: "The run has not ended; x is the best point found so far.",
}
_ROUNDING = (
    "Rounding is the limit: at this precision, no step can show that the error is within `tol`; "
    "x is the best point found."
)
# What is said of the constraints at fault, where that takes the place of the whole message.
_FAULTS = {
    Status.NONFINITE_VALUE: (
        "The value of {} at x0 is NaN or infinite. Start inside its domain, and check the data."
    ),
    Status.INVALID_BOUNDS: (
        "A bound of {} is NaN, or a lower bound is above its upper bound, so no step was taken."
    ),
}
_ADVICE = {
    Status.UNBOUNDED: "Check the sign of f, or add `bounds` or a penalty.",
    Status.NONFINITE_VALUE: "Start inside the domain of f, and check the data.",
    Status.NONFINITE_SUBGRADIENT: (
        "Move x0 away from the singularity, guard the operation that causes it, or scale f down."
    ),
    Status.INFEASIBLE: (
        "Check `lower`, `upper` and `bounds`. If a constraint is not convex, another x0 may still "
        "succeed."
    ),
}
_INDICES = (
    "Index arrays that `jit` traces hide the structure of the Hessian. Close over them in `f`, "
    "instead of passing them as arguments."
)
SINGLE = (
    "The work was in float32. For float64, call jax.config.update('jax_enable_x64', True) and "
    "pass a float64 x0."
)
# With fewer evaluations than this, a run may not have had the time to lower f.
_FEW = 20
_SINGLE_EPSILON = 2.0**-23


class Account(NamedTuple):
    """The facts of one run."""

    status: Status
    start: float = math.nan  # f at x0
    value: float = math.nan  # f at x
    evaluations: int = 0
    tol: float = 0.0
    error: float = math.inf
    is_verified: bool = False
    is_limited: bool = False  # by rounding
    is_smoothed: bool = False
    hidden: Sequence[str] = ()  # the operations that may hide kinks
    has_traced_indices: bool = False
    # What to say of a narrow float type, if the run had one and it is the limit.
    precision: str | None = None
    violated: Sequence[str] = ()  # the constraints at fault
    is_constrained: bool = False


def message_of(run: Account) -> str:
    status, names = run.status, ", ".join(f"`{name}`" for name in run.violated)
    if run.violated and status in _FAULTS:
        return _FAULTS[status].format(names)
    parts = [_ROUNDING if run.is_limited and status is Status.STALLED else _REASONS[status]]
    if run.violated and status is not Status.CONVERGED:
        parts.append(f"x violates {names}.")
    if status in _ADVICE or status is Status.INVALID_BOUNDS:
        return " ".join([*parts, _ADVICE.get(status, "")]).strip()
    parts += _progress(run), _accuracy(run)
    if status in (Status.STALLED, Status.MAX_EVALUATIONS):
        if run.hidden:
            parts.append(f"Kinks that cannot be smoothed may lie behind: {', '.join(run.hidden)}.")
        parts.append(_advice(run))
    elif run.has_traced_indices and not run.is_verified:
        parts.append(_INDICES)
    return " ".join(filter(None, parts))


def _has_not_fallen(run: Account) -> bool:
    """Return whether f failed to decrease in a run without constraints."""
    return run.value >= run.start and not run.is_constrained


def _progress(run: Account) -> str:
    if not math.isfinite(run.start + run.value):
        return ""
    if _has_not_fallen(run):
        return f"f never fell below its value at x0, {run.start:.7g}."
    # Enough digits are shown to tell the two values apart.
    digits = next((d for d in (7, 11) if f"{run.start:.{d}g}" != f"{run.value:.{d}g}"), 17)
    verb = "fell" if run.value < run.start else "went"
    return f"f {verb} from {run.start:.{digits}g} to {run.value:.{digits}g}."


def _accuracy(run: Account) -> str:
    if math.isfinite(run.error):
        known = "verified" if run.is_verified else "an estimate that could not be verified"
        return f"The estimated error in f is {run.error:.0e}, which is {known}."
    if run.status is Status.CONVERGED:
        return "That the error is within `tol` is an estimate, which could not be verified."
    return "There is no estimated error, so x may or may not be a minimizer."


def _advice(run: Account) -> str:
    """Return the one thing to try after a run that fell short."""
    is_spent = run.status is Status.MAX_EVALUATIONS
    if run.has_traced_indices:
        return _INDICES
    is_too_tight = run.tol < _SINGLE_EPSILON and not (is_spent and run.tol == 0)
    if run.precision and (run.is_limited or is_too_tight):
        return run.precision
    if run.is_limited:
        return "Loosen `tol`, or lessen the rounding: centre the data, and reduce large weights."
    if _has_not_fallen(run) and not (is_spent and run.evaluations < _FEW):
        if run.is_smoothed:
            return "Smoothing may have led away from a good x0, so try `smoothing=False`."
        return "Unless x0 is a minimizer already, check that f has the right subgradient there."
    if is_spent:
        return "Raise the budget, or solve again from x."
    if run.hidden:
        return "Write those kinks with abs, maximum or norms, if you can."
    return "Check that f is continuous, free of noise, and has the right subgradient."
