"""Restore a photograph with total variation.

With no file, denoise a photograph that scikit-image ships and write a before-and-after picture.
With a PNG, JPEG or TIFF file, denoise it; add --psf to deblur it, or --mask to fill in its holes.
The result keeps the file's alpha channel and bit depth, and never replaces an input.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import image_files
import jax
import numpy as np
from image_files import Picture
from PIL import Image, ImageDraw, ImageFont
from skimage import data, img_as_float32, img_as_ubyte
from skimage.metrics import peak_signal_noise_ratio

import lmbm_jax
from lmbm_jax import imaging

PRIORS = {
    "isotropic": imaging.total_variation,
    "anisotropic": imaging.anisotropic_total_variation,
    "coupled": imaging.coupled_total_variation,
    "second-order": imaging.second_order_variation,
    "log": imaging.log_total_variation,
}
DENOISING_WEIGHTS = {"l2": 0.08, "l1": 0.7, "poisson": 0.2}
DEBLURRING_WEIGHTS = {"l2": 0.001, "l1": 0.05, "poisson": 0.005}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="your own picture")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        help="default: NAME_restored.png or .tif beside the file; with no file, before_after.png",
    )
    parser.add_argument(
        "-w",
        "--weight",
        type=float,
        help="the larger, the smoother; default with l2: "
        f"{DENOISING_WEIGHTS['l2']}, or {DEBLURRING_WEIGHTS['l2']} with --psf, or 0 with --mask",
    )
    parser.add_argument(
        "--fidelity",
        choices=DENOISING_WEIGHTS,
        default="l2",
        help="l2 for Gaussian noise (default), l1 for salt and pepper, poisson for photon counts",
    )
    parser.add_argument("--prior", choices=PRIORS, default="isotropic", help="default: isotropic")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--psf", type=Path, help="a picture of the blur's point-spread function")
    task.add_argument("--mask", type=Path, help="a picture that is white where pixels are missing")
    options = parser.parse_args(arguments)
    if options.file is None and (options.psf or options.mask):
        parser.error("--psf and --mask need a file to restore")
    if options.weight is not None and not 0 <= options.weight < np.inf:
        parser.error("--weight must be finite and not negative")
    try:
        if options.file is None:
            demonstrate(options)
        else:
            restore_file(options)
    except (OSError, TypeError, ValueError) as error:
        sys.exit(f"error: {error}")


def demonstrate(options: argparse.Namespace) -> None:
    """Add the noise that the fidelity models to a 512 × 512 photograph, and remove it."""
    clean = img_as_float32(data.camera())  # CC0, by Lav Varshney
    output = options.output or Path("before_after.png")
    image_files.check_writable(output, Picture(img_as_ubyte(clean)))
    noisy = add_noise(clean, options.fidelity)

    solution = run(jax.jit(restorer(options, channel_axis=None)), noisy)

    panels = {}
    for name, image in {"noisy": noisy, "restored": np.asarray(solution.x)}.items():
        psnr = peak_signal_noise_ratio(clean, image, data_range=1)
        print(f"PSNR, {name}: {psnr:.2f} dB")
        panels[f"{name}, {psnr:.1f} dB"] = image
    image_files.write(output, side_by_side(panels))
    print(f"wrote {output}")


def restore_file(options: argparse.Namespace) -> None:
    picture = image_files.read(options.file)
    output = options.output or default_output(options.file, picture)
    for source in (options.file, options.psf, options.mask):
        if source and output.exists() and output.samefile(source):
            raise ValueError(f"{output} is an input, and is never overwritten; change --output.")
    image_files.check_writable(output, picture)

    solution = run(restorer(options, picture.channel_axis), picture.pixels)

    image_files.write(output, picture.with_pixels(np.asarray(solution.x)))
    print(f"wrote {output}")


def restorer(
    options: argparse.Namespace, channel_axis: int | None
) -> Callable[[np.ndarray], lmbm_jax.Solution]:
    """The call of `lmbm_jax.imaging` that the options ask for, waiting for its image."""
    if options.psf:
        call = partial(imaging.deblur, psf=read_grey(options.psf))
        weight = DEBLURRING_WEIGHTS[options.fidelity]
    elif options.mask:
        mask = read_grey(options.mask)  # halfway up, so that JPEG's ripples mark nothing
        call, weight = partial(imaging.inpaint, mask=mask > mask.max() / 2), 0.0
    else:
        call, weight = imaging.denoise, DENOISING_WEIGHTS[options.fidelity]
    return partial(
        call,
        weight=weight if options.weight is None else options.weight,
        fidelity=options.fidelity,
        prior=PRIORS[options.prior],
        channel_axis=channel_axis,
        progress=True,
    )


def run(restore: Callable[[np.ndarray], lmbm_jax.Solution], image: np.ndarray) -> lmbm_jax.Solution:
    started = time.perf_counter()
    solution = jax.block_until_ready(restore(image))
    seconds = time.perf_counter() - started
    print(solution.message)
    print(f"{solution.nfev} evaluations in {seconds:.1f} s, compiling included")
    print(f"objective: {solution.fun:.6g}")
    return solution


def default_output(file: Path, picture: Picture) -> Path:
    """A lossless file beside the input."""
    needs_tiff = picture.premultiplied or picture.pixels.dtype.kind not in "bu"
    is_tiff = image_files.FORMATS.get(file.suffix.lower()) == "TIFF"
    return file.with_name(f"{file.stem}_restored{'.tif' if is_tiff or needs_tiff else '.png'}")


def read_grey(path: Path) -> np.ndarray:
    """A picture's brightness, as it looks on a black background."""
    picture = image_files.read(path)
    grey = np.atleast_3d(img_as_float32(picture.pixels)).mean(axis=-1)
    if picture.alpha is None or picture.premultiplied:
        return grey
    return grey * img_as_float32(picture.alpha)


def add_noise(clean: np.ndarray, fidelity: str) -> np.ndarray:
    random = np.random.default_rng(0)
    if fidelity == "l1":
        noisy = np.where(
            random.random(clean.shape) < 0.2, random.integers(2, size=clean.shape), clean
        )
    elif fidelity == "poisson":
        noisy = random.poisson(30 * clean) / 30
    else:
        noisy = clean + random.normal(0, 0.1, clean.shape)
    return noisy.astype(np.float32)


def side_by_side(panels: dict[str, np.ndarray]) -> Picture:
    """Grey images of one shape in a row, on one grey scale, each under its caption."""
    height, width = next(iter(panels.values())).shape
    header, gap = 32, 8
    sheet = Image.new("L", (len(panels) * (width + gap) - gap, header + height), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(20)
    for index, (caption, image) in enumerate(panels.items()):
        left = index * (width + gap)
        sheet.paste(Image.fromarray(img_as_ubyte(image.clip(0, 1))), (left, header))
        draw.text((left + width / 2, header / 2), caption, "black", font, anchor="mm")
    return Picture(np.asarray(sheet))


if __name__ == "__main__":
    main()
