"""How well each site's climate is known, and how much of its error the fit has not absorbed.

A fit learns density as a function of the climate that its cores were given. Where that came from a
grid, the grid's errors are in the spread of theta, and so in every interval already. Age is another
matter: it divides by the true SMB, which no density measurement checks.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from snowstan.base.errors import InputError, warn
from snowstan.climate.interpolation_error import FEWEST_PLACES
from snowstan.climate.lookup import Source
from snowstan.climate.units import LABEL, SD, SMB, TEMPERATURE
from snowstan.fits.result import Fit
from snowstan.physics import Floats
from snowstan.physics.geometry import EARTH_RADIUS_KM, SAME_PLACE_KM, unit_vectors
from snowstan.prediction.warnings import listed
from snowstan.readers import site_column

SD_OPTION = {
    TEMPERATURE: "--temperature-sd (temperature_sd= in Python)",
    SMB: "--smb-sd-percent (smb_sd_percent= in Python)",
}
_MOST = {TEMPERATURE: 20.0, SMB: 1000.0}  # °C and percent
_SAME_WITHIN = {TEMPERATURE: 0.3, SMB: 0.05}  # root mean square, in °C and log SMB
_FEWEST_TO_COMPARE = 3

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class ClimateSd:
    """What a user says of all sites' climate; `predict` describes each."""

    temperature_sd: float | None = None
    smb_sd_percent: float | None = None
    same_climate: bool | None = None

    def __post_init__(self) -> None:
        for name, value in (TEMPERATURE, self.temperature_sd), (SMB, self.smb_sd_percent):
            if not (
                value is None or (isinstance(value, float | Real) and 0 <= value <= _MOST[name])
            ):
                raise InputError(
                    f"{SD_OPTION[name]} is {value!r}. Give one number from 0 to {_MOST[name]:g}, "
                    f"or a column {SD[name]} in the sites table."
                )
        if self.same_climate not in (None, True, False):
            raise InputError(f"same_climate is {self.same_climate!r}. Give True, False or None.")
        if self.smb_sd_percent and self.smb_sd_percent < 1:
            warn(
                f"{SD_OPTION[SMB]} is {self.smb_sd_percent:g}, which is under 1% of the SMB. For "
                f"{self.smb_sd_percent:.0%}, give {100 * self.smb_sd_percent:g}."
            )

    def of(self, name: str) -> float:
        """The sd of temperature or of log SMB, or NaN if none was given."""
        if name == TEMPERATURE:
            return np.nan if self.temperature_sd is None else self.temperature_sd
        return np.nan if self.smb_sd_percent is None else float(log_sd(self.smb_sd_percent / 100))


def log_sd(relative: Floats | float) -> Floats:
    """The sd of the logarithm of a lognormal with this coefficient of variation."""
    return np.sqrt(np.log1p(np.square(relative)))


@dataclass(frozen=True, eq=False)
class ClimateErrors:
    """How well the climate of each of some sites is known. `errors[rows]` takes some of them.

    Attributes:
        sd: In °C and m w.e./yr, by the name of its column.
        carried: By quantity, the share of the error's variance that goes into the density curve.
        interpolated: By quantity, whether the sd is that of interpolating from the cores.
        correlation: That of a site's two errors.
        description: What was done, in words.
    """

    sd: dict[str, Floats]
    carried: dict[str, Floats]
    interpolated: dict[str, Flags]
    correlation: Floats
    description: str

    def __getitem__(self, rows: slice | NDArray[np.integer]) -> "ClimateErrors":
        return ClimateErrors(
            {name: values[rows] for name, values in self.sd.items()},
            {name: values[rows] for name, values in self.carried.items()},
            {name: values[rows] for name, values in self.interpolated.items()},
            self.correlation[rows],
            self.description,
        )

    def columns(self) -> dict[str, Floats | Flags]:
        """For a table that goes to the user. The copies of the sds will show any changes."""
        return {
            **{f"{name}_carried": values for name, values in self.carried.items()},
            **{f"{name}_interpolated": values for name, values in self.interpolated.items()},
            "climate_correlation": self.correlation,
            **{f"{name}_found": values for name, values in self.sd.items()},
        }

    @classmethod
    def kept_in(cls, table: pd.DataFrame) -> "ClimateErrors | None":
        """Those of a table with `columns`, unless its user has changed the sds."""
        try:
            if not all(table[name].equals(table[f"{name}_found"]) for name in SD.values()):
                return None
            return cls(
                {name: table[name].to_numpy(float) for name in SD.values()},
                {name: table[f"{name}_carried"].to_numpy(float) for name in SD},
                {name: table[f"{name}_interpolated"].to_numpy(bool) for name in SD},
                table["climate_correlation"].to_numpy(float),
                table.attrs["climate_error"],
            )
        except KeyError:
            return None


def climate_errors(
    fit: Fit,
    sites: pd.DataFrame,
    given: ClimateSd | None,
    sources: Mapping[str, Source],
    filled: Mapping[str, Flags],
) -> ClimateErrors | None:
    """The errors of the sites' climate, or None if it is exact everywhere.

    An sd comes from the sites' own column, or else `given`, or else the source of the value.

    Args:
        sources: Where each quantity was looked up.
        filled: The rows that were looked up, by quantity.
    """
    if given is None:
        return None
    sds, shares, interpolated, smb = {}, {}, {}, sites[SMB].to_numpy(float)
    said, on_core = {}, _on_a_core(fit, sites)
    for name in SD:
        source = sources.get(name)
        rows = filled[name] if source and name in filled else np.zeros(len(sites), dtype=bool)
        stated = _stated(sites, name, given)
        own = np.full(len(sites), np.nan)
        if source is not None and rows.any():
            own[rows] = _of_source(source, name, sites[rows])
        sd = np.where(np.isnan(stated), own, stated)
        between = rows & (source is not None and source.error is not None)
        # Beside the built-in climate, whose sd nobody stated, a value with none is no oversight.
        if not (source and source.builtin and np.isnan(stated).all()):
            _warn_of_gaps(sites, name, stated, own, between)
        sd = np.nan_to_num(sd)

        absorbed = np.full(len(sites), np.inf if given.same_climate else 0.0)
        shared = bool(given.same_climate)
        if given.same_climate is None:
            if source is not None and sd[rows].any() and gave_the_cores(fit, source, name):
                # A source that knows its error may know it to be greater here than at the cores.
                at_cores = np.mean(np.nan_to_num(_of_source(source, name, fit.spec.sites)) ** 2)
                whole = source.builtin | ~np.isnan(stated)
                absorbed[rows], shared = np.where(whole, np.inf, at_cores)[rows], True
            absorbed[on_core] = np.inf
        absorbed[between & ~on_core] = 0
        carried = 1 - np.minimum(absorbed / np.where(sd > 0, sd, 1) ** 2, 1)

        sds[SD[name]] = sd if name == TEMPERATURE else smb * np.sqrt(np.expm1(sd**2))
        shares[name], interpolated[name] = carried, between & np.isnan(stated)
        if sd.any():
            said[name] = _size(name, sd), _absorption(sd, carried, shared)
    if not said:
        return None
    correlation, both = np.zeros(len(sites)), interpolated[TEMPERATURE] & interpolated[SMB]
    if both.any() and (error := sources[SMB].error):
        correlation[both] = error.correlation(sites[both])
    return ClimateErrors(sds, shares, interpolated, correlation, _description(said))


def _stated(sites: pd.DataFrame, name: str, given: ClimateSd) -> Floats:
    """The user's sd of temperature or of log SMB at each site, or NaN."""
    column = site_column(sites, SD[name])
    if column is None:
        return np.full(len(sites), given.of(name))
    size = column if name == TEMPERATURE else 100 * column / sites[SMB].to_numpy(float)
    if (absurd := size > _MOST[name]).any():
        raise _too_large(name, f"at {listed(sites, absurd)}")
    if not np.isnan(given.of(name)) and not np.isnan(column).any():
        warn(f"Every site has its own {SD[name]}, so {SD_OPTION[name]} was not used.")
    sd = size if name == TEMPERATURE else log_sd(size / 100)
    return np.where(np.isnan(sd), given.of(name), sd)


def _of_source(source: Source, name: str, places: pd.DataFrame) -> Floats:
    """The sd of temperature or of log SMB that a source knows itself to have, or NaN."""
    if source.error is not None:
        return source.error.sd(name, places)
    if source.sd is None:
        return np.full(len(places), np.nan)
    sd = source.sd(places["lat"].to_numpy(float), places["lon"].to_numpy(float))
    size = sd if name == TEMPERATURE else 100 * sd
    # Where a grid's SMB falls towards zero, its sd is rightly many times as large.
    if np.mean(size > _MOST[name]) > 0.5:
        raise _too_large(name, f"in {source.origin}")
    return sd if name == TEMPERATURE else log_sd(sd)


def _too_large(name: str, where: str) -> InputError:
    limit, units = (" °C", "°C") if name == TEMPERATURE else ("% of the SMB", "m w.e./yr")
    return InputError(
        f"{SD[name]} is over {_MOST[name]:g}{limit} {where}. Give it in {units}, or leave it blank."
    )


def _warn_of_gaps(
    sites: pd.DataFrame, name: str, stated: Floats, own: Floats, between: Flags
) -> None:
    unknown = np.isnan(stated) & np.isnan(own)
    if (unknown & between).any():
        warn(
            f"The cores lie at fewer than {FEWEST_PLACES} separate places, too few to tell the "
            f"error of interpolating {LABEL[name]}, so the intervals at "
            f"{listed(sites, unknown & between)} leave it out. Give {SD_OPTION[name]}."
        )
    if (blank := unknown & ~between).any() and (np.fmax(stated, own * ~between) > 0).any():
        warn(
            f"There is no {SD[name]} at {listed(sites, blank)}, so the {LABEL[name]} there is "
            f"taken as exact. Fill it in, or give {SD_OPTION[name]}."
        )
    if (small := (stated > 0) & (stated < own / 1.5)).any():
        warn(
            f"The sd that was given for {LABEL[name]} replaces a larger one, that of its source, "
            f"at {listed(sites, small)}. The intervals there may be too narrow."
        )


def _on_a_core(fit: Fit, sites: pd.DataFrame) -> Flags:
    """The sites that are a fitted one, with its climate. Their curve was measured."""
    spec, result = fit.spec, np.zeros(len(sites), dtype=bool)
    reach = max(spec.prior.same_site_km, SAME_PLACE_KM) / EARTH_RADIUS_KM
    fitted = pd.concat([spec.cores.table, spec.sites])
    tree = KDTree(unit_vectors(sites["lat"], sites["lon"]))
    near = tree.query_ball_point(unit_vectors(fitted["lat"], fitted["lon"]), reach)
    climates = sites[list(SD)].to_numpy(float)
    for rows, climate in zip(near, fitted[list(SD)].to_numpy(float), strict=True):
        result[rows] |= np.isclose(climates[rows], climate).all(axis=1)
    return result


def gave_the_cores(fit: Fit, source: Source, name: str) -> bool:
    """Whether the cores have this source's values, and with them its errors. Scattered points
    that state no error may be the cores themselves, and wrong only in between."""
    if not (source.gridded or source.sd):
        return False
    fitted = fit.spec.sites
    gap = difference(name, values_at(source, fitted), fitted[name].to_numpy(float))
    gap = gap[np.isfinite(gap)]
    # A team with two cores may well have taken the built-in climate, and would match it closely.
    few = len(gap) < _FEWEST_TO_COMPARE
    enough = len(gap) >= len(fitted) / 2 and (source.builtin or not few)
    return enough and bool(np.mean(gap**2) < (_SAME_WITHIN[name] / (10 if few else 1)) ** 2)


def values_at(source: Source, places: pd.DataFrame) -> Floats:
    """A source's values at the rows of a table, with no warnings."""
    return source.field(places["lat"].to_numpy(float), places["lon"].to_numpy(float))


def difference(name: str, values: Floats, reference: Floats) -> Floats:
    """Of temperatures, or of the logarithms of SMB. NaN where either is missing."""
    if name == TEMPERATURE:
        return values - reference
    return np.log(np.where(values > 0, values / reference, np.nan))


def _size(name: str, sd: Floats) -> str:
    sizes = sd if name == TEMPERATURE else 100 * np.sqrt(np.expm1(sd**2))
    ends = dict.fromkeys(f"{end:.3g}" for end in np.round([sizes.min(), sizes.max()], 1))
    units = " °C" if name == TEMPERATURE else "%"
    return f"The {LABEL[name]} is drawn with an sd of {' to '.join(ends)}{units}."


def _absorption(sd: Floats, carried: Floats, shared: bool) -> str:
    """Where the fit has absorbed the error and why, as the start of a sentence; or nothing."""
    if not (count := int(np.sum((carried < 1) & (sd > 0)))):
        return ""
    why = "the cores have the same source" if shared else "a core was measured there"
    return why.capitalize() if count == len(sd) else f"At {count:,} of {len(sd):,} places {why}"


def _description(said: dict[str, tuple[str, str]]) -> str:
    """From each quantity's `_size` and `_absorption`. What holds for both is said once."""
    sentences, alike = [], len({where for _, where in said.values()}) < len(said)
    for name, (size, where) in said.items():
        sentences.append(size)
        if where and not (alike and name == TEMPERATURE):
            sentences.append(
                f"{where}, so density does not take again the error{'s' * alike} that the fit has "
                f"absorbed{'; age does' if name == SMB else ''}."
            )
    return " ".join(sentences)
