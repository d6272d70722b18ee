"""A traced objective is analysed for its kinks, its subgradients and its smoothed objective."""

from lmbm_jax._jaxpr.program import Program, read

__all__ = ["Program", "read"]
