"""The preconditioner that a program gets, against the dense Hessian of its smoothed objective."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import lmbm_jax
from lmbm_jax._metrics.low_rank import LowRank
from lmbm_jax._metrics.preconditioners import Banded, Dense, Equilibration
from lmbm_jax._problem import settings
from lmbm_jax._problem.objective import Hinted, Hints
from lmbm_jax._problem.problem import prepare
from lmbm_jax._problem.structure import structure_of
from lmbm_jax._strategy import least_newton_price

SIZE = 200
RANDOM = np.random.default_rng(0)
SHUFFLE, MATRIX = RANDOM.permutation(SIZE), RANDOM.normal(size=(30, SIZE))
DIFFERENCES = np.diff(np.eye(SIZE), axis=0)


def objective_of(f, x0, **given):
    defaults = lmbm_jax.init.__wrapped__.__kwdefaults__ | {"options": settings.OPTIONS} | given
    del defaults["warm_start"]
    return prepare(f, x0, (), **defaults)[0].objective


def bends(x, order=2):
    return jnp.abs(jnp.diff(x, order)).sum()


# Each with the half-width of its best order.
BANDED = {
    "separable": (lambda x: jnp.abs(x).sum() + x @ x, 0),
    "second differences": (bends, 2),
    "shuffled": (lambda x: bends(x[SHUFFLE]), 2),
    "two series": (lambda x: bends(x[:100], 1) + jnp.sum(x[:100] * x[100:] ** 2), 2),
    "ring": (lambda x: jnp.abs(x - jnp.roll(x, 1)).sum(), 2),
    "convolution": (lambda x: jnp.abs(jnp.convolve(x, jnp.array([1.0, -3, 3, -1]))).sum(), 3),
    "groups": (lambda x: jnp.linalg.norm(x.reshape(4, 50), axis=0).sum(), 3),
    "segments": (lambda x: jnp.abs(jax.ops.segment_sum(x, SHUFFLE // 2, 100)).sum(), 1),
    "sparse matrix": (lambda x: jnp.abs(sparse.BCOO.from_scipy_sparse(listed()) @ x).sum(), 1),
}


def listed():
    from scipy.sparse import coo_array

    return coo_array(DIFFERENCES)


@pytest.mark.parametrize("name", BANDED)
def test_a_band_is_found_and_holds_the_whole_hessian(name):
    f, best = BANDED[name]
    x = np.random.default_rng(1).normal(size=SIZE)
    objective = objective_of(f, x)
    banded = structure_of(objective).preconditioner
    assert isinstance(banded, Banded) and best <= banded.half_width <= 2 * best

    mu = jnp.ones(objective.sites)
    hessian = jax.jit(jax.jacfwd(lambda x: objective.smoothed((x,), mu)[1][0]))(x)
    places = np.arange(SIZE) if banded.places is None else banded.places
    rows, columns = np.nonzero(hessian)
    assert np.abs(places[rows] - places[columns]).max() == banded.half_width


@pytest.mark.parametrize(
    ("f", "size", "kind"),
    [
        (lambda x: jnp.abs(MATRIX @ x).sum(), SIZE, LowRank),
        (lambda x: jnp.abs(np.tile(MATRIX, (3, 1)) @ x).sum(), SIZE, Dense),
        (lambda x: bends(x) + jnp.abs(x.sum()), 10_000, LowRank),
        (lambda x: sum(jnp.abs(x.reshape(100, 100).sum(a)).sum() for a in (0, 1)), 10_000, LowRank),
        (lambda x: jnp.abs(jnp.fft.rfft(x)).sum(), 10_000, Equilibration),
        (bends, 300_000, Banded),
    ],
)
def test_the_preconditioner_suits_the_size(f, size, kind):
    assert isinstance(structure_of(objective_of(f, np.ones(size))).preconditioner, kind)


def test_a_dense_hessian_is_worth_fewer_steps_on_a_gpu(monkeypatch):
    def price(backend, rows):
        monkeypatch.setattr(jax, "default_backend", lambda: backend)
        return structure_of(
            objective_of(lambda x: jnp.abs(np.ones((rows, 1000)) @ x).sum(), x0)
        ).price

    x0 = np.ones(1000)
    # The rows differ, since a structure is kept for each program.
    assert price("cpu", 700) > 3 * price("gpu", 701) == 3 * least_newton_price(1000)


@pytest.mark.parametrize("side, kind", [(32, Dense), (33, Equilibration)])
def test_a_hint_limits_the_size_of_a_dense_matrix(side, kind):
    class Spectrum(Hinted):
        hints: ClassVar[Hints] = Hints(max_dense=1024)

        def __call__(self, image):
            return jnp.abs(jnp.fft.fft2(image)).sum()

    objective = lmbm_jax.init(Spectrum(), np.ones((side, side)))._problem.objective
    assert isinstance(structure_of(objective).preconditioner, kind)


def test_a_heavy_row_is_set_apart_even_if_the_rest_has_no_band():
    objective = objective_of(
        lambda x: jnp.abs(jnp.fft.rfft(x)).sum() + jnp.abs(x.sum()), np.ones(5000)
    )
    found = structure_of(objective).preconditioner
    assert isinstance(found, LowRank) and found.size == 1 and not found.is_factored


def test_the_shares_add_up_to_the_duality_gap():
    weights = np.array([1.0, 100.0])

    def f(x):
        return weights[0] * jnp.abs(x[:3]).sum() + weights[1] * jnp.abs(x[3:]).sum()

    x, mu = np.array([0.0, 0.3, -2.0, 0.01, -0.2]), 0.1
    gaps = objective_of(f, x).shares((jnp.asarray(x),), jnp.full(2, mu))[0]
    for gap, weight, z in zip(np.sort(gaps), weights, (x[:3], x[3:]), strict=True):
        exact = weight * np.sum(np.abs(z) - z * z / np.hypot(z, mu))
        assert exact <= gap <= 2 * exact


@pytest.mark.parametrize("kink", [jnp.abs, lambda z: 2 * jnp.maximum(z, 0)])
@pytest.mark.parametrize("z", [0.0, 1e-4, -0.03, 0.1, 2.0, -1e12])
def test_a_kink_counts_as_a_barrier_only_as_far_as_x_lies_off_it(kink, z):
    x, mu = np.array([z]), 0.1
    shares = objective_of(lambda x: 3 * kink(x).sum(), x).shares((jnp.asarray(x),), jnp.full(1, mu))
    slope, (weight,), (off_kinks,) = abs(z) / np.hypot(z, mu), shares.weight, shares.off_kinks
    # The forward difference in μ leaves a tenth of a doubt.
    assert 0.9 * slope**2 <= off_kinks / weight <= min(1, 3 * slope + 1e-12)


def test_the_curvature_of_a_newton_step_is_the_wider_one():
    z, mu = np.array([0.0, 0.1, -3.0, 100.0]), 0.2
    objective = objective_of(lambda x: jnp.abs(x).sum(), z)
    (product,) = objective.curvature((jnp.asarray(z),), (jnp.array([mu]), jnp.ones(1)))(
        (jnp.ones(4),)
    )
    np.testing.assert_allclose(product, mu / (z**2 + mu**2))


@pytest.mark.parametrize(("side", "is_convex"), [("upper", True), ("lower", False)])
def test_the_penalty_of_a_convex_constraint_is_not_taken_for_a_network(side, is_convex):
    ball = lmbm_jax.Constraint(jnp.linalg.norm, **{side: 1})
    program = objective_of(bends, jnp.ones(SIZE), constraints=ball).program
    assert program.is_nested != is_convex
