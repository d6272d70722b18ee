"""The limited memory bundle method in JAX: minimize large functions with kinks."""

from lmbm_jax import imaging, problems
from lmbm_jax._api.plot import plot_history
from lmbm_jax._api.solution import Solution
from lmbm_jax._api.solve import solve
from lmbm_jax._api.stepping import State, init, step
from lmbm_jax._optax.transformation import lmbm
from lmbm_jax._options import Options
from lmbm_jax._problem.constraints import Constraint
from lmbm_jax._scipy.method import scipy_method
from lmbm_jax._status import Status

__all__ = [
    "Constraint",
    "Options",
    "Solution",
    "State",
    "Status",
    "imaging",
    "init",
    "lmbm",
    "plot_history",
    "problems",
    "scipy_method",
    "solve",
    "step",
]
