"""Each call minimizes the function as it is now, and compiles only if the program is new.

Most objectives here trace to the same program, so they share one compilation.
"""

import argparse
import collections
import enum
import functools
import gc
import os
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import lmbm_jax
from lmbm_jax._problem import programs
from tests.jaxpr import readings
from tests.objectives import CENTRE, START

target = CENTRE


def distance(x, centre):
    return jnp.sum((x - centre) ** 2) + 1


def compilations(caplog):
    return [record for record in caplog.records if "Compiling" in record.getMessage()]


objective_of = functools.partial(readings.objective_of, x=START)


def value_of(objective, x=START):
    return float(objective.program.exact([jnp.asarray(x)], objective.data)[0])


def assert_finds(centre, f, *args):
    np.testing.assert_allclose(lmbm_jax.solve(f, START, args).x, centre, atol=1e-3)


def test_new_values_do_not_compile(caplog):
    traces = []

    def f(x, centre, weight):
        traces.append(None)
        return weight * distance(x, centre)

    lmbm_jax.solve(f, START, (CENTRE, 1.0))
    with jax.log_compiles():
        solution = lmbm_jax.solve(f, -START, (2 * CENTRE, 3.0), tol=1e-8, max_evaluations=500)
    assert len(traces) == 2 and not compilations(caplog)
    np.testing.assert_allclose(solution.x, 2 * CENTRE, atol=1e-3)
    assert solution.fun == pytest.approx(3)


def test_a_global_is_read_anew(monkeypatch):
    def helper(x):
        return distance(x, target)

    for f in (helper, lambda x: helper(x)):
        for centre in (CENTRE, -CENTRE, jnp.asarray(2 * CENTRE), jnp.asarray(3 * CENTRE)):
            monkeypatch.setitem(globals(), "target", centre)
            assert_finds(centre, f)


def test_a_closure_is_read_anew():
    def f(x):
        return distance(x, centres[index])

    centres = [CENTRE + shift for shift in range(1000)]
    for index in (0, 1, 999):
        assert_finds(centres[index], f)
    centres[999] = -CENTRE
    assert_finds(-CENTRE, f)


class Model:
    def __init__(self, centre):
        self.centre = centre

    def read(self):
        return self.centre

    def loss(self, x):
        return distance(x, self.read())


class Slotted:
    __slots__ = ("__weakref__", "centre")

    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return distance(x, self.centre)


def in_a_module(centre):
    settings = types.ModuleType("settings")
    settings.centre = centre
    return lambda x: distance(x, settings.centre)


def in_a_namespace(centre):
    settings = argparse.Namespace(centre=centre)
    return lambda x: distance(x, settings.centre)


def on_a_class(centre):
    class Constants:
        value = centre

    return lambda x: distance(x, Constants.value)


def behind_a_property(centre):
    class Base:
        @property
        def value(self):
            return centre

    instance = type("Derived", (Base,), {})()
    return lambda x: distance(x, instance.value)


def deep_down(centre):
    tree = [[[[[[[[centre]]]]]]]]
    return lambda x: distance(x, tree[0][0][0][0][0][0][0][0])


HOLDERS = {
    "closure": lambda centre: lambda x: distance(x, centre),
    "default": lambda centre: lambda x, centre=centre: distance(x, centre),
    "keyword": lambda centre: lambda x, *, centre=centre: distance(x, centre),
    "partial": lambda centre: functools.partial(distance, centre=centre),
    "method": lambda centre: Model(centre).loss,
    "slots": Slotted,
    "namespace": in_a_namespace,
    "module": in_a_module,
    "class": on_a_class,
    "property": behind_a_property,
    "deep": deep_down,
}


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
def test_a_numpy_array_that_changes_in_place_is_read_anew(holder):
    centre = CENTRE.copy()
    f = holder(centre)
    assert_finds(CENTRE, f)
    centre += 1
    assert_finds(CENTRE + 1, f)


def test_a_longer_list_another_function_and_a_closed_container_are_noticed():
    def f(x):
        return distance(x, change(centres[-1]))

    centres, change = [CENTRE], np.positive
    assert_finds(CENTRE, f)
    centres.append(2 * CENTRE)
    assert_finds(2 * CENTRE, f)
    change = np.negative
    assert_finds(-2 * CENTRE, f)
    centres = collections.deque([CENTRE])
    assert_finds(-CENTRE, f)
    centres[0] = 3 * CENTRE
    assert_finds(-3 * CENTRE, f)


def test_no_function_is_kept_alive():
    f = HOLDERS["closure"](CENTRE)
    assert_finds(CENTRE, f)
    reference = weakref.ref(f)
    del f
    gc.collect()
    assert reference() is None


def test_an_image_in_a_closure_is_data_and_not_part_of_the_program(caplog):
    def fit_to(image):
        return lambda level: jnp.mean((level - image) ** 2)

    first = np.random.default_rng(0).random((1024, 1024))
    second = first + 1
    assert lmbm_jax.solve(fit_to(first), 0.0).x == pytest.approx(first.mean(), abs=1e-3)
    with jax.log_compiles():
        solution = lmbm_jax.solve(fit_to(second), 0.0)
    assert solution.x == pytest.approx(second.mean(), abs=1e-3)
    assert not compilations(caplog)


class Reader(eqx.Module):
    def __call__(self, x):
        return distance(x, target)


def test_a_module_or_partial_reads_a_global_anew(monkeypatch):
    for f in (Reader(), jax.tree_util.Partial(Reader.__call__, None)):
        for centre in (CENTRE, -CENTRE):
            monkeypatch.setitem(globals(), "target", centre)
            assert_finds(centre, f)


def test_a_new_attribute_and_the_environment_are_read_anew(monkeypatch):
    def f(x, settings):
        return distance(x, getattr(settings, "centre", CENTRE) * int(os.getenv("TIMES", "1")))

    settings = argparse.Namespace()
    assert_finds(CENTRE, f, settings)
    settings.centre = -CENTRE
    assert_finds(-CENTRE, f, settings)
    monkeypatch.setenv("TIMES", "2")
    assert_finds(-2 * CENTRE, f, settings)


def summed_by_scan(x, centre):
    return lax.scan(lambda total, _: (total + jnp.abs(x - centre).sum(), None), 0.0, length=1)[0]


def in_a_helper(wrap):
    def f(x, centre):
        helper = jax.jit(lambda x: jnp.abs(x - centre).sum())
        return wrap(lambda x: helper(x), x)

    return f


USES = {
    "directly": lambda x, centre: jnp.abs(x - centre).sum(),
    "in a scan": summed_by_scan,
    "jitted": in_a_helper(lambda g, x: g(x)),
    "jitted in a scan": in_a_helper(lambda g, x: lax.map(g, x[None])[0]),
    "jitted in a cond": in_a_helper(lambda g, x: lax.cond(jnp.ones(()) > 0, g, jnp.sum, x)),
    "jitted in a checkpoint": in_a_helper(lambda g, x: jax.checkpoint(g)(x)),
    "jitted in a while_loop": in_a_helper(
        lambda g, x: lax.while_loop(lambda total: total == 0, lambda _: g(x), 0.0)
    ),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
@pytest.mark.parametrize("shape", [(6,), ()])
@pytest.mark.parametrize("is_passed", [False, True])
def test_an_edit_in_place_reaches_the_next_call_and_no_earlier_one(use, shape, is_passed, dtype):
    centre = np.full(shape, 0.5)  # float64, which JAX converts if x64 is off
    call = (use, centre) if is_passed else (lambda x: use(x, centre),)
    gc.disable()  # a cycle must not be what frees a stale conversion
    try:
        first = objective_of(*call)
        centre += 1
        second = objective_of(*call)
    finally:
        gc.enable()
    assert value_of(first) == np.abs(START - 0.5).sum()
    assert value_of(second) == np.abs(START - 1.5).sum()
    if shape or is_passed:
        assert first.program is second.program


@pytest.mark.parametrize("kind", [float, np.float64, np.array, jnp.asarray])
def test_a_sweep_of_coefficients_is_one_program(kind):
    def lasso(weight, level):
        return lambda x: jnp.sum((x - level) ** 2) / 2 + weight * jnp.abs(x).sum()

    functions = [lasso(kind(w), kind(w - 1)) for w in (1.0, 0.0, 0.5, 2.0, 1e-3)]
    objectives = list(map(objective_of, functions))
    assert len({each.program for each in objectives}) == 1
    for f, objective in zip(functions, objectives, strict=True):
        assert value_of(objective) == pytest.approx(float(f(START)), rel=1e-14)


def test_a_number_that_decides_what_is_a_kink_stays_in_the_program():
    def f(x, guard, jump, weight):
        hinge = jnp.where(x > 1, x - jump, 0)
        return weight * jnp.sum(jnp.sqrt(x**2 + guard) + hinge)

    found = [objective_of(f, *args).program for args in [(1, 1, 2.0), (1e-9, 1, 2.0), (1, 2, 2.0)]]
    assert [(each.sites, each.hidden) for each in found] == [(1, ()), (2, ()), (0, ("where",))]
    assert objective_of(f, 1, 1, 3.0).program is found[0]


def test_equal_numpy_arrays_are_one_only_while_they_are_equal(dtype):
    def f(knees):
        return jnp.where(times[:, None] > knees, others[:, None] - knees, 0).sum()

    times, others = np.arange(5.0), np.arange(5.0)
    assert objective_of(f).program.hidden == ()
    others[-1] = 7
    assert objective_of(f).program.hidden == ("where",)
    assert value_of(objective_of(f)) == f(START)


class Level(enum.IntEnum):
    HIGH = 2


@pytest.mark.parametrize(
    ("use", "argument"),
    [
        (lambda k: 10**-k, 2),
        (lambda n: float(n**2), 2**17),
        (lambda flag: 3 if flag is True else 5, True),
        (lambda level: len(level.name), Level.HIGH),
        (lambda w: 3 if isinstance(w, float) else 5, 0.5),
        (lambda w: (w + 1e-9 - w) * 1e9, 1.0),
        (lambda names: len(names[0]), np.array(["abc"])),
        (lambda n: len(range(n)), np.int64(3)),
        (lambda n: jnp.ones(n).sum(), np.int64(3)),
        (lambda w: 3 if w > 0 else 5, np.float64(0.5)),
        (lambda data: np.log(data).sum(), np.array([2.0, 3.0])),
        (lambda mask: jnp.arange(3.0)[mask].sum(), np.array([True, False, True])),
    ],
)
def test_python_values_mean_what_they_mean_in_python(use, argument, dtype):
    objective = objective_of(lambda x, given: use(given) * x[1], argument)
    assert value_of(objective) == pytest.approx(float(use(argument)), rel=1e-6)


def test_a_changed_derivative_rule_is_another_program():
    rule = jax.custom_vjp(lambda x: x.sum())
    rule.defvjp(lambda x: (x.sum(), x), lambda x, slope: (factor * slope * jnp.ones_like(x),))
    found = []
    for factor in (1.0, 2.0, 1.0):
        objective = objective_of(rule)
        found.append(objective.program)
        np.testing.assert_array_equal(objective.exact((jnp.asarray(START),))[1][0], factor)
    assert found[0] == found[2] != found[1]


def test_a_rule_that_refuses_some_inputs_is_still_known_by_its_code():
    scaled = jax.custom_jvp(jnp.dot)

    @functools.partial(scaled.defjvp, symbolic_zeros=True)
    def _(inputs, tangents):
        if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
            raise NotImplementedError
        return scaled(*inputs), factor * tangents[0] @ inputs[1]

    found = []
    for factor in (2.0, 3.0, 2.0):
        objective = objective_of(scaled, CENTRE)
        found.append(objective.program)
        np.testing.assert_array_equal(objective.exact((jnp.asarray(START),))[1][0], factor * CENTRE)
    assert found[0] == found[2] != found[1]


def test_a_helper_that_is_redefined_is_called(monkeypatch):
    def f(x):
        return distance(x, CENTRE)

    assert_finds(CENTRE, f)
    monkeypatch.setitem(globals(), "distance", lambda x, centre, old=distance: old(x, -centre))
    assert_finds(-CENTRE, f)


@pytest.mark.slow
def test_an_imaging_prior_reads_a_global_anew(monkeypatch):
    def prior(image, channel_axis):
        return jnp.sum((image - target) ** 2) / 2

    image = np.zeros((4, 6))
    for centre in (CENTRE, -CENTRE):
        monkeypatch.setitem(globals(), "target", centre)
        restored = lmbm_jax.imaging.denoise(image, 1.0, prior=prior).x
        np.testing.assert_allclose(restored, image + centre / 2, atol=1e-2)


def test_no_data_is_kept_alive():
    def f(x, model, shift):
        return model.loss(x) + 0 * jax.jit(lambda x: x @ model.other)(x) + shift

    references = []
    for index in range(3):
        model, shift = Model(CENTRE + index), jnp.asarray(0.0)
        model.other = jnp.asarray(START)
        assert_finds(model.centre, f, model, shift)
        references += map(weakref.ref, (model, model.centre, model.other, shift))
    del model, shift
    gc.collect()
    assert not any(each() is not None for each in references)


def test_old_programs_are_let_go():
    def power(exponent):
        return objective_of(lambda x: x[0] ** exponent).program

    first = weakref.ref(power(2))
    assert power(2) is first()
    for exponent in range(programs.CAPACITY):
        power(3 + exponent)
    gc.collect()
    assert first() is None
