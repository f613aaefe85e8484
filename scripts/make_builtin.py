"""Remake the built-in fits and the regional priors from the tables of cores.

    python scripts/make_builtin.py DATA OUT

DATA holds greenland/, greenland-melt/, antarctica/ and antarctica-deep/. The whole fits are kept in
OUT, and a second run takes those that it finds there.
"""

import argparse
import sys
from pathlib import Path

from real_cores import fitted, on_builtin_climate, read

import snowstan
from snowstan.base.resources import builtin_path
from snowstan.fits.builtin import as_built_in
from snowstan.fits.regional import for_another_ice_sheet
from snowstan.model import sections
from snowstan.model.priors import REGIONS, prior_file

MODEL, DRY_MODEL = "melt_svsd", "layered_svsd"
MOST_BYTES = 8_000_000
SAMPLING = {"draws": 500, "thin": 4}
_ANTARCTIC = ("antarctica", "antarctica-deep")
FOLDERS = {
    MODEL: {"greenland": ("greenland", "greenland-melt"), "antarctica": _ANTARCTIC},
    DRY_MODEL: {"greenland": ("greenland",), "antarctica": _ANTARCTIC},
}
CREDIT = {
    "greenland": (
        "Alley (1987), Bader (1954), Baker (NEEM 2009S2), Benson (2013), Bolzan and Strobel (1999, "
        "2001), Buchardt et al. (2012), Clausen et al. (1988), Fischer et al. (1995), Gow (1973), "
        "Hawley et al. (2014), Kovacs et al. (1969), Lomonaco et al. (2011), Machguth et al. "
        "(2016), Mosley-Thompson et al. (2001), Renaud (EGIG 1959), Vallelonga et al. (2014), van "
        "der Veen et al. (2001), Vandecrux et al. and Wilhelms (1996)"
    ),
    "greenland-melt": (
        "in the melt zone also Clausen (in Spencer 2000), Forster et al. (2014), Harper et al. "
        "(2012), Jezek (2012), Mayewski and Whitlow (2016), Miège et al. (2013) and Reed (1966)"
    ),
    "antarctica": "Mayewski and Dixon (2013), via SUMup, and Picard et al. (2022)",
    "antarctica-deep": (
        "for the deep cores Bazin et al. (2013), Breton et al. (2009), Ebinuma and Maeno (1983), "
        "Gow (1968), Graf et al. (2002), Kreutz et al. (2011), Laepple et al. (2016), Oerter et "
        "al. (2004) and the South Pole firn-air campaigns"
    ),
}
COMPILED_BY = {"greenland": "; as compiled by B. Vandecrux and kept with IMAU-FDM"}
CLIMATE = {
    "greenland": "the built-in one, smoothed from MAR's air temperature and net snowfall",
    "antarctica": (
        "the built-in one, smoothed from Thermap's temperature at 10 m and the accumulation of "
        "Arthern, Winebrenner and Vaughan (2006)"
    ),
}


def cores_of(data: Path, model: str, region: str) -> snowstan.Cores:
    """Those that a model is fitted to on one ice sheet."""
    cores = on_builtin_climate(read(data, *FOLDERS[model][region]))
    # The deep Antarctic cores are cut so finely that the dry model's chains would not mix on them.
    return sections.averaged(cores) if (model, region) == (DRY_MODEL, "antarctica") else cores


def whole_fit(data: Path, out: Path, model: str, region: str) -> snowstan.Fit:
    """With all its draws, and its credit."""
    prior = "reference" if region == "greenland" else antarctic_prior(data, out, model)
    fit = fitted(
        cores_of(data, model, region), model, prior, out / f"{model}-{region}.nc", **SAMPLING
    )
    credit = "; ".join(CREDIT[folder] for folder in FOLDERS[model][region])
    fit.attrs.update(credit=credit + COMPILED_BY.get(region, ""), training_climate=CLIMATE[region])
    return fit


def antarctic_prior(
    data: Path, out: Path, model: str, widening: float = 1.0
) -> snowstan.RegionalPrior:
    """What an Antarctic fit takes from Greenland's."""
    greenland = snowstan.regional_prior(whole_fit(data, out, model, "greenland"))
    return for_another_ice_sheet(greenland, "widened Greenland", widening)


def make(data: Path, out: Path, model: str, region: str) -> None:
    """Write one prior, and for the melt model the built-in fit too."""
    whole = whole_fit(data, out, model, region)
    print(f"{whole!r}\n{whole.verdict}\n")
    if whole.verdict.status != "converged":
        sys.exit(f"The fit of {region} has not converged, so nothing was written.")
    if model == MODEL:
        credit, climate = whole.attrs["credit"], whole.attrs["training_climate"]
        small = as_built_in(whole, f"builtin:{region}", credit, climate)
        print(f"{small!r}\n{small.verdict}\n")
        if not small.verdict.trusted:
            sys.exit(f"Too few draws of {region} are kept, so nothing was written.")
        small.save(builtin_path(f"{region}.nc"))
    prior = snowstan.regional_prior(whole, region)
    builtin_path(prior_file(region, prior.kind)).write_text(prior.as_json(), "ascii")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--models", nargs="+", choices=FOLDERS, default=list(FOLDERS))
    parser.add_argument("--regions", nargs="+", choices=REGIONS, default=REGIONS)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for model in args.models:
        for region in args.regions:
            make(args.data, args.out, model, region)
    size = sum(file.stat().st_size for file in builtin_path("").rglob("*") if file.is_file())
    print(f"All that is built in takes {size:,} bytes.")
    if size > MOST_BYTES:
        sys.exit(f"That is over {MOST_BYTES:,}. Keep fewer draws.")


if __name__ == "__main__":
    main()
