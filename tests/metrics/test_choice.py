"""Which metrics a run holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmbm_jax
from lmbm_jax._driver.driver import Driver
from lmbm_jax._problem.problem import prepare
from lmbm_jax._strategy import FULL, MEMORY, TINY


def kinked(x):
    return jnp.abs(x).sum()


def begun(size, f=kinked, **settings):
    """The strategy, and the shapes of the metrics in the state."""
    arguments = lmbm_jax.init.__wrapped__.__kwdefaults__ | settings
    del arguments["warm_start"]
    problem, variables, _ = prepare(f, np.ones(size), (), **arguments)
    return problem.task.strategy, jax.eval_shape(Driver(problem).begin, variables).state.metrics


@pytest.mark.parametrize(
    ("size", "settings", "name"),
    [
        (FULL, {}, "full"),
        (FULL + 1, {}, "limited"),
        (3, {"memory": 15}, "limited"),
        (3, {"options": lmbm_jax.Options(distance_weight=1)}, "limited"),
    ],
)
def test_auto_goes_by_size_unless_the_paper_s_constants_are_set(size, settings, name):
    strategy, metrics = begun(size, smoothing=False, **settings)
    assert (strategy.smoothed, strategy.exact) == ((), name)
    assert (metrics.full is not None, metrics.limited is None) == (name == "full",) * 2


def test_auto_gives_the_continuation_limited_memory_and_newton_steps():
    strategy, metrics = begun(TINY + 1)
    assert (strategy.smoothed, strategy.exact) == (("limited", "newton"), None)
    assert metrics.full is None and metrics.limited.products.used.size == MEMORY + 1


TIMES = np.arange(8.0)


def power_law(p):
    """At time 0, JAX's second derivative in the exponent is not finite."""
    return jnp.abs(p[0] * (TIMES * p[2]) ** p[1] - 2 * TIMES**1.5).sum() + (p[2] - 1) ** 2


@pytest.mark.parametrize(
    ("f", "settings", "is_left_out"),
    [
        (kinked, {}, True),
        (lambda x: jnp.linalg.norm(jnp.exp(x) - 2) + jnp.logaddexp(0, x).sum(), {}, True),
        (lambda x: jax.lax.scan(lambda c, z: (jnp.abs(c - z), None), x[0], x)[0], {}, True),
        (power_law, {}, False),
        (lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x))[-1], {}, False),
        (kinked, {"bounds": (0, 2)}, False),
        (kinked, {"constraints": lmbm_jax.Constraint(jnp.sum, upper=1)}, False),
        (lambda x: jnp.abs(np.ones((50_000, 3)) @ x).sum(), {}, False),
    ],
    ids=["kinks", "functions", "scan", "power", "spectrum", "bounds", "constraint", "long"],
)
def test_a_few_variables_get_no_limited_memory_unless_they_may_need_it(f, settings, is_left_out):
    assert begun(3, f, **settings)[0].has("limited") != is_left_out


def test_a_few_variables_are_solved_where_the_hessian_is_not_finite():
    assert not np.isfinite(jax.hessian(power_law)(jnp.array([1, 1.2, 1]))).all()
    solution = lmbm_jax.solve(power_law, np.array([1, 1.2, 1]))
    assert solution.fun < 1e-4


def test_a_costly_hessian_of_a_few_variables_is_not_made_to_verify():
    random = np.random.default_rng(0)
    features = random.normal(size=(20_000, 40))
    targets = features @ random.normal(size=40) + random.normal(size=20_000)
    solution = lmbm_jax.solve(
        lambda w: jnp.abs(features @ w - targets).mean(), np.zeros(40), tol=1e-4
    )
    assert solution.success and solution.verified and solution.nhev < 40


@pytest.mark.parametrize("smoothing", [False, True])
@pytest.mark.parametrize("size", [3, FULL + 1])
@pytest.mark.parametrize("name", ["limited", "full", "newton"])
def test_a_named_metric_is_the_only_one(name, size, smoothing):
    strategy, metrics = begun(size, metric=name, smoothing=smoothing)
    assert [each for each in ("limited", "full", "newton") if strategy.has(each)] == [name]
    if name == "full":
        assert metrics.limited is None and metrics.full.factor.shape == (size, size)
    else:  # Newton steps need the start matrix for null steps, and get the least memory with it.
        assert metrics.full is None
        assert metrics.limited.products.used.size == (MEMORY if name == "limited" else 1) + 1
