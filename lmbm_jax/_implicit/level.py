"""A smoothed copy with its barrier, and the point near which it is least."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._bounds.barrier import Barrier
from lmbm_jax._bounds.box import Box, Free, restrict
from lmbm_jax._linalg import vector
from lmbm_jax._linalg.conjugate import Operator
from lmbm_jax._linalg.vector import Scalar, Vector, each
from lmbm_jax._problem.objective import Objective, PerSite
from lmbm_jax._task import Value


class Inputs(NamedTuple):
    """What a copy depends on, or changes of that. None stands for what stays."""

    data: tuple[Array | None, ...]
    box: Box | None
    held: Vector | None  # an addition to the variables that bounds hold


class Level(NamedTuple):
    x: Vector
    widths: PerSite
    weight: Scalar  # of the barrier
    reach: Scalar

    def barrier(self, box: Box | None) -> Barrier | None:
        return box and Barrier(box, self.weight, self.reach)

    def gradient(self, objective: Objective, box: Box | None) -> Vector:
        gradient = objective.smoothed(self.x, self.widths)[1]
        if (barrier := self.barrier(box)) is None:
            return gradient
        return each(jnp.add, gradient, barrier.gradient(self.x))

    def hessian(self, objective: Objective, box: Box | None) -> Operator:
        """The true one, since a wider curvature would give another derivative."""
        return jax.linearize(lambda x: self._replace(x=x).gradient(objective, box), self.x)[1]

    def linearized(
        self, objective: Objective, box: Box | None, changing: Inputs
    ) -> Callable[[Inputs, Vector], Vector]:
        """The change of the gradient, for changes of the inputs and of x.

        In one pass, a kink's input cancels before the curvature can magnify its rounding.
        """

        def gradient(inputs: Inputs, x: Vector) -> Vector:
            moved = self._replace(x=_with_held(x, inputs))
            return moved.gradient(_with_data(objective, inputs), _filled(inputs.box, box))

        return jax.linearize(gradient, self._inputs(objective, box, changing), self.x)[1]

    def slope(self, objective: Objective, change: Inputs) -> Value:
        """The change of the copy's value, while the free variables stay."""
        change = change._replace(box=None)
        inputs = self._inputs(objective, None, change)
        return jax.jvp(lambda i: self._value(objective, i, self.x), (inputs,), (change,))[1]

    def slopes(self, objective: Objective, changing: Inputs, free: Free | None) -> Vector:
        """Of the copy's value, in each array that changes."""
        inputs = self._inputs(objective, None, changing._replace(box=None))
        data, _, held = jax.grad(lambda i: self._value(objective, i, self.x))(inputs)
        if held is not None:
            held = vector.subtract(held, restrict(free, held))
        return tuple(jax.tree.leaves((data, held)))

    def bend(self, objective: Objective, change: Inputs, move: Vector) -> Value:
        """The second derivative of the copy, along changes of the inputs and of x."""
        change = change._replace(box=None)

        def slope(*at: Any) -> Value:
            return jax.jvp(partial(self._value, objective), at, (change, move))[1]

        return jax.jvp(slope, (self._inputs(objective, None, change), self.x), (change, move))[1]

    def _value(self, objective: Objective, inputs: Inputs, x: Vector) -> Value:
        return _with_data(objective, inputs).smoothed(_with_held(x, inputs), self.widths)[0]

    def _inputs(self, objective: Objective, box: Box | None, changing: Inputs) -> Inputs:
        values = Inputs(objective.data, box, vector.zeros_like(self.x))
        return jax.tree.map(lambda a, b: a if a is None else b, changing, values, is_leaf=_is_none)


def shrinkage(epsilon: float) -> int:
    """The factor between the widths of two levels in a row."""
    return 8 if epsilon < 1e-10 else 4


def work(move: Vector, force: Vector) -> Scalar:
    """Σ|moveᵢ · forceᵢ|, a size that the units of the variables drop out of."""
    return vector.total(lambda a, b: jnp.sum(jnp.abs(a * b)), move, force)


def _with_data(objective: Objective, inputs: Inputs) -> Objective:
    return replace(objective, data=_filled(inputs.data, objective.data))


def _with_held(x: Vector, inputs: Inputs) -> Vector:
    return x if inputs.held is None else each(jnp.add, x, inputs.held)


def _filled(tree: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: b if a is None else a, tree, otherwise, is_leaf=_is_none)


def _is_none(leaf: Any) -> bool:
    return leaf is None
