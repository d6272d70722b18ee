"""Who goes next, and the loop of each engine."""
