"""Tasks and states that are made by hand, for tests of one function at a time."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from lmbm_jax._bounds.box import Box
from lmbm_jax._lmbm import state as states
from lmbm_jax._options import Options
from lmbm_jax._status import Kind
from lmbm_jax._strategy import SMALL, Strategy
from lmbm_jax._task import Task

EPSILON = 2.0**-52


def changed(tree, **changes):
    """The tree with new leaves of the old dtypes and shapes. `a__b=1` sets `tree.a.b`."""
    for path, new in changes.items():
        name, _, rest = path.partition("__")
        old = getattr(tree, name)
        if rest:
            new = changed(old, **{rest: new})
        elif type(old) is tuple:  # a vector of one block
            new = (_like(old[0], new),)
        else:
            new = _like(old, new)
        is_named_tuple = isinstance(tree, tuple)
        tree = tree._replace(**{name: new}) if is_named_tuple else replace(tree, **{name: new})
    return tree


def _like(old, new):
    return jnp.asarray(np.full(old.shape, new, old.dtype))


def task_of(*, size=100, smoothed=(), exact="limited", bounds=None, tol=1e-6):
    """The strategy's `size` only selects rules, so it need not be that of x."""
    box = bounds and Box(*((jnp.asarray(float(bound)),) for bound in bounds))
    strategy = Strategy(size, smoothed, exact, 3 if smoothed else 0, 3, False, size <= SMALL)
    return Task(jnp.asarray(tol), jnp.int32(1000), box, Options(), EPSILON, strategy)


def state_of(task, **changes):
    """After 20 serious steps from f = 2 to f = 1, where the error that is allowed is `tol`."""
    usual = {
        "norm": 3**0.5,
        "value": 1,
        "best__value": 1,
        "is_restart": False,
        "report__kind": Kind.SERIOUS,
        "report__desired_decrease": 1,
        "sizes__start_value": 2,
        "sizes__length": 1,
        "sizes__variation": 1,
        "steps": 20,
        "iterations": 20,
        "evaluations": 30,
    }
    return changed(states.init((jnp.ones(3),), task, float), **usual | changes)
