"""On a GPU, each product and convolution of a run has full precision unless the user says not."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmbm_jax
from lmbm_jax._linalg import precision

MATRIX = np.random.default_rng(0).normal(size=(7, 6)).astype(np.float32)


@jax.custom_vjp
def mixed(x):
    return MATRIX @ x


mixed.defvjp(lambda x: (MATRIX @ x, None), lambda _, slope: (MATRIX.T @ slope,))


def precisions(f, context=contextlib.nullcontext(), platform="cuda", **settings):  # noqa: B008
    """Those of the products and convolutions in the program for a platform."""
    with context:
        run = jax.jit(lambda x: lmbm_jax.solve(f, x, **settings).x)
        lowered = run.trace(np.ones((6, 2), np.float32)).lower(lowering_platforms=(platform,))
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", lowered.as_text())
    assert len(lines) > 3
    return {(re.search("DEFAULT|HIGHEST|HIGH", line) or ["DEFAULT"])[0] for line in lines}


def fit(x):
    blurred = jnp.convolve(x[:, 0], jnp.array([1, 2, 1], x.dtype))
    return jnp.abs(MATRIX @ x - 1).sum() + blurred @ blurred


@pytest.mark.parametrize(
    ("f", "settings"),
    [
        (fit, {}),
        pytest.param(
            fit,
            {"constraints": lmbm_jax.Constraint(lambda x: x.T @ x, upper=1)},
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda x: jnp.abs(mixed(x) - 1).sum(), {}, marks=pytest.mark.slow),
    ],
    ids=["objective", "constraint", "custom rule"],
)
def test_the_default_is_the_highest(f, settings):
    assert precisions(f, **settings) == {"HIGHEST"}


def test_only_a_cpu_is_spared_the_highest_where_that_would_slow_it(monkeypatch, request):
    def lasso(x):
        return jnp.sum((MATRIX @ x[:, 0] - 1) ** 2) + jnp.abs(x).sum()

    monkeypatch.setattr(precision, "_SLOW_ON_CPU", True)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    assert precisions(lasso, metric="limited") == {"HIGHEST"}
    assert "DEFAULT" in precisions(lasso, platform="cpu", metric="limited")


def test_the_users_choice_stands():
    def coarse(x):
        return jnp.abs(jnp.matmul(MATRIX, x, precision="high") - 1).sum()

    assert "HIGH" in precisions(coarse, metric="limited")
    assert "HIGH" in precisions(fit, jax.default_matmul_precision("high"), metric="limited")
    assert jax.config.jax_default_matmul_precision is None
