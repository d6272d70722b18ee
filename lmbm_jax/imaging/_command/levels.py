"""Find what counts as white in a file, so that a weight means the same at any bit depth."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from lmbm_jax.imaging._files import Picture

CUSTOMARY_WHITES = (1, 255, 1023, 4095, 16383, 65535)
# The share of the pixels, at each end, that may be dead or hot.
STRAY = 0.001


@dataclasses.dataclass(frozen=True)
class Statistics:
    """What one pass over all pages shows. It also finds damage before any time is spent."""

    white: float  # the distance from black to white
    darkest: float
    undefined: int  # samples that are NaN or infinite
    blank: int  # samples that hold the no-data value


def statistics(pictures: Iterable[Picture]) -> Statistics:
    span, darkest, undefined, blank, dtype = 0.0, np.inf, 0, 0, np.dtype(float)
    for picture in pictures:
        dtype, measured = picture.pixels.dtype, picture.pixels[~picture.is_blank]
        values = measured[np.isfinite(measured)]
        undefined += measured.size - values.size
        blank += picture.pixels.size - measured.size
        if values.size and dtype.kind != "b":
            values = np.abs(values) if dtype.kind == "c" else values
            low, high = map(float, np.quantile(values, [STRAY, 1 - STRAY], method="nearest"))
            span = max(span, high - low or float(values.max()) - float(values.min()))
            darkest = min(darkest, float(values.min()))
    return Statistics(_white(span, dtype), darkest, undefined, blank)


def _white(span: float, dtype: np.dtype) -> float:
    """Return the level of white for samples of this type that span this range.

    A camera's 12 bits are stored in 16, and floats have any range, so the values must tell.
    """
    if dtype.itemsize == 1:
        return 1 if dtype.kind == "b" else 255
    overshoot = 1 if dtype.kind in "iu" else 2  # nothing clips the noise in floats
    for white in CUSTOMARY_WHITES:
        if white / 8 <= span <= overshoot * white:
            return white
    return span or 1
