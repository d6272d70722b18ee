"""`solve` checks the input, runs the method, and reports the result."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jaxtyping import ArrayLike, PyTree

from lmbm_jax._api.per_device import per_device, unmarked
from lmbm_jax._api.report import report, with_user_trees
from lmbm_jax._api.running import complete
from lmbm_jax._api.solution import Solution
from lmbm_jax._api.warm_start import warm_start_of
from lmbm_jax._api.watching import Watcher
from lmbm_jax._driver.driver import Driver
from lmbm_jax._options import Options
from lmbm_jax._problem import settings
from lmbm_jax._problem.bounds import Bounds
from lmbm_jax._problem.constraints import Constraints
from lmbm_jax._problem.problem import prepare
from lmbm_jax._problem.trees import is_traced
from lmbm_jax._strategy import MetricName


@per_device
def solve(
    f: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    has_aux: bool = False,
    jac: bool = False,
    max_evaluations: ArrayLike = settings.MAX_EVALUATIONS,
    tol: ArrayLike | None = None,
    memory: int | None = None,
    smoothing: bool = True,
    metric: MetricName = "auto",
    bounds: Bounds | None = None,
    constraints: Constraints = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    options: Options = settings.OPTIONS,
) -> Solution:
    """Minimize f(x, *args), which may have kinks, by the limited memory bundle method.

    It works under `jax.jit` and `jax.vmap`, and `x` and `fun` of the result can be differentiated
    with respect to `args`, `bounds`, those of `constraints`, and what the functions close over.

    Args:
        f: A function that JAX can trace, and that returns a real scalar.
        x0: The start: an array, a list of numbers, or any pytree. Its floating leaves are
            optimized, and the others come back untouched.
        args: A tuple of further arguments for `f`. New arrays of the same shape do not
            compile again.
        has_aux: Whether `f` returns (value, aux).
        jac: Whether `f` returns (value, subgradient), or ((value, aux), subgradient) with
            `has_aux`. Such a function is not smoothed.
        max_evaluations: A hard cap. An evaluation of a smoothed objective counts as one.
        tol: The relative accuracy wanted in f: by default 1e-6 in float64 and 1e-4 in float32.
            With 0, the run goes on until the budget ends or no step can help.
        memory: The number of correction pairs kept. Each takes two arrays the size of x.
            By default it is 15. A large problem then starts with 2, and under "auto" a black box
            of up to 512 variables gets a full matrix.
        smoothing: Whether to find the kinks of `f` and run a smoothing continuation on them.
            With False, the iteration sees `f` as written.
        metric: What stands for the inverse Hessian: "limited" for the paper's limited memory
            matrices, "full" for an n × n quasi-Newton matrix, or "newton" for the Hessian itself.
            "auto" chooses, and may change during a run. Only a named metric is compiled.
            `smoothing=False, metric="limited"` is the paper's algorithm.
        bounds: (lower, upper), each a scalar or a tree like `x0`. None or ±inf leaves a side
            open. `f` is never evaluated outside.
        constraints: A `Constraint`, or a list or dict of them. `x0` need not meet them.
        warm_start: The `Solution` of a nearby problem with the same shapes. The run goes on with
            its smoothing parameters, scaling, choice of metric, penalty weights and multipliers.
            It still starts at `x0`, which is usually that solution's `x`.
        history: Whether to record every step in `solution.history`.
        progress: Whether to show a progress bar.
        callback: Called on the host after each step, as `callback(x)`. If its one parameter is
            named `intermediate_result`, it gets an object with `x`, `fun`, `nit` and `nfev`. It
            stops the run by returning True or raising `StopIteration`.
        options: The paper's constants.

    Returns:
        A `Solution`. However the run ends, `fun` is `f` at `x`, and no higher than at a feasible
        start.

    Example:
        >>> import jax.numpy as jnp, lmbm_jax
        >>> solution = lmbm_jax.solve(lambda x: jnp.abs(x - 3).sum() + 1, jnp.zeros(4))
        >>> solution.success, round(float(solution.fun), 3)
        (True, 1.0)
    """
    watcher = Watcher(callback, settings.flag("progress", progress))
    problem, variables, frame = prepare(
        f,
        x0,
        args,
        has_aux=has_aux,
        jac=jac,
        max_evaluations=max_evaluations,
        tol=tol,
        memory=memory,
        smoothing=smoothing,
        metric=metric,
        bounds=bounds,
        constraints=constraints,
        history=history,
        options=options,
    )
    problem = unmarked(problem)
    driver = Driver(_held_fixed(problem), in_place=True)
    start = _held_fixed((variables, warm_start_of(warm_start, problem, variables)))
    run = complete(driver, driver.begin(*start), frame, watcher)
    return with_user_trees(
        problem, frame, report(problem, run, is_differentiable=is_traced(problem))
    )


def _held_fixed(tree: Any) -> Any:
    """Stop gradients at traced leaves, so that no derivative passes through the iterations."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
