"""Outside `jit`, a run of more than a few variables is a Python loop over compiled kernels."""

import os
import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import lmbm_jax
from lmbm_jax._driver import driver
from tests.objectives import assert_same_run

RANDOM = np.random.default_rng(0)
FEATURES, TARGETS, X0 = RANDOM.normal(size=(150, 77)), RANDOM.normal(size=150), np.zeros(77)


def lasso(x):
    return jnp.sum((FEATURES @ x - TARGETS) ** 2) / 2 + 5 * jnp.abs(x).sum()


def compiled_by(call, caplog):
    caplog.clear()
    with jax.log_compiles():
        result = call()
    return result, sorted(re.findall(r"Compiling jit\((\w+)\)", caplog.text))


@pytest.mark.slow
def test_each_kernel_is_compiled_once_and_only_when_needed(caplog):
    def other(x):
        return jnp.sum(jnp.cosh(FEATURES @ x - TARGETS)) + jnp.abs(x).sum() + jnp.abs(x).max()

    jax.clear_caches()
    _, first = compiled_by(lambda: lmbm_jax.solve(lasso, X0, max_evaluations=30), caplog)
    assert {"take_steps", "_evaluate", "_decide", "_polish"} <= set(first)
    assert first.count("take_steps") == 1  # with no Newton steps
    solution, second = compiled_by(lambda: lmbm_jax.solve(lasso, X0, tol=1e-12), caplog)
    assert solution.nhev > 0 and second == ["take_steps"]
    again, third = compiled_by(lambda: lmbm_jax.solve(lasso, X0, tol=1e-12), caplog)
    assert not third
    assert_same_run(again, solution)
    _, edited = compiled_by(lambda: lmbm_jax.solve(other, X0, max_evaluations=30), caplog)
    assert edited == ["_evaluate", "_polish", "take_steps"]

    expected = Lasso(5 / len(TARGETS), fit_intercept=False, tol=1e-12).fit(FEATURES, TARGETS).coef_
    assert solution.success and solution.fun == pytest.approx(float(lasso(expected)), rel=1e-6)


@pytest.mark.slow
def test_a_warm_start_shares_all_that_depends_on_f_with_a_cold_one(caplog):
    cold = lmbm_jax.solve(lasso, X0, max_evaluations=30)
    warm = partial(lmbm_jax.solve, lasso, cold.x, max_evaluations=30, warm_start=cold)
    assert not {"take_steps", "_evaluate", "_polish"} & set(compiled_by(warm, caplog)[1])


@pytest.fixture
def as_if_costly(monkeypatch):
    monkeypatch.setattr(driver, "COSTLY", 0)


def test_a_costly_objective_is_edited_without_compiling_a_step(caplog):
    features = np.random.default_rng(1).normal(size=(30_000, 77))
    targets = features[:, :5].sum(axis=1) + np.cos(np.arange(30_000))

    def fit(x, loss):
        return jnp.mean(loss(features @ x - targets)) / 2 + 0.1 * jnp.abs(x).sum()

    solution = lmbm_jax.solve(partial(fit, loss=jnp.square), X0, tol=1e-4)
    expected = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(features, targets).coef_
    assert solution.success
    assert solution.fun == pytest.approx(float(fit(expected, jnp.square)), rel=1e-4)
    edited = partial(lmbm_jax.solve, partial(fit, loss=jnp.cosh), X0, max_evaluations=30)
    assert compiled_by(edited, caplog)[1] == ["_evaluate", "_oracle_value"]


def test_python_hands_over_to_compiled_steps_at_the_same_step_however_it_is_paused(
    as_if_costly, monkeypatch
):
    monkeypatch.setattr(driver, "PYTHON_EVALUATIONS", 40)
    whole = lmbm_jax.solve(lasso, X0)
    assert whole.success and whole.nfev > 80
    assert_same_run(lmbm_jax.solve(lasso, X0, callback=lambda x: None), whole)


@pytest.mark.parametrize("budget", [7, 8, 9, 12, 20])
def test_ask_and_tell_keeps_to_its_budget(as_if_costly, budget):
    solution = lmbm_jax.solve(lasso, X0, max_evaluations=budget)
    assert solution.nfev <= budget and solution.fun < lasso(X0)


@pytest.mark.slow
def test_ask_and_tell_takes_constraints_and_bounds(as_if_costly):
    target, budget = np.array([0.9, 0.6, -0.2]), lmbm_jax.Constraint(jnp.sum, 1, 1)
    solution = lmbm_jax.solve(
        lambda x: jnp.sum((x - target) ** 2), np.zeros(3), bounds=(0, None), constraints=budget
    )
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.65, 0.35, 0], atol=1e-3)


@pytest.fixture(params=["loop", "ask and tell"])
def either_way(request):
    if request.param == "ask and tell":
        request.getfixturevalue("as_if_costly")


def test_stepping_equals_solve(either_way):
    state = lmbm_jax.init(lasso, X0)
    while state.running:
        state = lmbm_jax.step(state)
    assert_same_run(state.solution(), lmbm_jax.solve(lasso, X0))


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-0.05, 0.1)])
def test_the_steps_are_those_under_jit(either_way, bounds):
    def solve(x0):
        return lmbm_jax.solve(
            lasso, x0, bounds=bounds, history=True, max_evaluations=2000, tol=1e-12
        )

    eager, traced = solve(X0), jax.jit(solve)(X0)
    assert eager.success and traced.success and eager.nhev > 0 and traced.nhev > 0
    early = slice(40)  # rounding differs, and grows from step to step
    np.testing.assert_array_equal(eager.history.nfev[early], traced.history.nfev[early])
    np.testing.assert_allclose(eager.history.fun[early], traced.history.fun[early], rtol=1e-8)
    assert eager.fun == pytest.approx(float(traced.fun), rel=1e-6)


@pytest.mark.slow
def test_a_second_process_finds_every_kernel_in_the_persistent_cache(tmp_path):
    script = """
import jax, jax.numpy as jnp, lmbm_jax
jax.monitoring.register_event_listener(lambda event, **_: print(event))
assert lmbm_jax.solve(lambda x: abs(x - jnp.arange(70)).sum() + 1, jnp.zeros(70)).success
"""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-c", script]
    first, second = (subprocess.check_output(command, env=os.environ | cache) for _ in range(2))
    assert first.count(b"cache_misses") > 3
    assert b"cache_hits" in second and b"cache_misses" not in second
