"""The command `lmbm-restore`. Nothing here imports a file library until it is known to exist."""

import argparse
import contextlib
import importlib.util
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from lmbm_jax.imaging._command import cache
from lmbm_jax.imaging._command.arguments import conflict, make_parser

# Each module of the extra, and its name on PyPI.
_LIBRARIES = {"PIL": "pillow", "tifffile": "tifffile", "imagecodecs": "imagecodecs", "tqdm": "tqdm"}


def main(arguments: list[str] | None = None) -> None:
    run(make_parser().parse_intermixed_args(arguments))


def run(options: argparse.Namespace) -> None:
    """Run the command. A failure that a user can mend gives one line and a nonzero exit code."""
    if absent := [name for module, name in _LIBRARIES.items() if not _is_installed(module)]:
        sys.exit(
            "error: reading picture files needs the extra lmbm-jax[restore]: "
            f"pip install {' '.join(absent)}"
        )
    if mistake := conflict(options):
        sys.exit(f"error: {mistake}")
    try:
        with _terminating_as_an_interrupt(), cache.persistent():
            _restore_files(options)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)


def _restore_files(options: argparse.Namespace) -> None:
    """Restore each file in turn. One that fails does not stop the others."""
    from lmbm_jax.imaging._command.job import restore_file

    written: list[Path] = []
    for path in options.files:
        try:
            written.append(restore_file(path, options, written))
            continue
        except (OSError, ValueError) as error:
            line = f"error: {' '.join(str(error).splitlines())}"
        except MemoryError:
            line = f"error: {path}: there is not enough memory for one page of it."
        if len(options.files) == 1:
            sys.exit(line)
        print(line, file=sys.stderr)
    if failed := len(options.files) - len(written):
        sys.exit(f"error: {failed} of {len(options.files)} files were not restored.")


def _is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


@contextlib.contextmanager
def _terminating_as_an_interrupt() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, so that a job which is killed removes its unfinished file."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
