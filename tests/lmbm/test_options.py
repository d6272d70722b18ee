"""The ranges that Algorithms 1 and 2 give for their constants."""

import dataclasses
import math

import numpy as np
import pytest

from lmbm_jax._options import Options, bracket_tolerance, locality_tolerance

NAMES = [field.name for field in dataclasses.fields(Options)]
# Values just outside each range, and just inside, with the other constants at their defaults.
RANGES = {
    "serious_tolerance": ([0, 0.25], [1e-12, 0.249]),
    "null_tolerance": ([0, 0.5], [2e-4, 0.499]),
    "locality_tolerance": ([0, 0.24995], [1e-12, 0.2498]),
    "bracket_tolerance": ([1e-4, 0.25], [1.1e-4, 0.249]),
    "min_step": ([0, 1], [1e-30, 0.999]),
    "max_step": ([1], [1.001]),
    "max_direction": ([0], [1e-9]),
    "correction": ([0, 0.5], [1e-30, 0.499]),
    "distance_weight": ([-1e-9], [0]),
    "distance_power": ([0.999], [1]),
    "interpolation_margin": ([0, 0.5], [1e-9, 0.499]),
    "extra_interpolations": ([-1], [0, 200]),
}


@pytest.mark.parametrize("name", NAMES)
def test_range(name):
    outside, inside = RANGES[name]
    for value in outside + ([] if name == "extra_interpolations" else [math.nan, math.inf]):
        with pytest.raises(ValueError, match=f"Options.{name} must"):
            Options(**{name: value})
    for value in inside:
        options = Options(**{name: value})
        serious, null = options.serious_tolerance, options.null_tolerance
        assert getattr(options, name) == value
        assert 0 < locality_tolerance(options) < null - serious
        assert serious < bracket_tolerance(options) < null - locality_tolerance(options)


def test_ranges_that_depend_on_each_other_name_both():
    with pytest.raises(ValueError, match="serious_tolerance.*null_tolerance = 0.01"):
        Options(serious_tolerance=0.02, null_tolerance=0.01)
    with pytest.raises(ValueError, match="bracket_tolerance.*locality_tolerance = 0.05"):
        Options(bracket_tolerance=0.1, locality_tolerance=0.2)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("value", ["0.1", [0.1], 0.1j, True])
def test_type(name, value):
    with pytest.raises(TypeError, match=f"Options.{name} must"):
        Options(**{name: value})


def test_a_count_must_be_whole():
    with pytest.raises(TypeError, match="integer"):
        Options(extra_interpolations=1.5)


def test_numpy_scalars_become_python_numbers():
    options = Options(correction=np.float32(0.25), extra_interpolations=np.int64(3))
    assert (type(options.correction), type(options.extra_interpolations)) == (float, int)
    assert hash(options) == hash(Options(correction=0.25, extra_interpolations=3))
