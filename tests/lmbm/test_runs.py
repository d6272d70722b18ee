"""The paper's formulas and lemmas at every step of whole runs."""

import copy
import functools
import itertools
from collections import Counter
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lmbm_jax._lmbm import iteration, restarts
from lmbm_jax._lmbm.line_search import WOLFE_TRIALS
from lmbm_jax._metrics.interface import NEAR, WOLFE
from lmbm_jax._metrics.limited import FIRST_STEP
from lmbm_jax._metrics.metric import Choice
from lmbm_jax._status import Kind
from tests.lmbm import textbook
from tests.lmbm.handmade import changed
from tests.lmbm.recording import SETTINGS, SIZE, limits, runs, searches, steps, task_of
from tests.lmbm.shadow import Shadow
from tests.lmbm.textbook import assert_close, start_matrix

UNBOUNDED = ["float64", "float32", "tight"]


@functools.cache
def shadowed(name):
    """Each step with a clear direction, and the dense method as it stood once it had found that."""
    rows, events = [], Counter()
    for run in runs(name):
        shadow = Shadow(SETTINGS[name], tolerance(name))
        for step in run:
            if not step.before.is_restart:
                shadow.find_direction(step)
                if shadow.matrix is not None:
                    rows.append((step, copy.copy(shadow)))
            shadow.update(step)
        events += shadow.events
    assert len(rows) > 0.8 * len(searches(name))
    return rows, events


def tolerance(name):
    """For results of the compact representations, which may be badly conditioned."""
    return 0.05 if name == "float32" else 1e-6


@pytest.mark.parametrize("name", SETTINGS)
def test_direction_is_that_of_the_dense_method(name):
    rows, events = shadowed(name)
    lower, upper = limits(SETTINGS[name])
    for step, shadow in rows:
        x, aggregate, free = step.before.x[0], step.before.bundle.aggregate[0], step.free
        expected = -shadow.matrix @ (aggregate * free)  # (5), (6)
        expected[((x <= lower) & (expected < 0)) | ((x >= upper) & (expected > 0))] = 0
        expected[~free] = (np.where(aggregate > 0, lower, upper) - x)[~free]
        assert_close(step.direction.vector[0], expected, tolerance(name))
        assert step.metric.is_corrected == shadow.corrected
    assert all(events[event] for event in ["BFGS wraps", "SR1 wraps", "serves once"]), events


def test_the_runs_reach_the_rare_branches():
    events = sum((shadowed(name)[1] for name in SETTINGS), Counter())
    rare = ["fails (16)", "no descent", "failed", "corrected by i_CN alone", "SR1 is undone"]
    assert all(events[event] for event in rare), events


@jax.jit
def replayed(state, search):
    """A step of the setting "float64" from this state, if its line search ends like this one."""
    task = task_of(SETTINGS["float64"], jnp.zeros(()))
    subproblem = restarts.subproblem(task, state, Choice(False))
    metrics, direction, _ = iteration.find_direction(task, subproblem, state)
    pairs, state = state.metrics.pairs, replace(state, metrics=metrics)
    return iteration.conclude(pairs, task, subproblem, state, direction, search), direction


def test_sr1_skips_a_pair_that_fails_eq_18():
    """A null step all but implies (18), so a recorded one is replayed with u cut to a sliver."""
    step = next(step for step in steps("float64", Kind.NULL) if step.keeps_pair)
    old = step.metric.products.spare
    assert replayed(step.before, step.search)[0].metrics.limited.products.spare != old

    s, u = step.pair
    weak = step.before.bundle.subgradient[0] + 1e-9 * u
    search = changed(step.search, last__subgradient=weak, last__square=weak @ weak)
    after, _ = replayed(step.before, search)
    products = after.metrics.limited.products
    assert s @ u > 0 and after.bundle.null_steps > 0
    assert products.spare == old and not products.used[old]


@pytest.mark.parametrize("follows_null_step", [False, True], ids=["BFGS", "SR1"])
def test_after_a_direction_that_does_not_descend_the_aggregation_uses_the_start_matrix(
    follows_null_step,
):
    """Recorded null steps are replayed with small matrices that are spoiled."""
    checked = 0
    for step in steps("float64", Kind.NULL):
        old, metric, trial = step.before.bundle, step.before.metrics.limited, step.trial
        if (old.null_steps > 0) != follows_null_step or metric.products.used.sum() < 2:
            continue
        spoiled = changed(
            step.before,
            metrics__limited__products__mixed=-1e12 * metric.products.mixed,
            metrics__limited__sr1__middle=1e12 * np.diag(np.abs(np.diag(metric.sr1.middle))),
        )
        after, direction = jax.device_get(replayed(spoiled, step.search))
        start = start_matrix(metric.start)
        start *= metric.sr1.scale / metric.start.scale if follows_null_step else 1
        assert_close(direction.vector[0], -start @ old.aggregate[0], 1e-12)
        assert after.metrics.limited.products.used.sum() <= 1  # the new pair at most

        vectors = np.stack([old.subgradient[0], trial.subgradient[0], old.aggregate[0]])
        gram, localities = vectors @ start @ vectors.T, np.array([0, trial.locality, old.locality])
        found = after.bundle.aggregate[0] @ start @ after.bundle.aggregate[0]
        least = textbook.least_phi(gram, localities)
        assert found + 2 * after.bundle.locality == pytest.approx(least, abs=1e-9 * gram.max())
        # The case tells the two metrics apart.
        checked += not np.allclose(after.bundle.aggregate[0], step.after.bundle.aggregate[0], 0.01)
        if checked == 5:
            break
    assert checked == 5


@pytest.mark.parametrize("name", SETTINGS)
def test_bfgs_scale_is_eq_14_in_the_learned_diagonal(name):
    for step in steps(name, Kind.SERIOUS):
        (s, u), old, new = step.pair, step.metric.start, step.after.metrics.limited.start
        is_close_call = abs(s @ u) < 1e-3 * np.linalg.norm(s) * np.linalg.norm(u)
        if step.metric.radius > 0 or is_close_call:
            continue
        if s @ u > 0:
            assert u @ start_matrix(new) @ u == pytest.approx(s @ u, rel=1e-3, abs=0)
        else:
            growth = max(step.trial.step_size, 1)
            assert_close(start_matrix(new), growth * start_matrix(old), 1e-6)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_start_matrix_changes_only_in_serious_steps_and_restarts(name):
    for step in searches(name):
        start = start_matrix(step.metric.start)
        if step.before.metrics.limited.start.scale > 0:
            assert (start == start_matrix(step.before.metrics.limited.start)).all()
        else:
            length = np.linalg.norm(start @ (step.before.bundle.aggregate[0] * step.free))
            assert length == pytest.approx(FIRST_STEP * step.size, rel=1e-5)
        if step.kind != Kind.SERIOUS and not step.decided.is_restart:
            assert (start == start_matrix(step.decided.metrics.limited.start)).all()


@pytest.mark.parametrize("name", SETTINGS)
def test_serious_steps_descend_and_nothing_else_moves(name):
    options, (lower, upper) = SETTINGS[name].options, limits(SETTINGS[name])
    for step in searches(name):
        before, line, trial, after = step.before, step.line, step.trial, step.after
        first = line.first_step / line.conditions.shortening
        assert trial.step_size > 0 and options.min_step * 0.999 <= first <= options.max_step
        point = np.clip(before.x[0] + trial.step_size * line.direction[0], lower, upper)  # (2)
        assert_close(trial.point[0], point, 4 * SETTINGS[name].epsilon)
        if step.kind == Kind.SERIOUS:
            least = options.serious_tolerance * trial.step_size * line.desired_decrease
            assert after.value - before.value <= -0.999 * least  # (13)
            assert (after.x[0] == trial.point[0]).all() and after.value == trial.value
            assert (after.bundle.subgradient[0] == trial.subgradient[0]).all()
        else:
            assert (after.x[0] == before.x[0]).all() and after.value == before.value
            assert (after.bundle.subgradient[0] == before.bundle.subgradient[0]).all()
        if step.kind != Kind.NULL:  # Step 1
            assert (after.bundle.aggregate[0] == after.bundle.subgradient[0]).all()
            assert after.bundle.locality == after.bundle.null_steps == 0


@pytest.mark.parametrize("name", UNBOUNDED)
def test_serious_steps_meet_the_weak_wolfe_condition(name):
    asked = [
        step
        for step in steps(name, Kind.SERIOUS)
        if np.isfinite(step.line.conditions.steepest_fall) and step.search.trials < WOLFE_TRIALS
    ]
    for step in asked:
        (d,), (old,), (new,) = (
            step.line.direction,
            step.before.bundle.aggregate,
            step.trial.subgradient,
        )
        rounding = 20 * SETTINGS[name].epsilon * np.abs(d) @ (np.abs(old) + np.abs(new))
        assert d @ new >= WOLFE * d @ old - rounding
    assert len(asked) > 50 and any(step.trial.step_size > step.line.first_step for step in asked)


def null_steps_with_lengths(name):
    """With bounds, ‖d‖ is that of the free variables, before any is stopped at a bound."""
    if not SETTINGS[name].bounded:
        return [(step, np.linalg.norm(step.line.direction[0])) for step in steps(name, Kind.NULL)]
    found = []
    for step, shadow in shadowed(name)[0]:
        if step.kind == Kind.NULL:
            d = shadow.matrix @ (step.before.bundle.aggregate[0] * step.free)
            found.append((step, np.linalg.norm(d[step.free])))
    return found


@pytest.mark.parametrize("name", SETTINGS)
def test_null_steps_meet_eq_4_with_the_locality_of_eq_9(name):
    """The unit of length is a first step. That of f is what ξ_m gains over it, within f's range."""
    options, epsilon = SETTINGS[name].options, SETTINGS[name].epsilon
    for step, length in null_steps_with_lengths(name):
        before, line, trial = step.before, step.line, step.trial
        (x,), (own,), (new,) = before.x, before.bundle.subgradient, trial.subgradient
        s, unit, t = trial.point[0] - x, FIRST_STEP * step.size, trial.step_size
        noise = epsilon * (4 * abs(before.best.value) + np.abs(x * own).sum() + abs(x @ own)) / 2
        error = abs(before.value - trial.value + s @ new)
        weight = 0 if step.metric.radius > 0 else options.distance_weight
        sizes = before.sizes
        spread = max(sizes.start_value - before.best.value, sizes.variation, sizes.sensitivity)
        distance = weight * (t * length / unit) ** options.distance_power
        locality = max(
            error - noise, min(unit * np.linalg.norm(own), FIRST_STEP * spread) * distance
        )
        rounding = 20 * epsilon * (np.abs(s * new).sum() + locality)
        if SETTINGS[name].bounded:  # The length comes from the dense method.
            rounding += 2 * tolerance(name) * locality * (locality > error - noise)
        assert abs(trial.locality - locality) <= rounding

        lower, upper = limits(SETTINGS[name])
        (d,), (y,), theta = line.direction, trial.point, line.conditions.shortening
        slope = np.where(((d < 0) & (y <= lower)) | ((d > 0) & (y >= upper)), 0, d) @ new
        desired = line.desired_decrease
        assert theta * slope - locality >= -1.001 * options.null_tolerance * theta * desired
        if line.conditions.nearness < 1:
            assert error <= 1.001 * max(NEAR * t * (slope + desired), line.tolerances.negligible)


@pytest.mark.parametrize("name", UNBOUNDED)
def test_lemma_3_and_theta(name):
    options, shortened = SETTINGS[name].options, 0
    for step in searches(name):
        d, w = step.direction.vector[0], step.line.desired_decrease
        aggregate, locality = step.before.bundle.aggregate[0], step.before.bundle.locality
        rounding = 20 * SETTINGS[name].epsilon * (np.abs(aggregate * d).sum() + locality)
        assert abs(w - (2 * locality - aggregate @ d)) <= rounding  # (7)
        assert step.after.report.desired_decrease == pytest.approx(w, abs=rounding)
        assert w >= 2 * locality >= 0
        assert (
            w
            >= 0.999 * options.correction * aggregate @ start_matrix(step.metric.start) @ aggregate
        )

        theta = min(
            1, (step.metric.radius or options.max_direction * step.size) / np.linalg.norm(d)
        )
        assert step.line.conditions.shortening == pytest.approx(theta, rel=1e-5, abs=0)
        shortened += theta < 1
    assert shortened or name != "tight"


@pytest.mark.parametrize("name", UNBOUNDED)
def test_q_is_the_aggregate_times_the_size_of_x_plus_the_locality(name):
    """Eq. (8), with no size below the mean in the learned units of the variables."""
    for step in searches(name):
        state, start = step.after, step.after.metrics.limited.start
        root = np.sqrt(textbook.diagonal(start.steps[0], start.changes[0], is_invariant=True))
        sizes = np.maximum(np.abs(state.x[0]), step.restarts.start[0])
        ratios = (sizes / root)[sizes > 0]
        mean = np.where(step.restarts.start[0] > 0, np.exp(np.log(ratios).mean()), ratios.mean())
        if step.kind == Kind.NULL:
            slope = root @ np.abs(state.bundle.subgradient[0])
            mean = np.maximum(mean, step.decided.sizes.variation / slope)
        expected = np.abs(state.bundle.aggregate[0]) @ np.maximum(sizes, mean * root)
        expected += state.bundle.locality
        assert step.stationarity == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["float64", "tight"])
def test_lemma_3_on_the_pairs_that_are_kept(name):
    """(18) implies uᵀ(Du − s) > 0, for a positive definite D."""
    checked = 0
    for step, shadow in shadowed(name)[0]:
        if step.keeps_pair and np.linalg.eigvalsh(shadow.matrix)[0] > 0:
            s, u = step.pair
            assert u @ (shadow.matrix @ u - s) > 0
            checked += 1
    assert checked > 100


@pytest.mark.parametrize("name", SETTINGS)
def test_aggregate_is_the_best_convex_combination(name):
    """Lemma 4 by induction, and (10) by its conditions of optimality in the dense metric."""
    checked = 0
    for step, shadow in shadowed(name)[0]:
        if step.kind != Kind.NULL:
            continue
        old, new, trial = step.before.bundle, step.after.bundle, step.trial
        vectors = np.stack([old.subgradient[0], trial.subgradient[0], old.aggregate[0]])
        localities = np.array([0, trial.locality, old.locality])
        unit = np.abs(vectors).max() / (localities.max() or 1)
        corners = np.column_stack([vectors, unit * localities, np.ones(3)])
        point = np.array([*new.aggregate[0], unit * new.locality, 1])  # (11), (12)
        assert textbook.distance_to_cone(corners, point) <= 100 * SETTINGS[name].epsilon

        vectors, aggregate = vectors * step.free, new.aggregate[0] * step.free
        gram = vectors @ shadow.matrix @ vectors.T
        # Where D is nearly singular, the Gram matrix cancels to the rounding of the compact form.
        eigenvalues = np.linalg.eigvalsh(shadow.matrix)
        if eigenvalues[0] > 1e-8 * eigenvalues[-1]:
            slopes = vectors @ shadow.matrix @ aggregate + localities
            here = aggregate @ shadow.matrix @ aggregate + new.locality
            # The asymmetry of the dense Gram matrix shows its own rounding.
            allowed = tolerance(name) * gram.max() + 10 * np.abs(gram - gram.T).max()
            assert slopes.min() >= here - allowed
            error = step.after.report.remaining - (here + new.locality)  # φ(λ)
            assert abs(error) <= allowed
            checked += 1
    assert checked > 10


@pytest.mark.parametrize("name", UNBOUNDED)
def test_w_does_not_rise_over_consecutive_null_steps(name):
    """(27). It may rise where the memory is cleared, and where the correction sets in."""
    checked = 0
    for old, new in (pair for run in runs(name) for pair in itertools.pairwise(run)):
        is_cleared = new.before.metrics.limited.products.used.any() > new.metric.products.used.any()
        is_alike = old.metric.is_corrected == new.metric.is_corrected and not is_cleared
        if new.before.bundle.null_steps > 1 and not new.before.is_restart and is_alike:
            (own,) = new.before.bundle.subgradient
            rounding = 100 * SETTINGS[name].epsilon * own @ start_matrix(new.metric.start) @ own
            assert new.line.desired_decrease <= old.line.desired_decrease + rounding
            checked += 1
    assert checked > 10


@pytest.mark.parametrize("name", SETTINGS)
def test_cached_products_are_those_of_the_stored_pairs(name):
    for step in steps(name):
        metric, bundle = step.after.metrics.limited, step.after.bundle
        used, rounding = metric.products.used, 100 * SETTINGS[name].epsilon
        s, u = metric.pairs.steps[0][used], metric.pairs.changes[0][used]
        if metric.projection is not None:
            # After a null step it is a difference, and the rejected subgradient may be the longer.
            length = np.sqrt(bundle.square) + np.linalg.norm(bundle.rejected[0])
            error = metric.projection[used] - s @ bundle.subgradient[0]
            assert (np.abs(error) <= rounding * np.linalg.norm(s, axis=1) * length).all()
        if step.kind == Kind.NULL:
            rows = u @ np.sqrt(start_matrix(metric.start) * metric.sr1.scale / metric.start.scale)
            error = metric.sr1.changes[np.ix_(used, used)] - rows @ rows.T
            lengths = np.linalg.norm(rows, axis=1)
            assert (np.abs(error) <= rounding * np.outer(lengths, lengths)).all()


@pytest.mark.parametrize("name", SETTINGS)
def test_nothing_nonfinite_stays_from_a_failed_search(name):
    failed = [step for step in steps(name, Kind.FAILED) if np.isnan(step.trial.value)]
    assert failed
    for step in failed:
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(step.decided))
        assert not step.decided.metrics.limited.products.used.any()


def test_held_variables_are_within_one_step_of_their_bound():
    """Null steps learn nothing about a held variable, so one far from its bound must be free."""
    lower, upper = limits(SETTINGS["bounded"])
    held = Counter()
    for step in searches("bounded"):
        x, bundle, free = step.before.x[0], step.before.bundle, step.free
        room = np.where(bundle.aggregate[0] > 0, x - lower, upper - x)
        reach = np.abs(start_matrix(step.before.metrics.limited.start) @ bundle.aggregate[0])
        if bundle.null_steps > 0:
            reach = np.minimum(reach, step.before.report.length)
        assert (room[~free] <= reach[~free] * 1.001).all()
        held[bundle.null_steps > 0] += SIZE - free.sum()
    assert min(held[False], held[True]) > 100


def test_a_variable_that_presses_against_its_bound_is_held():
    lower, upper = limits(SETTINGS["bounded"])
    for step in searches("bounded"):
        x, aggregate = step.before.x[0], step.before.bundle.aggregate[0]
        assert (np.where(aggregate > 0, x - lower, upper - x)[step.free] > 0).all()
