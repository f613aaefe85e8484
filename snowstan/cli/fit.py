"""`snowstan fit`"""

import argparse

from snowstan.base.files import check_outputs
from snowstan.cli.fit_options import add_model_option, add_sampler_options, sampler_options
from snowstan.cli.input_options import add_input_options, cores_from
from snowstan.fits.fitting import fit


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FIT.nc", help="where to save the fit")
    add_model_option(parser)
    add_sampler_options(parser)
    add_input_options(parser)


def run(args: argparse.Namespace) -> None:
    check_outputs([args.out], [args.measurements, args.cores, *(args.climate or [])])
    print(fit(cores_from(args), args.model, out=args.out, **sampler_options(args)).verdict)
