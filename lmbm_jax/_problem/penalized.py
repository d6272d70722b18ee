"""f and the exact ℓ1 penalty of its constraints are traced as one program.

A side of a row adds max(0, weight · residual); see Nocedal and Wright (2006), section 17.2. With
the weight inside, every row's kink is in the units of f, so one μ suits all the rows of a
constraint. The weights are data, so they change between penalty iterations without compiling.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lmbm_jax._continuation.state import Smoothing
from lmbm_jax._linalg.vector import Vector, each
from lmbm_jax._problem import constraints as constraining
from lmbm_jax._problem import terms as penalties
from lmbm_jax._problem import tracing
from lmbm_jax._problem.blocks import Blocks, blocks_of
from lmbm_jax._problem.constraints import Constraint, ConstraintBounds, ConstraintTree, Sided, Signs
from lmbm_jax._problem.layout import at_least_single, layout_of
from lmbm_jax._problem.objective import Objective
from lmbm_jax._problem.terms import Augmentation, Terms, Values
from lmbm_jax._problem.tracing import Call
from lmbm_jax._problem.trees import Skeleton, snapshot, with_arrays
from lmbm_jax._task import Value


class Penalized(Objective):
    """The exact penalty function. `data` ends with the limits, the weights, and the factor of f.

    The program's outputs are the sum, f, the residuals, and the arrays of aux. Limits, weights,
    residuals and multipliers have one array for each of the `blocks`.
    """

    is_valid: Array
    augmentation: Augmentation | None  # only `exact` uses it
    signs: Signs = eqx.field(static=True)
    tree: ConstraintTree = eqx.field(static=True)
    blocks: Blocks = eqx.field(static=True)

    @property
    def is_penalty(self) -> bool:
        return True

    @property
    def limits(self) -> Sided:
        return self._parts[1]

    @property
    def _parts(self) -> tuple[tuple[Array, ...], Sided, Sided, Array]:
        return _split(self.data, len(self.signs))

    @property
    def suits_continuation(self) -> bool:
        return not self.jac and super().suits_continuation

    def with_terms(self, terms: Terms) -> "Penalized":
        data = (*self._parts[0], *self.limits, *terms.weights, terms.share)
        return replace(self, data=data, augmentation=terms.augmentation)

    def recalled(self, x: Vector) -> tuple[Values, int]:
        """Return the values at a point already evaluated, and the number of calls this takes."""
        return self.values(x)[0], 1

    def values(self, x: Vector) -> tuple[Values, list[Array]]:
        """Return f and the constraints as written, and the arrays of aux."""
        outputs = self.program.as_written(self.layout.unpack(x), self.data)
        return self._values_from(outputs), outputs[2 + len(self.signs) :]

    def outputs(self, x: Vector) -> tuple[Value, list[Array]]:
        return super().outputs(x)[0], []

    def alone(self) -> "Penalized":
        _, _, weights, share = self._parts
        zeros = each(jnp.zeros_like, weights)
        return self.with_terms(Terms(jnp.ones_like(share), zeros, Augmentation(zeros, zeros)))

    def own_value(self, x: Vector, value: Callable[[], Value]) -> Value:
        return self.values(x)[0].value

    def exact(self, x: Vector) -> tuple[Value, Vector]:
        def run(leaves: list[Array]) -> tuple[list[Any], None]:
            outputs = self.program.exact(leaves, self.data)
            if self.augmentation is None:
                return outputs, None
            _, _, weights, share = self._parts
            terms = Terms(share, weights, self.augmentation)
            return [penalties.penalized(terms, self._values_from(outputs))], None

        return self._differentiate(run, x)[:2]

    def multipliers(self, x: Vector, step: Vector, smoothing: Smoothing) -> tuple[Array, ...]:
        """Estimate the multipliers by the derivatives of f_μ in the bounds of the constraints.

        These are the weights times the smoothed slopes, whose error is that of x relative to μ.
        Extrapolated to first order along a Newton step, as in a primal-dual method, they balance
        the gradient of f.
        """
        (own, _, weights, share), (mu, shares) = self._parts, map(self.for_sites, smoothing[:2])

        def value(limits: Sided, x: Vector) -> Array:
            data = (*own, *limits, *weights, share)
            return self.program.smoothed(self.layout.unpack(x), data, mu, primal_dual=shares)[0]

        def slopes_at(x: Vector) -> Sided:
            """Take the gradient in x too: the primal-dual terms need reverse mode first."""
            return jax.grad(value, (0, 1))(self.limits, x)[0]

        if self.is_smoothable:
            slopes = each(jnp.add, *jax.jvp(slopes_at, (x,), (step,)))
        else:  # there may be no forward mode
            slopes = slopes_at(x)
        estimates = penalties.signed(self.signs, each(lambda s: -s.astype(x[0].dtype), slopes))
        estimates = each(lambda estimate: jnp.where(jnp.isfinite(estimate), estimate, 0), estimates)
        return penalties.signed(self.signs, penalties.by_side(self.signs, estimates))

    def _values_from(self, outputs: list[Any]) -> Values:
        value = jnp.asarray(outputs[1]).astype(at_least_single(self.value_dtype))
        return Values(value, tuple(outputs[2 : 2 + len(self.signs)]))


def penalized(
    constraints: Sequence[Constraint], tree: ConstraintTree, call: Call, variables: Sequence[Array]
) -> Penalized:
    layout, funs = layout_of(variables), [rule.fun for rule in constraints]
    bounds = _bounds_of(constraints, tree, call, variables)
    blocks = blocks_of(bounds)
    bounds = blocks.bounds(bounds)
    weights = [np.ones(limit.shape, layout.dtype) for limit in bounds.limits]
    tail = *bounds.limits, *weights, np.ones((), layout.dtype)
    function = partial(_sum, bounds.signs, blocks, tree.names, layout.dtype, call.has_aux, call.jac)
    whole = Call(function, call.frame, (call.f, call.args, funs, *map(snapshot, tail)), True, False)
    program, data, value_dtype, aux = tracing.trace(whole, variables)
    inner = aux.structure.children()[-1]
    aux = Skeleton(inner, aux.leaves[len(aux.leaves) - inner.num_leaves :])
    is_valid = snapshot(bounds.is_valid)
    objective = data, program, layout, value_dtype, call.jac, aux
    return Penalized(*objective, is_valid, None, bounds.signs, tree, blocks)


def _split(data: tuple[Array, ...], count: int) -> tuple[tuple[Array, ...], Sided, Sided, Array]:
    """Split the data into the user's own, the limits, the weights, and the factor of f."""
    return (
        data[: -2 * count - 1],
        data[-2 * count - 1 : -count - 1],
        data[-count - 1 : -1],
        data[-1],
    )


def _bounds_of(
    constraints: Sequence[Constraint], tree: ConstraintTree, call: Call, variables: Sequence[Array]
) -> ConstraintBounds:
    def shapes(inputs: list[Array], skeleton: Skeleton) -> list[Any]:
        def values(variables: list[Array], inputs: list[Array]) -> list[Array]:
            funs, frame, args = skeleton.fill(inputs)
            return _values(funs, tree.names, frame.fill(variables), args)

        return jax.eval_shape(values, list(variables), inputs)

    values = with_arrays(([rule.fun for rule in constraints], call.frame, call.args), shapes)
    pairs = [(rule.lower, rule.upper) for rule in constraints]
    return constraining.bounds_of(pairs, tree.names, values)


def _values(funs: Sequence[Any], names: Sequence[str], x: Any, args: tuple) -> list[Array]:
    values = []
    for fun, name in zip(funs, names, strict=True):
        try:
            value = fun(x, *args)
        except Exception as error:
            error.add_note(
                f"This is the function of `{name}`. lmbm_jax traces it as fun(x, *args), with the "
                "same `args` as `f`."
            )
            raise
        value = constraining.checked_value(value, name)
        values.append(value.astype(at_least_single(value.dtype)))
    return values


def _sum(
    signs: Signs,
    blocks: Blocks,
    names: Sequence[str],
    dtype: np.dtype,
    has_aux: bool,
    jac: bool,
    x: Any,
    f: Callable[..., Any],
    args: tuple,
    funs: Sequence[Any],
    *tail: Array,
) -> tuple[Array, Any]:
    _, limits, weights, share = _split(tail, len(signs))
    value, aux = tracing.value_of(f, x, args, has_aux, jac)
    values = blocks.joined(_values(funs, names, x, args))
    residual = [_residual(*row).astype(dtype) for row in zip(signs, values, limits, strict=True)]
    wide = at_least_single(value.dtype)
    total = share.astype(wide) * value.astype(wide)
    for weight, rows in zip(weights, residual, strict=True):
        # The magnitude shows that the penalty of a convex constraint is convex.
        total += jnp.sum(lax.max(jnp.abs(weight) * rows, np.zeros((), dtype))).astype(wide)
    return total.astype(value.dtype), (value, residual, aux)


def _residual(signs: tuple[int, ...], value: Array, limits: Array) -> Array:
    if len(signs) == 1:
        return (value if signs[0] > 0 else -value)[None] - limits
    # Equal bounds vary together, so that an equality has derivatives in them.
    is_equal = limits[0] == -limits[1]
    both = jnp.where(is_equal[None], limits, 0) / 2
    limits = jnp.where(is_equal[None], both - both[::-1], limits)
    return jnp.stack([value, -value]) - limits
