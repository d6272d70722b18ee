"""Split noisy data into a part to restore and a part to score the result against, in NumPy.

The errors of the two parts are uncorrelated. So the squared distance from a restored first part to
the second is, up to a constant, an unbiased estimate of the squared distance to the clean data.
This is the recorrupted-to-recorrupted estimate of Pang, Zheng, Quan and Ji (2021). Every draw is
seeded.
"""

from typing import Any, NamedTuple

import numpy as np

from lmbm_jax.imaging import _noise, _spectrum

# The noise added to the first part, as a share of that in the data. Less makes the estimate
# noisier, and more makes it one for another problem.
ADDED = 0.5
# The parts of the data that cross-validation sets aside in turn.
FOLDS = 10
# Not a seed that someone is likely to have drawn the noise of a test picture from.
_SEED = 731_904_562_118


class Split(NamedTuple):
    """The two parts of the data, with its folds and its noise, each in the shape of the data."""

    training: Any
    validation: Any
    folds: Any  # in which turn of cross-validation an entry is set aside and scored, or -1
    variance: Any  # its mean is that of the noise, leaving out impulses


def of_picture(
    observed: np.ndarray,
    missing: np.ndarray,
    psf: np.ndarray | None,
    fidelity: str,
    axes: tuple[int, ...],
) -> Split:
    """Add noise like the picture's own to the first part, and take it from the second.

    The covariance of the two added terms cancels that of the noise which both parts share.
    """
    # The channels go first, and the parts of a complex picture count as channels.
    order = [axis for axis in range(observed.ndim) if axis not in axes] + list(axes)
    shape = [observed.shape[axis] for axis in axes]
    planes, holes = (array.transpose(order).reshape(-1, *shape) for array in (observed, missing))
    is_complex = np.iscomplexobj(observed)
    if is_complex:
        planes = np.concatenate([np.real(planes), np.imag(planes)])
        holes = np.concatenate([holes, holes])
    if not np.isfinite(planes).all() or any(map(np.all, holes)):  # `solve` reports it
        return Split(observed, observed, np.full(missing.shape, -1), np.zeros(observed.shape))

    def restacked(planes: np.ndarray) -> np.ndarray:
        if is_complex:
            planes = planes[: len(planes) // 2] + 1j * planes[len(planes) // 2 :]
        return planes.reshape(observed.transpose(order).shape).transpose(np.argsort(order))

    split = {"l2": _gaussian, "l1": _impulsive, "poisson": _photons}[fidelity]
    parts = split(planes.astype(float), holes, psf, np.random.default_rng(_SEED))
    training, validation, noise = map(restacked, parts)
    folds = np.full(missing.shape, -1)
    return Split(np.where(missing, 0, training), validation, folds, np.abs(noise) ** 2)


def of_measurement(observed: np.ndarray, missing: np.ndarray) -> Split:
    """Assign folds for cross-validation, for data in which noise cannot be told from signal."""
    folds = np.full(observed.shape, -1)
    folds[~missing] = np.random.default_rng(_SEED).permutation(np.count_nonzero(~missing)) % FOLDS
    return Split(observed, observed, folds, np.zeros_like(np.real(observed)))


_Planes = tuple[np.ndarray, np.ndarray, np.ndarray]  # training, validation, a draw of the noise


def _gaussian(
    planes: np.ndarray, missing: np.ndarray, psf: np.ndarray | None, random: np.random.Generator
) -> _Planes:
    rounding = np.array([_noise.of_rounding(p[~m]) for p, m in zip(planes, missing, strict=True)])
    clipped = np.stack(list(map(_noise.at_limits, planes, missing)))
    basis = _principal_axes(planes, missing)
    draws = []
    for axis in basis:
        plane = np.tensordot(axis, planes, 1)
        holes = np.asarray(missing[axis != 0].any(axis=0))
        limits = np.asarray(clipped[np.abs(axis) > 0.3].any(axis=0))
        white = max(_noise.variance(plane, holes, psf, clipped=limits), axis**2 @ rounding)
        variances = _spectrum.of_noise(plane, holes, limits, psf, white)
        draws.append(_spectrum.shaped(random.choice([-1, 1], plane.shape), variances))
    return _recorrupted(planes, np.tensordot(basis.T, np.stack(draws), 1))


def _principal_axes(planes: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that mix the channels so that their fine detail is uncorrelated.

    For a JPEG these are close to luma and chroma, whose noise differs greatly.
    """
    known = ~missing.any(axis=0).ravel()
    steps = np.diff(planes.reshape(len(planes), -1))[:, known[1:] & known[:-1]]
    if steps.size == 0 or (missing != missing[0]).any():
        return np.eye(len(planes))
    return np.linalg.eigh(steps @ steps.T)[1].T


def _photons(
    planes: np.ndarray, missing: np.ndarray, psf: np.ndarray | None, random: np.random.Generator
) -> _Planes:
    planes, draws = np.maximum(planes, 0), []
    for plane, holes in zip(planes, missing, strict=True):
        gain = _noise.variance(plane, holes, psf, per_level=True)  # the brightness of one photon
        # Anscombe's transform gives the noise that variance at every brightness.
        even, limits = 2 * np.sqrt(plane + 3 / 8 * gain), _noise.at_limits(plane, holes)
        variances = _spectrum.of_noise(even, holes, limits, psf, gain)
        draws.append(
            np.sqrt(plane) * _spectrum.shaped(random.choice([-1, 1], plane.shape), variances)
        )
    most = 0.9 * planes / ADDED  # which keeps the first part positive
    return _recorrupted(planes, np.clip(draws, -most, most))


def _impulsive(
    planes: np.ndarray, missing: np.ndarray, psf: np.ndarray | None, random: np.random.Generator
) -> _Planes:
    """Repair the outliers, and put them back in other places, where the truth is known."""
    outliers, repaired = map(np.stack, zip(*map(_noise.impulses, planes, missing), strict=True))
    # A repaired pixel is not blurred as the others are, so the blur tells little beside many.
    psf = psf if outliers.mean() < 0.01 else None
    training, validation, noise = _gaussian(repaired, missing | outliers, psf, random)
    for first, plane, holes, is_outlier in zip(training, planes, missing, outliers, strict=True):
        places = random.choice(np.flatnonzero(~holes), is_outlier.sum(), replace=False)
        first.flat[places] = plane[is_outlier]
    return training, validation, noise


def _recorrupted(planes: np.ndarray, draw: np.ndarray) -> _Planes:
    return planes + ADDED * draw, planes - draw / ADDED, draw
