"""The year that a prediction is for, where the model's curve changes over the years."""

import numpy as np
import pandas as pd

from snowstan.base.errors import warn
from snowstan.fits.result import Fit
from snowstan.prediction.warnings import listed
from snowstan.readers import site_column

YEARS = (1800, 2200)


def with_years(fit: Fit, table: pd.DataFrame, year: float | None) -> tuple[pd.DataFrame, str]:
    """The table with a `year` only if the curve uses one, and a sentence on that, or nothing.

    A site's own year comes first, then `year`, and then that of the fit's latest core.
    """
    spec = fit.spec
    if not spec.model.curve.uses_year:
        unused = f"The curve of {spec.model.name} is the same in every year, so {{}} was not used."
        if year is not None:
            warn(unused.format("--year (year= in Python)"))
        dated = year is None and "year" in table and table["year"].notna().any()
        note = unused.format("the sites' year") if dated else ""
        return table.drop(columns="year", errors="ignore"), note
    own, latest = site_column(table, "year"), spec.latest_year
    blank = np.ones(len(table), dtype=bool) if own is None else np.isnan(own)
    if year is not None and not blank.any():
        warn("Every site has its own year, so --year (year= in Python) was not used.")
    usual = latest if year is None else year
    years = np.full(len(table), float(usual)) if own is None else np.where(blank, usual, own)
    table = table.assign(year=years)
    if np.isnan(latest):
        said = "No fitted core has a year, so the fit cannot tell one year from another."
        if np.isfinite(years).any():
            warn(f"{said} Give the cores a column year, and fit again.")
        return table.assign(year=np.nan), said
    if (late := np.floor(years) > latest).any():
        warn(
            f"The year is past that of the latest fitted core, {_text(latest)}, at "
            f"{listed(table, late)}. The trend is held there, so the result is that of "
            f"{_text(latest)}."
        )
    usual_text = _text(usual) + ", that of the latest fitted core" * (year is None)
    if blank.all():
        return table, f"The prediction is for the year {usual_text}."
    others = f", or else {usual_text}" if blank.any() else ""
    return table, f"Each site is predicted for its own year{others}."


def _text(year: float) -> str:
    return f"{round(year, 1):g}"
