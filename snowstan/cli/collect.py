"""`snowstan collect`"""

import argparse

from snowstan.base.files import check_outputs
from snowstan.cli.fit_options import add_neighbours_option
from snowstan.cli.input_options import add_input_options, cores_from
from snowstan.exporting.draws import collect
from snowstan.model.priors import PRIOR_NAMES


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="FIT.nc", help="where to save the fit")
    add(
        "--csv",
        nargs="+",
        action="extend",
        metavar="F",
        help="CmdStan's file for each chain, or their folder (default: the export's draws folder)",
    )
    add("--export", metavar="DIR", help="the export that was run; it stands in for the cores")
    group = parser.add_argument_group("what was fitted, where there is no export")
    add = group.add_argument
    add("--model", help="a model's name or the path of a Stan file (default: smoothed_svsd)")
    add("--prior", choices=PRIOR_NAMES, help="default: reference")
    add_neighbours_option(group, "what the Stan data has")
    add("--data", metavar="F.json", help="the Stan data (default: the file that the chains name)")
    add_input_options(parser)


def run(args: argparse.Namespace) -> None:
    # `collect` knows the files that were read, but not of a climate that the cores did not need.
    check_outputs([args.out], args.climate or [])
    cores = cores_from(args) if args.measurements or args.cores else None
    options = {
        name: getattr(args, name) for name in ("prior", "neighbours", "data", "export", "out")
    }
    print(collect(args.csv, cores, args.model, **options).verdict)
