"""The quadratic program (10) against SLSQP and against its optimality conditions."""

import jax
import numpy as np
import pytest

from lmbm_jax._lmbm.aggregation import minimize_on_simplex
from tests.lmbm.textbook import least_phi, phi

solve = jax.jit(minimize_on_simplex)

# Each makes three subgradients from three random vectors.
SHAPES = {
    "general": lambda a, b, c: (a, b, c),
    "around zero": lambda a, b, c: (a, b, c / 10 - a - b),
    "first null step": lambda a, b, c: (a, b, a),
    "repeated trial": lambda a, b, c: (a, b, b),
    "all equal": lambda a, b, c: (a, a, a),
    "on a line": lambda a, b, c: (a, b, 0.3 * a + 0.7 * b),
    "one variable": lambda a, b, c: (a[:1], b[:1], c[:1]),
    "opposite": lambda a, b, c: (a, -a, c),
    "zero aggregate": lambda a, b, c: (a, b, 0 * c),
    "all zero": lambda a, b, c: (0 * a, 0 * b, 0 * c),
    "nearly equal": lambda a, b, c: (a, a + 1e-7 * b, a + 1e-7 * c),
    "unlike lengths": lambda a, b, c: (a, 1e3 * b, 1e-3 * c),
}


def program(shape, seed):
    random = np.random.default_rng(seed)
    vectors = np.stack(SHAPES[shape](*random.normal(size=(3, 4))))
    localities = np.array([0, *random.random(2)]) * [0, 0.1, 3][seed % 3]
    return vectors @ vectors.T, localities


@pytest.mark.parametrize("shape", SHAPES)
def test_minimum_is_that_of_slsqp(shape, dtype):
    epsilon = np.finfo(dtype).eps
    for seed in range(9):
        gram, localities = program(shape, seed)
        weights = solve(gram.astype(dtype), localities.astype(dtype))
        assert weights.dtype == dtype
        weights = np.asarray(weights, float)
        assert weights.min() >= 0 and abs(weights.sum() - 1) <= 2 * epsilon
        rounding = 20 * epsilon * (gram.max() + localities.max())
        assert phi(gram, localities, weights) <= least_phi(gram, localities) + rounding


def test_optimality_conditions_hold_on_every_face():
    faces = set()
    for seed in range(300):
        gram, localities = program("general", seed)
        weights = np.asarray(solve(gram, localities))
        slopes = gram @ weights + localities
        assert slopes.min() >= weights @ slopes - 1e-12
        faces.add(tuple(weights > 1e-12))
    assert len(faces) == 7


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(unit, dtype):
    gram, localities = program("around zero", 1)
    weights = solve((unit * gram).astype(dtype), (unit * localities).astype(dtype))
    assert weights.min() > 0.1
    np.testing.assert_allclose(weights, solve(gram.astype(dtype), localities.astype(dtype)), 1e-4)


def test_a_tie_keeps_the_old_aggregate():
    assert solve(np.ones((3, 3)), np.zeros(3)).tolist() == [0, 0, 1]
