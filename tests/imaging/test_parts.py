"""Priors, fidelities and operators, against loops, closed forms and SciPy."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import ndimage, signal, special
from skimage import img_as_float

from lmbm_jax import imaging
from lmbm_jax.imaging._fill import fill

PRIORS = [
    imaging.total_variation,
    imaging.anisotropic_total_variation,
    imaging.coupled_total_variation,
    imaging.second_order_variation,
    imaging.log_total_variation,
]


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def random(*shape):
    return np.random.default_rng(shape).random(shape)


def jitted(function, *arrays, **keywords):
    return jax.jit(functools.partial(function, **keywords))(*arrays)


def priors_by_loop(image, spacing=1.0):
    """The values of PRIORS, pixel by pixel, for an image with its channels last."""
    shape, totals = image.shape[:-1], np.zeros(5)
    unit, spacing = np.eye(len(shape), dtype=int), np.broadcast_to(spacing, len(shape))
    for pixel in map(np.array, np.ndindex(shape)):

        def stencil(*terms, pixel=pixel):
            points = [(factor, pixel + offset) for factor, offset in terms]
            if any((point < 0).any() or (point >= shape).any() for _, point in points):
                return np.zeros(image.shape[-1])
            return sum(factor * image[tuple(point)] for factor, point in points)

        gradient = np.array([stencil((1, step), (-1, 0)) for step in unit])
        hessian = np.array(
            [
                stencil((1, a), (-2, 0), (1, -a))
                if (a == b).all()
                else stencil((1, a + b), (-1, a), (-1, b), (1, 0))
                for a in unit
                for b in unit
            ]
        )
        gradient = gradient / spacing[:, None]
        hessian = hessian / np.outer(spacing, spacing).reshape(-1, 1)
        slopes = np.linalg.norm(gradient, axis=0)
        totals += [
            slopes.sum(),
            np.abs(gradient).sum(),
            np.linalg.norm(gradient),
            np.linalg.norm(hessian, axis=0).sum(),
            0.5 * np.log(1 + slopes / 0.5).sum(),
        ]
    return totals


@pytest.mark.parametrize(
    ("shape", "channel_axis"),
    [
        ((7,), None),
        ((1, 1), None),
        ((1, 6), None),
        ((5, 2), None),
        ((5, 6, 7), None),
        ((5, 6, 3), -1),
        ((3, 5, 6), 0),
        ((3, 2, 4, 5), 1),
    ],
)
def test_priors_match_a_loop_over_pixels(shape, channel_axis):
    image = random(*shape)
    last = image[..., None] if channel_axis is None else np.moveaxis(image, channel_axis, -1)
    values = jitted(lambda u: [prior(u, channel_axis=channel_axis) for prior in PRIORS], image)
    np.testing.assert_allclose(values, priors_by_loop(last), rtol=1e-12)


@pytest.mark.parametrize(("shape", "channel_axis"), [((3, 4, 5), None), ((3, 4, 5, 2), -1)])
def test_priors_of_a_complex_volume_with_a_spacing(shape, channel_axis):
    real, imaginary = random(2, *shape)
    image, spacing = real + 1j * imaginary, (3.0, 1.0, 0.5)
    values = jitted(
        lambda u, h: [prior(u, channel_axis=channel_axis, spacing=h) for prior in PRIORS],
        image,
        spacing,
    )
    expected = priors_by_loop(image.reshape(3, 4, 5, -1), np.array(spacing))
    np.testing.assert_allclose(values, expected, rtol=1e-12)


def test_complex_parts_have_finite_slopes_where_they_are_flat():
    def total(image):
        misfit = imaging.l2_fidelity(image, 2 * image) + imaging.l1_fidelity(image, 0 * image)
        return misfit + sum(prior(image) for prior in PRIORS)

    image = np.zeros((5, 6), complex)
    image[2:, 3:] = 3 + 4j
    value, gradient = jitted(jax.value_and_grad(total), image)
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(value, 9 * (12.5 + 5) + priors_by_loop(image[..., None]).sum())


def test_a_ramp_has_no_second_order_variation():
    rows, columns = np.mgrid[:6, :7]
    assert jitted(imaging.second_order_variation, 2.0 * rows - 3.0 * columns) == 0


def test_log_total_variation_prefers_one_step_to_two():
    one, two = np.array([0, 0, 1.0]), np.array([0, 0.5, 1.0])
    prior = jax.jit(lambda u, edge: imaging.log_total_variation(u, edge=edge))
    np.testing.assert_allclose(prior(one, 0.1), 0.1 * np.log(11))
    np.testing.assert_allclose(prior(two, 0.1), 0.2 * np.log(6))


@pytest.mark.parametrize("prior", PRIORS)
def test_priors_have_a_subgradient_on_flat_regions(prior, dtype):
    image = np.zeros((5, 6, 3), dtype)
    image[2:, 3:] = 1
    evaluate = jax.jit(jax.value_and_grad(functools.partial(prior, channel_axis=-1)))
    value, gradient = evaluate(image)
    assert value.dtype == dtype
    assert np.isfinite(gradient).all()
    if prior is not imaging.log_total_variation:  # a seminorm has ⟨ξ, u⟩ = f(u)
        np.testing.assert_allclose(np.vdot(gradient, image), value, rtol=1e-5)


def test_differences_are_forward_and_zero_at_the_far_border():
    image = random(4, 5, 3)
    down, across = jitted(imaging.differences, image, channel_axis=2)
    np.testing.assert_array_equal(down, np.diff(image, axis=0, append=image[-1:]))
    np.testing.assert_array_equal(across, np.diff(image, axis=1, append=image[:, -1:]))


@pytest.mark.parametrize("kind", ["bool", "uint8", "uint16", ">u2", "int8", "int16", "float16"])
def test_parts_scale_integers_as_scikit_image_does(kind):
    image = np.array([0, 1, 32768, 128, 65535, 0, 77]).astype("uint16")
    image = (image / 65535 if kind == "float16" else image).astype(kind)
    (steps,) = imaging.differences(image)
    assert steps.dtype == np.float32
    native = image.astype(image.dtype.newbyteorder("="))
    np.testing.assert_allclose(steps[:-1], np.diff(img_as_float(native).astype(float)), atol=2e-7)


@pytest.mark.parametrize(
    ("fidelity", "term", "slope"),
    [
        (imaging.l2_fidelity, lambda p, y: (p - y) ** 2 / 2, lambda p, y: p - y),
        (imaging.l1_fidelity, lambda p, y: np.abs(p - y), lambda p, y: np.sign(p - y)),
        (imaging.poisson_fidelity, lambda p, y: special.kl_div(y, p), lambda p, y: 1 - y / p),
    ],
)
def test_fidelities_match_their_formulas_and_ignore_masked_nan(fidelity, term, slope):
    predicted, observed = random(2, 4, 5, 3)
    observed[0] = 0
    np.testing.assert_allclose(
        jitted(fidelity, predicted, observed), term(predicted, observed).sum()
    )
    mask = random(4, 5, 1) < 0.3
    damaged = np.where(mask, np.nan, observed)
    value, gradient = jitted(jax.value_and_grad(fidelity), predicted, damaged, mask=mask)
    np.testing.assert_allclose(value, (term(predicted, observed) * ~mask).sum())
    np.testing.assert_allclose(gradient, slope(predicted, observed) * ~mask)


def test_poisson_fidelity_in_the_dark():
    evaluate = jax.jit(jax.value_and_grad(imaging.poisson_fidelity))
    value, gradient = evaluate(np.zeros(2), np.zeros(2))
    assert value == 0
    np.testing.assert_array_equal(gradient, 1)
    assert evaluate(np.zeros(2), np.ones(2))[0] == np.inf


@pytest.mark.parametrize("psf_shape", [(3, 4), (7, 6)], ids=["direct", "fft"])
def test_blur_matches_scipy_at_every_border(psf_shape):
    image, psf = random(11, 8), random(*psf_shape)
    modes = ["reflect", "mirror", "nearest", "constant", "wrap"]
    expected = {mode: ndimage.convolve(image, psf, mode=mode) for mode in modes}
    expected["valid"] = signal.convolve(image, psf, "valid")
    blurred = jitted(lambda u, k: {m: imaging.blur(u, k, mode=m) for m in expected}, image, psf)
    for mode in expected:
        np.testing.assert_allclose(blurred[mode], expected[mode], atol=1e-12, err_msg=mode)


@pytest.mark.parametrize(
    ("shape", "psf_shape", "channel_axis"),
    [
        ((9,), (4,), None),
        ((1, 9), (3, 3), None),
        ((5, 6, 7), (2, 3, 3), None),
        ((5, 6, 7), (3, 4, 3), None),
        ((8, 9, 3), (3, 2), -1),
        ((3, 8, 9), (6, 5), 0),
    ],
)
def test_blur_reflects_by_default_in_any_dimension(shape, psf_shape, channel_axis):
    image, psf = random(*shape).astype(np.float32), random(*psf_shape)
    blurred = jitted(imaging.blur, image, psf, channel_axis=channel_axis)
    assert blurred.dtype == np.float32
    kernel = psf if channel_axis is None else np.expand_dims(psf, channel_axis)
    np.testing.assert_allclose(blurred, ndimage.convolve(image, kernel), rtol=1e-5)


def test_fill_reaches_every_pixel_from_a_single_one():
    missing = np.ones((33, 16), bool)
    missing[0, -1] = False
    np.testing.assert_allclose(fill(np.where(missing, np.nan, 0.7), missing, (0, 1)), 0.7)


def test_fill_takes_nearby_values_and_keeps_channels_apart():
    image = np.zeros((20, 40, 2))
    image[:, 20:, 0] = image[:, :20, 1] = 1
    missing = np.zeros((20, 40, 1), bool)
    missing[5:10, :5] = missing[12:, 32:38] = True
    np.testing.assert_allclose(fill(np.where(missing, 9, image), missing, (0, 1)), image, atol=1e-9)


GREY = np.zeros((6, 7))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: imaging.total_variation(np.zeros((6, 7, 3))), "channel_axis=-1"),
        (lambda: imaging.coupled_total_variation(np.zeros((3, 6, 7))), "channel_axis=0"),
        (lambda: imaging.log_total_variation(GREY, edge=0), "`edge` must be"),
        (lambda: imaging.l2_fidelity(GREY, GREY[:1]), r"`observed` has shape \(1, 7\)"),
        (lambda: imaging.l1_fidelity(GREY, GREY, mask=GREY[0]), r"`mask` has shape \(7,\)"),
        (lambda: imaging.blur(GREY, jnp.ones(3)), "needs 2 axes"),
        (lambda: imaging.blur(GREY, np.ones((3, 3)), mode="same"), "`mode` must be"),
        (lambda: imaging.blur(GREY, np.ones((7, 7)), mode="valid"), "does not fit"),
    ],
)
def test_bad_input_to_a_part_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("spec", [PartitionSpec("devices"), PartitionSpec(None, "devices")])
def test_shards_exchange_only_lines_of_pixels(kind, spec):
    @jax.jit
    @jax.grad
    def slope(image):
        return imaging.total_variation(image) + imaging.second_order_variation(image)

    image = np.random.default_rng(0).random((32, 32))
    expected = slope(image)
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(kind,), devices=jax.devices("cpu"))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(image, NamedSharding(mesh, spec))
        compiled = slope.lower(sharded).compile()
        np.testing.assert_allclose(compiled(sharded), expected, atol=1e-12)
    assert not re.search("all-to-all|all-gather", compiled.as_text())
    sent = re.findall(r"f64\[(\d+),(\d+)\]\S* collective-permute", compiled.as_text())
    assert {int(rows) * int(columns) for rows, columns in sent} == {32}
