"""The constants of the method."""

import dataclasses
import math
import numbers


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The paper's constants, which need no tuning. All are free of the units of f and x.

    Changing any of them selects the paper's limited memory, also for a small black box.

    Attributes:
        serious_tolerance: ε_L, the share of the desired decrease that a serious step must gain.
        null_tolerance: ε_R, the tolerance in the null-step condition (4).
        locality_tolerance: ε_A, the locality that makes a step below `min_step` serious.
            The default is (ε_R − ε_T) / 2.
        bracket_tolerance: ε_T, the share that moves the lower end of the line search's bracket.
            The default is 2 ε_L, or less if ε_R and ε_A leave no room for that.
        min_step: t_min.
        max_step: t_max, the bound on the first trial step. The rule for t_I never exceeds 1.
        max_direction: C, the longest direction, as a multiple of the size of x.
        correction: ϱ, the least eigenvalue that Step 3 allows the metric along the aggregate.
        distance_weight: γ in the locality measure (9). The theory allows 0 for a convex f, but
            a large value, which keeps null steps close to x, does better there too.
        distance_power: ω in the locality measure (9).
        interpolation_margin: κ, the share of the bracket that a trial step stays from its ends.
        extra_interpolations: int_max, the further trials for a serious step after a null step.
            At most 20 are made.
    """

    serious_tolerance: float = 1e-4
    null_tolerance: float = 0.25
    locality_tolerance: float | None = None
    bracket_tolerance: float | None = None
    min_step: float = 1e-12
    max_step: float = 100.0
    max_direction: float = 100.0
    correction: float = 1e-12
    distance_weight: float = 1e4
    distance_power: float = 2.0
    interpolation_margin: float = 0.1
    extra_interpolations: int = 2

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            kind = numbers.Integral if field.type is int else numbers.Real
            if value is None and field.default is None:
                continue
            if isinstance(value, bool) or not isinstance(value, kind):
                wanted = "an integer" if field.type is int else "a number"
                raise TypeError(f"Options.{field.name} must be {wanted}, not {value!r}.")
            # A NumPy scalar would bring its own dtype into the solver's arithmetic.
            number = float(value)
            object.__setattr__(self, field.name, int(number) if field.type is int else number)
        serious, null = self.serious_tolerance, self.null_tolerance
        _between("null_tolerance", null, 0, 0.5)
        _between("serious_tolerance", serious, 0, null, "null_tolerance")
        if self.locality_tolerance is not None:
            limit = "null_tolerance - serious_tolerance"
            _between("locality_tolerance", self.locality_tolerance, 0, null - serious, limit)
        room = null - (self.locality_tolerance or 0)
        limit = "null_tolerance - locality_tolerance"
        _between("bracket_tolerance", bracket_tolerance(self), serious, room, limit)
        _between("min_step", self.min_step, 0, 1)
        _between("max_step", self.max_step, 1, math.inf)
        _between("max_direction", self.max_direction, 0, math.inf)
        _between("correction", self.correction, 0, 0.5)
        _between("interpolation_margin", self.interpolation_margin, 0, 0.5)
        _at_least("distance_weight", self.distance_weight, 0)
        _at_least("distance_power", self.distance_power, 1)
        _at_least("extra_interpolations", self.extra_interpolations, 0)


def bracket_tolerance(options: Options) -> float:
    """Return ε_T."""
    if options.bracket_tolerance is not None:
        return options.bracket_tolerance
    room = options.null_tolerance - (options.locality_tolerance or 0)
    return min(2 * options.serious_tolerance, (options.serious_tolerance + room) / 2)


def locality_tolerance(options: Options) -> float:
    """Return ε_A."""
    return options.locality_tolerance or (options.null_tolerance - bracket_tolerance(options)) / 2


def _between(name: str, value: float, low: float, high: float, limit: str = "") -> None:
    if not low < value < high:
        upper = f"{limit} = {high:g}" if limit else f"{high:g}"
        raise ValueError(f"Options.{name} must lie strictly between {low:g} and {upper}: {value}.")


def _at_least(name: str, value: float, low: float) -> None:
    if not low <= value < math.inf:
        raise ValueError(f"Options.{name} must be finite and at least {low:g}: {value}.")
