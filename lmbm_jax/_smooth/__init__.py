"""The Smooth engine: ever sharper smoothed copies of f, or a smooth f itself.

Steps are quasi-Newton steps, or Newton steps once those prove slow. Between them, a review
evaluates f itself, estimates the error, and sharpens the sites that hold it.
"""
