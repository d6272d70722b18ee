"""The command line."""

import argparse
import math
from pathlib import Path
from typing import get_args

from lmbm_jax.imaging import _priors
from lmbm_jax.imaging._model import FIDELITIES
from lmbm_jax.imaging._operators import Mode

PRIORS = {
    "isotropic": _priors.total_variation,
    "anisotropic": _priors.anisotropic_total_variation,
    "coupled": _priors.coupled_total_variation,
    "second-order": _priors.second_order_variation,
    "log": _priors.log_total_variation,
}

_DESCRIPTION = """
Denoise a picture or a stack, with a weight that is chosen from the picture itself. Add --psf to
deblur it, --mask to fill in its holes, or both. The result keeps the file's sample type, scale,
axes and calibration, and never replaces an input.
"""


def make_parser(*, needs_file: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("lmbm-restore", description=_DESCRIPTION)
    parser.add_argument(
        "file",
        type=Path,
        nargs=None if needs_file else "?",
        metavar="FILE",
        help="a PNG, JPEG, TIFF, BMP, GIF, WebP, PGM or PPM file",
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="a PNG, TIFF or JPEG file; default: NAME_restored.png or .tif beside FILE",
    )
    parser.add_argument(
        "-w",
        "--weight",
        type=_weight,
        metavar="WEIGHT|auto",
        help="the larger, the smoother, with white counted as 1; with --mask alone, the known "
        "pixels are kept unless this is given",
    )
    parser.add_argument(
        "--psf",
        metavar="FILE|gaussian:SIGMA|disk:RADIUS|motion:LENGTH,ANGLE",
        help="the blur to undo, in pixels, and in degrees anticlockwise from the horizontal",
    )
    parser.add_argument(
        "--mask", type=Path, metavar="FILE", help="a picture that marks the pixels to fill in"
    )
    parser.add_argument(
        "--invert-mask", action="store_true", help="fill in the pixels that are not marked"
    )
    parser.add_argument(
        "--fidelity",
        choices=FIDELITIES,
        default="l2",
        help="l2 for Gaussian noise (default), l1 for salt and pepper, poisson for photon counts",
    )
    parser.add_argument(
        "--prior", choices=PRIORS, help="default: coupled, with holes filled by a smooth surface"
    )
    parser.add_argument(
        "--border",
        choices=get_args(Mode),
        default="valid",
        help="what was blurred in from beyond the border; valid assumes nothing",
    )
    parser.add_argument(
        "--compare", type=Path, metavar="FILE", help="also write a before-and-after picture"
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    return parser


def _weight(text: str) -> float | str:
    if text == "auto":
        return text
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be auto, or finite and not negative; got {text!r}")
