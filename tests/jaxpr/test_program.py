"""Programs as static values, and under JAX's transformations and settings."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from lmbm_jax._jaxpr import read
from tests.jaxpr.readings import Reading, run

X = np.random.RandomState(0).randn(8, 2)


def medley(x):
    looped = lax.scan(lambda c, u: (jnp.abs(c - u), None), x.sum(0), jnp.ones(2, x.dtype))[0]
    terms = nn.relu(x) + nn.leaky_relu(x) + jnp.clip(x, -1, 1) + jnp.hypot(x, x * x) + nn.elu(x)
    terms += jnp.where(x > 1, x, 2 * x - 1) + jnp.abs(x) ** 0.5 + (x * x) ** 0.75
    terms += jnp.sign(x) * x + lax.top_k(x, 2)[0] ** 3
    return terms.sum() + jnp.linalg.norm(x, axis=1).sum() + x.max(0).sum() + looped.sum()


def evaluate(reading, x):
    smoothed = jax.value_and_grad(reading.smoothed)(x, np.float32(0.1))
    return jax.value_and_grad(reading.exact)(x), smoothed, reading.scales(x)


@pytest.fixture(scope="module")
def expected():
    reading = Reading(medley, X)
    return run(lambda x: evaluate(reading, x), X)


def assert_same(results, expected, tolerance):
    for result, value in zip(jax.tree.leaves(results), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(result, float), value, rtol=tolerance, atol=tolerance)


def program(f):
    return read(jax.make_jaxpr(f)(X), 1)


def with_slope(slope, kind):
    f = kind(lambda x: jnp.abs(x).sum())
    if kind is jax.custom_jvp:
        f.defjvp(lambda x, tangent: (f(*x), slope * tangent[0].sum()))
    else:
        f.defvjp(lambda x: (f(x), x), lambda x, cotangent: (slope * x * cotangent,))
    return f


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: medley(x) + c * nn.softplus(x).sum() + nn.logsumexp(x),
        lambda c: lambda x: lax.scan(lambda s, u: (jnp.abs(s - c * u[0]), None), 0.0, x)[0],
        lambda c: jax.jit(lambda x: jnp.abs(x - np.full((8, 2), c)).sum()),
        lambda c: with_slope(c, jax.custom_jvp),
        lambda c: with_slope(c, jax.custom_vjp),
    ],
    ids=["literal", "scan", "inner constant", "custom_jvp", "custom_vjp"],
)
def test_equal_code_gives_equal_programs(make):
    first, second, other = program(make(2.0)), program(make(2.0)), program(make(3.0))
    assert first == second and hash(first) == hash(second)
    assert first != other


def test_constants_are_data_and_are_not_kept():
    image = jnp.asarray(X)
    first = program(lambda x, image=image: jnp.abs(x - image).sum())
    other = jnp.zeros((8, 2))
    assert first == program(lambda x: jnp.abs(x - other).sum())
    assert first.exact([X], [X + 1])[0] == pytest.approx(16)
    reference = weakref.ref(image)
    del image
    gc.collect()
    assert reference() is None


def test_several_leaves_data_and_further_outputs():
    def f(z, b, weight):
        return weight * jnp.abs(z - 1j).sum() + jnp.abs(b), jnp.sort(z.real), 7

    x = [np.array([3 + 5j, 1j]), np.array(0.0)]
    read_f = read(jax.make_jaxpr(f)(*x, 2.0), 2)
    assert (read_f.sites, read_f.kinks, read_f.hidden) == (2, 3, ())
    for outputs in (read_f.as_written(x, [2.0]), read_f.exact(x, [2.0])):
        assert_same(outputs, [10, [np.array([0, 3])], 7], 0)
    slopes = run(jax.grad(lambda x: read_f.measure(x, [2.0])[0][0]), x)
    np.testing.assert_allclose(slopes[0], [1.2 - 1.6j, 0])
    with pytest.raises(ValueError, match="mus"):
        read_f.smoothed(x, [2.0], jnp.ones(3))


def test_effects_happen_once():
    calls = []

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        jax.debug.callback(lambda: calls.append(2))
        return jnp.abs(x).sum()

    reading = Reading(f, X)
    assert reading.program.hidden == ()
    run(reading.smoothed, X, 0.1)
    jax.effects_barrier()
    assert sorted(calls) == [1, 2]


@pytest.mark.parametrize("narrow, tolerance", [(np.float32, 1e-4), (np.float16, 0.05)])
def test_narrow_types_under_strict_promotion(narrow, tolerance, expected):
    x = X.astype(narrow)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        reading = Reading(medley, x)
        results = run(lambda x: evaluate(reading, x), x)
    assert results[0][0].dtype == results[1][0].dtype == narrow
    assert_same(results, expected, tolerance)


def test_no_nan_is_made_at_a_kink_without_jit():
    x = np.zeros(2)
    with jax.disable_jit(), jax.debug_nans(True):
        reading = Reading(lambda x: jnp.linalg.norm(x) + nn.relu(x).sum(), x)
        np.testing.assert_array_equal(jax.grad(reading.exact)(x), 0.5)
        np.testing.assert_array_equal(jax.grad(reading.smoothed)(x, 1.0), 0.5)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_arrays(kind, expected):
    mesh = jax.make_mesh((4,), ("rows",), (kind,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    place = lax.with_sharding_constraint if kind is AxisType.Auto else jax.sharding.reshard
    with jax.set_mesh(mesh):
        x = jax.device_put(X, sharding)
        reading = Reading(lambda x: medley(place(x, sharding)), x)
        assert reading.program.hidden == ()
        results = run(lambda x: evaluate(reading, x), x)
    assert results[1][1].sharding.is_equivalent_to(sharding, 2)
    assert_same(results, expected, 1e-10)


def test_shard_map_runs_as_written_beside_the_rules():
    mesh, rows = jax.make_mesh((4,), ("rows",), (AxisType.Auto,)), PartitionSpec("rows")
    mapped = jax.shard_map(jnp.abs, mesh=mesh, in_specs=rows, out_specs=rows)
    reading = Reading(lambda x: mapped(x).sum() + jnp.abs(x).sum(), X)
    assert (reading.program.sites, reading.program.hidden) == (1, ("shard_map",))
    slope = run(jax.grad(reading.smoothed), X, 0.5)
    np.testing.assert_allclose(slope, np.sign(X) + X / np.hypot(X, 0.5))


def test_mapped_curvature_matches_differences_of_slopes():
    slope = jax.grad(Reading(medley, X).smoothed)
    direction, steps = np.random.RandomState(1).randn(*X.shape), np.array([-1e-6, 0, 1e-6])

    def along(step):
        return jax.jvp(lambda x: slope(x, 0.3), (X + step * direction,), (direction,))

    slopes, curvatures = run(jax.vmap(along), steps)
    np.testing.assert_allclose(curvatures[1], (slopes[2] - slopes[0]) / 2e-6, atol=1e-6)


def test_reading_from_two_threads_and_inside_a_trace():
    @jax.custom_jvp
    def f(x):
        return jnp.abs(x).sum()

    f.defjvps(lambda tangent, _, x: jnp.vdot(jnp.sign(x), tangent))
    with ThreadPoolExecutor(2) as pool:
        smoothed = jax.vmap(lambda x: Reading(f, x).smoothed(x, 0.5))
        values = list(pool.map(lambda x: run(smoothed, x), [X, 2 * X]))
    np.testing.assert_allclose(values, np.hypot([X, 2 * X], 0.5).sum(-1))
