"""Remembering traces, without keeping the traced functions and their data alive."""

import contextlib
import functools
import threading
import types
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from lmbm_jax._trees import Skeleton

CAPACITY = 64

_entries: dict[Hashable, tuple[list[Any], Any]] = {}
_lock = threading.RLock()


def key(skeleton: Skeleton, inputs: Sequence[Any], *more: Hashable) -> Hashable | None:
    """All that a trace depends on, or None if part of it cannot be compared."""
    settings = (
        jnp.result_type(float),
        jax.config.values["jax_default_matmul_precision"],
        jax.sharding.get_abstract_mesh(),
    )
    try:
        leaves = tuple((type(leaf), _weakly(leaf)) for leaf in skeleton.leaves)
        result = (skeleton.structure, leaves, tuple(map(jax.typeof, inputs)), settings, more)
        hash(result)
    except TypeError:
        return None
    return result


def load(key: Hashable | None, skeleton: Skeleton) -> Any:
    with _lock:
        seen, value = _entries.get(key, ([], None))
    if value is None:
        return None
    now = _captured(skeleton)
    unchanged = len(now) == len(seen) and all(
        a is b or (isinstance(a, float) and isinstance(b, float) and a == b)
        for a, b in zip(now, seen, strict=True)
    )
    return value if unchanged else None


def store(key: Hashable | None, skeleton: Skeleton, value: Any) -> None:
    if key is None:
        return
    with _lock:
        _entries[key] = _captured(skeleton), value
        for oldest in list(_entries)[:-CAPACITY]:
            _entries.pop(oldest, None)
    for leaf in filter(callable, skeleton.leaves):
        with contextlib.suppress(TypeError):
            weakref.finalize(getattr(leaf, "__self__", leaf), _entries.pop, key, None)


def _weakly(leaf: Any) -> Any:
    if not callable(leaf):
        return leaf
    try:
        return weakref.WeakMethod(leaf) if isinstance(leaf, types.MethodType) else weakref.ref(leaf)
    except TypeError:
        return leaf


def _captured(skeleton: Skeleton) -> list[Any]:
    """The floats and arrays that the functions find in closures, globals and attributes.

    `jax.jit` would not notice that a notebook has given one of those names a new value, and the
    solver would report success on the old problem.
    """
    found, pending, visited = [], list(skeleton.leaves), set()
    while pending:
        item = pending.pop()
        if isinstance(item, float) or eqx.is_array(item):
            found.append(item)
        elif id(item) not in visited:
            visited.add(id(item))
            pending.extend(_referents(item, skeleton))
    return found


def _referents(item: Any, skeleton: Skeleton) -> Iterator[Any]:
    if isinstance(item, types.FunctionType):
        if not (item.__module__ or "").startswith(("jax.", "equinox.", "optax.", "lmbm_jax.")):
            for cell in item.__closure__ or ():
                with contextlib.suppress(ValueError):  # not assigned yet
                    yield cell.cell_contents
            yield from map(item.__globals__.get, _names(item.__code__))
    elif isinstance(item, types.MethodType):
        yield item.__func__
        yield from getattr(item.__self__, "__dict__", {}).values()
    elif isinstance(item, functools.partial):
        yield from (item.func, *item.args, *item.keywords.values())
    elif isinstance(item, dict) and len(item) <= CAPACITY:
        yield from item.values()
    elif item is not None and any(item is leaf for leaf in skeleton.leaves):
        yield from getattr(item, "__dict__", {}).values()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
