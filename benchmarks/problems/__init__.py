"""Benchmark problems: three dictionaries from a name to a function that builds a `Case`.

A case is built in JAX's current float type, and its data are drawn in float64 first, so the
float32 and float64 cases are the same problem up to rounding.
"""

from benchmarks.problems.bounded import BOUNDED
from benchmarks.problems.case import Case, digits, shaken
from benchmarks.problems.held_out import HELD_OUT
from benchmarks.problems.yardstick import YARDSTICK

__all__ = ["BOUNDED", "HELD_OUT", "YARDSTICK", "Case", "digits", "shaken"]
