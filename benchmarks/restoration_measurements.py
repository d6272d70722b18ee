"""`reconstruct` on undersampled Fourier data, few-angle tomography and a varying blur.

Run `python -m benchmarks.restoration_measurements`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array
from skimage import data, restoration, transform

from benchmarks.measure import header, row
from benchmarks.restoration_pictures import best_weight, pictures, psnr
from lmbm_jax import imaging

DEGREES = np.linspace(0, 180, 15, endpoint=False)


class Measurement(NamedTuple):
    clean: np.ndarray
    forward: Callable[[Array], Array]
    data: Array
    rival: str  # the classical answer
    rival_image: Any
    options: dict[str, Any]


def phantom(side: int) -> np.ndarray:
    return transform.resize(data.shepp_logan_phantom(), (side, side), order=0, anti_aliasing=False)


def noisy(exact: Array, level: float) -> Array:
    return exact + level * jax.random.normal(jax.random.key(0), exact.shape, exact.dtype)


def fourier(has_phase: bool = False) -> Measurement:
    """30% of the coefficients, drawn with a chance that falls with their frequency."""
    clean, frequency = phantom(64), np.fft.fftfreq(64)
    if has_phase:
        clean = clean * np.exp(1j * np.add.outer(np.linspace(0, 1, 64) ** 2, np.linspace(0, 1, 64)))
    chance = 1 / (0.02 + np.hypot(*np.ix_(frequency, frequency)).ravel())
    chance[0] *= 1e6  # no prior can supply the mean
    kept = np.random.default_rng(0).choice(64**2, 1228, replace=False, p=chance / chance.sum())

    def forward(image: Array) -> Array:
        return jnp.fft.fft2(image, norm="ortho").ravel()[kept]

    measured, spectrum = noisy(forward(jnp.asarray(clean)), 0.005), np.zeros(64**2, complex)
    spectrum[kept] = measured
    plain = np.fft.ifft2(spectrum.reshape(64, 64), norm="ortho")
    return Measurement(
        clean, forward, measured, "zeros for the rest", plain if has_phase else plain.real, {}
    )


def rays(side: int, degrees: np.ndarray) -> np.ndarray:
    """The rows and columns of points on parallel rays, as `skimage.transform.radon` lays them."""
    along, across = (index - side // 2 for index in np.ogrid[:side, :side])
    cos, sin = (function(np.radians(degrees))[:, None, None] for function in (np.cos, np.sin))
    return np.float32([cos * along - sin * across, sin * along + cos * across]) + side // 2


def projector(side: int, degrees: np.ndarray) -> Callable[[Array], Array]:
    points = list(rays(side, degrees))
    return lambda image: map_coordinates(image, points, order=1).sum(axis=1).T


def tomography() -> Measurement:
    clean, forward = phantom(64), projector(64, DEGREES)
    measured = noisy(forward(jnp.asarray(clean)), 0.05)
    plain = transform.iradon(np.asarray(measured), DEGREES).clip(0)
    return Measurement(clean, forward, measured, "`iradon`", plain, {"bounds": (0, None)})


def varying_blur() -> Measurement:
    """Gaussians of σ = 0.7 at the left, 1.5 in the middle and 2.5 at the right, blended."""
    clean, radius = pictures(128)["camera"], np.hypot(*np.ogrid[-7:8, -7:8])
    psfs = [np.exp(-(radius**2) / (2 * sigma**2)) for sigma in (0.7, 1.5, 2.5)]
    psfs = [psf / psf.sum() for psf in psfs]
    shares = [np.float32(np.interp(np.arange(128), [0, 64, 127], one)) for one in np.eye(3)]

    def forward(image: Array) -> Array:
        return sum(s * imaging.blur(image, psf) for s, psf in zip(shares, psfs, strict=True))

    measured = noisy(forward(jnp.asarray(clean)), 0.01)
    padded = np.pad(np.asarray(measured), 16, "symmetric")

    def wiener(balance: float) -> np.ndarray:
        return restoration.wiener(padded, psfs[1], balance)[16:-16, 16:-16]

    balance, _ = best_weight(lambda balance: psnr(clean, wiener(balance)), 0.03)
    return Measurement(clean, forward, measured, "`wiener`, middle σ", wiener(balance), {})


def report(name: str, case: Measurement) -> None:
    start = jnp.zeros_like(jnp.asarray(case.clean))

    def solved(weight: Any) -> Any:
        return imaging.reconstruct(case.data, case.forward, start, weight, **case.options)

    automatic = solved("auto")
    chosen = float(automatic.aux["weight"])
    weight, best = best_weight(lambda weight: psnr(case.clean, solved(weight).x), chosen)
    row(
        name,
        f"{case.rival}: {psnr(case.clean, case.rival_image):.1f}",
        f"{psnr(case.clean, automatic.x):.1f} at {chosen:.2g}",
        f"{best:.1f} at {weight:.2g}",
        f"{automatic.nfev}, {automatic.status.name}",
    )


if __name__ == "__main__":
    header(["measurement", "classical", '"auto"', "best weight", "evaluations at the first"])
    report("Fourier", fourier())
    report("Fourier, complex image", fourier(has_phase=True))
    report("tomography", tomography())
    report("varying blur", varying_blur())
