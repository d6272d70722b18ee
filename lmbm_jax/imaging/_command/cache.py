"""Keep compiled programs between runs of the command, in JAX's persistent cache."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

# Each size of picture adds programs, so the oldest are deleted beyond this many bytes.
MOST_BYTES = 200_000_000


@contextlib.contextmanager
def persistent() -> Iterator[None]:
    """Turn on the persistent cache, unless the user has set one up or turned it off."""
    given = jax.config.values
    is_set = given["jax_compilation_cache_dir"] or not given["jax_enable_compilation_cache"]
    folder = None if is_set else _writable_folder()
    if folder is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: given[name] for name in settings}
    _configure(settings)
    try:
        yield
    finally:
        _configure(before)
        _prune(folder)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def _writable_folder() -> Path | None:
    """Return the cache's folder, or None. JAX runs what it finds there, so it is made private."""
    try:
        folder = _user_cache() / "lmbm-jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # there is no home, or it is read-only
        return None
    return folder if os.access(folder, os.W_OK) else None


def _user_cache() -> Path:
    if (given := Path(os.environ.get("XDG_CACHE_HOME", ""))).is_absolute():
        return given
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home() / "AppData/Local")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _prune(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another run may be deleting the same files
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > MOST_BYTES:
                path.unlink()
