"""Measure a picture's noise from the picture itself, in NumPy.

White noise has the same variance in every coefficient of a block's cosine transform, while detail
fades with frequency. So the blocks are ranked by their middle frequencies, and the noise is read
from the highest ones of the plainest. The two bands are independent, so the ranking adds no bias.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

# The sides of a block, by the number of axes. The second is for pictures with many holes.
SIDES = {1: (32, 8), 2: (8, 4)}
VOLUME_SIDES = (4, 3)
FEWEST_BLOCKS, MOST_BLOCKS = 300, 20_000
# Where the middle and the high band begin, as shares of the highest frequency.
MIDDLE, HIGH = 0.25, 0.7
# The share of the blocks that always counts as plain, and the multiple of the noise that does too.
PLAINEST, PLAIN = 0.1, 1.3
# The frequencies that a blur weakens most: their share, and the fewest that give a fair mean.
WEAKEST, FEWEST_FREQUENCIES = 0.05, 500
FEWEST_LEVELS = 24


def variance(
    plane: np.ndarray,
    missing: np.ndarray,
    psf: np.ndarray | None,
    *,
    clipped: np.ndarray | None = None,
    per_level: bool = False,
) -> float:
    """Return the variance of white noise in one real channel. It is 0 if there is nothing to go by.

    `clipped` marks the pixels whose noise is cut off, by default the darkest and the brightest.
    `per_level` is for photon noise, and gives the variance divided by the brightness.
    """
    plane = plane.astype(float)
    if clipped is None:  # Darkness hides no noise, if that is the noise of photons.
        clipped = np.asarray(at_limits(plane, missing) & ~(per_level & (plane == 0)))
    for side in SIDES.get(plane.squeeze().ndim, VOLUME_SIDES):
        if len(blocks := usable_blocks(plane, missing, clipped, side)) >= FEWEST_BLOCKS:
            estimate = _from_blocks(blocks, per_level)
            break
    else:
        estimate = _from_neighbours(plane, missing | clipped, per_level)
    if psf is None or missing.any() or estimate == 0 or WEAKEST * plane.size < FEWEST_FREQUENCIES:
        return estimate
    return min(estimate, _from_spectrum(plane, psf, per_level))  # detail can only add to either


def of_rounding(values: np.ndarray) -> float:
    """Return step² / 12, the variance of rounding to the levels that these values take.

    A few levels are more likely those of a drawing, so they give 0.
    """
    steps = np.diff(np.unique(values).astype(float))
    return float(np.quantile(steps, 0.25)) ** 2 / 12 if len(steps) >= FEWEST_LEVELS else 0.0


def impulses(plane: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which pixels of one real channel are outliers, and the channel with those replaced.

    An outlier lies far from the median around it, by the standard of its neighbours. Each round
    judges by the picture that the last one repaired, which takes clusters apart.
    """
    window = [min(5 if plane.squeeze().ndim < 3 else 3, length) for length in plane.shape]
    is_extreme, plane = at_limits(plane, missing), nearest_known(plane, missing)
    floor = 0.05 * np.ptp(np.quantile(plane, [0.01, 0.99]))
    repaired, is_outlier = plane, missing
    for size in (window, 3, 3):
        expected = ndimage.median_filter(repaired, size)
        distance = np.abs(plane - expected)
        is_outlier = ~missing & (distance > floor + 4 * ndimage.median_filter(distance, window))
        repaired = np.where(is_outlier, expected, plane)
    if 2 * np.sum(is_outlier & is_extreme) > is_outlier.sum():
        # Salt and pepper. The other outliers are then fine detail, such as stars.
        is_outlier = is_extreme & (plane != expected)
        around = ndimage.median_filter(nearest_known(plane, missing | is_outlier), 3)
        repaired = np.where(is_outlier, around, plane)
    return is_outlier, repaired


def at_limits(plane: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return the pixels that hold the darkest or the brightest value."""
    known = plane[~missing]
    return (plane == known.min(initial=np.inf)) | (plane == known.max(initial=-np.inf))


def usable_blocks(
    plane: np.ndarray, missing: np.ndarray, clipped: np.ndarray, side: int
) -> np.ndarray:
    """Return the overlapping blocks that have no hole, and are neither flat nor much clipped."""
    shape = tuple(min(side, length) for length in plane.shape)
    stride = math.ceil((plane.size / MOST_BLOCKS) ** (1 / max(plane.squeeze().ndim, 1)))
    stride |= 1  # an even one would keep in step with the blocks of a JPEG
    grid = (slice(None, None, stride),) * plane.ndim
    blocks, holes, limits = (
        sliding_window_view(array, shape)[grid].reshape(-1, math.prod(shape))
        for array in (plane, missing, clipped)
    )
    usable = ~holes.any(axis=1) & (np.ptp(blocks, axis=1) > 0) & (limits.mean(axis=1) < 0.05)
    return blocks[usable].reshape(-1, *shape)


def _from_blocks(blocks: np.ndarray, per_level: bool) -> float:
    axes = tuple(range(1, blocks.ndim))
    energy = np.asarray(fft.dctn(blocks, axes=axes, norm="ortho")) ** 2
    frequency = np.indices(blocks.shape[1:]).sum(axis=0)
    frequency = frequency / frequency.max()
    levels = blocks.mean(axes) if per_level else np.ones(len(blocks))
    high = energy[:, frequency >= HIGH].mean(axis=1)
    detail = energy[:, (frequency > MIDDLE) & (frequency < HIGH)].mean(axis=1) / levels

    def measure(most_detail: float) -> float:
        plain = detail <= most_detail
        return float(high[plain].sum() / levels[plain].sum())

    least = float(np.quantile(detail, PLAINEST))
    return measure(max(least, PLAIN * measure(least)))


def _from_neighbours(plane: np.ndarray, missing: np.ndarray, per_level: bool) -> float:
    """Estimate the variance from each pixel's neighbours, if there is no room for blocks."""
    ring = np.ones([3 if length > 1 else 1 for length in plane.shape])
    ring.flat[ring.size // 2] = 0
    others, total = (
        ndimage.correlate(np.where(missing, 0.0, values), ring, mode="constant")
        for values in (1.0, plane)
    )
    usable = ~missing & (others > 0)
    if not usable.any():
        return 0.0
    slope = ndimage.gaussian_gradient_magnitude(nearest_known(plane, missing), 2)
    usable &= slope <= np.median(slope[usable])
    others = others[usable]
    squares = (plane[usable] - total[usable] / others) ** 2 / (1 + 1 / others)
    if per_level:
        return float(squares.sum() / plane[usable].sum()) if plane[usable].any() else 0.0
    return float(np.median(squares) / 0.455)  # the median of a squared standard normal


def _from_spectrum(plane: np.ndarray, psf: np.ndarray, per_level: bool) -> float:
    """Return the power at the frequencies that the blur all but removes from the picture."""
    gains = gain(psf, plane.shape)
    power = periodogram(plane)[gains <= np.quantile(gains, WEAKEST)].mean()
    return float(power / np.average(plane, weights=_hann(plane.shape) ** 2) if per_level else power)


def periodogram(plane: np.ndarray) -> np.ndarray:
    """Return the power at each frequency, scaled so that white noise gives its variance."""
    window = _hann(plane.shape)
    return np.abs(np.asarray(fft.rfftn((plane - plane.mean()) * window))) ** 2 / np.sum(window**2)


def gain(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the factor by which a blur scales each frequency of `periodogram`."""
    return np.abs(np.asarray(fft.rfftn(psf.astype(float), shape)))


def _hann(shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(math.prod(np.ix_(*(np.hanning(length + 2)[1:-1] for length in shape))))


def nearest_known(plane: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Give each missing pixel the value of the nearest known one."""
    if missing.all() or not missing.any():
        return plane
    index = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    return plane[tuple(np.asarray(index))]
