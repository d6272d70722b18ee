"""Benchmark problems: dictionaries from a name to a function that builds a `Case`, or a `Raw`.

A case is built in JAX's current float type, and its data are drawn in float64 first, so the
float32 and float64 cases are the same problem up to rounding.
"""

from benchmarks.problems.bounded import BOUNDED
from benchmarks.problems.case import Case, digits, shaken
from benchmarks.problems.field import FIELD
from benchmarks.problems.held_out import HELD_OUT
from benchmarks.problems.yardstick import YARDSTICK

__all__ = ["BOUNDED", "FIELD", "HELD_OUT", "YARDSTICK", "Case", "digits", "shaken"]
