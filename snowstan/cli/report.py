"""`snowstan report`"""

import argparse
import sys

from snowstan.base.files import check_outputs
from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.fits.result import load
from snowstan.reporting.page import report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="a file from `snowstan fit`")
    parser.add_argument("--out", required=True, metavar="F.html", help="where to write the page")
    parser.add_argument(
        "--map", metavar="MAP.nc", help="a map of this fit from `snowstan map` (default: make one)"
    )
    parser.add_argument(
        "--with",
        dest="others",
        action="append",
        default=[],
        metavar="OTHER.nc",
        help="a further fit of the same cores, to draw over the profiles (up to three times)",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    add_climate_options(parser)


def run(args: argparse.Namespace) -> None:
    check_outputs([args.out], [args.fit, args.map, *args.others, *(args.climate or [])])
    fit, others, climate = load(args.fit), [load(path) for path in args.others], climate_from(args)
    report(fit, args.out, climate=climate, mapped=args.map, others=others, progress=not args.quiet)
    print(f"Wrote {args.out}. {fit.verdict.text.splitlines()[0]}", file=sys.stderr)
