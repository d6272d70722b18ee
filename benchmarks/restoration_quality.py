"""PSNR and SSIM of `deblur` and `inpaint` beside scikit-image's restoration, as Markdown tables.

Run `python -m benchmarks.restoration_quality`.

Every method gets the setting with its best PSNR against the clean picture. The observed pictures
are windows on a larger scene, so no method's assumption about the border is true. The scores leave
out the rim, where a wrong assumption costs most. The pictures ship with scikit-image: `camera`
(CC0, Lav Varshney), `astronaut` (public domain, NASA) and `brick` (CC0, CC0Textures).
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Literal

import numpy as np
from scipy import signal
from skimage import color, data, img_as_float, restoration
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import lmbm_jax
from lmbm_jax import imaging

SIDE = 160  # of the observed window
RIM = 12  # left out of the scores
REACH = 4  # of every point-spread function
PRIORS = {"TV": imaging.total_variation, "second order": imaging.second_order_variation}

Fidelity = Literal["l2", "poisson"]
Score = tuple[float, float]  # PSNR in dB, SSIM


def scenes() -> dict[str, np.ndarray]:
    """Crops with a margin for the blur to draw on."""
    side = SIDE + 2 * REACH
    return {
        "camera": img_as_float(data.camera())[80 : 80 + side, 170 : 170 + side],
        "astronaut": color.rgb2gray(data.astronaut())[40 : 40 + side, 140 : 140 + side],
        "brick": img_as_float(data.brick())[:side, :side],
    }


def crop(image: np.ndarray, margin: int) -> np.ndarray:
    return image[margin:-margin, margin:-margin]


def score(clean: np.ndarray, restored: np.ndarray) -> Score:
    clean, restored = crop(clean, RIM), crop(restored, RIM).clip(0, 1).astype(float)
    return (
        float(peak_signal_noise_ratio(clean, restored, data_range=1)),
        float(np.mean(structural_similarity(clean, restored, data_range=1))),
    )


def best(clean: np.ndarray, restore: Callable[[float], np.ndarray], guess: float) -> Score:
    """Climb from a guess, by factors of √2, to a setting whose neighbours have no higher PSNR."""
    at = functools.cache(lambda index: score(clean, restore(guess * 2 ** (index / 2))))
    index = 0
    for step in (1, -1):
        while at(index + step)[0] > at(index)[0]:
            index += step
    return at(index)


def image_of(solution: lmbm_jax.Solution) -> np.ndarray:
    if not solution.success:
        print(f"scored although it did not converge: {solution.message}", file=sys.stderr)
    return np.asarray(solution.x)


def deblurring_scores(
    clean: np.ndarray, observed: np.ndarray, psf: np.ndarray, fidelity: Fidelity, guess: float
) -> dict[str, Score]:
    def ours(prior: Callable, weight: float) -> np.ndarray:
        solution = imaging.deblur(
            observed.astype(np.float32), psf, weight, fidelity=fidelity, prior=prior, mode="valid"
        )
        return crop(image_of(solution), REACH)

    def wiener(padded: np.ndarray, balance: float) -> np.ndarray:
        return crop(np.asarray(restoration.wiener(padded, psf, balance, clip=False)), 4 * REACH)

    def richardson_lucy(padded: np.ndarray, iterations: float) -> np.ndarray:
        restored = restoration.richardson_lucy(padded.clip(0), psf, round(iterations), clip=False)
        return crop(restored, 4 * REACH)

    # The peers assume a periodic or a black border, so they get the best of three paddings.
    paddings = [
        np.pad(observed, 4 * REACH, "symmetric"),
        np.pad(observed, 4 * REACH, "edge"),
        np.pad(observed, 4 * REACH, "linear_ramp", end_values=observed.mean()),
    ]
    scores = {
        f"`{peer.__name__}`": max(
            best(clean, functools.partial(peer, padded), start) for padded in paddings
        )
        for peer, start in [(wiener, 0.03), (richardson_lucy, 8)]
    }
    for name, prior in PRIORS.items():
        scores[f"`deblur`, {name}"] = best(clean, functools.partial(ours, prior), guess)
    return scores


def deblurring() -> Iterator[tuple[str, dict[str, Score]]]:
    rows, columns = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1]
    gaussian = np.exp(-(rows**2 + columns**2) / (2 * 1.5**2))
    gaussian, motion = gaussian / gaussian.sum(), (rows == columns) / (2 * REACH + 1)
    random = np.random.default_rng(0)
    cases: list[tuple[str, np.ndarray, Fidelity, float]] = [
        ("Gaussian blur", gaussian, "l2", 0.0005),
        ("motion blur", motion, "l2", 0.001),
        ("Gaussian blur, photon noise", gaussian, "poisson", 0.015),
    ]
    for damage, psf, fidelity, guess in cases:
        for name, scene in scenes().items():
            blurred = signal.convolve(scene, psf, "valid", "direct")
            if fidelity == "poisson":
                observed = random.poisson(100 * blurred) / 100
            else:
                observed = blurred + random.normal(0, 0.01, blurred.shape)
            scores = deblurring_scores(crop(scene, REACH), observed, psf, fidelity, guess)
            yield f"{damage}: {name}", scores


def inpainting_scores(
    clean: np.ndarray, observed: np.ndarray, mask: np.ndarray, noise: float
) -> dict[str, Score]:
    def ours(prior: Callable, weight: float) -> np.ndarray:
        return image_of(imaging.inpaint(observed.astype(np.float32), mask, weight, prior=prior))

    def tuned(restore: Callable[[float], np.ndarray]) -> Score:
        return best(clean, restore, noise / 3) if noise else score(clean, restore(0.0))

    filled = restoration.inpaint_biharmonic(observed, mask)

    def biharmonic(weight: float) -> np.ndarray:
        # It has no setting and removes no noise, so a denoiser follows it.
        return restoration.denoise_tv_chambolle(filled, weight, eps=1e-6) if weight else filled

    scores = {"`inpaint_biharmonic`": tuned(biharmonic)}
    for name, prior in PRIORS.items():
        scores[f"`inpaint`, {name}"] = tuned(functools.partial(ours, prior))
    return scores


def inpainting() -> Iterator[tuple[str, dict[str, Score]]]:
    random = np.random.default_rng(0)
    rows, columns = np.mgrid[:SIDE, :SIDE]
    scattered = random.random((SIDE, SIDE)) < 0.7
    scratches = ((rows + columns // 3) % 40 < 4) | ((columns - rows // 4) % 50 < 4)
    for damage, mask, noise in [
        ("70% missing", scattered, 0.0),
        ("scratches", scratches, 0.0),
        ("70% missing, noise", scattered, 0.05),
    ]:
        for name, scene in scenes().items():
            clean = crop(scene, REACH)
            observed = np.where(mask, 0, clean + random.normal(0, noise, clean.shape))
            yield f"{damage}: {name}", inpainting_scores(clean, observed, mask, noise)


def print_table(rows: Iterator[tuple[str, dict[str, Score]]]) -> None:
    """Cells are PSNR / SSIM, with the best of each in bold."""
    for index, (case, scores) in enumerate(rows):
        if index == 0:
            print("| case |", " | ".join(scores), "|\n" + "|---" * (len(scores) + 1) + "|")
        columns = []
        for values, digits in zip(zip(*scores.values(), strict=True), (2, 3), strict=True):
            texts = [f"{value:.{digits}f}" for value in values]
            columns.append([f"**{t}**" if t == max(texts, key=float) else t for t in texts])
        cells = map(" / ".join, zip(*columns, strict=True))
        print(f"| {case} |", " | ".join(cells), "|", flush=True)
    print()


if __name__ == "__main__":
    print_table(deblurring())
    print_table(inpainting())
