"""A proof that a shift m cancels, as the maximum does in m + log Σ exp(z − m) and in a softmax."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from lmbm_jax._jaxpr.graph import Node

_UNCHANGED = ("convert_element_type", "copy", "reshard", "sharding_constraint", "stop_gradient")


class _Shift(NamedTuple):
    """A value of the form v + times·m, or v·exp(times·m), where v does not depend on m."""

    times: int
    exponential: bool
    axes: tuple[int | None, ...]  # for each axis of the value, the axis of m that runs along it


def cancels(shift: Node, results: Sequence[Node]) -> bool:
    """Return whether the results, which are in the shift's graph, are independent of its value."""
    axes = tuple(axis if size > 1 else None for axis, size in enumerate(shift.shape))
    # A node that is absent does not depend on m. None is a dependence of any other form.
    forms: dict[Node, _Shift | None] = {shift: _Shift(1, False, axes)}
    for node in shift.graph.nodes:
        reached = [forms[each] for each in node.inputs if each in forms]
        if reached:
            known = None not in reached and node.has(jnp.floating)
            form = _follow(node, [forms.get(each) for each in node.inputs]) if known else None
            if form is None or form.times:
                forms[node] = form
    return not any(each in forms for each in results)


def _follow(node: Node, inputs: list[_Shift | None]) -> _Shift | None:
    """Return the node's form, from those of its inputs.

    Here None is an input that m does not reach.
    """
    form, *others = (each for each in inputs if each is not None)
    if any(other[1:] != form[1:] for other in others):
        return None
    if len(inputs) == 1:
        return _follow_one(node, form)
    form = form._replace(axes=form.axes or (None,) * len(node.shape))
    first, second = (each.times if each else 0 for each in inputs[:2])
    match node.name, form.exponential:
        case ("add", False) | ("mul", True):
            return form._replace(times=first + second)
        case ("sub", False) | ("div", True):
            return form._replace(times=first - second)
        case ("add" | "sub", True) | ("max", False) | ("select_n", _):
            untouched = 0 if form.exponential else -math.inf  # what no shift changes
            pairs = list(zip(node.inputs, inputs, strict=True))[node.name == "select_n" :]
            alike = all(
                each.times == form.times if each else source.facts.constant == untouched
                for source, each in pairs
            )
            return form if alike else None
    return None


def _follow_one(node: Node, form: _Shift) -> _Shift | None:
    match node.name, form.exponential:
        case ("exp", False) | ("log", True):
            return form._replace(exponential=not form.exponential)
        case "neg", False:
            return form._replace(times=-form.times)
        case "abs", True if node.inputs[0].facts.lower >= 0:  # a smoothed one would not cancel
            return form
        case "reduce_sum", True if all(form.axes[axis] is None for axis in node.params["axes"]):
            kept = (each for axis, each in enumerate(form.axes) if axis not in node.params["axes"])
            return form._replace(axes=tuple(kept))
        case "transpose", _:
            return form._replace(axes=tuple(form.axes[i] for i in node.params["permutation"]))
        case "broadcast_in_dim", _:
            placed = dict(zip(node.params["broadcast_dimensions"], form.axes, strict=True))
            return form._replace(axes=tuple(map(placed.get, range(len(node.shape)))))
        case "reshape" | "squeeze", _ if _only_units_change(node):
            pairs = zip(form.axes, node.inputs[0].shape, strict=True)
            long = (axis for axis, size in pairs if size != 1)
            return form._replace(axes=tuple(next(long) if n != 1 else None for n in node.shape))
    return form if node.name in _UNCHANGED else None


def _only_units_change(node: Node) -> bool:
    before, after = ([n for n in each.shape if n != 1] for each in (node.inputs[0], node))
    return before == after and (node.name == "squeeze" or node.params["dimensions"] is None)
