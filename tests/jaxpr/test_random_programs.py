"""Seeded random compositions of the supported operations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn

from tests.jaxpr.readings import Reading, run

SIZE = 4

# Convex in each entry of the result, for an affine argument.
ATOMS = [
    jnp.abs,
    nn.relu,
    lambda z: nn.leaky_relu(z, 0.25),
    lambda z: jnp.where(z > 1, 3 * z - 3, 1 - z),
    lambda z: jnp.where(jnp.abs(z) < 1, z**2 / 2, jnp.abs(z) - 0.5),
    lambda z: -jnp.minimum(z, z[::-1]),
    lambda z: jnp.hypot(z, jnp.roll(z, 1)),
    lambda z: z + jnp.linalg.norm(z),
    lambda z: z + jnp.std(z),
    lambda z: z - jnp.min(z),
    lambda z: jnp.abs(z + 1j * z[::-1]),
    lambda z: jnp.abs(z) ** 1.5,
    lambda z: z * (0.25 - (z < 0)),
    lambda z: jnp.sign(z) * z,
    lambda z: z + lax.top_k(z, 2)[0].sum(),
    lax.cummax,
    lambda z: z + jnp.linalg.norm(z.reshape(2, 2), "nuc"),
    lambda z: z + jnp.linalg.eigvalsh(z.reshape(2, 2))[-1],
]

# Convex and nondecreasing in both arguments.
JOINS = [
    jnp.add,
    jnp.maximum,
    lambda a, b: jnp.where(a > b, a, b),
    lambda a, b: nn.elu(a - 1) + b,
    lambda a, b: a + jnp.max(b),
    lambda a, b: lax.scan(lambda c, u: (nn.relu(c + u), c), a[0], b)[1],
    lambda a, b: lax.cond(jnp.ones(()) > 0, jnp.maximum, jnp.add, a, b),
    jax.checkpoint(lambda a, b: nn.relu(a) + b),
    jax.jit(jnp.logaddexp),
]

NONCONVEX_JOINS = [
    jnp.minimum,
    jnp.multiply,
    lambda a, b: jnp.abs(a - b),
    lambda a, b: lax.clamp(-a, b, a),
    lambda a, b: nn.hard_tanh(a) - jnp.clip(b, 0, 2),
    lambda a, b: jnp.sqrt(a**2 + jnp.sin(b) ** 2),
]


def random_expression(random, joins, depth):
    if depth == 0:
        atom = ATOMS[random.integers(len(ATOMS))]
        matrix = random.integers(-1, 2, (SIZE, SIZE)).astype(float)
        shift = random.integers(0, 2, SIZE) * float(random.integers(2))
        return lambda x: atom(matrix @ x + shift)
    join = joins[random.integers(len(joins))]
    first, second = (
        random_expression(random, joins, d) for d in (depth - 1, random.integers(depth))
    )
    return lambda x: join(first(x), second(x))


@pytest.mark.parametrize("seed", range(12))
def test_random_program(seed):
    random = np.random.default_rng(seed)
    convex = seed % 3 > 0
    expression = random_expression(random, JOINS if convex else JOINS + 2 * NONCONVEX_JOINS, 2)

    def f(x):
        return expression(x).sum()

    # With whole numbers everywhere, the points of the lattice lie on many kinks at once.
    lattice = random.integers(-1, 2, (60, SIZE)).astype(float)
    lattice[0] = 0
    points = np.concatenate([lattice, lattice + 1e-3 * random.normal(size=lattice.shape)])
    reading = Reading(f, points[0])
    assert reading.program.hidden == ()

    def evaluate(x, mus):
        smoothed = jax.vmap(reading.smoothed, (None, 0))(x, mus)
        return f(x), *jax.value_and_grad(reading.exact)(x), smoothed

    mus = np.array([1e-2, 1e-6, 1e-10])
    written, values, slopes, smoothed = map(
        np.asarray, run(jax.vmap(evaluate, (0, None)), points, mus)
    )
    np.testing.assert_allclose(values, written, rtol=1e-14, atol=1e-14)  # XLA may fuse differently
    assert np.isfinite(slopes).all()
    errors = np.abs(smoothed - values[:, None]).max(0)
    assert errors[0] > 0 and np.all(errors <= 100 * mus * (1 + np.abs(values).max()))
    if convex:
        planes = values[:, None] + np.einsum("in,ijn->ij", slopes, points - points[:, None])
        assert np.all(planes <= values + 1e-10)
