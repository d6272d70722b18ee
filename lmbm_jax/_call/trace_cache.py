"""Remembering traces, without keeping the traced functions and their data alive."""

import contextlib
import threading
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from lmbm_jax._call.captured import Captured, captured, still_hold
from lmbm_jax._call.trees import Skeleton

CAPACITY = 64

_entries: dict[Hashable, tuple[Captured, Any]] = {}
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
        seen, value = _entries.get(key, ({}, None))
    now = None if value is None else captured(skeleton.leaves)
    return value if now is not None and len(still_hold(seen, now)) == len(seen) else None


def store(key: Hashable | None, skeleton: Skeleton, before: Captured | None, value: Any) -> None:
    """`before` is from before tracing. What f changes itself, such as a counter, is no input."""
    if key is None or before is None or (after := captured(skeleton.leaves)) is None:
        return
    with _lock:
        _entries[key] = still_hold(before, after), value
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
