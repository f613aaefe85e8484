"""Which cores of a large survey the report draws one by one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from snowstan.fits.diagnostics import lagging
from snowstan.fits.result import Fit


@dataclass(frozen=True)
class Group:
    """Some cores by name, and the rule that chose them."""

    title: str
    rule: str
    cores: list[str]


def select(fit: Fit, misfit: pd.DataFrame) -> list[Group]:
    """At most 60 cores, none twice, given the fit's `core_misfit`."""
    rows, site = fit.diagnostics, fit.spec.sites["site"].iloc[fit.spec.core_site]
    rhat = rows[lagging(rows)].groupby("site")["r_hat"].max().reindex(site).to_numpy()
    table = misfit.assign(
        core=fit.cores.table["core"].to_numpy(),
        campaign=fit.cores.table["campaign"].to_numpy(),
        depth=fit.spec.bottom_m,
        r_hat=rhat,
    )
    campaign = table.groupby("campaign")["rms"]
    table = table.assign(
        size=campaign.transform("size"), unusual=np.abs(table["rms"] - campaign.transform("median"))
    )
    groups: list[Group] = []

    def left() -> pd.DataFrame:
        return table[~table["core"].isin([core for group in groups for core in group.cores])]

    def add(title: str, rule: str, chosen: pd.DataFrame) -> None:
        if len(chosen):
            groups.append(Group(title, rule, list(chosen["core"])))

    add(
        "The worst fitted cores",
        "Those furthest from their sites' curves, by RMS, the worst first.",
        left().nlargest(20, "rms"),
    )
    add(
        "Cores whose sites have not converged",
        "Of those not drawn above, the worst R-hat first.",
        left().query("not converged").nlargest(10, "r_hat"),
    )
    add("The deepest cores", "Of those not drawn above.", left().nlargest(10, "depth"))
    add(
        "A typical core of each campaign",
        "The one nearest its campaign's median RMS, for up to 20 campaigns, the largest first.",
        left().sort_values("unusual").drop_duplicates("campaign").nlargest(20, "size"),
    )
    return groups
