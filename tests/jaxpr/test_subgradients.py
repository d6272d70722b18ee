"""At kinks where `jax.grad` gives NaN or a wrong slope, `exact` gives a subgradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn

from tests.jaxpr.readings import Reading, run

norm = jnp.linalg.norm

# name: function, its slope in each entry at 0
AT_ZERO = {
    "abs": (jnp.abs, 0),
    "complex abs": (lambda x: jnp.abs(x * (1 + 2j)), 0),
    "norm": (norm, 0),
    "squared norm": (lambda x: norm(x) ** 2, 0),
    "3-norm": (lambda x: norm(x, 3), 0),
    "std": (lambda x: jnp.std(x + 2), 0),
    "quadratic form": (lambda x: jnp.sqrt(x @ (np.eye(4) + 1) @ x), 0),
    "groups": (lambda x: norm(x.reshape(2, 2), axis=1).sum() + 3 * x.sum(), 3),
    "hypot": (lambda x: jnp.hypot(x, x[::-1]), 0),
    "cusp": (lambda x: jnp.abs(x) ** 0.5, 0),
    "nuclear norm": (lambda x: norm(x.reshape(2, 2), "nuc"), 0),
    "relu": (nn.relu, 0.5),
    "difference of relus": (lambda x: nn.relu(x) - nn.relu(-x), 1),
    "difference of wheres": (lambda x: jnp.where(x > 0, x, 0) - jnp.where(x < 0, -x, 0), 1),
    "clamp": (lambda x: lax.clamp(0.0, x, 1.0), 0.5),
    "elu": (nn.elu, 1),
    "max": (jnp.max, 0.25),
    "in a scan": (
        lambda x: lax.scan(lambda c, u: (c + norm(u) + u[0], None), 0.0, x[:, None])[0],
        1,
    ),
}


@pytest.mark.parametrize("name", AT_ZERO)
def test_slope_at_the_kink(name):
    f, slope = AT_ZERO[name]
    reading = Reading(lambda x: jnp.sum(f(x)), np.zeros(4))
    np.testing.assert_allclose(run(jax.grad(reading.exact), np.zeros(4)), slope)


def test_plain_total_variation_matches_the_guarded_form(dtype):
    def squares(u):
        return jnp.diff(u, axis=0, append=u[-1:]) ** 2 + jnp.diff(u, axis=1, append=u[:, -1:]) ** 2

    def plain(u):
        return jnp.sqrt(squares(u)).sum() + jnp.sum(u**2)

    def guarded(u):
        s = squares(u)
        return jnp.where(s > 0, jnp.sqrt(jnp.where(s > 0, s, 1)), 0).sum() + jnp.sum(u**2)

    u = np.random.RandomState(0).randint(3, size=(5, 5)).astype(dtype)
    first, second = Reading(plain, u), Reading(guarded, u)
    functions = plain, guarded, first.exact, second.exact
    broken, expected, *slopes = run(lambda u: [jax.grad(function)(u) for function in functions], u)
    assert np.isnan(broken).any()
    np.testing.assert_allclose(slopes, [expected, expected], atol=1e-5)
    assert run(first.smoothed, u, 0.1) == run(second.smoothed, u, 0.1)


@pytest.mark.parametrize("f", [norm, lambda x: jnp.hypot(*x), lambda x: jnp.abs(lax.complex(*x))])
def test_tiny_float32_lengths_have_slopes_in_the_unit_ball(f):
    points = np.outer([1e-30, 1e-23, 1e-20, 1e-19, 1e-18], [3, 4]).astype(np.float32)
    slopes = run(jax.vmap(jax.grad(Reading(f, points[0]).exact)), points)
    assert np.all(np.linalg.norm(slopes, axis=1) <= 1 + 1e-6)
    np.testing.assert_allclose(slopes[-1], [0.6, 0.8], rtol=1e-5)


def test_edge_of_a_domain_does_not_look_stationary():
    reading = Reading(lambda x: -jnp.sqrt(1 - x**2), 1.0)
    assert 1e6 < run(jax.grad(reading.exact), 1.0) < np.inf


def test_squared_norm_keeps_its_curvature_at_zero():
    reading = Reading(lambda x: norm(x) ** 2 + jnp.sum(jnp.abs(x) ** 2), np.zeros(2))
    np.testing.assert_allclose(run(jax.hessian(reading.smoothed), np.zeros(2), 1.0), 4 * np.eye(2))


def test_a_users_rule_is_kept_at_the_kink():
    @jax.custom_jvp
    def f(x):
        return jnp.abs(x)

    f.defjvps(lambda tangent, _, x: jnp.where(x == 0, -0.25, jnp.sign(x)) * tangent)
    reading = Reading(f, 0.0)
    assert run(jax.grad(reading.exact), 0.0) == -0.25
    assert run(reading.smoothed, 0.0, 0.5) == 0.5
    assert run(reading.scales, -3.0) == 3
