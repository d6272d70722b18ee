"""Algorithms 3 and 4 with dense matrices, fed with the trial points of a recorded run."""

from collections import Counter

import numpy as np

from lmbm_jax._status import Kind
from tests.lmbm import textbook
from tests.lmbm.recording import MEMORY, SIZE


def free_of(state):
    free = state.direction.free
    return np.ones(SIZE, bool) if free is None else free[0]


class Shadow:
    """Decides by itself which pairs to keep. `events` counts the branches that it took."""

    def __init__(self, setting):
        self.setting, self.events = setting, Counter()
        self.kept, self.keep_correcting = [], False
        self.matrix = np.eye(SIZE)  # D, with the correction
        self.corrected = False

    def follow(self, step):
        after, identity = step.after, step.after.units.identity
        aggregate = after.bundle.aggregate[0] * free_of(after)
        is_null = step.kind == Kind.NULL
        pair, convex, definite = self._pair(step)
        if is_null:
            serving = self._sr1_pairs(step, pair, definite and not step.before.patience.is_plain)
        else:
            serving = self._bfgs_pairs(step, pair, convex, definite)
        if step.got_stuck:
            self.events["stuck"] += 1
            self.kept = serving = []

        scale = identity if is_null else after.metric.bfgs_scale
        matrix = (textbook.sr1 if is_null else textbook.bfgs)(scale * np.eye(SIZE), serving)
        if aggregate @ matrix @ aggregate <= 0:
            self.events["no descent"] += 1
            size = max(after.units.length, np.linalg.norm(after.x[0]))
            self.kept = []
            matrix = min(scale, size / (np.linalg.norm(aggregate) or 1)) * np.eye(SIZE)

        least = self.setting.options.correction * identity  # Step 3 of Algorithm 1
        self.keep_correcting &= is_null
        is_flat = aggregate @ matrix @ aggregate < least * aggregate @ aggregate
        self.corrected = is_flat or self.keep_correcting
        self.events["corrected"] += int(is_flat)
        self.events["corrected by i_CN alone"] += int(self.corrected and not is_flat)
        self.keep_correcting |= self.corrected and is_null
        self.matrix = matrix + self.corrected * least * np.eye(SIZE)

    def _pair(self, step):
        before, trial = step.before, step.trial
        s = trial.point[0] - before.x[0]
        u = (trial.subgradient[0] - before.bundle.subgradient[0]) * free_of(before)
        d, aggregate = before.direction.vector[0], before.bundle.aggregate[0]
        reach = trial.step_size * before.direction.shortening
        if self.setting.bounded:  # s is not along d once it meets a bound
            return (s, u), s @ u > 0, s @ u > -(reach**2) * aggregate @ d
        return (s, u), s @ u > 0, -d @ u - aggregate @ s < 0  # (16), (18)

    def _bfgs_pairs(self, step, pair, convex, definite):
        if step.kind != Kind.SERIOUS or not convex:
            self.events["fails (16)"] += step.kind == Kind.SERIOUS
            return self.kept
        if not definite:
            self.events["serves once"] += 1
            return [*self.kept, pair]
        self.events["BFGS wraps"] += len(self.kept) == MEMORY
        self.kept = [*self.kept, pair][-MEMORY:]
        return self.kept

    def _sr1_pairs(self, step, pair, definite):
        if not definite:
            self.events["SR1 skips"] += 1
            return self.kept
        new = [*self.kept, pair][-MEMORY:]
        if step.after.bundle.null_steps > 1:  # Steps 3 and 10
            start = step.after.units.identity * np.eye(SIZE)
            aggregate = step.after.bundle.aggregate[0] * free_of(step.before)
            rise = textbook.sr1(start, new) - textbook.sr1(start, self.kept)
            if aggregate @ rise @ aggregate > 0:
                self.events["SR1 is undone"] += 1
                return self.kept
        self.events["SR1 wraps"] += len(self.kept) == MEMORY
        self.kept = new
        return new
