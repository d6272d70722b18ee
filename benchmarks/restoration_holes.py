"""`lmbm-restore --mask` beside scikit-image's `inpaint_biharmonic`, from file to file.

Run `python -m benchmarks.restoration_holes`.
"""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from skimage import restoration

from benchmarks.measure import header, row
from benchmarks.restoration_pictures import pictures, psnr
from lmbm_jax.imaging._command import main as lmbm_restore

SIDE = 256


def masks() -> dict[str, np.ndarray]:
    rows, columns = np.mgrid[:SIDE, :SIDE]
    chance = np.random.default_rng(0).random((SIDE, SIDE))
    return {
        "30% scattered": chance < 0.3,
        "70% scattered": chance < 0.7,
        "scratches 4 pixels wide": ((rows + columns // 3) % 40 < 4)
        | ((columns - rows // 4) % 50 < 4),
        "nine holes 24 pixels wide": np.hypot(rows % 85 - 42, columns % 85 - 42) < 12,
        "four holes 60 pixels wide": np.hypot(rows % 128 - 64, columns % 128 - 64) < 30,
    }


def by_command(damaged: np.ndarray, mask: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        picture, holes, output = (str(Path(folder, f"{name}.tif")) for name in "abc")
        tifffile.imwrite(picture, damaged)
        tifffile.imwrite(holes, mask)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            lmbm_restore([picture, "--mask", holes, "-o", output])
        return tifffile.imread(output)


def main() -> None:
    header(["missing", "mean gain, dB", "least", "most"])
    for name, mask in masks().items():
        gains = []
        for clean in pictures(SIDE).values():
            damaged = np.where(mask, 0, clean)
            peer = psnr(clean, restoration.inpaint_biharmonic(damaged, mask))
            gains.append(psnr(clean, by_command(damaged, mask)) - peer)
        row(name, *(f"{gain:+.2f}" for gain in (np.mean(gains), min(gains), max(gains))))


if __name__ == "__main__":
    main()
