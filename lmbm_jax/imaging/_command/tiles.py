"""Cut a large page into overlapping tiles of one shape, which bounds memory and compiles once."""

import itertools
import math
from typing import NamedTuple

# The solver holds about forty copies of what it works on. Pages up to this size are left whole.
MOST_PIXELS = 2048 * 2048
SIDE = 1024
# The pixels at a cut that are solved for and thrown away, besides twice the size of the blur.
MARGIN = 48


class Tile(NamedTuple):
    window: tuple[slice, ...]  # what is solved for, in the page
    kept: tuple[slice, ...]  # the part of that which is used, in the window


def cut(shape: tuple[int, ...], blur_size: int) -> list[Tile]:
    if shape[0] * shape[1] <= MOST_PIXELS:
        return [Tile((slice(None),) * 2, (slice(None),) * 2)]
    margin = MARGIN + 2 * blur_size
    pieces = (_along(length, max(SIDE, 6 * margin), margin) for length in shape[:2])
    return [Tile(*zip(*pair, strict=True)) for pair in itertools.product(*pieces)]


def _along(length: int, longest: int, margin: int) -> list[tuple[slice, slice]]:
    if length <= longest:
        return [(slice(None), slice(None))]
    count = math.ceil(length / (longest - 2 * margin))
    step = math.ceil(length / count)
    side, pieces = step + 2 * margin, []
    for first in range(0, length, step):
        start = min(max(first - margin, 0), length - side)
        kept = slice(first - start, min(first + step, length) - start)
        pieces.append((slice(start, start + side), kept))
    return pieces
