"""The paper's formulas and lemmas at every step of whole runs."""

import copy
import functools
from collections import Counter
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lmbm_jax._bundle import update
from lmbm_jax._bundle.line_search import FIRST_STEP

from lmbm_jax._options import Options
from lmbm_jax._status import Kind
from lmbm_jax._task import Task
from tests.lmbm import textbook
from tests.lmbm.recording import SETTINGS, limits, runs, steps
from tests.lmbm.shadow import Shadow, free_of
from tests.lmbm.textbook import assert_close

UNBOUNDED = ["float64", "float32", "tight"]


@functools.cache
def shadowed(name):
    """Each step, with the dense method as it stands before and after."""
    rows, events = [], Counter()
    for run in runs(name):
        shadow = Shadow(SETTINGS[name])
        # Once rounding has decided a close call otherwise, the two keep different pairs.
        for step in run[:30] if name == "float32" else run:
            before = copy.copy(shadow)
            shadow.follow(step)
            rows.append((step, before, copy.copy(shadow)))
        events += shadow.events
    return rows, events


def tolerance(name):
    """For results of the compact forms, which may be badly conditioned."""
    return 0.05 if name == "float32" else 1e-6


@pytest.mark.parametrize("name", SETTINGS)
def test_direction_is_that_of_the_dense_method(name):
    rows, events = shadowed(name)
    lower, upper = limits(SETTINGS[name])
    for step, _, shadow in rows:
        state, free = step.after, free_of(step.after)
        x, aggregate = state.x[0], state.bundle.aggregate[0]
        expected = -shadow.matrix @ (aggregate * free)  # (5), (6)
        expected[((x <= lower) & (expected < 0)) | ((x >= upper) & (expected > 0))] = 0
        expected[~free] = (np.where(aggregate > 0, lower, upper) - x)[~free]
        assert_close(state.direction.vector[0], expected, tolerance(name))
        assert state.direction.corrected == shadow.corrected
        assert state.direction.keep_correcting == shadow.keep_correcting
    assert all(events[event] for event in ["BFGS wraps", "SR1 wraps", "serves once"])


def test_the_runs_reach_the_rare_branches():
    events = sum((shadowed(name)[1] for name in SETTINGS), Counter())
    rare = ["fails (16)", "no descent", "stuck", "corrected by i_CN alone"]
    assert all(events[event] for event in [*rare, "SR1 is undone"]), events


def test_sr1_skips_a_pair_that_fails_eq_18():
    """A null step all but implies (18), so a recorded one is replayed with u cut to a sliver."""
    task = Task(jnp.zeros(()), jnp.int32(10**6), None, Options(), SETTINGS["float64"].epsilon)
    step = next(
        step
        for step in steps("float64", Kind.NULL)
        if step.after.products.spare != step.before.products.spare
    )
    (own,), (new,) = step.before.bundle.subgradient, step.trial.subgradient
    weak = own + 1e-9 * (new - own)
    trial = replace(step.trial, subgradient=(weak,), square=weak @ weak)
    after, pair = jax.jit(update.absorb)(step.before, task, trial, jnp.int32(Kind.NULL))
    assert pair.curvature > 0 and after.metric.is_sr1
    assert after.products.spare == step.before.products.spare
    assert not after.products.used[after.products.spare]


@pytest.mark.parametrize("name", SETTINGS)
def test_bfgs_scale_is_eq_14(name):
    for step in steps(name, Kind.SERIOUS):
        u = (step.trial.subgradient[0] - step.before.bundle.subgradient[0]) * free_of(step.before)
        s, scale = step.after.x[0] - step.before.x[0], step.after.metric.bfgs_scale
        if step.got_stuck or abs(s @ u) < 1e-3 * np.linalg.norm(s) * np.linalg.norm(u):
            continue
        if s @ u > 0:
            assert scale == pytest.approx(s @ u / (u @ u), rel=1e-3)
        else:
            assert scale / step.before.metric.bfgs_scale in (1, 4)


@pytest.mark.parametrize("name", SETTINGS)
def test_serious_steps_descend_and_nothing_else_moves(name):
    options, (lower, upper) = SETTINGS[name].options, limits(SETTINGS[name])
    for step in steps(name):
        before, trial, after = step.before, step.trial, step.after
        if step.kind == Kind.RESTART:
            continue
        old, reach = before.direction, trial.step_size * before.direction.shortening
        assert 0 < trial.step_size <= old.first_step
        assert options.min_step * 0.999 <= old.first_step <= options.max_step
        point = np.clip(before.x[0] + reach * old.vector[0], lower, upper)  # (2)
        assert_close(trial.point[0], point, 4 * SETTINGS[name].epsilon)
        if step.kind == Kind.SERIOUS:
            least = options.serious_tolerance * reach * old.desired_decrease
            assert after.value - before.value <= -0.999 * least  # (13)
            assert (after.x[0] == trial.point[0]).all() and after.value == trial.value
            assert (after.bundle.subgradient[0] == trial.subgradient[0]).all()
        else:
            assert (after.x[0] == before.x[0]).all() and after.value == before.value
            assert (after.bundle.subgradient[0] == before.bundle.subgradient[0]).all()
        if step.kind != Kind.NULL:  # Step 1
            assert (after.bundle.aggregate[0] == after.bundle.subgradient[0]).all()
            assert after.bundle.locality == after.bundle.null_steps == 0


@pytest.mark.parametrize("name", SETTINGS)
def test_null_steps_meet_eq_4_with_the_locality_of_eq_9(name):
    options = SETTINGS[name].options
    for step in steps(name, Kind.NULL):
        before, trial = step.before, step.trial
        s, unit = trial.point[0] - before.x[0], FIRST_STEP * before.units.length
        slope, height = s @ trial.subgradient[0], unit**2 / before.units.identity
        weight = min(options.distance_weight, 1 if before.patience.is_plain else np.inf)
        distance = weight * (np.linalg.norm(s) / unit) ** options.distance_power
        locality = max(abs(before.value - trial.value + slope), height * distance)
        rounding = 20 * SETTINGS[name].epsilon * (np.abs(s * trial.subgradient[0]).sum() + locality)
        assert abs(trial.locality - locality) <= rounding
        desired = before.direction.shortening * before.direction.desired_decrease
        assert slope / trial.step_size - locality >= -1.001 * options.null_tolerance * desired


@pytest.mark.parametrize("name", UNBOUNDED)
def test_lemma_3_and_theta(name):
    options, shortened = SETTINGS[name].options, 0
    for step in steps(name):
        state = step.after
        d, w = state.direction.vector[0], state.direction.desired_decrease
        aggregate, locality = state.bundle.aggregate[0], state.bundle.locality
        square = state.units.identity * aggregate @ aggregate
        rounding = 20 * SETTINGS[name].epsilon * (np.abs(aggregate * d).sum() + locality)
        assert abs(w - (2 * locality - aggregate @ d)) <= rounding  # (7)
        assert state.stationarity == pytest.approx(square / 2 + locality, rel=1e-5)  # (8)
        assert w >= 2 * locality >= 0
        assert w >= 0.999 * options.correction * square

        longest = options.max_direction * max(state.units.length, np.linalg.norm(state.x[0]))
        theta = min(1, longest / np.linalg.norm(d))
        assert state.direction.shortening == pytest.approx(theta, rel=1e-5)
        shortened += theta < 1
    assert shortened or name != "tight"


@pytest.mark.parametrize("name", ["float64", "tight"])
def test_lemma_3_on_the_pairs_that_are_kept(name):
    """(18) implies uᵀ(Du − s) > 0, for a positive definite D."""
    checked = 0
    for step, shadow, _ in shadowed(name)[0]:
        if step.after.products.spare != step.before.products.spare:
            s, u = step.trial.step[0], step.trial.subgradient[0] - step.before.bundle.subgradient[0]
            if np.linalg.eigvalsh(shadow.matrix)[0] > 0:
                assert u @ (shadow.matrix @ u - s) > 0
                checked += 1
    assert checked > 100


@pytest.mark.parametrize("name", SETTINGS)
def test_aggregate_is_the_best_convex_combination(name):
    """Lemma 4 by induction, and (10) by its conditions of optimality in the dense metric."""
    for step, shadow, _ in shadowed(name)[0]:
        if step.kind != Kind.NULL:
            continue
        old, new, trial = step.before.bundle, step.after.bundle, step.trial
        vectors = np.stack([old.subgradient[0], trial.subgradient[0], old.aggregate[0]])
        localities = np.array([0, trial.locality, old.locality])
        unit = np.abs(vectors).max() / (localities.max() or 1)
        corners = np.column_stack([vectors, unit * localities, np.ones(3)])
        point = np.array([*new.aggregate[0], unit * new.locality, 1])  # (11), (12)
        assert textbook.distance_to_cone(corners, point) <= 100 * SETTINGS[name].epsilon

        free = free_of(step.before)
        vectors, aggregate = vectors * free, new.aggregate[0] * free
        gram = vectors @ shadow.matrix @ vectors.T
        if np.linalg.eigvalsh(shadow.matrix)[0] > 0:
            slopes = vectors @ shadow.matrix @ aggregate + localities
            here = aggregate @ shadow.matrix @ aggregate + new.locality
            assert slopes.min() >= here - tolerance(name) * gram.max()


@pytest.mark.parametrize("name", UNBOUNDED)
def test_w_does_not_rise_over_consecutive_null_steps(name):
    """(27). It may rise where the memory is cleared, and where the correction sets in."""
    checked = 0
    for step in steps(name, Kind.NULL):
        old, new = step.before.direction, step.after.direction
        is_empty = not (step.after.products.used.any() and step.before.products.used.any())
        if step.after.bundle.null_steps > 1 and not is_empty and new.corrected == old.corrected:
            square = step.after.units.identity * step.after.bundle.subgradient_square
            rounding = 100 * SETTINGS[name].epsilon * square
            assert new.desired_decrease <= old.desired_decrease + rounding
            checked += 1
    assert checked > 10


@pytest.mark.parametrize("name", SETTINGS)
def test_cached_products_are_those_of_the_stored_pairs(name):
    for step in steps(name):
        state, used = step.after, step.after.products.used
        rows = np.stack([state.pairs.steps[0][used], state.pairs.changes[0][used]])
        bundle, free = state.bundle, free_of(state)
        # An aggregate may be far shorter than the subgradients that it is made of.
        length = np.sqrt(bundle.subgradient_square) + np.linalg.norm(bundle.aggregate[0])
        rounding = 100 * SETTINGS[name].epsilon * np.linalg.norm(rows, axis=2) * length
        for cached, (v,) in [
            (bundle.subgradient_projection, bundle.subgradient),
            (bundle.aggregate_projection, bundle.aggregate),
        ]:
            assert (np.abs(cached[:, used] - rows @ (v * free)) <= rounding).all()


@pytest.mark.parametrize("name", SETTINGS)
def test_nothing_nonfinite_stays_from_a_failed_search(name):
    failed = [step for step in steps(name, Kind.FAILED) if np.isnan(step.trial.value)]
    assert failed
    for step in failed:
        assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(step.after))
        assert not step.after.products.used.any()


def test_held_variables_are_within_the_last_step_of_their_bound():
    """Null steps learn nothing about a held variable, so one far from its bound must be free."""
    lower, upper = limits(SETTINGS["bounded"])
    held = 0
    for step in steps("bounded"):
        x, aggregate = step.after.x[0], step.after.bundle.aggregate[0]
        room, free = np.where(aggregate > 0, x - lower, upper - x), free_of(step.after)
        assert (room[~free] <= step.trial.length * 1.001).all() and (room[free] > 0).all()
        held += np.sum(~free)
    assert held > 100
