"""The averages and slopes of a result, each with its error and bias, and with any reason not to publish it."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from homps_core.checks import AccuracyWarning
from homps_core.path.records import Curves
from homps_run.results import ratios
from homps_run.results.late import AVERAGE, CHANGE_OF_AVERAGE, CHANGE_OF_SLOPE, SLOPE
from homps_run.results.moments import roots
from homps_run.results.rungs import terms
from homps_run.results.sums import Sums

SIGMAS = 3  # standard errors, beyond which a number is not zero
NEGLIGIBLE = 1e-3  # Two halves that differ by this share of the value are equal, even in a run without errors.
ROUNDING = 1e-12  # of the values on a curve
# A slow transfer rests on rare hops. While one trajectory gives this share of a slope, larger ones are yet to be seen.
ONE_TRAJECTORY = 1 / 30

NOT_FLAT, NOT_STRAIGHT, UNRESOLVED = "not yet flat", "not yet straight", "not resolved"
ADVICE = {
    NOT_FLAT: "its average differs between the two halves of the late times; raise after= and t_max=",
    NOT_STRAIGHT: "its slope differs between the two halves of the late times; try other values of after= and t_max=",
    UNRESOLVED: "it may be noise, bias or a few rare hops, and is no rate; lower target_error=, or raise t_max=",
}


class Estimate(NamedTuple):
    """A complex error holds those of the real and the imaginary part. The bias is NaN unless it covers all settings."""

    value: float | complex
    error: float | complex
    bias: float

    def __str__(self) -> str:
        bias = "not measured" if np.isnan(self.bias) else f"{self.bias:.2g}"
        return f"{self.value:.4g} +- {abs(self.error):.2g}, bias {bias}"

    @property
    def uncertainty(self) -> float:
        """A value within this of zero may be all noise and bias."""
        return SIGMAS * abs(self.error) + 2 * float(np.nan_to_num(self.bias))


class Late(NamedTuple):
    """One observable at the late times. A doubt is a key of ADVICE, or else empty."""

    average: Estimate
    slope: Estimate
    average_doubt: str
    slope_doubt: str
    has_moved: bool  # from its initial value, by more than its slope could explain

    @property
    def tells_something(self) -> bool:
        """Whether it has a rate, or has settled."""
        return not self.slope_doubt or (not self.average_doubt and self.has_moved)

    def lines(self, name: str, after: float) -> list[str]:
        """A slope that is not resolved is shown only as a bound."""
        average = f"{self.average}; {self.average_doubt}".removesuffix("; ")
        slope = f"{self.slope}; {self.slope_doubt}".removesuffix("; ")
        if self.slope_doubt == UNRESOLVED:
            slope = f"{UNRESOLVED}; its size may be up to about {abs(self.slope.value) + self.slope.uncertainty:.1g}"
        return [f"average of {name} from t = {after:g}: {average}", f"slope of {name} from t = {after:g}: {slope}"]


def late_numbers(sums: Sums) -> dict[str, Late]:
    """By observable. There are none without `after`."""
    if sums.after is None:
        return {}
    means, variances = ratios.divided(sums, sums.means()), ratios.variances(sums, sums.variances())
    largest = np.sqrt(np.max([term.largest_term[len(sums.grid) + SLOPE] for term in terms(sums.rungs)], axis=0))
    for name in sums.columns.ratios:  # whose sums are of the numerator
        largest[sums.columns.names.index(name)] = 0
    errors = roots(variances[len(sums.grid) :])

    found = {}
    for c, name in enumerate(sums.columns.observables):
        part = np.real if sums.columns.real[c] else np.asarray
        curve, value, error = means[sums.curves, c], part(means[len(sums.grid) :, c]), part(errors[:, c])
        average = Estimate(value[AVERAGE].item(), error[AVERAGE].item(), sums.bias_in(f"average of {name}"))
        slope = Estimate(value[SLOPE].item(), error[SLOPE].item(), sums.bias_in(f"slope of {name}"))

        # The least that each row must be, to be told from zero.
        least = ROUNDING * np.abs(sums.late_weights) @ np.abs(curve)
        differs = np.abs(value) > least + SIGMAS * np.abs(error) + NEGLIGIBLE * np.abs(np.tile(value[:2], 2))
        is_resolved = abs(slope.value) > max(least[SLOPE] + slope.uncertainty, largest[c] / ONE_TRAJECTORY)
        found[name] = Late(
            average,
            slope,
            NOT_FLAT if differs[CHANGE_OF_AVERAGE] else "",
            UNRESOLVED if not is_resolved else NOT_STRAIGHT if differs[CHANGE_OF_SLOPE] else "",
            abs(average.value - curve[0]) > (abs(slope.value) + slope.uncertainty) * sums.grid[-1],
        )
    return found


def message(name: str, doubt: str) -> str:
    return f"{f'the slope of {name}' if doubt == UNRESOLVED else name} is {doubt}: {ADVICE[doubt]}"


def by_name(sums: Sums, kind: str) -> Curves:
    """The averages or the slopes. One that is in doubt warns whoever reads it."""
    if sums.after is None:
        raise ValueError(f"this run has no {kind}; give solve the time from which to take it, as after=")
    numbers = late_numbers(sums)
    doubts = {name: getattr(each, f"{kind}_doubt") for name, each in numbers.items()}
    found = Curves({name: getattr(each, kind) for name, each in numbers.items()})
    found.caveats = {name: message(name, doubt) for name, doubt in doubts.items() if doubt} | sums.columns.caveats
    found.category = AccuracyWarning
    return found


def table(sums: Sums) -> list[list[Any]]:
    """A heading, and a row for each average and slope. A complex one gives rows for name_re and name_im."""
    rows: list[list[Any]] = []
    for name, each in late_numbers(sums).items():
        parts = {"_re": np.real, "_im": np.imag} if np.iscomplexobj(each.average.value) else {"": np.real}
        for (suffix, part), kind in product(parts.items(), ("average", "slope")):
            (value, error, bias), doubt = getattr(each, kind), getattr(each, f"{kind}_doubt")
            rows.append([kind, name + suffix, sums.after, part(value), part(error), bias, doubt])
    return [["kind", "name", "after", "value", "error", "bias", "doubt"], *rows] if rows else []
