"""Imports point one way: down the table of the layout in the manual."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def imports():
    """Pairs of the package's top-level parts."""
    for path in ROOT.glob("lmbm_jax/**/*.py"):
        user = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("lmbm_jax"):
                names = (f"{node.module}.{alias.name}".split(".")[1] for alias in node.names)
                yield from ((user, used) for used in names if user not in (used, "__init__"))


def test_imports_point_down_the_table():
    layout = (ROOT / "docs/development.md").read_text().split("## ")[1]
    cells = re.findall(r"^\| (`.*?) \|", layout, re.MULTILINE)
    order = [name for cell in cells for name in re.findall(r"`(\w+)", cell)]
    pairs = set(imports())
    assert ("_driver", "_lmbm") in pairs
    assert not {(user, used) for user, used in pairs if order.index(user) > order.index(used)}
    # Neither the iteration nor a metric knows of programs, smoothing or constraints.
    outer = {"_jaxpr", "_problem", "_continuation", "_penalty"}
    assert not {used for user, used in pairs if user in ("_lmbm", "_metrics")} & outer
