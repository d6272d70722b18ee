"""The values that a function finds in its closure, its globals and its attributes.

`jax.jit` does not notice that a notebook has given one of them a new value. A solver that did the
same would report success on the old problem.
"""

import contextlib
import functools
import itertools
import sys
import types
import zlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

Captured = dict[tuple[Hashable, ...], Any]  # by the path that leads to each
Parts = Iterator[tuple[Hashable, Any]]

# Beyond this many values, tracing again is quicker than the search.
LIMIT = 5000
# The globals and classes of these packages are taken to be constant.
LIBRARIES = sys.stdlib_module_names | {"equinox", "flax", "jax", "jaxlib", "lmbm_jax", "numpy"}
LIBRARIES |= {"IPython", "ipykernel", "matplotlib", "optax", "pandas", "scipy"}

_PLAIN = int | float | complex | str | bytes | range | slice | np.generic | np.dtype | None
_CONTAINERS = dict | list | tuple | set | frozenset


def captured(roots: Sequence[Any]) -> Captured | None:
    """None if some values are out of sight, so that a change could go unnoticed."""
    found: Captured = {}
    pending: list[tuple[tuple[Hashable, ...], Any]] = [((at,), it) for at, it in enumerate(roots)]
    visited = {}
    for path, item in pending:
        if isinstance(item, _PLAIN):
            found[path] = repr(item)
        elif isinstance(item, jax.Array):
            found[path] = item
        elif visited.setdefault(id(item), path) is not path:
            found[path] = repr(visited[id(item)])
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            content = np.ascontiguousarray(item).reshape(-1).view(np.uint8)
            found[path] = repr((item.shape, item.dtype, zlib.crc32(content.data)))
        elif _is_closed_container(item) or len(pending) > LIMIT:
            return None
        else:
            found[path] = _outline(item, is_root=len(path) == 1)
            parts = itertools.islice(_parts(item), LIMIT)
            pending.extend(((*path, name), part) for name, part in parts)
    return found if len(pending) <= LIMIT else None


def still_hold(old: Captured, new: Captured) -> Captured:
    """The entries of `old` that have not changed."""
    return {
        path: value
        for path, value in old.items()
        if new.get(path) is value or (isinstance(value, str) and value == _text(new.get(path)))
    }


def _text(value: Any) -> str | None:
    return value if isinstance(value, str) else None


def _is_closed_container(item: Any) -> bool:
    """Such as a data frame, whose numbers the search cannot reach."""
    return hasattr(type(item), "__getitem__") and not (
        callable(item) or isinstance(item, _CONTAINERS)
    )


def _outline(item: Any, is_root: bool) -> Any:
    """What tells the item from another with the same parts, without keeping it alive."""
    if isinstance(item, types.FunctionType):
        return item.__code__
    if isinstance(item, _CONTAINERS):
        return f"{id(type(item))} of {len(item)}"
    is_named = callable(item) or isinstance(item, types.ModuleType)
    return str(id(item if is_named and not is_root else type(item)))


def _parts(item: Any) -> Parts:
    if isinstance(item, _CONTAINERS):
        yield from item.items() if isinstance(item, dict) else enumerate(item)
    if isinstance(item, types.FunctionType):
        yield from _read_by(item)
    elif isinstance(item, types.MethodType):
        yield from enumerate((item.__func__, item.__self__))
    elif isinstance(item, functools.partial):
        yield from enumerate((item.func, item.args, item.keywords))
    elif isinstance(item, property | staticmethod | classmethod):
        yield 0, item.fget if isinstance(item, property) else item.__func__
    elif isinstance(item, type):
        if not _is_library(item.__module__):
            yield from _own(item)
            yield from enumerate(item.__bases__)
    elif isinstance(item, types.ModuleType):
        if not _is_library(item.__name__):
            yield from _own(item)
    else:
        yield from _attributes(item)


def _read_by(function: types.FunctionType) -> Parts:
    names = dict.fromkeys(_names(function.__code__))
    values = {"<defaults>": function.__defaults__, "<keywords>": function.__kwdefaults__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            values[f"<{name}>"] = cell.cell_contents
    if not _is_library(function.__globals__.get("__name__")):
        values |= {name: function.__globals__.get(name) for name in names}
    yield from vars(function).items()
    for name, value in values.items():
        # Of a module, only what the code names.
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            yield from (((name, inner), vars(value).get(inner)) for inner in names)
        else:
            yield name, value


def _attributes(instance: Any) -> Parts:
    kind = type(instance)
    if str(kind.__module__).partition(".")[0] in ("jax", "jaxlib", "logging"):
        yield "__wrapped__", getattr(instance, "__wrapped__", None)  # the rest is their own state
        return
    yield from getattr(instance, "__dict__", {}).items()
    if not _is_library(kind.__module__):
        yield "__class__", kind
        for base in kind.__mro__:
            for name, slot in vars(base).items():
                if isinstance(slot, types.MemberDescriptorType):
                    yield name, getattr(instance, name, None)


def _own(namespace: type | types.ModuleType) -> Parts:
    """All but Python's own records, such as `__annotations__`."""
    for name, value in vars(namespace).items():
        if name in ("__call__", "__getattr__") or not name.startswith("__"):
            yield name, value


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
