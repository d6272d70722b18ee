"""Reverse mode for a program that has forward derivatives only, as one with a `while_loop` has.

Each such operation gets a derivative rule that builds its Jacobian in forward mode. A product with
that matrix can be transposed, so the rest of the program is differentiated and smoothed as usual.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from lmbm_jax._jaxpr.equations import CALLS, Listing, bind, bodies, unpack
from lmbm_jax._jaxpr.replay import in_context, opened
from lmbm_jax._linalg.precision import matmul
from lmbm_jax._strategy import SMALL

# The most columns of a Jacobian. Each costs about one evaluation, and its memory.
COLUMNS = 256


def reversible(listing: Listing, variables: int) -> Listing:
    """Return a program with the same values, which `jax.grad` can differentiate in x."""
    if not variables or not any(map(_has_loop, listing.equations)):
        return listing
    if not _lacks_reverse_mode(listing, variables):
        return listing
    flat = _retraced(listing, partial(listing.run, partial(in_context, _inline)))
    return _retraced(flat, partial(_run, flat, variables))


def _retraced(listing: Listing, function: Callable[..., list[Any]]) -> Listing:
    """Return the listing of a function that takes the same constants and inputs."""
    avals = [each.aval for each in listing.constants + listing.inputs]
    result, count = Listing(jax.make_jaxpr(function)(*avals)), len(listing.constants)
    assert not result.constants
    result.constants, result.inputs = result.inputs[:count], result.inputs[count:]
    return result


def _has_loop(equation: core.JaxprEqn) -> bool:
    """Return whether the equation has a `while_loop` outside any `custom_vjp`."""
    name = equation.primitive.name
    inner = (each for body in bodies(equation) for each in unpack(body)[0].eqns)
    return name == "while" or (name != "custom_vjp_call" and any(map(_has_loop, inner)))


def _lacks_reverse_mode(listing: Listing, variables: int) -> bool:
    try:
        listing.gradient(variables)
    except (ValueError, NotImplementedError):
        return True
    return False


def _inline(equation: core.JaxprEqn, *inputs: Any) -> Any:
    is_opened = equation.primitive.name in CALLS and _has_loop(equation)
    is_opened = is_opened and not any(len(unpack(body)[1]) for body in bodies(equation))
    return (partial(opened, _inline) if is_opened else bind)(equation, *inputs)


def _run(listing: Listing, variables: int, *arguments: Any) -> list[Any]:
    x = listing.inputs[:variables]
    values = dict(zip(listing.constants + listing.inputs, arguments, strict=True))
    makers: dict[Any, core.JaxprEqn | None] = dict.fromkeys(x)  # of the values that depend on x

    def apply(equation: core.JaxprEqn, *operands: Any) -> Any:
        moving = [a for a in dict.fromkeys(_variables(equation)) if a in makers]
        if moving and _has_loop(equation):
            # From the loop's own inputs, the kinks before it are still smoothed.
            sources = moving if _size(moving) <= max(_size(x), SMALL) else x
            part = _between(listing, sources, equation, makers)
            held = [values[each] for each in part.constants]
            result = _with_jacobian(part, held, [values[each] for each in sources])
        else:
            result = bind(equation, *operands)
        results = result if equation.primitive.multiple_results else [result]
        values.update(zip(equation.outvars, results, strict=True))
        if moving and equation.primitive.name != "stop_gradient":
            makers.update({a: equation for a in equation.outvars if _is_inexact(a.aval)})
        return result

    return listing.run(partial(in_context, apply), *arguments)


def _between(
    listing: Listing, sources: Sequence[Any], last: core.JaxprEqn, makers: dict[Any, Any]
) -> Listing:
    """Return the part from the sources to the last equation. Its constants do not depend on x."""
    pending, needed, held = [last], {id(last)}, {}
    while pending:
        for each in _variables(pending.pop()):
            if each not in makers:
                held[each] = None
            elif each not in sources and id(makers[each]) not in needed:
                needed.add(id(makers[each]))
                pending.append(makers[each])
    part = copy.copy(listing)
    part.constants, part.inputs, part.outputs = tuple(held), tuple(sources), tuple(last.outvars)
    part.equations = tuple(each for each in listing.equations if id(each) in needed)
    return part


def _with_jacobian(part: Listing, held: list[Any], sources: list[Array]) -> list[Any]:
    if (size := _size(part.inputs)) > COLUMNS:
        raise ValueError(
            "`f` has derivatives in forward mode only, since it has a `while_loop` or a "
            f"`fori_loop` with traced limits. That would take {size} passes for each gradient, one "
            f"for each number that the loop depends on, and the limit is {COLUMNS}. Write the loop "
            "with `lax.scan`, or give it a `jax.custom_vjp`. In Diffrax, use the default adjoint."
        )
    flat, restore = _flattened(sources)
    is_float = [_is_inexact(each.aval) for each in part.outputs]

    def run(flat: Array, held: list[Any]) -> list[Any]:
        return part(*held, *restore(flat))

    def floats(flat: Array, held: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = run(flat, held)
        return [a if keep else None for a, keep in zip(outputs, is_float, strict=True)], outputs

    def rule(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        def change(jacobian: Array | None, output: Any) -> Any:
            if jacobian is None:
                return np.zeros(output.shape, jax.dtypes.float0)
            return matmul(jacobian, tangents[0].astype(jacobian.dtype))

        jacobians, outputs = jax.jacfwd(floats, has_aux=True)(*primals)
        return outputs, list(map(change, jacobians, outputs))

    function = jax.custom_jvp(run)
    function.defjvp(rule)
    return function(flat, held)


def _flattened(arrays: list[Array]) -> tuple[Float[Array, " n"], Callable[[Array], list[Array]]]:
    """Return the arrays as one real vector, and the inverse map."""
    flat, unravel = ravel_pytree([(a.real, a.imag) if jnp.iscomplexobj(a) else a for a in arrays])
    return flat, lambda v: [lax.complex(*a) if type(a) is tuple else a for a in unravel(v)]


def _variables(equation: core.JaxprEqn) -> list[Any]:
    return [atom for atom in equation.invars if not isinstance(atom, core.Literal)]


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _size(variables: Sequence[Any]) -> int:
    avals = [each.aval for each in variables]
    return sum(a.size * (1 + jnp.issubdtype(a.dtype, jnp.complexfloating)) for a in avals)
