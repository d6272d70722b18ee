"""Split noisy data into a part to restore and a part to score the result against, in NumPy.

The errors of the two parts are uncorrelated. So the squared distance from a restored first part to
the second is, up to a constant, an unbiased estimate of the squared distance to the clean data.
Every draw is seeded.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from lmbm_jax.imaging import _noise

# The noise added to the first part, as a share of that in the data. Less makes the estimate
# noisier, and more makes it one for another problem.
ADDED = 0.5
# The parts of the data that cross-validation sets aside in turn.
FOLDS = 10
# Not a seed that someone is likely to have drawn the noise of a test picture from.
_SEED = 731_904_562_118


class Split(NamedTuple):
    """Arrays in the shape of the data."""

    training: Any
    validation: Any
    folds: Any  # in which turn of cross-validation an entry is set aside and scored, or -1
    variance: Any  # of the noise, leaving out impulses


def of_picture(
    observed: np.ndarray,
    missing: np.ndarray,
    psf: np.ndarray | None,
    fidelity: str,
    axes: tuple[int, ...],
) -> Split:
    """Each channel gets noise of its own size, and so does each part of a complex one."""
    split_plane = {"l2": _gaussian, "l1": _impulsive, "poisson": _photons}[fidelity]
    random = np.random.default_rng(_SEED)
    training, validation = observed.copy(), observed.copy()
    variance = np.zeros(observed.shape, np.real(observed).dtype)
    parts = (np.real, np.imag) if np.iscomplexobj(observed) else (np.real,)
    others = [1 if axis in axes else length for axis, length in enumerate(observed.shape)]
    for part, place in itertools.product(parts, np.ndindex(*others)):
        index = tuple(slice(None) if axis in axes else at for axis, at in enumerate(place))
        plane, holes = part(observed)[index], missing[index]
        if np.isfinite(plane).all() and not holes.all():  # else `solve` reports it
            first, second, noise = split_plane(plane, holes, psf, random)
            part(training)[index], part(validation)[index] = first, second
            variance[index] += noise**2
    return Split(np.where(missing, 0, training), validation, np.full(missing.shape, -1), variance)


def of_measurement(observed: np.ndarray, missing: np.ndarray) -> Split:
    """Cross-validation, for data in which noise cannot be told from signal."""
    folds = np.full(observed.shape, -1)
    folds[~missing] = np.random.default_rng(_SEED).permutation(np.count_nonzero(~missing)) % FOLDS
    return Split(observed, observed, folds, np.zeros_like(np.real(observed)))


_Planes = tuple[np.ndarray, np.ndarray, np.ndarray]  # training, validation, noise


def _gaussian(
    plane: np.ndarray, missing: np.ndarray, psf: np.ndarray | None, random: np.random.Generator
) -> _Planes:
    noise = np.full(plane.shape, _noise.variance(plane, missing, psf) ** 0.5)
    return _recorrupted(plane, noise, random)


def _photons(
    plane: np.ndarray, missing: np.ndarray, psf: np.ndarray | None, random: np.random.Generator
) -> _Planes:
    plane = np.maximum(plane, 0)
    gain = _noise.variance(plane, missing, psf, per_level=True)  # the brightness of one photon
    return _recorrupted(plane, np.minimum(np.sqrt(gain * plane), 0.9 * plane / ADDED), random)


def _recorrupted(plane: np.ndarray, noise: np.ndarray, random: np.random.Generator) -> _Planes:
    """The covariance of the added terms, −noise², cancels that of the noise which both share."""
    draw = noise * random.choice([-1, 1], plane.shape)
    return plane + ADDED * draw, plane - draw / ADDED, noise


def _impulsive(
    plane: np.ndarray, missing: np.ndarray, psf: np.ndarray | None, random: np.random.Generator
) -> _Planes:
    """Repair the outliers, and put them back in other places, where the truth is known."""
    is_outlier, repaired = _noise.impulses(plane, missing)
    training, validation, noise = _gaussian(repaired, missing | is_outlier, None, random)
    places = random.choice(np.flatnonzero(~missing), is_outlier.sum(), replace=False)
    training.flat[places] = plane[is_outlier]
    return training, validation, noise
