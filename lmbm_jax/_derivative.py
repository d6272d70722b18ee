"""Derivatives of a solution."""

from lmbm_jax._method.state import Best
from lmbm_jax._problem import Problem
from lmbm_jax._run import Run


def differentiable_best(problem: Problem, run: Run) -> Best:
    """The run's best point and value, as functions of the problem's data and bounds."""
    return run.best
