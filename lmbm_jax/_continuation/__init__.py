"""Stages: the method on ever sharper smoothed copies of f, and then on f itself.

The first step evaluates f at the start. Each smoothed stage then runs until it has settled, and f
itself is evaluated between stages, so the best point is always judged by its true value.
"""

from lmbm_jax._continuation.settling import step
from lmbm_jax._continuation.stage import Stage, begin
from lmbm_jax._continuation.turning import turn

__all__ = ["Stage", "begin", "step", "turn"]
