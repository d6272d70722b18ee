"""What the imaging benchmarks share: pictures that scikit-image ships, a score, and an oracle."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize
from skimage import color, data, img_as_float

NAMES = ("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "gravel", "moon")


def pictures(side: int) -> dict[str, np.ndarray]:
    """The centre of each, in grey from 0 to 1."""
    centres = {}
    for name in NAMES:
        whole = getattr(data, name)()
        grey = color.rgb2gray(whole) if whole.ndim == 3 else img_as_float(whole)
        top, left = ((length - side) // 2 for length in grey.shape)
        centres[name] = grey[top : top + side, left : left + side]
    return centres


def psnr(clean: np.ndarray, image: Any) -> float:
    return -10 * math.log10(np.mean(np.abs(np.asarray(image) - clean) ** 2))


def best_weight(score: Callable[[float], float], near: float) -> tuple[float, float]:
    """The weight with the highest score, to a few per cent, and that score."""
    first = math.log(near)
    found: Any = optimize.minimize_scalar(
        lambda shifted: -score(math.exp(first + shifted - 10)),  # Brent's tolerance is relative
        bracket=(10, 9.8),
        options={"xtol": 0.003},
    )
    return math.exp(first + found.x - 10), -found.fun


def cpu_seconds(run: Callable[[], Any]) -> float:
    """The less of two calls, so that neither compiling nor other processes count."""
    times = []
    for _ in range(2):
        start = time.process_time()
        jax.block_until_ready(run())
        times.append(time.process_time() - start)
    return min(times)
