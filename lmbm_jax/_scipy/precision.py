"""A function is evaluated in float64 for a caller who has `jax_enable_x64` off.

Tracing with the flag on keeps all the digits of NumPy data. But it changes what `jax.random` draws,
and code that mixes x with float32 arrays may fail. So the draws come from a trace under the
caller's setting, and if that cannot be arranged, the whole function does.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from lmbm_jax._jaxpr.equations import CALLS, bind, bodies, library_name, unpack, walk
from lmbm_jax._jaxpr.replay import OPENABLE, opened, replay
from lmbm_jax._jaxpr.upgrades import without_flags
from lmbm_jax._problem.trees import Skeleton, snapshot, with_arrays

Function = Callable[..., Any]

_RANDOM = ("random_bits", "random_gamma", "random_seed", "rng_bit_generator", "threefry2x32")


def in_float64(f: Function, x: Float[np.ndarray, " n"], args: tuple[Any, ...]) -> Function:
    """Return what f(x, *args) computes under the present settings, to be traced with x64 on."""
    if jnp.result_type(float) == np.float64:
        return f
    widened = _widened(f, x, args)
    if widened is not None:
        return widened
    narrow = _trace(f, x, args)
    return lambda x, *_: _run(bind, *narrow, x.astype(np.float32))


def _widened(f: Function, x: np.ndarray, args: tuple[Any, ...]) -> Function | None:
    try:
        with jax.enable_x64(True):
            wide = _trace(f, x, args)
            # A jitted function of the caller's can make JAX put in a NumPy array as float32.
            core.check_jaxpr(unpack(wide[0])[0])
    except (TypeError, ValueError):
        return None
    if not any(map(_is_random, walk(wide[0]))):
        return lambda x, *_: _run(bind, *wide, x)
    if (draws := _paired(wide[0], _trace(f, x, args)[0])) is None:
        return None
    return lambda x, *_: _run(partial(_with_draws, draws), *wide, x)


@without_flags()
def _trace(f: Function, x: np.ndarray, args: tuple[Any, ...]) -> tuple[core.ClosedJaxpr, Any]:
    """Return the jaxpr of f and the structure of its output. `args` reach f as in `solve`."""

    def attempt(inputs: list[Array], skeleton: Skeleton) -> Any:
        run = jax.make_jaxpr(lambda x: f(x, *skeleton.fill(inputs)), return_shape=True)
        return run(snapshot(x))

    jaxpr, shapes = with_arrays(args, attempt)
    return jaxpr, jax.tree.structure(shapes)


def _run(apply: Callable[..., Any], jaxpr: core.ClosedJaxpr, structure: Any, x: Array) -> Any:
    return structure.unflatten(replay(apply, jaxpr, x))


def _is_random(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in _RANDOM


def _holds_draws(equation: core.JaxprEqn) -> bool:
    return any(_is_random(inner) for body in bodies(equation) for inner in walk(body))


def _draws(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    """Yield the calls of `jax.random`, or the nearest replaceable operations around them."""
    for equation in unpack(jaxpr)[0].eqns:
        name = equation.primitive.name
        if _is_random(equation):
            yield equation
        elif _holds_draws(equation):
            is_library = name in CALLS and library_name(equation.params[CALLS[name]]) is not None
            if is_library or name not in OPENABLE:
                yield equation
            else:
                yield from (each for body in bodies(equation) for each in _draws(body))


def _paired(wide: core.ClosedJaxpr, narrow: core.ClosedJaxpr) -> dict[int, core.JaxprEqn] | None:
    """For each draw of the wide trace, by its id, return the one that the caller makes."""

    def signature(equation: core.JaxprEqn) -> Any:
        shapes = [
            getattr(atom.aval, "shape", None) for atom in (*equation.invars, *equation.outvars)
        ]
        params = equation.params
        return equation.primitive, params.get("name"), params.get("bit_width"), shapes

    found, wanted = list(_draws(wide)), list(_draws(narrow))
    is_plain = all(each.primitive.name in (*CALLS, *_RANDOM) for each in found)
    if not is_plain or list(map(signature, found)) != list(map(signature, wanted)):
        return None
    pairs = dict(zip(map(id, found), wanted, strict=True))
    # A body that serves twice in one trace must stand for the same draw both times.
    return pairs if all(pairs[id(a)] is b for a, b in zip(found, wanted, strict=True)) else None


def _with_draws(draws: dict[int, core.JaxprEqn], equation: core.JaxprEqn, *inputs: Any) -> Any:
    if (own := draws.get(id(equation))) is None:
        run = partial(opened, partial(_with_draws, draws)) if _holds_draws(equation) else bind
        return run(equation, *inputs)
    result = bind(own, *map(_retyped, inputs, own.invars))
    if equation.primitive.multiple_results:
        return list(map(_retyped, result, equation.outvars))
    return _retyped(result, equation.outvars[0])


def _retyped(value: Any, like: Any) -> Any:
    dtype = like.aval.dtype
    return value if jax.typeof(value).dtype == dtype else lax.convert_element_type(value, dtype)
