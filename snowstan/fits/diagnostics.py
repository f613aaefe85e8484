"""The one rule of convergence, and the verdict on a fit in plain words."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from snowstan.fits import unexplained
from snowstan.fits.inference_data import arviz as arviz
from snowstan.fits.mixing import rhat_and_ess, tail_ess
from snowstan.fits.residuals import ResidualCheck, in_words
from snowstan.fits.unexplained import UnexplainedCores
from snowstan.model.specification import Specification
from snowstan.model.variables import COMMON
from snowstan.physics import Floats

REPORTED = tuple(name for name, variable in COMMON.items() if variable.reported)
"""Those that every model reports. A model's parts can declare more."""
MAX_RHAT = 1.05
MIN_ESS = 100
MAX_DIVERGENT_SHARE = 0.001
MAX_LOOSE_RHAT = MAX_SECOND_RANK_RHAT = 1.1  # the second is its released name
_MOSTLY_SHARE = 0.95
# A chain with an ESS this high has explored all that it can reach.
_SETTLED_ESS = 50
_ALL_NAMED_UP_TO, _MOST_NAMED = 100, 8  # sites of a survey; and those named of a larger one


@dataclass(frozen=True)
class Convergence:
    """What a sampler needs to know, to decide whether to go on.

    Attributes
    ----------
    status : str
        As in `Verdict`.
    min_ess : float
        The minimum bulk ESS of the reported quantities.
    obstacle : str
        Why more draws cannot help, as a sentence; or nothing.
    """

    status: str
    min_ess: float
    obstacle: str


@dataclass(frozen=True)
class Verdict:
    """Whether a fit can be trusted. `status` and `trusted` judge the sampler, and `caveat` the
    model: a fit is sound only if it is `trusted` and has no `caveat`.

    Attributes
    ----------
    status : str
        "converged"; "mostly converged", which can be trusted but for `sites`; or "not converged".
    max_rhat, min_ess, median_ess : float
        R-hat and bulk ESS over the reported quantities.
    share_converged : float
        Of the reported quantities, by R-hat and bulk ESS.
    divergences : int
        How many of the kept draws diverged.
    sites : tuple of str
        Those with a quantity that has not converged.
    text : str
        All of this in plain words.
    residual_check : str
        "passed"; "failed", if intervals at cores are too narrow; or "not checked".
    unexplained_cores : tuple of str
        Those that hold ice under a model of dry firn, or lie far from their site's curve or from
        their prior.
    caveat : str
        What those two checks found, as a clause; or nothing.
    """

    status: str
    max_rhat: float
    min_ess: float
    median_ess: float
    share_converged: float
    divergences: int
    sites: tuple[str, ...]
    text: str
    residual_check: str = "not checked"
    unexplained_cores: tuple[str, ...] = ()
    caveat: str = ""

    @property
    def trusted(self) -> bool:
        """Whether the chains have converged well enough for the fit as a whole to be used."""
        return self.status != "not converged"

    def __str__(self) -> str:
        return self.text


def is_reported(rows: pd.DataFrame, spec: Specification | None = None) -> pd.Series:
    """Which quantities of a `table` are reported. The rest are only checked loosely."""
    declared = spec.variables if spec else COMMON
    loose = [name for name, variable in declared.items() if variable.check == "loose"]
    return ~rows["variable"].isin(loose)


def lagging(rows: pd.DataFrame, spec: Specification | None = None) -> pd.Series:
    """Which quantities have not converged, from their `variable`, `r_hat` and `ess_bulk`."""
    good = (rows["r_hat"] <= MAX_RHAT) & (rows["ess_bulk"] >= MIN_ESS)
    return ~good.where(is_reported(rows, spec), ~(rows["r_hat"] > MAX_LOOSE_RHAT))


def table(spec: Specification, posterior: xr.Dataset) -> pd.DataFrame:
    """A row for each quantity that the model has checked and does not hold fixed: first those that
    are reported."""
    checked = [
        name
        for check in ("reported", "loose")
        for name, variable in spec.variables.items()
        if variable.check == check and name in posterior
    ]
    site_of_core = dict(
        zip(spec.cores.table["core"], spec.sites["site"].iloc[spec.core_site], strict=True)
    )
    parts = []
    for name in checked:
        variable = posterior[name]
        values = _flat(variable)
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
            not spec.model.spatial and name not in ("tau", "nu") and np.ptp(values, 1).max() == 0
        )
        if not fixed:
            parts.append(pd.DataFrame(part))
    return pd.concat(parts).set_index("quantity")


def with_tail_ess(rows: pd.DataFrame, posterior: xr.Dataset) -> pd.DataFrame:
    """A `table` with `ess_tail`, which the rule does not need and a saved table may lack."""
    if "ess_tail" in rows:
        return rows
    tails = [tail_ess(_flat(posterior[name])) for name in rows["variable"].unique()]
    return rows.assign(ess_tail=np.concatenate(tails))


def _flat(variable: xr.DataArray) -> Floats:
    return variable.to_numpy().reshape(*variable.shape[:2], -1)


def _status(spec: Specification, rows: pd.DataFrame, sample_stats: xr.Dataset) -> str:
    late, reported = lagging(rows, spec), is_reported(rows, spec)
    shared = late & reported & (rows["site"] == "")
    if (~late[reported]).mean() < _MOSTLY_SHARE or _too_divergent(sample_stats) or shared.any():
        return "not converged"
    return "mostly converged" if late.any() else "converged"


def _too_divergent(sample_stats: xr.Dataset) -> bool:
    return bool(sample_stats["diverging"].to_numpy().mean() > MAX_DIVERGENT_SHARE)


def assess(
    spec: Specification, rows: pd.DataFrame, posterior: xr.Dataset, sample_stats: xr.Dataset
) -> Convergence:
    """Whether the draws behind a `table` have converged, and whether more of them could help."""
    obstacle = ""
    if posterior.sizes["chain"] < 2:
        obstacle = "More draws cannot show that a single chain has converged."
    elif _too_divergent(sample_stats):
        obstacle = "More draws cannot mend divergences."
    elif apart := _in_separate_modes(rows, posterior):
        obstacle = (
            f"The chains have settled in separate modes of {apart}, so more draws cannot bring "
            "them together."
        )
    minimum = rows["ess_bulk"][is_reported(rows, spec)].min()
    return Convergence(_status(spec, rows, sample_stats), float(minimum), obstacle)


def _in_separate_modes(rows: pd.DataFrame, posterior: xr.Dataset) -> str:
    """A quantity in which each chain mixes by itself, though the central 90% of two of them do not
    meet. Chains that are only slow wander, and so have a low ESS of their own."""
    suspect = rows["r_hat"] > MAX_LOOSE_RHAT
    for name in rows["variable"][suspect].unique():
        own = suspect[rows["variable"] == name]
        values = _flat(posterior[name])[..., own.to_numpy()]
        low, high = np.quantile(values, [0.05, 0.95], axis=1)
        settled = np.all([rhat_and_ess(chain[None])[1] >= _SETTLED_ESS for chain in values], axis=0)
        if (apart := settled & (low.max(axis=0) > high.min(axis=0))).any():
            return str(own.index[own][apart][0])
    return ""


def judge(
    spec: Specification,
    rows: pd.DataFrame,
    sample_stats: xr.Dataset,
    residuals: ResidualCheck | None,
    cores: UnexplainedCores | None = None,
    stopped_because: str = "",
) -> Verdict:
    """The verdict on a `table`, and on the residuals and the cores if they could be checked."""
    status = _status(spec, rows, sample_stats)
    late, loose = lagging(rows, spec), ~is_reported(rows, spec)
    unmixed, rows, good = rows["variable"][loose & late].unique(), rows[~loose], ~late[~loose]
    bad, diverging = rows[~good], sample_stats["diverging"].to_numpy()
    sites = tuple(dict.fromkeys(bad["site"][bad["site"] != ""]))
    shared = [*bad.index[bad["site"] == ""], *unmixed]
    too_divergent = _too_divergent(sample_stats)
    worst, minimum, median = rows["r_hat"].max(), rows["ess_bulk"].min(), rows["ess_bulk"].median()

    misfit, named = unexplained.in_words(spec, cores) if cores else ("", [])
    narrow, evidence = "", ""
    if residuals and residuals.failed:
        narrow, evidence = in_words(spec, residuals, icy=bool(cores and cores.icy))
    flaw = ", and ".join(filter(None, [misfit, narrow]))
    if status == "not converged":
        lines = ["This fit has not converged and cannot be trusted."]
    elif status == "mostly converged":
        trust = f", but {flaw}." if flaw else ". It can be trusted except for what is named here."
        lines = [f"This fit has mostly converged{trust}"]
    else:
        trust = f", but {flaw}." if flaw else " and can be trusted."
        lines = [f"This fit has converged{trust}"]
    lines += named
    if rows["r_hat"].isna().all():
        lines.append("Convergence cannot be judged without two or more chains of several draws.")
        sites = ()
    else:
        lines.append(
            f"{good.sum():,} of {len(rows):,} reported quantities have R-hat at most {MAX_RHAT} "
            f"and bulk ESS of {MIN_ESS} or more. The worst R-hat is {worst:.3f}; the minimum ESS "
            f"is {minimum:,.0f} and the median {median:,.0f}. {diverging.sum():,} of "
            f"{diverging.size:,} draws diverged."
        )
        lines += _details(spec, bad, sites, shared, too_divergent, stopped_because)
    if residuals is None and len(spec.cores.measurements):
        evidence = "The residuals were not checked, as snowstan cannot compute this program's."
    text = "\n".join(filter(None, [*lines, evidence]))
    numbers = float(worst), float(minimum), float(median), float(good.mean())
    checked = "not checked" if residuals is None else "failed" if narrow else "passed"
    names = cores.names if cores else ()
    return Verdict(status, *numbers, int(diverging.sum()), sites, text, checked, names, flaw)


def caution_on_E(spec: Specification) -> str:
    """What goes with any E or A of this fit; nothing, if all sites share them."""
    if not spec.model.spatial:
        return ""
    if spec.prior.holds_log_A:
        return (
            "A prior on log A, as in the paper, can pull E and A far below their true values at "
            "the sites, and push the regional E too high, however well the fit converges. Use k, "
            "which is what a core measures."
        )
    regional = "Only the regional E is informed, and weakly, by differences between sites."
    if any(field.startswith("log_k") and on == "temperature" for field, on, _ in spec.trends):
        regional = "So is the regional E, for which this fit's trend of k in temperature stands in."
    return (
        "A core has one temperature, so it measures k and cannot tell E from A: a site's E is "
        f"little more than its prior. {regional}"
    )


def _unconverged_sites(spec: Specification, bad: pd.DataFrame, sites: tuple[str, ...]) -> str:
    def named(which: Sequence[str]) -> str:
        kinds = bad[bad["site"].isin(which)].groupby("site")["variable"].unique()
        return "; ".join(f"{site} ({', '.join(kinds[site])})" for site in which)

    if len(spec.sites) <= _ALL_NAMED_UP_TO or len(sites) <= _MOST_NAMED:
        return f"Sites that have not converged: {named(sites)}."
    worst = bad.sort_values("r_hat", ascending=False, kind="stable")["site"].unique()
    return (
        f"{len(sites):,} of {len(spec.sites):,} sites have not converged. The {_MOST_NAMED} with "
        f"the worst R-hat: {named(list(worst[:_MOST_NAMED]))}. `snowstan summary --json` lists "
        "them all, as does `fit.verdict.sites`."
    )


def _details(
    spec: Specification,
    bad: pd.DataFrame,
    sites: tuple[str, ...],
    shared: list[str],
    diverged: bool,
    stopped_because: str,
) -> list[str]:
    lines = []
    if len(sites) == len(spec.sites):
        counts = bad["variable"][bad["site"] != ""].value_counts(sort=False)
        among = ", ".join(f"{count} of {name}" for name, count in counts.items())
        lines.append(f"Every site has values that have not converged: {among}.")
    elif sites:
        lines.append(_unconverged_sites(spec, bad[bad["site"] != ""], sites))
    if shared:
        lines.append(f"Shared parameters that have not converged: {', '.join(shared)}.")
    if sites and set(bad["variable"]) <= {"E", "gamma"}:
        lines.append(
            "Surface density, k and the critical densities have converged at every site, so the "
            "fitted curves hold. Do not use A or E, or predict far from the cores' temperatures."
        )
    if diverged:
        lines.append("Divergences mean that part of the posterior was missed.")
    if stopped_because:
        lines.append(stopped_because)
    elif lines:
        advice = "Fit again with more draws"
        lines.append(
            advice + (", or with the reference prior." if spec.prior.name == "paper" else ".")
        )
    return lines
