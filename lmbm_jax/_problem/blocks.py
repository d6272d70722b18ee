"""In a long list of constraints, the small ones of each kind are joined into one block.

The penalty method has arrays, a smoothing parameter and compiled code for each block. To it, a
block is one constraint with many rows.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from lmbm_jax._problem.constraints import ConstraintBounds, Sided
from lmbm_jax._problem.trees import is_traced

# Up to this many constraints are each a block, with independent weights and μ.
FEW = 6
# A constraint with more rows is never copied into a block.
SMALL_ROWS = 1024


class Blocks(NamedTuple):
    """The constraints of each block. Several are joined as a vector; one alone keeps its shape."""

    members: tuple[tuple[int, ...], ...]  # the constraints of each block
    shapes: tuple[tuple[int, ...], ...]  # of the value of each constraint

    def joined(self, values: Sequence[Array]) -> list[Array]:
        """Return the value of each block."""
        blocks = ([values[at] for at in members] for members in self.members)
        return [
            jnp.concatenate([each.ravel() for each in parts]) if len(parts) > 1 else parts[0]
            for parts in blocks
        ]

    def bounds(self, own: ConstraintBounds) -> ConstraintBounds:
        """Return the signs and the limits of each block."""

        def limits(members: tuple[int, ...]) -> Any:
            parts = [own.limits[at] for at in members]
            numbers: Any = jnp if is_traced(parts) else np
            rows = [each.reshape(len(each), math.prod(each.shape[1:])) for each in parts]
            return numbers.concatenate(rows, 1) if len(parts) > 1 else parts[0]

        signs = tuple(own.signs[members[0]] for members in self.members)
        return ConstraintBounds(signs, tuple(map(limits, self.members)), own.is_valid)

    def parted(self, rows: Sequence[Array]) -> list[Array]:
        """Invert `joined`."""
        parts: dict[int, Array] = {}
        for members, block in zip(self.members, rows, strict=True):
            ends = list(itertools.accumulate(self._sizes(members)))[:-1]
            pieces = jnp.split(block, ends) if ends else [block]
            parts.update(zip(members, pieces, strict=True))
        return [parts[at].reshape(shape) for at, shape in enumerate(self.shapes)]

    def any_of(self, holds: Sided) -> Bool[Array, " constraints"]:
        """Return for each constraint whether this holds for a side of any of its rows."""
        found = []
        for members, sides in zip(self.members, holds, strict=True):
            if len(members) == 1:
                found.append(sides.any()[None])
            else:
                owners = np.repeat(np.arange(len(members)), self._sizes(members))
                found.append(jnp.zeros(len(members), bool).at[owners].max(sides.any(0)))
        return jnp.concatenate(found)[np.argsort(np.concatenate(self.members))]

    def _sizes(self, members: tuple[int, ...]) -> list[int]:
        return [math.prod(self.shapes[at]) for at in members]


def blocks_of(bounds: ConstraintBounds) -> Blocks:
    """Group the constraints into blocks with the same sides and dtype, which keeps convexity."""
    kinds: dict[Hashable, list[int]] = {}
    for at, (signs, limits) in enumerate(zip(bounds.signs, bounds.limits, strict=True)):
        is_joined = len(bounds.signs) > FEW and limits.size <= len(signs) * SMALL_ROWS
        kinds.setdefault((signs, limits.dtype) if is_joined else at, []).append(at)
    shapes = tuple(limits.shape[1:] for limits in bounds.limits)
    return Blocks(tuple(map(tuple, kinds.values())), shapes)
