"""A diagonal matrix learned from the pairs, to stand in for I in the L-BFGS update.

The paper has no such thing, and its SR1 update needs a fixed I, so this serves only oracles that
are known to be smooth.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._method import vector
from lmbm_jax._method.knobs import K
from lmbm_jax._method.vector import Scalar, Vector, each, ratio


class Scaling(eqx.Module):
    """Fading sums of s²/sᵀu and u²/sᵀu, entry by entry."""

    steps: Vector
    changes: Vector


def empty(like: Vector) -> Scaling:
    return Scaling(vector.zeros_like(like), vector.zeros_like(like))


def update(scaling: Scaling, step: Vector, change: Vector, curvature: Scalar) -> Scaling:
    """Take in a pair. A curvature sᵀu of 0 leaves the sums as they are."""
    weight = ratio(1.0, curvature)
    fading = jnp.where(curvature > 0, K["hl"], 1).astype(weight.dtype)

    def add(total: Array, new: Array) -> Array:
        return fading * total + (weight * new) * new

    return Scaling(each(add, scaling.steps, step), each(add, scaling.changes, change))


def diagonal(scaling: Scaling) -> Vector:
    n = vector.size(scaling.steps)
    ms = vector.total(jnp.sum, scaling.steps) / n
    mu = vector.total(jnp.sum, scaling.changes) / n

    def entry(s: Array, u: Array) -> Array:
        s, u = ratio(s, ms, 1.0) + K["hf"], ratio(u, mu, 1.0) + K["hf"]
        return jnp.exp(K["ha"] * jnp.log(s) - K["hb"] * jnp.log(u)).astype(s.dtype)

    return each(entry, scaling.steps, scaling.changes)
