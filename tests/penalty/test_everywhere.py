"""Constraints under JAX's transformations, and with the other arguments of `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import lmbm_jax
from benchmarks.problems import constrained
from lmbm_jax import Constraint, Status
from tests.penalty.family import START, Data, f, reference, solve
from tests.penalty.test_answers import CASES, CONFLICT

pytestmark = pytest.mark.slow


def test_batch_elements_with_traced_bounds_each_reach_their_own_status():
    good = list(CASES.values())
    elements = [*good, CONFLICT, Data(lower=np.array([2.0, 0, 0])), Data(radius=np.array(np.nan))]
    batch = jax.jit(jax.vmap(solve))(jax.tree.map(lambda *all: np.stack(all), *elements))
    faults = [Status.INFEASIBLE, Status.INVALID_BOUNDS, Status.INVALID_BOUNDS]
    assert batch.status.tolist() == [Status.CONVERGED] * len(good) + faults
    np.testing.assert_allclose(batch.fun[:-3], [reference(data)[1] for data in good], rtol=3e-6)
    assert batch.multipliers["rows"].shape == (len(elements), 3)
    assert batch.violation[-3] == pytest.approx(0.5, rel=1e-3)
    assert "bound of `constraints['rows']`" in batch.message[-2]
    assert "bound of `constraints['ball']`" in batch.message[-1]


def test_history_and_a_callback_under_jit_show_f_through_all_penalty_iterations():
    data, seen = CASES["a multiplier far above the slope of f"], []
    watched = jax.jit(lambda data: solve(data, history=True, callback=seen.append))
    solution = jax.block_until_ready(watched(data))
    history = jax.tree.map(
        lambda a: a[: solution.history.length] if a.ndim else a, solution.history
    )
    assert solution.success and history.serious.sum() + history.null.sum() == solution.nit
    assert (np.diff(history.nfev) >= 0).all() and 0 < solution.nfev - history.nfev[-1] <= 7
    steps = history.fun[history.serious | history.null]
    np.testing.assert_allclose(steps[:5], [f(x, data) for x in seen[:5]])


def test_a_subgradient_from_the_host_with_aux():
    def on_host(x):
        data = Data()
        slope = 2 * (x - data.target) + data.kinks * np.sign(x)
        return np.sum((x - data.target) ** 2 + data.kinks * np.abs(x)), slope

    def fun(x, _):
        value, slope = jax.pure_callback(on_host, (x[0], x), x)
        return (value, {"twice": 2 * x, "name": "kept"}), slope

    solution = solve(Data(), fun=fun, jac=True, has_aux=True)
    assert solution.success and solution.fun == pytest.approx(reference(Data())[1], rel=3e-6)
    assert solution.aux["name"] == "kept" and solution.kinks == 0
    np.testing.assert_array_equal(solution.aux["twice"], 2 * solution.x)


def test_a_complex_tree_and_a_start_where_the_constraint_has_no_slope():
    def fun(x):
        return jnp.sum(jnp.array([1, 2, 3]) * x["v"] ** 2) + jnp.abs(x["z"] - 2j) ** 2

    sphere = Constraint(lambda x: x["v"] @ x["v"], 4, 4)
    disc = Constraint(lambda x: jnp.abs(x["z"]), upper=1)
    start = {"v": jnp.zeros(3), "z": jnp.array(0j), "label": "kept"}
    solution = lmbm_jax.solve(fun, start, constraints=(sphere, disc))
    assert solution.success and solution.fun == pytest.approx(5, rel=1e-5)
    assert solution.x["label"] == "kept" and solution.kinks == 1
    np.testing.assert_allclose(solution.multipliers, (-1, 2), rtol=1e-3)


def test_hock_and_schittkowski_71():
    rules = [Constraint(jnp.prod, lower=25), Constraint(lambda x: x @ x, 40, 40)]
    solution = lmbm_jax.solve(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1, 5, 5, 1], bounds=(1, 5), constraints=rules
    )
    assert solution.success and solution.fun == pytest.approx(17.0140173, rel=1e-6)
    np.testing.assert_allclose(solution.multipliers, [-0.55229366, 0.16146857], rtol=1e-3)


def test_curved_equalities_whose_multipliers_vanish():
    """Hock and Schittkowski's 47, where the first weights make Newton steps crawl."""

    def rows(x):
        return jnp.stack([x[0] + x[1] ** 2 + x[2] ** 3, x[1] - x[2] ** 2 + x[3], x[0] * x[4]])

    def fun(x):
        return jnp.sum((-jnp.diff(x)) ** np.array([2, 3, 4, 4]))

    start, limits = [2, 2**0.5, -1, 2 - 2**0.5, 0.5], [3, 1, 1]
    solution = lmbm_jax.solve(fun, start, constraints=Constraint(rows, limits, limits))
    assert solution.success and solution.fun < 1e-8 and solution.nfev < 3000


@pytest.mark.parametrize("name", ["portfolio", "basis_pursuit", "monotone", "eigenvalue_floor"])
def test_problems_in_their_own_units_against_cvxpy(name):
    case = constrained.CONVEX[name]()
    solution = lmbm_jax.solve(case.f, case.x0, bounds=case.bounds, constraints=case.constraints)
    assert solution.success and solution.violation < 1e-6
    assert solution.fun == pytest.approx(case.reference(), rel=2e-6)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_sharded_variable_stays_sharded(kind):
    mesh = jax.make_mesh((4,), ("rows",), (kind,))
    sharding, target = NamedSharding(mesh, PartitionSpec("rows")), np.linspace(-1, 1, 64)
    rules = [Constraint(jnp.sum, 1, 1), Constraint(lambda x: x, lower=0)]
    with jax.set_mesh(mesh):
        start = jax.device_put(np.full(64, 0.5), sharding)
        solution = lmbm_jax.solve(lambda x: jnp.sum((x - target) ** 2), start, constraints=rules)
    level = np.max((np.cumsum(target[::-1]) - 1) / np.arange(1, 65))
    assert solution.success and solution.x.sharding.is_equivalent_to(sharding, 1)
    np.testing.assert_allclose(solution.x, np.maximum(target - level, 0), atol=2e-3)


def test_it_lowers_for_accelerators_with_no_host_callback():
    text = jax.jit(solve).trace(Data()).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "stablehlo.while" in text


def moved(shifts):
    """The equality's two bounds, an active upper bound, an active lower one, and the target."""
    data = Data(target=np.array([3.0, -2.0, 0.0, -1.0]))
    return data._replace(
        lower=data.lower + shifts[0] * np.eye(3)[0] + shifts[2] * np.eye(3)[2],
        upper=data.upper + shifts[0] * np.eye(3)[0] + shifts[1] * np.eye(3)[1],
        target=data.target + shifts[3] * np.eye(4)[0],
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_the_bounds_and_in_args_match_differences_of_cvxpy(mode):
    def answer(shifts):
        solution = solve(moved(shifts), START)
        return jnp.append(solution.x, solution.fun)

    def exact(shifts):
        return np.append(*reference(moved(shifts))[:2])

    expected = np.transpose([(exact(step) - exact(-step)) / 0.02 for step in 0.01 * np.eye(4)])
    np.testing.assert_allclose(mode(answer)(np.zeros(4)), expected, atol=1e-3)
