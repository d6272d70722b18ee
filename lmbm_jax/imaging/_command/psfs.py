"""A point-spread function comes from a formula or from a picture of a bead or a star."""

import functools
import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from lmbm_jax.imaging import _files

_FORMS = {
    "gaussian": "gaussian:SIGMA[,AXIAL]",
    "disk": "disk:RADIUS",
    "motion": "motion:LENGTH,ANGLE",
}
# Points along each axis of a pixel, at which a shape is sampled.
_FINE = 16
# In slices. It keeps a mistyped number from filling the memory before the depth is checked.
_WIDEST_AXIAL = 1000


def load(text: str, room: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """Return the point-spread function and the background level that was subtracted from it.

    It must fit in a page of shape `room`.
    """
    if not is_file(text):
        return _from_formula(text, room), 0.0
    source = _files.open_source(Path(text))
    slices = [_brightness(picture) for picture in source.pictures()]
    if source.slices()[0] != source.count or len({one.shape for one in slices}) > 1:
        raise ValueError(f"{text}: the point-spread function must be one page or one z-stack.")
    psf = np.stack(slices) if len(slices) > 1 else slices[0]
    if not np.isfinite(psf).all():
        raise ValueError(f"{text}: the point-spread function holds NaN or infinite values.")
    psf, background = without_background(psf)
    if psf.sum() <= 0:
        raise ValueError(
            f"{text}: the point-spread function must be a bright spot on a dark ground."
        )
    _check_fits(text, psf.shape[-2:], room)
    return psf, background


def _brightness(picture: _files.Picture) -> np.ndarray:
    brightness = np.real(np.atleast_3d(picture.pixels)).mean(axis=-1, dtype=float)
    if picture.alpha is not None and not picture.premultiplied and picture.alpha.any():
        return brightness * (picture.alpha / picture.alpha.max())  # as it looks on black
    return brightness


def is_file(text: str) -> bool:
    return Path(text).exists() or text.partition(":")[0].lower() not in _FORMS


def without_background(psf: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the point-spread function less its background, and the level of that background.

    A rim that is level is background. One that still falls is the blur itself, cut off.
    """
    if min(psf.shape[-2:]) < 7:
        return psf, 0.0
    rim, inner_rim = _rim(psf), _rim(psf[..., 1:-1, 1:-1])
    level = float(np.median(rim))
    noise, height = 1.483 * np.median(np.abs(rim - level)), psf.max() - level
    fall = np.median(inner_rim) - level - 3 * noise / math.sqrt(rim.size)
    if level == 0 or height <= 10 * noise or fall > min(0.02 * height, 0.25 * abs(level)):
        return psf, 0.0
    # The noise around the spot would add up to a haze, so keep only what is joined to the spot.
    psf = psf - level
    joined = np.ones((3,) * psf.ndim, bool)
    spot = ndimage.binary_propagation(psf > 6 * noise, joined, mask=psf > 2 * noise)
    return np.where(ndimage.binary_dilation(spot, joined), np.maximum(psf, 0), 0), level


def _rim(array: np.ndarray) -> np.ndarray:
    """Return the border pixels of every slice."""
    sides = array[..., 0, :], array[..., -1, :], array[..., 1:-1, 0], array[..., 1:-1, -1]
    return np.concatenate(sides, axis=None)


def _from_formula(text: str, room: tuple[int, ...]) -> np.ndarray:
    kind, _, rest = text.lower().partition(":")
    try:
        size, *more = map(float, rest.split(","))
    except ValueError:
        size, more = math.nan, []
    is_axial = kind == "gaussian" and len(more) == 1 and 0 < more[0] <= _WIDEST_AXIAL
    is_complete = is_axial or (len(more) == (kind == "motion") and np.isfinite(more).all())
    if not (0 < size < math.inf and is_complete):
        raise ValueError(f"--psf {text}: write {_FORMS[kind]}, with a positive size in pixels.")
    extent = {"gaussian": 3.5 * size, "disk": size - 0.5, "motion": (size - 1) / 2}[kind]
    reach = max(math.ceil(extent), 0)
    side = 2 * reach + 1
    _check_fits(text, (side, side), room)
    if kind == "gaussian":
        return functools.reduce(np.multiply.outer, map(_bell, [*more, size, size]))
    if kind == "disk":
        fine = (np.arange(side * _FINE) + 0.5) / _FINE - side / 2
        inside = np.hypot(*np.ix_(fine, fine)) <= max(size, 1 / _FINE)
        return inside.reshape(side, _FINE, side, _FINE).mean(axis=(1, 3))
    # The time that a moving point spends in each pixel. Rows count downwards.
    along = size * ((np.arange(side * _FINE) + 0.5) / (side * _FINE) - 0.5)
    turn, edges = math.radians(more[0]), np.arange(side + 1) - side / 2
    return np.histogram2d(-along * math.sin(turn), along * math.cos(turn), [edges, edges])[0]


def _bell(sigma: float) -> np.ndarray:
    reach = math.ceil(3.5 * sigma)
    return np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)


def _check_fits(text: str, shape: tuple[int, ...], room: tuple[int, ...]) -> None:
    if shape[0] > room[0] or shape[1] > room[1]:
        raise ValueError(
            f"{text}: the point-spread function is {shape[1]} × {shape[0]} pixels, which does not "
            f"fit in the picture's {room[1]} × {room[0]}."
        )
