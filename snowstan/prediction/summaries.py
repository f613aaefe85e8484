"""One site's prediction as a short text."""

import numpy as np
import pandas as pd

from snowstan.climate.units import SMB, TEMPERATURE
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.prediction.profiles import DRAWS, Predictor
from snowstan.prediction.quantities.density import SHARE, each_part, statistics
from snowstan.prediction.quantities.derived import summaries
from snowstan.prediction.quantities.firn import HORIZONS, Column
from snowstan.prediction.site_climate.climate_sd import ClimateSd, uncertain
from snowstan.prediction.sites import one_site, sites_for
from snowstan.prediction.warnings import origin_notes, provenance, warn_of_doubts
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
    fit: Fit,
    lat: float,
    lon: float,
    temperature_c: float | None = None,
    smb_m_we: float | None = None,
    *,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    draws: int = DRAWS,
    seed: int = 0,
) -> str:
    """Density, air content, age, radar time and the horizons at one site, as text to print.

    The other arguments are those of `predict`.
    """
    sd = ClimateSd(temperature_sd, smb_sd_percent, same_climate)
    table = sites_for(fit, one_site(lat, lon, temperature_c, smb_m_we), climate, sd)
    predictor = Predictor(fit, draws, seed)
    deepest = predictor.deepest_m
    depth = np.unique(np.minimum(_DEPTHS, np.floor(deepest) or deepest))
    warn_of_doubts(fit, table, depth)
    column = Column(depth, deepest)
    (part,) = each_part(predictor, table, column.size, progress=False)
    found = statistics(part, depth) | summaries(part, column)
    column.warn_of_horizons({name: found[f"{name}_q95"] for name in HORIZONS}, "sites")
    values = {name: value[0] for name, value in found.items()}

    origin = provenance(fit, len(predictor.index), seed)
    notes = [origin["source"], origin.get("simulated", ""), *origin_notes(fit, table)]
    paragraphs = [
        _place(table),
        "The site's mean profile: medians, with 90% intervals. One core scatters more widely.",
        _table(depth, values),
        "\n".join(_horizon(name, values, column.limit_m) for name in HORIZONS),
        _climate(table, depth[-1], values),
        "\n".join(filter(None, notes)),
    ]
    return "\n\n".join(paragraphs)


def _place(table: pd.DataFrame) -> str:
    site = table.iloc[0]
    text = (
        f"Latitude {site['lat']:g}, longitude {site['lon']:g}: {site[TEMPERATURE]:.1f} °C, "
        f"{site[SMB]:.3g} m w.e./yr."
    )
    return text if site["climate_source"] == "sites" else f"{text}\n{table.attrs['climate']}"


def _table(depth: Floats, values: dict[str, Floats]) -> str:
    columns = [["depth (m)", *(f"{each:g}" for each in depth)]]
    for heading, (name, places) in _COLUMNS.items():
        median, low, high = (
            _aligned([f"{abs(value):.{places}f}" for value in values[name + key]])
            for key in ("median", "q05", "q95")
        )
        columns.append([heading, *map("{} [{}, {}]".format, median, low, high)])
    return "\n".join(map("  ".join, zip(*map(_aligned, columns), strict=True)))


def _aligned(cells: list[str]) -> list[str]:
    return [cell.rjust(max(map(len, cells))) for cell in cells]


def _horizon(name: str, values: dict[str, Floats], limit_m: float) -> str:
    median, low, high = (
        f"below {limit_m:.4g}" if np.isnan(depth := values[f"{name}_{key}"]) else f"{depth:.1f}"
        for key in ("median", "q05", "q95")
    )
    return f"Depth of {HORIZONS[name]:g} kg/m³: {median} m [{low}, {high}]"


def _climate(table: pd.DataFrame, bottom: float, values: dict[str, Floats]) -> str:
    if not uncertain(table):
        return "The climate is taken as exact: see --temperature-sd and --smb-sd-percent."
    density, air, age = (values[name + SHARE][-1] for name in ("", "firn_air_content_", "age_"))
    return (
        f"{table.attrs['climate_error']}\nThe climate's share of the variance at {bottom:g} m: "
        f"density {density:.0%}, air content {air:.0%}, age {age:.0%}."
    )
