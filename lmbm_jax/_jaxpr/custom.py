"""A user's `custom_jvp` rule is tested against the derivative of its function's body."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lmbm_jax._jaxpr.equations import Listing, bind, unpack, walk
from lmbm_jax._jaxpr.fingerprint import equation_key
from lmbm_jax._jaxpr.recent import Recent

_SCALES = (1e-3, 0.1, 1.0, 3.0, 10.0, 1e3)
_ENTRIES = 64  # small inputs are drawn again until this many entries have been tried per scale

_matches: Recent[Hashable, bool] = Recent(64)  # each takes a compilation


def rule_matches_body(equation: core.JaxprEqn, moving: list[bool]) -> bool:
    """Return whether both derivatives in the `moving` inputs agree at random points, if finite."""
    key = equation_key(equation), tuple(moving)
    return _matches.get(key, lambda: _compare(equation, moving))


def _compare(equation: core.JaxprEqn, moving: list[bool]) -> bool:
    body = equation.params["call_jaxpr"]
    for inner in walk(body):
        name = inner.primitive.name
        if inner.effects or name in ("while", "ffi_call") or "callback" in name:
            return False  # not safe to run on random inputs
    listing, constants = Listing(body), unpack(body)[1]

    def slopes(inputs: list[Any], directions: list[Any]) -> list[Any]:
        def slope(function: Any) -> list[Any]:
            def of_moving(*moved: Any) -> list[Any]:
                values = iter(moved)
                pairs = zip(inputs, moving, strict=True)
                outputs = function(*(next(values) if moves else held for held, moves in pairs))
                return [each for each in outputs if jnp.issubdtype(each.dtype, jnp.inexact)]

            point = [each for each, moves in zip(inputs, moving, strict=True) if moves]
            return jax.jvp(of_moving, point, directions)[1]

        return [slope(lambda *a: bind(equation, *a)), slope(lambda *a: listing(*constants, *a))]

    avals: list[Any] = [atom.aval for atom in equation.invars]
    moved = [aval for aval, moves in zip(avals, moving, strict=True) if moves]
    random = np.random.default_rng(0)
    repeats = -(-_ENTRIES // max(1, *(aval.size for aval in moved)))
    compared = 0
    try:
        with jax.core.eval_context(), jax.debug_nans(False), jax.debug_infs(False):
            compiled = jax.jit(slopes)
            for scale in _SCALES * repeats:
                for signed in (True, False):
                    point = [_draw(random, aval, scale, signed) for aval in avals]
                    directions = [_draw(random, aval, 1.0, True) for aval in moved]
                    for by_rule, by_body in zip(*compiled(point, directions), strict=True):
                        by_rule, by_body = np.asarray(by_rule), np.asarray(by_body)
                        finite = np.isfinite(by_rule) & np.isfinite(by_body)
                        if not _close(by_rule[finite], by_body[finite]):
                            return False
                        compared += int(finite.sum())
    except Exception:  # a body without a derivative is a common reason to write a rule
        return False
    return compared > 0


def _draw(random: np.random.Generator, aval: Any, scale: float, signed: bool) -> np.ndarray:
    if not jnp.issubdtype(aval.dtype, jnp.inexact):
        return np.asarray(random.integers(0, 2, aval.shape)).astype(aval.dtype)
    values = scale * random.normal(size=aval.shape)
    if jnp.issubdtype(aval.dtype, jnp.complexfloating):
        values = values + 1j * scale * random.normal(size=aval.shape)
    return np.asarray(values if signed else np.abs(values)).astype(aval.dtype)


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    tolerance = float(jnp.finfo(first.dtype).eps) ** 0.5
    size = max(1.0, float(np.abs(second).max(initial=0)))
    return bool(np.all(np.abs(first - second) <= tolerance * size))
