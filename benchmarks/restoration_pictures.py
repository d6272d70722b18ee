"""What the imaging benchmarks share: pictures that scikit-image ships, a score, and an oracle."""

import functools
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
    centres = {name: centre(name, side) for name in NAMES}
    return {name: color.rgb2gray(one) if one.ndim == 3 else one for name, one in centres.items()}


def centre(name: str, side: int) -> np.ndarray:
    """The centre of one, in grey or colour as it is shipped, from 0 to 1."""
    whole = data.stereo_motorcycle()[0] if name == "motorcycle" else getattr(data, name)()
    top, left = ((length - side) // 2 for length in whole.shape[:2])
    return img_as_float(whole[top : top + side, left : left + side])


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


def best_score(score: Callable[[float], float], near: float, ratio: float) -> float:
    """Climb a ladder of weights to its highest score, and refine that by a parabola."""
    at, index = functools.cache(lambda index: score(near * ratio**index)), 0
    for step in (1, -1):
        while at(index + step) > at(index) + 0.005:
            index += step
    below, here, above = at(index - 1), at(index), at(index + 1)
    if here <= max(below, above):
        return max(below, above)
    return here + (below - above) ** 2 / (8 * (2 * here - below - above))


def cpu_seconds(run: Callable[[], Any]) -> float:
    """The less of two calls, so that neither compiling nor other processes count."""
    times = []
    for _ in range(2):
        start = time.process_time()
        jax.block_until_ready(run())
        times.append(time.process_time() - start)
    return min(times)
