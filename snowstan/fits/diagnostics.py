"""Convergence: the numbers, and what they mean in plain words."""

import itertools
import warnings
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd
import xarray as xr

from snowstan.model.specification import Specification
from snowstan.physics import Floats

REPORTED = ("surface_density", "k", "E", "critical_density", "tau", "gamma", "nu")
MAX_RHAT = 1.05
MIN_ESS = 100
MAX_DIVERGENT_SHARE = 0.001
_MOSTLY_SHARE = 0.95
_SPATIAL = ("range_km", "nugget", "beta_range_km", "beta_nugget")


@dataclass(frozen=True)
class Verdict:
    """Whether a fit can be trusted.

    Attributes:
        status: "converged"; "mostly converged", which can be trusted but for `sites`; or
            "not converged".
        share_converged: Of the reported quantities, by R-hat and bulk ESS.
        sites: Those with a quantity that has not converged.
        text: The same in plain words.
    """

    status: str
    max_rhat: float
    min_ess: float
    median_ess: float
    share_converged: float
    divergences: int
    sites: tuple[str, ...]
    text: str

    @property
    def trusted(self) -> bool:
        """Whether the fit as a whole may be used."""
        return self.status != "not converged"

    def __str__(self) -> str:
        return self.text


def arviz() -> ModuleType:
    """ArviZ, which is slow to import, without the notice that 0.23 gives of its successor."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def rhat_and_ess(draws: Floats) -> tuple[Floats, Floats]:
    """Rank-normalised split R-hat and bulk ESS of each quantity in (chain, draw, quantity).
    They are NaN for a constant, and with too few chains or draws to tell."""
    rhat, ess = np.full((2, draws.shape[2]), np.nan)
    varies = np.ptp(draws, axis=(0, 1)) > 0
    if draws.shape[1] >= 4 and varies.any():
        data = xr.Dataset({"x": (("chain", "draw", "i"), draws[..., varies].astype(float))})
        with np.errstate(divide="ignore", invalid="ignore"):
            ess[varies] = arviz().ess(data, method="bulk")["x"].to_numpy()
            if len(draws) > 1:
                rhat[varies] = arviz().rhat(data)["x"].to_numpy()
    return rhat, ess


def table(spec: Specification, posterior: xr.Dataset) -> pd.DataFrame:
    """A row for each reported quantity that the model does not hold fixed, range and nugget."""
    site_of_core = dict(
        zip(spec.cores.table["core"], spec.sites["site"].iloc[spec.core_site], strict=True)
    )
    parts = []
    for name in (name for name in (*REPORTED, *_SPATIAL) if name in posterior):
        variable = posterior[name]
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        dims = variable.dims[2:]
        keys = list(itertools.product(*(variable[d].data for d in dims)))
        rhat, ess = rhat_and_ess(values)
        part = {
            "quantity": [f"{name}[{', '.join(map(str, key))}]" if key else name for key in keys],
            "variable": name,
            "site": [site_of_core[key[0]] if {"site", "core"} & {*dims} else "" for key in keys],
            "r_hat": rhat,
            "ess_bulk": ess,
        }
        # Only the published baseline fixes parameters. Elsewhere a constant is a stuck sampler.
        fixed = (
            spec.model.n_factors == 0 and name not in ("tau", "nu") and np.ptp(values, 1).max() == 0
        )
        if not fixed:
            parts.append(pd.DataFrame(part))
    return pd.concat(parts).set_index("quantity")


def judge(spec: Specification, rows: pd.DataFrame, sample_stats: xr.Dataset) -> Verdict:
    """The verdict on a `table`."""
    # Ranges and nuggets mix slowest, and predictions feel only a gross disagreement about them.
    spatial = rows["variable"].isin(_SPATIAL)
    unmixed, rows = rows["variable"][spatial & (rows["r_hat"] > 1.1)].unique(), rows[~spatial]
    good = (rows["r_hat"] <= MAX_RHAT) & (rows["ess_bulk"] >= MIN_ESS)
    bad, diverging = rows[~good], sample_stats["diverging"].to_numpy()
    sites = tuple(dict.fromkeys(bad["site"][bad["site"] != ""]))
    shared = [*bad.index[bad["site"] == ""], *unmixed]
    too_divergent = diverging.mean() > MAX_DIVERGENT_SHARE
    worst, least, median = rows["r_hat"].max(), rows["ess_bulk"].min(), rows["ess_bulk"].median()

    if good.mean() < _MOSTLY_SHARE or too_divergent or (bad["site"] == "").any():
        status, lines = "not converged", ["This fit has not converged and cannot be trusted."]
    elif sites or shared:
        status = "mostly converged"
        lines = ["This fit has mostly converged. It can be trusted except for what is named here."]
    else:
        status, lines = "converged", ["This fit has converged and can be trusted."]
    if rows["r_hat"].isna().all():
        lines.append("Convergence cannot be judged without two or more chains of several draws.")
        sites = ()
    else:
        lines.append(
            f"{good.sum():,} of {len(rows):,} reported quantities have R-hat at most {MAX_RHAT} "
            f"and bulk ESS of {MIN_ESS} or more. The worst R-hat is {worst:.3f}; the least ESS is "
            f"{least:,.0f} and the median {median:,.0f}. {diverging.sum():,} of "
            f"{diverging.size:,} draws diverged."
        )
        lines += _details(spec, bad, sites, shared, too_divergent)
    if caution := caution_on_E(spec):
        lines.append(caution)
    numbers = float(worst), float(least), float(median), float(good.mean()), int(diverging.sum())
    return Verdict(status, *numbers, sites, "\n".join(lines))


def caution_on_E(spec: Specification) -> str:
    """What goes with any E or A of this fit; nothing, under most priors."""
    if not spec.prior.holds_log_A or spec.model.n_factors == 0:
        return ""
    return (
        "A prior on log A, as in the paper, can pull E and A far below their true values at the "
        "sites, and push the regional E too high, however well the fit converges. Take those from "
        "a fit with the reference prior."
    )


def _details(
    spec: Specification,
    bad: pd.DataFrame,
    sites: tuple[str, ...],
    shared: list[str],
    diverged: bool,
) -> list[str]:
    lines = []
    if len(sites) == len(spec.sites):
        counts = bad["variable"][bad["site"] != ""].value_counts(sort=False)
        among = ", ".join(f"{count} of {name}" for name, count in counts.items())
        lines.append(f"Every site has values that have not converged: {among}.")
    elif sites:
        kinds = bad.groupby("site")["variable"].unique()
        named = (f"{site} ({', '.join(kinds[site])})" for site in sites)
        lines.append(f"Sites that have not converged: {'; '.join(named)}.")
    if shared:
        lines.append(f"Shared parameters that have not converged: {', '.join(shared)}.")
    if sites and set(bad["variable"]) <= {"E", "gamma"}:
        lines.append(
            "Surface density, k and the critical densities have converged at every site, so the "
            "fitted curves hold. Do not use A or E, or predict far from the cores' temperatures."
        )
    if diverged:
        lines.append("Divergences mean that part of the posterior was missed.")
    if lines:
        advice = "Fit again with more draws"
        lines.append(
            advice + (", or with the reference prior." if spec.prior.name == "paper" else ".")
        )
    return lines
