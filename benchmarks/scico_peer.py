"""SCICO's ADMM for `restoration_admm`, which runs this file in an environment that has SCICO.

It prints the seconds, iterations and penalty of the quickest run to the target value.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from scico import functional, linop, loss
from scico.optimize import admm

PENALTIES, PATIENCE = 2.0 ** np.arange(-1, 9), 20.0  # times the weight; seconds


def main() -> None:
    given = np.load(sys.argv[1])
    start, weight = jnp.asarray(given["start"]), float(given["weight"])
    if "psf" in given:
        centre = [length // 2 for length in given["psf"].shape]
        forward = linop.CircularConvolve(jnp.asarray(given["psf"]), start.shape, h_center=centre)
    else:
        points = list(given["points"])
        forward = linop.LinearOperator(
            start.shape, eval_fn=lambda u: map_coordinates(u, points, order=1).sum(1).T, jit=True
        )
    misfit = loss.SquaredL2Loss(y=jnp.asarray(given["data"]), A=forward)
    slopes, norm = linop.FiniteDifference(start.shape, circular=True), weight * functional.L21Norm()
    objective = jax.jit(lambda u: misfit(u) + norm(slopes(u)))

    def solver(penalty: float) -> admm.ADMM:
        inner = admm.LinearSubproblemSolver(cg_kwargs={"tol": 1e-5, "maxiter": 10})
        inner = admm.CircularConvolveSolver() if "psf" in given else inner
        return admm.ADMM(misfit, [norm], [slopes], [penalty], x0=start, subproblem_solver=inner)

    best = PATIENCE, 0, np.nan
    for penalty in weight * PENALTIES[::-1]:
        solver(penalty).step()  # compiles
        running, taken, steps = solver(penalty), 0.0, 0
        while taken < best[0] and objective(running.x) > given["target"]:
            before = time.perf_counter()
            running.step()
            jax.block_until_ready(running.u_list)
            taken, steps = taken + time.perf_counter() - before, steps + 1
        best = min(best, (taken, steps, penalty))
    print(*best)


if __name__ == "__main__":
    main()
