"""Products with CSR, CSC and COO matrices are rewritten as gathers and scatters.

Their own primitives have no rule for `vmap`, and a Newton step takes its products in batches.
"""

import jax.numpy as jnp
from jaxtyping import Array

from lmbm_jax._jaxpr.graph import Node
from lmbm_jax._jaxpr.rewriting import Rule

OPERATIONS = [f"{kind}_{use}" for kind in ("coo", "csr") for use in ("matmat", "matvec", "todense")]


def plain_rule(node: Node) -> Rule:
    def places(data: Array, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the row and the column of each entry. Padding gets a row past the last."""
        if node.name.startswith("coo"):
            return first, second
        return jnp.cumsum(jnp.zeros(data.shape, first.dtype).at[second[1:]].add(1)), first

    def dense(data: Array, *indices: Array) -> Array:
        return jnp.zeros(node.shape, data.dtype).at[places(data, *indices)].add(data)

    def product(data: Array, first: Array, second: Array, operand: Array) -> Array:
        ends = places(data, first, second)
        targets, sources = ends[::-1] if node.params["transpose"] else ends
        entries = operand.at[sources].get(mode="fill", fill_value=0)
        terms = jnp.expand_dims(data, range(1, operand.ndim)) * entries
        return jnp.zeros(node.shape, terms.dtype).at[targets].add(terms)

    return Rule(node.inputs, dense if node.name.endswith("todense") else product)
