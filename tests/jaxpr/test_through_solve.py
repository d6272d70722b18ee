"""What the reading finds reaches the answer: whole solves, against independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.experimental import sparse
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.scipy import special, stats

import lmbm_jax
from lmbm_jax._metrics.preconditioners import Banded
from lmbm_jax._problem.structure import structure_of
from tests.jaxpr.readings import objective_of

RANDOM = np.random.default_rng(0)
UNITS = np.array([1.0, 1e3, 1e-2, 30.0])
FEATURES = (RANDOM.normal(size=(60, 4)) + 2) * UNITS
TARGETS = FEATURES @ (np.array([2, -1, 0.5, 0]) / UNITS) + RANDOM.laplace(size=60)
SEEN = RANDOM.random(60) > 0.25


def with_gaps():
    """Every other gap is in the targets, and the rest are in one feature."""
    features, targets, rows = FEATURES.copy(), TARGETS.copy(), np.flatnonzero(~SEEN)
    targets[rows[::2]], features[rows[1::2], 1] = np.nan, np.nan
    return features, targets


def least_deviation(matrix, targets, slack):
    """The least sum of the slacks t, with |matrix·x − targets| ≤ slack·t."""
    rows = np.block([[matrix, -slack], [-matrix, -slack]])
    costs = np.r_[np.zeros(matrix.shape[1]), np.ones(slack.shape[1])]
    return scipy.optimize.linprog(costs, rows, np.r_[targets, -targets], bounds=(None, None)).fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("total", "slack"),
    [(jnp.nansum, np.eye(SEEN.sum())), (jnp.nanmax, np.ones((SEEN.sum(), 1)))],
    ids=["nansum", "nanmax"],
)
def test_a_fit_in_raw_units_leaves_gaps_out(total, slack):
    def f(x, features, targets):
        return total(jnp.abs(features @ x - targets))

    solution = lmbm_jax.solve(f, np.zeros(4), with_gaps(), tol=1e-8)
    assert solution.success and solution.nhev > 0
    least = least_deviation(FEATURES[SEEN], TARGETS[SEEN], slack)
    assert float(solution.fun) == pytest.approx(least, rel=1e-7)


@pytest.mark.slow
def test_a_csr_matrix_serves_newton_steps():
    matrix = sparse.CSR.fromdense(FEATURES)
    solution = lmbm_jax.solve(lambda x: jnp.abs(matrix @ x - TARGETS).sum(), np.zeros(4))
    assert solution.success and solution.nhev > 0
    least = least_deviation(FEATURES, TARGETS, np.eye(60))
    assert float(solution.fun) == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
def test_a_stiff_trend_takes_banded_steps_across_gaps():
    size, weight = 300, 200.0
    series = np.abs(np.arange(size) - 120) / 30 + np.random.default_rng(1).laplace(0, 0.3, size)
    seen = np.arange(size) % 50 < 37

    def f(x, series):
        misfit = jnp.where(seen, jnp.abs(x - series), 0)
        return misfit.sum() + weight * jnp.abs(jnp.diff(x, 2)).sum()

    solution = lmbm_jax.solve(f, np.zeros(size), (np.where(seen, series, np.nan),))
    assert solution.success and 0 < solution.nhev < 10 * size
    matrix = np.vstack([np.eye(size)[seen], weight * np.diff(np.eye(size), 2, axis=0)])
    least = least_deviation(matrix, np.r_[series[seen], np.zeros(size - 2)], np.eye(len(matrix)))
    assert float(solution.fun) == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
def test_gaps_spoil_neither_exact_zeros_nor_the_derivative():
    table = np.array([[3.0, 0.2, np.nan], [np.nan, -0.1, -2.0], [5.0, 0.4, np.nan]])

    def shrunk(weight):
        def f(x):
            return jnp.nansum((x - table) ** 2) / 2 + weight * jnp.abs(x).sum()

        return lmbm_jax.solve(f, np.ones(3), tol=1e-9).x

    x, pull_back = jax.vjp(shrunk, 1.0)
    np.testing.assert_allclose(x, [3.5, 0, -1], rtol=1e-3)
    assert float(pull_back(np.array([1.0, 1, 3]))[0]) == pytest.approx(-1 / 2 + 3, rel=1e-3)


@pytest.mark.slow
def test_a_probit_fit_succeeds():
    signs = np.sign(TARGETS - np.median(TARGETS) + np.cos(np.arange(60)))

    def loss(x, cdf, log):
        return -log(cdf(signs * (FEATURES / UNITS @ x))).sum()

    solution = lmbm_jax.solve(loss, np.zeros(4), (stats.norm.cdf, jnp.log))
    other = scipy.optimize.minimize(loss, np.zeros(4), (scipy.stats.norm.cdf, np.log))
    assert solution.success and float(solution.fun) == pytest.approx(other.fun, rel=1e-6)


@pytest.mark.slow
def test_an_exponential_integral_serves_newton_steps():
    times = np.geomspace(1, 100, 12)
    drawdown = 2 * scipy.special.exp1(3 / times)

    def f(p):
        return jnp.sum((p[0] * special.exp1(jnp.exp(p[1]) / times) - drawdown) ** 2) + 1

    solution = lmbm_jax.solve(f, np.array([1.0, 0]), tol=1e-10)
    assert solution.success
    np.testing.assert_allclose(solution.x, [2, np.log(3)], rtol=1e-4)


@pytest.mark.slow
def test_a_knee_is_found():
    times = np.linspace(0, 10, 41)

    def line(p):
        return jnp.where(times < p[0], p[1] + p[2] * (times - p[0]), p[1] + p[3] * (times - p[0]))

    truth = np.array([6.1, 2.0, 0.5, -1.5])
    values = np.array(line(truth)) + 5 * (np.arange(41) == 9)
    solution = lmbm_jax.solve(lambda p: jnp.abs(line(p) - values).sum(), np.array([4.0, 0, 1, -1]))
    assert solution.success
    np.testing.assert_allclose(solution.x, truth, atol=1e-4)


@pytest.mark.slow
def test_the_message_names_an_unknown_primitive():
    fold = core.Primitive("fold")
    fold.def_abstract_eval(lambda x: x)
    ad.defjvp(fold, lambda tangent, x: jnp.sign(x) * tangent)
    batching.defvectorized(fold)
    mlir.register_lowering(fold, mlir.lower_fun(jnp.abs, multiple_results=False))
    solution = lmbm_jax.solve(lambda x: fold.bind(x - UNITS).sum(), np.zeros(4), max_evaluations=5)
    assert not solution.success and "behind: fold." in solution.message


@pytest.mark.parametrize("kind", [sparse.BCOO, sparse.BCSR, sparse.CSR, sparse.CSC, sparse.COO])
def test_a_sparse_product_shows_its_band(kind):
    dense = np.eye(197, 200) - np.eye(197, 200, 3)
    plain = scipy.sparse.csr_array(dense)
    arrays = plain.data, plain.indices, plain.indptr
    if kind is sparse.CSC:
        matrix = sparse.CSR(arrays, shape=dense.shape).T
    elif kind in (sparse.BCSR, sparse.CSR):
        matrix = kind(arrays, shape=dense.shape)
    else:
        matrix = kind.fromdense(dense)

    def f(x):
        return jnp.abs(matrix @ x).sum() + jnp.sum((x[1:] - x[:-1]) ** 2)

    found = structure_of(objective_of(f, x=np.zeros(matrix.shape[1]))).preconditioner
    assert isinstance(found, Banded) and found.half_width == 3
