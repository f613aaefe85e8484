"""`snowstan map`"""

import argparse
import sys

from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.cli.predict import add_draw_options, check_outputs, parse_depths
from snowstan.fits.result import load
from snowstan.prediction.maps import MAP_DRAWS, make_map, save_map


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="a file from `snowstan fit`")
    parser.add_argument("--out", required=True, metavar="MAP.nc", help="where to save the map")
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--points", type=int, default=2500, metavar="N", help="about how many cells (default 2500)"
    )
    size.add_argument("--spacing-km", type=float, metavar="KM", help="the side of a cell")
    parser.add_argument(
        "--region",
        type=float,
        nargs=4,
        metavar=("X_MIN", "X_MAX", "Y_MIN", "Y_MAX"),
        help="in metres of EPSG:3031 or EPSG:3413 (default: the cores' convex hull)",
    )
    parser.add_argument(
        "--depths",
        help="where to map density, in m: START:END:STEP or a comma list "
        "(default: those of 1,5,10,20,50,100 that a core reaches)",
    )
    parser.add_argument(
        "--air-content-depth",
        type=float,
        metavar="M",
        help="how deep to sum air content (default 100, or the deepest core if shallower)",
    )
    add_draw_options(parser, MAP_DRAWS)
    add_climate_options(parser)


def run(args: argparse.Namespace) -> None:
    depths, fit = parse_depths(args.depths), load(args.fit)
    check_outputs([args.out], [args.fit, *(args.climate or [])])
    dataset = make_map(
        fit,
        climate=climate_from(args),
        points=args.points,
        spacing_km=args.spacing_km,
        region=args.region,
        depths=depths,
        air_content_depth=args.air_content_depth,
        draws=args.draws,
        seed=args.seed,
    )
    save_map(dataset, args.out)
    cells, spacing = int(dataset["temperature_c"].count()), float(dataset["x"].diff("x")[0]) / 1000
    said = f"Wrote {cells:,} cells of {spacing:g} km to {args.out}."
    print(f"{said} {dataset.attrs.get('simulated', '')}".strip(), file=sys.stderr)
