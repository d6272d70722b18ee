"""Each site's share of the duality gap, from one reverse pass.

For a convex f the smoothed copy is convex in x and the widths μ together. So at its minimizer,
f* ≥ f_μ − μ·∂f_μ/∂μ. The distance from f down to that bound is a sum over the kinks: the slope of f
in the kink's result, times the kink's own gap, which is |z| − u·z for a smoothed slope u.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lmbm_jax._jaxpr.rewriting import Rule

# μ·∂/∂μ is taken from a copy that is wider by this share. By convexity, that errs on the safe side.
_WIDER = 0.25


class Shares(NamedTuple):
    gap: Float[Array, " sites"]
    blur: Float[Array, " sites"]  # μ·∂f_μ/∂μ
    weight: Float[Array, " sites"]  # Σ|∂f/∂result|, or 0 for a nested site, where it is not fixed


@jax.custom_vjp
def _tapped(value: Array, tap: Shares, gap: Array, blur: Array) -> Array:
    """The value. The slope of f in `tap` is the site's entry of `Shares`."""
    return value


def _sums(saved: tuple[Shares, Array, Array], slope: Array) -> tuple[Any, ...]:
    tap, gap, blur = saved
    weight = jnp.abs(slope)
    shares = Shares(jnp.sum(weight * gap), jnp.sum(slope * blur), jnp.sum(weight))
    return slope, Shares(*(each.astype(tap.gap.dtype) for each in shares)), None, None


_tapped.defvjp(lambda value, *saved: (value, saved), _sums)


def tapped(
    rule: Rule, width: Array, operands: list[Array], value: Any, tap: Shares, is_nested: bool
) -> Any:
    """The smoothed `value` of a site, tapped for its shares."""
    assert rule.smooth is not None
    operands = lax.stop_gradient(operands)

    def tap_one(value: Array, sharp: Array, wider: Array) -> Array:
        held = lax.stop_gradient(value)
        blur = (wider - held) / _WIDER
        gap = jnp.abs(sharp - held + blur)
        # What smoothing adds here can push a later kink to its other side, and then counts in full.
        gap = jnp.maximum(gap, jnp.abs(blur)) if is_nested else gap
        return _tapped(value, tap, *(jnp.where(jnp.isfinite(gap), a, 0) for a in (gap, blur)))

    results = value, rule.sharp(*operands), rule.smooth((1 + _WIDER) * width, *operands)
    if isinstance(value, tuple):
        return tuple(map(tap_one, *results))
    return tap_one(*results)
