"""What the weight "auto" loses to the best weight, and what it costs.

Run `python -m benchmarks.restoration_weight`, or name some of the parts after it.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage
from skimage import restoration

from benchmarks.measure import header, row
from benchmarks.restoration_pictures import best_weight, cpu_seconds, pictures, psnr
from lmbm_jax import Solution, imaging

SIDE = 256
GAUSSIAN = np.exp(-(np.hypot(*np.ogrid[-4:5, -4:5]) ** 2) / (2 * 1.5**2))
PSFS = {"Gaussian": GAUSSIAN / GAUSSIAN.sum(), "motion": np.eye(9) / 9}

Random = np.random.Generator
Restore = partial[Solution]  # waits for its weight, and holds the damaged picture first
Damage = Callable[[np.ndarray, Random], Restore]


def gaussian(level: float, clean: np.ndarray, random: Random) -> Restore:
    return partial(imaging.denoise, np.float32(random.normal(clean, level)))


def photons(white: int, clean: np.ndarray, random: Random) -> Restore:
    counts = random.poisson(white * clean)
    return partial(imaging.denoise, np.float32(counts / white), fidelity="poisson")


def impulses(share: float, clean: np.ndarray, random: Random) -> Restore:
    hit, salt = random.random(clean.shape) < share, random.integers(2, size=clean.shape)
    return partial(imaging.denoise, np.float32(np.where(hit, salt, clean)), fidelity="l1")


def blurred(psf: np.ndarray, level: float, clean: np.ndarray, random: Random) -> Restore:
    observed = random.normal(ndimage.convolve(clean, psf), level)
    return partial(imaging.deblur, np.float32(observed), psf)


def holed(share: float, clean: np.ndarray, random: Random) -> Restore:
    mask = random.random(clean.shape) < share
    return partial(imaging.inpaint, np.float32(random.normal(clean, 0.05)), mask)


PARTS: dict[str, dict[str, Damage]] = {
    "gaussian": {f"Gaussian noise {s}": partial(gaussian, s) for s in (0.03, 0.06, 0.1, 0.15)},
    "poisson": {f"{n} photons for white": partial(photons, n) for n in (20, 200)},
    "impulse": {f"{p:.0%} salt and pepper": partial(impulses, p) for p in (0.1, 0.3)},
    "blur": {
        f"{name} blur, noise {level}": partial(blurred, PSFS[name], level)
        for name, level in [("Gaussian", 0.01), ("motion", 0.03)]
    },
    "holes": {"50% missing, noise 0.05": partial(holed, 0.5)},
}


def calibrated(clean: np.ndarray, noisy: np.ndarray) -> float:
    """The better of the denoiser that `calibrate_denoiser` returns, and a plain one so weighted."""
    denoiser, (settings, losses) = restoration.calibrate_denoiser(
        noisy,
        restoration.denoise_tv_chambolle,
        {"weight": np.geomspace(0.005, 0.5, 14)},
        extra_output=True,
    )
    plain = restoration.denoise_tv_chambolle(noisy, **settings[np.argmin(losses)])
    return max(psnr(clean, plain), psnr(clean, denoiser(noisy)))


def measure(clean: np.ndarray, restore: Restore, with_peer: bool) -> tuple[float, float, float]:
    """Our loss in dB, our time in solves at the chosen weight, and the peer's loss."""
    solution = restore("auto")
    weight, reached = float(solution.aux["weight"]), psnr(clean, solution.x)
    best = max(reached, best_weight(lambda other: psnr(clean, restore(other).x), weight)[1])
    cost = cpu_seconds(partial(restore, "auto")) / cpu_seconds(partial(restore, weight))
    return best - reached, cost, best - calibrated(clean, restore.args[0]) if with_peer else np.nan


def main(parts: list[str]) -> None:
    header(["damage", "loss, dB", "worst on", "time, in solves", "`calibrate_denoiser`'s loss"])
    scenes = pictures(SIDE)
    for part in parts:
        for seed, (name, damage) in enumerate(PARTS[part].items()):
            random = np.random.default_rng(seed)
            results = [
                measure(clean, damage(clean, random), part == "gaussian")
                for clean in scenes.values()
            ]
            losses, costs, peer = np.transpose(results)
            row(
                name,
                f"{losses.mean():.2f} / {losses.max():.2f}",
                f"`{list(scenes)[losses.argmax()]}`",
                f"{costs.mean():.1f} / {costs.max():.1f}",
                f"{peer.mean():.2f} / {peer.max():.2f}" if part == "gaussian" else "",
            )


if __name__ == "__main__":
    main(sys.argv[1:] or list(PARTS))
