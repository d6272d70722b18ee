"""TIFF files are read and written through tifffile, and keep the layout of their original."""

import dataclasses
import itertools
import math
import re
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from lmbm_jax.imaging._files.picture import (
    Picture,
    UnsuitableFile,
    as_stored,
    check_size,
    is_sideways,
    split_alpha,
    upright,
)

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# Tags that are copied as they stand. None of them points into the file.
_KEPT_TAGS = (
    *(269, 271, 272, 274, 285, 286, 287, 306, 315, 700, 33432),  # origin, position, orientation
    *(33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113, 50844),  # GeoTIFF and GDAL
    *(34118, 34680, 34682),  # the settings of Zeiss's and FEI's electron microscopes
)
_COLOURS: dict[int, int] = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
_NO_DATA, _EXIF, _GPS = 42113, 34665, 34853
# In OME's XML: the element that names the file which holds a page, and the file's own identifier.
_OME_FILE = re.compile(r"<(?:\w+:)?UUID\b[^>]*?(?:/>|>\s*([^<]*?)\s*</(?:\w+:)?UUID>)")
_OME_SELF = re.compile(r"""<(?:\w+:)?OME\b[^>]*\sUUID=["']([^"']*)""")
_LARGEST_CLASSIC = 2**32 - 2**25  # bytes


@dataclasses.dataclass(frozen=True)
class _Stack:
    """Pages of one layout that are written together."""

    key: TiffPage  # the first, whose tags stand for all
    series: tifffile.TiffPageSeries | None  # None for a page on its own

    @property
    def shape(self) -> tuple[int, ...]:
        return self.key.shape if self.series is None else self.series.shape

    @property
    def rows(self) -> int | None:
        """Return the number of pages in one picture if each holds a row of pixels, or else None.

        tifffile stores an array in that way if its last axis holds channels that are not declared.
        """
        series = self.series
        if series is None or series.kind != "shaped" or len(series.shape) < 3:
            return None
        is_by_rows = series.axes[-3:-1] == "YX" or series.shape[-1] <= 4
        return series.shape[-3] if is_by_rows and self.key.shape == series.shape[-2:] else None

    @property
    def count(self) -> int:
        return math.prod(self.shape) // (self.key.size * (self.rows or 1))

    @property
    def orientation(self) -> int:
        return self.key.tags.valueof("Orientation", 1)

    @property
    def becomes_rgb(self) -> bool:
        """Return whether the samples are converted to RGB when they are read.

        A microscope's palette only tints intensities, so those are kept as they are.
        """
        file, photometric = self.key.parent, self.key.photometric
        if photometric == PHOTOMETRIC.PALETTE:
            return not (file.is_imagej or file.is_ome)
        return photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR)

    @property
    def is_inverted(self) -> bool:
        is_unsigned = self.key.dtype is not None and self.key.dtype.kind in "bu"
        return self.key.photometric == PHOTOMETRIC.MINISWHITE and is_unsigned

    @property
    def has_alpha(self) -> bool:
        return self.key.extrasamples[-1:] not in ((), (EXTRASAMPLE.UNSPECIFIED,))


def count(path: Path) -> int:
    """Return the number of pictures, from the headers."""
    with TiffFile(path) as file:
        return sum(stack.count for stack in _stacks(file))


def pictures(path: Path) -> Iterator[Picture]:
    with TiffFile(path) as file:
        for stack in _stacks(file):
            pages = _pages(stack)
            for _ in range(stack.count):
                samples = np.stack([next(pages) for _ in range(stack.rows or 1)])
                yield _picture(stack, samples if stack.rows else samples[0])


def slices(path: Path) -> tuple[int, int]:
    """Return the length of the axis Z, or of the only axis of pages, and its stride in pages."""
    with TiffFile(path) as file:
        total, series = sum(stack.count for stack in _stacks(file)), file.series[0]
        leading = len(series.shape) - series.keyframe.ndim
        axes, shape = series.axes[:leading], series.shape[:leading]
        if "Z" not in axes and len(axes) <= 1 and not (file.is_ome and len(file.series) > 1):
            return total, 1
        is_in_order = not file.is_ome or all(
            page is not None and page.index == number for number, page in enumerate(series.pages)
        )
        if "Z" not in axes or math.prod(shape) != total or not is_in_order:
            raise UnsuitableFile(f"it must hold one series with an axis Z, but has {series.axes}")
        return shape[axes.index("Z")], math.prod(shape[axes.index("Z") + 1 :])


def write(output: BinaryIO, pictures: Iterable[Picture], count: int) -> None:
    """Write plain pages, for pictures that are not those of a TIFF file."""
    pictures = iter(pictures)
    first = next(pictures)
    is_big = count * first.samples.nbytes > _LARGEST_CLASSIC
    with tifffile.TiffWriter(output, bigtiff=is_big) as writer:
        for picture in itertools.chain([first], pictures):
            samples = picture.samples
            alpha = "assocalpha" if picture.premultiplied else "unassalpha"
            extra = ["unspecified"] * (picture.pixels.shape[-1] - 1) if picture.independent else []
            extra += [] if picture.alpha is None else [alpha]
            is_colour = picture.pixels.ndim == 3 and not picture.independent
            no_data = _NO_DATA, "s", 0, repr(picture.no_data), False
            writer.write(
                samples,
                photometric="rgb" if is_colour else "minisblack",
                planarconfig="contig" if samples.ndim == 3 else None,
                extrasamples=extra or None,
                extratags=None if picture.no_data is None else [no_data],
                iccprofile=picture.profile,
                resolution=picture.dpi,
                metadata=None,
            )


def write_like(output: BinaryIO, pictures: Iterable[Picture], original: Path) -> None:
    """Write the pictures with the original's axes, calibration, descriptions and sample order."""
    pictures = iter(pictures)
    with TiffFile(original) as file:
        stacks = _stacks(file)
        size = sum(stack.count * (stack.rows or 1) * stack.key.nbytes for stack in stacks)
        is_imagej = stacks[0].series is not None and stacks[0].series.kind == "imagej"
        is_big = file.is_bigtiff or (size > _LARGEST_CLASSIC and not is_imagej)
        with tifffile.TiffWriter(
            output, bigtiff=is_big, byteorder=file.byteorder, imagej=is_imagej, ome=False
        ) as writer:
            for number, stack in enumerate(stacks):
                stored = (_stored(stack, one) for one in itertools.islice(pictures, stack.count))
                pages = itertools.chain.from_iterable(stored) if stack.rows else stored
                first = next(pages)
                leading = stack.shape[: len(stack.shape) - stack.key.ndim]
                writer.write(
                    itertools.chain([first], pages),
                    shape=leading + first.shape if stack.becomes_rgb else stack.shape,
                    dtype=first.dtype,
                    **_layout(stack),
                    **_calibration(stack, number),
                )


def _stacks(file: TiffFile) -> list[_Stack]:
    """Check the file, and return its pages in groups of one layout.

    OME and plain files are taken in the order of their pages, to which descriptions refer.
    """
    _check_chain(file)
    _check_page(file.pages.first)
    if file.is_ome:
        _check_alone(file.pages.first.description)
    if file.is_geotiff and any(page.aspage().is_mask for page in file.pages):
        raise UnsuitableFile("it has a mask band, which would be lost; use a no-data value instead")
    if file.is_ome or file.series[0].kind in ("generic", "uniform"):
        stacks = [_Stack(page.aspage(), None) for page in file.pages]
    else:
        stacks = [_Stack(series.keyframe, series) for series in file.series]
    stacks = [
        stack for stack in stacks if not (stack.key.is_reduced or stack.key.is_mask)
    ] or stacks
    for stack in stacks:
        _check_page(stack.key)
        if stack.rows:
            check_size(*stack.shape[-3:])
    declared = (file.imagej_metadata or {}).get("images", 0) if not file.is_ome else 0
    if declared > sum(stack.count * stack.key.samplesperpixel for stack in stacks):
        raise EOFError(f"its header promises {declared} pages")
    return stacks


def _check_chain(file: TiffFile) -> None:
    """Refuse a chain of pages that leads out of the file, where tifffile would stop silently."""
    if len(file.pages) == 0:
        raise EOFError("it has no page")
    file.filehandle.seek(file.pages.next_page_offset or 0)
    if struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0]:
        raise EOFError(f"it breaks off after page {len(file.pages)}")


def _check_alone(description: str) -> None:
    """Refuse one file of an OME-TIFF set, since its copy would point at unrestored files."""
    others = set(_OME_FILE.findall(description)) - set(_OME_SELF.findall(description))
    if others or re.search(r"<(\w+:)?BinaryOnly\b", description):
        raise UnsuitableFile(
            "it is one file of an OME-TIFF set; join the set into one file, as bfconvert does"
        )


def _check_page(page: TiffPage) -> None:
    check_size(page.imagelength, page.imagewidth, page.samplesperpixel)
    if page.dtype is None or page.imagedepth > 1:
        raise UnsuitableFile("its sample type or its tiles in depth are not supported")
    if _NO_DATA in page.tags and page.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB):
        raise UnsuitableFile("a no-data value is supported only for grey or RGB; convert it")
    supported = [PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB]
    if page.dtype.kind in "bu":
        supported += [PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED]
    if page.compression == COMPRESSION.JPEG:  # its decoder returns RGB
        supported.append(PHOTOMETRIC.YCBCR)
    if page.photometric not in supported or page.samplesperpixel < _COLOURS.get(
        page.photometric, 1
    ):
        raise UnsuitableFile(
            f"{PHOTOMETRIC(page.photometric).name} with {page.samplesperpixel} samples of "
            f"{page.dtype} a pixel is not supported; convert it to grey or RGB"
        )


def _pages(stack: _Stack) -> Iterator[np.ndarray]:
    key, series, handle = stack.key, stack.series, stack.key.parent.filehandle
    if series is not None and series.is_truncated and series.dataoffset is not None:
        # Only the first page has tags, as in ImageJ's largest files.
        dtype = series.dtype.newbyteorder(key.parent.byteorder)
        for offset in range(series.dataoffset, series.dataoffset + series.nbytes, key.nbytes):
            handle.seek(offset)
            yield handle.read_array(dtype, key.size).reshape(key.shape)
        return
    for page in [key] if series is None else series:
        if page is None:
            raise EOFError("a page is missing")
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > handle.size:
            raise EOFError("its pixels run past its end")
        yield page.asarray().reshape(key.shape)


def _picture(stack: _Stack, samples: np.ndarray) -> Picture:
    key = stack.key
    if key.axes == "SYX":
        samples = np.moveaxis(samples, 0, -1)
    pixels, alpha = split_alpha(upright(samples, stack.orientation), stack.has_alpha)
    if key.photometric == PHOTOMETRIC.PALETTE and stack.becomes_rgb and key.colormap is not None:
        pixels = _palette(key.colormap.T)[pixels.astype(int)]
    elif pixels.dtype == np.uint8 and key.bitspersample < 8:
        pixels = np.rint(pixels * (255 / (2**key.bitspersample - 1))).astype(np.uint8)
    if key.photometric == PHOTOMETRIC.SEPARATED:
        light = ~pixels[..., :3] * (~pixels[..., 3:4] / np.iinfo(pixels.dtype).max)
        pixels = np.rint(light).astype(pixels.dtype)
    is_rgb = (stack.becomes_rgb or key.photometric == PHOTOMETRIC.RGB) and pixels.shape[-1] == 3
    return Picture(
        ~pixels if stack.is_inverted else pixels,
        alpha,
        profile=_profile(key),
        dpi=_dpi(stack),
        premultiplied=EXTRASAMPLE.ASSOCALPHA in key.extrasamples,
        independent=pixels.ndim == 3 and not is_rgb,
        inverted=stack.is_inverted,
        lossy=key.compression == COMPRESSION.JPEG,
        no_data=float(key.tags[_NO_DATA].value.replace(",", ".")) if _NO_DATA in key.tags else None,
        has_exif_directory=_EXIF in key.tags or _GPS in key.tags,
    )


def _palette(colours: np.ndarray) -> np.ndarray:
    """Return the colours in 8 bits if that loses nothing, and else in the standard's 16."""
    if colours.max() <= 255:  # as some writers store them
        return colours.astype(np.uint8)
    is_widened = (colours % 256 == 0).all() or (colours % 257 == 0).all()
    return (colours >> 8).astype(np.uint8) if is_widened else colours


def _stored(stack: _Stack, picture: Picture) -> np.ndarray:
    """Undo `_picture`, but for palettes and inks."""
    if stack.is_inverted:
        picture = dataclasses.replace(picture, pixels=~picture.pixels)
    samples = as_stored(picture.samples, stack.orientation)
    return np.ascontiguousarray(np.moveaxis(samples, -1, 0) if stack.key.axes == "SYX" else samples)


def _layout(stack: _Stack) -> dict[str, Any]:
    key = stack.key
    is_tinted = key.photometric == PHOTOMETRIC.PALETTE and not stack.becomes_rgb
    return {
        "photometric": PHOTOMETRIC.RGB if stack.becomes_rgb else key.photometric,
        "planarconfig": key.planarconfig if key.samplesperpixel > 1 else None,
        "extrasamples": key.extrasamples or None,
        "colormap": key.colormap if is_tinted else None,
        "compression": None if key.compression == COMPRESSION.NONE or key.dtype == bool else "zlib",
    }


def _calibration(stack: _Stack, number: int) -> dict[str, Any]:
    key, series, tags = stack.key, stack.series, stack.key.tags
    resolution = tags.valueof("XResolution"), tags.valueof("YResolution")
    options: dict[str, Any] = {
        "iccprofile": _profile(key),
        "extratags": [tags[code].astuple() for code in _KEPT_TAGS if code in tags],
    }
    if all(ratio and all(ratio) for ratio in resolution):
        options |= {"resolution": resolution, "resolutionunit": key.resolutionunit}
    if series is None:
        # With no file named, OME's pages are those of the file itself, and not of its original.
        text = _OME_FILE.sub("", key.description) if key.parent.is_ome else key.description
        return options | {"metadata": None, "description": text.encode() or None}
    metadata: dict[str, Any] = {} if stack.becomes_rgb else {"axes": series.axes}
    if series.kind == "imagej":
        metadata = (key.parent.imagej_metadata or {}) | metadata
    elif series.kind == "shaped":
        described = (key.parent.shaped_metadata or ())[number]
        metadata = {name: described[name] for name in described.keys() - {"shape", "truncated"}}
        if stack.becomes_rgb:
            metadata.pop("axes", None)
        if key.description1:  # the user's own description comes first
            options["description"] = key.description.encode()
    return options | {"metadata": metadata}


def _profile(page: TiffPage) -> bytes | None:
    return None if page.photometric == PHOTOMETRIC.SEPARATED else page.iccprofile


def _dpi(stack: _Stack) -> tuple[float, float] | None:
    key = stack.key
    ratios = [key.tags.valueof(name, (0, 0)) for name in ("XResolution", "YResolution")]
    if key.resolutionunit == RESUNIT.NONE or not all(map(all, ratios)):
        return None
    across, down = key.get_resolution(RESUNIT.INCH)
    return (down, across) if is_sideways(stack.orientation) else (across, down)
