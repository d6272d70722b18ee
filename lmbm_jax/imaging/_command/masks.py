"""Find the pixels that a mask marks, however it was drawn and saved."""

import numpy as np
from scipy import ndimage

from lmbm_jax.imaging._files import Picture

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# A mask with more levels than this, and no flat patches of them, has soft or rippled edges.
_FEW_LEVELS = 16


def marked(mask: Picture) -> np.ndarray:
    """Return the strokes on a transparent layer, or else all that differs from the dark ground."""
    # tifffile and ImageJ save masks with 0 as white, so there the marks are the ink.
    stored = ~mask.pixels if mask.inverted else mask.pixels
    colours = np.nan_to_num(np.real(np.atleast_3d(stored)).astype(np.float32), nan=1)
    brightness = colours @ _LUMA if colours.shape[-1] == 3 else colours.max(axis=-1)
    if mask.alpha is not None and mask.alpha.min() != mask.alpha.max():
        drawn = mask.alpha > mask.alpha.min()
        lit = drawn & (brightness > 0)
        is_backdrop = lit.any() and np.mean(drawn & ~lit) > 0.5  # white on black, with a margin
        return lit if is_backdrop else drawn
    if mask.alpha is not None and not mask.alpha.any():
        return np.zeros(brightness.shape, bool)
    if brightness.min() == brightness.max():
        return brightness != 0
    brightness = brightness - brightness.min()
    if not (mask.lossy or _has_soft_edges(brightness)):
        return brightness > 0
    # Halfway up each stroke, whatever its shade. Ripples stay well below the brightest one.
    nearby = ndimage.maximum_filter(brightness, 5)
    return (brightness > nearby / 2) & (nearby > brightness.max() / 4)


def _has_soft_edges(brightness: np.ndarray) -> bool:
    """Return whether the faint pixels are ripples or feathering, and not flat patches of labels."""
    faint = (brightness > 0) & (brightness < brightness.max() / 2)
    if len(np.unique(brightness[faint])) <= _FEW_LEVELS:
        return False
    is_flat = brightness == np.roll(brightness, 1, axis=0)
    is_flat &= brightness == np.roll(brightness, 1, axis=1)
    return bool(is_flat[faint].mean() < 0.4)
