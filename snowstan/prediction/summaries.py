"""One site's prediction as a short text."""

import numpy as np
from numpy.typing import ArrayLike

from snowstan.climate.units import SMB, TEMPERATURE
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import prepare
from snowstan.prediction.profiles import DRAWS
from snowstan.prediction.quantities.density import SHARE, statistics
from snowstan.prediction.quantities.derived import LEVELS, summaries
from snowstan.prediction.quantities.firn import TOTAL, Column, age_of, checked_bottom, down_to
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.prediction.sites import Sites, one_site
from snowstan.prediction.warnings import origin_notes
from snowstan.readers import ClimateLookup

_DEPTHS = np.array([0.0, 1, 2, 5, 10, 20, 30, 50, 75, 100])
# heading: (the start of its variables' names, decimal places)
_COLUMNS = {
    "density (kg/m³)": ("", 0),
    "air content (m)": ("firn_air_content_", 2),
    "age (yr)": ("age_", 1),
    "two-way time (ns)": ("two_way_time_", 1),
}


def describe_site(
    fit: Fit | str,
    lat: float,
    lon: float,
    temperature_c: float | None = None,
    smb_m_we: float | None = None,
    *,
    horizons: ArrayLike | None = None,
    air_content_depth: float | str = "all",
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    year: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
) -> str:
    """Describe the firn at one site, as text to print.

    Parameters
    ----------
    fit : Fit or str
        As in `predict`.
    lat, lon : float
        In degrees, negative in the south and in the west.
    temperature_c, smb_m_we : float, optional
        In °C, and in m of water a year. What is not given is found as in `predict`.
    horizons, air_content_depth
        As in `predict_derived`.
    climate, temperature_sd, smb_sd_percent, same_climate, year, draws, seed
        As in `predict`.

    Returns
    -------
    str
        Density, air content, age and radar time at up to ten depths, each horizon's depth and
        age, and the total air content, all with 90% intervals.

    Raises
    ------
    InputError
        If the position or the climate is impossible, and for whatever `predict_derived` refuses.

    Examples
    --------
    >>> import snowstan
    >>> snowstan.describe_site("builtin:greenland", 72.58, -38.5, -30, 0.21).splitlines()[0]
    'Latitude 72.58, longitude -38.5: -30.0 °C, 0.21 m w.e./yr.'
    """
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    options = PredictionOptions(
        climate=climate, sd=sd, year=year, draws=draws, seed=seed, jobs=1, progress=False
    )
    prediction = prepare(fit, one_site(lat, lon, temperature_c, smb_m_we), options)
    fit, site, deepest = prediction.fit, prediction.sites, prediction.predictor.deepest_m
    depth = np.unique(np.minimum(_DEPTHS, np.floor(deepest) or deepest))
    column = Column(depth, deepest, horizons, air_content_depth)
    prediction.warn_of_doubts(depth)
    (part,) = prediction.parts(column.size)
    found = statistics(part, depth) | summaries(part, column)
    column.warn_of_horizons({name: found[f"{name}_q95"] for name in column.horizons}, "sites")
    values = {name: value[0] for name, value in found.items()}

    origin = prediction.attrs
    notes = [site.year_note, origin["source"], origin.get("simulated", "")]
    notes += origin_notes(fit, site.table)
    further = {name.replace("_", " "): (f"{name}_", 2) for name in fit.spec.model.curve.quantities}
    bottom = down_to(checked_bottom(air_content_depth))
    total = f"Air content {bottom}: {_interval(values, TOTAL, 'm', 2)}"
    paragraphs = [
        _place(site),
        "The site's mean profile: medians, with 90% intervals. One core scatters more widely.",
        _table(depth, values, _COLUMNS | further),
        "\n".join([*(_horizon(name, values, column) for name in column.horizons), total]),
        _climate(site, depth[-1], values),
        "\n".join(filter(None, notes)),
    ]
    return "\n\n".join(paragraphs)


def _place(sites: Sites) -> str:
    site = sites.table.iloc[0]
    text = (
        f"Latitude {site['lat']:g}, longitude {site['lon']:g}: {site[TEMPERATURE]:.1f} °C, "
        f"{site[SMB]:.3g} m w.e./yr."
    )
    return text if site["climate_source"] == "sites" else f"{text}\n{sites.climate}"


def _table(depth: Floats, values: dict[str, Floats], shown: dict[str, tuple[str, int]]) -> str:
    columns = [["depth (m)", *(f"{each:g}" for each in depth)]]
    for heading, (name, places) in shown.items():
        median, low, high = (
            _aligned([f"{abs(value):.{places}f}" for value in values[name + key]]) for key in LEVELS
        )
        columns.append([heading, *map("{} [{}, {}]".format, median, low, high)])
    return "\n".join(map("  ".join, zip(*map(_aligned, columns), strict=True)))


def _aligned(cells: list[str]) -> list[str]:
    return [cell.rjust(max(map(len, cells))) for cell in cells]


def _horizon(name: str, values: dict[str, Floats], column: Column) -> str:
    depth = _interval(values, name, "m", 1, blank=f"below {column.limit_m:.4g}")
    age = _interval(values, age_of(name), "yr", 1)
    return f"Depth of {column.horizons[name]:g} kg/m³: {depth}, first reached at an age of {age}"


def _interval(
    values: dict[str, Floats], name: str, unit: str, places: int, blank: str = "unknown"
) -> str:
    median, low, high = (
        blank if np.isnan(value := values[f"{name}_{key}"]) else f"{value:.{places}f}"
        for key in LEVELS
    )
    return f"{median} {unit} [{low}, {high}]"


def _climate(sites: Sites, bottom: float, values: dict[str, Floats]) -> str:
    if sites.errors is None:
        return "The climate is taken as exact: see --temperature-sd and --smb-sd-percent."
    density, air, age = (values[name + SHARE][-1] for name in ("", "firn_air_content_", "age_"))
    return (
        f"{sites.errors.description}\nThe climate's share of the variance at {bottom:g} m: "
        f"density {density:.0%}, air content {air:.0%}, age {age:.0%}."
    )
