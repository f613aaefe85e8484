"""`snowstan predict`"""

import argparse
from decimal import Decimal
from typing import Any

from snowstan.base.errors import InputError, collected_warnings
from snowstan.base.files import check_outputs as check_outputs
from snowstan.cli.climate_options import (
    add_climate_options,
    add_climate_sd_options,
    climate_from,
    climate_sd_options,
)
from snowstan.cli.grid_options import add_year_option
from snowstan.cli.input_options import add_site_options, show_notes, site_options
from snowstan.fits.result import Fit, load
from snowstan.prediction.profiles import DRAWS
from snowstan.prediction.sites import one_site
from snowstan.prediction.summaries import describe_site
from snowstan.prediction.tables import FORMATS, SAY_WHERE, fitted_cores, write_predictions

_MOST_DEPTHS = 100_000
_SITE = {
    "lat": ("DEG", "negative in the south. Without --depths or a file to write, prints a digest"),
    "lon": ("DEG", "negative in the west"),
    "temperature_c": ("C", "at 10 m (default: from --climate, the built-in one, or the cores)"),
    "smb_m_we": ("M", "in m w.e./yr (default: likewise)"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_fit_argument(parser)
    group = parser.add_argument_group("one site, in place of --at")
    for name, (metavar, purpose) in _SITE.items():
        group.add_argument(_flag(name), type=float, metavar=metavar, help=purpose)
    add_site_options(parser, required=False)
    parser.add_argument(
        "--core",
        action="append",
        metavar="NAME",
        help="predict at this fitted core (repeatable). With no place at all, every core is taken",
    )
    parser.add_argument(
        "--keep-columns", action="store_true", help="add the other columns of --at to each row"
    )
    parser.add_argument(
        "--depths",
        help="in m: START:END:STEP, which includes its end, or a comma list "
        "(default: every 0.5 m to 100 m or the deepest core; 0:30:0.02 for PAIPR)",
    )
    parser.add_argument("--out", metavar="F.csv", help="default: standard output")
    parser.add_argument("--format", choices=FORMATS, default=FORMATS[0], help="the table's layout")
    parser.add_argument(
        "--derived",
        metavar="F.csv",
        help="also write air content, water-equivalent depth, age, radar time and horizons",
    )
    parser.add_argument(
        "--plot",
        metavar="F.png",
        help="also draw the profiles of up to six sites, as PNG, PDF or SVG. A fitted core is "
        "drawn with its measurements",
    )
    add_horizons_option(parser)
    parser.add_argument(
        "--air-content-depth",
        type=air_content_depth,
        metavar="M",
        help="also give each site's air content to this depth, or `all` for the whole column",
    )
    add_year_option(parser)
    add_draw_options(parser, DRAWS)
    add_jobs_option(parser)
    add_climate_options(parser)
    add_climate_sd_options(parser)


def run(args: argparse.Namespace) -> None:
    site, depths = _site(args), parse_depths(args.depths)
    check_outputs([args.out, args.derived, args.plot], [args.fit, args.at, *(args.climate or [])])
    if args.plot:
        from snowstan.plots import files, plot_prediction

        files.check_figure_name(args.plot)
    options = prediction_options(args)
    chosen = {n: v for n in ("horizons", "air_content_depth") if (v := vars(args)[n]) is not None}
    fit, places = fit_from(args), one_site(**site) if site else args.at
    if places is None:
        fit, places = fitted_cores(fit, args.core)
    if site and (depths, args.out, args.derived, args.format) == (None, None, None, FORMATS[0]):
        print(describe_site(fit, **site, **chosen, **options))
    else:
        chosen |= {
            name: getattr(args, name) for name in ("format", "derived", "keep_columns", "jobs")
        }
        places = write_predictions(
            fit, places, depths, args.out, **chosen, **options, **site_options(args)
        )
        show_notes(places.attrs["all_notes"])
        # The sites now carry their climate and its error.
        options = {name: options[name] for name in ("year", "draws", "seed")}
    if args.plot:
        with collected_warnings():  # They have been given once.
            files.save_figure(plot_prediction(fit, places, depths, **options), args.plot)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _site(args: argparse.Namespace) -> dict[str, Any]:
    """The one site of the command line, or nothing for a table or the fit's own cores."""
    site = {name: value for name in _SITE if (value := getattr(args, name)) is not None}
    if args.core and (site or args.at is not None):
        raise InputError("--core names a fitted core, which has its place. Give no other with it.")
    if args.at is not None:
        if site:
            raise InputError(
                f"{_flag(next(iter(site)))} describes one site, and --at names a table of them. "
                "Give one or the other."
            )
        return site
    if site and not {"lat", "lon"} <= set(site):
        raise InputError(SAY_WHERE)
    of_table = site_options(args) | {"keep_columns": args.keep_columns}
    if unused := [name for name, value in of_table.items() if value]:
        flag = "--column" if unused[0] == "columns" else _flag(unused[0])
        raise InputError(f"{flag} describes a table: name it with --at, or leave {flag} out.")
    return site


def add_fit_argument(parser: argparse.ArgumentParser) -> None:
    """Add `fit`, for a command that knows where its places are."""
    parser.add_argument(
        "fit",
        metavar="FIT",
        help="a file from `snowstan fit`, or `builtin` for the built-in fit of that ice sheet",
    )


def fit_from(args: argparse.Namespace) -> Fit | str:
    """That argument's fit. `builtin` is left for the places to choose."""
    return args.fit if args.fit == "builtin" else load(args.fit)


def prediction_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for the climate, its error, the year and the draws."""
    options = {name: getattr(args, name) for name in ("year", "draws", "seed")}
    return options | {"climate": climate_from(args)} | climate_sd_options(args)


def add_draw_options(parser: argparse.ArgumentParser, draws: int) -> None:
    """Add `--draws`, with this default, and `--seed`."""
    parser.add_argument(
        "--draws",
        type=int,
        default=draws,
        metavar="N",
        help=f"how many of the fit's draws to use, at most (default {draws})",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="default 0")


def add_horizons_option(parser: argparse.ArgumentParser) -> None:
    """Add `--horizons`."""
    parser.add_argument(
        "--horizons",
        metavar="D,D",
        help="densities in kg/m³, for the depth and age at which each is first reached "
        "(default 550,830)",
    )


def air_content_depth(text: str) -> float | str:
    """The type of `--air-content-depth`. Any word is left for `checked_bottom` to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def add_jobs_option(parser: argparse.ArgumentParser) -> None:
    """Add `--jobs`."""
    parser.add_argument("--jobs", type=int, metavar="N", help="CPU cores to use (default: all)")


def parse_depths(text: str | None) -> list[float] | None:
    """Depths from a comma list of numbers and of ranges, `START:END:STEP`, that include the end."""
    if text is None:
        return None
    depths: list[Decimal] = []
    for item in text.split(","):
        try:
            # Decimals, so that three steps of 0.1 are 0.3.
            numbers = [Decimal(part) for part in item.split(":")]
            start, end, step = numbers if len(numbers) > 1 else (*numbers, *numbers, Decimal(1))
            if not (all(n.is_finite() for n in numbers) and 0 <= start <= end and step > 0):
                raise ValueError(item)
            steps = (end - start) / step
        except (ArithmeticError, ValueError):
            raise InputError(
                f"--depths {text!r} is not understood. Give metres below the surface as "
                "START:END:STEP, such as 0:100:0.5, or as a list, such as 0,5,10."
            ) from None
        if len(depths) + steps > _MOST_DEPTHS:
            raise InputError(f"--depths {text} gives over {_MOST_DEPTHS:,}. Take a longer step.")
        depths += [start + i * step for i in range(int(steps) + 1)]
        if depths[-1] < end:
            depths.append(end)
    return [float(depth) for depth in depths]
