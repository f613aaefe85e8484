"""Remake the built-in fits and their priors from the tables of cores.

    python scripts/make_builtin.py DATA [--greenland FIT.nc] [--antarctica FIT.nc]

DATA holds greenland/ and antarctica/, each with cores.csv and measurements.csv. A named FIT.nc is
used if it exists, and is otherwise where the whole fit is saved.
"""

import argparse
import sys
from pathlib import Path

import snowstan
from snowstan.base.resources import builtin_path
from snowstan.fits.builtin import as_built_in
from snowstan.fits.regional import for_another_ice_sheet
from snowstan.model.priors import REGIONS
from snowstan.model.specification import specify

MODEL, SEED, MOST_BYTES = "layered_svsd", 1, 3_000_000
CREDIT = {
    "greenland": (
        "Alley (1987), Bader (1954), Baker (NEEM 2009S2), Benson (2013), Bolzan and Strobel (1999, "
        "2001), Buchardt et al. (2012), Clausen et al. (1988), Fischer et al. (1995), Gow (1973), "
        "Hawley et al. (2014), Kovacs et al. (1969), Lomonaco et al. (2011), Machguth et al. "
        "(2016), Mosley-Thompson et al. (2001), Renaud (EGIG 1959), Vallelonga et al. (2014), van "
        "der Veen et al. (2001), Vandecrux et al. and Wilhelms (1996), as compiled by B. Vandecrux "
        "and kept with IMAU-FDM"
    ),
    "antarctica": "Mayewski and Dixon (2013), via SUMup, and Picard et al. (2022)",
}
CLIMATE = {
    "greenland": "MAR's air temperature and net snowfall for 1979-2014",
    "antarctica": (
        "RACMO at the US-ITASE cores; at the others, the temperatures that come with Picard et "
        "al.'s profiles, and Arthern's accumulation from ALBMAP"
    ),
}


def read(data: Path, region: str) -> snowstan.Cores:
    """One ice sheet's cores."""
    return snowstan.read_cores(data / region / "measurements.csv", data / region / "cores.csv")


def antarctic_prior() -> snowstan.RegionalPrior:
    """What the Antarctic fit borrows from the built-in Greenland one."""
    return for_another_ice_sheet(snowstan.regional_prior("greenland"), "widened Greenland")


def fitted(cores: snowstan.Cores, prior: str | snowstan.Prior, path: Path | None) -> snowstan.Fit:
    """A default fit. A saved one must be of these cores under this prior."""
    if path is None or not path.exists():
        return snowstan.fit(cores, MODEL, prior=prior, seed=SEED, out=path)
    fit, spec = snowstan.load(path), specify(cores, MODEL, prior)
    same = fit.cores.measurements.equals(cores.measurements) and fit.spec.sites.equals(spec.sites)
    if not same or fit.spec.prior != spec.prior:
        sys.exit(f"{path} is a fit of other cores, or under another prior. Name another file.")
    return fit


def make(data: Path, region: str, saved: Path | None) -> None:
    """Write one built-in fit, and its prior."""
    prior = "reference" if region == "greenland" else antarctic_prior()
    whole = fitted(read(data, region), prior, saved)
    small = as_built_in(whole, f"builtin:{region}", CREDIT[region], CLIMATE[region])
    for fit in (whole, small):
        print(f"{fit!r}\n{fit.verdict}\n")
    if whole.verdict.status != "converged" or not small.verdict.trusted:
        sys.exit(f"The fit of {region} has not converged, so nothing was written.")
    path = builtin_path(f"{region}.nc")
    small.save(path)
    # From all the draws, and with the credit.
    whole.attrs.update(credit=CREDIT[region], training_climate=CLIMATE[region])
    text = snowstan.regional_prior(whole, region).as_json()
    builtin_path(f"{region}_prior.json").write_text(text, "ascii")
    print(f"Wrote {path}: {path.stat().st_size:,} bytes.")
    if path.stat().st_size > MOST_BYTES:
        sys.exit(f"That is over {MOST_BYTES:,}. Keep fewer draws.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=REGIONS)
    for region in REGIONS:
        parser.add_argument(f"--{region}", type=Path, metavar="FIT.nc")
    args = parser.parse_args()
    for region in [args.only] if args.only else REGIONS:
        make(args.data, region, getattr(args, region))


if __name__ == "__main__":
    main()
