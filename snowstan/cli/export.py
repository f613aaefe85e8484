"""`snowstan export`"""

import argparse
import sys

from snowstan.cli.fit_options import add_model_option, add_sampler_options, sampler_options
from snowstan.cli.input_options import add_input_options, cores_from
from snowstan.exporting.folder import export


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="a folder with no export in it")
    add_model_option(parser)
    add_sampler_options(parser)
    add_input_options(parser)


def run(args: argparse.Namespace) -> None:
    folder = export(cores_from(args), args.model, out=args.out, **sampler_options(args))
    print(f"Wrote {folder}. To fit the model, run `Rscript fit.R` there.", file=sys.stderr)
