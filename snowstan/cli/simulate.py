"""`snowstan simulate`"""

import argparse

from snowstan.model.simulation import PAPER_SITES, simulate


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="for cores.csv, measurements.csv and truth.csv")
    add("--seed", type=int, default=1, metavar="N", help="default: %(default)s")
    add("--sites", type=int, default=PAPER_SITES, metavar="N", help="default: %(default)s")
    add("--measurements", type=int, metavar="N", help="in all (default: the paper's for each site)")
    add("--model", default="smoothed_svsd", help="or layered_svsd (default: %(default)s)")


def run(args: argparse.Namespace) -> None:
    survey = simulate(args.seed, sites=args.sites, measurements=args.measurements, model=args.model)
    survey.save(args.out)
    print(
        f"Wrote {len(survey.cores.table):,} simulated cores with "
        f"{len(survey.cores.measurements):,} measurements to {args.out}"
    )
