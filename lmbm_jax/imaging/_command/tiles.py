"""Cut a large page into overlapping tiles of one shape, which bounds memory and compiles once."""

import itertools
import math
from typing import NamedTuple

import numpy as np

# Up to this size, a page is solved whole, and its weight is chosen on all of it.
MOST_PIXELS = 768 * 768
# What a blur assumes of the page's border is false at a cut, so such a page is cut only above this.
MOST_WITH_BORDER = 2048 * 2048
# The side of a tile, of which the solver holds about forty copies, and the pixels at a cut that
# are solved for and thrown away, besides twice the size of the blur.
SIDE, MARGIN = 1024, 48
# In denoising, the data holds every pixel, so the effect of a cut fades sooner.
DENOISING_SIDE, DENOISING_MARGIN = 512, 16
# The crops along each axis of a mosaic, and the side of a crop that is solved on its own.
CROPS, CROP_SIDE = 5, 256


class Tile(NamedTuple):
    window: tuple[slice, ...]  # what is solved for, in the page
    kept: tuple[slice, ...]  # the part of that which is used, in the window


WHOLE = Tile((slice(None),) * 2, (slice(None),) * 2)


def cut(shape: tuple[int, ...], blur_size: int, depth: int = 1) -> list[Tile]:
    """Return the overlapping tiles that cover a page.

    `shape` begins with the height and the width. A tile of a volume has all `depth` slices.
    """
    side, margin = (
        (SIDE, MARGIN + 2 * blur_size) if blur_size else (DENOISING_SIDE, DENOISING_MARGIN)
    )
    longest = max(side // math.isqrt(depth), 6 * margin)
    pieces = (_along(length, longest, margin) for length in shape[:2])
    return [Tile(*zip(*pair, strict=True)) for pair in itertools.product(*pieces)]


def mosaic(shape: tuple[int, ...], tile_shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return an index that joins evenly spread crops of a page in the shape of a tile."""
    lines = []
    for length, side in zip(shape, tile_shape, strict=True):
        crop = np.arange(side) * CROPS // side
        lines.append(np.arange(side) + (2 * crop + 1) * (length - side) // (2 * CROPS))
    return np.ix_(*lines)


def crops(shape: tuple[int, ...], blur_size: int, depth: int) -> list[tuple[slice, ...]]:
    """Return three rows of three evenly spread windows of one shape."""
    lines = []
    for length in shape:
        side = min(max(CROP_SIDE // math.isqrt(depth), 6 * blur_size), length)
        starts = sorted({(2 * at + 1) * (length - side) // 6 for at in range(3)})
        lines.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*lines))


def _along(length: int, longest: int, margin: int) -> list[tuple[slice, slice]]:
    if length <= longest:
        return [(slice(None), slice(None))]
    count = math.ceil(length / (longest - 2 * margin))
    step = math.ceil(length / count)
    # On several cores, XLA's loops lose their vector instructions unless they split evenly.
    side, pieces = min(8 * math.ceil((step + 2 * margin) / 8), length), []
    for first in range(0, length, step):
        start = min(max(first - margin, 0), length - side)
        kept = slice(first - start, min(first + step, length) - start)
        pieces.append((slice(start, start + side), kept))
    return pieces
