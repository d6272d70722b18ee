"""The parts of an action are compiled into the caller's program, or each by itself."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from lmbm_jax._driver import compiling
from lmbm_jax._driver.compiling import Effort

Function = Callable[..., Any]


class Kernels:
    """These kernels are part of a traced program, which compiles everything at once."""

    def own(self, function: Function, donated: int | None = None) -> Function:
        """Compile a function that depends on f. It may reuse the memory of argument `donated`."""
        return function

    def shared(self, function: Function, donated: int | None = None) -> Function:
        """Compile a function that does not depend on f, and is traced once for each shape."""
        return _nested(function)

    def scalar(self, function: Function) -> Function:
        """Do as `shared`, for a function between the steps that mostly computes scalars."""
        return self.shared(function)


class HostKernels(Kernels):
    """These kernels are called from Python, so that a run compiles only what it needs.

    Those that depend on f belong to one program, and are freed with this object. With `in_place`,
    a run that is passed in cannot be used again.
    """

    def __init__(self, is_light: bool, is_short: bool, in_place: bool) -> None:
        self._effort = Effort.LOW if is_light else Effort.FULL
        self._is_short, self._in_place = is_short, in_place
        self._compiled: dict[Function, Function] = {}
        self.is_new = True

    def own(self, function: Function, donated: int | None = None) -> Function:
        if function not in self._compiled:
            donated = donated if self._in_place else None
            self._compiled[function] = compiling.jit(function, self._effort, donated)
        return self._compiled[function]

    def shared(self, function: Function, donated: int | None = None) -> Function:
        effort = Effort.LOW if self._is_short else Effort.FULL
        return _shared(function, effort, donated if self._in_place else None)

    def scalar(self, function: Function) -> Function:
        return _shared(function, Effort.NONE if self._is_short else Effort.MEDIUM)


class OpaqueKernels(HostKernels):
    """These kernels leave all that depends on f to Python, for an f that cannot be traced."""

    def own(self, function: Function, donated: int | None = None) -> Function:
        return function


TRACED = Kernels()
_nested = functools.cache(jax.jit)
_shared = functools.cache(compiling.jit)
