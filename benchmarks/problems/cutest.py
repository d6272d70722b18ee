"""Fits and constrained programs from CUTEst (Gould, Orban and Toint), as `sif2jax` has them."""

import importlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import Any

# By the module that holds each, where that is not its name.
_MODULES = {"KIRBY2LS": "kirby"}
FITS = """
    MISRA1ALS MISRA1BLS MISRA1CLS MISRA1DLS MGH09LS MGH10LS MGH17LS NELSONLS KIRBY2LS HAHN1LS
    PALMER1C PALMER1D PALMER2C PALMER3C PALMER4C PALMER6C PALMER7C PALMER8C
    CHWIRUT1LS BENNETT5LS RAT43LS BOXBODLS OSBORNEA BROWNBS
""".split()  # noqa: SIM905
# Hock and Schittkowski's programs. Many are mistyped in `sif2jax`, so SLSQP vets each before use.
PROGRAMS = [
    f"HS{number}"
    for number in (*range(6, 25), *range(26, 38), *range(39, 45), *range(46, 58), *range(59, 82))
    + (*range(83, 88), 93, *range(95, 110), *range(111, 115), *range(116, 120))
]


def load(name: str, family: str = "_unconstrained_minimisation") -> Any:
    """One problem. Importing all of them takes minutes, so the `__init__`s are passed over."""
    if "sif2jax" not in sys.modules:
        spec = importlib.util.find_spec("sif2jax")
        if spec is None or spec.origin is None:
            raise ImportError("The CUTEst problems need the package sif2jax.")
        _bare_package("sif2jax", Path(spec.origin).parent)
    root = Path(sys.modules["sif2jax"].__path__[0])
    _bare_package("sif2jax.cutest", root / "cutest")
    _bare_package(f"sif2jax.cutest.{family}", root / "cutest" / family)
    module = importlib.import_module(f"sif2jax.cutest.{family}.{_MODULES.get(name, name.lower())}")
    return getattr(module, name)()


def _bare_package(name: str, folder: Path) -> None:
    package = types.ModuleType(name)
    package.__path__ = [str(folder)]
    sys.modules.setdefault(name, package)
