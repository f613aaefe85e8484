"""Fully labelled fits of any model to any cores, with made-up draws, for figures and reports."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from built_fits import spatial_variables

from snowstan import physics
from snowstan.fits import fitting
from snowstan.model import likelihood
from snowstan.model.melt import usual_melt
from snowstan.model.specification import specify

ODD_NAME = "<b>$x_1"
# As mathematics this would raise, and a legend would skip it.
ODD_CAMPAIGN = r"_<i>$\oops$"


def shaped_fit(cores, model, chains=2, draws=20, trends=False):
    """A fit that has just the variables which that model's program gives."""
    total, rng = chains * draws, np.random.default_rng(1)
    if model in ("layered_svsd", "melt_svsd"):
        spec, values = _layered(cores, model, total, rng)
    else:
        spec, values = spatial_variables(SimpleNamespace(cores=cores), model, True, trends, total)
    if model == "herron_langway":
        values["gamma"][:] = physics.herron_langway_gamma(spec.prior.inv_reference_temperature)
        values["theta"][:] = values["gamma"][0, physics.GAMMA_OF_FIELD]
        del values["nugget"]
    if not spec.smoother.size:
        del values["beta_nugget"]
    if model != "svsd_normal":
        values["nu"] = rng.uniform(5, 7, total)
    celsius, smb = spec.sites["temperature_c"].to_numpy(), spec.sites["smb_m_we"].to_numpy()
    state = physics.arrhenius_shift(values["theta"], spec.cooling(celsius))
    values |= physics.site_parameters(state, celsius + 273.15, smb)
    values["tau"] = rng.uniform(9, 11, values["tau"].shape)
    values |= {"lp__": rng.normal(size=total), "divergent__": np.arange(total) == 1}
    parts = [{name: v[chain::chains] for name, v in values.items()} for chain in range(chains)]
    fit = fitting.assemble(spec, parts, {"seed": 1})
    sums = sum(part.sum(axis=1) for _, part in likelihood.pointwise(spec, fit.posterior))
    fit.sample_stats["total_log_likelihood"] = ("chain", "draw"), sums.reshape(chains, draws)
    return fit


def _layered(cores, model, total, rng):
    spec = specify(cores, model)
    values = spatial_variables(SimpleNamespace(cores=cores), "svsd", True, False, total)[1]
    typical = spec.prior.typical() | {"eta": -0.5}
    values |= {name: value * rng.uniform(0.9, 1.1, total) for name, value in typical.items()}
    for name, size, sd in [
        ("trend", len(spec.trends), 0.02),
        ("departure", len(spec.prior.node_depth), 0.02),
        ("campaign_bias", len(spec.campaigns[1]), 0.01),
        ("layering", spec.model.errors.own_sizes(spec).sum(), 10),
    ]:
        values[name] = sd * (rng.normal(size=size) + rng.normal(0, 0.3, (total, size)))
    if spec.model.curve.melts:
        del values["eta"]
        values["melt_trend"] = rng.normal([-1, 4, -1, 1], 0.1, (total, 4))
        values["melt_anomaly"] = rng.normal(0, 0.1, (total, len(spec.sites)))
        climate = spec.sites[["temperature_c", "smb_m_we"]].to_numpy().T[..., None]
        values["melt"] = usual_melt(values, *climate).T + values["melt_anomaly"]
    return spec, values


def changed(cores, **columns):
    """The cores with other values in their table."""
    return replace(cores, table=cores.table.assign(**columns))


def oddly_named(fit):
    """The fit with its first core, and that core's campaign, named like markup."""
    core, campaign = fit.cores.table.loc[0, ["core", "campaign"]]
    names = {core: ODD_NAME, campaign: ODD_CAMPAIGN}
    table, rows = fit.cores.table.replace(names), fit.cores.measurements.replace(names)
    table["reference"] = ['Simulated <script>alert("x")</script>'] + [None] * (len(table) - 1)
    coords = {
        dim: [names.get(name, name) for name in fit.posterior[dim].data]
        for dim in ("core", "site", "campaign")
    }
    spec = replace(fit.spec, cores=replace(fit.cores, table=table, measurements=rows))
    return replace(fit, spec=spec, posterior=fit.posterior.assign_coords(coords))
