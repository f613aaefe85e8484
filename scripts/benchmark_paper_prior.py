"""Whether a fit under the paper's prior converges, and what that prior does to E.

    python scripts/benchmark_paper_prior.py [SEED ...] [--keep FOLDER]

Each seed simulates a survey of the paper's size, which `snowstan fit --prior paper` then fits. It
needs the `benchmark` extra. Run it with nothing else running.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import fit_folder

import snowstan
from snowstan import physics
from snowstan.fits.diagnostics import rhat_and_ess


def fitted_curves(fit):
    """Draws of the logit at each core's top, bottom and nine deciles of depth."""
    spec, posterior, logits = fit.spec, fit.posterior, []
    cooling, smb = spec.cooling(spec.sites["temperature_c"]), spec.sites["smb_m_we"]
    for rows, site in zip(spec.core_rows, spec.core_site, strict=True):
        depth = fit.cores.measurements["depth_m"].to_numpy()[rows]
        state = physics.arrhenius_shift(posterior["theta"].data[:, :, site], cooling[site])
        curves, beta = physics.Curves.of(state, smb.iloc[site]), posterior["beta"].data[:, :, site]
        picked = np.linspace(0, len(depth) - 1, 11).round().astype(int)
        logits.append(spec.smoother.core_logit(curves, beta, depth)[..., picked])
    return np.concatenate(logits, axis=-1)


def convergence(fit):
    draws = {"curves": fitted_curves(fit)}
    draws |= {name: fit.posterior[name].data for name in ("surface_density", "tau", "gamma")}
    for name in ("k", "critical_density", "E"):
        by_stage = np.moveaxis(fit.posterior[name].data, -1, 0)
        draws |= {f"{name}{stage}": values for stage, values in enumerate(by_stage, start=1)}
    rows = {}
    for name, values in draws.items():
        rhat, ess = rhat_and_ess(values)
        rows[name] = {"worst R-hat": rhat.max().round(3), "least ESS": ess.min().round()}
    return pd.DataFrame(rows).T


def energies(fit, truth):
    true = truth.set_index("core").loc[fit.spec.sites["site"]].filter(regex=r"^E\d$")
    low, high = np.quantile(fit.draws("E"), [0.05, 0.95], axis=0)
    quantiles = np.quantile(np.median(fit.draws("E"), axis=1), [0.05, 0.5, 0.95], axis=0)
    rows = {"true median over sites": true.median()}
    rows |= dict(zip(["fitted 5%", "fitted 50%", "fitted 95%"], quantiles, strict=True))
    rows["regional"] = fit.summary().loc[["E1", "E2", "E2", "E2"], "median"].to_numpy()
    rows["sites inside their 90% interval"] = ((low <= true) & (true <= high)).sum()
    return pd.DataFrame(rows).T.round()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int, default=[1, 2, 3])
    parser.add_argument("--keep", type=Path, help="a folder for the surveys and their fits")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in args.seeds:
            survey, here = snowstan.simulate(seed), Path(args.keep or scratch, f"seed{seed}")
            survey.save(here)
            seconds, megabytes = fit_folder(here, here / "fit.nc", "--prior", "paper")
            fit = snowstan.load(here / "fit.nc")
            print(
                f"seed {seed}: {seconds:.0f} s, {megabytes:.0f} MB, {fit.verdict.status}, "
                f"{fit.verdict.divergences} divergences",
                convergence(fit),
                energies(fit, survey.truth),
                sep="\n",
                flush=True,
            )


if __name__ == "__main__":
    main()
