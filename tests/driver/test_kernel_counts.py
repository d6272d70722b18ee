"""The size of the program that `jit` around `solve` compiles, which must not grow unnoticed."""

from functools import partial

import jax
import pytest

import lmbm_jax
from benchmarks import kernels, launches

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="The counts are those of a CPU."),
]


@pytest.fixture(scope="module")
def peer():
    return kernels.total(kernels.counts_of(kernels.optax_loop))


# The kernels are relative to optax's, since what XLA fuses depends on its release.
@pytest.mark.parametrize(
    ("metric", "ratio", "predicates", "call_sites"), [("auto", 5.1, 26, 7), ("limited", 4.2, 21, 5)]
)
def test_the_program_of_a_lasso_does_not_grow(peer, metric, ratio, predicates, call_sites):
    counts = kernels.counts_of(partial(lmbm_jax.solve, metric=metric))
    total = kernels.total(counts)
    assert total["kernels"] <= ratio * peer["kernels"]
    assert total["predicates"] <= predicates
    assert total["call sites"] <= call_sites
    assert counts["line search"]["call sites"] == 1
    assert (counts["Newton system"]["kernels"] > 0) == (metric == "auto")


def test_a_step_keeps_to_its_passes_over_x():
    counts = launches.usual_counts("smoothing=True")
    assert 0 < counts["passes over x"] <= 28
    assert counts["copies of x"] <= 1 and counts["copies of the pairs"] == 0
