"""`snowstan temperature`: estimate 10 m firn temperature from air temperature."""

import argparse
import sys


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "observations",
        metavar="OBSERVATIONS",
        help="a table of lat, lon, firn_temperature_c and air_temperature_c",
    )
    parser.add_argument(
        "--at", required=True, metavar="POINTS", help="a table of lat, lon and air_temperature_c"
    )
    parser.add_argument(
        "--air-column",
        choices=["air_temperature_c", "temperature_c"],
        default="air_temperature_c",
        help="the column of POINTS that holds air temperature (default: %(default)s)",
    )
    parser.add_argument("--out", metavar="F.csv", help="default: standard output")
    parser.add_argument("--chains", type=int, default=4, help="default: %(default)s")
    parser.add_argument("--draws", type=int, default=500, help="per chain (default: %(default)s)")
    parser.add_argument("--seed", type=int, help="default: a fresh one, which is printed")


def run(args: argparse.Namespace) -> None:
    from snowstan.base.csv_output import write_csv
    from snowstan.base.files import check_outputs
    from snowstan.fits.temperature import fit_temperature, read_air_points

    # Both can fail, and should do so before the sampling.
    check_outputs([args.out], [args.observations, args.at])
    points = read_air_points(args.at, args.air_column)
    fit = fit_temperature(args.observations, chains=args.chains, draws=args.draws, seed=args.seed)
    print(fit, file=sys.stderr)
    decimals = {"temperature_c": 3, "temperature_sd_c": 3}
    write_csv(fit.predict(points), args.out, decimals=decimals)
