"""A sharded start: on four virtual devices, and in two processes."""

import contextlib
import functools
import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import lmbm_jax
from lmbm_jax import solve

pytestmark = pytest.mark.slow

SIDE, MEMORY, BOUNDS = 96, 15, (0.2, 0.8)
NOISY = np.kron(np.eye(2), np.ones((SIDE // 2, SIDE // 2)))
NOISY += 0.2 * np.random.default_rng(0).normal(size=NOISY.shape)
ROWS, COLUMNS = P("devices", None), P(None, "devices")
COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)(?:-start)?\("
)


def mesh_of(kind):
    return jax.make_mesh((4,), ("devices",), axis_types=(kind,))


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def kind(request):
    is_explicit = request.param == AxisType.Explicit
    with jax.set_mesh(mesh_of(request.param)) if is_explicit else contextlib.nullcontext():
        yield request.param


def spread(array, spec, kind=AxisType.Auto):
    return jax.device_put(array, NamedSharding(mesh_of(kind), spec))


def denoising(x, noisy):
    """Neighbouring devices must exchange one line of pixels."""
    variation = jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x, axis=1)).sum()
    return jnp.sum((x - noisy) ** 2) / 2 + 0.1 * variation


def shrinkage(x, noisy, weight=0.1):
    """Its only communication is a sum, so any other is the solver's."""
    return jnp.sum((x - noisy) ** 2) / 2 + weight * jnp.abs(x - 0.5).sum()


def shrunk(lower, upper, weight=0.1):
    x = 0.5 + np.sign(NOISY - 0.5) * np.maximum(np.abs(NOISY - 0.5) - weight, 0)
    return np.clip(x, lower, upper)


@functools.cache
def compiled(spec=None):
    image = jnp.asarray(NOISY) if spec is None else spread(NOISY, spec)
    run = jax.jit(lambda x0, noisy: solve(denoising, x0, (noisy,), bounds=BOUNDS, memory=MEMORY))
    return run.lower(image, image).compile(), image


def traffic(program):
    """The largest array that each kind of collective moves."""
    largest = {}
    for shapes, kind in COLLECTIVE.findall(program.as_text()):
        for shape in re.findall(r"\[([\d,]*)\]", shapes):
            size = math.prod(map(int, re.findall(r"\d+", shape)))
            largest[kind] = max(largest.get(kind, 0), size)
    return largest


def assert_sharded_like(array, image):
    assert array.sharding.is_equivalent_to(image.sharding, image.ndim)


def test_traffic_sees_a_gather():
    image = spread(NOISY, COLUMNS)
    gather = jax.jit(jnp.ravel, out_shardings=NamedSharding(image.sharding.mesh, P()))
    assert max(traffic(gather.lower(image).compile()).values()) == SIDE**2


@pytest.mark.parametrize("spec", [ROWS, COLUMNS], ids=["rows", "columns"])
def test_an_image_under_jit_matches_one_device(spec):
    (program, image), (single, whole) = compiled(spec), compiled()
    solution, expected = program(image, image), single(whole, whole)
    assert solution.success and expected.success
    assert_allclose(solution.fun, expected.fun, rtol=1e-6)
    assert_allclose(solution.x, expected.x, atol=5e-3)
    assert_sharded_like(solution.x, image)

    moved = traffic(program)
    assert set(moved) == {"all-reduce", "collective-permute"}
    assert moved["all-reduce"] <= 2 * (MEMORY + 1)
    assert moved["collective-permute"] <= 2 * SIDE

    each, one = (p.memory_analysis().temp_size_in_bytes for p in (program, single))
    assert one > 2 * MEMORY * NOISY.nbytes
    assert each < 0.3 * one


def test_an_eager_call_on_a_tree_with_array_bounds(kind):
    def f(x, noisy):
        return shrinkage(x["image"], noisy) + jnp.abs(x["offset"] - 2).sum()

    image, upper = spread(NOISY, COLUMNS, kind), np.linspace(0.6, 1, SIDE**2).reshape(SIDE, SIDE)
    x0 = {"image": spread(np.zeros_like(NOISY), COLUMNS, kind), "offset": jnp.zeros(3)}
    bounds = None, {"image": upper, "offset": 1.0}
    solution = solve(f, x0, (image,), bounds=bounds)
    assert solution.success
    assert_allclose(solution.fun, shrinkage(shrunk(None, upper), NOISY) + 3, rtol=1e-6)
    assert_sharded_like(solution.x["image"], image)


def test_the_state_is_sharded_like_the_start():
    image = spread(NOISY, COLUMNS)
    state = lmbm_jax.init(shrinkage, image, (image,), smoothing=False)
    large = [leaf for leaf in jax.tree.leaves(state) if np.size(leaf) >= image.size]
    assert sum(leaf.size for leaf in large) > 2 * MEMORY * image.size
    for leaf in large:
        assert leaf.addressable_shards[0].data.shape[-2:] == (SIDE, SIDE // 4)


def test_explicit_axes_need_a_mesh_to_be_set():
    image = spread(NOISY, ROWS, AxisType.Explicit)
    with pytest.raises(ValueError, match="jax.set_mesh"):
        solve(shrinkage, image, (image,))


@pytest.mark.parametrize("kind", [AxisType.Explicit], indirect=True)
def test_a_solve_and_its_derivative_only_sum_a_few_numbers(kind):
    def loss(weight, image):
        x = solve(shrinkage, image, (image, weight), bounds=BOUNDS, memory=MEMORY).x
        return jnp.sum(x**2), x

    image = spread(NOISY, ROWS, kind)
    program = jax.jit(jax.grad(loss, has_aux=True)).lower(0.1, image).compile()
    slope, x = program(0.1, image)
    assert_allclose(x, shrunk(*BOUNDS), atol=5e-3)
    assert_sharded_like(x, image)
    expected = np.sum(shrunk(*BOUNDS, 0.1 + 1e-7) ** 2 - shrunk(*BOUNDS) ** 2) / 1e-7
    assert_allclose(slope, expected, rtol=1e-2)

    moved = traffic(program)
    assert set(moved) == {"all-reduce"}
    assert moved["all-reduce"] <= 2 * (MEMORY + 1)


def test_two_processes_match_one():
    example = Path(__file__).parents[2] / "examples" / "two_processes.py"
    result = subprocess.run([sys.executable, example], capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    reports = re.findall(r"(.+): CONVERGED, f = (\S+), holds (\d+) of (\d+) rows", result.stdout)
    values = {name: float(value) for name, value, _, _ in reports}
    assert set(values) == {"process 0", "process 1", "one device"}
    assert values["process 0"] == values["process 1"]
    assert_allclose(values["process 0"], values["one device"], rtol=1e-6)
    assert sorted(int(held) / int(rows) for _, _, held, rows in reports) == [0.5, 0.5, 1]
