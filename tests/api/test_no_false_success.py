"""A convex problem never succeeds with under 5 digits in float64, or 3 in float32."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmbm_jax
from tests.objectives import hidden_abs


class Trap(NamedTuple):
    decades: float = 0  # the units of the variables span twice as many
    coupling: float = 0.3  # of neighbours
    common: float = 0  # the coupling of all variables
    weight: float = 0.5  # 0 for a minimum of 0
    shift: float = 0
    start: float = 1


TRAPS = [
    Trap(),
    Trap(weight=0),
    Trap(decades=1.5, shift=1),
    Trap(decades=2),
    Trap(decades=2.5, shift=1),
    Trap(coupling=0.95, common=300),
    Trap(shift=1e6),
    Trap(shift=1e6, start=0),
    Trap(start=1e-9),
    Trap(start=1e6, weight=0, shift=1),
    Trap(start=1e9),
]


def excess(x, data, first=np.abs, second=np.abs, library=np):
    """f less its minimum. z is one-to-one in x, and each term is least at z = near."""
    units, near, far, squares, trap = data
    z = units * x + trap.common * (units * x).mean()
    z += trap.coupling * library.roll(z, 1)
    kinked = first(z - near) + trap.weight * (second(z - far) - abs(near - far))
    return ((1 - squares) * kinked + squares * (z - near) ** 2).sum()


def minimum(data):
    """Less the shift."""
    _, near, far, squares, trap = data
    return (1 - squares) * trap.weight * abs(near - far).sum()


def visible(x, data, first=jnp.abs):
    return excess(x, data, first, jnp.abs, jnp) + (minimum(data) + data[-1].shift)


def half_hidden(x, data):
    return visible(x, data, hidden_abs)


# With `jac=True`, with all kinks hidden and with `smoothing=False`, the same method runs.
WAYS = {
    "visible": (visible, {}, 600),
    "half hidden": (half_hidden, {}, 20),
    "jac": (jax.value_and_grad(visible), {"jac": True}, 20),
}
QUICK = [("half hidden", "auto"), ("jac", "full"), ("jac", "limited")]
SLOW = [("visible", metric) for metric in ("auto", "limited", "newton")]
SLOW += [("half hidden", metric) for metric in ("limited", "full", "newton")] + [("jac", "newton")]


@pytest.mark.parametrize(
    ("way", "metric"), [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW)]
)
def test_success_has_its_digits(dtype, way, metric):
    f, settings, size = WAYS[way]
    settings = settings | {"metric": metric}
    wanted, successes = 1e-5 if dtype is np.float64 else 1e-3, 0
    for trap in TRAPS:
        for squares in (0, 1) if size < 100 else (0,):
            rng = np.random.default_rng(1)
            units = 10 ** (trap.decades * rng.uniform(-1, 1, size))
            near, far, x0 = rng.normal(size=(3, size))
            data = jax.tree.map(lambda a: np.asarray(a, dtype), (units, near, far, squares, trap))
            x0 = (trap.start * x0).astype(dtype)
            solution = lmbm_jax.solve(f, x0, (data,), max_evaluations=2500, **settings)
            if solution.success:
                successes += 1
                exact = jax.tree.map(lambda a: a.astype(float), data)
                error = excess(np.asarray(solution.x, float), exact)
                # The shift does not excuse an error, except by the rounding that it brings.
                rounding = 10 * np.finfo(dtype).eps * trap.shift
                assert error <= wanted * (1 + minimum(exact)) + rounding, (trap, squares)
    assert successes >= 5


@pytest.mark.parametrize("metric", ["limited", "full"])
def test_no_success_while_x_is_still_growing(metric):
    """Beside the barrier x is so small that a step of its own size gains next to nothing."""

    def barrier(x):
        return jnp.where(x > 0, 1e-3 / x, jnp.inf) + jnp.abs(x - 1000) + 1

    solution = lmbm_jax.solve(barrier, jnp.float32(1e-6), smoothing=False, metric=metric)
    assert solution.fun < 1.001
