"""`snowstan map`"""

import argparse
import sys

from snowstan.base.files import check_outputs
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
from snowstan.cli.predict import (
    add_draw_options,
    add_horizons_option,
    add_jobs_option,
    air_content_depth,
    parse_depths,
)
from snowstan.fits.origin import short_credit, uses_other_cores
from snowstan.fits.result import load
from snowstan.prediction.mapping.basin import basin_sentence
from snowstan.prediction.mapping.cells import located
from snowstan.prediction.mapping.maps import MAP_DRAWS, check_map_name, make_map, save_map


def configure(parser: argparse.ArgumentParser) -> None:
    add_fit_and_grid_options(parser)
    parser.add_argument(
        "--out", required=True, metavar="MAP.nc", help="NetCDF, or a GeoTIFF if it ends in .tif"
    )
    parser.add_argument(
        "--figure",
        metavar="F",
        help="also draw air content and the horizons, as .png, .pdf or .svg",
    )
    parser.add_argument(
        "--depths",
        help="where to map density, in m: START:END:STEP or a comma list "
        "(default: those of 1,5,10,20,50,100 that a core reaches)",
    )
    parser.add_argument(
        "--air-content-depth",
        type=air_content_depth,
        metavar="M",
        help="how deep to sum air content, or `all` for the whole column "
        "(default 100, or the deepest core if shallower)",
    )
    add_horizons_option(parser)
    add_year_option(parser)
    add_draw_options(parser, MAP_DRAWS)
    add_jobs_option(parser)
    add_climate_options(parser)
    add_climate_sd_options(parser)


def run(args: argparse.Namespace) -> None:
    grid, depths = grid_options(args), parse_depths(args.depths)
    check_outputs([args.out, args.figure], [args.fit, *region_file(args), *(args.climate or [])])
    check_map_name(args.out)
    if args.figure:
        from snowstan.plots import files, maps  # Matplotlib takes a second to load.

        files.check_figure_name(args.figure, "--figure")
    fit, _ = located(load(args.fit), args.region)
    dataset = make_map(
        fit,
        climate=climate_from(args),
        depths=depths,
        air_content_depth=args.air_content_depth,
        horizons=args.horizons,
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
    notes = [dataset.attrs["climate"] if dataset.attrs["climate_source"] != "cores" else ""]
    notes += [dataset.attrs.get(name, "") for name in ("climate_error", "year_note")]
    show_notes(filter(None, [*notes, short_credit(fit) if uses_other_cores(fit) else ""]))
    if basin := basin_sentence(dataset):
        print(basin)
    if args.figure:
        files.save_figure(maps.plot_firn_maps(dataset, fit.cores), args.figure)
