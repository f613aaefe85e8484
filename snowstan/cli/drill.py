"""`snowstan drill`"""

import argparse

from snowstan.base.files import check_outputs
from snowstan.cli.climate_options import add_climate_options, climate_from
from snowstan.cli.grid_options import (
    add_fit_and_grid_options,
    add_year_option,
    grid_options,
    region_file,
)
from snowstan.cli.input_options import add_site_options, show_notes, site_options
from snowstan.cli.predict import add_draw_options, air_content_depth, parse_depths
from snowstan.drilling.places import REACH_KM
from snowstan.drilling.planning import drill
from snowstan.drilling.quantities import QUANTITIES
from snowstan.drilling.targets import GOALS
from snowstan.drilling.waypoints import check_waypoints_name
from snowstan.fits.result import load
from snowstan.prediction.profiles import DRAWS
from snowstan.prediction.tables import check_table_name

_PASSED = (
    "n",
    "budget",
    "site_cost",
    "metre_cost",
    "plan",
    "at",
    "candidates",
    "within",
    "reach_km",
    "quantity",
    "quantity_depth",
    "goal",
    "section_m",
    "year",
    "draws",
    "seed",
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_fit_and_grid_options(parser)
    add_site_options(parser, required=False)
    add = parser.add_argument_group(
        "what to learn, at the sites of --at or else over a map"
    ).add_argument
    add("--quantity", choices=QUANTITIES, default=QUANTITIES[0], help="default %(default)s")
    add(
        "--quantity-depth",
        "--air-content-depth",
        type=air_content_depth,
        metavar="M",
        help="at or down to what depth, or `all` for the whole column's air "
        "(default: 100, or the deepest core if less)",
    )
    add(
        "--goal",
        choices=GOALS,
        default=GOALS[0],
        help="each target by itself (the default), or their weighted mean",
    )
    add = parser.add_argument_group("what the team can do").add_argument
    add("--n", type=int, metavar="N", help="the number of cores")
    add("--depths", help="those on offer in m, as a comma list (default 10,30,100)")
    add("--budget", type=float, metavar="C", help="the most to spend, in any unit")
    add("--site-cost", type=float, metavar="C", help="of a site that has no cost of its own")
    add("--metre-cost", type=float, metavar="C", help="of each metre drilled")
    add(
        "--candidates",
        metavar="SITES",
        help="where one could drill: sites, a traverse or an area (default: the targets)",
    )
    add("--within", metavar="F", help="lines or polygons that limit a table of candidates")
    add(
        "--reach-km",
        type=float,
        default=REACH_KM,
        metavar="KM",
        help="how far from those lines (default %(default)g)",
    )
    add("--section-m", type=float, metavar="M", help="default: the fitted cores' median section")
    add("--plan", metavar="SITES", help="score these sites, with their depth_m, and choose none")
    add = parser.add_argument_group("what to write").add_argument
    add("--out", metavar="PLAN.csv", help="the table")
    add("--waypoints", metavar="F", help="the cores, as .geojson or .kml")
    add("--figure", metavar="F", help="maps and gains, as .png, .pdf or .svg")
    add_year_option(parser)
    add_draw_options(parser, DRAWS)
    add_climate_options(parser)


def run(args: argparse.Namespace) -> None:
    grid, depths = grid_options(args), parse_depths(args.depths)
    inputs = [args.fit, args.at, args.candidates, args.within, args.plan, *region_file(args)]
    check_outputs([args.out, args.waypoints, args.figure], [*inputs, *(args.climate or [])])
    check_table_name(args.out)
    if args.waypoints:
        check_waypoints_name(args.waypoints)
    if args.figure:
        from snowstan.plots import drilling, files  # Matplotlib takes a second to load.

        files.check_figure_name(args.figure, "--figure")
    options = {name: getattr(args, name) for name in _PASSED}
    plan = drill(
        load(args.fit),
        depths=depths,
        climate=climate_from(args),
        **options,
        **grid,
        **site_options(args),
    )
    if args.out:
        plan.save(args.out)
    if args.waypoints:
        plan.save_waypoints(args.waypoints)
    show_notes(plan.notes)
    print(plan)
    if args.figure:
        drilling.save_plan_figure(plan, args.figure)
