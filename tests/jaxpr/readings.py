"""A function of one array, read, with its three evaluations as plain functions."""

import jax
import jax.numpy as jnp

from lmbm_jax._jaxpr import read
from lmbm_jax._problem.objective import as_given
from lmbm_jax._problem.tracing import Call
from lmbm_jax._problem.variables import separate


class Reading:
    def __init__(self, f, x, *args):
        jaxpr = jax.make_jaxpr(f)(x, *args)
        self.program = read(jaxpr, 1)
        self.data = [*jaxpr.consts, *args]

    def exact(self, x):
        return self.program.exact([x], self.data)[0]

    def scales(self, x):
        return self.program.measure([x], self.data)[1]

    def smoothed(self, x, mu):
        return self.program.smoothed([x], self.data, jnp.full(self.program.sites, mu))[0]


def objective_of(f, *args, x):
    """What `solve` makes of the call."""
    variables, frame = separate(x)
    return as_given(Call(f, frame, args, has_aux=False, jac=False), variables)


def run(f, *args):
    """One compilation, without the optimizations that take most of its time."""
    return jax.jit(f, compiler_options={"xla_backend_optimization_level": 0})(*args)
