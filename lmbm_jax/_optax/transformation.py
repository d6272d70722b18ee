"""`lmbm` offers the method as an optax transformation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int32, PyTree

from lmbm_jax._api.per_device import per_device
from lmbm_jax._driver.driver import structure_for
from lmbm_jax._optax import updating
from lmbm_jax._optax.updating import Stored
from lmbm_jax._options import Options
from lmbm_jax._problem import settings
from lmbm_jax._problem.bounds import Bounds, box_of
from lmbm_jax._problem.layout import Layout, layout_of
from lmbm_jax._problem.objective import as_given
from lmbm_jax._problem.tracing import Call
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._problem.variables import Frame, separate
from lmbm_jax._status import Status
from lmbm_jax._strategy import MEMORY, MetricName
from lmbm_jax._task import Task

MAX_NULL_STEPS = 1000
# The state is made before f is known. If f has more sites of kinks, they share each μ.
SITES = 256


class LMBMState(NamedTuple):
    """The state of `lmbm()`.

    Attributes:
        value: the objective at the updated parameters, and inf before the first update.
        grad: a subgradient there.
        status: the integer value of a `Status`, which is `RUNNING` until the method stops.
        count: calls of `update`.
        nit: serious steps and null steps, over all updates.
        nfev: evaluations that those steps made.
        inner: private.
        spread: private.
    """

    value: Float[Array, ""]
    grad: PyTree
    status: Int32[Array, ""]
    count: Int32[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    nit: Int32[Array, ""]
    nfev: Int32[Array, ""]
    inner: Stored
    # `Layout.apart` as tree structure, with () for True, since `jit` may hide a leaf's sharding.
    spread: tuple[tuple[()] | None, ...]


def lmbm(
    value_fn: Callable[..., Any] | None = None,
    *,
    memory: int | None = MEMORY,
    tol: ArrayLike | None = None,
    max_evaluations: ArrayLike = settings.MAX_EVALUATIONS,
    max_null_steps: ArrayLike = MAX_NULL_STEPS,
    smoothing: bool = False,
    metric: MetricName = "auto",
    bounds: Bounds | None = None,
    options: Options = settings.OPTIONS,
) -> optax.GradientTransformationExtraArgs:
    """Return the limited memory bundle method as a full-batch replacement for `optax.lbfgs`.

    `update(grads, state, params, value=, grad=, value_fn=, **extra)` takes null steps until it has
    a serious step. A zero update means that the method has stopped, and `state.status` says why.
    It starts again if the objective, its data or the parameters change.

    The method evaluates `value_fn(params, **extra)` itself, with true subgradients at kinks.
    `grads`, `value` and `grad` are accepted and not read, so they may be stale or NaN.

    Args:
        value_fn: The objective, for callers that pass no keywords to `update`.
        memory: The number of correction pairs kept. None chooses as `solve` does: up to 512
            variables then get a full matrix, which starts more slowly and ends far more accurately.
        tol: The relative accuracy wanted, as in `solve`.
        max_evaluations: The budget of all updates on one objective.
        max_null_steps: The null steps in one update at which the method stops as `STALLED`.
        smoothing: Whether to run a smoothing continuation, as `solve` does. It serves only an
            objective that stays the same between calls.
        metric: As in `solve`. Under "auto", the default `memory` selects limited memory.
        bounds: (lower, upper), each a scalar, None or a tree like the parameters.
        options: The paper's constants.

    Example:
        >>> import jax.numpy as jnp, lmbm_jax, optax
        >>> f = lambda x: jnp.abs(x - 3).sum() + 1
        >>> solver, params = lmbm_jax.lmbm(), jnp.zeros(4)
        >>> state = solver.init(params)
        >>> while state.status == lmbm_jax.Status.RUNNING:
        ...     value, grad = optax.value_and_grad_from_state(f)(params, state=state)
        ...     updates, state = solver.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=f
        ...     )
        ...     params = optax.apply_updates(params, updates)
        >>> round(float(f(params)), 2)
        1.0
    """
    bound_fn = None if value_fn is None else _checked_function(value_fn)
    smoothing = settings.flag("smoothing", smoothing)
    # `optax.inject_hyperparams` traces every number, but only `init` reads the memory.
    known_memory, metric = MEMORY if is_traced(memory) else memory, settings.metric_of(metric)
    if known_memory is not None:
        settings.count("memory", known_memory)
    if not is_traced(max_null_steps):
        max_null_steps = min(settings.count("max_null_steps", max_null_steps), 2**30)

    def task_for(frame: Frame, layout: Layout, epsilon: float, memory: int | None) -> Task:
        # f may turn out to have hidden kinks, or none.
        strategy = settings.strategy_of(
            layout.size,
            metric,
            memory,
            options,
            is_sharded=any(layout.apart),
            sites=SITES if smoothing else None,
            is_smoothable=True,
            needs_exact=True,
            is_unconstrained=bounds is None,
        )
        box = box_of(bounds, frame, layout)
        return settings.task_of(tol, max_evaluations, box, options, layout.dtype, epsilon, strategy)

    def init(params: PyTree) -> Any:
        variables, frame = _separate(params)
        layout = layout_of(variables)
        types = [jnp.finfo(dtype) for dtype in layout.dtypes]
        task = task_for(frame, layout, max(float(each.eps) for each in types), memory)
        return LMBMState(
            value=jnp.full((), jnp.inf, max(types, key=lambda each: each.bits).dtype),
            grad=_like_params(frame, [jnp.zeros_like(leaf) for leaf in variables]),
            status=jnp.int32(Status.RUNNING),
            count=jnp.int32(0),
            nit=jnp.int32(0),
            nfev=jnp.int32(0),
            inner=updating.begin(layout, variables, task),
            spread=tuple(() if apart else None for apart in layout.apart),
        )

    def update(
        updates: PyTree,
        state: Any,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, Any]:
        del updates, value, grad
        f = bound_fn if value_fn is None else _checked_function(value_fn)
        if f is None:
            raise TypeError(
                "`lmbm` runs a line search, so it needs the objective. Either call "
                "`update(grads, state, params, value_fn=f)`, or bind it with `lmbm(value_fn=f)`."
            )
        if params is None:
            raise TypeError("`lmbm` needs the parameters: call `update(grads, state, params)`.")
        variables, frame = _separate(params)
        _check_match(variables, state)
        call = Call(_with_keywords, frame, (f, extra_args), has_aux=False, jac=False)
        objective = as_given(call, variables)
        layout = replace(objective.layout, apart=tuple(each is not None for each in state.spread))
        objective = replace(objective, layout=layout)
        task = task_for(frame, layout, objective.epsilon, known_memory)
        limit = jnp.asarray(max_null_steps, jnp.int32)
        structure = structure_for(objective, task)
        last = state.value, _floats(jax.tree.leaves(state.grad))
        outcome = updating.update(objective, structure, task, variables, state.inner, last, limit)
        return _like_params(frame, outcome.updates), LMBMState(
            value=outcome.value.astype(state.value.dtype),
            grad=_like_params(frame, outcome.gradient),
            status=outcome.status,
            count=state.count + 1,
            nit=state.nit + outcome.iterations,
            nfev=state.nfev + outcome.evaluations,
            inner=outcome.stored,
            spread=state.spread,
        )

    return optax.GradientTransformationExtraArgs(per_device(init), per_device(update))


def _with_keywords(params: PyTree, f: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    value = f(params, **keywords)
    if isinstance(value, tuple | list):
        raise TypeError(
            f"`value_fn` must return one real scalar, not a {type(value).__name__}. "
            "Drop the rest, as in `lambda params: f(params)[0]`."
        )
    return value


def _checked_function(value_fn: Any) -> Callable[..., Any]:
    if not callable(value_fn):
        raise TypeError(
            f"`value_fn` must be a function of the parameters, not {value_fn!r}. `lmbm` has no "
            "learning rate. With `optax.inject_hyperparams`, pass `static_args='value_fn'`."
        )
    return value_fn


def _separate(params: PyTree) -> tuple[list[Array], Frame]:
    """Split the parameters into the variables and the rest of their tree.

    Unlike in `x0`, a list of numbers stays a list, and integers are never variables.
    """

    def as_array(leaf: Any) -> Any:
        is_float = isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf)
        return jnp.asarray(leaf, jnp.result_type(leaf)) if is_float else leaf

    params = jax.tree.map(as_array, params)
    if not any(eqx.is_inexact_array(leaf) and leaf.size for leaf in jax.tree.leaves(params)):
        raise ValueError(f"`params` holds no floating-point numbers to optimize: {params!r}.")
    return separate(params)


def _like_params(frame: Frame, leaves: Sequence[Array]) -> PyTree:
    """Return the leaves in the tree of the parameters.

    Arrays that are not optimized become zeros, and leaves that are not arrays become None.
    """
    zeros = tuple(jnp.zeros_like(passenger) for passenger in frame.passengers)
    return eqx.filter(replace(frame, passengers=zeros).fill(leaves), eqx.is_array)


def _floats(leaves: Sequence[Any]) -> list[Array]:
    return [leaf for leaf in leaves if eqx.is_inexact_array(leaf) and leaf.size]


def _check_match(variables: Sequence[Array], state: LMBMState) -> None:
    def describe(leaves: Sequence[Any]) -> list[str]:
        return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in _floats(leaves)]

    given, expected = describe(variables), describe(jax.tree.leaves(state.grad))
    if given != expected:
        raise ValueError(
            f"`params` has the arrays {given}, but `state` was made for {expected}. "
            "Call `init` with these parameters."
        )
