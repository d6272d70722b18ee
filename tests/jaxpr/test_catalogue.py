"""How each function of the catalogue is read, and that differences along a line bear it out."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy import special, stats

from tests.jaxpr import catalogue
from tests.jaxpr.readings import Reading, run

SMOOTH = catalogue.SMOOTH | catalogue.ONCE_SMOOTH
SMOOTHED = catalogue.SMOOTHED | catalogue.SMOOTHED_ANYWAY
HIDDEN = catalogue.HIDDEN | catalogue.HIDDEN_ANYWAY
ALL = SMOOTH | SMOOTHED | HIDDEN

DIRECTION = np.array([1.0, -0.7, 0.45, 0.8])
STEP = 2.0**-8
PLACES = STEP * np.arange(-900, 901)  # the line passes through x = 0 exactly


def weighted(name):
    def f(x):
        values = jnp.ravel(ALL[name](x))
        return values @ np.cos(1.0 + np.arange(values.size))

    return f


def along_the_line(f, other):
    """The value, slope and curvature of f at each place, and what `other` gives there.

    The slope is that of reverse mode.
    """

    def first(t):
        return jax.value_and_grad(lambda t: f(t * DIRECTION))(t)

    def second(t):
        (value, slope), (_, curvature) = jax.jvp(first, (t,), (1.0,))
        return value, slope, curvature

    return np.array(run(lambda t: (*jax.vmap(second)(t), *jax.lax.map(other, t)), PLACES))


def misfit(values, slopes):
    """How far differences of the values are from Simpson's rule on the slopes, at the worst.

    Relative to the slopes, it is of the order of STEP⁴ for a smooth function and 1 at a kink.
    """
    before, middle, after = slopes[:-2], slopes[1:-1], slopes[2:]
    error = (values[2:] - values[:-2]) / (2 * STEP) - (before + 4 * middle + after) / 6
    spikes = np.abs(before - 2 * middle + after) * STEP**2  # a kink that lies on a place
    return np.max((np.abs(error) + spikes) / (1 + np.abs(slopes).max()))


def roughness(values, slopes):
    """The largest change in the rate at which the slope changes, or the misfit if that is more."""
    bends = np.abs(np.diff(slopes, 3)).max() / (1 + np.abs(slopes).max())
    return np.maximum(bends, misfit(values, slopes))


@pytest.mark.parametrize("name", ALL)
def test_how_it_is_read(name):
    program = Reading(weighted(name), DIRECTION).program
    assert program.is_read
    assert bool(program.hidden) == (name in HIDDEN), program
    assert name in HIDDEN or bool(program.sites) == (name in SMOOTHED), program


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_has_two_true_derivatives(name):
    reading = Reading(weighted(name), DIRECTION)
    values, slopes, curvatures, written = along_the_line(
        lambda x: reading.smoothed(x, 1.0), lambda t: [weighted(name)(t * DIRECTION)]
    )
    assert misfit(values, slopes) < (1e-6 if name in catalogue.SMOOTH else STEP / 4)
    assert misfit(slopes, curvatures) < (1e-6 if name in catalogue.SMOOTH else 1)
    rounding = 1e-5 if name == "nn.dot_product_attention" else 1e-9  # its softmax is in float32
    np.testing.assert_allclose(values, written, rtol=rounding, atol=rounding)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTHED)
def test_a_smoothed_function_loses_its_kink(name):
    reading = Reading(weighted(name), DIRECTION)

    def unsmoothed(t):
        exact = jax.value_and_grad(lambda t: reading.exact(t * DIRECTION))(t)
        return *exact, reading.smoothed(t * DIRECTION, 1e-9)

    found = along_the_line(lambda x: reading.smoothed(x, 0.5), unsmoothed)
    assert misfit(found[0], found[1]) < 1e-6 and misfit(found[1], found[2]) < 1e-6
    values, slopes, limits = found[3:]
    np.testing.assert_allclose(limits, values, atol=1e-7)
    assert (roughness(values, slopes) > 5e-3) == (name in catalogue.SMOOTHED)


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN)
def test_a_hidden_kink_is_there(name):
    f = jax.value_and_grad(lambda t: weighted(name)(t * DIRECTION))
    with np.errstate(invalid="ignore"):
        is_smooth = roughness(*np.array(run(jax.vmap(f), PLACES))) < 5e-3
    assert is_smooth == (name in catalogue.HIDDEN_ANYWAY)


# name: function, and its slope at 0. JAX gives these no slope there.
AT_ZERO = {
    "logsumexp": (lambda b: special.logsumexp(jnp.array([1.0, 3]), b=jnp.array([1, b])), np.e**2),
    "binom": (lambda p: stats.binom.logpmf(0, 5, p + 1e-300), -5),
    "rel_entr": (lambda p: special.rel_entr(p, 0.5), np.log(np.finfo(float).tiny)),
    "kl_divergence": (
        lambda p: optax.losses.kl_divergence(jnp.zeros(1), p[None]),
        np.log(np.finfo(float).tiny),
    ),
}


@pytest.mark.parametrize("name", AT_ZERO)
def test_a_weight_of_zero_does_not_look_stationary(name):
    f, slope = AT_ZERO[name]
    reading = Reading(f, 0.0)
    assert run(jax.grad(reading.exact), 0.0) == pytest.approx(slope)
    assert run(jax.grad(reading.smoothed), 0.0, 1.0) == pytest.approx(slope)


def test_a_librarys_smooth_branches_do_not_exempt_the_callers():
    def f(x):
        known = special.logsumexp(x, b=x**2, keepdims=True) + special.ndtri(x) + special.ndtr(x)
        return jnp.sum(known + jnp.abs(x) + jnp.where(x > 0, x + 1, x))

    jax.clear_caches()  # so that the library is the first to trace `abs` and `where`
    program = Reading(f, np.ones(1)).program
    assert (program.sites, program.hidden) == (1, ("where",))
