"""`radar`: a table of picks in, and the same table out with what each pick means."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from snowstan.fits.result import Fit
from snowstan.prediction.options import PredictionOptions
from snowstan.prediction.preparing import prepare
from snowstan.prediction.profiles import DRAWS
from snowstan.prediction.quantities.derived import LEVELS
from snowstan.prediction.radar_lines.line import along_track_km, line_means, warn_of_disagreement
from snowstan.prediction.radar_lines.picks import pick_quantiles
from snowstan.prediction.site_climate.climate_draws import RANGE_KM
from snowstan.prediction.site_climate.climate_sd import ClimateSd
from snowstan.readers import ClimateLookup
from snowstan.readers.formats.sources import Source, path_of
from snowstan.readers.options import TableOptions
from snowstan.readers.own_columns import own_columns, reconciled
from snowstan.readers.picks import PickOptions, Picks, read_picks
from snowstan.readers.positions.sites import open_places


def radar(
    fit: Fit | str,
    picks: Source,
    *,
    age: ArrayLike | None = None,
    age_sd: ArrayLike | None = None,
    twt_units: str | None = None,
    twt_sd: float | None = None,
    climate: ClimateLookup | None = None,
    temperature_sd: float | None = None,
    smb_sd_percent: float | None = None,
    same_climate: bool | None = None,
    climate_range_km: float = RANGE_KM,
    year: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
    **reading: Any,
) -> pd.DataFrame:
    """Turn radar picks into depth, mass and age or accumulation, with 90% intervals.

    Each draw of the density gives a pick's time a depth, and the mass above it. That mass over the
    reflector's age is the accumulation. With no age, the mass over the SMB is the age. Neither
    allows for thinning by ice flow.

    Parameters
    ----------
    fit : Fit or str
        As in `predict`.
    picks : path, DataFrame or dict of columns
        A table of sites, with `twt_ns`: the two-way time from the snow's surface, blank in a gap.
        It may have `twt_sd_ns`, `age_yr` and `age_sd_yr`. Several reflectors have a column of times
        each, such as `layer_1_twt_ns`, or are named row by row in `reflector`. ImpDAR's files are
        read as they are.
    age, age_sd : float or sequence of float, optional
        In years before the survey, where the table has none: one for all, or one for each
        reflector in turn, with NaN for an undated one.
    twt_units : {"ns", "us", "ms", "s"}, optional
        For a column of times whose name does not say. They are never guessed.
    twt_sd : float, optional
        The picks' error in ns, where the table has none.
    climate, temperature_sd, smb_sd_percent, same_climate, year, draws, seed, jobs, progress
        As in `predict`.
    climate_range_km : float
        For the line's mean, as in `joint_draws`.
    **reading
        Options of `read_sites`. `columns` also takes the roles `twt`, `twt_sd`, `age`, `age_sd`,
        `reflector`, and `surface_twt`, whose times are taken off those of airborne picks.

    Returns
    -------
    pandas.DataFrame
        A row for each trace and reflector. The table's own columns come first. Then come
        `depth_m`, `water_equivalent_depth_m`, and `age_yr` or, given an age, `accumulation_m_we` in
        m w.e./yr, each with `_median`, `_q05` and `_q95`, and NaN in a gap. Last are `reflector` if
        there are several, `along_track_km`, and the climate that the density was predicted with.

        `attrs["line_means"]` has a dict for each dated reflector, with the `median`, `q05` and
        `q95` of its accumulation averaged over its picks, from joint draws. `attrs["notes"]` says
        what was assumed.

    Raises
    ------
    InputError
        If a time has no stated units, is negative or seems to run from an aircraft, and for
        whatever `predict` refuses.

    Examples
    --------
    >>> import snowstan
    >>> line = {"lat": [72.5, 72.6], "lon": -38.5, "temperature_c": -30, "smb_m_we": 0.21}
    >>> found = snowstan.radar("builtin:greenland", line | {"twt_ns": [200, 210]}, age=48)
    >>> found["accumulation_m_we_median"].round(1).tolist()
    [0.2, 0.2]
    >>> found.attrs["line_means"][0]["picks"]
    2
    """
    options = PredictionOptions(
        climate=climate,
        sd=ClimateSd(temperature_sd, smb_sd_percent, same_climate),
        climate_range_km=climate_range_km,
        year=year,
        draws=draws,
        seed=seed,
        jobs=jobs,
        progress=progress,
    )
    table = open_places(picks, TableOptions(**reading), "the picks table")
    own = own_columns(table, from_file=path_of(picks) is not None)
    read = read_picks(
        table, PickOptions(twt_units=twt_units, twt_sd=twt_sd, age=age, age_sd=age_sd)
    )
    # Traces need no names, and their numbers show which of them the reader leaves out.
    table.add("site", np.arange(1, len(own) + 1), "trace")
    prediction = prepare(fit, table, options, **reading)
    kept = table.frame[table.position("site")].to_numpy() - 1
    read = read[np.isin(read.row, kept)]
    read, own = replace(read, row=np.searchsorted(kept, read.row)), own.iloc[kept]
    if np.isnan(read.twt_ns).all():
        table.refuse("no trace that is left has a pick.")
    sites = prediction.sites.table
    sites["site"] = [f"row {number}" for number in table.frame.index]

    found = pick_quantiles(prediction, read)
    prediction.warn_of_doubts(np.nanmax(found["depth_m"][0], keepdims=True).round(1))
    accumulation = found["accumulation_m_we"][0]
    warn_of_disagreement(read, accumulation, sites["smb_m_we"].to_numpy())

    results = {
        f"{name}_{key}": level
        for name, levels in found.items()
        if not np.isnan(levels).all()
        for key, level in zip(LEVELS, levels, strict=True)
    }
    stated = ["temperature_c", "smb_m_we", *prediction.site_columns]
    used = sites[list(dict.fromkeys(stated))].iloc[read.row].reset_index(drop=True)
    used.insert(0, "along_track_km", along_track_km(sites, read))
    if len(read.names) > 1:
        used.insert(0, "reflector", np.array(read.names, dtype=object)[read.reflector])
    own, repeated = reconciled(own.iloc[read.row].reset_index(drop=True), used, results)
    result = pd.concat([own, pd.DataFrame(results), used.drop(columns=repeated)], axis=1)
    result.attrs = prediction.attrs | {
        "line_means": line_means(prediction, read, accumulation),
        "notes": (*prediction.notes, *_exact(read)),
    }
    return result


def _exact(picks: Picks) -> list[str]:
    """Notes of the errors that the intervals leave out, since none was given."""
    notes = []
    if not picks.twt_sd_ns.any():
        notes.append("The times are taken as exact: see twt_sd_ns and --twt-sd.")
    if not (np.isnan(picks.age_yr).all() or picks.age_sd_yr.any()):
        notes.append("The ages are taken as exact: see age_sd_yr and --age-sd.")
    return notes
