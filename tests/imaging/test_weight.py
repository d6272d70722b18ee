"""The weight "auto", against noise of a known size and a search with the clean picture in hand."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from skimage import data, img_as_float

from benchmarks import restoration_correlated as correlated
from benchmarks import restoration_measurements as measurements
from lmbm_jax import imaging
from lmbm_jax.imaging import _noise, _splits, _weight

pytestmark = pytest.mark.usefixtures("float32_by_default")

WHOLE = img_as_float(data.camera())
CLEAN = WHOLE[100:196, 200:296]
NONE = np.zeros(WHOLE.shape, bool)


def random():
    return np.random.default_rng(0)


def noisy(image, level):
    return np.float32(random().normal(image, level))


@pytest.mark.parametrize("level", [0.03, 0.15])
@pytest.mark.parametrize(
    "kind", ["plain", "clipped", "padded", "holes", "sparse", "signal", "cube"]
)
def test_the_noise_is_measured(kind, level):
    plane, missing = noisy(WHOLE, level), NONE
    if kind == "clipped":
        plane = plane.clip(0, 1)
    elif kind == "padded":
        plane[:300] = 0.5
    elif kind in ("holes", "sparse"):
        missing = np.random.default_rng(1).random(plane.shape) < (0.1 if kind == "holes" else 0.8)
        plane[missing] = 0
    elif kind == "signal":
        plane, missing = plane.ravel(), NONE.ravel()
    elif kind == "cube":
        plane = noisy(np.stack(8 * [WHOLE[::4, ::4]]), level)
        missing = np.zeros(plane.shape, bool)
    assert _noise.variance(plane, missing, None) ** 0.5 == pytest.approx(level, rel=0.08)


def test_texture_that_survives_a_blur_is_not_taken_for_noise():
    psf = np.eye(9) / 9
    plane = noisy(ndimage.convolve(img_as_float(data.grass()), psf), 0.005)
    assert _noise.variance(plane, NONE, psf) ** 0.5 == pytest.approx(0.005, rel=0.1)


@pytest.mark.parametrize("photons", [5, 500])
def test_the_brightness_of_one_photon_is_measured(photons):
    plane = random().poisson(photons * WHOLE) / photons
    gain = _noise.variance(plane, NONE, None, per_level=True)
    assert gain == pytest.approx(1 / photons, rel=0.1)


@pytest.mark.parametrize("kind", ["salt and pepper", "random values"])
def test_impulses_are_found_and_repaired(kind):
    draws = random().random((2, *CLEAN.shape))
    hit = draws[0] < 0.2
    plane = np.where(hit, draws[1] > 0.5 if kind == "salt and pepper" else draws[1], CLEAN)
    found, repaired = _noise.impulses(plane, np.zeros_like(hit))
    assert found[np.abs(plane - CLEAN) > 0.4].mean() > 0.9 and found[~hit].mean() < 0.05
    assert np.mean((repaired - CLEAN) ** 2) < 0.1 * np.mean((plane - CLEAN) ** 2)


@pytest.mark.parametrize("kind", ["l2", "complex", "poisson"])
def test_the_two_parts_have_uncorrelated_errors_in_each_channel(kind):
    clean = np.dstack([WHOLE, WHOLE.T]) * (np.exp(1j) if kind == "complex" else 1)
    draws, levels = random().normal(size=(2, *clean.shape)), np.array([0.05, 0.2])
    observed = clean + levels * (draws[0] + 1j * draws[1] if kind == "complex" else draws[0])
    if kind == "poisson":
        observed = random().poisson(clean / levels**2) * levels**2
    fidelity = "poisson" if kind == "poisson" else "l2"
    split = _splits.of_picture(observed, np.zeros(clean.shape, bool), None, fidelity, (0, 1))
    covariance = ((split.training - clean) * np.conj(split.validation - clean)).mean(axis=(0, 1))
    assert (np.abs(covariance) < 0.06 * np.var(observed - clean, axis=(0, 1))).all()


def test_the_folds_of_a_measurement_share_its_known_entries_evenly():
    missing = np.arange(120).reshape(8, 15) % 6 == 0
    folds = _splits.of_measurement(np.ones(missing.shape), missing).folds
    np.testing.assert_array_equal(folds[missing], -1)
    np.testing.assert_array_equal(np.bincount(folds[~missing]), [10] * 10)


@pytest.mark.parametrize(("centre", "found"), [(0.3, 0.3), (-4.6, -4.6), (20, _weight.GRID_RADIUS)])
def test_the_search_finds_the_bottom_of_a_bowl_eagerly_and_traced(centre, found):
    def lowest(centre):
        def risk(height, best):
            """A trial is its height, and it fails unless it starts from a neighbour."""
            is_near = best is None or abs(height - best) <= 1
            return jnp.where(is_near, (height - centre) ** 2, jnp.nan), height

        return _weight._lowest(risk, centre)

    for search in (lowest, jax.jit(lowest)):
        assert float(search(jnp.float32(centre))) == pytest.approx(found, abs=1e-4)


def assert_nearly_best(restore, most_loss, clean=CLEAN):
    """No weight within a factor of four does much better, and `aux` names the one used."""

    def psnr(weight):
        return -10 * np.log10(np.mean(np.abs(restore(weight).x - clean) ** 2))

    solution = restore("auto")
    weight = float(solution.aux["weight"])
    assert solution.success, solution.message
    np.testing.assert_array_equal(solution.x, restore(weight).x)
    best = max(psnr(weight * factor) for factor in (0.25, 0.5, 0.7, 0.85, 1.2, 1.4, 2))
    assert psnr(weight) > best - most_loss


@pytest.mark.parametrize("level", [0.03, 0.12])
def test_denoising(level):
    assert_nearly_best(functools.partial(imaging.denoise, noisy(CLEAN, level)), 0.3)


@pytest.mark.parametrize("kind", ["JPEG", "grain", "resampled", "demosaiced"])
def test_denoising_where_the_noise_is_correlated(kind):
    damage = {
        "JPEG": functools.partial(correlated.jpeg, 0.04, 75),
        "grain": functools.partial(correlated.grain, 0.05, 0.8),
        "resampled": functools.partial(correlated.resampled, 0.05),
        "demosaiced": functools.partial(correlated.demosaiced, 0.06),
    }
    image = np.float32(damage[kind](CLEAN[None], random())[0])
    assert_nearly_best(functools.partial(imaging.denoise, image), 0.5)
    assert np.std(imaging.denoise(image, "auto").x - CLEAN) < 0.85 * np.std(image - CLEAN)


def test_the_noise_is_at_least_that_of_rounding():
    ramp = np.rint(np.linspace(0, 40, 300)) * np.ones((100, 1)) / 255
    split = _splits.of_picture(ramp, np.zeros(ramp.shape, bool), None, "l2", (0, 1))
    assert split.variance.mean() == pytest.approx(1 / 255**2 / 12, rel=0.2)


def test_the_weight_follows_the_units_and_a_flat_image_needs_none():
    image = noisy(CLEAN, 0.05)
    one, other = (
        float(imaging.denoise(u, "auto").aux["weight"]) for u in (image, 4000 * image + 500)
    )
    assert other == pytest.approx(4000 * one, rel=0.1)
    np.testing.assert_array_equal(imaging.denoise(0 * image + 3, "auto").x, 3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["blur", "holes", "poisson", "impulses"])
def test_other_damage(kind):
    psf, (hit, salt) = np.eye(7) / 7, np.random.default_rng(1).random((2, *CLEAN.shape))
    counts, speckled = random().poisson(30 * CLEAN) / 30, np.where(hit < 0.2, salt < 0.5, CLEAN)
    restore = {
        "blur": functools.partial(imaging.deblur, noisy(ndimage.convolve(CLEAN, psf), 0.02), psf),
        "holes": functools.partial(imaging.inpaint, noisy(CLEAN, 0.08), hit < 0.3),
        "poisson": functools.partial(imaging.denoise, counts, fidelity="poisson"),
        "impulses": functools.partial(imaging.denoise, speckled, fidelity="l1"),
    }
    assert_nearly_best(restore[kind], 0.5)


@pytest.mark.slow
def test_a_measurement_is_cross_validated(unoptimized):
    clean = np.repeat([0.0, 1, 0.3, 0.8], 25)
    matrix = np.float32(np.random.default_rng(1).normal(size=(600, 100)))
    measured = noisy(matrix @ clean, 2)
    restore = functools.partial(imaging.reconstruct, measured, lambda u: matrix @ u, 0 * clean)
    assert_nearly_best(restore, 2, clean)


@pytest.mark.slow
def test_a_held_out_mean_that_nothing_predicts_does_not_choose_the_weight():
    clean, frequency = measurements.phantom(64), np.fft.fftfreq(64)
    chance = 1 / (0.02 + np.hypot(*np.ix_(frequency, frequency)).ravel())
    chance[0] *= 1e6
    random = np.random.default_rng(0)
    kept = random.choice(64**2, 1228, replace=False, p=chance / chance.sum())

    def forward(image):
        return jnp.fft.fft2(image, norm="ortho").ravel()[kept]

    measured = forward(clean) + 0.02 * (random.normal(size=(1228, 2)) @ [1, 1j])
    restore = functools.partial(imaging.reconstruct, measured, forward, 0 * clean, bounds=(0, None))
    assert_nearly_best(restore, 1, clean)


@pytest.mark.slow
def test_under_jit_and_grad_the_weight_is_the_same_and_counts_as_constant(unoptimized):
    signal = noisy(np.repeat([0.0, 1], 200), 0.1)

    def level(signal):
        solution = imaging.denoise(signal, "auto")
        return solution.x[200:].mean(), solution.aux["weight"]

    gradient, weight = jax.jit(jax.grad(level, has_aux=True))(signal)
    assert weight == pytest.approx(float(level(signal)[1]), rel=0.2)
    # The mean of the upper half is that of its data, less weight / 200.
    np.testing.assert_allclose(gradient, np.repeat([0, 1 / 200], 200), atol=2e-4)
