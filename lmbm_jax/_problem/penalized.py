"""f with an exact penalty for its constraints, traced as one program.

A side of a row adds max(0, weight · excess). With the weight inside, every row's kink is in the
units of f, so one width suits all the rows of a constraint. The weights are data, and change from
round to round without compiling.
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

from lmbm_jax._linalg.vector import Vector, each
from lmbm_jax._problem import constraints as constraining
from lmbm_jax._problem import terms as penalties
from lmbm_jax._problem import tracing
from lmbm_jax._problem.constraints import Constraint, Ends, Roster, Sided, Signs
from lmbm_jax._problem.layout import at_least_single, layout_of
from lmbm_jax._problem.objective import Objective, PerSite
from lmbm_jax._problem.terms import Look, Softness, Terms
from lmbm_jax._problem.tracing import Call
from lmbm_jax._problem.trees import Skeleton, snapshot, with_arrays
from lmbm_jax._task import Value


class Penalized(Objective):
    """`data` ends with the limits, the weights, and the share of f.

    The program's outputs are the sum, f, the excesses, and the arrays of aux.
    """

    is_valid: Array
    softness: Softness | None  # only `exact` heeds it
    signs: Signs = eqx.field(static=True)
    roster: Roster = eqx.field(static=True)

    @property
    def limits(self) -> Sided:
        return self._parts[1]

    @property
    def _parts(self) -> tuple[tuple[Array, ...], Sided, Sided, Array]:
        return _split(self.data, len(self.signs))

    @property
    def suits_continuation(self) -> bool:
        return not self.jac and super().suits_continuation

    @property
    def is_affine(self) -> tuple[bool, ...]:
        """For each constraint."""
        return self.program.is_affine[2 : 2 + len(self.signs)]

    def with_terms(self, terms: Terms) -> "Penalized":
        data = (*self._parts[0], *self.limits, *terms.weights, terms.share)
        return replace(self, data=data, softness=terms.softness)

    def look(self, x: Vector) -> tuple[Look, list[Array]]:
        """f and the constraints as written, and the arrays of aux."""
        outputs = self.program.as_written(self.layout.unpack(x), self.data)
        return self._look(outputs), outputs[2 + len(self.signs) :]

    def outputs(self, x: Vector) -> tuple[Value, list[Array]]:
        return super().outputs(x)[0], []

    def alone(self) -> "Penalized":
        _, _, weights, share = self._parts
        zeros = each(jnp.zeros_like, weights)
        return self.with_terms(Terms(jnp.ones_like(share), zeros, Softness(zeros, zeros)))

    def own_value(self, x: Vector, value: Callable[[], Value]) -> Value:
        return self.look(x)[0].value

    def exact(self, x: Vector) -> tuple[Value, Vector]:
        def run(leaves: list[Array]) -> tuple[list[Any], None]:
            outputs = self.program.exact(leaves, self.data)
            if self.softness is None:
                return outputs, None
            _, _, weights, share = self._parts
            terms = Terms(share, weights, self.softness)
            return [penalties.penalized(terms, self._look(outputs))], None

        return self._differentiate(run, x)[:2]

    def multipliers(self, x: Vector, step: Vector, mu: PerSite) -> tuple[Array, ...]:
        """The weights times the smoothed slopes, which is how a copy answers a move of the ends.

        The slopes at x are as rough as x is beside the mu. Carried along a Newton step to
        first order, as a primal-dual method would, they balance the slope of f.
        """
        (own, _, weights, share), mu = self._parts, self._for_sites(mu)

        def value(limits: Sided, x: Vector) -> Array:
            data = (*own, *limits, *weights, share)
            return self.program.smoothed(self.layout.unpack(x), data, mu, primal_dual=True)[0]

        def slopes_at(x: Vector) -> Sided:
            """Also in x, since forward mode can pass the stiff terms only after reverse mode."""
            return jax.grad(value, (0, 1))(self.limits, x)[0]

        if self.is_smoothable:
            slopes = each(jnp.add, *jax.jvp(slopes_at, (x,), (step,)))
        else:  # there may be no forward mode
            slopes = slopes_at(x)
        pulls = penalties.signed(self.signs, each(lambda s: -s.astype(x[0].dtype), slopes))
        pulls = each(lambda pull: jnp.where(jnp.isfinite(pull), pull, 0), pulls)
        return penalties.signed(self.signs, penalties.by_side(self.signs, pulls))

    def _look(self, outputs: list[Any]) -> Look:
        value = jnp.asarray(outputs[1]).astype(at_least_single(self.value_dtype))
        return Look(value, tuple(outputs[2 : 2 + len(self.signs)]))


def penalized(
    constraints: Sequence[Constraint], roster: Roster, call: Call, variables: Sequence[Array]
) -> Penalized:
    layout, funs = layout_of(variables), [rule.fun for rule in constraints]
    ends = _ends_of(constraints, roster, call, variables)
    weights = [np.ones(limit.shape, layout.dtype) for limit in ends.limits]
    tail = *ends.limits, *weights, np.ones((), layout.dtype)
    function = partial(_sum, ends.signs, roster.names, layout.dtype, call.has_aux, call.jac)
    whole = Call(function, call.frame, (call.f, call.args, funs, *map(snapshot, tail)), True, False)
    program, data, value_dtype, aux = tracing.trace(whole, variables)
    inner = aux.structure.children()[-1]
    aux = Skeleton(inner, aux.leaves[len(aux.leaves) - inner.num_leaves :])
    is_valid = snapshot(ends.is_valid)
    return Penalized(
        data, program, layout, value_dtype, call.jac, aux, is_valid, None, ends.signs, roster
    )


def _split(data: tuple[Array, ...], count: int) -> tuple[tuple[Array, ...], Sided, Sided, Array]:
    """The user's own data, then the limits and weights of so many constraints, and the share."""
    return (
        data[: -2 * count - 1],
        data[-2 * count - 1 : -count - 1],
        data[-count - 1 : -1],
        data[-1],
    )


def _ends_of(
    constraints: Sequence[Constraint], roster: Roster, call: Call, variables: Sequence[Array]
) -> Ends:
    def shapes(inputs: list[Array], skeleton: Skeleton) -> list[Any]:
        def values(variables: list[Array], inputs: list[Array]) -> list[Array]:
            funs, frame, args = skeleton.fill(inputs)
            return _values(funs, roster.names, frame.fill(variables), args)

        return jax.eval_shape(values, list(variables), inputs)

    values = with_arrays(([rule.fun for rule in constraints], call.frame, call.args), shapes)
    pairs = [(rule.lower, rule.upper) for rule in constraints]
    return constraining.ends_of(pairs, roster.names, values)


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
    values = _values(funs, names, x, args)
    excess = [_excess(*row).astype(dtype) for row in zip(signs, values, limits, strict=True)]
    wide = at_least_single(value.dtype)
    total = share.astype(wide) * value.astype(wide)
    for weight, rows in zip(weights, excess, strict=True):
        total += jnp.sum(lax.max(weight * rows, np.zeros((), dtype))).astype(wide)
    return total.astype(value.dtype), (value, excess, aux)


def _excess(signs: tuple[int, ...], value: Array, limits: Array) -> Array:
    if len(signs) == 1:
        return (value if signs[0] > 0 else -value)[None] - limits
    # Equal ends move together, so that an equality has derivatives in them.
    is_equal = limits[0] == -limits[1]
    both = jnp.where(is_equal[None], limits, 0) / 2
    limits = jnp.where(is_equal[None], both - both[::-1], limits)
    return jnp.stack([value, -value]) - limits
