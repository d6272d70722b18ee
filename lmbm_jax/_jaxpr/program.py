"""A traced objective, and the ways to run it."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, Float

from lmbm_jax._jaxpr import curved, separable, summands
from lmbm_jax._jaxpr.coupling import Coupling
from lmbm_jax._jaxpr.equations import Listing, varying_axes
from lmbm_jax._jaxpr.facts import VARIABLE, analyze
from lmbm_jax._jaxpr.fingerprint import digest, program_key
from lmbm_jax._jaxpr.gaps import Shares
from lmbm_jax._jaxpr.graph import Facts, Graph, Node
from lmbm_jax._jaxpr.interpreter import Coupled, Interpreter, Spreads
from lmbm_jax._jaxpr.plan import Plan


class Program:
    """A static value, equal to any other reading of the same code on the same types.

    Every method takes `x`, the leaves of the variable, and `data`, the jaxpr's constants followed
    by its other inputs. Each gives the jaxpr's outputs, of which the first is the objective.

    Attributes:
        sites: the number of smoothed operations, each with its own smoothing parameter μ.
        kinks: the number of scalar kinks at those sites, counting each step of a scan.
        hidden: names of the operations that may hide kinks which no site smooths.
        is_read: False if reading failed, so that it all runs as written.
        outline: what was found, in a form that can be compared with another program's.
    """

    def __init__(self, listing: Listing, variables: int, nonnegative: tuple[int, ...] = ()) -> None:
        """Analyze a listing. `nonnegative` has the places of the constants that are never < 0."""
        self.listing, self._variables = listing, variables
        self._reading: tuple[Graph, Plan] | None = None
        self.graph: tuple[Graph, Plan] | None = None  # also if it has no rules
        self._code: Any = object()
        try:
            self._code = variables, nonnegative, program_key(listing, variables)
            self._read(nonnegative)
        except Exception as error:  # whatever `jax.grad` can differentiate must still run
            self._give_up(error)

    def _read(self, nonnegative: tuple[int, ...]) -> None:
        graph = Graph(self.listing)
        count = len(graph.inputs) - self._variables
        data = [Facts(lower=0.0) if index in nonnegative else Facts() for index in range(count)]
        analyze(graph, self.arrange([VARIABLE] * self._variables, data))
        plan = Plan(graph, graph.outputs[:1])
        self.sites, self.kinks, self.hidden = len(plan.sites), plan.kinks, tuple(plan.hidden)
        self.graph = graph, plan
        self._reading = self.graph if plan.has_rules(graph) else None
        self.is_read, self.outline = True, (self.hidden, plan.outline)
        self._seal()

    def _give_up(self, error: Exception) -> None:
        self.graph, self._reading, self.sites, self.kinks = None, None, 0, 0
        self.hidden = (f"a program that could not be read ({type(error).__name__}: {error})",)
        self.is_read, self.outline = False, None
        self._seal()

    def _seal(self) -> None:
        self._key = self._code, self.sites, self.hidden
        self._hash = hash(self._key)

    @functools.cached_property
    def digest(self) -> int:
        """Return a hash that is the same in every process."""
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
        """Run the program untouched, with JAX's own derivatives."""
        return self.listing(*self.arrange(x, data))

    def exact(self, x: Sequence[Any], data: Sequence[Any]) -> list[Any]:
        """Return the same values, with a finite subgradient at each kink."""
        return self._run(x, data)[0]

    def measure(
        self, x: Sequence[Any], data: Sequence[Any]
    ) -> tuple[list[Any], Float[Array, " sites"]]:
        """Run as `exact`, and also return each site's root mean square distance from its kinks."""
        outputs, spreads = self._run(x, data, measuring=True)
        scales = jnp.array([spreads[site].scale for site in range(self.sites)], dtype=float)
        scales, axes = lax.stop_gradient(scales), varying_axes(scales)
        return outputs, lax.pmax(scales, axes) if axes else scales

    def smoothed(
        self,
        x: Sequence[Any],
        data: Sequence[Any],
        mus: Float[Array, " sites"],
        *,
        primal_dual: Float[Array, " sites"] | None = None,
        slopes: Sequence[Array] | None = None,
    ) -> list[Any]:
        """Return the smoothed objective f_μ, which is twice differentiable and tends to f as μ → 0.

        With `primal_dual` it has the same value and gradient, but each site has that share of the
        primal-dual curvature, which suits a Newton step. `slopes` are added to those of the
        `curved` sites.
        """
        if jnp.shape(mus) != (self.sites,):
            raise ValueError(f"`mus` must have shape ({self.sites},), not {jnp.shape(mus)}.")
        held = lax.stop_gradient(jnp.asarray(mus))
        return self._run(x, data, mus=held, primal_dual=primal_dual, added=self._terms(slopes))[0]

    @functools.cached_property
    def curved(self) -> "list[curved.Curved]":
        return [] if self._reading is None else curved.find(*self._reading)

    def curved_arguments(
        self, x: Sequence[Any], data: Sequence[Any], mus: Float[Array, " sites"]
    ) -> tuple[tuple[Array, ...], Array]:
        """Return the nonlinear function at each of the `curved` sites, and then f_μ."""
        operands: dict[Node, Sequence[Array]] = {}
        outputs, _ = self._run(x, data, mus=mus, added=operands.__setitem__)
        return tuple(kink.argument(operands[kink.node]) for kink in self.curved), outputs[0]

    def _terms(self, slopes: Sequence[Array] | None) -> Callable[..., Array | None] | None:
        if slopes is None:
            return None
        pairs = zip(self.curved, slopes, strict=True)
        terms = {kink.node: functools.partial(kink.term, slope) for kink, slope in pairs}
        return lambda node, operands: terms[node](operands) if node in terms else None

    def coupled(
        self,
        x: Sequence[Any],
        data: Sequence[Any],
        mus: Float[Array, " sites"] | None,
        primal_dual: Float[Array, " sites"],
        coupling: Coupling,
        replaced: Callable[[Array], Array],
        slopes: Sequence[Array] | None = None,
    ) -> list[Any]:
        """Run as `smoothed`, or without `mus` as `exact`, and replace the coupling values."""
        assert self.graph is not None
        graph, plan = self.graph
        results, maxima = (frozenset(graph.nodes[at] for at in places) for places in coupling[:2])
        coupled = Coupled(results, maxima, replaced)
        added = self._terms(slopes)
        mode = Interpreter(plan, mus, primal_dual=primal_dual, coupled=coupled, added=added)
        return mode.run(graph, *self.arrange(x, data))[0]

    def shares(self, x: Sequence[Any], data: Sequence[Any], mus: Float[Array, " sites"]) -> Shares:
        """Return what each site of the smoothed objective adds to the duality gap at x."""
        zeros = Shares(*[jnp.zeros_like(mus)] * len(Shares._fields))
        if self._reading is None:
            return zeros

        def value(taps: Shares, x: Sequence[Any]) -> Array:
            return self._run(x, data, mus=mus, taps=taps)[0][0]

        # A hidden rule must see the same perturbed inputs as it does for the gradient.
        shares = jax.grad(value, (0, 1) if self.hidden else (0,))(zeros, x)[0]
        plan = self._reading[1]
        is_nested = jnp.array([node in plan.nested for node in plan.sites], bool)
        weight, off_kinks = (jnp.where(is_nested, 0, e) for e in (shares.weight, shares.off_kinks))
        return shares._replace(weight=weight, off_kinks=off_kinks)

    @functools.cached_property
    def separable_kinks(self) -> "list[separable.SeparableKink]":
        return [] if self._reading is None else separable.find(*self._reading)

    @functools.cached_property
    def summands(self) -> "summands.Summands | None":
        """Return the summands of f, if it has no hidden kink and each is convex or concave."""
        return None if self.graph is None or self.hidden else summands.find(*self.graph)

    @property
    def is_nested(self) -> bool:
        """Return whether f is nonlinear in the result of some site, and not known to be convex."""
        if self.graph is None or self.summands is not None:
            return False
        return not self.graph[1].nested.isdisjoint(self.graph[1].sites)

    @property
    def has_finite_hessian(self) -> bool:
        """Return whether f_μ is known to have a finite Hessian wherever its gradient is finite."""
        return self.graph is not None and not self.hidden and self.graph[1].is_twice_differentiable

    @property
    def variables(self) -> slice:
        """Return the places of x among the arguments of `listing`."""
        return slice(len(self.listing.constants), len(self.listing.constants) + self._variables)

    def smooth_part(self, x: Sequence[Any], data: Sequence[Any]) -> Array | None:
        """Return the objective without its kinked summands, if it has others beside them."""
        if self.graph is None or self.hidden:
            return None
        return summands.smooth_part(*self.graph, self.arrange(x, data))

    def constant(self, x: Sequence[Any], data: Sequence[Any]) -> Array | None:
        """Return the constant that the objective adds to its summands, if it shows one."""
        # Only the types of the summands are needed, but an effect inside one would still happen.
        if self.graph is None or (self.hidden and any(e.effects for e in self.listing.equations)):
            return None
        return summands.constant(*self.graph, self.arrange(x, data), self.variables)

    def least(self, x: Sequence[Any], data: Sequence[Any]) -> Array | None:
        """Return a lower bound on the objective, if its summands give one."""
        if self.graph is None or self.hidden:
            return None
        return summands.least(*self.graph, self.arrange(x, data), self.variables)

    def pin_distances(
        self, x: Sequence[Any], data: Sequence[Any], radii: Float[Array, " sites"]
    ) -> Array:
        """Return the sum of squared distances from the separable kinks within `radii`."""
        assert self._reading is not None
        return separable.squared_distances(
            *self._reading, self.separable_kinks, self.arrange(x, data), radii
        )

    def _run(self, x: Sequence[Any], data: Sequence[Any], **mode: Any) -> tuple[list[Any], Spreads]:
        if self._reading is None:
            return self.as_written(x, data), {}
        graph, plan = self._reading
        return Interpreter(plan, **mode).run(graph, *self.arrange(x, data))

    def arrange(self, x: Sequence[Any], data: Sequence[Any]) -> list[Any]:
        """Return the arguments of `listing`."""
        constants = len(self.listing.constants)
        return [*data[:constants], *x, *data[constants:]]


def read(closed_jaxpr: core.ClosedJaxpr, variables: int) -> Program:
    """Read a jaxpr whose first `variables` inputs are the leaves of x. Reading never fails."""
    return Program(Listing(closed_jaxpr), variables).validated()
