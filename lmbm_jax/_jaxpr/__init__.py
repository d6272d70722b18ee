"""Reading a traced objective: where its kinks are, true subgradients there, and smoothed copies."""

from lmbm_jax._jaxpr.program import Program, read

__all__ = ["Program", "read"]
