"""The limited memory bundle method in JAX: minimize large functions with kinks."""

from lmbm_jax import imaging, problems
from lmbm_jax._method.options import Options
from lmbm_jax._method.status import Status
from lmbm_jax._solution import Solution
from lmbm_jax._solve import solve
from lmbm_jax._stepping import State, init, step

__all__ = [
    "Options",
    "Solution",
    "State",
    "Status",
    "imaging",
    "init",
    "problems",
    "solve",
    "step",
]
