"""What a benchmark problem is, and how a result on it is scored."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

OPTIMA_FILE = Path(__file__).with_name("optima.json")

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]


class Case(NamedTuple):
    """A function of one flat vector, its start and its least known value."""

    f: Callable[[Vector], Scalar]
    x0: Vector
    minimum: float
    convex: bool
    bounds: tuple[float, float] | None = None


def digits(value: ArrayLike, minimum: float) -> float:
    """−log₁₀((f − f*) / (1 + |f*|)), clipped to 0 … 8. A value that is not finite scores 0."""
    error = (float(np.asarray(value)) - minimum) / (1 + abs(minimum))
    if not math.isfinite(error) or error >= 1:
        return 0.0
    return -math.log10(max(error, 1e-8))


def shaken(case: Case, seed: int, size: float = 0.1) -> Case:
    """The case with normal noise on its start, kept inside the bounds.

    The noise's deviation is `size` times the start's root mean square, or `size` at a zero start.
    """
    x0 = np.asarray(case.x0, dtype=np.float64)
    deviation = size * (np.sqrt(np.mean(x0**2)) or 1.0)
    x0 = x0 + deviation * np.random.RandomState(seed).randn(*x0.shape)
    if case.bounds is not None:
        x0 = np.clip(x0, *case.bounds)
    return case._replace(x0=jnp.asarray(x0, dtype=case.x0.dtype))


def floats(values: ArrayLike) -> Array:
    """A JAX array of the current default float type."""
    return jnp.asarray(values, dtype=float)


def optimum(name: str) -> float:
    """The value that `python -m benchmarks.problems.references` stored."""
    return json.loads(OPTIMA_FILE.read_text())[name]
