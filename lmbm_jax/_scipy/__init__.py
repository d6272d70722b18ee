"""The method for `scipy.optimize.minimize`."""
