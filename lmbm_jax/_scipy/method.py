"""`scipy_method` offers the method as a custom `method` of `scipy.optimize.minimize`."""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from lmbm_jax._api.messages import message_of
from lmbm_jax._api.watching import wants_result
from lmbm_jax._bounds.box import Box
from lmbm_jax._options import Options
from lmbm_jax._problem.problem import Problem, prepare
from lmbm_jax._problem.settings import (
    MAX_EVALUATIONS,
    OPTIONS,
    count,
    flag,
    strategy_of,
    task_of,
)
from lmbm_jax._scipy.constraints import Numbers, Rule, rules_of
from lmbm_jax._scipy.on_host import Called, Ending, Stepper, Traced, counts, evaluate
from lmbm_jax._scipy.opaque import Point
from lmbm_jax._scipy.placement import on_cpu
from lmbm_jax._scipy.precision import in_float64
from lmbm_jax._status import Status
from lmbm_jax._strategy import MetricName
from lmbm_jax._task import Task

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_DOUBLE = float(np.finfo(np.float64).eps)
_NEEDS_JAC = (
    "`fun` cannot be traced by JAX, so pass a subgradient: `jac=function`, or `jac=True` if `fun` "
    "returns (value, subgradient). Or write `fun` with jax.numpy. Finite differences do not serve: "
    "the iterates approach kinks, where a difference mixes the slopes of several pieces into a "
    "vector that is no subgradient, and the method would stop at a wrong point."
)
_NEEDS_HESSIAN = (
    '`metric="newton"` needs second derivatives, which JAX takes from the program. Write `fun` and '
    'the constraints with jax.numpy and drop `jac`, or use "full" or "limited".'
)


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    maxfun: int | None = None,
    disp: bool = False,
    memory: int | None = None,
    smoothing: bool | None = None,
    metric: MetricName = "auto",
    options: Options = OPTIONS,
    **others: Any,
) -> "OptimizeResult":
    """Minimize `fun` in float64. Pass this function as `method` to `scipy.optimize.minimize`.

    Args:
        fun: `fun(x, *args)`. With `jac` it may be any Python code, and is never traced.
        x0: The start, a vector.
        args: Further arguments for `fun` and `jac`.
        jac: A function that gives a subgradient, or True if `fun` returns (value, subgradient).
            Without it, JAX traces and differentiates `fun`.
        bounds: A `scipy.optimize.Bounds`, or a (min, max) for each variable, with None for no
            bound. `fun` is never evaluated outside.
        constraints: A dictionary, `LinearConstraint` or `NonlinearConstraint`, or a list of them.
            One with NumPy code and no `jac` is differentiated by differences, so must be smooth.
        callback: `callback(x)` or `callback(intermediate_result)`, after each serious step or
            null step. It may raise `StopIteration`.
        tol: The relative accuracy wanted in `fun`, by default 1e-6.
        maxiter: An option: the most serious steps and null steps, by default unlimited.
        maxfun: An option: a hard cap on evaluations, by default 20,000.
        disp: An option: whether to print a summary at the end.
        memory: An option: the number of correction pairs kept, as in `solve`.
        smoothing: An option, as in `solve`. By default it is on if there is no `jac`.
        metric: An option, as in `solve`. "newton" needs functions that JAX can trace.
        options: An option: the paper's constants.

    Returns:
        An `OptimizeResult` for the best point found, whose `status` is a `lmbm_jax.Status`.

    Example:
        >>> import lmbm_jax, numpy as np, scipy.optimize
        >>> fun = lambda x: (np.abs(x - 3).sum() + 1, np.sign(x - 3))
        >>> result = scipy.optimize.minimize(fun, [0, 0], jac=True, method=lmbm_jax.scipy_method)
        >>> result.success, round(result.fun, 4)
        (True, 1.0)
    """
    optimize = _scipy_optimize()
    _warn_of(others)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function or None, not {callback!r}.")
    if not (jac is None or isinstance(jac, bool) or callable(jac)):
        raise ValueError(f"`jac` must be a function, True or None, not {jac!r}.")
    smoothing = not jac if smoothing is None else flag("smoothing", smoothing)
    if smoothing and jac:
        raise ValueError("`smoothing` needs to trace `fun`. Write it with jax.numpy; drop `jac`.")
    if maxiter not in (None, 0, np.inf):
        maxiter = count("maxiter", maxiter)
    budget = count("maxfun", MAX_EVALUATIONS if maxfun is None else maxfun)
    args = args if isinstance(args, tuple) else (args,)
    start = _vector(x0)
    box = None if bounds is None else _sides(bounds, start.size)
    start = start if box is None else np.clip(start, *box)
    rules, strategy = (
        rules_of(constraints, start.size),
        strategy_of(start.size, metric, memory, options),
    )

    def task_for(epsilon: float) -> Task:
        with on_cpu():
            sides = None if box is None else Box((jnp.asarray(box[0]),), (jnp.asarray(box[1]),))
            return task_of(tol, budget, sides, options, np.float64, epsilon, strategy)

    task_for(_DOUBLE)  # faults in the settings come before any call of `fun`

    def opaque(call: Callable[[Numbers], Point], first: Point, epsilon: float) -> Stepper:
        if metric == "newton":
            raise ValueError(_NEEDS_HESSIAN)
        return Called(call, first, rules, task_for(epsilon))

    oracle = _Oracle(fun, jac, args)
    if jac:
        stepper = opaque(oracle, oracle(start), oracle.epsilon)
    else:
        settings = {"tol": tol, "max_evaluations": budget, "memory": memory, "options": options}
        problem, variables = _traced(
            fun, start, args, rules, bounds=box, smoothing=smoothing, metric=metric, **settings
        )
        if variables is not None:
            stepper = Traced(problem, variables)
        else:
            call = partial(evaluate, problem.objective)
            stepper = opaque(call, call(start), problem.task.epsilon)

    status, limit = _run(stepper, maxiter, callback)
    ending = stepper.ending(status)
    message, best = _message(ending, status, limit, stepper.epsilon), ending.point
    _, evaluations, steps = counts(stepper)
    result = optimize.OptimizeResult(
        x=best.x,
        fun=best.value,
        jac=best.subgradient,
        success=status is Status.CONVERGED,
        status=status,
        message=message,
        verified=ending.account.is_verified,
        nit=steps,
        nfev=evaluations,
        njev=oracle.subgradients if jac else evaluations,
    )
    if rules:
        result.update(maxcv=ending.violation, multipliers=ending.multipliers)
    if disp:
        print(f"{message}\n  fun: {result.fun:.9g}\n  nit: {result.nit}\n nfev: {result.nfev}")
    return result


def _run(
    stepper: Stepper, maxiter: float | None, callback: Callable[..., Any] | None
) -> tuple[Status, str]:
    """Return the status, and the name of the limit that may have been reached."""
    takes_result, steps = callback is not None and wants_result(callback), 0
    while (status := counts(stepper)[0]) is Status.RUNNING:
        if maxiter is not None and steps >= maxiter:
            return Status.MAX_EVALUATIONS, "maxiter"
        stepper.step()
        before, (_, evaluations, steps) = steps, counts(stepper)
        if callback is None or steps == before:
            continue
        x, value = stepper.iterate()
        try:
            if takes_result:
                numbers = {"nit": steps, "nfev": evaluations}
                result = _scipy_optimize().OptimizeResult(x=x, fun=value, **numbers)
                callback(intermediate_result=result)
            else:
                callback(x)
        except StopIteration:
            status = Status.STOPPED_BY_CALLBACK
            break
    return status, "maxfun"


def _message(ending: Ending, status: Status, limit: str, epsilon: float) -> str:
    message = message_of(ending.account._replace(status=status, precision=None))
    if epsilon > _DOUBLE and status in (Status.STALLED, Status.MAX_EVALUATIONS):
        message += " `fun` returns less than float64."
    return message.replace("max_evaluations", limit)


class _Oracle:
    """An oracle that calls the user's functions on copies of x, and checks what they return."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...]) -> None:
        self._fun, self._jac, self._args = fun, jac, args
        self.subgradients = 0
        self.epsilon = _DOUBLE  # of the latest value

    def __call__(self, x: Numbers) -> Point:
        value, subgradient = self._fun(x.copy(), *self._args), None
        if self._jac is True:
            if not isinstance(value, tuple | list) or len(value) != 2:
                raise TypeError("With `jac=True`, `fun` must return a pair (value, subgradient).")
            value, subgradient = value
        value = _scalar(value)
        if value.dtype.kind == "f":
            self.epsilon = max(float(np.finfo(value.dtype).eps), _DOUBLE)
        if not np.isfinite(value):  # off the domain of `fun`, `jac` need not work
            return Point(x, float(value), np.zeros_like(x))
        if self._jac is not True:
            subgradient = self._jac(x.copy(), *self._args)
        self.subgradients += 1
        subgradient = np.asarray(subgradient)
        if subgradient.size != x.size or subgradient.dtype.kind not in "fiub":
            raise ValueError(
                f"`jac` must give a real number for each of the {x.size} variables, but it gave "
                f"shape {subgradient.shape} and dtype {subgradient.dtype}."
            )
        return Point(x, float(value), subgradient.astype(np.float64).reshape(x.shape))


def _scalar(value: Any) -> np.ndarray:
    if isinstance(value, tuple):
        raise ValueError("`fun` returned a tuple. For (value, subgradient), pass `jac=True`.")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiub":
        raise ValueError(
            f"`fun` must return one real number, but it returned shape {array.shape} and dtype "
            f"{array.dtype}."
        )
    return array.reshape(())


def _squeezed(x: Any, fun: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    value = fun(x, *args)
    return value.reshape(()) if getattr(value, "size", None) == 1 else value


def _traced(
    fun: Callable[..., Any], x0: Numbers, args: tuple[Any, ...], rules: list[Rule], **settings: Any
) -> tuple[Problem, list[Array] | None]:
    """Trace `fun` and the constraints, and return the problem and its start.

    If JAX can trace `fun` but not the constraints, the problem lacks them and the start is None.
    """
    settings |= {"has_aux": False, "jac": False, "history": False}
    try:
        f = in_float64(_squeezed, x0, (fun, args))
        if rules:
            # Whatever else is wrong with a rule shows again when it is called on numbers.
            with contextlib.suppress(Exception):
                constraints = [rule.traced(x0) for rule in rules]
                with jax.enable_x64(True):
                    return prepare(f, x0, (fun, args), constraints=constraints, **settings)[:2]
        with jax.enable_x64(True):
            problem, variables, _ = prepare(f, x0, (fun, args), **settings)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise ValueError(_NEEDS_JAC) from error
    except Exception as error:
        failure = error
    else:
        return problem, None if rules else variables
    # If `fun` fails on plain numbers too, tracing is not the cause.
    try:
        value = fun(x0.copy(), *args)
    except AttributeError:  # code for JAX arrays only, as with `x.at`
        raise failure from None
    _scalar(value)
    raise ValueError(_NEEDS_JAC) from failure


def _vector(x0: ArrayLike) -> Numbers:
    start = np.atleast_1d(np.asarray(x0))
    if start.ndim != 1 or start.size == 0 or start.dtype.kind not in "fiub":
        raise ValueError(
            f"`x0` must be a vector of real numbers, but it has shape {start.shape} and dtype "
            f"{start.dtype}."
        )
    return start.astype(np.float64)


def _sides(bounds: Any, size: int) -> tuple[Numbers, Numbers]:
    try:
        if isinstance(bounds, _scipy_optimize().Bounds):
            lower, upper = bounds.lb, bounds.ub
        else:
            lower, upper = zip(*bounds, strict=True)
        lower, upper = (
            np.broadcast_to(np.hstack([infinity if a is None else a for a in side]), size).astype(
                float
            )
            for side, infinity in ((lower, -np.inf), (upper, np.inf))
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`bounds` must be a scipy.optimize.Bounds, or one pair (min, max) for each of the "
            f"{size} variables."
        ) from error
    faults = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
    if faults.size:
        at = faults[0]
        raise ValueError(f"`bounds` leaves no value for x[{at}]: ({lower[at]}, {upper[at]}).")
    return lower, upper


def _warn_of(others: dict[str, Any]) -> None:
    # SciPy passes each of its arguments, with None if the user did not.
    given = ", ".join(f"`{name}`" for name, value in others.items() if value is not None)
    if given:
        warnings.warn(
            f"This method ignores {given}. It takes no Hessian, and its options are maxiter, "
            "maxfun, disp, memory, smoothing, metric and options. For accuracy, use `tol`.",
            _scipy_optimize().OptimizeWarning,
            stacklevel=4,
        )


def _scipy_optimize() -> Any:
    try:
        import scipy.optimize
    except ImportError as error:
        raise ImportError(
            "`scipy_method` needs the extra lmbm-jax[scipy]: pip install scipy."
        ) from error
    return scipy.optimize
