"""`snowstan demo`"""

import argparse
from functools import partial

from snowstan.cli.fit_options import add_sampler_options, sampler_options
from snowstan.reporting.demonstration import demo


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    add_sampler_options(parser)


def run(args: argparse.Namespace) -> None:
    demo(args.out, show=partial(print, flush=True), **sampler_options(args))
