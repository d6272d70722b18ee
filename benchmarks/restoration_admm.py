"""Deblurring and tomography in float32, beside SCICO's ADMM at its best penalty.

SCICO needs an older JAX, so install it in an environment of its own, and run
`python -m benchmarks.restoration_admm PYTHON` with that environment's interpreter. The blur and the
prior are periodic, which lets ADMM solve its inner problem by an FFT. It is stopped at 4 digits.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks import restoration_measurements as measurements
from benchmarks.measure import header, row, seconds
from benchmarks.restoration_pictures import pictures
from benchmarks.restoration_weight import PSFS
from lmbm_jax import Solution, imaging


def periodic_variation(u: Array, channel_axis: None) -> Array:
    return jnp.hypot(u - jnp.roll(u, -1, 0), u - jnp.roll(u, -1, 1)).sum()


def race(name: str, restore: Callable[..., Solution], data: Array, **given: Any) -> None:
    with jax.enable_x64(True):
        least = float(restore(np.asarray(data, float), tol=1e-6, memory=None).fun)
    solution, ours = restore(data), seconds(partial(restore, data), patience=5)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "problem.npz"), data=data, target=least * (1 + 1e-4), **given)
        command = [sys.argv[1], "-P", Path(__file__).with_name("scico_peer.py"), path]
        theirs, steps, penalty = map(float, subprocess.check_output(command).split()[-3:])
    digits = -np.log10(max(float(solution.fun) / least - 1, 1e-8))
    row(name, float(digits), solution.nfev, ours, penalty, int(steps), theirs, ours / theirs)


def deblurring(weight: float = 0.002) -> None:
    psf, settings = np.float32(PSFS["Gaussian"]), {"mode": "wrap", "prior": periodic_variation}
    blurred = imaging.blur(np.float32(pictures(256)["camera"]), psf, mode="wrap")
    data = measurements.noisy(blurred, 0.01)
    restore = partial(imaging.deblur, psf=psf, weight=weight, **settings)
    race("Deblurring, 256 × 256", restore, data, start=data, weight=weight, psf=psf)


def tomography(weight: float = 0.1) -> None:
    case, points = measurements.tomography(), measurements.rays(64, measurements.DEGREES)

    def restore(data: Array, **settings: Any) -> Solution:
        start, settings = np.zeros((64, 64), data.dtype), settings | {"prior": periodic_variation}
        return imaging.reconstruct(data, case.forward, start, weight, **settings)

    start = np.zeros((64, 64), np.float32)
    race("Tomography, 64 × 64", restore, case.data, start=start, weight=weight, points=points)


if __name__ == "__main__":
    theirs = ["ADMM's penalty", "iterations", "seconds"]
    header(["problem", "digits", "nfev", "seconds", *theirs, "our time / ADMM's"])
    deblurring()
    tomography()
