"""Restore one page or one volume: from the file's units to the solver's and back, tile by tile.

The arrays here are channels × slices × height × width. A page is one slice.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import signal
from tqdm import tqdm

from lmbm_jax._api.solution import Solution
from lmbm_jax.imaging import _surface
from lmbm_jax.imaging._command import tiles
from lmbm_jax.imaging._files import Picture
from lmbm_jax.imaging._model import Fidelity, Prior, defaults
from lmbm_jax.imaging._operators import Mode, margins
from lmbm_jax.imaging._priors import luma_chroma_total_variation
from lmbm_jax.imaging._restore import Weight, deblur, denoise, inpaint

# The crops of a large, blurred page on which its weight is chosen.
SAMPLES = 5
# Only the weight of a crop is used, so its last solve may stop at once.
SAMPLE_TOL = 0.5
# The bound on a tile's root-mean-square distance from its minimizer, in levels of the output. It
# overstates the distance over tenfold, so the true one is near the 0.29 levels of rounding.
LEVELS, LOOSEST_TOL = 2, 3e-2
# A prior fills a hole from its rim, so its tiles overlap as they would for a blur of this size.
HOLE_SIZE = 40
_PIXELS = (1, 2, 3)


@dataclasses.dataclass
class Restorer:
    """The settings for a whole file, and a tally of how its pages went."""

    weight: Weight
    fidelity: Fidelity
    prior: Prior | None  # None is total variation, with holes filled by a smooth surface
    psf: np.ndarray | None  # with three axes for a volume
    border: Mode
    white: float
    is_integer: bool  # whether the result is rounded
    has_holes: bool  # in any page, so that all pages share one compiled program
    progress: bool
    weights: list[float] = dataclasses.field(default_factory=list)  # that were chosen
    failures: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    solves: int = 0

    @property
    def needs_volumes(self) -> bool:
        return self.psf is not None and self.psf.ndim == 3

    def restore(self, picture: Picture, marked: np.ndarray | None) -> Picture:
        return self.restore_volume([picture], [marked])[0]

    def restore_volume(
        self, slices: Sequence[Picture], marks: Sequence[np.ndarray | None]
    ) -> list[Picture]:
        pixels = _stacked([picture.pixels for picture in slices])
        values = pixels.astype(np.result_type(pixels, np.float32), order="C")
        blank = _stacked([picture.is_blank for picture in slices])
        missing = blank | ~np.isfinite(pixels)
        if marks[0] is not None:
            marked = _stacked(marks)
            missing |= marked
            blank &= ~marked | missing.all(_PIXELS, keepdims=True)
        # A channel with no known pixel has nothing to be filled from, and stays as it is.
        channels = np.flatnonzero(~missing.all(_PIXELS))
        is_together = not slices[0].independent and len(channels) == len(pixels)
        for group in [slice(None)] if is_together else [slice(c, c + 1) for c in channels]:
            self._restore_in_place(values[group], missing[group])
        values, blank = np.moveaxis(values, 0, -1), np.moveaxis(blank, 0, -1)
        shape = slices[0].pixels.shape
        return [
            picture.with_pixels(new.reshape(shape)).blank_at(is_blank.reshape(shape))
            for picture, new, is_blank in zip(slices, values, blank, strict=True)
        ]

    def _restore_in_place(self, values: np.ndarray, missing: np.ndarray) -> None:
        """Overwrite `values` with their restoration.

        Only the change passes through single precision, so an offset costs no digits.
        """
        double = np.result_type(values, float)
        level = values.mean(where=~missing, dtype=double).astype(values.dtype)
        values[missing] = level
        offset = 0 if self.fidelity == "poisson" else level
        single = np.complex64 if np.iscomplexobj(values) else np.float32
        image = restored = ((values - offset) / self.white).astype(single, copy=False)
        if self.psf is not None or self.weight != 0 or self.prior is not None:
            restored = self._by_tiles(image, missing)
        if self.prior is None and missing.any():
            restored = _filled(restored, self._unseen(missing))
        for channel, after, before in zip(values, restored, image, strict=True):
            channel += (after - before).astype(values.dtype) * self.white

    def _unseen(self, missing: np.ndarray) -> np.ndarray:
        """Return the missing pixels of which the known ones say almost nothing.

        A blur carries the light of a missing pixel to the known ones beside it.
        """
        if self.psf is None:
            return missing
        share = np.abs(self.psf).reshape(1, -1, *self.psf.shape[-2:]) / np.abs(self.psf).sum()
        known = np.pad(~missing, [sides[::-1] for sides in margins(share.shape)], "symmetric")
        return missing & (signal.correlate(np.float32(known), share, "valid") < 0.1)

    def _by_tiles(self, image: np.ndarray, missing: np.ndarray) -> np.ndarray:
        if image[0].size <= tiles.MOST_PIXELS:
            restored, weight = self._solve(image, missing, self.weight, progress=self.progress)
            self.weights.append(weight)
            return restored

        hole_size = HOLE_SIZE if self.prior is not None and missing.any() else 0
        pieces = tiles.cut(image.shape[2:], max(self._blur_size, hole_size), image.shape[1])
        is_border_assumed = self.psf is not None and self.border != "valid"
        if is_border_assumed and image[0].size <= tiles.MOST_WITH_BORDER:
            pieces = [tiles.WHOLE]
        total = len(pieces)
        pieces = [tile for tile in pieces if _has_data(missing[..., *tile.window])]
        weight = self._page_weight(image, missing, pieces)  # one for all, or the cuts would show
        self.weights.append(weight)
        needs_surface = len(pieces) < total and self.prior is not None  # for tiles inside a hole
        restored = _filled(image, missing) if needs_surface else image.copy()
        for window, kept in tqdm(pieces, "restoring", unit="tile", disable=not self.progress):
            tile = image[..., *window], missing[..., *window]
            solved, _ = self._solve(*tile, weight, **self._accuracy(*tile, weight))
            restored[..., *window][..., *kept] = solved[..., *kept]
        return restored

    def _page_weight(
        self, image: np.ndarray, missing: np.ndarray, pieces: list[tiles.Tile]
    ) -> float:
        """Choose the weight on a mosaic of crops.

        The seams of a mosaic are not blurred, so with a blur the crops are solved one by one, and
        nothing is assumed of what lies beyond them.
        """
        if self.weight != "auto":
            return float(np.asarray(self.weight))
        if not pieces:
            return 0.0
        windows = [tiles.mosaic(image.shape[2:], image[..., *pieces[0].window].shape[2:])]
        if self.psf is not None:
            windows = tiles.crops(image.shape[2:], self._blur_size, image.shape[1])
        windows = [window for window in windows if _has_data(missing[..., *window])]
        windows = windows or [tile.window for tile in pieces]
        spread = np.linspace(0, len(windows) - 1, SAMPLES).round().astype(int)
        windows = [windows[at] for at in np.unique(spread)]
        options = {"tol": SAMPLE_TOL} | ({} if self.psf is None else {"mode": "valid"})
        found = [
            self._solve(image[..., *window], missing[..., *window], "auto", **options)[1]
            for window in tqdm(windows, "weight", unit="sample", disable=not self.progress)
        ]
        return float(np.median([one for one in found if one > 0] or [0]))

    def _accuracy(self, image: np.ndarray, missing: np.ndarray, weight: float) -> dict[str, float]:
        """Return a looser `tol`, if rounding the result would hide what more digits change.

        With the L2 fidelity alone, ½‖u − u*‖² is at most the error in f.
        """
        if not self.is_integer or self.fidelity != "l2" or self.psf is not None or self.has_holes:
            return {}
        start = float(self._call(image, missing, weight, max_evaluations=1).fun)
        tol = LEVELS**2 / 2 * image.size / self.white**2 / start if start > 0 else 0
        return {"tol": max(min(tol, LOOSEST_TOL), defaults(self._prior, is_denoising=True)["tol"])}

    def _solve(
        self, image: np.ndarray, missing: np.ndarray, weight: Weight, **options: Any
    ) -> tuple[np.ndarray, float]:
        """Return the restored image, and the weight that was used."""
        solution = self._call(image, missing, weight, **options)
        self.solves += 1
        if not solution.success:
            self.failures[solution.status.name] += 1
        restored = np.asarray(solution.x)
        if self.psf is not None and options.get("mode", self.border) == "valid":
            sides = margins(self.psf.shape)
            restored = restored[..., *(slice(before, -after or None) for before, after in sides)]
        used = solution.aux["weight"] if weight == "auto" else weight
        return restored.reshape(image.shape), float(np.asarray(used))

    def _call(
        self, image: np.ndarray, missing: np.ndarray, weight: Weight, **options: Any
    ) -> Solution:
        is_grey = len(image) == 1 and not self.needs_volumes
        index = 0 if is_grey else slice(None), slice(None) if self.needs_volumes else 0
        data, mask = image[index], missing[index]
        options |= {
            "fidelity": self.fidelity,
            "prior": self._prior,
            "channel_axis": None if is_grey else 0,
        }
        if self.psf is not None:
            holes = mask if self.has_holes else None
            options.setdefault("mode", self.border)
            return deblur(data, self.psf, weight, mask=holes, **options)
        if self.has_holes:
            return inpaint(data, mask, weight, **options)
        return denoise(data, weight, **options)

    @property
    def _blur_size(self) -> int:
        return 0 if self.psf is None else max(self.psf.shape[-2:])

    @property
    def _prior(self) -> Prior:
        return self.prior or luma_chroma_total_variation


def _stacked(pages: Sequence[Any]) -> np.ndarray:
    return np.stack([np.moveaxis(np.atleast_3d(page), -1, 0) for page in pages], axis=1)


def _has_data(missing: np.ndarray) -> bool:
    return not missing.all(_PIXELS).any()


def _filled(image: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Fill each slice of each channel on its own."""
    planes = (np.moveaxis(a.reshape(-1, *a.shape[2:]), 0, -1) for a in (image, missing))
    return np.moveaxis(_surface.fill(*planes), -1, 0).reshape(image.shape)
