"""The report's tables, as text."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from snowstan.fits.result import Fit
from snowstan.model.layered_prior import _UNUSED, LayeredPrior
from snowstan.plots.curves import averages_sections
from snowstan.plots.melt import quantity_heading
from snowstan.plots.style import campaign_label, tick_label, year_text
from snowstan.prediction.at_cores import TOP_AIR, TOP_M
from snowstan.prediction.quantities.derived import LEVELS
from snowstan.prediction.quantities.firn import HORIZONS, TOTAL, age_of

_PARAMETERS = {
    "surface_density": "Surface density",
    "A1": "A, stage 1",
    "E1": "E, stage 1",
    "A2": "A, stages 2 to 4",
    "E2": "E, stages 2 to 4",
    **{f"critical_density{j}": f"Critical density {j}" for j in (1, 2, 3)},
}
_UNITS = {"kg/m3": "kg/m³", "1/sqrt(m yr)": "1/√(m yr)"}
_SHARED = {
    "nu": "Degrees of freedom of the errors, ν",
    "range_km": "Spatial range of the parameters (km)",
    "nugget": "Share of their variance that is local to a site",
    "beta_range_km": "Spatial range of the smoother (km)",
    "beta_nugget": "Share of its variance that is local to a site",
    "eta": "Exponent of section length in τ², η",
    "trend": "Climate trend (per 10 K, or per unit of log SMB)",
    "departure": "Departure of the logit from the stages, c, at a depth in m",
    "layering_top": "Scale of a core's layering: the part that fades with depth (kg/m³)",
    "layering_deep": "Scale of a core's layering: the part that stays (kg/m³)",
    "layering_correlation": "Correlation of a core's layering from node to node, r",
    "surface_scatter": "Further scatter at the surface, in units of τ, a",
    "fade_m": "Depth over which layering and scatter fade, ℓ (m)",
    "bias_sd": "SD of the campaigns' biases (a share of density)",
    "melt_trend": "Logit of the ice fraction",
    "melt_sd": "SD of that logit between sites of one climate",
    "melt_range_km": "Its spatial range (km)",
    "ice_layering": "Scale of the layering that ice adds",
    "ice_scatter": "Scale of the scatter that ice adds",
    "antarctic_spread": "Factor on the spread between sites in Antarctica",
}
_TERMS = {
    "level": "at −18 °C and 0.3 m w.e./yr",
    "temperature": "change per 10 K",
    "log_smb": "change per unit of log SMB",
    "rise": "change in 20 years",
}


@dataclass(frozen=True)
class ReportTable:
    """Column headings and rows. The first `words` columns are text, and the rest numbers."""

    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1


def number(value: float, decimals: int | None = None) -> str:
    """Three significant figures, or whole units up to a million; a dash for no value."""
    if not math.isfinite(value):
        return "–"
    if decimals is None and abs(value) >= 1e6:
        return tick_label(float(f"{value:.3g}"))
    if decimals is None:
        decimals = max(0, 2 - math.floor(math.log10(abs(float(f"{value:.3g}"))))) if value else 0
    return f"{value:z,.{decimals}f}".replace("-", "−")


def interval(row: Mapping[Hashable, float], name: str, decimals: int) -> str:
    """A median with its 90% interval."""
    return "{} [{}, {}]".format(*(number(row[f"{name}_{key}"], decimals) for key in LEVELS))


def answers(fit: Fit, found: pd.DataFrame) -> ReportTable:
    """The fit's `core_answers`. A dagger marks a value from below the core."""
    # A core's deepest measurement is at the middle of its last section.
    end = fit.spec.bottom_m + fit.spec.section_length / 2
    # name: (heading, decimal places, whether each core reaches it)
    columns = {
        TOP_AIR: (f"Air content to {TOP_M:g} m (m)", 2, end >= 0.95 * TOP_M),
        TOTAL: ("Air content of the whole column (m)", 1, found["air_reached"] >= 0.8),
    }
    for name, density in HORIZONS.items():
        reached = end >= found[f"{name}_median"].to_numpy()
        columns[name] = f"Depth of {density:g} kg/m³ (m)", 1, reached
        columns[age_of(name)] = "Its age (yr)", 0, reached
    for name in fit.spec.model.curve.quantities:
        columns[name] = quantity_heading(fit, name), 2, columns[TOP_AIR][2]
    records, bottom = found.to_dict("records"), fit.spec.bottom_m
    cells = [
        [
            interval(row, name, decimals) + ("" if within else "†")
            for row, within in zip(records, reaches, strict=True)
        ]
        for name, (_, decimals, reaches) in columns.items()
    ]
    names = fit.cores.table["core"]
    names = names + np.where(names.isin(fit.verdict.unexplained_cores), " (not explained)", "")
    words = {"Core": _flagged(fit, names, fit.spec.core_site)}
    if fit.spec.model.curve.uses_year:
        words["Year"] = [
            year_text(given) or (f"{year_text(taken)} (assumed)" if taken > 0 else "–")
            for given, taken in zip(fit.cores.years(), fit.spec.core_year, strict=True)
        ]
    rows = zip(*words.values(), [number(depth, 1) for depth in bottom], *cells, strict=True)
    head = [*words, "Deepest (m)", *(heading for heading, _, _ in columns.values())]
    return ReportTable(head, list(rows), len(words))


def air_change(fit: Fit, change: xr.Dataset) -> ReportTable:
    """A row for each site, from `air_by_year` for the first and the last core's year. The greatest
    loss comes first."""
    sites, years = fit.spec.sites, pd.Series(fit.cores.years()).groupby(fit.spec.core_site)
    rows = [
        [
            name,
            " to ".join(dict.fromkeys(map(year_text, own))) or "–",
            number(celsius, 1),
            *(interval(row, f"{quantity}_change", 2) for quantity in (TOP_AIR, TOTAL)),
        ]
        for name, own, celsius, row in zip(
            _flagged(fit, sites["site"], np.arange(len(sites))),
            years.agg(["min", "max"]).to_numpy(),
            sites["temperature_c"],
            change.isel(year=-1).to_dataframe().to_dict("records"),
            strict=True,
        )
    ]
    head = ["Site", "Years of its cores", "Temperature (°C)"]
    head += [f"Change in the top {TOP_M:g} m (m)", "Change in the whole column (m)"]
    order = np.argsort(change[f"{TOTAL}_change_median"].to_numpy()[:, -1], kind="stable")
    return ReportTable(head, [rows[site] for site in order], 2)


def _flagged(fit: Fit, names: pd.Series, site: NDArray[np.int64]) -> list[str]:
    late = fit.spec.sites["site"].isin(fit.verdict.sites).to_numpy()[site]
    return list(names + np.where(late & fit.verdict.trusted, " (not converged)", ""))


def main_parameters(fit: Fit) -> ReportTable:
    """The paper's Table 1."""
    head = ["Parameter", "Unit", "Mean", "Median", "SD", "5%", "95%", "Earlier estimate"]
    rows = []
    for name, row in fit.summary().iterrows():
        # The sd of a fixed parameter is rounding error.
        sd = row["sd"] if row["q05"] < row["q95"] else math.nan
        values = row["mean"], row["median"], sd, row["q05"], row["q95"], row["previous_estimate"]
        rows.append(
            [
                _PARAMETERS.get(str(name), str(name)),
                _UNITS.get(row["units"], row["units"]),
                *map(number, values),
                number(row["previous_quantile"], 2),
                number(row["r_hat"], 3),
                number(row["ess_bulk"], 0),
                number(row["ess_tail"], 0),
            ]
        )
    return ReportTable([*head, "Its quantile", "R-hat", "Bulk ESS", "Tail ESS"], rows, words=2)


def shared_parameters(fit: Fit) -> ReportTable:
    """Those of the spatial and error parameters that the model has."""
    rows, meanings = [], dict(_SHARED)
    if local_km := fit.spec.model.correlation.local_km:
        meanings["nugget"] = f"Share of their variance that has a range of {local_km:g} km"
    if "node_density" in fit.posterior.dims:
        meanings["departure"] = (
            "Departure of the logit from the stages, c, at a density of Herron-Langway's in kg/m³"
        )
    for name, known in fit.spec.variables.items():
        at_large = not {"site", "core", "campaign"} & set(known.dims)
        if known.check != "none" and at_large and name not in {*meanings, "gamma"}:
            units = f" ({known.units})" * (known.units != "1")
            meanings[name] = f"{name}, the {known.meaning}{units}"
    for name, meaning in meanings.items():
        if name not in fit.posterior:
            continue
        variable, draws = fit.posterior[name], fit.draws(name)
        for index, values in enumerate(draws.reshape(len(draws), -1).T):
            dim = variable.dims[-1]
            if variable.ndim > 2 and dim in variable.coords:
                key = variable[dim].data[index]
                key = _TERMS[key] if dim == "melt_term" else key
                label = f"{meaning}: {key:g}" if isinstance(key, float) else f"{meaning}: {key}"
            else:
                label = f"{meaning}: process {index + 1}" if draws[0].size > 1 else meaning
            rows.append([label, *map(number, np.quantile(values, [0.5, 0.05, 0.95]))])
    return ReportTable(["Parameter", "Median", "5%", "95%"], rows)


def _by_core(fit: Fit) -> pd.DataFrame:
    depth = fit.cores.measurements["depth_m"].groupby(fit.cores.core_index())
    return fit.cores.table[["core", "campaign", "lat", "lon", "temperature_c", "smb_m_we"]].assign(
        n=depth.size().to_numpy(),
        deepest=depth.max().to_numpy(),
        section=fit.cores.section_length(),
        tau=np.median(fit.draws("tau"), axis=0),
    )


def campaigns(fit: Fit) -> ReportTable:
    """A row for each campaign, with the median of its bias if the model has one."""
    bias: dict[object, list[str]] = {}
    if "campaign_bias" in fit.posterior:
        percent = 100 * np.median(fit.draws("campaign_bias"), axis=0)
        of_core = zip(fit.cores.table["campaign"], percent[fit.spec.campaigns[0]], strict=True)
        bias = {name: [number(value, 1)] for name, value in of_core}
    rows = [
        [
            campaign_label(name, fit.cores),
            *(number(count, 0) for count in (len(part), part["n"].sum())),
            number(part["deepest"].max(), 1),
            number(part["section"].median()),
            number(part["tau"].median(), 1),
            *bias.get(name, []),
        ]
        for name, part in _by_core(fit).groupby("campaign", sort=False)
    ]
    head = ["Campaign", "Cores", _rows(fit), "Deepest (m)", "Median section (m)"]
    return ReportTable([*head, f"Median {_tau(fit)}", *["Bias (%)"] * bool(bias)], rows)


def _rows(fit: Fit) -> str:
    return "Averaged sections" if averages_sections(fit) else "Measurements"


def _tau(fit: Fit) -> str:
    if fit.spec.model.curve.melts:
        return "τ at depth, for 1 m sections without ice (kg/m³)"
    return "τ at depth (kg/m³)" if "surface_scatter" in fit.posterior else "τ (kg/m³)"


def cores(fit: Fit, misfit: pd.DataFrame | None = None) -> ReportTable:
    """A row for each core, with its site's posterior medians and any `core_misfit`."""
    site = fit.spec.core_site
    table = _by_core(fit).assign(surface=np.median(fit.draws("surface_density"), axis=0)[site])
    columns = {
        "lat": ("Latitude (°)", 4),
        "lon": ("Longitude (°)", 4),
        "temperature_c": ("Temperature (°C)", 1),
        "smb_m_we": ("SMB (m w.e./yr)", 3),
        "n": (_rows(fit), 0),
        "deepest": ("Deepest (m)", 1),
        "surface": ("Surface density (kg/m³)", 0),
        "tau": (_tau(fit), 1),
    }
    names = {name: campaign_label(name, fit.cores) for name in table["campaign"].unique()}
    table["campaign"] = table["campaign"].map(names)
    words = {"core": "Core", "campaign": "Campaign"}
    if misfit is not None:
        flag = np.where(misfit["converged"], "", "not converged")
        table = table.assign(rms=misfit["rms"].to_numpy(), flag=flag)
        words["flag"], columns["rms"] = "Flag", ("RMS from site's curve (kg/m³)", 1)
    rows = [
        [*(row[name] for name in words), *(number(row[n], d) for n, (_, d) in columns.items())]
        for row in table.to_dict("records")
    ]
    return ReportTable(
        [*words.values(), *(title for title, _ in columns.values())], rows, len(words)
    )


def settings(fit: Fit, others: Sequence[Fit], map_source: str | None) -> dict[str, str]:
    """What it takes to make the fit and the page again."""
    spec, sizes = fit.spec, fit.posterior.sizes
    result = {"Model": f"{spec.model.name}: {spec.model.description}", "Prior": spec.prior.name}
    if spec.smoother.size:
        knots = ", ".join(number(knot, 1) for knot in spec.smoother.knots)
        result["Smoother"] = f"degree {spec.smoother.degree}, with knots at {knots} m"
    if isinstance(spec.prior, LayeredPrior):
        nodes = ", ".join(f"{depth:g}" for depth in spec.prior.node_depth)
        result["Layering"] = (
            f"linear between nodes at {nodes} m; t with {spec.prior.layering_dof:g} d.f."
        )
        result["Floor of the errors' scale"] = f"{spec.prior.scatter_floor:g} kg/m³"
    if spec.model.spatial:
        result["Spatial correlation"] = spec.model.correlation.name
    if spec.model.neighbours:
        result["Neighbours"] = f"{spec.model.neighbours}, in Vecchia's approximation"
    if spec.trends:
        result["Climate trends"] = "; ".join(f"{field} on {on}" for field, on, _ in spec.trends)
    result["Chains × draws"] = f"{sizes['chain']} × {sizes['draw']:,}"
    for name in ("thin", "seed", "engine", "seconds"):
        if name in fit.attrs:
            result[name.capitalize()] = str(fit.attrs[name])
    result["Versions"] = ", ".join(
        f"{name.removesuffix('_version')} {value}"
        for name, value in fit.attrs.items()
        if name.endswith("_version")
    )
    if map_source:
        result["Maps"] = map_source
    if others:
        result["Further fits"] = "; ".join(
            f"{each.spec.model.name} ({each.spec.prior.name} prior, {each.verdict.status})"
            for each in others
        )
    return result


def prior_numbers(fit: Fit) -> dict[str, str]:
    """The fields of the prior, less those that the layered model has its own for."""

    def text(value: object) -> str:
        if isinstance(value, tuple):
            return f"({', '.join(map(text, value))})"
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    prior = fit.spec.prior
    unused = _UNUSED if isinstance(prior, LayeredPrior) else ()
    shown = [each.name for each in fields(prior) if each.repr and each.name not in unused]
    return {name: text(getattr(prior, name)) for name in shown}


def references(fit: Fit) -> tuple[dict[str, list[str]], list[str]]:
    """The cores of each reference, and those that have none."""
    table = fit.cores.table
    cited: dict[str, list[str]] = {}
    given = table["reference"] if "reference" in table else [None] * len(table)
    for core, reference in zip(table["core"], given, strict=True):
        text = "" if pd.isna(reference) else str(reference).strip()
        cited.setdefault(text, []).append(core)
    uncited = cited.pop("", [])
    return cited, uncited


Table = ReportTable  # its released name
