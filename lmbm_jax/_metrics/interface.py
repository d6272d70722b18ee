"""What the iteration and a metric tell each other."""

from typing import NamedTuple

from lmbm_jax._bounds.box import Box, Free
from lmbm_jax._linalg.vector import Flag, Scalar, Vector
from lmbm_jax._status import Code
from lmbm_jax._task import Count

# The share of the first slope that may be left after a quasi-Newton step: c₂ of the Wolfe
# conditions (Nocedal and Wright, section 3.1).
WOLFE = 0.9
# A quasi-Newton metric takes a null step if the kink lies within this share of the trial step.
# For a kink that is further off, a shorter serious step gains more.
NEAR = 0.03


class Query(NamedTuple):
    """The point at which a direction is wanted."""

    x: Vector
    subgradient: Vector  # ξ_m
    aggregate: Vector  # ξ̃
    square: Scalar  # ξ_mᵀξ_m
    null_steps: Count  # i_null
    size: Scalar  # ‖x‖, or the length of the start if that is larger
    spread: Scalar  # the range of f
    last_length: Scalar  # ‖s‖ of the last trial
    box: Box | None
    is_needed: Flag  # It is false if the step only evaluates the oracle at x.


class Conditions(NamedTuple):
    """What a metric asks of the line search, within the freedom that Algorithm 2 leaves."""

    shortening: Scalar  # θ
    longest: Scalar  # No step size may exceed this.
    steepest_fall: Scalar  # A serious step leaves at most this share of the slope, downhill,
    steepest_rise: Scalar  # and this share uphill.
    nearness: Scalar  # A null step needs a kink within this share of the trial step.
    distance: Scalar  # γ‖d‖^ω, for the locality measure (9)
    interpolations: Count  # int_max
    stall_limit: Count  # So many steps without progress are a stagnation.
    can_recover: Flag  # The metric changes after a failed search, so a second one is of use.


class Arc(NamedTuple):
    """The trial points are x + td + t² · bend."""

    bend: Vector
    evaluations: Count  # spent on finding the arc


class Direction(NamedTuple):
    vector: Vector  # d
    slope: Scalar  # ξ̃ᵀd
    free: Free | None  # the variables that no bound holds
    conditions: Conditions
    is_newton: Flag
    is_solved: Flag  # It solves the Newton system, so that −slope / 2 is the Newton decrement.
    is_verified: Flag  # The residual of that system proves so.
    products: Count  # with the Hessian
    arc: Arc | None = None  # None for a straight line


class Step(NamedTuple):
    """A finished line search. If it failed, s is 0 and the subgradient is the old one."""

    kind: Code
    query: Query
    direction: Direction
    step_size: Scalar  # tθ
    step: Vector  # s
    length: Scalar  # ‖s‖
    subgradient: Vector  # ξ_{k+1}
    square: Scalar  # ξ_{k+1}ᵀξ_{k+1}
    aggregate: Vector  # ξ̃_{k+1}
    locality: Scalar  # β̃_{k+1}
    desired_decrease: Scalar  # w_k
    steps: Count  # on this oracle
    is_taken: Flag  # It is false for an element of a batch that only waits for the others.
