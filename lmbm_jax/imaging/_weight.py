"""Choose the weight with the least estimated error, by rough solves on a geometric grid of weights.

The estimate comes from `_splits`. It takes one solve for each weight, where Stein's estimate takes
two, or a derivative. It aims at the error itself, unlike Morozov's discrepancy principle, which
smooths too much.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lmbm_jax._api.solution import Solution
from lmbm_jax._linalg.branching import choose
from lmbm_jax.imaging import _priors, _splits
from lmbm_jax.imaging._inputs import is_concrete
from lmbm_jax.imaging._model import Blur, Model, minimize
from lmbm_jax.imaging._operators import squared
from lmbm_jax.imaging._splits import Split

# The grid has this many weights above and below the first guess.
GRID_RADIUS = 8
# The error of a picture settles long before its objective does.
TRIAL_TOL = 1e-2
# Cross-validation uses enough folds to score so many entries. With fewer, chance decides.
SCORED = 500
# The best weight grows as the noise to a power between 1, for a cartoon, and 2, for a texture.
_NOISE_POWER = 1.5

Start = Callable[[Model], Array]
# From a position on the grid and the best trial so far, or None: the risk there, and its trial.
Risk = Callable[[Array, PyTree], tuple[Array, PyTree]]


def minimize_with_best_weight(
    model: Model, start: Start, axes: tuple[int, ...] | None, solve_options: dict[str, Any]
) -> Solution:
    """Choose the weight, and return the solution for it. Derivatives treat it as a constant.

    `axes` are the spatial axes of the data, or None if the data is not a picture.
    """
    weight = jax.lax.stop_gradient(best_weight(model, start, axes, solve_options))
    # This solve starts from no trial, so that a call with the same weight gives the same result.
    model = replace(model, weight=weight)
    solution = minimize(model, start(model), solve_options)
    return replace(solution, aux=(solution.aux or {}) | {"weight": weight})


def best_weight(
    model: Model, start: Start, axes: tuple[int, ...] | None, solve_options: dict[str, Any]
) -> Float[Array, ""]:
    model, solve_options = jax.tree.map(_held_fixed, (model, solve_options))
    split = _split(model, axes)
    trial = replace(model, observed=split.training)
    known = jnp.ones_like(split.folds, bool) if model.missing is None else ~model.missing
    first = start(trial)
    # A function of the user's may read values that have changed, so it is traced at every call.
    is_pure = axes is not None and getattr(model.prior, "__module__", None) == _priors.__name__
    guess, ratio = (_compiled_grid if is_pure else _grid)(model, split, first, axes is not None)
    options = solve_options | {"tol": TRIAL_TOL, "callback": None}

    def solved(trial: Model, last: Solution | None = None) -> Solution:
        return jax.tree.map(_held_fixed, minimize(trial, first, options | {"warm_start": last}))

    def squares(solution: Solution, scored: Array) -> Array:
        return squared(jnp.where(scored, trial.predict(solution.x) - split.validation, 0))

    def miss(trial: Model, fold: Array) -> Array:
        """Return the mean of √|residual| over a fold, so that no few entries decide alone.

        The rest of the data may say nothing of an entry, such as the mean of a spectrum.
        """
        held_out = split.folds == fold
        # A warm start would show this fold the entries that it holds out.
        solution = solved(replace(trial, missing=held_out | ~known))
        return jnp.mean(squares(solution, held_out) ** 0.25)

    def risk(power: Array, last: Solution | None) -> tuple[Array, Solution | None]:
        weighted = replace(trial, weight=guess * ratio ** power.astype(guess.dtype))
        if axes is not None:
            # Under "l1" a small change of weight moves whole regions, so a cold start is cheaper.
            solution = solved(weighted, None if model.fidelity == "l1" else last)
            return jnp.mean(squares(solution, known)).astype(guess.dtype), solution
        turns = min(math.ceil(SCORED * _splits.FOLDS / known.size), _splits.FOLDS)
        folds, each = jnp.arange(turns, dtype=jnp.int32), functools.partial(miss, weighted)
        misses = map(each, folds) if is_concrete(weighted.weight) else [jax.lax.map(each, folds)]
        return jnp.mean(jnp.stack(list(misses))).astype(guess.dtype), None

    weight = guess * ratio ** _lowest(risk, guess)
    if axes is None or model.fidelity == "l1":
        return weight
    return weight / (1 + _splits.ADDED**2) ** (_NOISE_POWER / 2)  # the trials had more noise


def _held_fixed(leaf: Any) -> Any:
    return leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf)


def _split(model: Model, axes: tuple[int, ...] | None) -> Split:
    observed = model.observed
    missing = jnp.broadcast_to(False if model.missing is None else model.missing, observed.shape)
    dtypes = observed.dtype, observed.dtype, np.int32, observed.real.dtype

    psf = model.forward.psf if isinstance(model.forward, Blur) else None

    def on_host(observed: Array, missing: Array, psf: Array | None) -> Split:
        arrays = np.asarray(observed), np.asarray(missing)
        if axes is None:
            split = _splits.of_measurement(*arrays)
        else:
            split = _splits.of_picture(
                *arrays, psf if psf is None else np.asarray(psf), model.fidelity, axes
            )
        return Split(*map(np.asarray, split, dtypes))

    if all(map(is_concrete, (observed, missing, psf))):
        return Split(*map(jnp.asarray, on_host(observed, missing, psf)))
    shapes = Split(*(jax.ShapeDtypeStruct(observed.shape, dtype) for dtype in dtypes))
    return jax.pure_callback(on_host, shapes, observed, missing, psf, vmap_method="sequential")


def _grid(model: Model, split: Split, start: Array, is_picture: bool) -> tuple[Array, float]:
    """Return a first guess at the weight, and the ratio of neighbouring weights on the grid.

    They decide the cost, not the result. At a good weight, the gradient of the weighted prior is
    about as large as the gradient that the noise gives the fidelity.
    """
    dtype = model.weight.dtype
    level = jnp.mean(jnp.abs(model.observed))
    if is_picture:
        noise = jnp.sqrt(jnp.mean(split.variance))
        noise = jnp.maximum(noise, 1e-4 * jnp.std(model.observed))
    else:
        noise = 0.02 * level
    pulls = {"l2": noise, "l1": 0.9, "poisson": noise / jnp.where(level > 0, level, 1)}
    pull, ratio = pulls[model.fidelity], 1.2 if model.fidelity == "l1" else 1.5
    if isinstance(model.forward, Blur):
        pull, ratio = pull * 0.6 * jnp.linalg.norm(model.forward.psf.ravel()), 2.0
    elif model.forward is not None:
        predicted, transpose = jax.vjp(model.predict, start)
        gain = jnp.sqrt(jnp.mean(squared(transpose(_white(predicted))[0])))
        pull, ratio = pull * jnp.where(gain > 0, gain, 1).astype(dtype), 3.0
    # The slope of the prior on faint noise takes in its spacing, its order and its coupling.
    slope = jax.grad(model.roughness)(_white(start) * 0.01)
    slope = jnp.sqrt(jnp.mean(squared(slope))).astype(dtype)
    return _held_fixed(1.4 * pull / jnp.where(slope > 0, slope, 1)).astype(dtype), ratio


_compiled_grid = eqx.filter_jit(_grid)


def _white(like: Array) -> Array:
    return jax.random.normal(jax.random.key(0), like.shape, like.dtype)


def _lowest(risk: Risk, like: Array) -> Array:
    """Return the position on the grid at which the risk is least.

    The search moves until both neighbours are no better, so each trial is next to the best so far.
    """
    advance = functools.partial(_search_step, risk)
    centre = jnp.int32(GRID_RADIUS)
    state = jnp.full(2 * GRID_RADIUS + 1, jnp.nan, like.dtype), centre, centre, None
    # Outside a transformation, a loop in Python lets every solve share one compiled program.
    while is_concrete(like) and is_concrete(state[2]) and state[2] >= 0:
        state = advance(state)
    if not (is_concrete(like) and is_concrete(state[2])):
        if state[3] is None:  # A solution of zeros has the right form, and makes a run a cold one.
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, state)[3])
            state = state[0], state[1], state[2], blank
        state = jax.lax.while_loop(lambda state: state[2] >= 0, advance, state)
    return _vertex(*state[:2])


# The risks, NaN where not yet tried; the best index; the next to try, or -1; the best trial.
_State = tuple[Array, Array, Array, PyTree]


def _search_step(risk: Risk, state: _State) -> _State:
    return _record(state, *risk(state[2] - GRID_RADIUS, state[3]))


@jax.jit
def _record(state: _State, risk: Array, trial: PyTree) -> _State:
    risks, best, index, kept = state
    risks = risks.at[index].set(jnp.where(jnp.isnan(risk), math.inf, risk))
    best = jnp.where(risks[index] < risks[best], index, best)
    kept = trial if kept is None else choose(best == index, trial, kept)
    below, above = jnp.maximum(best - 1, 0), jnp.minimum(best + 1, 2 * GRID_RADIUS)
    index = jnp.where(jnp.isnan(risks[below]), below, jnp.where(jnp.isnan(risks[above]), above, -1))
    return risks, best, index, kept


@jax.jit
def _vertex(risks: Array, best: Array) -> Array:
    """Return the minimizer of the parabola through the best grid point and its neighbours."""
    padded = jnp.pad(risks, 1, constant_values=math.inf)
    below, here, above = jax.lax.dynamic_slice(padded, [best], [3])
    bend = below - 2 * here + above
    is_bowl = jnp.isfinite(bend) & (bend > 0)
    shift = jnp.where(is_bowl, below - above, 0) / jnp.where(is_bowl, 2 * bend, 1)
    return (best - GRID_RADIUS).astype(risks.dtype) + shift
