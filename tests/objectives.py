"""A few objectives whose data are arguments, so that many tests share each compilation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

SIZE = 6  # below the default memory
CENTRE = np.array([1.0, -2.0, 0.3, 0.7, -0.4, 1.5])
START = np.array([3.0, 1.0, -2.0, 0.5, 2.5, -1.0])


class Shape(NamedTuple):
    """The data of `bowl`."""

    centre: Any = CENTRE
    kinks: Any = 1.0
    squares: Any = 0.0
    slope: Any = 0.0
    unit: Any = 1.0
    scale: Any = 1.0
    shift: Any = 1.0


def shape(dtype=np.float64, **changes):
    """With a weight for each variable."""
    given = Shape(**changes)
    wide = {n: np.broadcast_to(getattr(given, n), SIZE) for n in Shape._fields[:4]}
    return Shape(*(np.asarray(each, dtype) for each in given._replace(**wide)))


def bowl(x, p):
    z = x / p.unit - p.centre
    return p.scale * jnp.sum(p.kinks * jnp.abs(z) + p.squares * z * z + p.slope * z) + p.shift


@jax.custom_vjp
def hidden_abs(z):
    """No smoothing rule can see this kink."""
    return jnp.abs(z)


hidden_abs.defvjp(lambda z: (jnp.abs(z), z), lambda z, cotangent: (cotangent * jnp.sign(z),))


def assert_same_run(left, right):
    assert (left.status, left.nit, left.nfev) == (right.status, right.nit, right.nfev)
    np.testing.assert_array_equal(left.x, right.x)
    np.testing.assert_array_equal(left.fun, right.fun)
