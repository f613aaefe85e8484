"""From a NetCDF variable with time steps or sectors to one long-term mean for each cell."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from snowstan.base.errors import InputError, warn
from snowstan.climate.grids import Floats
from snowstan.climate.steps import (
    PERIOD_OPTION,
    Period,
    Steps,
    attribute,
    choose,
    covered_days,
    is_time,
    read_steps,
    weigh,
)
from snowstan.climate.units import without_stand_ins

if TYPE_CHECKING:
    import xarray as xr

MOST_CELLS = 10_000_000
MOST_VALUES = 2_000_000_000
_VALUES_AT_ONCE = 4_000_000
_FEW_YEARS = 5
_VERSIONS = "expver"
"""ERA5's axis of final and provisional data. A step has its values in one of them."""


@dataclass
class Reduction:
    """How one variable is to be reduced, and then how it was.

    Attributes:
        period: The years to average, or None for all.
        per: The time that the values are per, such as "month", or "".
        said: What was done, as clauses of a description.
        averaged: Whether there were steps to average.
        step: Their length, if it is a "day", "month" or "yr".
        month: The one month that yearly steps are dated in, if they could be that month's alone.
        month_is_likely: Whether more than the date of a year's start, middle or end suggests it.
    """

    period: Period | None = None
    per: str = ""
    said: str = ""
    averaged: bool = False
    step: str = ""
    month: str = ""
    month_is_likely: bool = False

    def values(
        self, whole: "xr.Dataset", name: str, dims: Sequence[Hashable], where: str
    ) -> Floats:
        """A variable's values over `dims`, its rows and columns."""
        variable = whole[name].squeeze()
        if 0 in variable.shape:
            raise InputError(f"{where} is empty. Fetch or write it again.")
        time = None
        for dim in [dim for dim in variable.dims if dim not in dims]:
            if dim == _VERSIONS:
                self.said += f"; each value is from the first {_VERSIONS} that has one"
            elif (sector := _ice_sector(variable[dim])) is not None:
                variable = variable.isel({dim: sector})
                self.said += (
                    f"; {dim} {sector + 1} was taken, which is the ice sheet in MAR's output"
                )
            elif time is None and (time := _time_along(whole, variable, dim)) is not None:
                continue
            else:
                raise InputError(
                    f"{where} has {variable.sizes[dim]} steps along {dim}, which is not its one "
                    f"axis of time. Save it with only the {dim} that you want."
                )
        if time is None:
            self._check_one_step(whole, variable, where)
            return _valid(variable.transpose(*dims, ...))
        steps = read_steps(whole, time, where)
        if steps is None:
            raise InputError(
                f"{where} has {time.size} steps along {time.dims[0]}, with no dates to weigh them "
                f"by. Give {time.name} values and units such as 'days since 1980-01-01', or save "
                "their mean over whole years."
            )
        if (dated := steps.one_month()) and not _says_years(whole, variable, time):
            self.month, usual_for_years = dated
            monthly = self.per == "month" or "month" in attribute(variable, "long_name").lower()
            self.month_is_likely = monthly or not usual_for_years
        return self._mean(variable.transpose(*time.dims, *dims, ...), steps, where)

    def _check_one_step(self, whole: "xr.Dataset", variable: "xr.DataArray", where: str) -> None:
        times = [whole[key] for key, each in variable.coords.items() if not each.ndim]
        found = (read_steps(whole, time, where) for time in times if is_time(time))
        if (steps := next(filter(None, found), None)) is None:
            for time in times:
                if str(time.name).lower() in ("month", "season"):
                    raise _not_a_year(where, f"of one {time.name}, {time.item()}")
            if (days := covered_days(whole)) is not None and days < 0.97 * 365:
                warn(
                    f"{where} covers only {days:.0f} days by its file's time_coverage_start and "
                    "time_coverage_end, yet is used as a long-term mean."
                )
            return
        # NCO averages the bounds too, so those of its long-term mean look like one step's.
        bounded = steps.bounded and not re.search("ncra|ncwa", attribute(whole, "history"))
        years = steps.days[0] / 365.25
        if bounded and years < 0.97:
            raise _not_a_year(
                where, f"one dated step of {steps.days[0]:.3g} days, in {steps.span()}"
            )
        # A climatology's January reaches from its first year to the January of its last.
        if bounded and 0.5 < (steps.end[0] - steps.start[0]) % 12 < 6.5:
            if "within years" in attribute(variable, "cell_methods") or any(
                attribute(time, "climatology") for time in times
            ):
                raise _not_a_year(where, f"one month or season of a climatology, {steps.span()}")
            warn(
                f"{where} is one step, of {steps.span()}, which is not whole years. It is used as "
                "a long-term mean, which is wrong if it is the mean of one month or season of each."
            )
        if bounded:
            self.said += f"; it is one step, of {steps.span()}"
            _warn_if_short(years, where)
        else:
            warn(
                f"{where} is one dated step, in {steps.span()}, and does not say how long. It is "
                "used as a long-term mean, which is wrong if it is one month's or one day's."
            )

    def _mean(self, variable: "xr.DataArray", steps: Steps, where: str) -> Floats:
        chosen = choose(steps, self.period, where)
        rows, columns = variable.shape[1:3]
        if rows * columns > MOST_CELLS or len(chosen) * rows * columns > MOST_VALUES:
            fewer = f", or fewer years with {PERIOD_OPTION}" * (rows * columns <= MOST_CELLS)
            raise InputError(
                f"{where} is too large to average: it has {len(chosen):,} steps of "
                f"{rows * columns:,} cells, and the limits are {MOST_CELLS:,} cells and "
                f"{MOST_VALUES:,} values. Take a smaller region{fewer}."
            )
        weights = np.zeros(variable.shape[0])
        weights[chosen] = weigh(steps, chosen, self.per, where)
        mean, filled = np.zeros((rows, columns)), np.zeros(len(weights), dtype=bool)
        # Blocks follow the file's chunks, so that each is unpacked about once.
        chunk = variable.encoding.get("preferred_chunks", {}).get(variable.dims[0], 1)
        depth = min(max(chunk, _VALUES_AT_ONCE // (rows * columns)), len(chosen))
        height = max(_VALUES_AT_ONCE // (depth * columns), 1)
        for first in range(chosen[0], chosen[-1] + 1, depth):
            part = slice(first, min(first + depth, chosen[-1] + 1))
            used = weights[part] > 0
            for band in (slice(row, row + height) for row in range(0, rows, height)):
                block = _valid(variable[part, band])
                filled[part] |= np.isfinite(block).any(axis=(1, 2))
                # A cell that lacks a step stays NaN, since the rest may be one season's.
                mean[band] += np.einsum("t,tij->ij", weights[part][used], block[used])
        if filled.any() and not filled[chosen].all():
            empty = steps.span(chosen[filled[chosen].argmin()])
            raise InputError(
                f"{where} has no data in the step of {empty}. "
                f"Remove that step, or choose other years with {PERIOD_OPTION}."
            )
        self.averaged = True
        self.step = next((per for per in ("day", "month", "yr") if steps.are_each_one(per)), "")
        self.said += f"; it is the mean of {len(chosen):,} steps, of {steps.span(chosen)}"
        if steps.dated:
            _warn_if_short(steps.days[chosen].sum() / 365.25, where)
        return mean


def summed_over(whole: "xr.Dataset", name: str) -> str:
    """The time that a variable's values are totals of, if it says so, such as "month"."""
    variable = whole[name]
    said = f"{attribute(variable, 'cell_methods')} {attribute(variable, 'long_name')}".lower()
    total = r"time: ?sum|(dai|month|year|annual)(ly)? (sum|total|accumulated|cumulative)"
    if re.search(total, said) and not re.search("mean|average", said):
        for dim in variable.dims:
            time = _time_along(whole, variable, dim)
            if time is not None and (steps := read_steps(whole, time, name)):
                return next((per for per in ("day", "month", "yr") if steps.are_each_one(per)), "")
    return ""


def _says_years(whole: "xr.Dataset", variable: "xr.DataArray", time: "xr.DataArray") -> bool:
    """Whether a file says that each step is a year. A rate per year does not: a month has one."""
    said = [str(time.name), attribute(time, "units").partition("since")[0]]
    said += [attribute(variable, "long_name"), attribute(whole, "frequency")]
    pattern = r"annual|yearly|^\W*(years?|yr|a)\W*$"
    return any(re.search(pattern, text.lower()) for text in said) or bool(
        re.search("year(mon)?(mean|avg|sum)", attribute(whole, "history"))
    )


def _time_along(
    whole: "xr.Dataset", variable: "xr.DataArray", dim: Hashable
) -> "xr.DataArray | None":
    along = [whole[key] for key, each in whole.variables.items() if each.dims == (dim,)]
    along.sort(key=lambda each: each.name != dim)
    return next((each for each in (*along, variable[dim]) if is_time(each)), None)


def _ice_sector(axis: "xr.DataArray") -> int | None:
    """The index of the ice sheet among MAR's sectors, which are the surface types of a cell."""
    if not re.fullmatch(r"sector[0-9_]*", str(axis.name).lower()):
        return None
    said = " ".join(map(str, axis.attrs.values())).lower()
    if numbered := re.search(r"\b([1-9])\W{1,3}(permanent )?ice\b(?! ?-?free)", said):
        found = np.flatnonzero(axis.to_numpy() == int(numbered[1]))
        return int(found[0]) if found.size else None
    # More than two may be drainage basins.
    return int(axis.to_numpy().argmin()) if axis.size == 2 else None


def _not_a_year(where: str, what: str) -> InputError:
    return InputError(
        f"{where} is {what}, and not a long-term mean. Give a file with whole years of steps, "
        "which are averaged."
    )


def _warn_if_short(years: float, where: str) -> None:
    if years < _FEW_YEARS - 0.1:
        length = "one year" if years < 1.05 else f"{years:.2g} years"
        warn(f"{where} is a mean of only {length}, and is used as the long-term mean.")


def _valid(variable: "xr.DataArray") -> Floats:
    """The values, NaN for stand-ins and outside CF's valid range, which xarray does not apply."""
    attrs, encoding = variable.attrs, variable.encoding
    limits = attrs.get(
        "valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    )
    values = variable.to_numpy().astype(float)
    # The range of packed data is given in packed numbers by some writers and unpacked by others.
    if "scale_factor" not in encoding and "add_offset" not in encoding:
        values[(values < float(limits[0])) | (values > float(limits[1]))] = np.nan
    values = without_stand_ins(values)
    if _VERSIONS in variable.dims:
        first = np.isfinite(values).argmax(axis=-1)
        return np.take_along_axis(values, first[..., None], axis=-1)[..., 0]
    return values
