"""Ten academic test problems with kinks, for any number of variables.

The problems and their starts are those of Haarala, Miettinen and Mäkelä, "New limited memory
bundle method for large-scale nonsmooth optimization" (2004).

Each function takes `n`, the number of variables, and `dtype`, by default JAX's current float
type. In the formulas of the chained problems, a = xᵢ, b = xᵢ₊₁ and i runs from 1 to n − 1.
"""

import math
import numbers
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

__all__ = [
    "ACADEMIC",
    "Problem",
    "active_faces",
    "brown2",
    "chained_cb3_1",
    "chained_cb3_2",
    "chained_crescent_1",
    "chained_crescent_2",
    "chained_lq",
    "chained_mifflin2",
    "maxq",
    "mxhilb",
]

_Vector = Float[Array, " n"]
_Scalar = Float[Array, ""]

# No closed form is known beyond n = 2. The other value is from an interior-point solve.
_MIFFLIN2_MINIMA = {2: -1.0, 1000: -706.5460084434425}


class Problem(NamedTuple):
    """An objective, its standard start, its least value if known, and whether it is convex."""

    f: Callable[[_Vector], _Scalar]
    x0: _Vector
    minimum: float | None
    convex: bool


def maxq(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem maxᵢ xᵢ²."""
    index = _index(n, least=1)
    x0 = _as_array(np.where(index <= n // 2, index, -index), dtype)
    return Problem(_maxq, x0, 0.0, convex=True)


def mxhilb(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem ‖Hx‖∞, with the Hilbert matrix H stored in n² entries."""
    index = _index(n, least=1)
    hilbert = _as_array(1 / (index[:, None] + index - 1), dtype)

    def f(x: _Vector) -> _Scalar:
        return jnp.max(jnp.abs(hilbert @ x))

    return Problem(f, _as_array(np.ones(n), dtype), 0.0, convex=True)


def chained_lq(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem Σ max(−a − b, −a − b + a² + b² − 1)."""
    x0 = _alternating(n, -0.5, -0.5, dtype)
    return Problem(_chained_lq, x0, -(n - 1) * math.sqrt(2), convex=True)


def chained_cb3_1(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem Σ max(a⁴ + b², (2 − a)² + (2 − b)², 2 exp(b − a))."""
    x0 = _alternating(n, 2.0, 2.0, dtype)
    return Problem(_chained_cb3_1, x0, 2.0 * (n - 1), convex=True)


def chained_cb3_2(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem max(Σ a⁴ + b², Σ (2 − a)² + (2 − b)², Σ 2 exp(b − a))."""
    x0 = _alternating(n, 2.0, 2.0, dtype)
    return Problem(_chained_cb3_2, x0, 2.0 * (n - 1), convex=True)


def active_faces(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem max(log(1 + |Σᵢ xᵢ|), maxᵢ log(1 + |xᵢ|))."""
    x0 = _as_array(np.ones_like(_index(n, least=1)), dtype)
    return Problem(_active_faces, x0, 0.0, convex=False)


def brown2(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem Σ |a|^(b² + 1) + |b|^(a² + 1)."""
    return Problem(_brown2, _alternating(n, -1.0, 1.0, dtype), 0.0, convex=False)


def chained_mifflin2(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem Σ −a + 2r + 1.75|r| with r = a² + b² − 1.

    Often listed as nonconvex, it is convex: 2r + 1.75|r| = max(r/4, 15r/4). `minimum` is None
    unless n is 2 or 1000.
    """
    x0 = _alternating(n, -1.0, -1.0, dtype)
    return Problem(_chained_mifflin2, x0, _MIFFLIN2_MINIMA.get(n), convex=True)


def chained_crescent_1(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem max(Σ r + b − 1, Σ −r + b + 1) with r = a² + (b − 1)²."""
    return Problem(_chained_crescent_1, _alternating(n, -1.5, 2.0, dtype), 0.0, convex=False)


def chained_crescent_2(n: int = 1000, dtype: DTypeLike | None = None) -> Problem:
    """Return the problem Σ max(r + b − 1, −r + b + 1) with r = a² + (b − 1)²."""
    return Problem(_chained_crescent_2, _alternating(n, -1.5, 2.0, dtype), 0.0, convex=False)


ACADEMIC: dict[str, Callable[..., Problem]] = {
    make.__name__: make
    for make in (
        maxq,
        mxhilb,
        chained_lq,
        chained_cb3_1,
        chained_cb3_2,
        active_faces,
        brown2,
        chained_mifflin2,
        chained_crescent_1,
        chained_crescent_2,
    )
}


# The objectives live at module level so that building a problem again does not compile again.


def _maxq(x: _Vector) -> _Scalar:
    return jnp.max(x**2)


def _chained_lq(x: _Vector) -> _Scalar:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.maximum(-a - b, -a - b + a**2 + b**2 - 1))


def _cb3_pieces(x: _Vector) -> Float[Array, "3 n-1"]:
    a, b = x[:-1], x[1:]
    return jnp.stack([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)])


def _chained_cb3_1(x: _Vector) -> _Scalar:
    return _cb3_pieces(x).max(0).sum()


def _chained_cb3_2(x: _Vector) -> _Scalar:
    return _cb3_pieces(x).sum(1).max()


def _active_faces(x: _Vector) -> _Scalar:
    return jnp.maximum(jnp.log1p(jnp.abs(x.sum())), jnp.log1p(jnp.abs(x)).max())


def _brown2(x: _Vector) -> _Scalar:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.abs(a) ** (b**2 + 1) + jnp.abs(b) ** (a**2 + 1))


def _chained_mifflin2(x: _Vector) -> _Scalar:
    a, b = x[:-1], x[1:]
    r = a**2 + b**2 - 1
    return jnp.sum(-a + 2 * r + 1.75 * jnp.abs(r))


def _crescent_pieces(x: _Vector) -> Float[Array, "2 n-1"]:
    a, b = x[:-1], x[1:]
    r = a**2 + (b - 1) ** 2
    return jnp.stack([r + b - 1, -r + b + 1])


def _chained_crescent_1(x: _Vector) -> _Scalar:
    return _crescent_pieces(x).sum(1).max()


def _chained_crescent_2(x: _Vector) -> _Scalar:
    return _crescent_pieces(x).max(0).sum()


def _index(n: int, least: int) -> np.ndarray:
    """Check that n is a valid size, and return 1, …, n."""
    if isinstance(n, bool) or not isinstance(n, numbers.Integral):
        raise TypeError(f"`n` is the number of variables and must be an integer, not {n!r}.")
    if n < least:
        raise ValueError(f"`n` must be at least {least} for this problem, not {n}.")
    return np.arange(1, n + 1)


def _alternating(n: int, odd: float, even: float, dtype: DTypeLike | None) -> _Vector:
    """Return the start of a chained problem, which needs one pair of variables at least."""
    return _as_array(np.where(_index(n, least=2) % 2 == 1, odd, even), dtype)


def _as_array(values: np.ndarray, dtype: DTypeLike | None) -> Array:
    if dtype is None:
        dtype = float
    elif not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"`dtype` must be a real floating type, not {np.dtype(dtype).name}.")
    elif dtype is not float and jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise ValueError(f"`dtype={np.dtype(dtype).name}` needs `jax_enable_x64` to be on.")
    return jnp.asarray(values, dtype=dtype)
