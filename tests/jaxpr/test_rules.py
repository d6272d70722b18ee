"""Each rule fires on the code that users write, and only on kinks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from jax import lax, nn
from jax.scipy import special

from tests.jaxpr.readings import Reading, run

X = np.array([0.7, -1.3, 2.1, -0.4])
WEIGHTS = np.array([1.0, 2.0, -0.5, 0.3])
MATRIX = np.random.RandomState(0).randn(4, 4)
norm = jnp.linalg.norm


def symmetric(x):
    return MATRIX + MATRIX.T + jnp.diag(x)


def guarded_norm(x):
    s = jnp.sum(x**2)
    return jnp.where(s > 0, jnp.sqrt(jnp.where(s > 0, s, 1)), 0)


def norm_guarded_by_equality(x):
    s = x @ x
    return jnp.where(s == 0, 0, jnp.sqrt(jnp.where(s == 0, 1, s)))


def rollout(x):
    def step(state, control):
        return nn.relu(0.9 * state + control), jnp.abs(state - 0.3)

    last, costs = lax.scan(step, 0.5, x, reverse=True)
    return last + costs


def noisy_rollout(x):
    def step(key, control):
        return key, jnp.abs(control + jax.random.key_data(key)[1])

    return lax.scan(step, jax.random.key(1), x)[1]


def late_carry(x):
    """x reaches the kink, and the kink the result, only on later steps."""
    return lax.scan(lambda c, u: ((u, c[0], jnp.abs(c[1]), c[2]), None), (1.0,) * 4, x)[0][3]


@jax.custom_jvp
def faithful(x):
    return jnp.abs(x)


faithful.defjvps(lambda tangent, _, x: jnp.sign(x) * tangent)


@jax.custom_jvp
def straight_through(x):
    return jnp.abs(x)


straight_through.defjvps(lambda tangent, _, x: tangent)


@jax.custom_vjp
def opaque(x):
    return jnp.abs(x)


opaque.defvjp(lambda x: (jnp.abs(x), x), lambda x, cotangent: (jnp.sign(x) * cotangent,))


@jax.custom_jvp
def on_host(x):
    return jax.pure_callback(np.abs, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


on_host.defjvps(lambda tangent, _, x: jnp.sign(x) * tangent)

future_p = jax.extend.core.Primitive("future")
future_p.def_abstract_eval(lambda aval: aval)
future_p.def_impl(jnp.abs)
jax.interpreters.mlir.register_lowering(future_p, jax.interpreters.mlir.lower_fun(jnp.abs, False))
jax.interpreters.ad.defjvp(future_p, lambda tangent, x: jnp.sign(x) * tangent)

NETWORK = eqx.nn.MLP(4, 1, 3, 2, key=jax.random.key(0))
FLAX = linen.Sequential([linen.Dense(4, use_bias=False), linen.relu])

# name: function, sites, kinks
KINKED = {
    "abs": (jnp.abs, 1, 4),
    "abs twice": (lambda x: jnp.abs(x) + 2 * jnp.abs(x), 1, 4),
    "complex abs": (lambda x: jnp.abs(jnp.fft.fft(x)), 1, 4),
    "max": (lambda x: jnp.maximum(x, x[::-1]), 1, 4),
    "min": (lambda x: jnp.minimum(0.5, x), 1, 4),
    "clamp": (lambda x: lax.clamp(-1.0, x, 1.0), 1, 8),
    "clip": (lambda x: jnp.clip(x, -1, 1), 1, 8),
    "crossed clip": (lambda x: jnp.clip(x, WEIGHTS, 0.5) * x, 1, 8),
    "reversed clip": (lambda x: jnp.maximum(jnp.minimum(x, 0.5), WEIGHTS) * x, 1, 8),
    "reduce_max": (lambda x: x.reshape(2, 2).max(0), 1, 4),
    "reduce_min": (jnp.min, 1, 4),
    "norm": (norm, 1, 1),
    "complex norm": (lambda x: norm(x + 1j * x[::-1]), 1, 1),
    "3-norm": (lambda x: norm(x, 3), 2, 5),
    "inf-norm": (lambda x: norm(x, jnp.inf), 2, 8),
    "std": (jnp.std, 1, 1),
    "quadratic form": (lambda x: jnp.sqrt(x @ (MATRIX.T @ MATRIX) @ x), 1, 1),
    "norm with epsilon": (lambda x: jnp.sqrt(x @ x + 1e-12), 1, 1),
    "guarded norm": (guarded_norm, 1, 1),
    "norm guarded by equality": (norm_guarded_by_equality, 1, 1),
    "nearest distance": (lambda x: jnp.sqrt(jnp.min(x**2)), 2, 8),
    "power of abs": (lambda x: jnp.abs(x) ** 0.5, 1, 4),
    "power of squares": (lambda x: jnp.sum(x**2) ** 0.75, 1, 1),
    "half power": (lambda x: jnp.sum(x**2) ** 0.5, 1, 1),
    "cube root": (lambda x: jnp.cbrt(x @ x), 1, 1),
    "hypot": (lambda x: jnp.hypot(x, x[0]), 1, 4),
    "relu": (nn.relu, 1, 4),
    "relu6": (lambda x: nn.relu6(3 * x), 1, 8),
    "leaky_relu": (nn.leaky_relu, 1, 4),
    "hard_tanh": (nn.hard_tanh, 2, 8),
    "hard_swish": (nn.hard_swish, 1, 8),
    "elu": (nn.elu, 1, 4),
    "selu": (nn.selu, 1, 4),
    "celu": (nn.celu, 2, 8),
    "sparse_plus": (nn.sparse_plus, 2, 8),
    "where as abs": (lambda x: jnp.where(x < 0, -x, x), 1, 4),
    "where as max": (lambda x: jnp.where(x > x[::-1], x, x[::-1]), 1, 4),
    "where as hinge": (lambda x: jnp.where(WEIGHTS * x < 1, 1 - WEIGHTS * x, 0), 1, 4),
    "where on a difference": (lambda x: jnp.where(x - WEIGHTS > 0, x, WEIGHTS), 1, 4),
    "where with rounding": (lambda x: jnp.where(x > 0.1, 3 * x - 0.3, 0), 1, 4),
    "pinball": (lambda x: jnp.where(x > 0, WEIGHTS * x, (jnp.asarray(WEIGHTS) - 1) * x), 1, 4),
    "huber": (lambda x: jnp.where(abs(x) <= 0.9, 0.5 * x * x, 0.9 * (abs(x) - 0.45)), 2, 8),
    "optax huber": (optax.huber_loss, 2, 8),
    "where on two tests": (lambda x: jnp.where((x > 0) & (x < 1), x * (1 - x), 0), 2, 8),
    "fmax": (lambda x: jnp.fmax(x, 0), 1, 4),
    "where inside a test of equality": (
        lambda x: jnp.where(x == 0, 0, jnp.where(x > 0, x, 2 * x)),
        1,
        4,
    ),
    "sign as abs": (lambda x: jnp.sign(x) * x, 1, 4),
    "mask as pinball": (lambda x: x * (0.3 - (x < 0)), 1, 4),
    "sum of masks": (lambda x: (x < 1) * x**2 + (x >= 1) * x, 1, 4),
    "rsqrt": (lambda x: (x @ x) * lax.rsqrt(x @ x), 1, 1),
    "sort": (lambda x: jnp.sort(MATRIX[:3] * x, 0) * MATRIX[1:], 1, 12),
    "top_k": (lambda x: lax.top_k(x, 2)[0] * WEIGHTS[:2], 1, 4),
    "median": (jnp.median, 1, 4),
    "median of missing data": (lambda x: jnp.nanmedian(x + np.array([0, np.nan, 0, 0])), 1, 4),
    "cummax": (lax.cummax, 1, 4),
    "cummin": (lambda x: lax.cummin(x, reverse=True), 1, 4),
    "max pool": (lambda x: linen.max_pool((MATRIX * x)[..., None], (3, 2), (2, 2), "SAME"), 1, 24),
    "min pool": (lambda x: lax.reduce_window(x, np.inf, lax.min, (2,), (1,), "VALID"), 1, 6),
    "largest eigenvalue": (lambda x: jnp.linalg.eigvalsh(symmetric(x))[-1], 1, 4),
    "least eigenvalue": (lambda x: jnp.linalg.eigh(symmetric(x))[0][0], 1, 4),
    "batched eigenvalue": (
        lambda x: jnp.linalg.eigvalsh(jnp.stack([symmetric(x), symmetric(-x)]))[:, -1],
        1,
        8,
    ),
    "mapped eigenvalue": (
        lambda x: jax.vmap(lambda y: jnp.linalg.eigvalsh(symmetric(y))[-1])(jnp.stack([x, -x])),
        1,
        8,
    ),
    "spectral radius": (lambda x: jnp.abs(jnp.linalg.eigvalsh(symmetric(x))).max(), 2, 8),
    "nuclear norm": (lambda x: norm(MATRIX * x, "nuc"), 1, 4),
    "spectral norm": (lambda x: norm(MATRIX * x, 2), 2, 8),
    "first singular value": (lambda x: jnp.linalg.svdvals(MATRIX * x)[0], 2, 8),
    "jit": (jax.jit(lambda x: jnp.abs(MATRIX @ x)), 1, 4),
    "scan": (rollout, 2, 8),
    "late carry": (late_carry, 1, 4),
    "fori_loop": (lambda x: lax.fori_loop(0, 3, lambda i, y: jnp.abs(y) - 0.45 * i, x), 1, 12),
    "cond": (lambda x: lax.cond(jnp.sum(WEIGHTS) > 0, jnp.abs, nn.relu, x), 2, 8),
    "switch": (lambda x: lax.switch(jnp.array(1), [jnp.sin, jnp.abs, nn.relu], x), 2, 8),
    "random scan": (noisy_rollout, 1, 4),
    "checkpoint": (jax.checkpoint(jnp.abs), 1, 4),
    "custom_jvp": (faithful, 1, 4),
    "network": (NETWORK, 2, 6),
    "flax network": (lambda x: FLAX.apply({"params": {"layers_0": {"kernel": MATRIX}}}, x), 1, 4),
}

SMOOTH = {
    "data": lambda x: jnp.abs(WEIGHTS) * x + jnp.max(WEIGHTS),
    "integers": lambda x: x[jnp.abs(jnp.arange(-2, 2))],
    "stop_gradient of data": lambda x: x / lax.stop_gradient(jnp.abs(WEIGHTS).max()),
    "unused": lambda x: (jnp.sort(jnp.abs(x)), x)[1],
    "abs of a square": lambda x: jnp.abs(x**2),
    "max of a square": lambda x: jnp.maximum(0, x**2),
    "max with -inf": lambda x: jnp.maximum(-jnp.inf, x),
    "squared abs": lambda x: jnp.abs(jnp.fft.fft(x)) ** 2,
    "squared norm": lambda x: norm(x) ** 2,
    "affine root": lambda x: jnp.sqrt(2 * x + 5),
    "root far from 0": lambda x: jnp.sqrt(x**2 + 1),
    "mask": lambda x: jnp.where(WEIGHTS > 0, x, 0),
    "missing data": lambda x: jnp.nansum((x - np.array([1, np.nan, 2, 3])) ** 2),
    "logsumexp": nn.logsumexp,
    "softmax": lambda x: nn.softmax(x) + nn.log_softmax(x),
    "mapped softmax": lambda x: jax.vmap(nn.softmax, 1)(MATRIX * x) * nn.logsumexp(MATRIX * x, 0),
    "masked softmax": lambda x: nn.softmax(x, where=WEIGHTS > 0) * WEIGHTS,
    "logsumexp by hand": lambda x: x.max() + jnp.log(jnp.exp(x - x.max()).sum()),
    "optax losses": lambda x: optax.sigmoid_binary_cross_entropy(x, WEIGHTS) + optax.log_cosh(x),
    "activations": lambda x: nn.softplus(x) + nn.gelu(x) + nn.silu(x) + nn.log_sigmoid(x),
    "cross entropy": lambda x: optax.softmax_cross_entropy_with_integer_labels(x, jnp.array(1)),
    "special": lambda x: special.gammaln(x + 3) + special.erf(x) + special.xlogy(x, x + 3),
    "more special": lambda x: jnp.sinc(x) + special.logit(nn.sigmoid(x)) + special.log_ndtr(x),
    "convolution": lambda x: jnp.convolve(jnp.pad(x, 1, "reflect"), WEIGHTS),
    "fft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x) ** 2),
    "scatter": lambda x: x.at[np.array([0, 0])].add(x[2:]).at[1].set(x[0]).cumsum(),
    "arranging": lambda x: jnp.tile(jnp.roll(jnp.stack(jnp.split(x, 2)), 1).T, 2).prod(),
    "solve": lambda x: jnp.linalg.solve(symmetric(x), x) + jnp.linalg.inv(symmetric(x)),
    "determinant": lambda x: jnp.linalg.slogdet(symmetric(x))[1] + jnp.linalg.det(symmetric(x)),
    "cholesky": lambda x: jax.scipy.linalg.solve(jnp.diag(x + 3) + 1, x, assume_a="pos"),
    "trace of a matrix function": lambda x: jnp.exp(jnp.linalg.eigvalsh(symmetric(x)) / 2),
    "random": lambda x: x * jax.random.normal(jax.random.key(0), (4,)),
    "variance": jnp.var,
}

# name: function, what is reported
HIDING = {
    "custom_vjp": (opaque, "custom_vjp"),
    "custom_jvp": (straight_through, "custom_jvp"),
    "callback": (on_host, "custom_jvp"),
    "future primitive": (future_p.bind, "future"),
    "sort by key": (lambda x: lax.sort((x, x * x), num_keys=1)[1] * WEIGHTS, "sort"),
    "stop_gradient": (lambda x: x * lax.stop_gradient(x), "stop_gradient"),
    "scatter-max": (lambda x: x.at[np.array([0, 0])].max(x[2:]), "scatter-max"),
    "argmax": (lambda x: x[jnp.argmax(x)], "dynamic_slice"),
    "argsort": (lambda x: x[jnp.argsort(x)] * WEIGHTS, "gather"),
    "cond": (lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), "cond"),
    "jump": (lambda x: jnp.where(x > 0, x + 1, x), "where"),
    "small jump": (lambda x: jnp.where(x > 0, 1e-9, x), "where"),
    "jump for some data": (lambda x: jnp.where(x > 0, x, WEIGHTS), "where"),
    "jump far away": (lambda x: jnp.where(x > 0, x + jnp.maximum(x[0], 1e9) - 1e9, 0), "where"),
    "nested jump": (lambda x: jnp.where(x > 0, jnp.where(2 * x > 0, 1.0, x), 0), "where"),
    "edge of a domain": (lambda x: jnp.where(jnp.isnan(jnp.log(x)), 0, x), "where"),
    "indicator": (lambda x: x * (x > 0.5), "astype"),
    "sign": (lambda x: (x + 1) * jnp.sign(x), "sign"),
    "floor": (lambda x: x - jnp.floor(x), "floor"),
    "remainder": (lambda x: lax.rem(x, 1.0), "rem"),
    "inside scan": (
        lambda x: lax.scan(lambda c, u: (opaque(c + u), None), 0.0, x)[0],
        "custom_vjp",
    ),
    "second eigenvalue": (lambda x: jnp.linalg.eigvalsh(symmetric(x))[1], "eigenvalue"),
    "weighted eigenvalues": (lambda x: jnp.linalg.eigvalsh(symmetric(x)) * WEIGHTS, "eigenvalue"),
    "eigenvector": (lambda x: jnp.linalg.eigh(symmetric(x))[1][0, 0] ** 2, "eigh"),
}


def summed(f):
    return lambda x: jnp.sum(f(x))


def shifted(x, axis):
    return jnp.exp(MATRIX * x - lax.stop_gradient((MATRIX * x).max(axis, keepdims=True)))


def inverse_eigenvalue_problem(x):
    return (jnp.linalg.eigvalsh(symmetric(x)) - jnp.linalg.eigvalsh(MATRIX)) ** 2


# Kinks and jumps made from operations that are smooth in their usual use.
DISGUISED = {
    "shift that stays": (lambda x: jnp.log(shifted(x, 0).sum(0)), "stop_gradient"),
    "shift on another axis": (lambda x: shifted(x, 0) / shifted(x, 0).sum(1), "stop_gradient"),
    "angle": (lambda x: jnp.arccos(jnp.cos(x)), "acos"),
    "cusp": (lambda x: jnp.cbrt(x) ** 2, "cbrt"),
    "branch cut": (lambda x: jnp.log(x + 1j * x[0]).imag, "log"),
    "two spectra": (inverse_eigenvalue_problem, "eigenvalue"),
    "spectrum from a body": (
        lambda x: jax.checkpoint(jnp.linalg.eigvalsh)(symmetric(x))[1],
        "eigenvalue",
    ),
    "sign of a determinant": (lambda x: jnp.linalg.slogdet(symmetric(x))[0], "slogdet"),
    "third value at the kink": (lambda x: jnp.where(x > 0, x, jnp.where(x == 0, 5.0, 0)), "where"),
    "jump on two tests": (lambda x: jnp.where((x > 0) & (x < 1), x, 0), "where"),
    "iterative solver": (
        lambda x: jax.scipy.sparse.linalg.cg(lambda v: (x + 3) * v, WEIGHTS)[0],
        "custom_linear_solve",
    ),
    "kink in a linear system": (
        lambda x: lax.custom_linear_solve(lambda v: (1 + (x > 0)) * v, x, lambda _, b: b),
        "custom_linear_solve",
    ),
    "large sort": (lambda x: jnp.sort(jnp.tile(x, 2**16))[7], "sort"),
}


@pytest.mark.parametrize("name", DISGUISED)
def test_disguised_kink_is_reported(name):
    f, culprit = DISGUISED[name]
    program = Reading(summed(f), X).program
    assert any(each.startswith(culprit) for each in program.hidden), program


def test_nested_wheres_do_not_multiply_without_end():
    def f(x):
        y = x
        for level in range(12):
            y = jnp.where(x > level, y + (x - level) * y, y)
        return y.sum()

    program = Reading(f, X).program
    assert 12 <= program.sites < 500
    assert program.hidden in ((), ("where",))


@pytest.mark.parametrize("name", KINKED)
def test_rule_fires(name):
    f, sites, kinks = KINKED[name]
    reading = Reading(summed(f), X)
    program = reading.program
    assert (program.sites, program.kinks, program.hidden) == (sites, kinks, ())

    def evaluate(x, mus):
        smoothed = jax.vmap(jax.value_and_grad(reading.smoothed), (None, 0))(x, mus)
        return jax.value_and_grad(summed(f))(x), jax.value_and_grad(reading.exact)(x), smoothed

    (value, slope), exact, (values, slopes) = run(evaluate, X, np.array([1e-9, 0.5]))
    assert exact[0] == value
    np.testing.assert_allclose(exact[1], slope, atol=1e-12)
    np.testing.assert_allclose(values[0], value, atol=1e-8)
    np.testing.assert_allclose(slopes[0], slope, atol=1e-8)
    assert 1e-6 < abs(values[1] - value) < np.inf


@pytest.mark.parametrize("name", SMOOTH)
def test_what_is_no_kink_is_left_alone(name):
    program = Reading(summed(SMOOTH[name]), X).program
    assert (program.sites, program.hidden) == (0, ())


@pytest.mark.parametrize("name", HIDING)
def test_unknown_operation_is_reported_and_runs_as_written(name):
    f, culprit = HIDING[name]

    def objective(x):
        return jnp.sum(f(x)) + jnp.abs(x[1])

    reading = Reading(objective, X)
    assert any(each.startswith(culprit) for each in reading.program.hidden), reading.program
    assert reading.program.sites >= 1
    functions = objective, reading.exact, lambda x: reading.smoothed(x, 1e-9)
    written, *others = run(lambda x: [jax.value_and_grad(function)(x) for function in functions], X)
    for value, slope in others:
        np.testing.assert_allclose(value, written[0], atol=1e-8)
        np.testing.assert_allclose(slope, written[1], atol=1e-8)


def test_while_loop_is_reported():
    def f(x):
        return lax.while_loop(lambda y: y > 1, lambda y: jnp.abs(y / 2), x @ x)

    reading = Reading(f, X)
    assert reading.program.hidden == ("while_loop",)
    assert float(reading.exact(X)) == pytest.approx(X @ X / 8, rel=1e-14)


def test_traced_coefficients_and_thresholds():
    def f(x, tau, delta):
        pinball = jnp.where(x > 0, tau * x, (tau - 1) * x)
        huber = jnp.where(jnp.abs(x) < delta, x**2 / 2, delta * (jnp.abs(x) - delta / 2))
        return jnp.sum(pinball + huber + jnp.where(x > delta, delta, x) + jnp.abs(x) ** tau)

    reading = Reading(f, X, 0.3, 1.0)
    assert reading.program.hidden == ()
    np.testing.assert_allclose(run(reading.smoothed, X, 1e-9), f(X, 0.3, 1.0), atol=1e-8)


def test_root_behind_a_guard_that_stays_is_continuous():
    def f(x):
        zero = jnp.all(x == 0)
        return jnp.where(zero, 0, norm(jnp.where(zero, 1, x)))

    reading = Reading(f, X)
    assert reading.program.hidden == ("where",)
    smoothed = jax.jit(reading.smoothed)
    np.testing.assert_allclose(smoothed(X, 0.5), np.sqrt(X @ X + 0.25) - 0.5)
    np.testing.assert_allclose(smoothed(1e-9 * X, 0.5), 1e-18 * X @ X)


def test_mutable_reference_falls_back_to_the_program_as_written():
    def f(x):
        cell = jax.new_ref(jnp.zeros(4))
        cell[...] = x
        return jnp.abs(cell[...]).sum()

    reading = Reading(f, X)
    assert reading.program.sites == 0
    assert "could not be read" in reading.program.hidden[0]
    np.testing.assert_array_equal(run(jax.grad(reading.smoothed), X, 1.0), np.sign(X))
