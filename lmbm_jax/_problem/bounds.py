"""The user's bounds, checked and brought into the layout of x."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.vector import Flag, Vector
from lmbm_jax._problem.layout import Layout
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._problem.variables import Frame

Bounds = tuple[PyTree, PyTree]


def box_of(bounds: Bounds | None, frame: Frame, layout: Layout) -> Box | None:
    """Return the bounds as a box, or raise if they are invalid. `is_valid` covers traced bounds."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(
            "`bounds` must be one pair (lower, upper), each a scalar, None or a tree like `x0`. "
            "For SciPy's list of pairs, pass `tuple(zip(*pairs))`."
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in layout.dtypes):
        raise TypeError("`bounds` cannot apply to a complex `x0`. Split it into two real parts.")
    lower = _side(bounds[0], "lower", -np.inf, frame, layout)
    upper = _side(bounds[1], "upper", np.inf, frame, layout)
    for name, low, high in zip(frame.names(), lower, upper, strict=True):
        _check_order(name, low, high)
    return Box(_pack(lower, layout), _pack(upper, layout))


def is_valid(box: Box) -> Flag:
    def faults(lower: Array, upper: Array) -> Array:
        return jnp.any(~(lower <= upper) | (lower == jnp.inf) | (upper == -jnp.inf))

    return ~vector.total(faults, box.lower, box.upper)


def _side(bound: PyTree, side: str, infinity: float, frame: Frame, layout: Layout) -> list[Any]:
    """Return one bound for each variable: a scalar, or an array of its shape."""
    structure = frame.skeleton.structure
    leaves = [None] * structure.num_leaves

    def spread(value: Any, places: PyTree) -> None:
        # One level at a time, since a list of numbers may stand for an array.
        if isinstance(places, int) or value is None or jax.tree_util.all_leaves([value]):
            for place in jax.tree.leaves(places):
                leaves[place] = value
        else:
            jax.tree.map(spread, value, places, is_leaf=lambda node: node is not value)

    try:
        spread(bound, structure.unflatten(range(structure.num_leaves)))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {side} side of `bounds` must be a scalar, None or a tree like `x0`. {error}"
        ) from None

    checked = []
    entries = zip(frame.names(), frame.pick_from_leaves(leaves), layout.shapes, strict=True)
    for name, leaf, shape in entries:
        if not isinstance(leaf, jax.Array):
            leaf = _as_numbers(leaf, infinity, f"The {side} side of `bounds` for {name}")
        if leaf.shape not in ((), shape):
            raise ValueError(
                f"The {side} side of `bounds` has shape {leaf.shape} for {name}, which has shape "
                f"{shape}. It must have that shape, or be a scalar."
            )
        checked.append(leaf)
    return checked


def _as_numbers(leaf: Any, infinity: float, subject: str) -> Any:
    leaf = jax.tree.map(lambda a: infinity if a is None else a, leaf, is_leaf=lambda a: a is None)
    try:
        return jnp.asarray(leaf) if is_traced(leaf) else np.asarray(leaf, float)
    except (TypeError, ValueError):
        raise TypeError(f"{subject} must be a number, an array or None: {leaf!r}.") from None


def _check_order(name: str, lower: Any, upper: Any) -> None:
    lower, upper = (None if is_traced(side) else side for side in (lower, upper))
    with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
        for side, label, closed in ((lower, "lower", np.inf), (upper, "upper", -np.inf)):
            if side is not None and ((side != side) | (side == closed)).any():
                raise ValueError(
                    f"The {label} side of `bounds` is NaN or {closed} for {name}. "
                    f"For no bound, use None or {-closed}."
                )
        if lower is not None and upper is not None and (lower > upper).any():
            raise ValueError(f"In `bounds`, the lower bound is above the upper one for {name}.")


def _pack(leaves: Sequence[Any], layout: Layout) -> Vector:
    """Pack bounds, rounded to each variable's own type so that rounding x keeps it feasible."""
    arrays = [jnp.asarray(a).astype(dtype) for a, dtype in zip(leaves, layout.dtypes, strict=True)]
    packed = [at for at, apart in enumerate(layout.apart) if not apart]
    blocks = [array for array, apart in zip(arrays, layout.apart, strict=True) if apart]
    if len(packed) == 1 and arrays[packed[0]].ndim == 0:
        blocks.append(arrays[packed[0]])
    elif packed:
        parts = [jnp.broadcast_to(arrays[at], layout.shapes[at]).ravel() for at in packed]
        blocks.append(jnp.concatenate([part.astype(layout.dtype) for part in parts]))
    return tuple(block.astype(layout.dtype) for block in blocks)
