"""Clocks and tables for the benchmarks."""

import argparse
import math
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TextIO

import jax


def seconds(run: Callable[[], Any], repeats: int = 5, patience: float = 2.0) -> float:
    """The least time of several calls. It stops repeating after `patience` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < patience:
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times)


def by_turns(calls: Sequence[Callable[[], Any]], rounds: int = 4) -> list[float]:
    """The least seconds of each. They take turns, so that a slow spell of the machine hits all."""
    times = [[seconds(call, patience=0.1) for call in calls] for _ in range(rounds)]
    return list(map(min, zip(*times, strict=True)))


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of one call, and its seconds."""
    start = time.perf_counter()
    return jax.block_until_ready(run()), time.perf_counter() - start


def timed_solve(solve: Callable[..., Any]) -> tuple[Any, float]:
    """Time the run after a short one, and again if it is so quick that compiling could show."""
    solve(max_evaluations=60)
    solution, taken = timed(solve)
    return timed(solve) if taken < 20 else (solution, taken)


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The executable, and the seconds that tracing and compiling took."""
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return executable, time.perf_counter() - start


def peak_gigabytes() -> float:
    """Of this process."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def row(*cells: Any, file: TextIO | None = None) -> None:
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(_text, cells)), "|", file=file, flush=True)


def header(names: Sequence[str]) -> None:
    print()
    row(*names)
    print("|" + "---|" * len(names))


def run_parts(parts: dict[str, Callable[[], None]], description: str | None) -> None:
    """Run, in float64, the parts that the command line names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    for part in chosen:
        parts[part]()


def _text(cell: Any) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if not math.isfinite(cell):
        return "–"
    return f"{cell:.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
