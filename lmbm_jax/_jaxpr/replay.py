"""A jaxpr is traced again, with a given function to run each equation, also in nested bodies."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core, source_info_util

from lmbm_jax._jaxpr.equations import CALLS, CHECKPOINTS, Listing, bind, scan_layout, unpack
from lmbm_jax._linalg.precision import at_highest

Body = Callable[..., Any]
Apply = Callable[..., Any]  # takes an equation, then its inputs

OPENABLE = (*CALLS, *CHECKPOINTS, "cond", "scan", "while")


def replay(apply: Apply, jaxpr: Any, *inputs: Any) -> list[Any]:
    """Return the outputs of a jaxpr."""
    return Listing(jaxpr).run(partial(in_context, apply), *unpack(jaxpr)[1], *inputs)


def in_context(apply: Apply, equation: core.JaxprEqn, *inputs: Any) -> Any:
    """Call `apply` so that the operations it emits keep the traceback of the equation."""
    with source_info_util.user_context(equation.source_info.traceback):
        return apply(equation, *inputs)


def opened(apply: Apply, equation: core.JaxprEqn, *inputs: Any) -> Any:
    """Run an equation with its bodies replayed. A call is inlined."""
    name, params = equation.primitive.name, equation.params

    def body(jaxpr: Any) -> Body:
        return partial(replay, apply, jaxpr)

    if name in CALLS:
        return body(params[CALLS[name]])(*inputs)
    if name in CHECKPOINTS:
        return checkpoint(params, body(params["jaxpr"]), inputs)
    if name == "cond":
        return cond(params, list(map(body, params["branches"])), inputs)
    if name == "scan":
        return scan(params, lambda *row: (body(params["jaxpr"])(*row), None), inputs)[0]
    if name == "while":
        return _while(params, body(params["cond_jaxpr"]), body(params["body_jaxpr"]), inputs)
    return bind(equation, *inputs)


def checkpoint(params: dict[str, Any], body: Body, inputs: Sequence[Any]) -> Any:
    prevent_cse = params["prevent_cse"]
    prevent_cse = any(prevent_cse) if isinstance(prevent_cse, tuple) else prevent_cse
    return jax.checkpoint(body, prevent_cse=prevent_cse, policy=params["policy"])(*inputs)


def dot_general(equation: core.JaxprEqn, inputs: Sequence[Any]) -> Any:
    """Take a product that asks for the highest precision in the quickest way that gives it."""
    if equation.params["precision"] != (lax.Precision.HIGHEST,) * 2:
        return bind(equation, *inputs)

    def product(precision: lax.Precision) -> Any:
        params = equation.params | {"precision": (precision,) * 2}
        return bind(equation.replace(params=params), *inputs)

    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    has_vector = sum(jnp.ndim(each) == len(summed) + len(batch) for each in inputs) == 1
    return at_highest(product, has_vector)


def cond(params: dict[str, Any], branches: Sequence[Body], inputs: Sequence[Any]) -> Any:
    platforms = params.get("branches_platforms")
    if platforms is None:
        return lax.switch(inputs[0], branches, *inputs[1:])
    pairs = zip(platforms, branches, strict=True)
    by_name = {name: branch for names, branch in pairs for name in names or ["default"]}
    return lax.platform_dependent(*inputs[1:], **by_name)


def scan(params: dict[str, Any], body: Body, inputs: Sequence[Any]) -> tuple[list[Any], Any]:
    """Run a scan with another body, which returns its outputs and an extra value to be stacked."""
    constants, carried = scan_layout(params)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], Any]:
        outputs, more = body(*inputs[:constants], *carry, *row)
        return outputs[:carried], (outputs[carried:], more)

    carry, (rows, more) = lax.scan(
        step,
        list(inputs[constants : constants + carried]),
        list(inputs[constants + carried :]),
        length=params["length"],
        reverse=params["reverse"],
        unroll=params["unroll"],
    )
    return [*carry, *rows], more


def _while(params: dict[str, Any], test: Body, body: Body, inputs: Sequence[Any]) -> list[Any]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: test(*inputs[:first], *carry)[0],
        lambda carry: body(*inputs[first:second], *carry),
        list(inputs[second:]),
    )
