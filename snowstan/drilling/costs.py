"""A team's limits, and what each core costs it."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from snowstan.base.errors import InputError
from snowstan.drilling.search import MOST_CORES
from snowstan.physics import Floats
from snowstan.prediction.warnings import listed
from snowstan.readers import site_column


@dataclass(frozen=True)
class Costs:
    """The options of `drill` that have these names."""

    n: int | None
    budget: float | None
    site_cost: float | None
    metre_cost: float | None

    def __post_init__(self) -> None:
        if self.n is not None and not (isinstance(self.n, Integral) and 1 <= self.n <= MOST_CORES):
            raise InputError(f"--n is {self.n!r}. Give a number of cores from 1 to {MOST_CORES}.")
        for name in "budget", "site_cost", "metre_cost":
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} is {value!r}. Give a number of 0 or more.")

    def stated(self, sites: pd.DataFrame) -> bool:
        """Whether the team has said what anything costs. If not, each core counts as 1."""
        return "cost" in sites or self.site_cost is not None or self.metre_cost is not None

    def of(self, sites: pd.DataFrame, depth: Floats) -> Floats:
        """Of cores at these sites, with depths that broadcast to (site, any)."""
        usual = float(not self.stated(sites)) if self.site_cost is None else self.site_cost
        own = site_column(sites, "cost")
        if own is None:
            own = np.full(len(sites), usual)
        elif self.site_cost is None and np.isnan(own).any():
            raise InputError(
                f"The cost of {listed(sites, np.isnan(own))} is blank. Fill it in, or give "
                "--site-cost for the sites that have none."
            )
        return np.where(np.isnan(own), usual, own)[:, None] + (self.metre_cost or 0) * depth

    def most_cores(self, sites: pd.DataFrame, depth: Floats) -> int:
        """How many of these candidates could be drilled. Refuses limits that make no plan."""
        cheapest = np.sort(self.of(sites, depth).min(axis=1))
        most = min(self.n or MOST_CORES, len(sites))
        if self.budget is None:
            if self.n is not None and self.n > len(sites):
                raise InputError(
                    f"{self.n} cores need as many candidates, not {len(sites)}. Ask for "
                    "fewer or give more; a site that is listed twice may get two cores."
                )
            return most
        if not self.stated(sites) or not cheapest.any():
            raise InputError(
                "A budget needs costs above 0. Give --site-cost, --metre-cost, or candidates with "
                "a cost column; or limit the number of cores with --n."
            )
        bought = int((cheapest.cumsum() <= self.budget * (1 + 1e-12)).sum())
        if not bought:
            raise InputError(
                f"A budget of {self.budget:g} buys no core: the cheapest, of {depth.min():g} m, "
                f"costs {cheapest[0]:g}. Raise it, or offer a shallower depth with --depths."
            )
        return min(most, bought)
