"""How the variables are stored as the method's real vector.

Leaves are packed into one flat block, which compiles and runs fastest. A leaf that is spread over
devices keeps its shape as a block of its own, since flattening would gather it.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike

from lmbm_jax._linalg.vector import Vector
from lmbm_jax._problem.trees import is_traced

# Inside `jit`, JAX may know a leaf's mesh but not its sharding. Such a leaf is packed only if it
# is below this size, and below this share of all the variables.
SMALL_LEAF, SMALL_SHARE = 4096, 1 / 16


@dataclasses.dataclass(frozen=True)
class Layout:
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    apart: tuple[bool, ...]  # whether the leaf is a block of its own

    @property
    def dtype(self) -> np.dtype:
        """Return the widest real type among the leaves, and float32 at least."""
        wide = any(jnp.finfo(dtype).bits > 32 for dtype in self.dtypes)
        return np.dtype(np.float64 if wide else np.float32)

    @property
    def size(self) -> int:
        """Return the number of real variables."""
        leaves = zip(self.shapes, self.dtypes, strict=True)
        return sum(math.prod(shape) * (1 + _is_complex(dtype)) for shape, dtype in leaves)

    def pack(self, leaves: Sequence[Array]) -> Vector:
        packed, blocks = [], []
        for leaf, dtype, apart in zip(leaves, self.dtypes, self.apart, strict=True):
            parts = (jnp.real(leaf), jnp.imag(leaf)) if _is_complex(dtype) else (leaf,)
            (blocks if apart else packed).extend(part.astype(self.dtype) for part in parts)
        if packed:
            blocks.append(jnp.concatenate([part.reshape(-1) for part in packed]))
        return tuple(blocks)

    def pack_gradient(self, leaves: Sequence[Array]) -> Vector:
        """Pack a gradient. A complex leaf is conjugated, which gives the steepest ascent."""
        return self.pack([jnp.conj(leaf) for leaf in leaves])

    def unpack(self, vector: Vector) -> list[Array]:
        sizes = [
            math.prod(shape)
            for shape, dtype, apart in zip(self.shapes, self.dtypes, self.apart, strict=True)
            for _ in range(0 if apart else 1 + _is_complex(dtype))
        ]
        sources = {True: iter(vector), False: iter(lax.split(vector[-1], sizes) if sizes else ())}
        leaves = []
        for shape, dtype, apart in zip(self.shapes, self.dtypes, self.apart, strict=True):
            leaf = next(sources[apart])
            if _is_complex(dtype):
                leaf = lax.complex(leaf, next(sources[apart]))
            leaves.append((leaf if apart else leaf.reshape(shape)).astype(dtype))
        return leaves


def layout_of(leaves: Sequence[Array]) -> Layout:
    total = sum(leaf.size for leaf in leaves)
    is_explicit = any(any(jax.typeof(leaf).sharding.spec) for leaf in leaves)
    if is_explicit and jax.sharding.get_abstract_mesh().empty:
        # JAX would drop the sharding of new arrays, such as the zeros that the state starts from.
        raise ValueError(
            "`x0` is sharded over explicit mesh axes, but no mesh is set. Make the call under "
            "`with jax.set_mesh(mesh):`, or make the mesh with `jax.sharding.AxisType.Auto`."
        )

    def is_spread(leaf: Array) -> bool:
        if not is_traced(leaf):
            return not leaf.sharding.is_fully_replicated
        sharding = jax.typeof(leaf).sharding
        is_small = leaf.size < min(SMALL_LEAF, SMALL_SHARE * total)
        mesh = sharding.mesh  # Along a manual axis, each device has the whole leaf.
        may_spread = any(n > 1 and axis not in mesh.manual_axes for axis, n in mesh.shape.items())
        return any(sharding.spec) or (may_spread and not is_small)

    return Layout(
        shapes=tuple(leaf.shape for leaf in leaves),
        dtypes=tuple(leaf.dtype for leaf in leaves),
        apart=tuple(map(is_spread, leaves)),
    )


def at_least_single(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.float32 if jnp.finfo(dtype).bits < 32 else dtype)


def _is_complex(dtype: np.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.complexfloating))
