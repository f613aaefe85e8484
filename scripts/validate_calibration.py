"""Simulation-based calibration: do predicted intervals hold the truth as often as they say?

    python scripts/validate_calibration.py --out DIR [--surveys 150] [--model melt_svsd]

Each simulated survey takes every parameter from the prior that is then fitted, so correct code
covers at the nominal rate. Finished surveys are kept in DIR, and a second run carries on from them.
The surveys of melt_svsd are warmer, and its dry and icy sites are scored apart.
"""

import argparse
import hashlib
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, stats

import snowstan
from snowstan.base.files import atomic_write
from snowstan.model.layered_prior import LayeredPrior
from snowstan.model.parts import as_draws
from snowstan.model.simulation import draw_effects, draw_measurements
from snowstan.model.specification import Specification, specify
from snowstan.physics import ICE_DENSITY, Floats
from snowstan.physics.geometry import distance_km
from snowstan.physics.melt import melt_is_likely
from snowstan.readers.cores import Cores

MODELS = ("smoothed_svsd", "layered_svsd", "melt_svsd")
TARGET = (86, 94)
DEPTHS = np.array([0.0, 1, 4, 10, 20, 40, 70])
# Campaign, section length and depth in m. The paper's exponent of section length is so steep that
# it gives a believable scatter only near 1 m, so the short sections are all of one length.
_LONG, _SHORT = "simulated-long", "simulated-short"
CORES = [(_LONG, 0.9, 22), (_LONG, 1.0, 42), (_LONG, 1.2, 73), *[(_SHORT, 0.25, 5)] * 3]
NEW_SITES_KM = (1, 5, 30, 100, 200, 300, 400, 600)
_SIDE_KM, _KM_IN_DEGREE = 600, 111.2
_MOST_DENSITY = 2000
_VARIABLES = ("gamma", "trend", "departure", "range_km", "nugget", "nu", "tau", "sigma_tau", "eta")
_VARIABLES += ("sigma_beta", "beta_range_km", "beta_nugget", "campaign_bias", "bias_sd", "layering")
_VARIABLES += ("layering_top", "layering_deep", "layering_correlation", "surface_scatter", "fade_m")
_VARIABLES += ("melt_trend", "melt_sd", "melt_range_km", "ice_layering", "ice_scatter")
_VARIABLES += ("antarctic_spread",)

Draw = dict[str, Any]


def layout(rng: np.random.Generator, melts: bool = False) -> tuple[Cores, pd.DataFrame]:
    """Cores with no densities yet, of which the first and last share a site; and new sites, each so
    far from one of the cores."""
    fitted = rng.uniform(0, _SIDE_KM, (len(CORES), 2))
    angle = rng.uniform(0, 2 * np.pi, len(NEW_SITES_KM))
    step = (np.array(NEW_SITES_KM) * [np.cos(angle), np.sin(angle)]).T
    east, north = np.r_[fitted, fitted[rng.integers(len(CORES) - 1, size=len(step))] + step].T
    lat = -78 + north / _KM_IN_DEGREE
    temperature = -38 + north / 50 + rng.normal(0, 1.5, len(lat))
    places = pd.DataFrame(
        {
            "lat": lat,
            "lon": -120 + east / _KM_IN_DEGREE / np.cos(np.radians(lat)),
            "temperature_c": temperature,
            "smb_m_we": 0.07 * np.exp((temperature + 49) / 18 + rng.normal(0, 0.25, len(lat))),
        }
    )
    if melts:  # from about -30 to -13 C, on either ice sheet, over the years in which melt rose
        places["lat"] *= rng.choice([-1, 1])
        places["temperature_c"] = -30 + 1.4 * (temperature + 38)
        places["smb_m_we"] *= 1.5
        places["year"] = rng.integers(1990, 2021, len(places)).astype(float)
        places["year"] = places["year"].clip(upper=places["year"][: len(CORES) - 1].max())
    names = [f"sim-{i + 1}" for i in range(len(CORES))]
    table = places.iloc[[*range(len(CORES) - 1), 0]].reset_index(drop=True)
    table = table.assign(core=names, campaign=[campaign for campaign, *_ in CORES])
    rows = pd.concat(
        pd.DataFrame({"core": name, "top_m": top, "bottom_m": top + dx, "depth_m": top + dx / 2})
        for name, (_, dx, depth) in zip(names, CORES, strict=True)
        for top in [np.arange(0, depth, dx)]
    )
    new = places[len(CORES) :].assign(site=[f"{km} km" for km in NEW_SITES_KM])
    return Cores(table, rows.reset_index(drop=True), ("These cores are simulated.",)), new


def from_prior(spec: Specification, new: pd.DataFrame, rng: np.random.Generator) -> Draw:
    """Every variable. The fields are drawn at the fitted and then the new sites together, so the
    truth at a new site owes nothing to kriging."""
    prior, sites = spec.prior, pd.concat([spec.sites, new], ignore_index=True)
    draw = _scalars(spec, rng)
    mean, root = prior.shared()
    sizes = {"gamma": 8, "trend": len(spec.trends)} | spec.model.curve.shared(spec)
    shared = np.split(mean + root @ rng.normal(size=len(mean)), np.cumsum([*sizes.values()])[:-1])
    draw |= dict(zip(sizes, shared, strict=True))
    distance = distance_km(*[sites["lat"], sites["lon"]] * 2)
    spread = spec.model.curve.site_spread(as_draws(draw), sites).T

    def fields(count: int, range_km: str = "range_km", nugget: str = "nugget") -> Floats:
        R = spec.model.correlation(distance, draw[range_km], draw[nugget])
        return spread * (np.linalg.cholesky(R) @ rng.normal(size=(len(R), count)))

    V = stats.invwishart.rvs(prior.V_dof, np.diag(prior.V_scale), random_state=rng)
    draw["theta"] = spec.spatial_mean(draw["gamma"], draw["trend"], sites)
    draw["theta"] += fields(12) @ np.linalg.cholesky(V).T
    if size := spec.smoother.size:
        draw["sigma_beta"] = _sd(prior.beta_variance_prior, rng, size)
    for each in spec.fields:
        draw[each.name] = fields(each.size, each.range_km, each.nugget) * draw[each.sd]

    campaign, names = spec.campaigns
    exponent = np.zeros(len(names))
    exponent[slice(None) if np.ndim(draw["eta"]) == 0 else spec.weighted_campaigns] = draw["eta"]
    log_tau2 = rng.normal(*prior.campaign_prior, len(names))[campaign]
    log_tau2 += exponent[campaign] * np.log(spec.section_length)
    draw["sigma_tau"] = _sd(prior.tau_variance_prior, rng)
    draw["tau"] = 1000 * np.exp(rng.normal(log_tau2, draw["sigma_tau"]) / 2)
    return draw | draw_effects(spec, draw, rng)


def _scalars(spec: Specification, rng: np.random.Generator) -> Draw:
    prior = spec.prior
    if isinstance(prior, LayeredPrior):
        scalars = prior.scalars(rng.normal(size=prior.n_scalars))
        has_eta = "eta" in spec.model.errors.shapes(spec)
        return scalars | {"eta": rng.normal(*prior.eta_prior) if has_eta else 0.0}
    return {
        "nu": rng.uniform(*prior.nu_bounds),
        "eta": rng.normal(*prior.eta_prior, len(spec.weighted_campaigns)),
        **{f"{of}range_km": rng.uniform(*prior.range_bounds) for of in ("", "beta_")},
        **{f"{of}nugget": rng.beta(*prior.nugget_prior) for of in ("", "beta_")},
    }


def _sd(prior: tuple[float, float], rng: np.random.Generator, size: int | None = None) -> Any:
    """The root of an inverse-gamma variance."""
    return np.sqrt(prior[1] / rng.gamma(prior[0], size=size))


def simulated(model: str, seed: int) -> tuple[Specification, pd.DataFrame, Draw]:
    """One survey under the model's default prior, its new sites and its truth.

    The prior's tails can give a density that the programs refuse, and then everything is drawn
    again. A choice made on the data alone leaves every posterior, and so the coverage, as it is.
    """
    rng = np.random.default_rng([seed, MODELS.index(model)])
    cores, new = layout(rng, snowstan.MODELS[model].curve.melts)
    unmeasured = replace(cores, measurements=cores.measurements.assign(density_kg_m3=np.nan))
    cores = snowstan.MODELS[model].errors.averaged(unmeasured)
    spec = specify(cores, model)
    while True:
        draw = from_prior(spec, new, rng)
        if (density := draw_measurements(spec, draw, rng)).max() <= _MOST_DENSITY:
            rows = cores.measurements.assign(density_kg_m3=density)
            return replace(spec, cores=replace(cores, measurements=rows)), new, draw


def true_profiles(spec: Specification, new: pd.DataFrame, draw: Draw) -> tuple[Floats, Floats]:
    """Density and air content at `DEPTHS`, with a row for each core and then each new site."""
    draws = as_draws(draw)
    values = np.hstack([draw["theta"], *(draw[each.name] for each in spec.fields)])
    year = new[["year"]].to_numpy() if "year" in new else None
    climate = (new[name].to_numpy()[:, None] for name in ("temperature_c", "smb_m_we"))
    curves = [spec.core_curve(draws, core) for core in range(len(CORES))]
    curves.append(spec.curve(draws, values[len(spec.sites) :, None], *climate, year=year))
    fine = np.linspace(0, DEPTHS[-1], round(100 * DEPTHS[-1]) + 1)
    density = np.concatenate([curve.density(fine)[..., 0] for curve in curves])
    air = integrate.cumulative_trapezoid(1 - density / (1000 * ICE_DENSITY), fine, initial=0)
    at = np.round(100 * DEPTHS).astype(int)
    return density[:, at], air[:, at]


def scored(fit: snowstan.Fit, new: pd.DataFrame, draw: Draw) -> pd.DataFrame:
    """A row for each true value: whether each interval holds it, and its rank among the draws."""
    return pd.concat([*_predictions(fit, new, draw), *_parameters(fit, draw)], ignore_index=True)


def _predictions(fit: snowstan.Fit, new: pd.DataFrame, draw: Draw) -> Iterator[pd.DataFrame]:
    """The 90% intervals are those that users get. The 50% ones come from joint draws."""
    sites = pd.concat([fit.cores.table.rename(columns={"core": "site"})[new.columns], new])
    curve, derived, joint = (
        predict(fit, sites.reset_index(drop=True), DEPTHS, progress=False)
        for predict in (snowstan.predict, snowstan.predict_derived, snowstan.joint_draws)
    )
    density, air = true_profiles(fit.spec, new, draw)
    reach = np.r_[fit.spec.bottom_m, np.full(len(new), np.inf)][:, None]
    icy = melt_is_likely(sites["temperature_c"]) & fit.spec.model.curve.melts
    air_ends = derived["firn_air_content_q05"], derived["firn_air_content_q95"]
    for quantity, truth, (low, high), draws, wanted in [
        ("mean curve", density, (curve["q05"], curve["q95"]), joint["density"], True),
        ("air content", air, air_ends, joint["firn_air_content"], DEPTHS > 0),
    ]:
        row, column = np.nonzero((reach >= DEPTHS) & wanted)
        rank = (draws.to_numpy() < truth[..., None]).mean(axis=-1)
        inside = (low.to_numpy() <= truth) & (truth <= high.to_numpy())
        yield _rows(quantity, rank[row, column]).assign(
            inside90=inside[row, column],
            where=np.where(row < len(CORES), "cores", "new sites"),
            firn=np.where(icy, "icy", "dry")[row],
            site=sites["site"].to_numpy()[row],
            depth_m=DEPTHS[column],
        )


def _parameters(fit: snowstan.Fit, draw: Draw) -> Iterator[pd.DataFrame]:
    """These would miss if the simulation's prior were not the program's."""
    for name in (
        name for name in _VARIABLES if name in fit.posterior and np.size(draw.get(name, []))
    ):
        draws = fit.draws(name)
        rank = (draws.reshape(len(draws), -1) < np.ravel(draw[name])).mean(axis=0)
        yield _rows(name, rank).assign(where="parameters")


def _rows(quantity: str, rank: Floats) -> pd.DataFrame:
    inside = {f"inside{level}": np.abs(rank - 0.5) < level / 200 for level in (90, 50)}
    return pd.DataFrame({"quantity": quantity, "rank": rank, **inside})


def coverage(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Coverage in %. A survey's values are far from independent, so these are means over the
    surveys, with their standard errors."""
    each = (100 * rows.groupby([*by, "survey"])[["inside90", "inside50"]].mean()).groupby(by)
    table = each.mean().join(each.sem().add_suffix("_se")).assign(surveys=each.size())
    return table[["surveys", "inside90", "inside90_se", "inside50", "inside50_se"]]


def run(model: str, surveys: int, out: Path, **sampling: int) -> pd.DataFrame:
    """The rows of surveys 1 to `surveys`, fitting those that `out` lacks."""
    parts = []
    for seed in range(1, surveys + 1):
        spec, new, draw = simulated(model, seed)
        # The name changes with the prior, the data and the chains, so that no two runs are mixed.
        key = repr(
            (spec.prior, sorted(sampling.items()), spec.cores.measurements.round(1).to_csv())
        )
        path = out / f"{model}-{seed}-{hashlib.sha256(key.encode()).hexdigest()[:8]}.csv"
        if not path.exists():
            started = time.perf_counter()
            fit = snowstan.fit(spec.cores, model, seed=seed, jobs=1, progress=False, **sampling)
            rows = scored(fit, new, draw).assign(model=model, survey=seed)
            verdict, seconds = fit.verdict, round(time.perf_counter() - started, 1)
            rows = rows.assign(status=verdict.status, residuals=verdict.residual_check)
            with atomic_write(path) as temporary:
                rows.to_csv(temporary, index=False)
            print(
                f"{model} {seed}: {verdict.status}, R-hat {verdict.max_rhat:.3f}, ESS "
                f"{verdict.min_ess:.0f}, {verdict.divergences} divergent, {seconds} s",
                flush=True,
            )
        parts.append(pd.read_csv(path))
    return pd.concat(parts)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--model", choices=MODELS, action="append", help="by default all")
    parser.add_argument("--surveys", type=int, default=150)
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--thin", type=int, default=2)
    args = parser.parse_args(arguments)
    if args.surveys < 2:
        parser.error("a standard error needs 2 surveys or more")

    args.out.mkdir(parents=True, exist_ok=True)
    sampling = {"chains": args.chains, "draws": args.draws, "thin": args.thin}
    with warnings.catch_warnings():
        # Sites outside the cores' climate and fits that did not converge are all scored.
        warnings.simplefilter("ignore", snowstan.SnowstanWarning)
        rows = pd.concat(run(m, args.surveys, args.out, **sampling) for m in args.model or MODELS)
    fits = rows.drop_duplicates(["model", "survey"])
    for column in "status", "residuals":
        print(f"\n{pd.crosstab(fits['model'], fits[column])}")
    by, predictions = ["model", "quantity", "firn", "where"], rows["where"] != "parameters"
    cells = coverage(rows[predictions], by)
    for title, table in [
        ("Parameters, all fits", coverage(rows[~predictions], by[:2])),
        ("Converged fits", coverage(rows[predictions & (rows["status"] == "converged")], by)),
        ("All fits", cells),
    ]:
        print(f"\n{title}: coverage of simulated truths in %\n{table.round(1).to_string()}")
    met = cells["inside90"].between(*TARGET)
    print(f"\n{met.sum()} of {len(met)} cells are within {TARGET[0]} to {TARGET[1]}%.")
    return int(not met.all())


if __name__ == "__main__":
    raise SystemExit(main())
