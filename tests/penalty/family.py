"""One small convex problem whose data make many, so that the tests share compiled programs."""

from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import lmbm_jax
from lmbm_jax import Constraint

START = np.array([0.3, -0.2, 0.1, 0.4])


class Data(NamedTuple):
    target: np.ndarray = np.array([3.0, -2.0, 1.0, 0.1])
    squares: np.ndarray = np.ones(4)
    tilt: np.ndarray = np.zeros(4)
    kinks: np.ndarray = np.full(4, 0.5)
    matrix: np.ndarray = np.array([[1.0, 1, 1, 1], [1, -1, 0, 0], [0, 0, 1, 0]])
    lower: np.ndarray = np.array([1.0, -np.inf, 0.7])
    upper: np.ndarray = np.array([1.0, 2.5, 9.0])
    radius: np.ndarray = np.array(10.0)


def f(x, data):
    return jnp.sum(data.squares * (x - data.target) ** 2 + data.tilt * x + data.kinks * jnp.abs(x))


def rules(data):
    return {
        "rows": Constraint(lambda x, data: data.matrix @ x, data.lower, data.upper),
        "ball": Constraint(lambda x, _: jnp.abs(x).sum(), upper=data.radius),
    }


def solve(data, start=START, fun=f, **settings):
    return lmbm_jax.solve(fun, start, (data,), constraints=rules(data), **settings)


def violation(x, data):
    rows = data.matrix @ (x := np.asarray(x))
    return max(0, *(rows - data.upper), *(data.lower - rows), np.abs(x).sum() - data.radius)


def reference(data):
    """The minimizer, the minimum and the multipliers."""
    x = cp.Variable(4)
    value = data.squares @ (x - data.target) ** 2 + data.tilt @ x + data.kinks @ cp.abs(x)
    lower, upper = np.clip([data.lower, data.upper], -1e4, 1e4)
    held = [data.matrix @ x <= upper, data.matrix @ x >= lower, cp.norm1(x) <= data.radius]
    least = cp.Problem(cp.Minimize(value), held).solve("CLARABEL")
    above, below, ball = (each.dual_value for each in held)
    return x.value, least, {"rows": above - below, "ball": ball}
