"""One run of the command: check everything, restore page by page, and say what was done."""

import argparse
import dataclasses
import itertools
import sys
from collections.abc import Generator, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from lmbm_jax.imaging import _files
from lmbm_jax.imaging._command import levels, masks, psfs, volumes
from lmbm_jax.imaging._command.arguments import PRIORS
from lmbm_jax.imaging._command.comparison import side_by_side
from lmbm_jax.imaging._command.restorer import Restorer
from lmbm_jax.imaging._files import Picture, Source


def restore_file(path: Path, options: argparse.Namespace, written: list[Path]) -> Path:
    """Restore a file and return the output's path, which must not be among those `written`."""
    whole = _files.open_source(path)
    source = dataclasses.replace(whole, crop=options.crop)
    first = next(source.pictures())
    output = options.output or _files.default_output(source, first, options.directory)
    if any(_is_same(output, other) for other in written):
        raise ValueError(f"{path}: {output} was just written for another input.")
    _check_outputs(options, output, source, first)
    restorer = _restorer(options, whole, first)  # a weight means the same on a crop
    marks: Iterator[np.ndarray | None] = itertools.repeat(None)
    if options.mask:
        mask = _files.open_source(options.mask)
        _check_mask(mask, whole, options.invert_mask)
        marks = (marked[options.crop or ...] for marked in _marks(mask, options.invert_mask))
    inputs = zip(source.pictures(), marks, strict=False)
    if restorer.needs_volumes:
        pairs = volumes.restored(restorer, inputs, *source.slices())
    else:
        pairs = ((before, restorer.restore(before, marked)) for before, marked in inputs)
    panels: dict[str, Picture] = {}

    def restored() -> Generator[Picture]:
        is_hidden = options.quiet or restorer.progress
        with tqdm(desc="restoring", total=source.count, unit="page", disable=is_hidden) as bar:
            for number in range(source.count):
                try:
                    before, after = next(pairs)
                except (TypeError, ValueError) as error:
                    raise ValueError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error
                if options.compare and number == source.count // 2:
                    panels.update(before=before, after=after)
                bar.update()
                yield after

    pages = restored()
    try:
        _files.write(output, pages, source)
    finally:
        pages.close()
    _report(restorer)
    print(f"wrote {output}")
    if options.compare:
        _files.write(options.compare, [side_by_side(panels)])
        print(f"wrote {options.compare}")
    return output


def _check_outputs(
    options: argparse.Namespace, output: Path, source: Source, first: Picture
) -> None:
    inputs = [*options.files, options.mask]
    if options.psf and psfs.is_file(options.psf):
        inputs.append(Path(options.psf))
    for path, flag in [(output, "--output"), (options.compare, "--compare")]:
        if path and any(other and _is_same(path, other) for other in inputs):
            raise ValueError(f"{path} is an input, and is never overwritten; change {flag}.")
    _files.check_writable(output, first, source.count)
    for name in _files.not_kept(output, first):
        _warn(f"{output} will lack the {name} of {source.path}")
    if options.compare:
        if _is_same(options.compare, output):
            raise ValueError(f"{output} is also the output; change --compare.")
        _files.check_writable(options.compare, Picture(np.zeros((1, 1), np.uint8)))


def _is_same(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()


def _restorer(options: argparse.Namespace, source: Source, first: Picture) -> Restorer:
    found = levels.statistics(source.pictures())
    if found.undefined and found.darkest == np.inf:
        raise ValueError(f"{source.path}: every pixel is NaN or infinite.")
    if options.fidelity == "poisson" and (found.darkest < 0 or first.pixels.dtype.kind == "c"):
        raise ValueError(
            f"{source.path}: it has negative or complex values, which --fidelity poisson cannot "
            "take for photon counts."
        )
    psf = None
    if options.psf is not None:
        psf, background = psfs.load(options.psf, first.pixels.shape)
        if psf.ndim == 3 and len(psf) > (depth := source.slices()[0]):
            raise ValueError(
                f"{options.psf}: the point-spread function has {len(psf)} slices, but "
                f"{source.path} has {depth}."
            )
        if background:
            print(f"{options.psf}: subtracted a background level of {background:.6g}")
    if found.undefined:
        print(f"{source.path}: {found.undefined} NaN or infinite samples count as missing")
    if found.blank:
        print(f"{source.path}: {found.blank} samples hold the no-data value, and are left out")
    weight = options.weight
    if weight is None:
        weight = 0.0 if options.mask and psf is None else "auto"
    return Restorer(
        weight=weight,
        fidelity=options.fidelity,
        prior=PRIORS.get(options.prior),
        psf=psf,
        border=options.border,
        white=found.white,
        is_integer=first.pixels.dtype.kind in "iu",
        has_holes=bool(options.mask or found.undefined or found.blank),
        progress=not options.quiet and (source.count == 1 or (psf is not None and psf.ndim == 3)),
    )


def _marks(mask: Source, invert: bool) -> Iterator[np.ndarray]:
    """Give a mask for each page in turn. A single mask serves them all."""
    marks = (masks.marked(picture) ^ invert for picture in mask.pictures())
    return itertools.repeat(next(marks)) if mask.count == 1 else marks


def _check_mask(mask: Source, source: Source, invert: bool) -> None:
    if mask.count not in (1, source.count):
        raise ValueError(f"{mask.path}: it has {mask.count} pages, but needs 1 or {source.count}.")
    remedy = "leave out --invert-mask" if invert else "add --invert-mask"
    share = 0.0
    for picture, marked in zip(source.pictures(), _marks(mask, invert), strict=False):
        height, width = picture.pixels.shape[:2]
        if marked.shape != (height, width):
            raise ValueError(
                f"{mask.path}: the mask is {marked.shape[1]} × {marked.shape[0]} pixels, but "
                f"{source.path} is {width} × {height}."
            )
        if marked.all():
            raise ValueError(f"{mask.path}: it marks every pixel, so none is left to fill from.")
        share += marked.mean() / source.count
    print(f"{mask.path}: filling in {100 * share:.3g}% of the picture")
    if share > 0.5:
        _warn(f"that is most of it; if the mask marks the pixels to keep, {remedy}")
    elif share == 0:
        _warn(f"{mask.path} marks no pixel")


def _report(restorer: Restorer) -> None:
    weights, white = restorer.weights, f"with white at {restorer.white:.6g}"
    how = "chosen automatically" if restorer.weight == "auto" else "as set"
    if len(set(weights)) == 1:
        print(f"weight {weights[0]:.3g}, {how}, {white}")
    elif weights:
        print(
            f"weight {np.median(weights):.3g} in the median, from {min(weights):.3g} to "
            f"{max(weights):.3g}, {how} for each page and channel, {white}"
        )
    for status, times in restorer.failures.items():
        _warn(f"{times} of {restorer.solves} solves ended as {status}; their best points are used")


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)
