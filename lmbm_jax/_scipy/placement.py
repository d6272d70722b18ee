"""The solver and a function that is only called each get their own precision and device."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np


class Settings(NamedTuple):
    is_x64: bool
    device: Any  # the default one, or None

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with jax.enable_x64(self.is_x64), jax.default_device(self.device):
            yield


def present() -> Settings:
    is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    return Settings(is_x64, jax.config.values["jax_default_device"])


def on_cpu() -> contextlib.AbstractContextManager[None]:
    """Work in float64 on the CPU. An accelerator would cost two transfers at each evaluation."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # `jax_platforms` leaves it out
        device = present().device
    return Settings(True, device).applied()
