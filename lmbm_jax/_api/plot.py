"""`plot_history` draws the history of runs."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lmbm_jax._api.solution import Solution
from lmbm_jax._driver.history import History
from lmbm_jax._problem.trees import is_traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS: dict[str, dict[str, Any]] = {
    "serious step": {"marker": "o", "markersize": 2.5},
    "null step": {"marker": "|", "markersize": 7, "markeredgewidth": 0.6, "alpha": 0.5},
    "new subproblem": {"marker": "D", "markersize": 6, "markerfacecolor": "white", "zorder": 3},
}
# With more runs than this, the legend lists only those that the user named.
_LISTED_RUNS = 10


def plot_history(
    *solutions: Solution | Mapping[str, Solution] | Sequence[Solution],
    minimum: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the error against evaluations, and mark serious steps, null steps and subproblems.

    Args:
        solutions: Results of `solve(..., history=True)`, or a list of them, or a dictionary whose
            keys go into the legend. A batch from `jax.vmap` gives a curve for each element.
        minimum: The least value of f. By default, the lowest that any of the runs reached.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes. The scale is logarithmic, and values at or below `minimum` lie on its floor.
    """
    pyplot = _pyplot()
    runs = list(_runs(solutions))
    values = np.concatenate([history.fun for _, history, _ in runs] or [[]]).astype(float)
    values = values[np.isfinite(values)]
    if not values.size:
        raise ValueError("There is nothing to draw: pass a solution with a finite value of f.")
    lowest = np.nanmin([values.min(), *(fun for _, _, fun in runs)]) if minimum is None else minimum
    errors = values[values > lowest] - lowest
    floor = errors.min() / 2 if errors.size else 1.0

    axes = pyplot.subplots(layout="constrained")[1] if ax is None else ax
    handles, marks = [], set()
    for number, (name, history, _) in enumerate(runs, 1):
        nfev = np.asarray(history.nfev)
        error = np.maximum(np.asarray(history.fun, float) - lowest, floor)
        (line,) = axes.plot(nfev, error, linewidth=1, label=name or f"run {number}")
        if name or 1 < len(runs) <= _LISTED_RUNS:
            handles.append(line)
        is_new = np.diff(history.smoothing, prepend=0) != 0
        for mark, rows in zip(_MARKS, (history.serious, history.null, is_new), strict=True):
            if rows.any():
                style = {"color": line.get_color(), "label": f"_{mark}", **_MARKS[mark]}
                axes.plot(nfev[rows], error[rows], linestyle="", **style)
                marks.add(mark)
    for mark in filter(marks.__contains__, _MARKS):
        handles.append(pyplot.Line2D([], [], linestyle="", color="0.3", label=mark, **_MARKS[mark]))
    reference = "lowest f found" if minimum is None else "minimum"
    axes.set(xlabel="evaluations", ylabel=f"f − {reference}", yscale="log")
    if handles:
        axes.legend(handles=handles, loc="upper right")
    return axes


def _runs(item: Any, name: str = "") -> Iterator[tuple[str, History, float]]:
    """Yield the name, the steps and the final value of each run."""
    if isinstance(item, Mapping):
        for key, each in item.items():
            yield from _runs(each, str(key))
    elif isinstance(item, tuple | list):
        for each in item:
            yield from _runs(each, name)
    elif not isinstance(item, Solution):
        raise TypeError(f"`plot_history` draws results of `solve`, not a {type(item).__name__}.")
    elif item.history is None:
        raise ValueError("This solution has no history. Call `solve(..., history=True)`.")
    elif is_traced(item):
        raise TypeError("`plot_history` draws on the host, so call it outside `jit` and `vmap`.")
    else:
        history, final = jax.device_get((item.history, item.fun))
        for element in np.ndindex(final.shape):
            label = f"{name} {list(element)}" if name and element else name
            yield label, _steps(history, element), float(final[element])


def _steps(history: History, element: tuple[int, ...]) -> History:
    length = int(history.length[element])
    return jax.tree.map(
        lambda a: a[element][:length] if a.ndim > len(element) else a[element], history
    )


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "`plot_history` needs the extra lmbm-jax[plot]: pip install matplotlib."
        ) from error
    return pyplot
