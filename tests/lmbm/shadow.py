"""Algorithms 3 and 4 with dense matrices, fed with the trial points of a recorded run."""

from collections import Counter

import numpy as np
from numpy.linalg import norm

from lmbm_jax._status import Kind
from tests.lmbm import textbook
from tests.lmbm.recording import MEMORY, SIZE


def _compact_bfgs(start, pairs, v, errors):
    """Dv by Step 7 of Algorithm 3, with these errors in R above its diagonal."""
    steps, changes = (np.array(rows, float) for rows in zip(*pairs, strict=True))
    triangle = np.triu(steps @ changes.T) + np.triu(errors, 1)
    first = np.linalg.solve(triangle, steps @ v)
    rest = start @ (v - first @ changes)
    return rest + np.linalg.solve(triangle.T, np.diag(triangle) * first - changes @ rest) @ steps


class Shadow:
    """Decides by itself which pairs to keep. `events` counts the branches that it took.

    It reads ϑH from the run, as other tests check that. Where rounding decides a close call, it
    goes the way of the run, and counts no event.
    """

    def __init__(self, setting, tolerance):
        self.setting, self.tolerance, self.events = setting, tolerance, Counter()
        self.kept, self.serving = [], []
        self.matrix = None  # D with the correction, or None if rounding leaves Dξ̃ in doubt
        self.corrected = self.keep_correcting = False  # i_C and i_CN

    def find_direction(self, step):
        """Steps 2 and 3 of Algorithm 1."""
        start, bundle = textbook.start_matrix(step.metric.start), step.before.bundle
        aggregate, is_null = bundle.aggregate[0] * step.free, bundle.null_steps > 0
        update = textbook.sr1_at_once if is_null else textbook.bfgs
        if self._rounding(step, update, self.serving, aggregate) > self.tolerance / 50:
            self.kept = self.kept if step.metric.products.used.any() else []
            self.matrix, self.keep_correcting = None, step.metric.is_corrected and is_null
            return
        matrix = update(self._start(step, update), self.serving)
        if aggregate @ matrix @ aggregate <= 0:
            self.events["no descent"] += 1
            self.kept, self.keep_correcting, matrix = [], False, self._start(step, update)

        least = self.setting.options.correction * start
        self.keep_correcting &= is_null
        is_flat = aggregate @ matrix @ aggregate < aggregate @ least @ aggregate
        self.corrected = is_flat or self.keep_correcting
        self.events["corrected"] += int(is_flat)
        self.events["corrected by i_CN alone"] += int(self.corrected and not is_flat)
        self.keep_correcting |= self.corrected and is_null
        self.matrix = matrix + self.corrected * least

    def _start(self, step, update):
        """σH for SR1, with the σ of the first null step, and ϑH for BFGS."""
        start, metric = textbook.start_matrix(step.metric.start), step.metric
        return start * (
            metric.sr1.scale / metric.start.scale if update is textbook.sr1_at_once else 1
        )

    def _rounding(self, step, update, pairs, v):
        """The relative error that the precision of the run may cause in Dv."""
        if not pairs or not v.any():
            return 0
        start, epsilon, error = self._start(step, update), self.setting.epsilon, 0
        if update is textbook.sr1_at_once:
            error = epsilon * textbook.sr1_condition(start, pairs)
            if error > 1e-2:
                return np.inf

        def image(pairs):
            return (update(start, pairs) @ v)[step.free]

        # Sᵀu is a difference of products with subgradients, as in Step 4 of Algorithm 3.
        noise = epsilon * np.sqrt(step.before.bundle.square)
        draw = np.random.default_rng(0).normal
        exact = image(pairs)
        # One draw may happen to miss the direction that matters.
        draws = [
            [(s, u + (noise + epsilon * norm(u)) * draw(size=SIZE)) for s, u in pairs]
            for _ in range(3)
        ]
        change = max(norm(image(each) - exact) for each in draws)
        if update is textbook.bfgs:  # That noise is in R alone, which then no longer fits U.
            lengths = np.array([[norm(s)] for s, _ in pairs])
            errors = (noise * lengths * draw(size=(len(pairs),) * 2) for _ in range(3))
            images = (_compact_bfgs(start, pairs, v, each)[step.free] for each in errors)
            change = max(change, *(norm(each - exact) for each in images))
        return (error * norm(start @ v) + change) / (norm(exact) + 1e-300)

    def update(self, step):
        if step.kind == Kind.FAILED or step.metric.radius > 0 or step.decided.is_restart:
            self.events["failed"] += step.kind == Kind.FAILED
            self.kept = self.serving = []
        elif step.kind == Kind.RESTART:
            self.serving = self.kept
        elif step.kind == Kind.NULL:
            self.serving = self._sr1_pairs(step)
        else:
            self.serving = self._bfgs_pairs(step)

    def _is_definite(self, step):
        (s, u), d, aggregate = step.pair, step.direction.vector[0], step.before.bundle.aggregate[0]
        t = step.trial.step_size
        if self.setting.bounded:  # s is not along d once it meets a bound
            margin = s @ u + t**2 * aggregate @ d
        else:
            margin = t * (d @ u + aggregate @ s)  # (18)
        rounding = self.setting.epsilon * (step.size + norm(s)) * (norm(u) + t * norm(aggregate))
        return margin > 0 if abs(margin) > 4 * rounding else None

    def _bfgs_pairs(self, step):
        (s, u), is_definite = step.pair, self._is_definite(step)
        if s @ u <= 0:
            self.events["fails (16)"] += 1
            return self.kept
        if not (step.keeps_pair if is_definite is None else is_definite):
            self.events["serves once"] += is_definite is not None
            return [*self.kept, step.pair]
        self.events["BFGS wraps"] += is_definite is not None and len(self.kept) == MEMORY
        self.kept = [*self.kept, step.pair][-MEMORY:]
        return self.kept

    def _sr1_pairs(self, step):
        new, keeps = [*self.kept, step.pair][-MEMORY:], self._is_definite(step)
        if keeps is not None and not keeps:
            self.events["SR1 skips"] += 1
        elif keeps and step.after.bundle.null_steps > 1:
            keeps = self._meets_eq_17(step, new)
            self.events["SR1 is undone"] += keeps is not None and not keeps
        self.events["SR1 wraps"] += bool(keeps) and len(self.kept) == MEMORY
        self.kept = new if (step.keeps_pair if keeps is None else keeps) else self.kept
        return self.kept

    def _meets_eq_17(self, step, new):
        """Steps 3 and 10, or None for a close call."""
        start, v = self._start(step, textbook.sr1_at_once), step.after.bundle.aggregate[0]
        v, update, both = v * step.free, textbook.sr1_at_once, (self.kept, new)
        error = self.setting.epsilon + sum(self._rounding(step, update, each, v) for each in both)
        if error > 1:
            return None
        before, after = (update(start, each) @ v for each in both)
        rounding = 50 * error * norm(v) * max(norm(before), norm(after))
        return v @ after <= v @ before if abs(v @ (after - before)) > rounding else None
