"""Draw a before-and-after picture."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from lmbm_jax.imaging._command.levels import STRAY
from lmbm_jax.imaging._files import Picture

HEADER, GAP, NARROWEST = 32, 8, 160  # pixels


def side_by_side(panels: dict[str, Picture]) -> Picture:
    """Put pictures of one shape in a row, each under its caption, in 8 bits and on one scale."""
    images = [_visible(picture) for picture in panels.values()]
    finite = images[-1][np.isfinite(images[-1])].astype(float)
    black, white = 0, 255
    if images[-1].dtype != np.uint8 and finite.size:
        black, white = np.quantile(finite, [STRAY, 1 - STRAY])
    height, width = images[0].shape[:2]
    column = max(width, NARROWEST)
    size = len(images) * (column + GAP) - GAP, HEADER + height
    sheet = Image.new("L" if images[0].ndim == 2 else "RGB", size, "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(20)
    for index, (caption, image) in enumerate(zip(panels, images, strict=True)):
        shades = np.nan_to_num((image.astype(float) - black) / (white - black or 1)).clip(0, 1)
        left = index * (column + GAP)
        panel = Image.fromarray(np.rint(255 * shades).astype(np.uint8))
        sheet.paste(panel, (left + (column - width) // 2, HEADER))
        draw.text((left + column / 2, HEADER / 2), caption, "black", font, anchor="mm")
    return Picture(np.asarray(sheet))


def _visible(picture: Picture) -> np.ndarray:
    pixels = picture.pixels
    if picture.no_data is not None:
        pixels = np.where(picture.is_blank, np.nan, pixels)
    pixels = pixels[..., 0] if picture.independent else pixels
    return np.abs(pixels) if np.iscomplexobj(pixels) else pixels
