"""These helpers read and run jaxprs, and hide the differences between JAX releases."""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import optax
from jax.extend import core

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_LIBRARIES = _JAX_SOURCE, os.path.dirname(optax.__file__) + os.sep

CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
}  # to the body's name
CHECKPOINTS = ("remat2", "checkpoint")


def varying_axes(value: Any) -> tuple[Any, ...]:
    """Return the axes of an enclosing `shard_map` along which the value may differ."""
    varying = jax.typeof(value).manual_axis_type.varying
    return tuple(axis for axis in jax.sharding.get_abstract_mesh().manual_axes if axis in varying)


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def unpack(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """Return the open jaxpr and the constants of a jaxpr, closed or not."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def bind(equation: core.JaxprEqn, *inputs: Any) -> Any:
    """Run one equation as it was written."""
    params = equation.primitive.get_bind_params(equation.params)
    with equation.ctx.manager:
        result = equation.primitive.bind(*inputs, **params)
    return list(result) if equation.primitive.multiple_results else result


def bodies(equation: core.JaxprEqn) -> list[Any]:
    """Return the jaxprs among an equation's parameters, with their constants."""
    groups = (each if isinstance(each, tuple) else (each,) for each in equation.params.values())
    return [each for group in groups for each in group if is_jaxpr(each)]


def walk(jaxpr: Any) -> Iterator[core.JaxprEqn]:
    """Yield every equation, at any depth."""
    for equation in unpack(jaxpr)[0].eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from walk(inner)


def scan_layout(params: dict[str, Any]) -> tuple[int, int]:
    """Return how many of a scan's inputs are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def library_name(jaxpr: Any) -> str | None:
    """Return the name of the function that was traced, if JAX itself defines it."""
    source = unpack(jaxpr)[0].debug_info.func_src_info or ""
    name, _, path = source.partition(" at ")
    return name if path.startswith(_JAX_SOURCE) else None


def library_callers(equation: core.JaxprEqn) -> list[str]:
    """Return the functions of JAX or optax that emitted the equation, as `module.name`.

    The list starts with the innermost, and ends before the first function from elsewhere.
    """
    traceback = equation.source_info.traceback
    codes = traceback.raw_frames()[0] if traceback else ()
    names = (_library_function(code.co_filename, code.co_name) for code in codes)
    return list(itertools.takewhile(bool, names))


@functools.lru_cache(maxsize=1024)
def _library_function(path: str, name: str) -> str:
    module = os.path.splitext(os.path.basename(path))[0]
    return f"{module}.{name}" if path.startswith(_LIBRARIES) else ""


class Listing:
    """A jaxpr without the values of its constants, to be run exactly as written."""

    def __init__(self, jaxpr: Any) -> None:
        jaxpr, _ = unpack(jaxpr)
        self.constants = tuple(jaxpr.constvars)
        self.inputs = tuple(jaxpr.invars)
        self.equations = tuple(jaxpr.eqns)
        self.outputs = tuple(jaxpr.outvars)

    def __call__(self, *arguments: Any) -> list[Any]:
        """Run the equations on the constants, followed by the inputs."""
        return self.run(bind, *arguments)

    def gradient(self, variables: int) -> core.ClosedJaxpr:
        """Trace the gradient of the first output in the first `variables` inputs."""
        moving = range(len(self.constants), len(self.constants) + variables)
        gradient = jax.grad(lambda *arguments: self(*arguments)[0], tuple(moving))
        return jax.make_jaxpr(gradient)(*(each.aval for each in self.constants + self.inputs))

    def run(self, apply: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run the listing, with `apply(equation, *inputs)` as the result of each equation."""
        values = dict(zip(self.constants + self.inputs, arguments, strict=True))

        def look_up(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for equation in self.equations:
            result = apply(equation, *map(look_up, equation.invars))
            results = result if equation.primitive.multiple_results else [result]
            values.update(zip(equation.outvars, results, strict=True))
        return [look_up(atom) for atom in self.outputs]
