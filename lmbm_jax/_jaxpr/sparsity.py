"""The sparsity pattern of the Hessian follows from which variables meet in nonlinear operations.

Each value gets a sparse matrix, with a row for each of its entries and a column for each variable.
The analysis gives up as soon as a row is too long for a band, so a dense program costs little.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from scipy import sparse

from lmbm_jax._jaxpr import tables
from lmbm_jax._jaxpr.equations import Listing, bind, unpack

Rows = Any  # a `sparse.csr_array`, whose own annotations do not follow its formats

# The most entries of a kernel whose convolution is followed.
_TAPS = 256
_BODIES = ("jaxpr", "call_jaxpr")
_CALLS = (
    "checkpoint",
    "closed_call",
    "core_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "jit",
    "remat2",
)
_SUMMING = ("add", "add_any", "convert_element_type", "neg", "select_n", "stop_gradient", "sub")
_CURVING = tables.ELEMENTWISE | {"and", "clamp", "is_finite", "not", "or", "sign"}
_CURVING |= {"eq", "ge", "gt", "le", "lt", "ne"}
_SCATTERS = ("scatter", "scatter-add", "scatter-sub", "scatter_add")


class NoBand(Exception):
    """The pattern is too full, or an operation is not followed."""


class Value(NamedTuple):
    rows: Rows  # None if it does not depend on x
    known: Callable[[], Any]  # computes it, if it is wanted as an index


def unknown() -> None:
    return None


class Reader:
    """A pass that builds the pattern. At most `longest` variables may meet in one operation."""

    def __init__(self, size: int, longest: int) -> None:
        self._identity: Rows = sparse.eye_array(size, dtype=bool, format="csr")
        self.pattern, self.longest = self._identity, longest
        self.most = 4 * size * min(longest, 64)  # entries of any matrix
        self._curved: Rows | None = None

    def variables(self, places: range) -> Value:
        return Value(self._identity[places.start : places.stop], unknown)

    def run(self, listing: Listing, inputs: list[Value], wanted: Sequence[Any]) -> list[Value]:
        values = dict(zip(listing.constants + listing.inputs, inputs, strict=True))

        def look_up(atom: Any) -> Value:
            return Value(None, lambda: atom.val) if isinstance(atom, core.Literal) else values[atom]

        for equation in _live(listing, wanted):
            results = self.apply(equation, list(map(look_up, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(look_up, wanted))

    def apply(self, equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if all(each.rows is None for each in inputs):
            return _constants(equation, inputs)
        if name in _CALLS:
            body = next(equation.params[key] for key in _BODIES if key in equation.params)
            constants = [Value(None, lambda each=each: each) for each in unpack(body)[1]]
            return self.run(Listing(body), constants + inputs, Listing(body).outputs)
        if name not in _SUMMING and (name in tables.REARRANGING or name == "gather"):
            return [Value(rows, unknown) for rows in self._rearranged(equation, inputs)]
        return [Value(self._combined(equation, inputs), unknown)]

    def _combined(self, equation: core.JaxprEqn, inputs: list[Value]) -> Rows:
        name, shapes = equation.primitive.name, [_shape(atom) for atom in equation.invars]
        if name in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
            rows = united(inputs[0].rows, shapes[0], equation.params["axes"])
            return rows if name == "reduce_sum" else self.meet(rows, rows)
        if name == "dot_general":
            return self._product(equation, inputs, shapes)
        if name == "bcoo_dot_general":
            return self._sparse_product(equation, inputs, shapes)
        if name in ("bcsr_dot_general", "coo_matvec", "csr_matvec"):
            return self._listed_product(equation, inputs, shapes)
        if name == "conv_general_dilated":
            return self._convolution(equation, inputs, shapes)
        if name in _SCATTERS:
            return self._scattered(equation, inputs, shapes)
        if name not in _CURVING and name not in _SUMMING:
            raise NoBand
        shape = _shape(equation.outvars[0])
        parts = [
            each.rows
            if own == shape
            else self._pick(each.rows, np.broadcast_to(_places(own), shape))
            for each, own in zip(inputs, shapes, strict=True)
            if each.rows is not None
        ]
        rows = functools.reduce(operator.add, parts)
        if name == "mul" and len(parts) == 2:
            self.meet(*parts)
        elif name not in (*_SUMMING, "mul") and not (name == "div" and inputs[1].rows is None):
            self.meet(rows, rows)
        return rows

    def meet(self, left: Rows, right: Rows) -> Rows:
        """Record that each row of one meets the same row of the other."""
        if left is not self._curved or right is not left:
            counts = [np.diff(each.indptr).astype(float) for each in (left, right)]
            if max(each.max(initial=0) for each in counts) > self.longest:
                raise NoBand
            if counts[0] @ counts[1] > 16 * self.most:
                raise NoBand
            self.pattern, self._curved = (
                self.pattern + left.T @ right,
                left if left is right else None,
            )
        return left

    def _pick(self, rows: Rows, places: Any) -> Rows:
        """Return the rows at these places, and empty ones at −1."""
        places = np.ravel(places)
        (found,) = np.nonzero(places >= 0)
        return self._gathered(rows, found, places[found], places.size)

    def _gathered(self, rows: Rows, targets: Any, sources: Any, count: int) -> Rows:
        if np.diff(rows.indptr)[sources].sum() > self.most:
            raise NoBand
        return _links(targets, sources, count, rows.shape[0]) @ rows

    def _rearranged(self, equation: core.JaxprEqn, inputs: list[Value]) -> list[Rows]:
        """Run the operation on the numbers of its inputs' rows."""
        indexed = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
        moved = indexed.get(equation.primitive.name, len(inputs))
        operands, parts = [], []
        for each, atom in zip(inputs[:moved], equation.invars, strict=False):
            first, shape = sum(part.shape[0] for part in parts), _shape(atom)
            operands.append(np.zeros(shape) if each.rows is None else first + 1.0 + _places(shape))
            parts += [] if each.rows is None else [each.rows]
        indices = list(map(_index, inputs[moved:]))
        with jax.enable_x64(True):
            results = bind(equation, *operands, *indices)
        rows = sparse.vstack(parts, format="csr")
        return [self._pick(rows, _as_places(each)) for each in jax.tree.leaves(results)]

    def _product(self, equation: core.JaxprEqn, inputs: list[Value], shapes: list[Any]) -> Rows:
        contracted, batch = equation.params["dimension_numbers"]
        shape, batches = _shape(equation.outvars[0]), len(batch[0])
        parts, paired, first = [], [], batches
        for each, own, summed, shared in zip(inputs, shapes, contracted, batch, strict=True):
            free = [axis for axis in range(len(own)) if axis not in (*summed, *shared)]
            if each.rows is not None:
                axes = (*shared, *free, *summed)
                rows, own = each.rows[_places(own).transpose(axes).ravel()], [own[i] for i in axes]
                middle = batches + len(free)
                paired.append(united(rows, own, range(batches, middle)))
                spread = [*own[:batches], *[1] * (first - batches), *own[batches:middle]]
                places = _places(spread + [1] * (len(shape) - len(spread)))
                rows = united(rows, own, range(middle, len(own)))
                parts.append(self._pick(rows, np.broadcast_to(places, shape)))
            first += len(free)
        if len(paired) == 2:
            self.meet(*paired)
        return functools.reduce(operator.add, parts)

    def _sparse_product(
        self, equation: core.JaxprEqn, inputs: list[Value], shapes: list[Any]
    ) -> Rows:
        """Follow the product of a fixed BCOO matrix and a vector."""
        (summed, _), (shared, _) = equation.params["dimension_numbers"]
        is_plain = shapes[1][1:] == (2,) and len(shapes[2]) == len(summed) == 1 and not len(shared)
        if inputs[0].rows is not None or not is_plain:
            raise NoBand
        indices, (count,) = np.asarray(_index(inputs[1])), _shape(equation.outvars[0])
        targets, sources = indices[:, 1 - summed[0]], indices[:, summed[0]]
        real = (targets < count) & (sources < shapes[2][0])  # the others are padding
        return self._gathered(inputs[2].rows, targets[real], sources[real], count)

    def _listed_product(
        self, equation: core.JaxprEqn, inputs: list[Value], shapes: list[Any]
    ) -> Rows:
        """Follow the product of a fixed BCSR, CSR or COO matrix and a vector."""
        name, params = equation.primitive.name, equation.params
        if inputs[0].rows is not None or any(len(shape) != 1 for shape in shapes):
            raise NoBand
        first, second = (np.asarray(_index(each)) for each in inputs[1:3])
        if name == "coo_matvec":
            ends = first, second
        else:
            ends = np.repeat(np.arange(second.size - 1), np.diff(second)), first[: second[-1]]
        is_transposed = (
            params["transpose"] if "transpose" in params else 0 in params["dimension_numbers"][0][0]
        )
        targets, sources = ends[::-1] if is_transposed else ends
        result: Any = equation.outvars[0].aval
        real = (targets < result.size) & (sources < shapes[3][0])
        return self._gathered(inputs[3].rows, targets[real], sources[real], result.size)

    def _convolution(self, equation: core.JaxprEqn, inputs: list[Value], shapes: list[Any]) -> Rows:
        taps = math.prod(shapes[1])
        if inputs[1].rows is not None or taps > min(_TAPS, self.longest):
            raise NoBand
        params = equation.params | {"preferred_element_type": None, "precision": None}
        parts = []
        for kernel in np.eye(taps):
            with jax.enable_x64(True):
                shifted = equation.primitive.bind(
                    1.0 + _places(shapes[0]), kernel.reshape(shapes[1]), **params
                )
            parts.append(self._pick(inputs[0].rows, _as_places(shifted)))
        return functools.reduce(operator.add, parts)

    def _scattered(self, equation: core.JaxprEqn, inputs: list[Value], shapes: list[Any]) -> Rows:
        """Return the rows of a scatter's result. Its transpose tells where each update goes."""
        base, indices, updates = inputs
        if updates.rows is None:
            _index(indices)
            return base.rows
        numbers, mode = equation.params["dimension_numbers"], equation.params["mode"]
        known = _index(indices)
        with jax.enable_x64(True):
            zeros = jnp.zeros(shapes[0])
            add = functools.partial(
                lax.scatter_add, zeros, known, dimension_numbers=numbers, mode=mode
            )
            (targets,) = jax.vjp(add, jnp.zeros(shapes[2]))[1](1.0 + _places(shapes[0]))
        targets = _as_places(targets).ravel()
        (sources,) = np.nonzero(targets >= 0)
        rows = self._gathered(updates.rows, targets[sources], sources, zeros.size)
        return rows if base.rows is None else rows + base.rows


def _live(listing: Listing, wanted: Sequence[Any]) -> list[core.JaxprEqn]:
    needed, live = {atom for atom in wanted if not isinstance(atom, core.Literal)}, []
    for equation in reversed(listing.equations):
        if needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if not isinstance(atom, core.Literal))
            live.append(equation)
    return live[::-1]


def _constants(equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
    @functools.cache
    def results() -> list[Any] | None:
        values = [each.known() for each in inputs]
        if equation.effects or any(each is None for each in values):
            return None
        return jax.tree.leaves(bind(equation, *values))

    def result(index: int) -> Any:
        return (found := results()) and found[index]

    return [Value(None, functools.partial(result, i)) for i in range(len(equation.outvars))]


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _index(value: Value) -> Any:
    if (known := value.known()) is None:
        raise NoBand
    return known


def _places(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _as_places(numbers: Any) -> np.ndarray:
    return np.rint(np.nan_to_num(np.asarray(numbers))).astype(int) - 1


def _links(targets: Any, sources: Any, count: int, among: int) -> Rows:
    return sparse.csr_array((np.ones(len(targets), bool), (targets, sources)), (count, among))


def united(rows: Any, shape: Sequence[int], axes: Sequence[int]) -> Rows:
    """Return the union of the rows along some axes."""
    kept = [1 if axis in axes else length for axis, length in enumerate(shape)]
    targets = np.broadcast_to(_places(kept), shape).ravel()
    return _links(targets, np.arange(targets.size), math.prod(kept), targets.size) @ rows
