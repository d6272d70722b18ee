"""What a Newton step needs for the kinks of nonlinear functions, such as penalized equalities.

As in a primal-dual interior-point method (Nocedal and Wright, section 19.3), the Hessian is that of
the Lagrangian, with the multipliers that the last step predicted. A step along the tangent still
leaves the kink, which a second-order correction remedies (section 15.6).
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._continuation.state import NewtonStep, Smoothing
from lmbm_jax._linalg.vector import Flag, Vector, each
from lmbm_jax._metrics.correction import Remainder
from lmbm_jax._problem.layout import at_least_single
from lmbm_jax._problem.objective import Objective
from lmbm_jax._task import Value


def with_multipliers(
    objective: Objective, smoothing: Smoothing, last: NewtonStep, is_first: Flag, x: Vector
) -> Smoothing:
    """Return the smoothing, with `slopes` set to the predicted multipliers less the slopes at x.

    Before the first step of a run the multipliers are 0, as in the Gauss–Newton method.
    """
    arguments = partial(_arguments, objective, last.smoothing)
    before, changes, _ = jax.jvp(arguments, (last.x,), (last.step,), has_aux=True)
    parts = zip(before, changes, _arguments(objective, smoothing, x)[0], strict=True)
    slopes = []
    for kink, (old, change, z) in zip(objective.program.curved, parts, strict=True):
        mu, share = _at_site(objective, last.smoothing, kink.site, z)
        predicted = kink.admissible(kink.slope(mu, old) + kink.slope_change(mu, share, old, change))
        predicted = predicted if kink.level is None else jnp.where(is_first, kink.level, predicted)
        lack = predicted - kink.slope(_at_site(objective, smoothing, kink.site, z)[0], z)
        slopes.append(jnp.where(jnp.isfinite(lack), lack, 0))
    return smoothing._replace(slopes=tuple(slopes))


def remainder(objective: Objective, smoothing: Smoothing, x: Vector) -> Remainder:
    """Return the map from a step s to f_μ(x + s) and AᵀD(z(x + s) − z(x) − As).

    A is the Jacobian of the kinks' arguments z, and D is the curvature of f_μ in them. So this is
    the change of the gradient that the Hessian does not predict.
    """
    arguments = partial(_arguments, objective, smoothing)
    here, linear, _ = jax.linearize(arguments, x, has_aux=True)

    def gradient(slopes: tuple[Array, ...]) -> Vector:
        return objective.gradient(x, smoothing._replace(slopes=slopes))

    pulled_back = jax.linearize(gradient, each(jnp.zeros_like, here))[1]

    def of_step(step: Vector) -> tuple[Value, Vector]:
        ends, value = arguments(each(jnp.add, x, step))
        parts = zip(here, linear(step), ends, strict=True)
        slopes = []
        for kink, (z, change, there) in zip(objective.program.curved, parts, strict=True):
            is_finite = jnp.isfinite(z)
            miss = jnp.where(is_finite, there, 0) - jnp.where(is_finite, z, 0) - change
            slopes.append(kink.slope_change(*_at_site(objective, smoothing, kink.site, z), z, miss))
        return value.astype(at_least_single(value.dtype)), pulled_back(tuple(slopes))

    return of_step


def _arguments(
    objective: Objective, smoothing: Smoothing, x: Vector
) -> tuple[tuple[Array, ...], Array]:
    leaves, mus = objective.layout.unpack(x), objective.for_sites(smoothing.mu)
    return objective.program.curved_arguments(leaves, objective.data, mus)


def _at_site(
    objective: Objective, smoothing: Smoothing, site: int, like: Array
) -> tuple[Array, Array]:
    """Return a site's μ and its share of the primal-dual curvature."""
    mu, share = (objective.for_sites(part)[site].astype(like.dtype) for part in smoothing[:2])
    return mu, share
