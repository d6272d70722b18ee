"""`denoise`, `deblur` and `inpaint`, against CVXPY, scikit-image and closed forms.

Compiling is most of the cost, so the tests share shapes and settings where they can, also with
those of the example.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data, img_as_float, img_as_float32, img_as_ubyte
from skimage.restoration import denoise_tv_chambolle

from lmbm_jax import imaging

SHAPE = (13, 10)
RANDOM = np.random.default_rng(0)
CLEAN = img_as_float(data.camera())[100:360:20, 180:380:20]
NOISY = np.clip(CLEAN + RANDOM.normal(0, 0.1, SHAPE), 0, 1).astype(np.float32)
COLOUR = data.astronaut()[50:310:20, 130:330:20]
MASK = RANDOM.random(SHAPE) < 0.3
MASK[4:9, 3:7] = True
PSF = np.array([[0, 1, 3, 1], [2, 8, 2, 0], [1, 2, 0, 0]]) / 20


@pytest.fixture(autouse=True)
def float32_by_default():
    with jax.enable_x64(False):
        yield


def total_variation(image):
    rows, columns = image.shape
    down = cp.vstack([cp.diff(image, axis=0), np.zeros((1, columns))])
    across = cp.hstack([cp.diff(image, axis=1), np.zeros((rows, 1))])
    return cp.sum(cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0))


def linear_map(function, image):
    """A linear NumPy function, applied to a CVXPY variable."""
    basis = np.eye(image.size).reshape(-1, *image.shape)
    return np.stack([function(pixel).ravel() for pixel in basis], axis=1) @ cp.vec(image, "C")


def assert_minimizes(solution, image, objective, constraints=()):
    """`fun` is the objective at `x`, and has about 4 digits of CVXPY's minimum."""
    minimum = cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)
    image.value = np.asarray(solution.x, float)
    assert solution.success, solution.message
    np.testing.assert_allclose(solution.fun, objective.value, rtol=2e-5)
    np.testing.assert_allclose(solution.fun, minimum, rtol=3e-4)


def test_denoise_minimizes_the_stated_objective():
    u = cp.Variable(SHAPE)
    objective = cp.sum_squares(u - NOISY) / 2 + 0.1 * total_variation(u)
    assert_minimizes(imaging.denoise(NOISY, 0.1), u, objective)


def test_denoise_agrees_with_scikit_image():
    expected = denoise_tv_chambolle(NOISY, 0.1, eps=0, max_num_iter=2000)
    np.testing.assert_allclose(imaging.denoise(NOISY, 0.1).x, expected, atol=5e-3)


def test_a_single_row_in_float64_and_its_derivatives():
    # Each plateau of a step moves by weight / its length.
    step = np.array([[0.0, 0, 0, 0, 1, 1]])

    def last_pixel(image, weight):
        restored = imaging.denoise(image, weight, tol=1e-7).x
        return restored[0, -1], restored

    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(last_pixel, (0, 1), has_aux=True))
        derivatives, restored = jax.device_get(slope(step, 0.2))
    assert restored.dtype == np.float64
    np.testing.assert_allclose(restored, [[0.05] * 4 + [0.9] * 2], atol=1e-3)
    np.testing.assert_allclose(derivatives[0], [[0] * 4 + [0.5] * 2], atol=0.02)
    np.testing.assert_allclose(derivatives[1], -0.5, atol=0.02)


@pytest.mark.parametrize("level", [0, 0.4])
def test_a_flat_image_is_left_alone(level):
    flat = np.full(SHAPE, level, np.float32)
    for solution in (
        imaging.denoise(flat, 0.1),
        imaging.deblur(flat[2:, 3:], PSF, 0.05, fidelity="poisson", mode="valid"),
        imaging.deblur(flat, PSF, 0.01),
        imaging.inpaint(np.dstack([flat] * 3), MASK, channel_axis=-1),
    ):
        assert solution.success, solution.message
        np.testing.assert_array_equal(solution.x, np.float32(level))


def test_weight_zero_changes_nothing():
    solution = imaging.denoise(NOISY, 0)
    assert solution.success
    np.testing.assert_array_equal(solution.x, NOISY)


def test_images_as_loaded_give_the_result_of_clean_floats():
    bytes_ = img_as_ubyte(NOISY)
    for image in (bytes_, bytes_.astype(">u2") * 257, NOISY > 0.5, jnp.asarray(bytes_)):
        restored = imaging.denoise(image, 0.1).x
        assert restored.dtype == np.float32
        expected = imaging.denoise(img_as_float(np.asarray(image)).astype(np.float32), 0.1).x
        np.testing.assert_allclose(restored, expected, atol=3e-3)


def test_new_data_does_not_compile_again(caplog):
    imaging.denoise(NOISY, 0.1)
    with jax.log_compiles():
        imaging.denoise(1 - NOISY, 0.3)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(NOISY)
        assert "Compiling" in caplog.text


def test_solve_options_are_passed_on():
    solution = imaging.denoise(NOISY, 0.1, max_evaluations=5)
    assert solution.nfev <= 5
    assert not solution.success


def test_deblur_minimizes_the_stated_objective():
    blurred = ndimage.convolve(NOISY, PSF)
    u = cp.Variable(SHAPE)
    residual = linear_map(lambda image: ndimage.convolve(image, PSF), u) - blurred.ravel()
    objective = cp.sum_squares(residual) / 2 + 0.01 * total_variation(u)
    assert_minimizes(imaging.deblur(blurred, PSF, 0.01), u, objective)
    assert_minimizes(imaging.deblur(blurred, np.uint8(20 * PSF), 0.01), u, objective)


def test_deblur_of_counts_with_unknown_borders():
    expected = signal.convolve(8 * CLEAN, PSF, "valid")
    counts = np.random.default_rng(2).poisson(expected).astype(np.float32)
    solution = imaging.deblur(counts, PSF, 0.05, fidelity="poisson", mode="valid")
    assert solution.x.shape == SHAPE
    assert solution.x.min() >= 0
    u = cp.Variable(SHAPE, nonneg=True)
    predicted = linear_map(lambda image: signal.convolve(image, PSF, "valid"), u)
    objective = cp.sum(cp.kl_div(counts.ravel(), predicted)) + 0.05 * total_variation(u)
    assert_minimizes(solution, u, objective)


def test_inpaint_keeps_known_pixels_and_ignores_missing_ones():
    colour = img_as_float32(COLOUR)
    damaged = np.where(MASK[..., None], np.nan, colour)
    solution = imaging.inpaint(damaged, 255 * MASK.astype(np.uint8), channel_axis=-1)
    assert solution.success
    np.testing.assert_array_equal(solution.x[~MASK], colour[~MASK])
    np.testing.assert_array_equal(solution.x, imaging.inpaint(colour, MASK, channel_axis=-1).x)
    u, minimum, reached = cp.Variable(SHAPE), 0, 0
    for known, filled in zip(
        np.moveaxis(colour, -1, 0), np.moveaxis(solution.x, -1, 0), strict=True
    ):
        variation = total_variation(u)
        minimum += cp.Problem(cp.Minimize(variation), [u[~MASK] == known[~MASK]]).solve()
        u.value = np.asarray(filled, float)
        reached += variation.value
    np.testing.assert_allclose(solution.fun, reached, rtol=2e-5)
    np.testing.assert_allclose(solution.fun, minimum, rtol=3e-4)


def test_inpaint_with_l1_and_another_prior_under_jit_and_strict_promotion():
    @jax.jit
    def restore(image, mask, weight):
        prior = imaging.anisotropic_total_variation
        return imaging.inpaint(image, mask, weight, fidelity="l1", prior=prior, channel_axis=0)

    image = np.stack([NOISY, 1 - NOISY])
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        denoised, kept, negative = (restore(image, MASK, w) for w in np.array([0.6, 0.0, -1.0]))
    assert denoised.x.dtype == np.float32
    assert (denoised.success, kept.success, negative.success) == (True, True, False)
    u = cp.Variable(SHAPE)
    prior = sum(cp.sum(cp.abs(cp.diff(u, axis=axis))) for axis in (0, 1))
    minimum = cp.Problem(cp.Minimize(cp.sum(cp.abs(u[~MASK] - NOISY[~MASK])) + 0.6 * prior)).solve()
    np.testing.assert_allclose(denoised.fun, 2 * minimum, 3e-4)
    np.testing.assert_array_equal(kept.x[0][~MASK], NOISY[~MASK])


WITH_NAN = np.where(MASK, np.nan, NOISY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: imaging.denoise(COLOUR, 0.1), "looks like colour: pass `channel_axis=-1`"),
        (lambda: imaging.deblur(COLOUR, PSF, 0.1), "looks like colour"),
        (lambda: imaging.inpaint(COLOUR, COLOUR[..., 0]), "looks like colour"),
        (lambda: imaging.denoise(NOISY, 0.1, channel_axis=-1), "looks grey"),
        (lambda: imaging.denoise(COLOUR, 0.1, channel_axis=3), "out of range"),
        (lambda: imaging.denoise(NOISY[:0], 0.1), "one pixel"),
        (lambda: imaging.denoise(WITH_NAN, 0.1), "NaN.*inpaint"),
        (lambda: jax.jit(lambda w: imaging.denoise(WITH_NAN, w))(0.1), "NaN.*inpaint"),
        (lambda: imaging.denoise(NOISY, -0.1), "`weight` must be finite and not negative"),
        (lambda: imaging.denoise(NOISY, "best"), 'a number or "auto"'),
        (lambda: imaging.denoise(NOISY, spacing=(3, 1, 1)), "`spacing`.*needs 2 numbers"),
        (lambda: imaging.denoise(NOISY, spacing=(0, 1)), "`spacing` must be finite and positive"),
        (lambda: imaging.denoise(NOISY, np.nan), "`weight` must be finite"),
        (lambda: imaging.denoise(NOISY, [0.1, 0.2]), "`weight` must be a scalar"),
        (lambda: imaging.denoise(NOISY, 0.1, fidelity="L2"), "`fidelity` must be one of"),
        (lambda: imaging.denoise(NOISY - 1, 0.1, fidelity="poisson"), "`image` has negative"),
        (lambda: imaging.inpaint(WITH_NAN, ~MASK), "NaN.*outside the mask"),
        (lambda: imaging.inpaint(NOISY, MASK.T), r"`mask` has shape \(10, 13\)"),
        (lambda: imaging.inpaint(NOISY, WITH_NAN), "`mask` holds NaN"),
        (lambda: imaging.inpaint(NOISY, np.ones(SHAPE)), "covers the whole image"),
        (lambda: imaging.deblur(NOISY, PSF[0], 0.1), r"`psf` has shape \(4,\)"),
        (lambda: imaging.deblur(PSF, NOISY, 0.1), "does not fit"),
        (lambda: imaging.deblur(NOISY, 0 * PSF, 0.1), "positive sum"),
        (lambda: imaging.deblur(NOISY, np.nan * PSF, 0.1), "`psf` holds NaN"),
        (lambda: imaging.deblur(NOISY, PSF - 0.01, 0.1, fidelity="poisson"), "`psf` has negative"),
        (lambda: imaging.deblur(NOISY, PSF, 0.1, mode="same"), "`mode` must be"),
    ],
)
def test_bad_values_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: imaging.denoise("photo.png", 0.1), "`image` must be an array"),
        (lambda: imaging.denoise(NOISY + 1j, 0.1, fidelity="poisson"), "complex"),
        (lambda: imaging.deblur(NOISY, PSF + 1j, 0.1), "real numbers"),
        (lambda: imaging.denoise(NOISY, prior=lambda u, channel_axis: 0, spacing=2), "no such"),
        (lambda: imaging.denoise(np.ones(SHAPE, int), 0.1), "what value is white"),
        (lambda: imaging.denoise(NOISY, None), "`weight` must be"),
        (lambda: imaging.denoise(NOISY, 0.1, prior="tv"), "`prior` must be a function"),
        (lambda: imaging.denoise(COLOUR, 0.1, channel_axis=2.0), "`channel_axis` must be"),
        (lambda: imaging.denoise(NOISY, 0.1, jac=True), "objective of your own"),
    ],
)
def test_bad_types_name_their_cause(call, message):
    with pytest.raises(TypeError, match=message):
        call()
