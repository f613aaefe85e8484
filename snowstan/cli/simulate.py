"""`snowstan simulate`"""

import argparse

from snowstan.model.simulation import PAPER_SITES, simulate


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="for cores.csv, measurements.csv and truth.csv")
    add("--seed", type=int, default=1, metavar="N", help="default: %(default)s")
    add("--sites", type=int, default=PAPER_SITES, metavar="N", help="default: %(default)s")
    add("--measurements", type=int, metavar="N", help="in all (default: by the layout)")
    add(
        "--model",
        default="smoothed_svsd",
        help="or layered_svsd or melt_svsd (default: %(default)s)",
    )
    many = "or sumup: pits and cores along traverses and in camps (default: %(default)s)"
    add("--layout", default="paper", help=many)


def run(args: argparse.Namespace) -> None:
    names = ("sites", "measurements", "model", "layout")
    survey = simulate(args.seed, **{name: getattr(args, name) for name in names})
    survey.save(args.out)
    print(
        f"Wrote {len(survey.cores.table):,} simulated cores with "
        f"{len(survey.cores.measurements):,} measurements to {args.out}"
    )
