"""The user's function is traced to a `Program`, and what it returns is checked."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lmbm_jax._jaxpr import Program, upgrades
from lmbm_jax._jaxpr.subgradients import with_slope
from lmbm_jax._problem.programs import program_of
from lmbm_jax._problem.trees import Skeleton, snapshot, split, with_arrays
from lmbm_jax._problem.variables import Frame, as_vector, separate


class Call(NamedTuple):
    """Everything in a call f(x, *args) except the variables."""

    f: Callable[..., Any]
    frame: Frame
    args: tuple[Any, ...]
    has_aux: bool
    jac: bool


class Trace(NamedTuple):
    """A traced f. Its outputs are the value, the subgradient if `jac`, and the arrays of aux."""

    program: Program
    data: tuple[Array, ...]
    value_dtype: np.dtype
    aux: Skeleton


def full_precision() -> AbstractContextManager[Any]:
    """Return a context that traces products at the highest precision, unless the user has set one.

    By default, a GPU rounds their float32 operands to 10 bits and a TPU to 7, which is far above
    any `tol`. A derivative takes the precision of its operation. A custom rule is traced only when
    it is needed, so differentiating needs this context too.
    """
    chosen = jax.config.values["jax_default_matmul_precision"]
    return jax.default_matmul_precision("highest") if chosen is None else nullcontext()


def trace(call: Call, variables: Sequence[Array]) -> Trace:
    """Trace f afresh. Arrays are traced; all else, Python numbers too, reaches f as given."""
    attempt = partial(_trace, call.has_aux, call.jac, variables)

    def traced() -> Trace:
        found = with_arrays((call.f, call.frame, call.args), attempt)
        upgrades.warn_of_lost_kinks(found.program)
        return found

    try:
        with upgrades.without_flags():
            return traced()
    except (NotImplementedError, ValueError):
        if not upgrades.flags():
            raise
    return traced()  # f may need a flag


def _trace(
    has_aux: bool, jac: bool, variables: Sequence[Array], inputs: list[Array], skeleton: Skeleton
) -> Trace:
    aux_skeletons = []

    # JAX remembers a trace by the function, and this one is new at each call.
    def objective(variables: list[Array], inputs: list[Any]) -> list[Any]:
        f, frame, args = skeleton.fill(inputs)
        value, subgradient, aux = _results(f, frame, variables, args, has_aux, jac)
        arrays, aux_skeleton = split(aux)
        aux_skeletons.append(aux_skeleton)
        return [value, *subgradient, *arrays]

    try:
        with full_precision():
            jaxpr = jax.make_jaxpr(objective)(list(variables), inputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "lmbm_jax traces `f`, so write it with jax.numpy and jax.lax. For NumPy code or a "
            "simulator, use scipy.optimize.minimize(..., method=lmbm_jax.scipy_method)."
        )
        raise
    with full_precision():
        program, constants = program_of(jaxpr, 0 if jac else len(variables))
    data = (*map(snapshot, constants), *inputs)
    return Trace(program, data, jaxpr.out_avals[0].dtype, aux_skeletons[0])


def value_of(
    f: Callable[..., Any], x: Any, args: tuple[Any, ...], has_aux: bool, jac: bool
) -> tuple[Array, Any]:
    """Return f's value and aux. With `jac`, the value's gradient is f's own subgradient."""
    variables, frame = separate(x)
    held = lax.stop_gradient(variables) if jac else variables
    value, subgradient, aux = _results(f, frame, held, args, has_aux, jac)
    if not jac:
        return value, aux
    pairs = zip(subgradient, variables, strict=True)
    terms = [jnp.sum(jnp.real(slope.astype(x.dtype) * x)).astype(value.dtype) for slope, x in pairs]
    return with_slope(value, sum(terms[1:], terms[0])), aux


def _results(
    f: Callable[..., Any],
    frame: Frame,
    variables: list[Array],
    args: tuple[Any, ...],
    has_aux: bool,
    jac: bool,
) -> tuple[Array, list[Array], Any]:
    result, subgradient, aux = f(frame.fill(variables), *args), [], None
    if jac:
        result, subgradient = _pair(result, "`jac=True`", "(value, subgradient)")
        subgradient = _checked_subgradient(subgradient, frame, variables)
    if has_aux:
        result, aux = _pair(result, "`has_aux=True`", "(value, aux)")
    return _checked_value(result), subgradient, aux


def _pair(result: Any, setting: str, form: str) -> tuple[Any, Any]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            f"With {setting}, `f` must return a pair {form}, but it returned {_describe(result)}. "
            "With both `jac` and `has_aux`, the form is ((value, aux), subgradient)."
        )
    return result[0], result[1]


def _checked_value(value: Any) -> Array:
    if isinstance(value, tuple | list):
        raise TypeError(
            f"`f` must return one real scalar, but it returned {_describe(value)}. Pass "
            "`has_aux=True` for (value, aux), or `jac=True` for (value, subgradient)."
        )
    if not eqx.is_array_like(value) or np.ndim(value) != 0:
        raise TypeError(
            f"`f` must return one real scalar, but it returned {_describe(value)}. Reduce it, as "
            "with `jnp.sum` or `jnp.max`; to solve several problems at once, use `jax.vmap`."
        )
    value = jnp.asarray(value)
    if jnp.iscomplexobj(value):
        raise TypeError("`f` must return a real scalar, not a complex one. Take `abs` or `.real`.")
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def _checked_subgradient(subgradient: Any, frame: Frame, variables: list[Array]) -> list[Array]:
    try:
        leaves = [jnp.asarray(leaf) for leaf in frame.pick(as_vector(subgradient))]
    except (TypeError, ValueError) as error:
        message = "With `jac=True`, `f` must return a subgradient with the structure of `x0`."
        raise TypeError(f"{message} {error}") from None
    for name, leaf, variable in zip(frame.names(), leaves, variables, strict=True):
        if leaf.shape != variable.shape:
            raise ValueError(
                f"With `jac=True`, `f` returned a subgradient of shape {leaf.shape} for {name}, "
                f"which has shape {variable.shape}."
            )
    return leaves


def _describe(value: Any) -> str:
    if eqx.is_array(value):
        return f"an array of shape {value.shape}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of length {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
