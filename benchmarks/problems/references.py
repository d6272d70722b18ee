"""Compute `optima.json` and `raw_optima.json` again: `python -m benchmarks.problems.references`.

Each convex problem is stated a second time in CVXPY and solved by Clarabel. For the tidy ones, what
is stored is the JAX objective at that minimizer, after a check that the two statements agree there.
"""

import contextlib
import json
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks.problems import BOUNDED, HELD_OUT, bounded, held_out, images, raw, yardstick
from benchmarks.problems.case import OPTIMA_FILE, Case
from benchmarks.problems.field import FIELD
from benchmarks.problems.small import HELD_BACK, PRACTICE
from benchmarks.problems.unseen import UNSEEN


def isotropic_tv(x: cp.Variable, side: int) -> Any:
    forward = sparse.lil_array(sparse.eye_array(side, k=1) - sparse.eye_array(side))
    forward[-1] = 0
    identity = sparse.eye_array(side)
    down, across = sparse.kron(forward, identity), sparse.kron(identity, forward)
    return cp.sum(cp.norm(cp.vstack([down @ x, across @ x]), 2, axis=0))


def quantile_regression(x: cp.Variable) -> Any:
    features, targets = held_out.quantile_data()
    residual = targets - features @ x
    return cp.sum(cp.maximum(held_out.QUANTILE * residual, (held_out.QUANTILE - 1) * residual))


def group_lasso(x: cp.Variable) -> Any:
    features, targets = held_out.group_lasso_data()
    norms = cp.norm(cp.reshape(x, (-1, held_out.GROUP_SIZE), order="C"), 2, axis=1)
    return 0.5 * cp.sum_squares(features @ x - targets) + held_out.GROUP_WEIGHT * cp.sum(norms)


def fused_lasso(x: cp.Variable) -> Any:
    features, targets = held_out.fused_lasso_data()
    penalty = held_out.SPARSITY_WEIGHT * cp.norm1(x) + held_out.FUSION_WEIGHT * cp.tv(x)
    return 0.5 * cp.sum_squares(features @ x - targets) + penalty


def chebyshev_fit(x: cp.Variable) -> Any:
    basis, values = held_out.chebyshev_data()
    return cp.norm_inf(basis @ x - values)


def monomial_fit(x: cp.Variable) -> Any:
    basis, values = held_out.monomial_data()
    return cp.norm_inf(basis @ x - values)


def matrix_completion(x: cp.Variable) -> Any:
    entries, seen = held_out.completion_data()
    matrix = cp.reshape(x, entries.shape, order="C")
    misfit = 0.5 * cp.sum_squares(cp.multiply(seen, matrix) - entries)
    return misfit + held_out.NUCLEAR_WEIGHT * cp.normNuc(matrix)


def fuel_optimal_control(x: cp.Variable) -> Any:
    transition, thrust, first = held_out.control_data()
    powers = [np.linalg.matrix_power(transition, k) for k in range(held_out.HORIZON, -1, -1)]
    last = np.hstack([power @ thrust for power in powers[1:]]) @ x + powers[0] @ first
    return held_out.TIME_STEP * cp.norm1(x) + held_out.MISS_WEIGHT * cp.norm1(last)


def rof_box(x: cp.Variable) -> Any:
    noisy = images.gaussian_noise(128).ravel()
    return 0.5 * cp.sum_squares(x - noisy) + 0.1 * isotropic_tv(x, 128)


def nonnegative_lasso(x: cp.Variable) -> Any:
    features, targets = yardstick.lasso_data()
    return 0.5 * cp.sum_squares(features @ x - targets) + 20 * cp.sum(x)


def lad_box(x: cp.Variable) -> Any:
    features, targets = yardstick.lad_data()
    return cp.norm1(features @ x - targets)


def poisson_deblur(x: cp.Variable) -> Any:
    counts = bounded.photon_counts().ravel()
    window = sparse.csr_array(sum(np.roll(np.eye(64), shift, 0) for shift in range(-2, 3)) / 5)
    rate = sparse.kron(window, window, format="csr") @ x + bounded.BACKGROUND
    lit = counts > 0
    divergence = cp.sum(rate) - counts.sum() - counts[lit] @ cp.log(rate[lit] / counts[lit])
    return divergence + bounded.POISSON_WEIGHT * isotropic_tv(x, 64)


MODELS = (
    quantile_regression,
    group_lasso,
    fused_lasso,
    chebyshev_fit,
    monomial_fit,
    matrix_completion,
    fuel_optimal_control,
    rof_box,
    nonnegative_lasso,
    lad_box,
    poisson_deblur,
)


def least_value(case: Case, model: Callable[[cp.Variable], Any]) -> float:
    """The case's objective at the minimizer of its CVXPY model."""
    name = model.__name__
    lower, upper = case.bounds or (-np.inf, np.inf)
    x = cp.Variable(case.x0.size)
    box: list[Any] = [x >= lower] if lower > -np.inf else []
    box += [x <= upper] if upper < np.inf else []
    problem: Any = cp.Problem(cp.Minimize(model(x)), box)
    # The tightest tolerance that Clarabel can meet.
    for tolerance in (1e-12, 1e-11, 1e-10, 1e-9, 1e-8):
        keys = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        settings = {prefix + key: tolerance for key in keys for prefix in ("", "reduced_")}
        with contextlib.suppress(cp.SolverError):
            problem.solve(solver=cp.CLARABEL, **settings)
            break
    if x.value is None or problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise RuntimeError(f"{name}: Clarabel ended with status {problem.status}.")
    minimizer = np.clip(x.value, lower, upper)
    value = float(case.f(jnp.asarray(minimizer)))
    if abs(value - problem.value) > 1e-8 * (1 + abs(value)):
        raise RuntimeError(f"{name}: JAX gives {value} where CVXPY gives {problem.value}.")
    active = np.mean(np.minimum(minimizer - lower, upper - minimizer) < 1e-6)
    print(f"{name:22}{value:22.12f}  {active:4.0%} of the variables on a bound", flush=True)
    return value


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    builders = HELD_OUT | BOUNDED
    optima = {model.__name__: least_value(builders[model.__name__](), model) for model in MODELS}
    *_, signal = held_out.phase_data()
    optima["phase_retrieval"] = float(held_out.phase_retrieval().f(jnp.asarray(signal)))
    OPTIMA_FILE.write_text(json.dumps(optima, indent=2) + "\n")
    optima = {
        name: build().reference() for name, build in (FIELD | UNSEEN | PRACTICE | HELD_BACK).items()
    }
    raw.OPTIMA_FILE.write_text(json.dumps(optima, indent=2) + "\n")


if __name__ == "__main__":
    main()
