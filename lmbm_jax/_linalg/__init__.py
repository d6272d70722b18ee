"""Vectors, linear solvers, and control flow that suits `vmap`."""
