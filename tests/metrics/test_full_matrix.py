"""The method with a full matrix: its algebra, its independence of units, and where it ends."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import lmbm_jax
from lmbm_jax import Status
from lmbm_jax._metrics import full
from lmbm_jax._status import Kind
from tests.lmbm import textbook

SIZE = 6
RANDOM = np.random.default_rng(0)
ROWS, CENTRE, START = (RANDOM.normal(size=shape) for shape in ((14, SIZE), SIZE, SIZE))
ONES = np.ones(SIZE)


def kinked(x, units, height):
    """Its minimum is `height`, at CENTRE in those units."""
    return height * (1 + jnp.abs(ROWS @ (x / units - CENTRE)).sum())


def black_box(f, x0, *args, **settings):
    return lmbm_jax.solve(f, x0, args, smoothing=False, **settings)


@pytest.mark.parametrize("growth", [1.0, 3.0])
def test_the_factor_follows_the_bfgs_update(growth):
    draw = np.random.default_rng(1).normal
    old, on_step = draw(size=(SIZE, SIZE)), draw(size=SIZE)
    s = old @ on_step
    u = np.arange(1, SIZE + 1) * s

    def updated(u):
        return np.asarray(full.updated(jnp.asarray(old), s, on_step, u @ old, growth, True))

    expected = textbook.bfgs_update(growth**2 * old @ old.T, s, u)
    textbook.assert_close(updated(u) @ updated(u).T, expected, 1e-12)
    np.testing.assert_array_equal(updated(-u), growth * old)


def test_rows_are_made_at_the_first_slope_and_corrected_after_a_surprise():
    empty = full.empty((jnp.zeros(3),), jnp.asarray(8.0), jnp.ones(()))
    first, is_corrected = full.fitted(empty, (jnp.array([2.0, 0, 1e-9]),))
    np.testing.assert_allclose(first.factor, np.diag([4, 0, 8e9]))
    assert not is_corrected
    second, is_corrected = full.fitted(first, (jnp.array([20.0, 1, 4]),))
    np.testing.assert_allclose(second.factor, np.diag([4, 8, 2]))
    assert is_corrected


@pytest.mark.parametrize("x0", [START, 0 * START], ids=["start", "zeros"])
def test_no_variable_s_unit_changes_the_run(x0):
    """Powers of 2 are exact, and so are the roots of those of 4."""
    units, height = 2.0 ** np.array([-30, 0, 30, 7, -12, 3]), 4.0**-9
    plain, scaled = black_box(kinked, x0, ONES, 1.0), black_box(kinked, x0 * units, units, height)
    assert plain.success and plain.fun == pytest.approx(1, rel=1e-6)
    assert scaled.success and scaled.nfev == plain.nfev
    np.testing.assert_array_equal(scaled.x, plain.x * units)


def test_serious_steps_descend_and_null_steps_stay():
    history = black_box(kinked, START, ONES, 1.0, history=True).history
    kinds, changes = np.asarray(history.kind[1:]), np.diff(history.fun)
    assert (kinds == Kind.SERIOUS).sum() > 20 and (kinds == Kind.NULL).sum() > SIZE
    assert (changes[kinds == Kind.SERIOUS] < 0).all()
    assert (changes[kinds != Kind.SERIOUS] == 0).all()


def test_a_start_on_a_corner_that_is_no_minimum_goes_on():
    """Six kinks cross there, and six null steps can shrink D in every direction."""

    def f(x, cut):
        return jnp.abs(ROWS[:SIZE] @ x).sum() + 1 + jnp.maximum(cut @ x, -1e-3)

    for seed in range(20):
        weights = np.random.default_rng(seed).uniform(-1, 1, SIZE)
        weights[seed % SIZE] = 1.1  # along this edge f falls by 0.1 for each 1.1 of the last term
        solution = black_box(f, np.zeros(SIZE), weights @ ROWS[:SIZE])
        assert solution.success and solution.fun == pytest.approx(1 - 1e-3 / 11, rel=2e-6)


@pytest.mark.parametrize("weight", [1e2, 1e8])
def test_a_heavy_penalty_does_not_hide_the_slope_along_it(weight):
    def f(x, weight):
        return jnp.sum((x - CENTRE) ** 2) + weight * jnp.abs(x.sum() - 1)

    solution = black_box(f, ONES / SIZE, weight, tol=1e-5)
    assert solution.success
    assert solution.fun == pytest.approx((CENTRE.sum() - 1) ** 2 / SIZE, rel=1e-5)


def test_a_line_through_unix_times_from_scipy():
    times = 1.7e9 + 86400 * np.arange(50.0)
    readings = 20 + 1e-7 * (times - times[0]) + 3 * (np.arange(50) % 10 == 5)

    def f(p):
        misses = p[0] + p[1] * times - readings
        return np.abs(misses).sum(), np.array([np.sign(misses).sum(), np.sign(misses) @ times])

    result = scipy.optimize.minimize(f, np.zeros(2), jac=True, method=lmbm_jax.scipy_method)
    assert result.success and result.fun == pytest.approx(15, rel=1e-6)


def test_variables_end_on_the_bounds_that_hold_them():
    """Now and then one ends a hair away, as the last restart is free to move it."""

    def f(x, wanted):
        return jnp.sum((ROWS @ x - wanted) ** 2)

    held = []
    for wanted in np.random.default_rng(2).normal(size=(30, 14)):
        expected, norm = scipy.optimize.nnls(ROWS, wanted)
        solution = black_box(f, ONES, wanted, bounds=(0, None))
        assert solution.success and solution.fun == pytest.approx(norm**2, rel=1e-6)
        held.extend(np.asarray(solution.x)[expected == 0])
    assert len(held) > 50 and max(held) < 1e-6 and np.mean(np.equal(held, 0)) > 0.95


def test_a_zero_subgradient_at_a_summit_is_no_success():
    solution = black_box(lambda x: jnp.cos(x).sum(), np.zeros(3))
    assert solution.success and solution.fun == pytest.approx(-3, rel=1e-6)


def test_an_accuracy_that_rounding_forbids_is_not_claimed():
    solution = black_box(kinked, START, ONES, 1.0, tol=1e-17)
    assert solution.status is Status.STALLED and solution.fun == pytest.approx(1, rel=1e-12)
