"""Parts of the imaging objectives, in CVXPY."""

import cvxpy as cp
import numpy as np


def total_variation(*images, spacing=(1, 1)):
    """Coupled, if there are several images."""
    slopes = []
    for image in images:
        rows, columns = image.shape
        down = cp.vstack([cp.diff(image, axis=0), np.zeros((1, columns))]) / spacing[0]
        across = cp.hstack([cp.diff(image, axis=1), np.zeros((rows, 1))]) / spacing[1]
        slopes += [cp.vec(down, "C"), cp.vec(across, "C")]
    return cp.sum(cp.norm(cp.vstack(slopes), axis=0))


def linear_map(function, image):
    """A linear NumPy function, applied to a CVXPY variable."""
    basis = np.eye(image.size).reshape(-1, *image.shape)
    return np.stack([function(pixel).ravel() for pixel in basis], axis=1) @ cp.vec(image, "C")
