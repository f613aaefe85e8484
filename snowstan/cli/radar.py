"""`snowstan radar`"""

import argparse
import sys

from snowstan.base.csv_output import write_csv
from snowstan.base.files import check_outputs
from snowstan.cli.climate_options import add_climate_options, add_climate_sd_options
from snowstan.cli.grid_options import add_year_option
from snowstan.cli.input_options import add_site_options, show_notes, site_options
from snowstan.cli.predict import (
    add_draw_options,
    add_fit_argument,
    add_jobs_option,
    fit_from,
    prediction_options,
)
from snowstan.prediction.profiles import DRAWS
from snowstan.prediction.quantities.derived import LEVELS
from snowstan.prediction.radar_lines.line import line_sentence
from snowstan.prediction.radar_lines.picks import QUANTITIES
from snowstan.prediction.radar_lines.table import radar
from snowstan.prediction.tables import SITE_DECIMALS, check_table_name

_PICKS = {
    "age": (
        "YR",
        "the reflector's age, in years before the survey, which gives accumulation: one for all, "
        "or one for each reflector, as 12,31,nan",
    ),
    "age_sd": ("YR", "its error, likewise"),
    "twt_sd": ("NS", "the picks' error, in ns"),
    "twt_units": ("UNITS", "ns, us, ms or s, for a column of times whose name does not say"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_fit_argument(parser)
    add_site_options(
        parser,
        flag="--picks",
        help="a table of lat and lon (or x and y) and twt_ns from the snow's surface, and "
        "optionally twt_sd_ns, age_yr, age_sd_yr, reflector and a climate; or ImpDAR's CSV or "
        "shapefile. --column also names twt, twt_sd, age, age_sd, reflector and surface_twt",
    )
    parser.add_argument("--out", metavar="F.csv", help="default: standard output")
    parser.add_argument("--plot", metavar="F.png", help="also draw the results along the track")
    group = parser.add_argument_group("the picks, where the table does not say")
    for name, (metavar, purpose) in _PICKS.items():
        group.add_argument("--" + name.replace("_", "-"), metavar=metavar, help=purpose)
    add_year_option(parser)
    add_draw_options(parser, DRAWS)
    add_jobs_option(parser)
    add_climate_options(parser)
    add_climate_sd_options(parser)


def run(args: argparse.Namespace) -> None:
    check_outputs([args.out, args.plot], [args.fit, args.picks, *(args.climate or [])])
    check_table_name(args.out)
    if args.plot:
        from snowstan.plots import files, plot_radar

        files.check_figure_name(args.plot)
    options = {name: getattr(args, name) for name in (*_PICKS, "jobs")}
    found = radar(
        fit_from(args), args.picks, **options, **prediction_options(args), **site_options(args)
    )
    decimals = {
        f"{name}_{key}": 5 if name == "accumulation_m_we" else 3
        for name in QUANTITIES
        for key in LEVELS
    }
    # The columns before the results are the user's own, and keep all their digits.
    added = found.columns[found.columns.get_loc("depth_m_median") :]
    decimals |= {name: places for name, places in SITE_DECIMALS.items() if name in added}
    write_csv(found, args.out, decimals=decimals | {"along_track_km": 4})
    if args.plot:
        files.save_figure(plot_radar(found), args.plot)
    show_notes(found.attrs["notes"])
    for mean in found.attrs["line_means"]:
        print(line_sentence(mean), file=sys.stdout if args.out else sys.stderr)
