"""A `where` is a kink if its branches meet whatever the data, and a jump otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.jaxpr.readings import Reading, run

P = np.array([0.45, 0.9, -1.3, 2.1])  # a knee, a level and two slopes
T = np.linspace(-1.0, 2.0, 4)
COLUMN = T[:, None]
LABELS = np.array([0, 1, 2, 1])
FLAGS = [np.arange(4) != index % 3 for index in range(12)]


def two_knees(p):
    first, second = p[0], p[0] + jnp.exp(p[1] - 1)
    last = p[2] * (second - first) + p[3] * (T - second)
    return jnp.where(first > T, 0, jnp.where(second > T, p[2] * (T - first), last))


KINKS = {
    "broken line": lambda p: p[1] + jnp.where(p[0] > T, p[2] * (T - p[0]), p[3] * (T - p[0])),
    "level in the branches": lambda p: jnp.where(
        p[0] <= T, p[1] + p[2] * (T - p[0]), p[1] + p[3] * (T - p[0])
    ),
    "plateau": lambda p: jnp.where(p[0] > T, p[2] * T, p[2] * p[0]),
    "decay": lambda p: jnp.where(p[0] > T, p[1], p[1] * jnp.exp(p[2] * (T - p[0]))),
    "rise, then decay": lambda p: jnp.where(
        p[0] > T, p[1] * (1 - 1 / jnp.exp(T)), (p[1] - p[1] * jnp.exp(-p[0])) * jnp.exp(p[0] - T)
    ),
    "erf": lambda p: jnp.where(p[0] > T, 0, jax.scipy.special.erf(T - p[0])),
    "select": lambda p: jnp.select([p < 0, p < 1], [-p, p**2], 2 * p - 1),
    "integer times": lambda p: jnp.where(p[0] < LABELS, p[2] * (LABELS - p[0]), 0),
    "a knee for each column": lambda p: jnp.where(p[:2] < COLUMN, p[2:] * (COLUMN - p[:2]), 0),
    "two knees": two_knees,
    "mask": lambda p: p[2] * (p[0] < T) * (T - p[0]),
    "slope by where": lambda p: jnp.where(p[0] < T, p[2], p[3]) * (T - p[0]),
    "integer slope": lambda p: jnp.where(p > 0, 1, -2) * p,
    "integer sign": lambda p: (2 * (p > 0) - 1) * p,
    "expectile": lambda p: jnp.abs(0.3 - (p < 0)) * p**2,
    "slope by label": lambda p: jnp.where(p > 0, p * (LABELS == 1), 0),
    "hinge by label": lambda p: jnp.where(p > 1, jnp.where(jnp.equal(LABELS, 1), p - 1, 0), 0),
}


def is_label(value, labels=LABELS):
    return jnp.asarray(labels) == value


def all_flags(count, p):
    for flag in FLAGS[:count]:
        p = p * jnp.asarray(flag)
    return p


JUMPS = {
    "integer label": lambda p: jnp.where(p > 0, p - is_label(1), 0),
    "float label": lambda p: jnp.where(p > 0, p - is_label(2.0, 1.0 * LABELS), 0),
    "unequal label": lambda p: jnp.where(p > 0, p + 1 - (jnp.asarray(LABELS) != 1), 0),
    "two labels": lambda p: jnp.where(p > 0, p + is_label(jnp.asarray(LABELS)[::-1]), 0),
    "label between": lambda p: jnp.where(p > 0, p + (abs(jnp.asarray(T) - 1) < 1e-9), 0),
    "narrow peak": lambda p: jnp.where(p > 0, p + jnp.maximum(1e-9 - abs(jnp.asarray(T)), 0), 0),
    "sign of zero": lambda p: jnp.where(p > 0, p + 1 - jnp.sign(T) ** 2, 0),
    "mask and label": lambda p: (p > 0) * (p - is_label(1)),
    "seven flags": lambda p: jnp.where(p > 0, p + all_flags(7, 1.0), 0),
    "twelve flags": lambda p: jnp.where(p > 0, p + all_flags(12, 1.0), 0),
    "step at a knee": lambda p: jnp.where(p[0] > T, p[1], p[2]),
    "lines that miss": lambda p: jnp.where(p[0] > T, p[2] * T, p[3] * T),
    "one time apart": lambda p: jnp.where(p[0] > T, T - p[0] + is_label(1.0, T), 0),
    "power of zero": lambda p: jnp.where(p > 0, p + 0.0 ** jnp.square(T), 0),
    "select": lambda p: jnp.select([p < 0, p < 1], [-p, p**2], 2 * p),
    "test inside a branch": lambda p: jnp.where(p > 1, jnp.where(2 * p > 2, 5.0, p), p),
    "unsigned mask": lambda p: ((p > 0).astype(np.uint8) - 1) * (p + 1),
}


@pytest.mark.parametrize("name", KINKS)
def test_branches_that_meet_are_smoothed(name):
    def f(p):
        return jnp.sum(jnp.sin(KINKS[name](p)))

    reading = Reading(f, P)
    assert reading.program.sites and not reading.program.hidden

    def evaluate(p):
        functions = f, reading.exact, lambda p: reading.smoothed(p, 1e-9)
        return [jax.value_and_grad(function)(p) for function in functions]

    written, *others = run(evaluate, P)
    for value, slope in others:
        np.testing.assert_allclose(value, written[0], atol=1e-8)
        np.testing.assert_allclose(slope, written[1], atol=1e-8)


def test_the_slope_in_a_knee_is_continuous_where_it_passes_a_point():
    reading = Reading(lambda p: KINKS["broken line"](p).sum(), P)
    points = np.array([[T[2] + side, *P[1:]] for side in (-1e-9, 1e-9)])
    unsmoothed = run(jax.vmap(jax.grad(reading.exact)), points)
    smooth = run(jax.vmap(jax.grad(lambda p: reading.smoothed(p, 0.1))), points)
    assert unsmoothed[1, 0] - unsmoothed[0, 0] == pytest.approx(P[3] - P[2])
    np.testing.assert_allclose(smooth[0], smooth[1], atol=1e-6)


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_for_some_data_is_hidden(name):
    assert Reading(lambda p: jnp.sum(JUMPS[name](p)), P).program.hidden
