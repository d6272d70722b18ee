"""Later releases of JAX may stage a program in operations that cannot be read here.

Their upgrade flags are turned off during tracing, and a warning names the kinks that are missed.
"""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lmbm_jax._jaxpr.program import Program, read

# With these, JAX stages the same functions as objects that have no public form to read.
_FLAGS = ("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3", "jax_scan3")
_switching = threading.RLock()
_has_switched = threading.Event()  # From then on, a flag may be off only for another thread.

# Each has a kink that is smoothed, and nothing else that is hidden.
_SAMPLES: dict[str, Callable[[Array], Array]] = {
    "abs": jnp.abs,
    "checkpoint": jax.checkpoint(jnp.abs),
    "clip": lambda x: jnp.clip(x, 0, 1),
    "cond": lambda x: lax.cond(jnp.bool_(True), jnp.abs, jnp.negative, x),
    "einsum": lambda x: jnp.abs(jnp.einsum("i,i", x, x + 1)),
    "max": jnp.max,
    "norm": jnp.linalg.norm,
    "relu": jax.nn.relu,
    "scan": lambda x: lax.scan(lambda total, a: (total + jnp.abs(a), None), 0 * x[0], x)[0],
    "sort": jnp.sort,
    "where": lambda x: jnp.where(x > 0, x, 0),
}


def flags() -> tuple[str, ...]:
    """Return the upgrade flags that are on."""
    values = jax.config.values
    return tuple(name for name in _FLAGS if values.get(name))


@contextlib.contextmanager
def without_flags() -> Iterator[None]:
    """Turn the upgrade flags off for a while. They change how a function is staged, not its values.

    The staged `scan` cannot be differentiated or reversed, so the solver's own programs need this
    too. JAX has no public way to set a flag for one thread, so a lock serializes the threads.
    """
    if not flags() and not _has_switched.is_set():
        yield
        return
    with _switching:
        names = flags()
        _has_switched.set()
        try:
            for name in names:
                jax.config.update(name, False)
            yield
        finally:
            for name in names:
                jax.config.update(name, True)


def warn_of_lost_kinks(program: Program) -> None:
    """Warn if what hides kinks in this program also hides those of a function that has a rule."""
    if not program.hidden:
        return
    names = [name for name, hidden in _lost(flags()).items() if set(hidden) & set(program.hidden)]
    if names:
        warnings.warn(
            f"With JAX {jax.__version__} and its present flags, lmbm_jax cannot see the kinks in "
            f"{', '.join(names)}. It runs {', '.join(program.hidden)} as written, so expect fewer "
            "digits. Upgrade lmbm_jax, or use an earlier JAX.",
            RuntimeWarning,
            stacklevel=2,
        )


@functools.cache
def _lost(_: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """Return what hides the kink of each sample, under these flags."""
    x = jax.ShapeDtypeStruct((2,), jnp.float32)

    def hidden(function: Callable[[Array], Array]) -> tuple[str, ...]:
        return read(jax.make_jaxpr(lambda x: function(x).sum())(x), 1).hidden

    return {name: hidden(function) for name, function in _SAMPLES.items()}
