import jax
import pytest

from benchmarks.problems import BOUNDED, HELD_OUT, YARDSTICK
from lmbm_jax._jaxpr import read

CASES = YARDSTICK | HELD_OUT | BOUNDED


@pytest.mark.parametrize("name", CASES)
def test_every_kink_is_found(name):
    case = CASES[name]()
    program = read(jax.make_jaxpr(case.f)(case.x0), 1)
    assert program.hidden == ()
    assert program.sites > 0
