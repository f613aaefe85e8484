"""Fits of many sites with a Vecchia process: time, memory, convergence, coverage and accuracy.

    python scripts/benchmark_many_sites.py survey [--keep FIT.nc]
    python scripts/benchmark_many_sites.py growth
    python scripts/benchmark_many_sites.py neighbours MEASUREMENTS.csv CORES.csv

It needs the `benchmark` extra. Run the first two with nothing else running.
"""

import argparse
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import fit_folder, stan_gradient_timer

import snowstan
from snowstan.fits.mixing import rhat_and_ess
from snowstan.model.specification import specify
from snowstan.model.variants import NEIGHBOURS
from snowstan.sampler.latent import LatentLayout
from snowstan.sampler.sparse_curvature import SparseCurvature
from snowstan.toolchain.compile import compile_model

MODEL = "layered_svsd"
DEPTHS = np.array([0.0, 1, 2, 5, 10, 20, 50, 100])


def simulated(seed, sites):
    return snowstan.simulate(seed, sites=sites, model=MODEL, layout="sumup")


def timed_fit(survey, folder, *options):
    here = Path(tempfile.mkdtemp(dir=folder))
    survey.save(here)
    return here / "fit.nc", *fit_folder(here, here / "fit.nc", *options)


def survey(args, folder):
    """1,000 simulated sites, with 250 more of the same survey as the new ones."""
    whole = simulated(args.seed, 1250)
    table, rows = whole.cores.table, whole.cores.measurements
    bottom = rows.groupby("core")["bottom_m"].max()
    new = table["core"].isin(bottom.groupby(bottom).sample(frac=0.2, random_state=1).index)
    fitted = replace(whole, cores=whole.cores.select(table["core"][~new]))
    for model in ("smoothed_svsd", snowstan.variant(MODEL, neighbours=NEIGHBOURS)):
        compile_model(snowstan.stan_file(model))
    _, paper, _ = timed_fit(snowstan.simulate(1), folder)
    path, seconds, megabytes = timed_fit(fitted, folder, "--model", MODEL)
    if args.keep:
        shutil.copy(path, args.keep)
    fit = snowstan.load(path)
    rhat, verdict = fit.diagnostics["r_hat"], fit.verdict
    print(
        f"{fit!r}\n{seconds:.0f} s = {seconds / paper:.1f} x the paper-size fit's {paper:.1f} s; "
        f"{megabytes:.0f} MB; a file of {path.stat().st_size / 1e6:.0f} MB\n{verdict.status}, "
        f"{verdict.divergences} divergences, R-hat at most 1.05 for {(rhat <= 1.05).mean():.2%} "
        f"and at worst {rhat.max():.3f}, ESS least {verdict.min_ess:.0f} and median "
        f"{verdict.median_ess:.0f}"
    )
    for name in ("range_km", "nugget"):
        values = fit.posterior[name].to_numpy()
        (r,), (ess,) = rhat_and_ess(values[..., None])
        low, high = np.quantile(values, [0.05, 0.95])
        print(
            f"{name}: R-hat {r:.3f}, ESS {ess:.0f}, {low:.3g}-{high:.3g}, true {whole.draw[name]}"
        )

    sites = table[new].rename(columns={"core": "site"})
    found, truth = fit.predict(sites, DEPTHS, progress=False), whole.density(DEPTHS)[new]
    inside = ((found["q05"] <= truth) & (truth <= found["q95"])).to_numpy()
    print(f"90% intervals hold {inside.mean():.1%} of the true curves at {new.sum()} new sites")
    print("  by depth:", dict(zip(DEPTHS.tolist(), inside.mean(0).round(3).tolist(), strict=True)))
    hits = []
    for depth, names in bottom[sites["site"]].groupby(bottom).groups.items():
        own = rows[rows["core"].isin(names)]
        at = np.linspace(0, depth, 81)
        section = own.groupby("core")["top_m"].size().rdiv(depth).mean()
        some = sites[sites["site"].isin(names)].assign(section_m=section)
        band = fit.predict(some, at, progress=False)
        for name, core in own.groupby("core"):
            low, high = (
                np.interp(core["depth_m"], at, band[end].sel(site=name))
                for end in ("obs_q05", "obs_q95")
            )
            hits.append(core["density_kg_m3"].between(low, high))
    print(f"and {pd.concat(hits).mean():.1%} of their measurements")


def growth(args, folder):
    """The gradient with its preconditioner, and the whole warm-up with 2 chains of 50 draws."""
    surveys, timers = {sites: simulated(1, sites) for sites in args.sites}, {}
    for sites, each in surveys.items():
        spec = specify(each.cores, MODEL)
        curvature = SparseCurvature(LatentLayout(spec))
        centre, scales = curvature.start()
        tuned = curvature.preconditioner(centre, [centre], [scales])
        init = spec.prior.typical() | {"log_tau2": 2 * np.log(scales.draw["tau"] / 1000)}
        init |= {"z": np.zeros(len(centre)), "spread": np.zeros(tuned.noncentring.size)}
        program, data = compile_model(spec.model.stan_file), spec.stan_data() | tuned.stan_data()
        timers[sites] = stan_gradient_timer(program, data, folder, init, tree_depth=6)
    rounds = [{n: 1000 * timer(8) for n, timer in timers.items()} for _ in range(5)]
    print("Each round:", *(np.round(list(each.values()), 2) for each in rounds), flush=True)
    table = pd.DataFrame(rounds).median().to_frame("ms a gradient")
    if not args.gradients_only:
        options = "--model", MODEL, "--chains", "2", "--draws", "50", "--thin", "1"
        fits = [timed_fit(each, folder, *options)[1:] for each in surveys.values()]
        table[["short fit (s)", "peak MB"]] = fits
    print(table.round(2), "\nLast over first:", (table.iloc[-1] / table.iloc[0]).round(1).to_dict())


def neighbours(args, _):
    """How far the default neighbours move predictions from real cores, in sds of the exact fit."""
    cores = snowstan.read_cores(args.measurements, args.cores)
    sites = cores.table.drop(columns="campaign").rename(columns={"core": "site"})
    columns = ["lat", "lon", "temperature_c", "smb_m_we"]
    other = sites[columns].sample(frac=1, random_state=1).to_numpy()
    between = pd.DataFrame((sites[columns].to_numpy() + other) / 2, columns=columns)
    places = pd.concat([sites[columns], between], ignore_index=True)
    means, sds, errors = [], [], []
    for count in (0, NEIGHBOURS):
        fit = snowstan.fit(cores, args.model, neighbours=count, seed=1 + count, progress=False)
        verdict, chains = fit.verdict, fit.posterior.sizes["chain"]
        print(
            f"{count} neighbours: {fit.attrs['seconds']:.0f} s, {verdict.status}, worst R-hat "
            f"{verdict.max_rhat:.3f}, least ESS {verdict.min_ess:.0f}",
            flush=True,
        )
        total = fit.sample_stats["lp"].size
        draws = snowstan.joint_draws(fit, places, DEPTHS, draws=total, seed=count, progress=False)
        values = draws["density"].transpose("draw", ...).to_numpy().reshape(total, -1)
        means.append(values.mean(axis=0, dtype=float))
        sds.append(values.std(axis=0, dtype=float))
        ess = rhat_and_ess(values.reshape(chains, -1, values.shape[1]))[1]
        errors.append(sds[-1] / np.sqrt(ess))
    shift, error = np.abs(means[1] - means[0]) / sds[0], np.hypot(*errors) / sds[0]
    print(
        f"{len(shift):,} predictions move by {np.sqrt(np.mean(shift**2)):.3f} sd (RMS), where "
        f"Monte Carlo error is {np.sqrt(np.mean(error**2)):.3f}. At most {shift.max():.3f}, or "
        f"{np.max(shift - 2 * error):.3f} beyond two standard errors. Their sds change by "
        f"{np.quantile(sds[1] / sds[0], [0, 0.5, 1]).round(3)} times (least, median, most)."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    cases, options = parser.add_subparsers(required=True), {}
    for case in (survey, growth, neighbours):
        own = cases.add_parser(case.__name__, help=case.__doc__)
        own.set_defaults(run=case)
        options[case] = own.add_argument
    options[survey]("--seed", type=int, default=1)
    options[survey]("--keep", metavar="FIT.nc", help="where to keep the fit")
    options[growth]("--sites", type=int, nargs="+", default=[500, 5000])
    options[growth]("--gradients-only", action="store_true")
    options[neighbours]("measurements")
    options[neighbours]("cores")
    options[neighbours]("--model", default=MODEL)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        args.run(args, folder)


if __name__ == "__main__":
    main()
