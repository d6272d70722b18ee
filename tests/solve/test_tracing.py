"""A second call reuses the first one's work, unless something that f reads has changed.

All the objectives here trace to the same program, so they share one compilation.
"""

import argparse
import collections
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmbm_jax
from tests.solve.objectives import CENTRE, START

target = CENTRE


def distance(x, centre):
    return jnp.sum((x - centre) ** 2) + 1


def assert_finds(centre, f, *args):
    np.testing.assert_allclose(lmbm_jax.solve(f, START, args).x, centre, atol=1e-3)


def test_new_values_neither_trace_nor_compile(caplog):
    traces = []

    def f(x, centre, weight):
        traces.append(None)
        return weight * distance(x, centre)

    lmbm_jax.solve(f, START, (CENTRE, 1.0))
    with jax.log_compiles():
        solution = lmbm_jax.solve(f, -START, (2 * CENTRE, 3.0), tol=1e-8, max_evaluations=500)
    assert len(traces) == 1 and not caplog.records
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
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
