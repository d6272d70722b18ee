"""What a constrained solve returns, against CVXPY and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmbm_jax
from lmbm_jax import Constraint, Status
from tests.penalty.family import START, Data, f, reference, rules, solve, violation

WITH_AND_WITHOUT_SMOOTHING = pytest.mark.parametrize("smoothing", [True, False])
LINEAR = Data(squares=np.zeros(4), tilt=np.array([-2.0, 1.1, 0.3, 0.2]))
CASES = {
    "rows": Data(),
    "a kinked constraint": Data(radius=np.array(2.6)),
    "none is active": Data(lower=np.full(3, -50.0), upper=np.array([50.0, 1e20, np.inf])),
    "a linear objective": LINEAR._replace(radius=np.array(4.0)),
    "a multiplier far above the slope of f": Data(
        matrix=np.array([[1.0, 1, 0, 0], [1, 1.001, 0, 0], [0, 0, 1, 0]]),
        lower=np.array([1.0, 1.002, -5]),
        upper=np.array([1.0, 1.002, 5]),
    ),
}
CONFLICT = Data(
    matrix=np.array([[1.0, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0]]),
    lower=np.array([2.0, -np.inf, -5]),
    upper=np.array([np.inf, 1, 5]),
)


@WITH_AND_WITHOUT_SMOOTHING
@pytest.mark.parametrize("name", CASES)
def test_the_minimum_and_its_multipliers(name, smoothing):
    data = CASES[name]
    solution, (x, least, multipliers) = solve(data, smoothing=smoothing), reference(data)
    assert solution.success and solution.violation <= 1e-6
    assert solution.fun == pytest.approx(least, rel=3e-6)
    assert solution.fun == pytest.approx(float(f(solution.x, data)), rel=1e-14)
    assert solution.violation == pytest.approx(violation(solution.x, data), abs=1e-14)
    np.testing.assert_allclose(solution.x, x, atol=5e-3)
    largest = max(1, np.abs(multipliers["rows"]).max())
    for key, expected in multipliers.items():
        assert solution.multipliers[key].shape == np.shape(expected)
        tolerance = largest * (1e-3 if smoothing else 3e-2)
        np.testing.assert_allclose(solution.multipliers[key], expected, atol=tolerance)


@WITH_AND_WITHOUT_SMOOTHING
@pytest.mark.parametrize("seed", range(4))
def test_the_units_of_f_and_of_each_row_do_not_matter(seed, smoothing):
    data, (size, *units) = Data(), 10 ** np.random.default_rng(seed).uniform(-6, 6, 4)
    scaled = data._replace(
        squares=size * data.squares,
        kinks=size * data.kinks,
        matrix=np.c_[units] * data.matrix,
        lower=units * data.lower,
        upper=units * data.upper,
    )
    solution = solve(scaled, smoothing=smoothing)
    assert solution.success and violation(solution.x, data) <= 1e-5
    assert solution.fun / size == pytest.approx(reference(data)[1], rel=1e-5)


@WITH_AND_WITHOUT_SMOOTHING
def test_redundant_rows_share_their_multiplier(smoothing):
    matrix, limits = np.array([[1.0] * 4, [2.0] * 4, [0.0] * 4]), np.array([1.0, 2, 0])
    data = Data(matrix=matrix, lower=limits, upper=limits)
    solution, (_, least, multipliers) = solve(data, smoothing=smoothing), reference(data)
    assert solution.success and solution.fun == pytest.approx(least, rel=3e-6)
    expected = multipliers["rows"] @ matrix
    np.testing.assert_allclose(solution.multipliers["rows"] @ matrix, expected, rtol=3e-2)


@WITH_AND_WITHOUT_SMOOTHING
def test_conflicting_rows_give_the_least_violating_point_and_are_named(smoothing):
    solution = solve(CONFLICT, smoothing=smoothing)
    assert solution.status is Status.INFEASIBLE and not solution.success
    assert solution.violation == pytest.approx(0.5, rel=1e-3)
    assert "x violates `constraints['rows']`." in solution.message
    assert solution.fun == pytest.approx(float(f(solution.x, CONFLICT)))


@WITH_AND_WITHOUT_SMOOTHING
@pytest.mark.parametrize(("gap", "status"), [(1e-3, Status.INFEASIBLE), (-1e-3, Status.CONVERGED)])
def test_a_narrow_miss_is_told_from_a_narrow_feasible_set(gap, status, smoothing):
    data = CONFLICT._replace(upper=np.array([np.inf, 2 - gap, 5]))
    assert solve(data, smoothing=smoothing).status is status


@WITH_AND_WITHOUT_SMOOTHING
def test_an_endless_decrease_is_unbounded_only_if_it_is_feasible(smoothing):
    endless = {"squares": np.zeros(4), "tilt": np.array([0, 0, 0, -1.0])}
    open_rows = CONFLICT._replace(upper=np.array([np.inf, 3, 5]))
    for data, status in ((open_rows, Status.UNBOUNDED), (CONFLICT, Status.INFEASIBLE)):
        data = data._replace(**endless, radius=np.array(np.inf))
        assert solve(data, smoothing=smoothing).status is status


@WITH_AND_WITHOUT_SMOOTHING
@pytest.mark.parametrize("budget", [1, 2, 8, 9, 12, 25, 26, 27, 60])
def test_a_run_cut_short_returns_a_feasible_point_if_it_met_one(budget, smoothing):
    data, start = Data(), np.array([0.0, 0.0, 1.0, 0.0])
    solution = solve(data, start, max_evaluations=budget, smoothing=smoothing)
    assert solution.status is Status.MAX_EVALUATIONS and solution.nfev <= budget
    assert violation(solution.x, data) <= 1e-5 and solution.fun <= f(start, data)
    assert solution.fun == pytest.approx(float(f(solution.x, data)))


def test_a_run_cut_short_before_any_feasible_point_says_so():
    solution = solve(Data(), max_evaluations=3)
    assert solution.violation == pytest.approx(0.6)
    assert "x violates `constraints['rows']`" in solution.message


def test_a_constraint_that_is_not_finite_at_the_start_is_named():
    solution = solve(Data(matrix=np.full((3, 4), np.nan)))
    assert solution.status is Status.NONFINITE_VALUE
    assert "The value of `constraints['rows']` at x0" in solution.message


def test_the_callback_sees_f_itself_and_can_stop():
    data, seen = Data(), []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        return len(seen) == 12

    solution = solve(data, callback=callback)
    assert solution.status is Status.STOPPED_BY_CALLBACK and len(seen) == 12
    np.testing.assert_allclose([each.fun for each in seen], [f(each.x, data) for each in seen])


def test_manual_stepping_equals_solve():
    data = CASES["a multiplier far above the slope of f"]
    state = lmbm_jax.init(f, START, (data,), constraints=rules(data), smoothing=False)
    assert state.fun == pytest.approx(float(f(START, data)))
    while state.running:
        state = lmbm_jax.step(state)
    whole = solve(data, smoothing=False)
    assert (state.status, state.nit, state.nfev) == (whole.status, whole.nit, whole.nfev)
    np.testing.assert_allclose(state.solution().x, whole.x, rtol=1e-9)


def test_without_constraints_there_is_no_violation():
    for none in (None, [], {}):
        solution = lmbm_jax.solve(jnp.square, 1.0, constraints=none, smoothing=False)
        assert solution.violation == 0 and solution.multipliers is None


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: Constraint(np.eye(2), 0, 1), TypeError, "needs a function"),
        (lambda: Constraint(jnp.sum), ValueError, "needs `lower`, `upper` or both"),
        (lambda: {"type": "eq", "fun": jnp.sum}, TypeError, "scipy_method"),
        (lambda: Constraint(jnp.sum, 2, 1), ValueError, "lower bound is above"),
        (lambda: [Constraint(jnp.sin, [0, 2], 1)], ValueError, r"constraints\[0\]`.* at \[1\]"),
        (lambda: {"a": Constraint(jnp.sum, np.nan)}, ValueError, r"constraints\['a'\]` is NaN"),
        (lambda: Constraint(jnp.sum, upper=-np.inf), ValueError, "NaN or -inf"),
        (lambda: Constraint(jnp.sin, np.zeros(3)), ValueError, r"\(3,\).*broadcast to \(2,\)"),
        (lambda: Constraint(jnp.sum, "one"), TypeError, "real number"),
        (lambda: Constraint(lambda x: x > 0, 1), TypeError, "booleans"),
        (lambda: Constraint(lambda x: 1j * x, 1), TypeError, "must be real"),
        (lambda: Constraint(lambda x: {"x": x}, 1), TypeError, "one array"),
        (lambda: Constraint(lambda x, y: x, 1), TypeError, "same `args` as `f`"),
    ],
)
def test_bad_constraints_are_refused_with_the_cause(make, error, words):
    with pytest.raises(error, match=words):
        lmbm_jax.solve(jnp.sum, jnp.zeros(2), constraints=make())


@pytest.mark.slow
@WITH_AND_WITHOUT_SMOOTHING
def test_float32(smoothing):
    with jax.enable_x64(False):
        for data in list(CASES.values())[:4]:
            solution = solve(data, smoothing=smoothing)
            assert solution.success and solution.x.dtype == solution.violation.dtype == np.float32
            assert solution.violation <= 1e-4
            assert solution.fun == pytest.approx(reference(data)[1], rel=3e-4)
