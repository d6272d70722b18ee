"""Inside `jax.shard_map`, each device solves a problem of its own.

There the type of a value says along which mesh axes it varies, and a loop must keep the types of
its state. The solver's loops start from constants, so the run is traced in a nested `shard_map`
without that check. Its results are then marked as varying, and reverse mode gets the sums over
devices that the types would have given.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from lmbm_jax._jaxpr.equations import Listing, unpack, varying_axes, walk
from lmbm_jax._linalg.branching import Tree
from lmbm_jax._problem.trees import split

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Axes = frozenset[Hashable]

_COLLECTIVES = ("all_gather", "all_to_all", "pmax", "pmin", "ppermute", "psum", "reduce_scatter")


def per_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let the function run on values that vary over the axes of an enclosing `shard_map`."""

    @functools.wraps(function)
    def wrapped(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        if not _is_checked():
            return function(*positional, **named)
        if not _can_nest():
            return _as_typed(lambda: function(*positional, **named))
        (inputs, given), skeletons = split((positional, named), _is_tracer), []

        def run(*inputs: Array) -> list[Array]:
            call: Callable[..., Result] = function
            positional, named = given.fill(unmarked(inputs))
            outputs, skeleton = split(call(*positional, **named), _is_tracer)
            skeletons.append(skeleton)
            return outputs

        jaxpr = jax.make_jaxpr(_nested(run, False))(*inputs)
        names = {equation.primitive.name for equation in walk(jaxpr)}
        if any(name.startswith(_COLLECTIVES) for name in names):
            # The devices share one problem, and the derivative of a collective needs the types.
            return function(*positional, **named)
        inputs = [*unpack(jaxpr)[1], *inputs]
        manual = jax.sharding.get_abstract_mesh().manual_axes
        axes = frozenset(manual if "axis_index" in names else ()).union(*map(_varying, inputs))
        entered = [_enter(axes, a) if _is_tracer(a) else a for a in inputs]
        outputs = jax.jit(Listing(jaxpr).__call__)(*entered)
        return skeletons[0].fill([_leave(axes, each) for each in outputs])

    return wrapped


def unmarked(tree: Tree) -> Tree:
    """Drop the varying axes from the types of outside values, if `check_vma` is off."""

    def drop(leaf: Any) -> Any:
        if not _is_tracer(leaf) or not (axes := _varying(leaf)) or _is_checked():
            return leaf
        return _with_transpose(_plain, _nested(functools.partial(_marked, axes), True), leaf)

    return jax.tree.map(drop, tree)


def _is_checked() -> bool:
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return bool(manual and _varying(lax.axis_index(manual[0])))


def _can_nest() -> bool:
    try:
        jax.eval_shape(_nested(lambda: None, False))
    except ValueError:
        return False
    return True


def _as_typed(call: Callable[[], Result]) -> Result:
    """Make the call under the check of types, which passes if the devices share one problem."""
    try:
        return call()
    except TypeError as error:
        if "{V:" not in str(error):  # JAX prints the type of a varying value so.
            raise
        raise NotImplementedError(
            f"JAX {jax.__version__} cannot nest `shard_map` over the same axes, which the solver "
            "needs for values that vary over them. Pass `check_vma=False` to your `shard_map`."
        ) from error


def _nested(function: Callable[..., Any], is_checked: bool) -> Callable[..., Any]:
    whole = PartitionSpec()
    return jax.shard_map(function, in_specs=whole, out_specs=whole, check_vma=is_checked)


def _plain(value: Array) -> Array:
    """Return the value through a trivial operation, which has no varying axes if unchecked."""
    return lax.expand_dims(value, [0]).squeeze(0)


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _varying(value: Any) -> Axes:
    return frozenset(varying_axes(value))


def _marked(axes: Axes, value: Array) -> Array:
    return lax.pcast(value, tuple(axes - _varying(value)), to="varying")


def _enter(axes: Axes, value: Array) -> Array:
    """Return the value. If the devices share it, its cotangent is the sum of theirs."""
    shared = tuple(axes - _varying(value))
    return _with_transpose(lambda a: a, lambda a: lax.psum(_marked(axes, a), shared), value)


def _leave(axes: Axes, value: Array) -> Array:
    """Mark the value as varying. Each device keeps its own cotangent."""
    return _with_transpose(functools.partial(_marked, axes), _nested(_plain, False), value)


def _with_transpose(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], value: Array
) -> Array:
    if not eqx.is_inexact_array(value):
        return forward(value)
    function = jax.custom_vjp(forward)
    function.defvjp(lambda a: (forward(a), None), lambda _, cotangent: (backward(cotangent),))
    return function(value)
