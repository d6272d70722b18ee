"""Run the manual: the Python blocks of each page, the docstring examples, and the notebooks.

`python .ci/manual.py [file ...]` runs the given pages or notebooks, or all. Each gets a process and
an empty directory of its own. With `--save`, notebooks keep their new outputs.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent
LARGEST_NOTEBOOK = 1.5e6  # bytes
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_page(page: Path, directory: str) -> None:
    script = Path(directory, f"{page.stem}_page.py")
    script.write_text("\n".join(BLOCK.findall(page.read_text())))
    subprocess.run([sys.executable, script], cwd=directory, check=True, stdout=subprocess.DEVNULL)


def run_notebook(path: Path, directory: str, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    if not any(cell.get("outputs") for cell in notebook.cells) and not save:
        raise SystemExit(f"{path.name} was committed without its outputs.")
    client = NotebookClient(notebook, timeout=900, record_timing=False)
    client.execute(cwd=directory)
    if save:
        nbformat.write(notebook, path)
    if path.stat().st_size > LARGEST_NOTEBOOK:
        raise SystemExit(f"{path.name} is larger than {LARGEST_NOTEBOOK:.0f} bytes.")


def run(path: Path, save: bool) -> None:
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as directory:
        if path.suffix == ".ipynb":
            run_notebook(path, directory, save)
        elif path.is_dir():
            doctests = [sys.executable, "-m", "pytest", "-q", "--doctest-modules", path]
            subprocess.run(doctests, cwd=ROOT, check=True)
        else:
            run_page(path, directory)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    # The longest come first, so that both processes end together.
    patterns = "notebooks/*.ipynb", "lmbm_jax", "docs/*.md", "README.md"
    everything = [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(partial(run, save=arguments.save), arguments.files or everything))


if __name__ == "__main__":
    main()
