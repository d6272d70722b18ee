"""Open a file by its content, whatever its suffix, and say in one line what is wrong with it."""

import contextlib
import dataclasses
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

from lmbm_jax.imaging._files import everyday, tiff
from lmbm_jax.imaging._files.picture import Picture, UnsuitableFile


@dataclasses.dataclass(frozen=True)
class Source:
    """A file whose headers have been checked. No pixels are held."""

    path: Path
    is_tiff: bool
    count: int  # of pictures
    crop: tuple[slice, slice] | None = None  # the rows and the columns that are read

    def pictures(self) -> Iterator[Picture]:
        pictures = (tiff if self.is_tiff else everyday).pictures(self.path)
        for _ in range(self.count):
            with _blamed(self.path):
                picture = next(pictures)
                picture = picture if self.crop is None else picture.cropped(*self.crop)
            yield picture

    def slices(self) -> tuple[int, int]:
        """Return the number of slices in a z-stack, and how many pages apart they lie."""
        with _blamed(self.path):
            return tiff.slices(self.path) if self.is_tiff else (self.count, 1)


def open_source(path: Path) -> Source:
    with _blamed(path):
        with path.open("rb") as file:
            signature = file.read(4)
        if not signature:
            raise UnsuitableFile("it is empty")
        is_tiff = signature in tiff.SIGNATURES
        return Source(path, is_tiff, (tiff if is_tiff else everyday).count(path))


def read(path: Path) -> Picture:
    """Return the one picture in a file."""
    source = open_source(path)
    if source.count != 1:
        raise ValueError(f"{path}: it has {source.count} pages, where one picture is needed.")
    return next(source.pictures())


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence the file libraries, whose warnings about odd tags would hide the error."""
    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    before = [logger.disabled for logger in loggers]
    try:
        for logger in loggers:
            logger.disabled = True
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL|tifffile")
            yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled


@contextlib.contextmanager
def _blamed(path: Path) -> Iterator[None]:
    try:
        with quietly():
            yield
    except UnsuitableFile as error:
        raise ValueError(f"{path}: {error}.") from None
    except MemoryError:
        raise
    except Exception as error:  # every decoder has its own exceptions for a damaged file
        if isinstance(error, OSError) and error.filename and error.strerror:
            raise ValueError(f"{path}: {error.strerror}.") from None
        detail = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{path}: the file is cut short or damaged ({detail}).") from error
