"""Inside `jax.shard_map`, each device solves a problem of its own.

There the type of a value says along which mesh axes it varies, and a loop must keep the types of
its state. The solver's loops start from constants, so the run is traced in a nested `shard_map`
without that check. Its results are then marked as varying, and reverse mode gets the sums over
devices that the types would have given.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, PartitionSpec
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
        (inputs, given), skeletons = split((positional, named), _is_tracer), []

        def run(*inputs: Array) -> list[Array]:
            call: Callable[..., Result] = function
            positional, named = given.fill(unmarked(inputs))
            outputs, skeleton = split(call(*positional, **named), _is_tracer)
            skeletons.append(skeleton)
            return outputs

        jaxpr = jax.make_jaxpr(_unchecked(run))(*inputs)
        equations = list(walk(jaxpr))
        if any(each.primitive.name.startswith(_COLLECTIVES) for each in equations):
            # The devices share one problem, and the derivative of a collective needs the types.
            return function(*positional, **named)
        inputs = [*unpack(jaxpr)[1], *inputs]
        axes = _indexed_axes(equations).union(*map(_varying, inputs))
        entered = [_enter(axes, a) if _is_tracer(a) else a for a in inputs]
        outputs = jax.jit(Listing(jaxpr).__call__)(*entered)
        return skeletons[0].fill([_retyped(each, axes) for each in outputs])

    return wrapped


def unmarked(tree: Tree) -> Tree:
    """Drop the varying axes from the types of outside values, if `check_vma` is off."""

    def drop(leaf: Any) -> Any:
        is_marked = _is_tracer(leaf) and _varying(leaf) and not _is_checked()
        return _retyped(leaf, frozenset()) if is_marked else leaf

    return jax.tree.map(drop, tree)


def _is_checked() -> bool:
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual:
        return False
    # The probe has a trace of its own, so that it leaves no `axis_index` in the caller's.
    (index,) = jax.make_jaxpr(lambda: lax.axis_index(manual[0]))().out_avals
    return bool(index.manual_axis_type.varying)


def _indexed_axes(equations: list[JaxprEqn]) -> Axes:
    """Return the manual axes along which the equations ask for the index of their device."""
    names = [each.params["axis_name"] for each in equations if each.primitive.name == "axis_index"]
    return frozenset(jax.tree.leaves(names)) & set(jax.sharding.get_abstract_mesh().manual_axes)


def _unchecked(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap the function in a `shard_map` over no further axes, which turns `check_vma` off.

    Newer versions of `jax.shard_map` want at least one axis that is not manual yet. So it is
    traced as if none were manual, and its equation is run with the mesh as it is.
    """

    def call(*arguments: Array) -> Any:
        mesh, whole = jax.sharding.get_abstract_mesh(), PartitionSpec()
        outer = mesh.update_axis_types(dict.fromkeys(mesh.manual_axes, AxisType.Auto))
        mapped = jax.shard_map(
            lambda: function(*arguments),
            in_specs=(),
            out_specs=whole,
            axis_names=set(mesh.manual_axes),
            check_vma=False,
        )
        with jax.sharding.use_abstract_mesh(outer):
            jaxpr, shapes = jax.make_jaxpr(mapped, return_shape=True)()

        def apply(equation: JaxprEqn, *inputs: Array) -> list[Array]:
            params = {**equation.params, "mesh": mesh, "newly_manual_axes": frozenset()}
            return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(params))

        outputs = Listing(jaxpr).run(apply, *unpack(jaxpr)[1])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _varying(value: Any) -> Axes:
    return frozenset(varying_axes(value))


def _enter(axes: Axes, value: Array) -> Array:
    """Return the value. If the devices share it, its cotangent is the sum of theirs."""
    own = _varying(value)
    return _retyped(lax.pcast(value, tuple(axes - own), to="varying"), own)


def _retyped(value: Array, axes: Axes) -> Array:
    """Give the value a type that varies along these axes. Each device keeps its own cotangent."""
    return _RETYPE.bind(value, axes=axes)


def _type_with_axes(aval: jax.core.ShapedArray, *, axes: Axes) -> jax.core.ShapedArray:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _transposed(cotangent: Array, value: Any, *, axes: Axes) -> list[Array]:
    return [_retyped(cotangent, value.aval.manual_axis_type.varying)]


# `lax.pcast` only adds axes, and its transpose is a sum over the devices.
_RETYPE = Primitive("retype")
_RETYPE.def_impl(lambda value, *, axes: value)
_RETYPE.def_abstract_eval(_type_with_axes)
mlir.register_lowering(_RETYPE, lambda _, value, *, axes: [value])
ad.deflinear2(_RETYPE, _transposed)
batching.defvectorized(_RETYPE)
