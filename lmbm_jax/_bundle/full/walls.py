"""Bounds as kinks, which a full matrix learns like any others.

The method minimizes f(x) + Σ cᵢ|eᵢ| over x + e, where x is in the box and the excess e leads
straight out of it. That has the minimizers of f for any c > 0, and f is only evaluated in the box.
With cᵢ ≥ |ξᵢ|, each subgradient of it is one of f plus a normal of the box, so a short aggregate
means what it does without bounds.
"""

import jax.numpy as jnp

from lmbm_jax._algebra.box import Box
from lmbm_jax._algebra.vector import Scalar
from lmbm_jax._bundle.full.state import Flat


def moved(box: Box | None, x: Flat, excess: Flat, step: Flat) -> tuple[Flat, Flat]:
    """x and e after the step."""
    if box is None:
        return x + step, excess
    step += excess
    inside = jnp.clip(x + step, box.lower[0], box.upper[0])
    is_out = (x + step < box.lower[0]) | (x + step > box.upper[0])
    return inside, jnp.where(is_out, step - (inside - x), 0)


def rise(box: Box | None, steepest: Flat, old: Flat, new: Flat) -> Scalar | float:
    """By how much Σ cᵢ|eᵢ| grows from one excess to another."""
    return 0.0 if box is None else jnp.sum(steepest * (jnp.abs(new) - jnp.abs(old)))


def subgradient(box: Box | None, x: Flat, excess: Flat, steepest: Flat, of_f: Flat) -> Flat:
    """Exactly on a bound that f presses against, 0 lies between the slopes of both sides."""
    if box is None:
        return of_f
    is_held = ((x == box.lower[0]) & (of_f > 0)) | ((x == box.upper[0]) & (of_f < 0))
    outside = jnp.sign(excess) * jnp.maximum(steepest, jnp.abs(of_f))
    return jnp.where(excess != 0, outside, jnp.where(is_held, 0, of_f))


def slopes(box: Box | None, of_f: Flat) -> Flat:
    """|ξᵢ|, or 0 for a variable that cannot move."""
    return jnp.abs(of_f if box is None else jnp.where(box.lower[0] < box.upper[0], of_f, 0))


def settled(box: Box | None, x: Flat, steepest: Flat, allowance: Scalar) -> Flat:
    """x with each variable on its bound, if going there changes f by less than the allowance."""
    if box is not None:
        for bound in (box.lower[0], box.upper[0]):
            cost = jnp.where(steepest > 0, steepest, jnp.inf) * jnp.where(
                x == bound, 1, jnp.abs(x - bound)
            )
            x = jnp.where(cost < allowance, bound, x)
    return x
