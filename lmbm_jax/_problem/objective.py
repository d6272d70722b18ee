"""The user's function as the method's oracles."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lmbm_jax._bounds.box import Box
from lmbm_jax._continuation.state import Bound, Smoothing
from lmbm_jax._jaxpr import Program
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Vector, each, ratio
from lmbm_jax._metrics.low_rank import Split
from lmbm_jax._problem import splitting
from lmbm_jax._problem.convex import Convex
from lmbm_jax._problem.layout import Layout, at_least_single, layout_of
from lmbm_jax._problem.tracing import Call, full_precision, trace
from lmbm_jax._problem.trees import Skeleton
from lmbm_jax._strategy import DENSE
from lmbm_jax._task import Value

PerSite = Float[Array, " sites"]


class Hints(NamedTuple):
    """What the author of an objective knows about it, and its program does not show."""

    max_dense: int = DENSE  # With more variables, no dense Hessian is formed, even to verify.


class Hinted(eqx.Module):
    """An objective with hints."""

    hints: ClassVar[Hints]

    def regularized(self, x0: Any) -> Callable[..., Any] | None:
        """Return a nearby function with the same kinks and a unique minimizer, if f may have many.

        The solver never minimizes it. It serves only for the derivatives of the solution.
        """
        return None


class Objective(eqx.Module):
    """The oracles of f. All its arrays are in `data`, so new values need no new compilation."""

    data: tuple[Array, ...]
    program: Program = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    value_dtype: np.dtype = eqx.field(static=True)  # as f returns it
    jac: bool = eqx.field(static=True)
    aux: Skeleton = eqx.field(static=True)
    hints: Hints = eqx.field(static=True, default=Hints(), kw_only=True)

    @property
    def epsilon(self) -> float:
        """Return the precision of the coarsest float type in x and f."""
        return max(float(jnp.finfo(each).eps) for each in (*self.layout.dtypes, self.value_dtype))

    @property
    def sites(self) -> int:
        return self.program.sites

    @property
    def is_penalty(self) -> bool:
        return False

    @property
    def has_separable_kinks(self) -> bool:
        return bool(self.program.separable_kinks)

    @property
    def has_curved_kinks(self) -> bool:
        """Return whether Newton steps can follow the kinks of some nonlinear function."""
        return self.is_smoothable and bool(self.program.curved)

    @property
    def is_smoothable(self) -> bool:
        """Return whether the smoothing rules reach every kink."""
        return not (self.jac or self.program.hidden)

    @property
    def suits_continuation(self) -> bool:
        """Return whether there are kinks to smooth, or none at all."""
        return self.sites > 0 or self.is_smoothable

    def outputs(self, x: Vector) -> tuple[Value, list[Array]]:
        """Return f as written, and the arrays of its aux."""
        value, *rest = self.program.as_written(self.layout.unpack(x), self.data)
        return _widened(value), rest[len(self.layout.shapes) if self.jac else 0 :]

    def alone(self) -> "Objective":
        """Return the objective without a penalty."""
        return self

    def own_value(self, x: Vector, value: Callable[[], Value]) -> Value:
        """Return the user's f at x. `value` gives the function that the iteration minimizes."""
        return value()

    def exact(self, x: Vector) -> tuple[Value, Vector]:
        """Return f and a subgradient."""
        if not self.jac:
            return self._differentiate(lambda x: (self.program.exact(x, self.data), None), x)[:2]
        value, *rest = self.program.as_written(self.layout.unpack(x), self.data)
        return _widened(value), self.layout.pack_gradient(rest[: len(self.layout.shapes)])

    def measure(self, x: Vector) -> tuple[Value, Vector, PerSite]:
        """Return f, a subgradient, and each site's distance from its kinks."""
        return self._differentiate(lambda x: self.program.measure(x, self.data), x)

    def smoothed(self, x: Vector, mu: PerSite) -> tuple[Value, Vector]:
        """Return f_μ and its gradient. If `mu` is shorter than the number of sites, it repeats."""
        return self._smoothed(x, mu, None)

    def shares(self, x: Vector, mu: PerSite) -> tuple[PerSite, ...]:
        with full_precision():
            return self.program.shares(self.layout.unpack(x), self.data, self.for_sites(mu))

    def smooth_part(self, x: Vector) -> Value | None:
        found = self.program.smooth_part(self.layout.unpack(x), self.data)
        return None if found is None else _widened(found)

    def least(self, x: Vector) -> Value | None:
        found = self.program.least(self.layout.unpack(x), self.data)
        return None if found is None else _widened(found)

    def constant(self, x: Vector) -> Value | None:
        found = self.program.constant(self.layout.unpack(x), self.data)
        return None if found is None else _widened(found)

    def has_bound(self, box: Box | None) -> bool:
        """Return whether the program may give a bound on the error, for suitable data."""
        found = None if self.jac else self.program.summands
        return found is not None and bool(found.squares or found.norms or box is not None)

    def bound(
        self, x: Vector, value: Value, gradient: Vector, mu: PerSite, gaps: PerSite, box: Box | None
    ) -> Bound:
        convex = Convex(self.program, self.layout, self.data, x)
        return convex.bound(value, gradient, self.for_sites(mu), gaps, box)

    def modulus(self, x: Vector) -> Vector:
        if not self.has_bound(None):
            return each(jnp.zeros_like, x)
        return Convex(self.program, self.layout, self.data, x).modulus()

    def on_kinks(self, x: Vector, radii: PerSite) -> Vector:
        """Move the variables within `radii` of their own kinks onto them, for polishing.

        This takes one Newton step on the squared distances, whose Hessian is diagonal.
        """
        if not self.has_separable_kinks:
            return x
        distances = partial(self.program.pin_distances, data=self.data, radii=self.for_sites(radii))

        def gradient(x: Vector) -> Vector:
            return self.layout.pack_gradient(jax.grad(distances)(self.layout.unpack(x)))

        def move(x: Array, slope: Array, curvature: Array) -> Array:
            y = x - ratio(slope, curvature)
            return jnp.where(jnp.abs(y) <= 8 * self.epsilon * jnp.abs(x), 0, y)

        return each(move, x, *jax.jvp(gradient, (x,), (each(jnp.ones_like, x),)))

    def gradient(self, x: Vector, smoothing: Smoothing | None) -> Vector:
        """Return the gradient whose Jacobian is the Hessian that `curvature` applies."""
        return (self.exact(x) if smoothing is None else self._smoothed(x, *smoothing))[1]

    def curvature(self, x: Vector, smoothing: Smoothing | None) -> Operator:
        """Return products with the primal-dual Hessian of f_μ, or for None with that of f.

        They are NaN if JAX cannot give them.
        """

        gradient = partial(self.gradient, smoothing=smoothing)
        try:
            product = jax.linearize(gradient, x)[1]
            if self.is_smoothable or "custom_lin" not in str(jax.make_jaxpr(product)(x)):
                return product
            pull_back = jax.vjp(gradient, x)[1]  # a `custom_vjp` has no forward mode
            jax.eval_shape(pull_back, x)
            return lambda v: pull_back(v)[0]
        except Exception:  # a callback, say, that `jax.grad` passes by a rule of the user's
            return lambda v: tuple(block * jnp.nan for block in v)

    def split(self, coupling: Any, x: Vector, smoothing: Smoothing | None) -> Split:
        """Return the band and low-rank parts of the Hessian of `curvature`, for a flat x."""
        mus, shares, slopes = None, jnp.zeros(0), None
        if smoothing is not None:
            (mus, shares), slopes = map(self.for_sites, smoothing[:2]), smoothing.slopes

        def run(x: Array, replaced: Callable[[Array], Array]) -> Array:
            leaves = self.layout.unpack((x,))
            return self.program.coupled(leaves, self.data, mus, shares, coupling, replaced, slopes)[
                0
            ]

        return splitting.split(run, x[0], coupling.size)

    def _smoothed(
        self, x: Vector, mu: PerSite, primal_dual: PerSite | None, slopes: Any = None
    ) -> tuple[Value, Vector]:
        primal_dual = None if primal_dual is None else self.for_sites(primal_dual)
        run = partial(
            self.program.smoothed, mus=self.for_sites(mu), primal_dual=primal_dual, slopes=slopes
        )
        return self._differentiate(lambda x: (run(x, self.data), None), x)[:2]

    def for_sites(self, mu: PerSite) -> PerSite:
        least = 2 * float(jnp.finfo(mu.dtype).tiny) ** 0.5
        return jnp.maximum(jnp.resize(mu, (self.sites,)), least)

    def _differentiate(
        self, run: Callable[[list[Array]], tuple[list[Any], Any]], x: Vector
    ) -> tuple[Value, Vector, Any]:
        def value_of(leaves: list[Array]) -> tuple[Array, Any]:
            outputs, extra = run(leaves)
            return outputs[0], extra

        leaves = self.layout.unpack(x)
        with full_precision():
            (value, extra), gradient = jax.value_and_grad(value_of, has_aux=True)(leaves)
        return _widened(value), self.layout.pack_gradient(gradient), extra


def as_given(call: Call, variables: Sequence[Array]) -> Objective:
    """Return the objective on the variables' own types."""
    program, data, value_dtype, aux = trace(call, variables)
    return Objective(data, program, layout_of(variables), value_dtype, call.jac, aux)


def widened(
    objective_on: Callable[[Sequence[Array]], Objective], variables: Sequence[Array]
) -> Objective | None:
    """Return the objective in float32, or None if x has no half precision or f rejects float32."""
    wide = [leaf.astype(at_least_single(leaf.dtype)) for leaf in variables]
    if all(a.dtype == b.dtype for a, b in zip(wide, variables, strict=True)):
        return None
    try:
        objective = objective_on(wide)
    except (TypeError, ValueError):  # a convolution, say, takes no mixed types
        return None
    return replace(objective, layout=replace(objective.layout, apart=layout_of(variables).apart))


def _widened(value: Array) -> Value:
    return jnp.asarray(value).astype(at_least_single(value.dtype))
