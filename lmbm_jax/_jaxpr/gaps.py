"""One reverse pass gives each site's contribution to the duality gap.

For a convex f the smoothed objective f_μ is jointly convex in x and μ. So at its minimizer,
f* ≥ f_μ − μ·∂f_μ/∂μ. The distance from f down to that bound is a sum over the kinks: the slope of f
in the kink's result, times the kink's own gap, which is |z| − u·z for a smoothed slope u.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lmbm_jax._jaxpr.equations import varying_axes
from lmbm_jax._jaxpr.rewriting import Rule

# μ·∂/∂μ is a forward difference with this relative step. By convexity, it is an upper bound.
_STEP = 0.25


class Shares(NamedTuple):
    gap: Float[Array, " sites"]
    bias: Float[Array, " sites"]  # μ·∂f_μ/∂μ
    weight: Float[Array, " sites"]  # Σ|∂f/∂result|, or 0 for a nested site, where it is not fixed
    kinks: Float[Array, " sites"]  # the number of results in which f has a slope
    off_kinks: Float[Array, " sites"]  # the part of `weight` whose results lie off their kinks


@jax.custom_vjp
def _tapped(value: Array, tap: Shares, gap: Array, bias: Array) -> Array:
    """Return the value. The cotangent of `tap` is the site's entry of `Shares`."""
    return value


def _sums(saved: tuple[Shares, Array, Array], slope: Array) -> tuple[Any, ...]:
    tap, gap, bias = saved
    weight = jnp.abs(slope)
    # Twice the gap over the bias rises from 0 on a kink to 1 far from it, no slower than u².
    is_near = 2 * gap < jnp.abs(bias)
    off = jnp.where(is_near, 2 * gap / jnp.where(is_near, jnp.abs(bias), 1), 1)
    shares = Shares(*map(jnp.sum, (weight * gap, slope * bias, weight, slope != 0, weight * off)))
    return slope, Shares(*(each.astype(tap.gap.dtype) for each in shares)), None, None


_tapped.defvjp(lambda value, *saved: (value, saved), _sums)


def tapped(
    rule: Rule, mu: Array, operands: list[Array], value: Any, tap: Shares, is_nested: bool
) -> Any:
    """Return a site's smoothed `value`, such that the gradient of f in `tap` is its `Shares`."""
    assert rule.smooth is not None
    operands = lax.stop_gradient(operands)

    def tap_one(value: Array, exact: Array, at_larger_mu: Array) -> Array:
        held = lax.stop_gradient(value)
        bias = (at_larger_mu - held) / _STEP
        gap = jnp.abs(exact - held + bias)
        # What smoothing adds here can push a later kink to its other side, and then counts in full.
        gap = jnp.maximum(gap, jnp.abs(bias)) if is_nested else gap
        axes = varying_axes(value)  # The shares are then summed over the devices.
        own = lax.pcast(tap, axes, to="varying") if axes else tap
        return _tapped(value, own, *(jnp.where(jnp.isfinite(gap), a, 0) for a in (gap, bias)))

    results = value, rule.exact(*operands), rule.smooth((1 + _STEP) * mu, *operands)
    if isinstance(value, tuple):
        return tuple(map(tap_one, *results))
    return tap_one(*results)
