"""All that is decided before a run, from the number of variables n and the user's settings."""

import dataclasses
from typing import Literal

MetricName = Literal["auto", "limited", "full", "newton"]

# Up to this n, a Hessian costs no more than the quasi-Newton steps that would learn it.
TINY = 12
# Up to this n, a Newton step costs about as much as any other, and less than a call from Python.
SMALL = 64
# That fails where f has long arrays: a Hessian is cheap only up to so many entries of theirs.
CHEAP_HESSIAN = 2**16
# Up to this n, "auto" gives a full matrix to a function whose kinks cannot all be smoothed.
FULL = 512
# Up to this n, a Hessian may be factored as a dense matrix, and loops over x are short.
DENSE = 4096
# From this n on, the correction pairs take most of the time and the memory.
LARGE = 16_384
# The default number of correction pairs.
MEMORY = 15


@dataclasses.dataclass(frozen=True)
class Strategy:
    """The outer loops and the metrics that a run has. Nothing else is traced or compiled.

    Attributes:
        size: n.
        smoothed: the metrics of the smoothing continuation. It is empty if there is none.
        exact: the metric for the steps on f as written, or None if there are no such steps.
        sites: the number of smoothing parameters. If f has more sites of kinks, they share them.
        memory: the number of correction pairs.
        grows_memory: whether the number of pairs starts small.
        has_cheap_hessian: whether Newton steps cost less than other checks of a result.
        prefers_newton: whether they also come first, if every kink is smoothed.
    """

    size: int
    smoothed: tuple[MetricName, ...]
    exact: MetricName | None
    sites: int
    memory: int
    grows_memory: bool
    has_cheap_hessian: bool = False
    prefers_newton: bool = False

    def has(self, metric: MetricName) -> bool:
        return metric in self.smoothed or metric == self.exact

    @property
    def is_tiny(self) -> bool:
        return self.size <= TINY

    @property
    def is_small(self) -> bool:
        return self.size <= SMALL

    @property
    def may_be_dense(self) -> bool:
        return self.size <= DENSE

    @property
    def is_large(self) -> bool:
        return self.size >= LARGE


def choose_strategy(
    size: int,
    metric: MetricName,
    memory: int | None,
    *,
    sites: int | None,
    needs_exact: bool,
    may_be_full: bool,
    breadth: int = 0,
    has_hessian: bool = False,
    is_unconstrained: bool = False,
) -> Strategy:
    """Return the strategy for a checked `metric` and `memory`.

    `sites` is None for no continuation. `needs_exact` says whether steps on f as written must be
    able to follow one, and `may_be_full` whether "auto" may take them with a full matrix.
    `breadth` is the size of the largest array in f that depends on x, and `has_hessian` says that
    the Hessian is known to be finite.
    """
    has_cheap_hessian = size <= SMALL and size * breadth <= CHEAP_HESSIAN
    # With bounds, limited memory comes first, since it need not move x off them as a barrier does.
    prefers_newton = size <= TINY and has_cheap_hessian and is_unconstrained
    smoothed: tuple[MetricName, ...]
    exact: MetricName
    if metric == "auto":
        smoothed = ("newton",) if prefers_newton and has_hessian else ("limited", "newton")
        exact = "full" if may_be_full and memory is None and size <= FULL else "limited"
    else:
        smoothed, exact = (metric,), metric
    # A full matrix has no decrement that can be trusted, so restarts on f confirm its result.
    has_exact = sites is None or needs_exact or metric == "full"
    return Strategy(
        size=size,
        smoothed=() if sites is None else smoothed,
        exact=exact if has_exact else None,
        sites=sites or 0,
        memory=memory or MEMORY,
        grows_memory=memory is None and size >= LARGE,
        has_cheap_hessian=has_cheap_hessian,
        prefers_newton=prefers_newton,
    )


def least_newton_price(size: int) -> int:
    """Return the fewest quasi-Newton steps that solving a subproblem by Newton steps can cost."""
    return min(40 + size // 2, 150)
