"""The values that a function finds in its closure, its globals and its attributes.

`jax.jit` does not notice that a notebook has given one of them a new value. A solver that did the
same would report success on the old problem.
"""

import contextlib
import functools
import sys
import types
import zlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

Captured = dict[tuple[Hashable, ...], Any]  # by the path that leads to each

# The search ends at this depth, and does not enter longer containers or these packages.
DEPTH, LENGTH = 6, 256
LIBRARIES = sys.stdlib_module_names | {"equinox", "flax", "jax", "jaxlib", "lmbm_jax", "numpy"}
LIBRARIES |= {"IPython", "ipykernel", "matplotlib", "optax", "pandas", "scipy"}


def captured(roots: Sequence[Any]) -> Captured:
    found: Captured = {}
    pending, visited = [((index,), root) for index, root in enumerate(roots)], set()
    for path, item in pending:
        if isinstance(item, int | float | complex | str | np.generic):
            found[path] = repr(item)
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            content = np.ascontiguousarray(item).reshape(-1).view(np.uint8)
            found[path] = repr((item.shape, item.dtype, zlib.crc32(content.data)))
        elif isinstance(item, jax.Array):
            found[path] = item
        elif item is not None:
            found[path] = getattr(item, "__code__", None) or type(item)
            if id(item) not in visited and len(path) < DEPTH:
                visited.add(id(item))
                pending.extend(((*path, name), part) for name, part in _parts(item))
    return found


def still_hold(old: Captured, new: Captured) -> Captured:
    """The entries of `old` that have not changed."""
    return {
        path: value
        for path, value in old.items()
        if new.get(path) is value or (isinstance(value, str) and value == _text(new.get(path)))
    }


def _text(value: Any) -> str | None:
    return value if isinstance(value, str) else None


def _parts(item: Any) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(item, types.MethodType):
        yield from enumerate((item.__func__, item.__self__))
    elif isinstance(item, functools.partial):
        yield from enumerate((item.func, item.args, item.keywords))
    elif isinstance(item, dict | list | tuple):
        if len(item) <= LENGTH:
            yield from item.items() if isinstance(item, dict) else enumerate(item)
    elif isinstance(item, types.FunctionType):
        if not _is_library(item):
            for index, cell in enumerate(item.__closure__ or ()):
                with contextlib.suppress(ValueError):  # not assigned yet
                    yield index, cell.cell_contents
            yield from ((name, item.__globals__.get(name)) for name in _names(item.__code__))
    elif isinstance(item, types.SimpleNamespace) or not _is_library(type(item)):
        yield from getattr(item, "__dict__", {}).items()
        yield None, vars(type(item)).get("__call__")


def _is_library(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] in LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
