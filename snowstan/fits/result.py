"""`Fit`: the draws of a model, with all that is needed to use them."""

import html
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

import snowstan
from snowstan.base.errors import InputError
from snowstan.base.resources import builtin_path
from snowstan.fits import (
    diagnostics,
    hierarchical_means,
    inference_data,
    residuals,
    storage,
    unexplained,
)
from snowstan.fits.diagnostics import Convergence, Verdict
from snowstan.model import likelihood
from snowstan.model.parts import StackedDraws
from snowstan.model.priors import REGIONS
from snowstan.model.specification import Specification
from snowstan.physics import Floats
from snowstan.readers.cores import Cores
from snowstan.readers.formats.sources import Source


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. Get one from `snowstan.fit` or `snowstan.load`.

    Attributes
    ----------
    spec : Specification
        The cores, the model and the prior.
    posterior, sample_stats : xarray.Dataset
        As ArviZ lays them out, with `units` attributes.
    attrs : dict
        The seed, the engine, the versions and the Stan text that made it.

    Examples
    --------
    >>> fit = snowstan.load("builtin:greenland")
    >>> fit.verdict.trusted
    True
    >>> fit.posterior["surface_density"].attrs["units"]
    'kg m-3'
    """

    spec: Specification
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    attrs: dict[str, Any]

    def __repr__(self) -> str:
        count = {dim: f"{n} {dim}{'s' * (n != 1)}" for dim, n in self.posterior.sizes.items()}
        return (
            f"<Fit of {self.spec.model.name} ({self.spec.prior.name} prior) to "
            f"{count['core']} at {count['site']}: {count['chain']} of {count['draw']}>"
        )

    def _repr_html_(self) -> str:
        headline, *details = map(html.escape, self.verdict.text.split("\n"))
        caution = html.escape(diagnostics.caution_on_E(self.spec))
        table = self.summary()[["units", "median", "q05", "q95", "r_hat", "ess_bulk"]]
        cells = table.rename_axis(None).to_html(float_format=hierarchical_means.number, na_rep="-")
        return (
            f"<div><p>{html.escape(repr(self)[1:-1])}</p><p><b>{headline}</b></p>"
            + "".join(f"<p>{line}</p>" for line in details)
            + f"<details><summary>Hierarchical means</summary>{cells}<p>{caution}</p></details>"
            + "</div>"
        )

    @property
    def cores(self) -> Cores:
        """The fitted cores, with averaged sections if the model averages them."""
        return self.spec.cores

    def summary(self) -> pd.DataFrame:
        """The paper's Table 1: the hierarchical means, and where earlier estimates fall in them.

        Returns
        -------
        DataFrame
            A row per parameter, with its `units`, quantiles, R-hat and ESS. Cores say little of E
            and A, for the reason in `attrs["caution"]`.

        Examples
        --------
        >>> snowstan.load("builtin:greenland").summary().loc["surface_density", "units"]
        'kg/m3'
        """
        table = hierarchical_means.table(self.spec, self.posterior)
        table.attrs["caution"] = diagnostics.caution_on_E(self.spec)
        return table

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat, bulk ESS and tail ESS, a row for each reported quantity."""
        return self._with_tails[diagnostics.is_reported(self._with_tails, self.spec)]

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return diagnostics.table(self.spec, self.posterior)

    @cached_property
    def _with_tails(self) -> pd.DataFrame:
        return diagnostics.with_tail_ess(self._convergence, self.posterior)

    @cached_property
    def convergence(self) -> Convergence:
        """Whether the chains have converged, and whether more draws could help."""
        return diagnostics.assess(self.spec, self._convergence, self.posterior, self.sample_stats)

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the fit can be trusted; `str` gives it in plain words."""
        parts = self.spec, self._convergence, self.sample_stats
        stopped = self.attrs.get("stopped_because", "")
        return diagnostics.judge(*parts, self.residual_check, self.unexplained_cores, stopped)

    @cached_property
    def unexplained_cores(self) -> unexplained.UnexplainedCores | None:
        """The cores that the verdict names, by kind, with their departures in kg/m³. None for a fit
        with no measurements, or whose residuals cannot be checked."""
        if self.cores.measurements.empty or self.residual_check is None:
            return None
        return unexplained.find(self.spec, self.posterior)

    @cached_property
    def residual_check(self) -> residuals.ResidualCheck | None:
        """Whether the residuals correlate along depth, or change in size with it. None for a fit
        whose curve and errors snowstan does not have. A built-in fit keeps what was found."""
        rows = self.cores.measurements
        if not len(rows):
            kept = self.attrs.get("residual_check")
            return residuals.ResidualCheck(**json.loads(kept)) if kept else None
        try:
            if not self.spec.model.shipped:
                self.check_reproducible()
            values = residuals.standardised(self.spec, self.posterior)
        except InputError:
            return None
        if not np.isfinite(values).all():
            return None
        return residuals.check(values, rows["core"], rows["depth_m"].to_numpy())

    def draws(self, name: str, absent: float | None = None) -> Floats:
        """A variable of the posterior, with its chains joined.

        Parameters
        ----------
        name : str
            The variable, whose `units` attribute is in `posterior`.
        absent : float, optional
            The value of every draw if the model has no such variable.

        Returns
        -------
        ndarray
            With the draws on its first axis.

        Raises
        ------
        KeyError
            If there is no such variable, and no `absent`.
        """
        if absent is not None and name not in self.posterior:
            return np.full(self.sample_stats["lp"].size, absent, dtype=float)
        return StackedDraws(self.posterior)[name]

    def require_measurements(self, purpose: str = "This") -> None:
        """Refuse a fit that holds no measurements.

        Parameters
        ----------
        purpose : str
            What needs them. It starts the message.

        Raises
        ------
        InputError
            For a built-in fit.
        """
        self.cores.require_measurements(purpose)

    def log_likelihood(self) -> Iterator[tuple[slice, Floats]]:
        """The pointwise log likelihood, in chunks so that it need not fit in memory.

        Returns
        -------
        iterator of (slice, ndarray)
            Rows of the measurements, and their values shaped (chain, draw, row). Densities are in
            g/cm³, as in the paper's WAIC.

        Raises
        ------
        InputError
            For a built-in fit, or a program whose likelihood is not the one that it declares.
        """
        self.require_measurements("The log likelihood")
        return self._log_likelihood()

    def _log_likelihood(self) -> Iterator[tuple[slice, Floats]]:
        self.check_reproducible()
        shape = (self.posterior.sizes["chain"], self.posterior.sizes["draw"], -1)
        for rows, values in likelihood.pointwise(self.spec, self.posterior):
            yield rows, values.reshape(shape)

    def to_arviz(self, draws: int | None = None, seed: int = 0) -> Any:
        """The fit as the installed ArviZ takes it, for `az.summary`, `az.loo` and its plots.

        Parameters
        ----------
        draws : int, optional
            How many to keep over all the chains, evenly spaced. Each costs 8 bytes a measurement.
            By default all are kept, or as many as come to 250 MB.
        seed : int
            Of the posterior predictive draws.

        Returns
        -------
        arviz.InferenceData, or from ArviZ 1 an xarray.DataTree
            The saved groups, with `log_likelihood` and `posterior_predictive` for `density_kg_m3`.
            The first is of densities in g/cm³, so −2 times the elpd of `az.loo` is the `loo` of
            `compare`. The second measures each fitted core again, with its own layering. A built-in
            fit has no measurements, and so neither group.

        Raises
        ------
        InputError
            For fewer draws than chains, or a program whose likelihood is not the one it declares.

        Examples
        --------
        >>> data = snowstan.load("builtin:greenland").to_arviz(draws=100)
        >>> data.posterior.sizes["chain"], data.posterior.sizes["draw"]
        (4, 25)
        """
        self.check_reproducible()
        return inference_data.convert(self.spec, self.posterior, self.sample_stats, draws, seed)

    def check_reproducible(self) -> None:
        """Check that this package's curves and errors are the Stan program's.

        Raises
        ------
        InputError
            If their log likelihood is not the one that the program gave.
        """
        if self.cores.measurements.empty and self.spec.model.shipped:
            return
        if self._likelihood_gap > 0.05 + 2e-5 * len(self.cores.measurements):
            raise InputError(
                f"The log likelihood of {self.spec.model.name} differs by "
                f"{self._likelihood_gap:.3g} from the one that snowstan computes, so its Stan "
                "program has another mean curve or error distribution, and predictions or WAIC "
                "from here would be wrong. Declare them, as in snowstan.variant(path, curve=..., "
                "errors=...), or compute those in its generated quantities."
            )

    @property
    def correlation_doubt(self) -> str:
        """Why kriging this fit may be wrong, or nothing."""
        model, found = self.spec.model, self.attrs.get("correlation_check")
        if model.shipped or not model.spatial or found == "passed":
            return ""
        how = "does not follow" if found else "was not checked against"
        return (
            f"The Stan program of {model.name} {how} the {model.correlation.name} correlation and "
            "the mean of theta with which snowstan kriges. If it has its own, predictions away "
            "from the cores are wrong. Declare it, and fit again: snowstan.variant(path, "
            "correlation=snowstan.Correlation(name, decay))."
        )

    @cached_property
    def _likelihood_gap(self) -> float:
        last = {"draw": [-1]}
        parts = likelihood.pointwise(self.spec, self.posterior.isel(last))
        ours = sum(values.sum(axis=1) for _, values in parts)
        theirs = self.sample_stats["total_log_likelihood"].isel(last).to_numpy().ravel()
        return float(np.nan_to_num(np.abs(ours - theirs), nan=np.inf).max())

    def predict(self, sites: Source | Cores, depths: ArrayLike, **options: Any) -> xr.Dataset:
        """Density at sites and depths. This is `snowstan.predict` with this fit.

        Parameters
        ----------
        sites : path or table
            What `read_sites` takes.
        depths : array_like
            In m.
        **options
            Those of `snowstan.predict`.

        Returns
        -------
        xarray.Dataset
            In kg/m³, by site and depth.

        Raises
        ------
        InputError
            If the sites cannot be read, or have no climate.
        """
        return snowstan.predict(self, sites, depths, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `snowstan.load` and `arviz.from_netcdf` open.

        Parameters
        ----------
        path : path
            A file that is there already is replaced only by a whole new one.
        """
        parts = self.spec, self.posterior, self.sample_stats, self.attrs
        storage.write(path, *parts, self._with_tails)


class EitherIceSheet(Fit):
    """The fit `builtin`, which stands for a built-in fit until sites or a region tell which."""

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return "<The built-in fit of whichever ice sheet it is asked about>"

    def _repr_html_(self) -> str:
        return html.escape(repr(self))

    def __getattr__(self, name: str) -> NoReturn:
        if name not in {field.name for field in fields(Fit)}:
            raise AttributeError(name)
        raise InputError(
            "The fit `builtin` takes its ice sheet from sites or a region, and there are none "
            "here. Name builtin:greenland or builtin:antarctica."
        )


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a saved or a built-in fit. This needs no CmdStan, and runs nothing that is in the file.

    Parameters
    ----------
    path : path or str
        A file from `Fit.save`; "builtin:greenland" or "builtin:antarctica"; or "builtin", for
        whichever of those the sites of a prediction call for.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the file is missing, damaged, no fit, or from a later version of snowstan.

    Examples
    --------
    >>> snowstan.load("builtin:antarctica").attrs["builtin"]
    'builtin:antarctica'
    """
    if os.fspath(path) == "builtin" and not os.path.isfile(path):
        return EitherIceSheet()
    if (name := os.fspath(path)).startswith("builtin:") and not os.path.exists(name):
        if (region := name.removeprefix("builtin:").lower()) not in REGIONS:
            known = " or ".join(f"builtin:{each}" for each in REGIONS)
            raise InputError(f"There is no built-in fit {name}. Choose {known}.")
        path = builtin_path(f"{region}.nc")
    spec, posterior, sample_stats, attrs, convergence = storage.read(path)
    fit = Fit(spec, posterior, sample_stats, attrs)
    if convergence is not None:
        vars(fit)["_convergence"] = convergence  # a second's work, which every command needs
    return fit
