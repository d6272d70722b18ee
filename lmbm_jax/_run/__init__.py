"""Who goes next, the loop, and its history."""
