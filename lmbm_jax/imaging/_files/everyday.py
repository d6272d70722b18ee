"""PNG, JPEG, BMP, GIF, WebP and Netpbm files are read through Pillow.

Pillow cuts 16-bit colour down to 8 bits, so those pixels take another way.
"""

import contextlib
import io
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import ExifTags, Image

from lmbm_jax.imaging._files.picture import (
    Picture,
    UnsuitableFile,
    check_size,
    is_sideways,
    split_alpha,
    upright,
)

_FORMATS = ["PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM"]
_SIGNATURES = re.compile(rb"\x89PNG|\xff\xd8|BM|GIF8|RIFF....WEBP|P[1-6]\s", re.DOTALL)
# The kind, the width and height, and the largest value, between white space and comments.
_NETPBM_HEADER = re.compile(rb"P([2356])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")
_INCHES_PER_METRE = 1 / 0.0254
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_EXIF_PREFIX = b"Exif\0\0"


def count(path: Path) -> int:
    """Return the number of frames, from the headers."""
    with _opened(path) as file:
        frames = _frames(file)
        if file.format == "PNG" and frames > 1 and dict(_head_chunks(path))[b"IHDR"][8] > 8:
            raise UnsuitableFile("an animated PNG of 16 bits is not supported; convert it to TIFF")
        return frames


def pictures(path: Path) -> Iterator[Picture]:
    """Yield each frame of the file. Palettes and CMYK become RGB."""
    with _opened(path) as file:
        frames = _frames(file)
        # The frames of an animation are drawn over each other, so all take the widest mode.
        mode = "RGBA" if file.has_transparency_data else "L" if file.mode == "L" else "RGB"
        chunks = _head_chunks(path) if file.format == "PNG" else []
        for frame in range(frames):
            file.seek(frame)
            check_size(file.height, file.width, 1)
            samples = _samples(path, file) if frames == 1 else np.asarray(file.convert(mode))
            orientation = file.getexif().get(ExifTags.Base.Orientation, 1)
            samples = np.atleast_3d(upright(samples, orientation))
            across, down = map(float, file.info.get("dpi", (0, 0)))
            dpi = (down, across) if is_sideways(orientation) else (across, down)
            yield Picture(
                *split_alpha(samples, samples.shape[-1] in (2, 4)),
                profile=None if file.mode == "CMYK" else file.info.get("icc_profile"),
                dpi=dpi if min(dpi) > 0 else None,
                lossy=file.format in ("JPEG", "MPO") or _is_lossy_webp(path, file),
                exif=_upright_exif(file.info.get("exif")),
                colour_chunks=tuple(chunk for chunk in chunks if chunk[0] in _COLOUR_CHUNKS),
            )


def write(file: BinaryIO, kind: str, picture: Picture) -> None:
    """Write the picture with its metadata. `kind` is "PNG" or "JPEG"."""
    samples = np.ascontiguousarray(picture.samples)
    if kind == "JPEG":
        options = {"dpi": picture.dpi} if picture.dpi else {}
        exif = _EXIF_PREFIX + picture.exif if picture.exif else b""
        image = Image.fromarray(samples)
        image.save(file, kind, quality=95, icc_profile=picture.profile, exif=exif, **options)
        return
    if samples.dtype == np.uint16:
        png = bytes(imagecodecs.png_encode(samples))
    else:
        Image.fromarray(samples).save(buffer := io.BytesIO(), kind)
        png = buffer.getvalue()
    chunks = list(picture.colour_chunks)
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if picture.dpi:
        per_metre = (round(dots * _INCHES_PER_METRE) for dots in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, 1)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif))
    # They go after the 33 bytes of the header.
    file.write(png[:33] + b"".join(_chunk(*chunk) for chunk in chunks) + png[33:])


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    with path.open("rb") as file:
        if not _SIGNATURES.match(file.read(12)):
            raise UnsuitableFile("it is not a PNG, JPEG, TIFF, BMP, GIF, WebP, PGM or PPM file")
    # Pillow's own limit on size is below what cameras give.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        file = Image.open(path, formats=_FORMATS)
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    with file:
        check_size(file.height, file.width, len(file.getbands()))
        yield file


def _frames(file: Image.Image) -> int:
    # The further pictures in a phone's JPEG are previews and depth maps.
    return 1 if file.format == "MPO" else getattr(file, "n_frames", 1)


def _samples(path: Path, file: Image.Image) -> np.ndarray:
    if file.format == "PNG" and (file.mode != "1" or file.has_transparency_data):
        file.load()  # which tells a file that is cut short more plainly
        return imagecodecs.png_decode(path.read_bytes())
    if file.format == "PPM" and (deep := _deep_netpbm(path.read_bytes())) is not None:
        return deep
    if file.mode in ("P", "CMYK"):
        return np.asarray(file.convert("RGBA" if file.has_transparency_data else "RGB"))
    return np.asarray(file)


def _deep_netpbm(content: bytes) -> np.ndarray | None:
    """Return the samples as they stand, if they have more than 8 bits.

    Pillow would rescale them.
    """
    header = _NETPBM_HEADER.match(content)
    if header is None or int(header[4]) < 256:
        return None
    kind, width, height, _ = map(int, header.groups())
    shape, body = (height, width, 3 if kind in (3, 6) else 1), content[header.end() :]
    values = np.frombuffer(body, ">u2", len(body) // 2) if kind > 3 else np.array(body.split(), int)
    return values[: np.prod(shape)].astype(np.uint16).reshape(shape)


def _is_lossy_webp(path: Path, file: Image.Image) -> bool:
    return file.format == "WEBP" and b"VP8L" not in path.read_bytes()


def _upright_exif(exif: bytes | None) -> bytes | None:
    """Set the orientation to upright, and unlink the thumbnail, which shows the original.

    Nothing moves, since a camera maker's notes hold offsets. EXIF that is damaged is left as it is.
    """
    if not exif:
        return None
    block = bytearray(exif.removeprefix(_EXIF_PREFIX))
    order = "<" if block[:2] == b"II" else ">"
    with contextlib.suppress(struct.error):
        (start,) = struct.unpack_from(order + "I", block, 4)
        end = start + 2 + 12 * struct.unpack_from(order + "H", block, start)[0]
        for entry in range(start + 2, end, 12):
            if struct.unpack_from(order + "H", block, entry)[0] == ExifTags.Base.Orientation:
                struct.pack_into(order + "HIHH", block, entry + 2, 3, 1, 1, 0)  # one short, 1
        struct.pack_into("I", block, end, 0)
    return bytes(block)


def _head_chunks(path: Path) -> list[tuple[bytes, bytes]]:
    """Return the name and the body of each chunk before the pixels of a PNG file."""
    chunks = []
    with path.open("rb") as file:
        file.seek(8)
        while (head := file.read(8))[4:] not in (b"IDAT", b""):
            chunks.append((head[4:], file.read(int.from_bytes(head[:4]) + 4)[:-4]))
    return chunks


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
