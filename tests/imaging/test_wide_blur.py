"""Deblurring where the blur erases most of the detail, so that the objective is nearly flat."""

import numpy as np
import pytest
from scipy import ndimage

from lmbm_jax import imaging

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float32_by_default")]


@pytest.mark.parametrize("sigma", [(5, 2), (2, 5)])
def test_bars_are_recovered_in_single_precision_with_a_small_weight(sigma):
    bars = np.float32(np.indices((48, 96))[1] // 12 % 2)
    point = np.pad([[1.0]], 15)
    psf = ndimage.gaussian_filter(point, sigma, radius=15, mode="constant")
    blurred = ndimage.gaussian_filter(bars, sigma, radius=15)
    solution = imaging.deblur(blurred, psf, 1e-3)
    assert solution.success, solution.message
    # The bars fit the data exactly, so the minimum is at most their weighted variation.
    assert solution.fun <= 1e-3 * 7 * 48 * (1 + 1e-4)
    assert np.abs(solution.x - bars).mean() < 0.2 * np.abs(blurred - bars).mean()
