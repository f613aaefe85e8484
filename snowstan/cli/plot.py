"""`snowstan plot`"""

import argparse
import sys

from snowstan.base.files import check_outputs
from snowstan.fits.result import load
from snowstan.plots.files import check_figure_name, save_figure
from snowstan.plots.predictions import plot_core

_PRINT_DPI = 300


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="a file from `snowstan fit`")
    parser.add_argument("--out", required=True, metavar="F", help="the figure: PNG, PDF or SVG")
    parser.add_argument(
        "--core",
        dest="cores",
        action="append",
        metavar="NAME",
        help="a core to draw; repeat it for more panels (default: up to six of the deepest)",
    )


def run(args: argparse.Namespace) -> None:
    check_figure_name(args.out, "--out")
    check_outputs([args.out], [args.fit])
    fit = load(args.fit)
    save_figure(plot_core(fit, args.cores), args.out, _PRINT_DPI)
    print(f"Wrote {args.out}. {fit.verdict.text.splitlines()[0]}", file=sys.stderr)
