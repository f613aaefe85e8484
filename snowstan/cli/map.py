"""`snowstan map`"""

import argparse
import sys

from snowstan.cli.climate_options import (
    add_climate_options,
    add_climate_sd_options,
    climate_from,
    climate_sd_options,
)
from snowstan.cli.grid_options import (
    add_fit_and_grid_options,
    add_year_option,
    grid_options,
    region_file,
)
from snowstan.cli.input_options import show_notes
from snowstan.cli.predict import add_draw_options, add_jobs_option, check_outputs, parse_depths
from snowstan.fits.result import load
from snowstan.prediction.mapping.basin import basin_sentence
from snowstan.prediction.mapping.maps import MAP_DRAWS, make_map, save_map


def configure(parser: argparse.ArgumentParser) -> None:
    add_fit_and_grid_options(parser)
    parser.add_argument("--out", required=True, metavar="MAP.nc", help="where to save the map")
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
    add_year_option(parser)
    add_draw_options(parser, MAP_DRAWS)
    add_jobs_option(parser)
    add_climate_options(parser)
    add_climate_sd_options(parser)


def run(args: argparse.Namespace) -> None:
    grid, depths, fit = grid_options(args), parse_depths(args.depths), load(args.fit)
    check_outputs([args.out], [args.fit, *region_file(args), *(args.climate or [])])
    dataset = make_map(
        fit,
        climate=climate_from(args),
        depths=depths,
        air_content_depth=args.air_content_depth,
        year=args.year,
        draws=args.draws,
        seed=args.seed,
        jobs=args.jobs,
        **grid,
        **climate_sd_options(args),
    )
    save_map(dataset, args.out)
    cells, spacing = int(dataset["temperature_c"].count()), float(dataset["x"].diff("x")[0]) / 1000
    said = f"Wrote {cells:,} cells of {spacing:g} km to {args.out}."
    print(f"{said} {dataset.attrs.get('simulated', '')}".strip(), file=sys.stderr)
    show_notes(filter(None, map(dataset.attrs.get, ["climate_error", "year_note", "credit"])))
    if basin := basin_sentence(dataset):
        print(basin)
