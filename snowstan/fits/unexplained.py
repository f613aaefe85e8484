"""The cores that a fit does not explain, however well its chains have mixed.

A core's own layering and its campaign's bias can take up almost any departure, and leave small
residuals. The site's curve, which is what gets predicted, then says little of that core. So these
checks look past the errors, and their limits are in kg/m³.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from snowstan import physics
from snowstan.model.likelihood import at_measurements
from snowstan.model.parts import Draws, StackedDraws
from snowstan.model.specification import Specification
from snowstan.physics import Floats
from snowstan.physics.melt import MELT_ABOVE_C, melt_is_likely
from snowstan.readers.cores import Cores

TOP_M = 10.0
"""A departure near the surface would be lost in a long core's mean, so this part is also judged."""
MAX_OFF_CURVE = 85.0
"""Published dry cores of both ice sheets are all nearer than this to their sites' curves."""
MAX_OFF_PRIOR = 100.0
"""The windiest dry sites of Antarctica are 90 kg/m³ denser than Herron and Langway's curve."""
MAX_DRY_EXCESS = 55.0
"""No published core of Greenland's dry snow is this much denser than that curve."""
MAX_ICE_SHARE = 0.02
_ICE_ABOVE_M = 20.0  # deeper down, dry firn is itself too near ice
# A pit holds a few years of snow, whose own weather adds to the limits: by its depth, this much.
_PIT_ALLOWANCE = ((0.0, 6.0), (100.0, 0.0))
_FEWEST_SECTIONS = 3
_SITES_FOR_MEAN, _CORES_FOR_SPREAD = 4, 10  # that a survey needs to tell its own
_DRAWS = 32
_MOST_NAMED = 5


@dataclass(frozen=True)
class UnexplainedCores:
    """Each core by name, in the first of these that applies, with its mean departure in kg/m³.

    Attributes
    ----------
    icy : dict
        Those with refrozen ice, under a model of dry firn. The departure is from the site's fitted
        curve.
    off_curve : dict
        Those far from their site's fitted curve.
    off_prior : dict
        Those far from the curve that the prior and the other sites give their climate.
    """

    icy: dict[str, float] = field(default_factory=dict)
    off_curve: dict[str, float] = field(default_factory=dict)
    off_prior: dict[str, float] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """All of them."""
        return (*self.icy, *self.off_curve, *self.off_prior)


def find(spec: Specification, posterior: xr.Dataset) -> UnexplainedCores:
    """Judge every core of a fit."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    draws = StackedDraws(posterior, np.unique(np.linspace(0, total - 1, _DRAWS).astype(int)))
    rows = spec.cores.measurements.assign(thickness_m=thickness(spec.cores))
    curve = _departures(rows, _mean_curve(spec, draws))
    prior = _departures(rows, _mean_curve(spec, _at_prior_mean(spec, draws)))
    icy = _holds_ice(spec, rows)
    off_curve = _beyond(curve, MAX_OFF_CURVE) & ~icy
    off_prior = _beyond(prior, MAX_OFF_PRIOR) & _stands_out(prior["mean"]) & ~icy & ~off_curve
    if spec.model.curve.melts:  # where the model has ice, that is the reason for a dense core
        off_prior &= ~melt_is_likely(spec.cores.table["temperature_c"]) | (prior["mean"] < 0)
    found = curve["mean"][icy], curve["mean"][off_curve], prior["mean"][off_prior]
    return UnexplainedCores(*(_worst_first(each) for each in found))


def thickness(cores: Cores) -> Floats:
    """The part of its core's measured length that is nearest to each measurement, in m."""
    rows = cores.measurements
    layers = rows.groupby(["core", "depth_m"], sort=False)
    depth, core = rows["depth_m"], rows.groupby("core", sort=False)
    reach = rows[["top_m", "depth_m", "bottom_m"]]
    top = ((core["depth_m"].shift(1) + depth) / 2).fillna(
        reach.min(axis=1).groupby(rows["core"]).transform("min")
    )
    bottom = ((core["depth_m"].shift(-1) + depth) / 2).fillna(
        reach.max(axis=1).groupby(rows["core"]).transform("max")
    )
    # Measurements at one depth share its layer equally.
    return (bottom - top).groupby(layers.ngroup()).transform("mean").to_numpy(float)


def _worst_first(departure: pd.Series) -> dict[str, float]:
    ordered = departure.sort_values(key=abs, ascending=False, kind="stable")
    return {str(core): float(value) for core, value in ordered.items()}


def _mean_curve(spec: Specification, draws: Draws) -> Floats:
    """Of each measurement's site, at its depth."""
    parts = at_measurements(spec, draws, lambda errors, measured, density, depth: density.mean(-1))
    return np.concatenate([part for _, part in parts])


def _at_prior_mean(spec: Specification, draws: Draws) -> Draws:
    """The draws, with every site's stages at their regional mean and no smoother. A few sites would
    only draw that mean to themselves, so for them it is the prior's."""
    expected, count = {}, len(draws["theta"])
    if len(spec.sites) < _SITES_FOR_MEAN:
        sizes = {"gamma": 8, "trend": len(spec.trends)} | spec.model.curve.shared(spec)
        centre = np.tile(spec.prior.shared(bool(spec.trends))[0], (count, 1))
        expected = dict(zip(sizes, np.split(centre, np.cumsum([*sizes.values()]), 1), strict=False))
    gamma, trend = (expected.get(name, draws.get(name, np.zeros(0))) for name in ("gamma", "trend"))
    expected["theta"] = spec.spatial_mean(gamma, trend, spec.sites)
    if spec.smoother.size:
        expected["beta"] = np.zeros_like(draws["beta"])
    return ChainMap(expected, draws)  # type: ignore[arg-type]


def _departures(rows: pd.DataFrame, curve: Floats) -> pd.DataFrame:
    """A row per core, for its top or its whole length, whichever is further from a curve: the
    `mean` and the `median` departure, the count of `sections` and the core's `bottom_m`."""
    rows = rows.assign(excess=rows["density_kg_m3"] - curve)
    whole, top = _summed(rows), _summed(rows[rows["depth_m"] < TOP_M])
    top = top[top["sections"] >= _FEWEST_SECTIONS].reindex(whole.index)
    return whole.mask(top["mean"].abs() > whole["mean"].abs(), top, axis=0)


def _summed(rows: pd.DataFrame) -> pd.DataFrame:
    by_core = rows.groupby("core", sort=False)
    return pd.DataFrame(
        {
            "mean": _mean_by_core(rows, rows["excess"]),
            "median": by_core["excess"].median(),
            "sections": by_core.size(),
            "bottom_m": by_core["depth_m"].max(),
        },
        dtype=float,
    )


def _mean_by_core(rows: pd.DataFrame, values: pd.Series) -> pd.Series:
    # Measurements that are all at one depth have no thickness, and count equally.
    weight = rows["thickness_m"] + 1e-9
    sums = pd.DataFrame({"total": weight * values, "weight": weight})
    sums = sums.groupby(rows["core"], sort=False).sum()
    return sums["total"] / sums["weight"]


def _beyond(departure: pd.DataFrame, limit: float) -> pd.Series:
    """The median must agree with the mean, which one wild reading could move."""
    allowed = limit + np.interp(departure["bottom_m"], *_PIT_ALLOWANCE)
    typical = departure["median"] * np.sign(departure["mean"])
    enough = departure["sections"] >= _FEWEST_SECTIONS
    return enough & (departure["mean"].abs() > allowed) & (typical > allowed / 2)


def _stands_out(departure: pd.Series) -> pd.Series:
    """Whether a departure is more than the spread between a survey's cores would give, if it were
    normal, in one survey of a thousand."""
    if len(departure) < _CORES_FOR_SPREAD:
        return pd.Series(True, departure.index)
    sd = departure.abs().median() / special.ndtri(0.75)
    return departure.abs() > -special.ndtri(0.0005 / len(departure)) * sd


def _holds_ice(spec: Specification, rows: pd.DataFrame) -> pd.Series:
    """Whether each core lies where melt is likely, and shows it: by sections that are half ice or
    more, or, where they are cut too coarsely for that, by its mean density."""
    table = spec.cores.table.set_index("core")
    warm = table[melt_is_likely(table["temperature_c"]) & (not spec.model.curve.melts)]
    rows = rows[rows["core"].isin(warm.index) & (rows["depth_m"] < _ICE_ABOVE_M)]
    if rows.empty:
        return pd.Series(False, table.index)
    dry = rows.groupby("core")["depth_m"].transform(
        lambda depth: physics.herron_langway(
            depth.to_numpy(), *warm.loc[depth.name, ["temperature_c", "smb_m_we"]]
        )
    )
    half_ice = rows["density_kg_m3"] > (dry + 1000 * physics.ICE_DENSITY) / 2
    layered = _mean_by_core(rows, half_ice) > MAX_ICE_SHARE
    layered &= half_ice.groupby(rows["core"], sort=False).sum() >= _FEWEST_SECTIONS
    departure = _departures(rows, dry.to_numpy())
    dense = _beyond(departure, MAX_DRY_EXCESS) & (departure["mean"] > 0)
    return (layered | dense).reindex(table.index, fill_value=False)


def in_words(spec: Specification, found: UnexplainedCores) -> tuple[str, list[str]]:
    """What the cores mean for the fit, as a clause; and for each kind, the evidence and the remedy.
    With no such core there is no clause, but there may be a note on melt."""
    lines, count, total = [], len(found.names), len(spec.cores.table)
    if found.icy:
        lines.append(
            f"Refrozen ice, which {spec.model.name} does not model, shows in "
            f"{_listed(found.icy, _if_large)}. Density and air content there and nearby may be far "
            "outside their intervals. Fit melt_svsd (--model melt_svsd)."
        )
    if found.off_curve:
        lines.append(
            f"Far from the fitted curve of their own site: {_listed(found.off_curve, _by)}. "
            "Predictions there follow the curve, not the core. Check such a core's units, depths, "
            "position, temperature and SMB; if they are right, the model does not suit it."
        )
    if found.off_prior:
        lines.append(
            f"Far from what is expected in their climate, under the {spec.prior.name} prior: "
            f"{_listed(found.off_prior, _by)}. The fit follows such a core, but takes what lies "
            "below and around it from ordinary firn. Check its units, depths, temperature and SMB."
        )
    warm = int(melt_is_likely(spec.cores.table["temperature_c"]).sum())
    if warm and not found.icy and not spec.model.curve.melts:
        lines.append(
            f"Melt is likely above {MELT_ABOVE_C:g} °C, and so at {warm:,} of the cores. None "
            "shows ice, but firn nearby or in later years may hold it. melt_svsd allows for that."
        )
    which = "its core" if total == 1 else f"{count:,} of its {total:,} cores"
    return f"it does not explain {which}" * bool(count), lines


def _by(departure: float) -> str:
    return f" ({abs(departure):.0f} kg/m³ {'denser' if departure > 0 else 'lighter'})"


def _if_large(departure: float) -> str:
    large = departure > MAX_OFF_CURVE / 2
    return f" ({departure:.0f} kg/m³ denser than its site's curve)" * large


def _listed(cores: Mapping[str, float], detail: Callable[[float], str]) -> str:
    named = ", ".join(core + detail(cores[core]) for core in list(cores)[:_MOST_NAMED])
    rest = f" and {len(cores) - _MOST_NAMED:,} more, which `snowstan summary --json` lists"
    return named + rest * (len(cores) > _MOST_NAMED)
