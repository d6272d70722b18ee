"""A traced objective, and the ways to run it."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from lmbm_jax._jaxpr import pins
from lmbm_jax._jaxpr.equations import Listing
from lmbm_jax._jaxpr.facts import VARIABLE, analyze
from lmbm_jax._jaxpr.fingerprint import digest, listing_key
from lmbm_jax._jaxpr.gaps import Shares
from lmbm_jax._jaxpr.graph import Facts, Graph
from lmbm_jax._jaxpr.interpreter import Interpreter, Spreads
from lmbm_jax._jaxpr.plan import Plan


class Program:
    """A static value, equal to any other reading of the same code on the same types.

    Every method takes `x`, the leaves of the variable, and `data`, the jaxpr's constants followed
    by its other inputs. Each gives the jaxpr's outputs, of which the first is the objective.

    Attributes:
        sites: the number of smoothed operations, each with its own smoothing parameter μ.
        kinks: the number of scalar kinks at those sites, counting each step of a scan.
        hidden: names of the operations that may hide kinks which no site smooths.
        is_affine: for each output, whether it is known to be affine in x.
        is_read: False if reading failed, so that it all runs as written.
        outline: what was found, in a form that can be compared with another program's.
    """

    def __init__(self, listing: Listing, variables: int, nonnegative: tuple[int, ...] = ()) -> None:
        """`nonnegative` has the places of the constants that will never be below 0."""
        self.listing, self._variables = listing, variables
        self._reading: tuple[Graph, Plan] | None = None
        self._code: Any = object()
        self.is_affine = (False,) * len(listing.outputs)
        try:
            self._code = variables, nonnegative, listing_key(listing)
            self._read(nonnegative)
        except Exception as error:  # whatever `jax.grad` can differentiate must still run
            self._give_up(error)

    def _read(self, nonnegative: tuple[int, ...]) -> None:
        graph = Graph(self.listing)
        count = len(graph.inputs) - self._variables
        data = [Facts(lower=0.0) if index in nonnegative else Facts() for index in range(count)]
        analyze(graph, self.arrange([VARIABLE] * self._variables, data))
        self.is_affine = tuple(node.facts.affine for node in graph.outputs)
        plan = Plan(graph, graph.outputs[:1])
        self.sites, self.kinks, self.hidden = len(plan.sites), plan.kinks, tuple(plan.hidden)
        self._reading = (graph, plan) if plan.has_rules(graph) else None
        self.is_read, self.outline = True, (self.hidden, plan.outline)
        self._seal()

    def _give_up(self, error: Exception) -> None:
        self._reading, self.sites, self.kinks = None, 0, 0
        self.hidden = (f"a program that could not be read ({type(error).__name__}: {error})",)
        self.is_read, self.outline = False, None
        self._seal()

    def _seal(self) -> None:
        self._key = self._code, self.sites, self.hidden
        self._hash = hash(self._key)

    @functools.cached_property
    def digest(self) -> int:
        """As a hash, but the same in every process."""
        return digest(self._code)

    def validated(self) -> "Program":
        """Return this program, or one that runs as written if the rules fail on these types."""
        if self._reading is None:
            return self
        avals = [each.aval for each in self.listing.constants + self.listing.inputs]
        start, end = len(self.listing.constants), len(self.listing.constants) + self._variables
        try:
            self._validate(avals[start:end], avals[:start] + avals[end:])
        except Exception as error:
            unread = copy.copy(self)
            unread._give_up(error)
            return unread
        return self

    def _validate(self, x: Sequence[Any], data: Sequence[Any]) -> None:
        # Under explicit sharding, a derivative can be ill-typed where the value is not.
        sharded = any(each.sharding.mesh.explicit_axes for each in (*x, *data))

        def both_functions(x: Sequence[Any], data: Sequence[Any]) -> None:
            for function in (
                lambda x: self.measure(x, data)[0][0],
                lambda x: self.smoothed(x, data, jnp.ones(self.sites))[0],
            ):
                (jax.grad(function) if sharded else function)(x)

        jax.eval_shape(both_functions, x, data)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Program) and self._hash == other._hash and self._key == other._key

    def __repr__(self) -> str:
        return f"Program(sites={self.sites}, kinks={self.kinks}, hidden={self.hidden})"

    def as_written(self, x: Sequence[Any], data: Sequence[Any]) -> list[Any]:
        """The program untouched, with JAX's own derivatives."""
        return self.listing(*self.arrange(x, data))

    def exact(self, x: Sequence[Any], data: Sequence[Any]) -> list[Any]:
        """The same values, with a finite subgradient at each kink."""
        return self._run(x, data)[0]

    def measure(
        self, x: Sequence[Any], data: Sequence[Any]
    ) -> tuple[list[Any], Float[Array, " sites"]]:
        """As `exact`, with each site's root mean square distance from its kinks, in its units."""
        outputs, spreads = self._run(x, data, measuring=True)
        scales = jnp.array([spreads[site].scale for site in range(self.sites)], dtype=float)
        return outputs, lax.stop_gradient(scales)

    def smoothed(
        self,
        x: Sequence[Any],
        data: Sequence[Any],
        mus: Float[Array, " sites"],
        *,
        primal_dual: bool = False,
    ) -> list[Any]:
        """Return the smoothed objective f_μ, which is twice differentiable and tends to f with μ.

        With `primal_dual` it has the same value and gradient, but the primal-dual curvature, which
        suits a Newton step.
        """
        if jnp.shape(mus) != (self.sites,):
            raise ValueError(f"`mus` must have shape ({self.sites},), not {jnp.shape(mus)}.")
        return self._run(x, data, mus=lax.stop_gradient(jnp.asarray(mus)), primal_dual=primal_dual)[
            0
        ]

    def shares(self, x: Sequence[Any], data: Sequence[Any], mus: Float[Array, " sites"]) -> Shares:
        """Return what each site of the smoothed objective adds to the duality gap at x."""
        zeros = Shares(*[jnp.zeros_like(mus)] * 3)
        if self._reading is None:
            return zeros
        shares = jax.grad(lambda taps: self._run(x, data, mus=mus, taps=taps)[0][0])(zeros)
        plan = self._reading[1]
        is_nested = jnp.array([node in plan.nested for node in plan.sites], bool)
        return shares._replace(weight=jnp.where(is_nested, 0, shares.weight))

    @functools.cached_property
    def pins(self) -> "list[pins.Pin]":
        return [] if self._reading is None else pins.find(*self._reading)

    def pin_distances(
        self, x: Sequence[Any], data: Sequence[Any], radii: Float[Array, " sites"]
    ) -> Array:
        """Return the sum of squared distances from the pins within `radii`. There must be pins."""
        assert self._reading is not None
        return pins.squared_distances(*self._reading, self.pins, self.arrange(x, data), radii)

    def _run(self, x: Sequence[Any], data: Sequence[Any], **mode: Any) -> tuple[list[Any], Spreads]:
        if self._reading is None:
            return self.as_written(x, data), {}
        graph, plan = self._reading
        return Interpreter(plan, **mode).run(graph, *self.arrange(x, data))

    def arrange(self, x: Sequence[Any], data: Sequence[Any]) -> list[Any]:
        """The arguments of `listing`."""
        constants = len(self.listing.constants)
        return [*data[:constants], *x, *data[constants:]]


def read(closed_jaxpr: core.ClosedJaxpr, variables: int) -> Program:
    """Read a jaxpr whose first `variables` inputs are the leaves of x. Reading never fails."""
    return Program(Listing(closed_jaxpr), variables).validated()
