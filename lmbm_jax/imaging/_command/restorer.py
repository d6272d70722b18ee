"""Restore one page: from the file's units to the solver's and back, tile by tile."""

import collections
import dataclasses

import numpy as np
from scipy import ndimage
from tqdm import tqdm

from lmbm_jax._api.solution import Solution
from lmbm_jax.imaging._command import surface, tiles
from lmbm_jax.imaging._files import Picture
from lmbm_jax.imaging._model import Fidelity, Prior
from lmbm_jax.imaging._operators import Mode, margins
from lmbm_jax.imaging._priors import coupled_total_variation
from lmbm_jax.imaging._restore import Weight, deblur, denoise, inpaint

# The tiles of a large page on which its weight is chosen.
SAMPLED_TILES = 5


@dataclasses.dataclass
class Restorer:
    """The settings for a whole file, and a tally of how its pages went."""

    weight: Weight
    fidelity: Fidelity
    prior: Prior | None  # None is total variation, with holes filled by a smooth surface
    psf: np.ndarray | None
    border: Mode
    white: float
    has_holes: bool  # in any page, so that all pages share one compiled program
    progress: bool
    weights: list[float] = dataclasses.field(default_factory=list)  # that were chosen
    failures: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    solves: int = 0

    def restore(self, picture: Picture, marked: np.ndarray | None) -> Picture:
        pixels = np.atleast_3d(picture.pixels)
        values = pixels.astype(complex if pixels.dtype.kind == "c" else float)
        missing = ~np.isfinite(pixels)
        if marked is not None:
            missing |= marked[..., None]
        # A channel with no known pixel has nothing to be filled from, and stays as it is.
        channels = np.flatnonzero(~missing.all(axis=(0, 1)))
        is_together = not picture.independent and len(channels) == pixels.shape[-1]
        for group in [slice(None)] if is_together else [slice(c, c + 1) for c in channels]:
            self._restore_in_place(values[..., group], missing[..., group])
        return picture.with_pixels(values.reshape(picture.pixels.shape))

    def _restore_in_place(self, values: np.ndarray, missing: np.ndarray) -> None:
        """Only the change passes through single precision, so an offset costs no digits."""
        level = values.mean(where=~missing)
        values[missing] = level
        offset = 0 if self.fidelity == "poisson" else level
        single = np.complex64 if np.iscomplexobj(values) else np.float32
        image = restored = ((values - offset) / self.white).astype(single)
        if self.psf is not None or self.weight != 0 or self.prior is not None:
            restored = self._by_tiles(image, missing)
        if self.prior is None and missing.any():
            restored = surface.fill(restored, self._unseen(missing))
        values += (restored - image).astype(values.dtype) * self.white

    def _unseen(self, missing: np.ndarray) -> np.ndarray:
        """A blur carries the light of a missing pixel to the known ones beside it."""
        if self.psf is None:
            return missing
        share = np.abs(self.psf)[..., None] / np.abs(self.psf).sum()
        return missing & (ndimage.correlate((~missing).astype(np.float32), share) < 0.1)

    def _by_tiles(self, image: np.ndarray, missing: np.ndarray) -> np.ndarray:
        pieces = tiles.cut(image.shape, 0 if self.psf is None else max(self.psf.shape))
        if len(pieces) == 1:
            restored, weight = self._solve(image, missing, self.weight, self.progress)
            self.weights.append(weight)
            return restored

        total, weight = len(pieces), self.weight
        pieces = [tile for tile in pieces if not missing[tile.window].all(axis=(0, 1)).any()]
        needs_surface = len(pieces) < total and self.prior is not None  # for tiles inside a hole
        restored = surface.fill(image, missing) if needs_surface else image.copy()
        if weight == "auto":  # one for the whole page, or the cuts would show
            spread = np.linspace(0, len(pieces), SAMPLED_TILES, endpoint=False)
            sampled = [pieces[int(at + spread[1] / 2)].window for at in spread]
            found = [
                self._solve(image[window], missing[window], "auto", False)[1]
                for window in tqdm(sampled, "weight", unit="tile", disable=not self.progress)
            ]
            weight = float(np.median([one for one in found if one > 0] or [0]))
        self.weights.append(float(np.asarray(weight)))
        for window, kept in tqdm(pieces, "restoring", unit="tile", disable=not self.progress):
            solved, _ = self._solve(image[window], missing[window], weight, False)
            restored[window][kept] = solved[kept]
        return restored

    def _solve(
        self, image: np.ndarray, missing: np.ndarray, weight: Weight, progress: bool
    ) -> tuple[np.ndarray, float]:
        """The restored image, and the weight that was used."""
        is_grey = image.shape[-1] == 1
        data, mask = (image[..., 0], missing[..., 0]) if is_grey else (image, missing)
        solution = self._call(data, mask, weight, progress)
        self.solves += 1
        if not solution.success:
            self.failures[solution.status.name] += 1
        restored = np.atleast_3d(np.asarray(solution.x))
        if self.psf is not None and self.border == "valid":
            (top, _), (left, _) = margins(self.psf.shape)
            restored = restored[top : top + image.shape[0], left : left + image.shape[1]]
        return restored, float(solution.aux["weight"] if weight == "auto" else np.asarray(weight))

    def _call(self, data: np.ndarray, mask: np.ndarray, weight: Weight, progress: bool) -> Solution:
        options = {
            "fidelity": self.fidelity,
            "prior": self.prior or coupled_total_variation,
            "channel_axis": -1 if data.ndim == 3 else None,
            "progress": progress,
        }
        if self.psf is not None:
            holes = mask if self.has_holes else None
            return deblur(data, self.psf, weight, mode=self.border, mask=holes, **options)
        if self.has_holes:
            return inpaint(data, mask, weight, **options)
        return denoise(data, weight, **options)
