"""One page of a file, and what the readers share."""

import dataclasses

import numpy as np

# The most in one page. The largest sensors, shifted between exposures, give 400 million pixels.
MOST_PIXELS, MOST_SAMPLES = 500_000_000, 2_000_000_000


class UnsuitableFile(ValueError):
    """A file cannot be used. The message gives the cause, and is printed after the file's name."""


@dataclasses.dataclass(frozen=True)
class Picture:
    """An upright picture, in the sample type of its file."""

    pixels: np.ndarray  # height × width, or height × width × channels
    alpha: np.ndarray | None = None  # height × width
    profile: bytes | None = None  # ICC
    dpi: tuple[float, float] | None = None  # across, down
    premultiplied: bool = False  # whether the pixels are already multiplied by alpha
    independent: bool = False  # whether the channels are separate measurements, and not RGB
    inverted: bool = False  # whether the file stores white as 0, which `pixels` has undone
    lossy: bool = False  # whether the file's compression may have left ripples
    no_data: float | None = None  # the value that stands for no measurement, as in a GeoTIFF
    exif: bytes | None = None  # a TIFF structure, whose orientation is upright
    has_exif_directory: bool = False  # whether a TIFF file has EXIF, which cannot be copied
    colour_chunks: tuple[tuple[bytes, bytes], ...] = ()  # the name and body of PNG's gAMA and kin

    @property
    def is_blank(self) -> np.ndarray:
        """Return which samples hold the no-data value."""
        if self.no_data is None:
            return np.zeros(self.pixels.shape, bool)
        if np.isnan(self.no_data):
            return np.isnan(self.pixels)
        with np.errstate(over="ignore"):
            return self.pixels == self.no_data

    @property
    def samples(self) -> np.ndarray:
        """Return the pixels, with alpha as their last channel."""
        return self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])

    def with_pixels(self, values: np.ndarray) -> "Picture":
        """Return this picture with new values, rounded and clipped to fit its sample type."""
        dtype = self.pixels.dtype
        if dtype.kind == "b":
            values = values > 0.5
        elif dtype.kind in "iu":
            limits = np.iinfo(dtype)
            top = np.nextafter(limits.max, 0) if dtype.itemsize == 8 else limits.max  # as a float
            values = np.rint(values)
            np.clip(values, limits.min, top, out=values)
        elif dtype.kind == "f":
            values = np.clip(values, np.finfo(dtype).min, np.finfo(dtype).max)
        if self.premultiplied and self.alpha is not None and dtype.kind != "f":
            values = np.minimum(values, self.alpha[..., None] if values.ndim == 3 else self.alpha)
        return dataclasses.replace(self, pixels=values.astype(dtype))

    def cropped(self, rows: slice, columns: slice) -> "Picture":
        height, width = self.pixels.shape[:2]
        if rows.stop > height or columns.stop > width:
            raise UnsuitableFile(f"the crop does not fit in its {width} × {height} pixels")
        alpha = None if self.alpha is None else self.alpha[rows, columns]
        return dataclasses.replace(self, pixels=self.pixels[rows, columns], alpha=alpha)

    def blank_at(self, blank: np.ndarray) -> "Picture":
        """Return this picture with the no-data value in these samples, and in no others."""
        if self.no_data is None:
            return self
        pixels, clashes = self.pixels.copy(), self.is_blank & ~blank
        if clashes.any():
            inwards = 1 if self.no_data <= 0 else -1
            is_float = pixels.dtype.kind == "f"
            beside = np.nextafter(pixels[clashes], inwards * np.inf) if is_float else None
            pixels[clashes] = self.no_data + inwards if beside is None else beside
        if blank.any():
            pixels[blank] = self.no_data
        return dataclasses.replace(self, pixels=pixels)


def check_size(height: int, width: int, channels: int) -> None:
    if height * width > MOST_PIXELS or height * width * channels > MOST_SAMPLES:
        raise UnsuitableFile(
            f"its header declares a page of {width} × {height} × {channels} samples, past the "
            f"limit of {MOST_PIXELS:,} pixels or {MOST_SAMPLES:,} samples; crop it"
        )
    if height * width * channels == 0:
        raise UnsuitableFile("it has no pixels")


def split_alpha(samples: np.ndarray, has_alpha: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the pixels and the alpha channel. A single channel loses its axis."""
    samples = np.atleast_3d(samples)
    pixels, alpha = (samples[..., :-1], samples[..., -1]) if has_alpha else (samples, None)
    return pixels[..., 0] if pixels.shape[-1] == 1 else pixels, alpha


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Undo an EXIF orientation, which is a number from 1 to 8."""
    if is_sideways(orientation):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    return samples


def as_stored(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Undo `upright`. All but the two quarter turns undo themselves."""
    return upright(samples, {6: 8, 8: 6}.get(orientation, orientation))


def is_sideways(orientation: int) -> bool:
    return orientation in (5, 6, 7, 8)
