"""The programs that Python calls are compiled with options that shorten the compile time."""

import contextlib
import ctypes
import enum
import functools
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from lmbm_jax._jaxpr.upgrades import without_flags


class Effort(enum.IntEnum):
    """How far a program for a CPU is optimized. Below `FULL`, it is LLVM's level.

    Those levels also use XLA's older code generator, which compiles in half the time.
    """

    NONE = 0  # for scalars
    LOW = 1  # for short vectors, since loops get no vector instructions
    MEDIUM = 2  # for long vectors that are seldom read
    FULL = 3


def jit(
    function: Callable[..., Any], effort: Effort = Effort.FULL, donated: int | None = None
) -> Any:
    """Return the jitted function, whose compiled code is freed with it.

    Only with `Effort.FULL` can it be called inside another program.
    """
    own, options = without_flags()(function), _options(effort)
    return jax.jit(own, compiler_options=options, donate_argnums=() if donated is None else donated)


@contextlib.contextmanager
def meanwhile() -> Iterator[Callable[..., Any]]:
    """Yield a function that compiles on other threads, since tracing leaves a core idle.

    It takes a jitted function and its arguments, and returns the shapes of the result. The later
    call reports any error.
    """
    with ThreadPoolExecutor(2) as pool:

        def submit(jitted: Any, *arguments: Any) -> Any:
            lowered = jitted.lower(*arguments)
            pool.submit(lowered.compile)
            return lowered.out_info

        yield submit
    _release_free_memory()


def _release_free_memory() -> None:
    """Release what the compiler's threads have freed. glibc can keep hundreds of megabytes."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@functools.cache
def _options(effort: Effort) -> dict[str, Any] | None:
    """Return the compiler options for this effort that the installed XLA knows."""
    if effort is Effort.FULL or jax.default_backend() != "cpu":
        return None
    wanted = {"xla_backend_optimization_level": int(effort), "xla_cpu_use_fusion_emitters": False}
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
