"""The host calls the callback, draws the progress bar, and decides when to check a run next."""

import inspect
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from lmbm_jax._problem.variables import Frame

# Seconds between checks of a run: short enough for Ctrl-C and the bar, long enough to be cheap.
INTERVAL = 0.2
# The factor by which the evaluations between checks may grow.
GROWTH = 16


class Snapshot(NamedTuple):
    """An iterate, and the objective itself there."""

    x: PyTree
    fun: Any
    nit: Any
    nfev: Any


def wants_result(callback: Callable[..., Any]) -> bool:
    """Return whether the callback takes `intermediate_result`, by SciPy's rule."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


class Watcher:
    """The callback and the bar of one call of `solve`. Each run of a compiled call reopens it."""

    def __init__(self, callback: Callable[..., Any] | None, progress: bool) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"`callback` must be a function or None, not {callback!r}.")
        self.callback = callback
        self.wants_result = callback is not None and wants_result(callback)
        self.progress = progress
        self._new_bar = _tqdm() if progress else None
        self._bar: Any = None
        self._time, self._stride, self._shown = 0.0, 0, 0.0

    @property
    def is_idle(self) -> bool:
        return self.callback is None and not self.progress

    @property
    def bar_is_due(self) -> bool:
        """Return whether to redraw the bar. With a callback, that is once in each `INTERVAL`."""
        waited = time.perf_counter() - self._shown >= INTERVAL
        return self.progress and (self.callback is None or waited)

    def open(self, budget: int) -> None:
        self.close()
        if self._new_bar is not None:
            # Most runs end far short of their budget, so it gives neither a share nor a time left.
            layout = f"{{desc}}: {{n_fmt}} evaluations of at most {budget} [{{elapsed}}{{postfix}}]"
            self._bar = self._new_bar(unit="eval", desc="lmbm", bar_format=layout)
        self._time, self._stride = time.perf_counter(), 0  # so the first check follows one step

    def close(self) -> None:
        if self._bar is not None:
            self._bar.total, self._bar.bar_format = self._bar.n, None  # now the total is known
            for widget in getattr(getattr(self._bar, "container", None), "children", ()):
                if hasattr(widget, "max"):  # Jupyter's bar keeps a total of its own
                    widget.max = widget.value = self._bar.n
            self._bar.close()
            self._bar = None

    def stride(self) -> int:
        """Return the evaluations until the next check, from the time that the last ones took."""
        if self.callback is not None:
            return 1
        now = time.perf_counter()
        factor = min(GROWTH, INTERVAL / max(now - self._time, 1e-9))
        self._time, self._stride = now, min(max(int(self._stride * factor), 1), 2**20)
        return self._stride

    def see(self, snapshot: Snapshot, frame: Frame, is_step: bool) -> bool:
        """Show the snapshot, whose x is a flat list, and return whether the run should stop."""
        if self._bar is not None and snapshot.fun is not None:
            self._shown = time.perf_counter()
            self._bar.set_postfix_str(f"f={float(snapshot.fun):.7g}", refresh=False)
            self._bar.update(max(int(snapshot.nfev) - self._bar.n, 0))
        if self.callback is None or not is_step:
            return False
        x = frame.fill(snapshot.x)
        try:
            if self.wants_result:
                return _is_true(self.callback(intermediate_result=snapshot._replace(x=x)))
            return _is_true(self.callback(x))
        except StopIteration:
            return True


def _is_true(answer: Any) -> bool:
    """Return whether the answer is the boolean True. Any other object does not stop the run."""
    is_boolean = getattr(answer, "dtype", None) == jnp.bool_ and jnp.ndim(answer) == 0
    return (is_boolean or isinstance(answer, bool)) and bool(answer)


def _tqdm() -> Callable[..., Any]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "`progress=True` needs the extra lmbm-jax[progress]: pip install tqdm."
        ) from error
    return tqdm
