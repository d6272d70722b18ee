"""Read and write PNG, JPEG and TIFF files without losing alpha, bit depth or colour profile.

Pillow cuts 16-bit colour down to 8 bits, so PNG pixels go through imagecodecs and TIFF through
tifffile.
"""

import dataclasses
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@dataclasses.dataclass(frozen=True)
class Picture:
    """An upright picture, in the sample type of its file."""

    pixels: np.ndarray  # height × width, or height × width × 3
    alpha: np.ndarray | None = None  # height × width
    profile: bytes | None = None  # ICC
    premultiplied: bool = False  # whether the pixels are already multiplied by alpha

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.pixels.ndim == 3 else None

    def with_pixels(self, image: np.ndarray) -> "Picture":
        """This picture with new pixels, given on the scale of `skimage.img_as_float`."""
        dtype = self.pixels.dtype
        if dtype.kind == "b":
            image = image > 0.5
        elif dtype.kind in "iu":
            limits = np.iinfo(dtype)
            image = np.clip(np.rint(image * limits.max), limits.min, limits.max)
        if self.premultiplied and self.alpha is not None and dtype.kind != "f":
            image = np.minimum(image, self.alpha[..., None] if image.ndim == 3 else self.alpha)
        return dataclasses.replace(self, pixels=image.astype(dtype))


def read(path: Path) -> Picture:
    """Read a file by its content, whatever its suffix. Palettes and CMYK become RGB."""
    with path.open("rb") as file:
        is_tiff = file.read(4) in _TIFF_SIGNATURES
    try:
        return _read_tiff(path) if is_tiff else _read_png_or_jpeg(path)
    except Image.UnidentifiedImageError:
        raise ValueError(f"{path} is not a PNG, JPEG or TIFF file.") from None
    except Exception as error:  # every decoder has its own exceptions for a damaged file
        raise ValueError(f"Cannot read {path}: {error}") from error


def check_writable(path: Path, picture: Picture) -> None:
    """Refuse a destination that does not exist, or a format that would lose part of the picture."""
    kind, dtype = FORMATS.get(path.suffix.lower()), picture.pixels.dtype
    if kind is None:
        raise ValueError(f"{path} must end in one of {', '.join(FORMATS)}.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder.")
    if kind == "JPEG" and picture.alpha is not None:
        raise ValueError("JPEG cannot hold this picture's alpha channel; write .png or .tif.")
    if kind == "JPEG" and dtype != np.uint8:
        raise ValueError(f"JPEG cannot hold {dtype} samples; write .png or .tif.")
    if kind == "PNG" and dtype not in (bool, np.uint8, np.uint16):
        raise ValueError(f"PNG cannot hold {dtype} samples; write .tif.")
    if kind == "PNG" and picture.premultiplied:
        raise ValueError("PNG cannot hold premultiplied alpha; write .tif.")


def write(path: Path, picture: Picture) -> None:
    """Write the format that the suffix names."""
    check_writable(path, picture)
    kind, samples = FORMATS[path.suffix.lower()], picture.pixels
    if picture.alpha is not None:
        samples = np.dstack([samples, picture.alpha])
    samples = np.ascontiguousarray(samples)
    if kind == "TIFF":
        alpha = "assocalpha" if picture.premultiplied else "unassalpha"
        tifffile.imwrite(
            path,
            samples,
            photometric="minisblack" if picture.channel_axis is None else "rgb",
            planarconfig="contig" if samples.ndim == 3 else None,
            extrasamples=None if picture.alpha is None else [alpha],
            iccprofile=picture.profile,
        )
    elif kind == "JPEG":
        Image.fromarray(samples).save(path, kind, quality=95, icc_profile=picture.profile)
    elif samples.dtype == np.uint16:
        path.write_bytes(_with_profile(bytes(imagecodecs.png_encode(samples)), picture.profile))
    else:
        Image.fromarray(samples).save(path, kind, icc_profile=picture.profile)


def _read_png_or_jpeg(path: Path) -> Picture:
    with Image.open(path, formats=["PNG", "JPEG"]) as file:
        if file.format == "PNG" and getattr(file, "n_frames", 1) > 1:
            raise ValueError("it is an animation, not a single picture.")
        profile = file.info.get("icc_profile")
        if file.mode == "CMYK":
            samples, profile = np.asarray(file.convert("RGB")), None
        elif file.format == "PNG" and (file.mode != "1" or file.has_transparency_data):
            samples = imagecodecs.png_decode(path.read_bytes())
        else:
            samples = np.asarray(file)
        samples = _upright(samples, file.getexif().get(ExifTags.Base.Orientation, 1))
    return _split_alpha(samples, profile)


def _read_tiff(path: Path) -> Picture:
    photometric = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        is_stack = file.series[0].size != page.size
        if is_stack or sum(not other.aspage().is_reduced for other in file.pages) > 1:
            raise ValueError("it is a stack; pass its array to lmbm_jax.imaging.denoise instead.")
        samples, profile = page.asarray(), page.iccprofile
        orientation = page.tags.valueof("Orientation", 1)
        if page.axes == "SYX":
            samples = np.moveaxis(samples, 0, -1)
        if page.photometric == photometric.PALETTE and page.colormap is not None:
            colours = page.colormap.T  # 16 bits by the standard, though some writers store 8
            colours = colours >> 8 if colours.max() > 255 else colours
            samples = colours.astype(np.uint8)[samples.astype(int)]
        elif samples.dtype.kind == "u" and page.bitspersample < 8 * samples.itemsize:
            stretch = np.iinfo(samples.dtype).max / (2**page.bitspersample - 1)
            samples = np.rint(samples * stretch).astype(samples.dtype)

    colour_count = page.samplesperpixel - len(page.extrasamples)
    supported: dict[int, int] = {
        photometric.MINISBLACK: 1,
        photometric.PALETTE: 1,
        photometric.RGB: 3,
    }
    if samples.dtype.kind in "bu":
        supported |= {photometric.MINISWHITE: 1, photometric.SEPARATED: 4}
    if page.compression == tifffile.COMPRESSION.JPEG:  # its decoder returns RGB
        supported[photometric.YCBCR] = 3
    if supported.get(page.photometric) != colour_count or len(page.extrasamples) > 1:
        raise ValueError(
            f"{photometric(page.photometric).name} with {page.samplesperpixel} samples of "
            f"{samples.dtype} a pixel is not supported; convert it to grey or RGB."
        )
    if page.photometric == photometric.SEPARATED:
        light = ~samples[..., :3] * (~samples[..., 3:4] / np.iinfo(samples.dtype).max)
        samples, profile = np.dstack([np.rint(light).astype(samples.dtype), samples[..., 4:]]), None

    picture = _split_alpha(_upright(samples, orientation), profile)
    return dataclasses.replace(
        picture,
        pixels=~picture.pixels if page.photometric == photometric.MINISWHITE else picture.pixels,
        premultiplied=tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples,
    )


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Undo an EXIF orientation, which is a number from 1 to 8."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    return samples


def _split_alpha(samples: np.ndarray, profile: bytes | None) -> Picture:
    if samples.ndim == 2 or samples.shape[-1] == 3:
        return Picture(samples, None, profile)
    pixels = samples[..., 0] if samples.shape[-1] == 2 else samples[..., :3]
    return Picture(pixels, samples[..., -1], profile)


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    """Insert an iCCP chunk, which imagecodecs does not write, after the 33 bytes of header."""
    if profile is None:
        return png
    chunk = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    length, checksum = struct.pack(">I", len(chunk) - 4), struct.pack(">I", zlib.crc32(chunk))
    return png[:33] + length + chunk + checksum + png[33:]
