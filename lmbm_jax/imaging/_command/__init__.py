"""The command `lmbm-restore`. Nothing here imports a file library until it is known to exist."""

import argparse
import contextlib
import importlib.util
import signal
import sys
import threading
from collections.abc import Iterator

from lmbm_jax.imaging._command.arguments import make_parser

# Each module of the extra, and its name on PyPI.
_LIBRARIES = {"PIL": "pillow", "tifffile": "tifffile", "imagecodecs": "imagecodecs", "tqdm": "tqdm"}


def main(arguments: list[str] | None = None) -> None:
    run(make_parser().parse_args(arguments))


def run(options: argparse.Namespace) -> None:
    """Every failure that a user can mend ends in one line, and a nonzero exit code."""
    if absent := [name for module, name in _LIBRARIES.items() if not _is_installed(module)]:
        sys.exit(
            "error: reading picture files needs the extra lmbm-jax[restore]: "
            f"pip install {' '.join(absent)}"
        )
    from lmbm_jax.imaging._command.job import restore_file

    try:
        with _terminating_as_an_interrupt():
            restore_file(options)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {' '.join(str(error).splitlines())}")
    except MemoryError:
        sys.exit(f"error: {options.file}: there is not enough memory for one page of it.")
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)


def _is_installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


@contextlib.contextmanager
def _terminating_as_an_interrupt() -> Iterator[None]:
    """So that a job which is killed removes its unfinished file, too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
