"""f is evaluated only at points that a caller can reach by adding an update to its parameters.

In floating point, p + (y − p) need not be y. So f is evaluated at that sum in place of y, and what
the method knows about its new iterate holds for the caller's, with no further evaluation.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._bounds import box as boxes
from lmbm_jax._bounds.box import Box
from lmbm_jax._continuation.state import Smoothing
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Vector
from lmbm_jax._problem.objective import Objective, PerSite
from lmbm_jax._task import Value


class Reachable(Objective):
    """An objective that first moves its argument to the nearest point that can be reached."""

    origin: list[Array]
    box: Box | None

    def updates_to(self, x: Vector) -> list[Array]:
        """Return x − origin in each leaf's own type, rounded so that the sum stays in the box."""
        updates = [y - p for y, p in zip(self.layout.unpack(x), self.origin, strict=True)]
        # Without the barrier, XLA may skip the rounding to half precision.
        updates = lax.optimization_barrier(updates)
        if self.box is None:
            return updates
        reached = self._sum(updates)
        inward = vector.each(jnp.sign, vector.subtract(boxes.clip(self.box, reached), reached))
        return [
            jnp.where(side == 0, u, jnp.nextafter(u, side * jnp.finfo(u.dtype).max))
            for u, side in zip(updates, self.layout.unpack(inward), strict=True)
        ]

    def nearest(self, x: Vector) -> Vector:
        # From outside a narrow box, no sum may lie inside it.
        return boxes.clip(self.box, self._sum(self.updates_to(x)))

    def _sum(self, updates: list[Array]) -> Vector:
        sums = [p + u for p, u in zip(self.origin, updates, strict=True)]
        return self.layout.pack(lax.optimization_barrier(sums))

    def outputs(self, x: Vector) -> tuple[Value, list[Array]]:
        return super().outputs(self.nearest(x))

    def exact(self, x: Vector) -> tuple[Value, Vector]:
        return super().exact(self.nearest(x))

    def measure(self, x: Vector) -> tuple[Value, Vector, PerSite]:
        return super().measure(self.nearest(x))

    def smoothed(self, x: Vector, mu: PerSite) -> tuple[Value, Vector]:
        return super().smoothed(self.nearest(x), mu)

    def shares(self, x: Vector, mu: PerSite) -> tuple[PerSite, ...]:
        return super().shares(self.nearest(x), mu)

    def curvature(self, x: Vector, smoothing: Smoothing | None) -> Operator:
        return super().curvature(self.nearest(x), smoothing)


def reachable_from(origin: list[Array], objective: Objective, box: Box | None) -> Reachable:
    fields = {field.name: getattr(objective, field.name) for field in dataclasses.fields(objective)}
    return Reachable(**fields, origin=origin, box=box)
