"""Where runs end, and that units play no part in it."""

import numpy as np
import pytest

from lmbm_jax._status import Kind, Status
from tests.lmbm.recording import SIZE, SPOILED_AT, problem, record, runs
from tests.lmbm.textbook import start_matrix

PRECISIONS = ["float64", "float32"]


def bowl(**changes):
    """f = 5 + ‖x − centre‖²/4."""
    whole = problem(0)
    return whole._replace(planes=0 * whole.planes, rows=0 * whole.rows)._replace(**changes)


@pytest.mark.parametrize("name", [*PRECISIONS, "tight"])
@pytest.mark.parametrize(("height", "length"), [(2.0**20, 1.0), (2.0**-12, 2.0**10)])
def test_units_do_not_change_the_run(name, height, length):
    """Powers of 2 are exact, so every step must be the same."""
    plain = problem(2)
    scaled = record(name, plain._replace(start=length * plain.start, height=height, length=length))
    for step, expected in zip(scaled, runs(name)[2], strict=True):
        assert (step.after.x[0] == length * expected.after.x[0]).all()


@pytest.mark.parametrize("name", PRECISIONS)
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_converges_to_tol_on_a_kink(name, tol):
    """With 3|x₀ − 1/3| in place of a constant 1, the minimum has x₀ = 1/3."""
    rows = np.zeros((4, SIZE))
    rows[0, 0] = 3
    kinked = bowl(rows=rows, tol=tol)
    least = 4 + (1 / 3 - kinked.centre[0]) ** 2 / 4
    state = record(name, kinked)[-1].decided
    assert state.status == Status.CONVERGED
    assert state.value == pytest.approx(least, rel=tol)


@pytest.mark.parametrize("name", PRECISIONS)
def test_zero_subgradient_is_probed_on_both_sides(name):
    zero = np.zeros(SIZE)
    run = record(name, bowl(start=zero, centre=zero, tol=1e-4))
    assert run[-1].decided.status == Status.CONVERGED and (run[-1].decided.x[0] == 0).all()
    _, probe = run
    one, other = probe.line.first_step * probe.line.direction[0], probe.trial.point[0]
    assert probe.search.trials == 2
    assert (one == -other).all() and (one != 0).all()

    summit = record(name, bowl(start=zero, centre=zero, ripple=-1.0, tol=1e-4))
    assert summit[1].kind == Kind.SERIOUS and summit[-1].decided.value < 0.5  # from 5


@pytest.mark.parametrize("name", PRECISIONS)
def test_unbounded(name):
    assert record(name, bowl(height=-1.0, tol=1e-4))[-1].decided.status == Status.UNBOUNDED


@pytest.mark.parametrize("name", PRECISIONS)
def test_nonfinite_start(name):
    (step,) = record(name, bowl(start=np.full(SIZE, np.nan)))
    assert step.decided.status == Status.NONFINITE_VALUE


@pytest.mark.parametrize("name", PRECISIONS)
def test_stalls_at_the_third_restart_in_a_row_that_gains_nothing(name):
    """Two searches fail, one with the pairs and one without, and then the restarts do."""
    run = record(name, problem(1), spoiled=5)
    assert (run[-1].decided.status, len(run)) == (Status.STALLED, SPOILED_AT + 5)
    assert [step.before.is_restart for step in run[SPOILED_AT:]] == [False] * 2 + [True] * 3
    run = record(name, problem(1), spoiled=4)
    assert run[-1].decided.best.value < run[SPOILED_AT].after.best.value


@pytest.mark.parametrize("name", PRECISIONS)
def test_failed_search_is_followed_by_steepest_descent_in_the_start_matrix(name):
    failed, step = runs(name)[1][SPOILED_AT : SPOILED_AT + 2]
    assert failed.kind == Kind.FAILED and failed.metric.products.used.any()
    expected = -start_matrix(failed.metric.start) @ step.before.bundle.subgradient[0]
    np.testing.assert_allclose(step.direction.vector[0], expected, rtol=1e-6)
