"""Seconds to 4 digits on TV denoising of a 512 × 512 photograph in float32.

Run `python -m benchmarks.restoration_speed`, or with `--large` for the peak memory of a
2048 × 2048 colour image.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from skimage import data, restoration

from benchmarks.measure import by_turns, header, peak_gigabytes, row, seconds
from benchmarks.problems import digits, images
from lmbm_jax import imaging

WEIGHT, CHAMBOLLE = 0.1, 1400  # its iterations, which give 4 digits
MINIMUM = 1680.59717  # from an interior-point solve


@jax.jit
def primal_dual(noisy: Array, steps: int) -> Array:
    """Algorithm 2 of Chambolle and Pock (2011), which solves this one objective only."""

    def step(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, ahead, p, q, tau = carry
        down, across = images.differences(ahead)
        p, q = p + down / (8 * tau), q + across / (8 * tau)
        shrink = 1 / jnp.maximum(1, jnp.sqrt(p**2 + q**2) / WEIGHT)
        p, q = p * shrink, q * shrink
        divergence = (
            p - jnp.pad(p[:-1], ((1, 0), (0, 0))) + q - jnp.pad(q[:, :-1], ((0, 0), (1, 0)))
        )
        new = (u + tau * (divergence + noisy)) / (1 + tau)
        theta = lax.rsqrt(1 + 0.7 * tau)
        return new, new + theta * (new - u), p, q, tau * theta

    zeros = jnp.zeros_like(noisy)
    return lax.fori_loop(0, steps, step, (noisy, noisy, zeros, zeros, jnp.float32(1)))[0]


def score(image: Any) -> float:
    with jax.enable_x64(True):
        u = jnp.asarray(np.asarray(image, float))
        misfit = jnp.sum((u - images.gaussian_noise(512)) ** 2) / 2
        return digits(misfit + WEIGHT * images.isotropic_tv(u), MINIMUM)


def least_effort(run: Callable[[int], Any], effort: int) -> int:
    """Iterations for 4 digits, to within a tenth."""
    while score(run(effort)) < 4:
        effort = int(1.1 * effort)
    return effort


def chambolle(noisy: np.ndarray) -> np.ndarray:
    return restoration.denoise_tv_chambolle(noisy, WEIGHT, eps=0, max_num_iter=CHAMBOLLE)


def lead() -> float:
    """Return how many times sooner `denoise` ends than Chambolle's method has 4 digits."""
    noisy = images.gaussian_noise(512).astype(np.float32)
    calls = partial(chambolle, noisy), lambda: imaging.denoise(noisy, WEIGHT).x
    theirs, ours = by_turns(calls, rounds=8)
    return theirs / ours


def race() -> None:
    noisy = images.gaussian_noise(512).astype(np.float32)
    special = partial(primal_dual, jnp.asarray(noisy))
    steps, evaluations = least_effort(special, 40), imaging.denoise(noisy, WEIGHT).nfev
    contestants = {
        "`denoise`, until it stops": (lambda: imaging.denoise(noisy, WEIGHT).x, evaluations),
        "`denoise_tv_chambolle`": (partial(chambolle, noisy), CHAMBOLLE),
        "A primal-dual loop, stopped at 4 digits": (partial(special, steps), steps),
    }
    header(["solver", "evaluations or iterations", "digits", "seconds"])
    for name, (run, effort) in contestants.items():
        row(name, effort, score(run()), seconds(run, patience=6))


def large() -> None:
    clean = np.kron(data.astronaut() / np.float32(255), np.ones((4, 4, 1), np.float32))
    noisy = clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    start = time.perf_counter()
    solution = imaging.denoise(noisy, WEIGHT, channel_axis=-1)
    peak = peak_gigabytes()
    header(["image", "status", "evaluations", "seconds", "peak GB of the process"])
    row("2048 × 2048 × 3", solution.status.name, solution.nfev, time.perf_counter() - start, peak)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    large() if parser.parse_args().large else race()
