"""What an iteration would cost on a GPU, counted in the compiled program of the present device.

Run `python -m benchmarks.launches [usual] [newton]`. The objective's own kernels are included.
"""

import re
from collections import Counter
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import lmbm_jax
from benchmarks.measure import compiled, header, row, run_parts
from benchmarks.overhead import MEMORY, SOLVERS, fused
from lmbm_jax._driver import schedule

SIZE = 2**13
OPERATION = re.compile(r" = (\(.*?\)|\S+) ([\w-]+)\(")
# It finds the name of an array that is as long as x, or as its differences.
LONG = re.compile(rf"(%[\w.-]+) = \w+\[[\d,]*\b(?:{SIZE}|{SIZE - 1})\b")
KERNELS = ("fusion", "dot", "reduce", "reduce-window", "custom-call", "copy")


def computations(text: str) -> dict[str, list[str]]:
    blocks = re.findall(r"^(?:ENTRY )?(%\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    return {name: body.splitlines() for name, body in blocks}


def tally(parts: dict[str, list[str]], name: str, is_longest: bool = False) -> Counter[str]:
    """Return the counts for one pass through a computation.

    A loop of unknown length turns once. The usual pass takes no branch, and the longest takes the
    side of each with the most kernels.
    """
    counts: Counter[str] = Counter()
    long = {each[1] for line in parts[name] if (each := LONG.search(line))}
    for line in parts[name]:
        if not (found := OPERATION.search(line)):
            continue
        shape, operation = found.groups()
        if operation == "while" and re.search(r'op_name="[^"]*/scatter[\w-]*"', line):
            operation = "fusion"  # Only a CPU turns a scatter into a loop.
        counts["kernels"] += operation in KERNELS
        is_long = not long.isdisjoint(re.findall(r"%[\w.-]+", line))
        counts["passes over x"] += operation in KERNELS and is_long
        counts["copies of x"] += operation == "copy" and f"[{SIZE}]" in shape
        counts["copies of the pairs"] += operation == "copy" and f",{SIZE}]" in shape
        counts["predicates"] += operation in ("while", "conditional")
        if operation == "call":
            counts.update(tally(parts, _named("to_apply", line), is_longest))
        elif operation == "conditional" and is_longest:
            sides = (tally(parts, each, True) for each in _branches(line))
            counts.update(max(sides, key=lambda side: side["kernels"]))
        elif operation == "while" and (turns := _turns(line, is_longest)):
            counts["predicates"] += 0 if "known_trip_count" in line else turns
            body = tally(parts, _named("body", line), is_longest)
            counts.update({key: turns * count for key, count in body.items()})
    return counts


def _turns(line: str, is_longest: bool) -> int:
    """A loop on a flag stands for a branch."""
    if known := re.search(r'known_trip_count\\?":\{\\?"n\\?":\\?"(\d+)', line):
        return int(known[1])
    return int(is_longest or " = (pred[]" not in line)


def _branches(line: str) -> list[str]:
    listed = re.search(r"branch_computations=\{(.*?)\}", line)
    if listed is None:
        return [_named("true_computation", line), _named("false_computation", line)]
    return listed[1].split(", ")


def _named(role: str, line: str) -> str:
    found = re.search(rf"{role}=(%[\w.-]+)", line)
    assert found is not None
    return found[1]


def _writes_a_pair(line: str) -> bool:
    return "dynamic-update-slice" in line and bool(re.search(rf"= f\d+\[\d+,{SIZE}\]", line))


def usual_counts(solver: str) -> Counter[str]:
    """Count a step by limited memory, with one trial point."""
    x = jnp.zeros(SIZE)
    text = compiled(partial(SOLVERS[solver], fused), x, x, np.int32(9))[0].as_text()
    parts, bodies = computations(text), re.findall(r"body=(%[\w.-]+)", text)
    # The loop of steps is the one that writes a pair.
    step = next(body for body in bodies if any(map(_writes_a_pair, parts[body])))
    return tally(parts, step) + Counter(predicates=1)


def usual() -> None:
    names = ["predicates", "kernels", "passes over x", "copies of x", "copies of the pairs"]
    header([f"solver, with {MEMORY} pairs", *names])
    for solver in SOLVERS:
        counts = usual_counts(solver)
        row(solver, *(counts[name] for name in names))


def newton_counts(n: int) -> dict[str, Counter[str]]:
    """Return the longest passes of a run with a band, which is solved as it is on a GPU."""
    scoped = jax.named_scope("steps")(schedule.take_steps)
    jax.clear_caches()
    with (
        mock.patch.object(lax, "platform_dependent", lambda cpu, default: default()),
        mock.patch.object(schedule, "take_steps", scoped),
    ):
        x = jnp.zeros(n)
        text = compiled(partial(lmbm_jax.solve, fused, metric="newton"), x, (x,))[0].as_text()
    jax.clear_caches()
    parts, loops = computations(text), [line for line in text.splitlines() if " while(" in line]
    steps = _named("body", next(line for line in loops if '/steps/while"' in line))
    # The loop of the schedule holds that of the steps.
    turn = next(name for name, lines in parts.items() if any(f"={steps}," in x for x in lines))
    step = tally(parts, steps, True)
    return {"Newton step": step, "outer iteration": tally(parts, turn, True) - step}


def newton() -> None:
    header(["n", "longest pass through", "predicates", "kernels"])
    for n in (2**10, 2**15, 2**20):
        for name, counts in newton_counts(n).items():
            row(n, name, counts["predicates"] + 1, counts["kernels"])


if __name__ == "__main__":
    run_parts({"usual": usual, "newton": newton}, __doc__)
