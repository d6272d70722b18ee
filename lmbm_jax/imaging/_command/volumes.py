"""Restore the z-stacks of a file, whose pages may be interleaved with those of other channels."""

import itertools
from collections.abc import Iterator

import numpy as np

from lmbm_jax.imaging._command.restorer import Restorer
from lmbm_jax.imaging._files import Picture


def restored(
    restorer: Restorer,
    pages: Iterator[tuple[Picture, np.ndarray | None]],
    depth: int,
    stride: int,
) -> Iterator[tuple[Picture, Picture]]:
    """Yield each page before and after, in the file's order. Slices are `stride` pages apart."""
    while block := list(itertools.islice(pages, depth * stride)):
        before, marks = zip(*block, strict=True)
        if len({(picture.pixels.shape, picture.pixels.dtype) for picture in before}) > 1:
            raise ValueError("its pages differ in size or type, so they are no z-stack.")
        volumes = [
            restorer.restore_volume(before[k::stride], marks[k::stride]) for k in range(stride)
        ]
        yield from zip(before, itertools.chain(*zip(*volumes, strict=True)), strict=True)
