"""Three L1 fits to sparse word counts of 20,000 × 50,000, beside scikit-learn's special solvers.

Run `python -m benchmarks.sparse`. The counts are drawn at random, by Zipf's law.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jaxtyping import Array
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.svm import LinearSVC

import lmbm_jax
from benchmarks.measure import header, row, run_parts, seconds
from benchmarks.problems import Case

DOCUMENTS, WORDS, LENGTH, TOL = 20_000, 50_000, 60, 1e-4
LASSO_WEIGHT, LOGISTIC_WEIGHT = 10.0, 3.0


@functools.cache
def corpus() -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """Rows of length 1, and a response that 200 of the commoner words explain."""
    random = np.random.default_rng(0)
    frequencies = 1 / (10 + np.arange(WORDS))
    words = random.choice(WORDS, DOCUMENTS * LENGTH, p=frequencies / frequencies.sum())
    places = np.repeat(np.arange(DOCUMENTS), LENGTH), words
    counts = scipy.sparse.csr_matrix((np.ones(words.size), places), (DOCUMENTS, WORDS))
    counts = scipy.sparse.diags(1 / scipy.sparse.linalg.norm(counts, axis=1)) @ counts
    truth = np.zeros(WORDS)
    truth[random.choice(2000, 200, replace=False)] = 5 * random.standard_normal(200)
    return counts.tocsr(), counts @ truth + 0.5 * random.standard_normal(DOCUMENTS)


def _lasso(x: Array, scores: Array, response: Array) -> Array:
    return jnp.sum((scores - response) ** 2) / 2 + LASSO_WEIGHT * jnp.abs(x).sum()


def _logistic(x: Array, scores: Array, response: Array) -> Array:
    loss = jnp.logaddexp(0, -jnp.sign(response) * scores).sum()
    return loss + LOGISTIC_WEIGHT * jnp.abs(x).sum()


def _hinge(x: Array, scores: Array, response: Array) -> Array:
    return jnp.maximum(0, 1 - jnp.sign(response) * scores).sum() + x @ x / 2


_LOGISTIC = {"l1_ratio": 1, "C": 1 / LOGISTIC_WEIGHT, "solver": "liblinear", "random_state": 0}
MODELS: dict[str, tuple[Callable[..., Array], Callable[..., Any]]] = {
    "sparse_lasso": (_lasso, functools.partial(Lasso, LASSO_WEIGHT / DOCUMENTS)),
    "l1_logistic": (_logistic, functools.partial(LogisticRegression, **_LOGISTIC)),
    "hinge_svm": (_hinge, functools.partial(LinearSVC, loss="hinge", random_state=0)),
}


def fitted(name: str, tol: float) -> np.ndarray:
    counts, response = corpus()
    model = MODELS[name][1](tol=tol, fit_intercept=False, max_iter=2000)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(counts, response if isinstance(model, Lasso) else np.sign(response))
    return model.coef_.ravel()


def case_of(name: str) -> Case:
    counts, response = corpus()
    matrix, objective = BCOO.from_scipy_sparse(counts), MODELS[name][0]

    def f(x: Array) -> Array:
        return objective(x, matrix @ x, response)

    return Case(f, jnp.zeros(WORDS), float(f(fitted(name, 1e-7))), convex=True)


def compare() -> None:
    header(["fit", "digits", "nfev to 4 digits", "nfev", "nhev", "seconds", "/ scikit-learn's"])
    for name in MODELS:
        case = case_of(name)

        def error(value: Any, minimum: float = case.minimum) -> Any:
            return np.asarray(value) / minimum - 1

        solve = functools.partial(lmbm_jax.solve, case.f, case.x0, tol=TOL)
        history, solution = solve(history=True).history, solve()
        assert history is not None
        first = min(np.asarray(history.nfev)[error(history.fun) <= TOL], default="–")
        loosest = next(t for t in 0.1 ** np.arange(1, 8) if error(case.f(fitted(name, t))) <= TOL)
        time, theirs = seconds(solve), seconds(functools.partial(fitted, name, loosest))
        reached = float(-np.log10(max(error(solution.fun), 1e-8)))
        row(name, reached, first, solution.nfev, solution.nhev, time, time / theirs)


if __name__ == "__main__":
    run_parts({"fits": compare}, __doc__)
