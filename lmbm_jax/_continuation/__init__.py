"""Smoothing continuation: an outer loop that minimizes f_μ for ever smaller μ.

See Nesterov (2005) and Chen (2012). An outer iteration evaluates f itself, estimates the error by
the duality gap and the decrement, and then stops, reduces μ, or changes the metric. A smooth f has
no μ, and is its own only subproblem.
"""
