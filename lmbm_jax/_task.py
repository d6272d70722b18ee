"""What a run is given beside the function."""

import equinox as eqx
from jaxtyping import Array, Float, Int32

from lmbm_jax._bounds.box import Box
from lmbm_jax._linalg.vector import Scalar
from lmbm_jax._options import Options
from lmbm_jax._strategy import Strategy

Count = Int32[Array, ""]
Value = Float[Array, ""]  # in the dtype of f, which may be wider than that of x


class Task(eqx.Module):
    """The settings of a run. Its arrays may change between steps."""

    tol: Scalar
    max_evaluations: Count
    box: Box | None
    options: Options = eqx.field(static=True)
    epsilon: float = eqx.field(static=True)  # of the coarsest float type in x and f
    strategy: Strategy = eqx.field(static=True)
