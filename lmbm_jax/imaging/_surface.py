"""Fill holes with a spline in tension: the u that minimizes ‖Δu‖² + tension · ‖∇u‖².

Nonsmooth priors fill a photograph's holes worse than this. It is quadratic, so it is one linear
system, sparse and in the missing pixels alone. That is cheap if they are few, and compiles nothing.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg

from lmbm_jax.imaging._noise import nearest_known

# Slopes carry on for about 1 / √tension pixels into a hole. Further would overshoot in large ones.
TENSION = 0.03


def fill(image: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return the image with its holes filled. Both arrays are height × width × channels."""
    if np.iscomplexobj(image):
        return fill(np.real(image), missing) + 1j * fill(np.imag(image), missing)
    channels = zip(np.moveaxis(image, -1, 0), np.moveaxis(missing, -1, 0), strict=True)
    return np.dstack([_fill_plane(plane, holes) for plane, holes in channels])


def _fill_plane(plane: np.ndarray, missing: np.ndarray) -> np.ndarray:
    if missing.all() or not missing.any():
        return plane
    start = nearest_known(plane, missing).astype(float)
    bending = -ndimage.laplace(start)
    force = (ndimage.laplace(bending) - TENSION * bending)[missing]
    holes = np.flatnonzero(missing)
    laplacian = _laplacian(holes, plane.shape)
    stiffness = laplacian @ laplacian.T + TENSION * laplacian[:, holes]
    start[missing] += cg(stiffness, force, rtol=1e-7)[0]
    known = plane[~missing]
    return start.clip(known.min(), known.max()).astype(plane.dtype)


def _laplacian(pixels: np.ndarray, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the rows of −Δ at these flat indices, with a reflecting border."""
    row, column = np.unravel_index(pixels, shape)
    steps = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]
    beside = [np.ravel_multi_index((row + a, column + b), shape, mode="clip") for a, b in steps]
    values = np.repeat([4.0, -1, -1, -1, -1], len(pixels))
    places = np.tile(np.arange(len(pixels)), len(steps)), np.concatenate(beside)
    return sparse.csr_array((values, places), shape=(len(pixels), shape[0] * shape[1]))
