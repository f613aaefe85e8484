"""Time steps: when each one is, and its weight in a long-term mean."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from snowstan.base.errors import InputError
from snowstan.climate.grids import Floats

if TYPE_CHECKING:
    import xarray as xr

MOST_STEPS = 500_000
PERIOD_OPTION = "--climate-period (period= in Python)"

Period = tuple[int, int]
_MONTH_DAYS = np.array([31, 28.25, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_MONTHS = "January February March April May June July August September October November December"
_MONTHS_IN = {"day": 12 / 365.25, "month": 1, "yr": 12}


@dataclass(frozen=True, eq=False)
class Steps:
    """Each step's start and end, in months since the start of year 0, and its length in days.

    Attributes:
        bounded: Whether the file gives those, and not only a date for each step.
        dated: False for the months of a climatology, which are of no one year.
        dates: In months, for steps that are taken as years only since their dates are so spaced.
    """

    start: Floats
    end: Floats
    days: Floats
    bounded: bool = False
    dated: bool = True
    dates: Floats | None = None

    def are_each_one(self, period: str) -> bool:
        """Whether every step is about one "day", "month" or "yr" long."""
        return bool(np.allclose(self.end - self.start, _MONTHS_IN.get(period, np.inf), rtol=0.11))

    def one_month(self) -> tuple[str, bool] | None:
        """If yearly steps are dated as one month's would be: that month, and whether years are
        often dated so too, by their start, middle or end."""
        if self.dates is None:
            return None
        month, part = divmod(float(np.median(self.dates % 12)) + 1e-6, 1)
        at_edge = not 0.03 < part < 0.96
        if not (at_edge or 0.41 < part < 0.55):
            return None
        return _MONTHS.split()[int(month) % 12], at_edge and round(month + part) % 6 == 0

    def span(self, chosen: slice | int | NDArray[np.intp] = slice(None)) -> str:
        """The months that some of the steps cover, such as "1980-01 to 2019-12"."""
        if not self.dated:
            return "a climatology"
        start, end = np.min(self.start[chosen]), np.max(self.end[chosen])
        first = int(np.floor(start + 0.04 * (end > start)))
        ends = dict.fromkeys((first, max(int(np.ceil(end - 0.04)) - 1, first)))
        return " to ".join(f"{month // 12}-{month % 12 + 1:02}" for month in ends)


def attribute(variable: "xr.Dataset | xr.DataArray | xr.Variable", key: str) -> str:
    """An attribute as text, without the stray quotes that some writers put round it."""
    return str(variable.attrs.get(key, "")).strip(" \0'\"`‘’“”")


def parse_period(period: object) -> Period | None:
    """The first and last year, from "1981-2010", (1981, 2010) or one year."""
    if period is None:
        return None
    text = "-".join(map(str, period)) if isinstance(period, tuple | list) else str(period)
    match = re.fullmatch(r"([0-9]{4})(?: *(?:[-–:,/]|to) *([0-9]{4}))?", text.strip())
    if match is None or match[1] > (match[2] or match[1]):
        raise InputError(
            f"{PERIOD_OPTION} must be the first and last year, such as 1981-2010, not {period!r}."
        )
    return int(match[1]), int(match[2] or match[1])


def is_time(coordinate: "xr.DataArray") -> bool:
    """Whether a coordinate says that it is time."""
    return bool(
        re.fullmatch(
            r"(valid_|x)?time(_counter|\d)?|years?|months?|date", str(coordinate.name).lower()
        )
        or re.search(r"\bsince\b", attribute(coordinate, "units").lower())
        or attribute(coordinate, "standard_name") == "time"
        or attribute(coordinate, "axis") == "T"
    )


def read_steps(dataset: "xr.Dataset", time: "xr.DataArray", where: str) -> Steps | None:
    """The steps of a time coordinate, or None if it gives no dates."""
    if time.size > MOST_STEPS:
        raise InputError(
            f"{where} is too large: the limit is {MOST_STEPS:,} steps. Save its monthly means."
        )
    if time.dtype.kind not in "fiu":
        return None
    values = np.ravel(time.to_numpy()).astype(float)
    names = attribute(time, "climatology"), attribute(time, "bounds"), f"{time.name}_bnds"
    edges = next((dataset[name] for name in names if name in dataset.variables), None)
    dates = _dates(values, time)
    if dates is None:
        by_month = "month" in f"{time.name} {attribute(time, 'units')}".lower()
        if by_month and sorted(values) == list(range(1, 13)):
            return Steps(values - 1, values, _MONTH_DAYS[values.astype(int) - 1], dated=False)
        return None
    if edges is not None and edges.size == 2 * time.size and edges.dtype.kind in "fiu":
        pairs = edges.transpose(*time.dims, ...).to_numpy().astype(float).reshape(-1, 2)
        start, end = (_dates(side, time) for side in np.sort(pairs, axis=1).T)
        if start and end and (end[1] > start[1]).all():
            # The months of a climatology each reach from its first year to its last.
            if time.size == 12 and start[0].max() < end[0].min():
                month = np.floor(start[0] + 0.04) % 12
                return Steps(month, month + 1, _MONTH_DAYS[month.astype(int)], dated=False)
            return Steps(start[0], end[0], end[1] - start[1], bounded=True)
    return _from_spacing(*dates, attribute(time, "calendar").lower())


def covered_days(dataset: "xr.Dataset") -> float | None:
    """The days between a file's `time_coverage_start` and `time_coverage_end`, if it has them."""
    texts = [attribute(dataset, f"time_coverage_{end}") for end in ("start", "end")]
    found = [re.match(r"([0-9]{4})-?([0-9]{2})-?([0-9]{2})", text) for text in texts]
    if not all(found):
        return None
    start, end = (np.dot([*map(int, date.groups())], [365.25, 30.44, 1]) for date in found if date)
    return float(end - start + 1)


def _dates(values: Floats, time: "xr.DataArray") -> tuple[Floats, Floats] | None:
    """Months since the start of year 0, and days since any one day."""
    import netCDF4

    units = attribute(time, "units").lower()
    if not np.isfinite(values).all():
        return None
    # CF's own month is a twelfth of a year, but those who write it mean the calendar's.
    if since := re.match(r"(month|year)s? since (-?\d+)(?:-(\d+)(?:-(\d+))?)?", units):
        year, month, day = (int(part or 1) for part in since.groups()[1:])
        months = (
            12 * year + month - 1 + (day - 1) / 31 + values * (1 if since[1] == "month" else 12)
        )
    elif "since" in units:
        calendar = attribute(time, "calendar").lower() or "standard"
        try:
            dates: Any = netCDF4.num2date(
                values, re.sub(r"(?<=\d)t(?=\d)|z$|utc$", " ", units), calendar
            )
        except (ValueError, OverflowError, TypeError):
            return None
        parts = [(d.year, d.month, d.day, d.hour, d.daysinmonth, d.toordinal()) for d in dates]
        years, in_year, days, hours, lengths, ordinals = np.array(parts, dtype=float).T
        return 12 * years + in_year - 1 + (days - 1 + hours / 24) / lengths, ordinals + hours / 24
    elif "%y%m%d" in units or ((values > 18e6) & (values < 23e6)).all():
        months = 12 * (values // 10_000) + values // 100 % 100 - 1 + (values % 100 - 1) / 31
    elif ((values > 18e4) & (values < 23e4) & np.isin(values % 100, range(1, 13))).all():
        months = 12 * (values // 100) + values % 100 - 1
    elif ((values >= 1800) & (values <= 2300)).all() and re.fullmatch("|a|yr|.*years?.*", units):
        # The allowance keeps 1980.0833 in February.
        months = 12 * values + 0.01
    else:
        return None
    return months, months * 365.25 / 12


def _from_spacing(months: Floats, days: Floats, calendar: str) -> Steps:
    """Steps from dates alone: the calendar month or year of each, or their usual spacing."""
    gaps = np.diff(np.unique(days))
    spacing = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else 0.0
    if 27 < spacing < 32:
        start = np.floor(months + 1e-6)
        lengths = _MONTH_DAYS[start.astype(int) % 12]
        leap = (start // 12 % 4 == 0) & (calendar not in ("noleap", "365_day"))
        lengths = np.where(lengths < 30, 28.0 + leap, lengths)
        return Steps(
            start, start + 1, np.full(len(start), 30.0) if calendar == "360_day" else lengths
        )
    if 355 < spacing < 370:
        start = 12 * np.floor(months / 12 + 1e-6)
        return Steps(start, start + 12, np.full(len(start), 365.25), dates=months)
    # Months differ in length, so the edges are found in days.
    known = [
        np.r_[each.min() - reach, np.sort(each), each.max() + reach]
        for each, reach in ((days, spacing), (months, spacing * 12 / 365.25))
    ]
    start, end = (np.interp(days + way * spacing / 2, known[0], known[1]) for way in (-1, 1))
    return Steps(start, end, np.full(len(months), spacing))


def choose(steps: Steps, period: Period | None, where: str) -> NDArray[np.intp]:
    """The steps whose middles are in a period, which they must cover."""
    if period is None:
        return np.arange(len(steps.start))
    middle = (steps.start + steps.end) / 2 + 1e-6
    chosen = np.flatnonzero((middle >= 12 * period[0]) & (middle < 12 * (period[1] + 1)))
    if (
        not steps.dated
        or not chosen.size
        or steps.start[chosen].min() > 12 * period[0] + 6
        or steps.end[chosen].max() < 12 * period[1] + 6
    ):
        remedy = "Give years within that to" if steps.dated else "Leave out"
        raise InputError(
            f"{where} does not cover {period[0]} to {period[1]}: it holds {steps.span()}. "
            f"{remedy} {PERIOD_OPTION}."
        )
    return chosen


def weigh(steps: Steps, chosen: NDArray[np.intp], per: str, where: str) -> Floats:
    """The chosen steps' shares of the mean: by length, with no season counted more than another.

    Args:
        per: The time that the values are per, if any. A month's total is not a rate, and so the
            totals of long and short months count alike.
    """
    start, end = steps.start[chosen], steps.end[chosen]
    order = np.argsort(start)
    overlap = end[order][:-1] - start[order][1:] > 0.5 * (end - start)[order][1:]
    if overlap.any() or not (end > start).all():
        raise InputError(
            f"{where} has steps that overlap or repeat, as at "
            f"{steps.span(chosen[order][overlap.argmax()])}. Save it with each time once."
        )

    def passed(months: Floats) -> Floats:
        """How many Januaries, Februaries and so on have passed by each time."""
        return months[:, None] // 12 + np.clip(months[:, None] % 12 - np.arange(12), 0, 1)

    within = passed(end) - passed(start)
    cover = within.sum(axis=0)
    if (cover < 0.8).any():
        lacking = [name for name, part in zip(_MONTHS.split(), cover, strict=True) if part < 0.8]
        raise InputError(
            f"{where} covers {steps.span(chosen)} but lacks {', '.join(lacking)}, so its mean "
            "would be a season's and not a year's. Give a file with every month."
        )
    lengths = np.ones(len(chosen)) if steps.are_each_one(per) else steps.days[chosen]
    weights = lengths * (within @ (1 / cover)) / within.sum(axis=1)
    return weights / weights.sum()
